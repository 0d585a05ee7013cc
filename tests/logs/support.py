"""Traffic and logs for these tests. Payloads are made with the msgpack package, not our codec."""

import base64
import csv
import json
import random

import msgpack

from rsu.layout import Gap, Layout, Movement, Zone
from rsu.logs import Recorder
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.unit import Unit
from vehicle_agents.mix import ALL_HONEST
from vehicle_agents.network import PERFECT
from vehicle_agents.simulation import simulate
from vehicle_agents.traffic import Poisson

EPOCH_MS = 1_797_000_000_000


def report(vehicle, desired=None, seq=1, at="x", **fields):
    body = {"seq": seq, **({} if desired is None else {"desired": desired}), **fields}
    return Message(f"v2i/{at}/report/{vehicle}", msgpack.packb(body))


def answer(vehicle, status, seq=1, at="x", **fields):
    body = {"v": 1, "intersection": at, "vehicle": vehicle, "status": status, "seq": seq, **fields}
    return Message(f"v2i/{at}/allocation/{vehicle}", msgpack.packb(body))


def grant(vehicle, start, seq=1, at="x"):
    return answer(vehicle, "granted", seq, at, start=start, end=start + 2000)


def status(now, at="x", **fields):
    return Message(f"v2i/{at}/status", json.dumps({"online": True, "now": now, **fields}).encode())


def random_layout(rng):
    names = [f"m{index}" for index in range(rng.randint(1, 5))]
    pairs = [(a, b) for a in names for b in names]

    def span():
        begin = rng.uniform(-3, 20)
        return (begin, begin + rng.uniform(0, 8))

    return Layout(
        movements={
            name: Movement(
                lane=rng.choice([None, "a", "a", "b"]),
                conflicts=tuple(other for other in names if rng.random() < 0.25),
                speed_mps=rng.uniform(3, 15),
            )
            for name in names
        },
        conflict_ms=rng.choice([None, 1550, 3000]),
        follow_ms=rng.choice([None, 730, 4000]),
        gaps=tuple(Gap(*pair, rng.randint(1, 5000)) for pair in pairs if rng.random() < 0.15),
        zones=tuple(
            Zone(*rng.choice(pairs), span(), span()) for _ in range(rng.choice([0, 0, 2, 6]))
        ),
        margin_ms=rng.choice([0, 1000]),
    )


def unruly_traffic(unit, seed, steps=250, now=None, *, reuse_seq=True):
    """Reports, revisions, cancels, late copies, junk and long silences. Returns the last time."""
    rng, seqs, sent = random.Random(seed), {}, []
    now = rng.choice([-50_000, 0, EPOCH_MS]) if now is None else now
    movements = list(unit.settings.layout.movements)[:5]
    for _ in range(steps):
        now += rng.choice([0, 10, 300, 700, 1500, rng.choice([3000] * 6 + [30_000, 65_000])])
        while (due := unit.wake_at_ms) is not None and due <= now:
            unit.advance(due)
        if rng.random() < 0.3:
            unit.announce(now)
        name, at = f"v{rng.randrange(12)}", rng.choice(unit.intersections)
        draw = rng.random()
        if sent and draw < 0.2:
            message = rng.choice(sent[-30:])
        elif draw < 0.23:
            message = Message(f"v2i/{at}/report/{name}", rng.randbytes(rng.randrange(5)))
        else:
            seq = seqs[name] = 1 if reuse_seq and draw > 0.95 else seqs.get(name, 0) + 1
            desired = now + rng.randrange(-10, 200) * 100
            if draw < 0.4:
                message = report(name, None, seq, at, type=rng.choice(["cancel", "done"]))
            else:
                message = report(
                    name,
                    desired,
                    seq,
                    at,
                    earliest=desired - rng.choice([0, 0, 1234.5, 3000]),
                    movement=rng.choice([*movements * 5, "nowhere"]),
                    length_m=rng.choice([None, 18.5]),
                    speed_mps=rng.choice([None, None, 2, 25]),
                )
            sent.append(message)
        unit.receive(message, now)
    return now


def simulated_log(path, count=60, rate=1300, mix=ALL_HONEST, impairment=PERFECT, **settings):
    """Returns the run's results and its outcomes."""
    unit, outcomes = Unit(Settings(**{"seed": 7, **settings}), ["x"]), []
    with Recorder(path, unit) as recorder:

        def note(now_ms, outcome):
            recorder.note_outcome(now_ms, outcome)
            outcomes.append(outcome)

        trips = Poisson(unit.settings, rate, count)
        return simulate(unit, trips, mix=mix, impairment=impairment, on_outcome=note), outcomes


def steady_traffic(settings=None, count=12, *, announce=True, encode=msgpack.packb):
    """(time, message) as a broker would pass them on, for vehicles that come in close pairs."""
    unit, seen = Unit(settings or Settings(), ["x"]), []
    unit.taps.append(lambda now, heard, sent: seen.extend((now, m) for m in [heard, *sent] if m))
    movements = list(unit.settings.layout.movements)
    if announce:
        unit.announce(EPOCH_MS, layout=True)
    for index in range(count + 10):
        now = EPOCH_MS + 1000 * index + 7
        while (due := unit.wake_at_ms) is not None and due <= now:
            unit.advance(due)
        if index < count:
            desired = EPOCH_MS + 15_000 + index // 2 * 3000 + index % 2 * 300
            body = {"seq": 1, "desired": desired, "movement": movements[index % len(movements)]}
            unit.receive(Message(f"v2i/x/report/car {index}", encode(body)), now)
    return seen


def hex_lines(seen):
    return "".join(
        f"{t // 1000}.{t % 1000:03}456789 {m.topic} {m.payload.hex()}\n" for t, m in seen
    )


def alter_grant(source, target, nth=0, **changes):
    """Copy one of our logs with one grant changed. Returns that grant as it was."""
    lines = [json.loads(line) for line in source.read_text().splitlines()]
    grants = [
        (line, body)
        for line in lines
        if "/allocation/" in line.get("topic", "")
        and (body := msgpack.unpackb(base64.b64decode(line["payload"])))["status"] == "granted"
    ]
    line, body = grants[nth]
    changed = {name: change(body) for name, change in changes.items()}
    line["payload"] = base64.b64encode(msgpack.packb(body | changed)).decode()
    target.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return body


def slot_rows(path):
    with path.open(newline="") as file:
        return sorted(csv.DictReader(file), key=lambda row: (row["vehicle"], int(row["start_ms"])))
