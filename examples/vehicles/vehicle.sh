#!/bin/sh
# One trip of a vehicle, on mosquitto_pub, mosquitto_sub and jq alone, in JSON.
#
#   sh vehicle.sh mqtt://127.0.0.1:1883 INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]
set -eu

if [ $# -lt 3 ]; then
    echo "usage: sh vehicle.sh URL INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]" >&2
    exit 2
fi
base="${1%/}/v2i/$2" name=$3 seconds_ahead=${4:-5} movement=${5:-}

quit() { echo "$1" >&2; exit 1; }
# A shell has no steady clock, so the system's must not be set during a trip.
now() { jq -n 'now * 1000 | floor'; }

# A status is enough to ask by, but not to cross by: it may be late. -R skips a retained one.
status=
while [ -z "$status" ]; do
    status=$(mosquitto_sub -L "$base/status" -R -C 1)
    status=$(printf %s "$status" | jq -c 'select(.online)')
done
margin=$(printf %s "$status" | jq '[.tick_ms / 2, 50] | min | floor')
desired=$(printf %s "$status" | jq ".now + $seconds_ahead * 1000")
# From the clock, so that it also grows from one run to the next.
seq=$(printf %s "$status" | jq .now)

# Each answer is followed by the time at which it was heard.
answers=$(mktemp)
mosquitto_sub -L "$base/allocation/$name" -q 1 -F '[%p, %U]' >"$answers" &
listener=$!
trap 'kill $listener; rm -f "$answers"' EXIT
trap 'exit 1' INT TERM

# Set $answer to the first that fits the newest message and the test in $1, if any does.
look() {
    answer=$(jq -cs "map(.[0] + {heard: (.[1] * 1000 | ceil)})
        | if any(.seq > $seq) then \"void\" else map(select(.seq == $seq and $1))[0] // empty end" \
        "$answers") || quit "an answer is not JSON: has another client used this name?"
    [ "$answer" != '"void"' ] || quit "another client has used this name"
}
field() { printf %s "$answer" | jq -r "$1"; }

# Send a new message with the fields in $1, and resend it until $answer is its final answer.
ask() {
    seq=$((seq + 1)) answer=
    while [ -z "$answer" ]; do
        payload=$(printf %s "$1" | jq -c ". + {seq: $seq, probe: (now * 1000 | floor)}")
        mosquitto_pub -L "$base/report/$name" -q 1 -m "$payload" || true
        sleep 0.5
        look '.status != "pending"'
    done
}

# A shell is slow, so it holds this much beyond the doubt about the clock.
slow=500
hold=$((slow + 100))
while :; do
    ask "$(jq -n --arg movement "$movement" "{desired: $desired, hold_ms: $hold}
        + if \$movement == \"\" then {} else {\$movement} end")"
    [ "$(field .status)" = granted ] || quit "rejected: $(field .detail)"
    # The unit's clock is from $low to $high ahead of ours. Each may drift by 200 in a million.
    read -r start end low high <<END
$(field '((.end - .probed_at) / 5000 | ceil) as $drift
    | "\(.start) \(.end) \(.now - .heard - $drift) \(.probed_at - .probe + $drift)"')
END
    first=$((start - margin - low)) last=$((start + hold + margin - high))
    if [ $((last - first)) -lt $slow ]; then
        hold=$((slow + high - low))
        continue
    fi
    echo "granted $start $end"
    while time=$(now) && look '.reason == "revoked"' && [ -z "$answer" ] && [ "$time" -lt $first ]; do
        sleep 0.1
    done
    [ -n "$answer" ] || break
    # A real vehicle that can no longer stop must cross, and send nothing until then.
    echo revoked
done
if [ "$(now)" -gt $last ]; then
    ask '{"type": "cancel"}'
    quit "its slot has passed"
fi
echo crossing
sleep "$(jq -n "($end - $start - $hold) / 1000")"
ask '{"type": "done"}'
echo "done"
