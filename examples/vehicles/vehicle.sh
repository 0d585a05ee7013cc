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

# Slots are on the unit's clock. -R skips the retained status, which may be of any age.
offset=
while [ -z "$offset" ]; do
    status=$(mosquitto_sub -L "$base/status" -R -C 1)
    offset=$(printf %s "$status" | jq 'select(.online) | .now - now * 1000 | round')
done
now() { jq -n "now * 1000 + $offset | round"; }
wait_until() { sleep "$(jq -n "[($1 - $(now)) / 1000, 0] | max")"; }

answers=$(mktemp)
mosquitto_sub -L "$base/allocation/$name" -q 1 >"$answers" &
listener=$!
trap 'kill $listener; rm -f "$answers"' EXIT
trap 'exit 1' INT TERM

# From the clock, so that it also grows from one run to the next.
seq=$(now)

# Send a new message with the fields in $1, and resend it until $answer is its final answer.
ask() {
    seq=$((seq + 1)) answer=
    payload=$(printf %s "$1" | jq -c ". + {seq: $seq}")
    while [ -z "$answer" ]; do
        mosquitto_pub -L "$base/report/$name" -q 1 -m "$payload" || true
        sleep 0.5
        answer=$(jq -c "select(.seq == $seq and .status != \"pending\")" "$answers" | head -n 1)
    done
}
field() { printf %s "$answer" | jq -r ".$1"; }

ask "$(jq -n --argjson now "$(now)" --argjson ahead "$seconds_ahead" --arg movement "$movement" \
    '{desired: ($now + $ahead * 1000)} + if $movement == "" then {} else {$movement} end')"
if [ "$(field status)" != granted ]; then
    echo "rejected: $(field detail)" >&2
    exit 1
fi
start=$(field start) end=$(field end)
if [ "$start" -lt "$(now)" ]; then
    ask '{"type": "cancel"}'
    echo "the grant came after its slot had started" >&2
    exit 1
fi
echo "granted $start $end"
wait_until "$start"
echo crossing
wait_until "$end"
ask '{"type": "done"}'
echo "done"
