"""What is fuzzed. An input that a parser takes is also used, as odd values bite only then."""

import contextlib
import io

from rsu.cli.replay import command as replay_command
from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.files import load_layout, read_config, save_layout
from rsu.files.counts import Choices, convert
from rsu.layout import FOUR_WAY
from rsu.logs import checker_for
from rsu.protocol import (
    Message,
    PayloadError,
    Report,
    allocation_topic,
    check_name,
    decode_allocation,
    decode_report,
    decode_status,
    encode,
    encoding_of,
    report_topic,
)
from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.trips import Trip
from rsu.unit import Unit
from tests.fuzz import mutations, samples
from tests.fuzz.engine import Target
from tests.fuzz.samples import LAYOUT, NOW_MS
from vehicle_agents.channel import Channel
from vehicle_agents.demand import read_demand
from vehicle_agents.fleet import Fleet
from vehicle_agents.mix import Mix
from vehicle_agents.simulation import simulate

# For each target, the cases of the short run. The long run has 25 times as many.
TARGETS = {
    "tests.fuzz.targets:payloads": 4000,
    "tests.fuzz.targets:unit": 600,
    "tests.fuzz.targets:vehicles": 300,
    "tests.fuzz.targets:demand": 2000,
    "tests.fuzz.targets:counts": 400,
    "tests.fuzz.targets:layout": 600,
    "tests.fuzz.targets:config": 800,
    "tests.fuzz.targets:replay": 150,
    "tests.fuzz.targets:report": 60,
    "tests.fuzz.gateway_targets:radio": 300,
    "tests.fuzz.gateway_targets:maps": 100,
    "tests.fuzz.gateway_targets:lanes": 500,
}


def payloads(folder):
    def run(path):
        data, taken = path.read_bytes(), False
        for decode in (decode_report, decode_allocation, decode_status):
            try:
                message = decode(data)
            except PayloadError as error:
                assert len(error.detail.encode()) < 1000
            else:
                again = encode(message, encoding_of(data))
                taken = True
                assert len(again) > 4096 or decode(again) == message
        return taken

    seeds = [m.payload for _, m in samples.served(folder) if not m.topic.endswith("/layout")]
    return Target(seeds, mutations.payload, run)


def unit(folder):
    """Whatever others send, each report is answered, a bystander is served, and no rule breaks."""
    policies = list(POLICIES)
    asking = Message(report_topic("x", "bystander"), encode(Report(1, NOW_MS + 8000, None, "b")))

    def run(path):
        data = path.read_bytes()
        unit = Unit(Settings(layout=LAYOUT, policy=policies[len(data) % len(policies)]), ["x"])
        checker, sent = checker_for(unit), unit.receive(asking, NOW_MS)
        for time_ms, message in samples.from_hex(data):
            while (due_ms := unit.wake_at_ms) is not None and due_ms <= time_ms:
                sent += unit.advance(due_ms)
            answers = unit.receive(message, time_ms)
            if message.topic in [report_topic("x", vehicle) for vehicle in "pqr"]:
                reply_to = message.topic.replace("report", "allocation")
                assert any(answer.topic == reply_to for answer in answers)
            sent += answers
        while unit.wake_at_ms is not None:
            sent += unit.advance(unit.wake_at_ms)
        assert checker.count == 0
        assert not unit.take_faults()
        told = [(message.topic, decode_allocation(message.payload).status) for message in sent]
        assert (allocation_topic("x", "bystander"), "granted") in told
        return not unit.counts["rejected.unreadable"] + unit.counts["rejected.invalid"]

    return Target([samples.as_hex(samples.reports())], mutations.traffic, run)


def vehicles(folder):
    """Strategic vehicles read their own answers, and all that they overhear."""
    trips = [Trip(name, NOW_MS + 7000, NOW_MS + 8000, "a") for name in ("p", "s")]

    def run(path):
        channel = Channel("x", Settings(layout=LAYOUT))
        fleet = Fleet(trips, channel, lambda *_: None, mix=Mix(1.0), seed=0, ahead_ms=15_000)
        fleet.advance(NOW_MS)
        heard = sorted(samples.from_hex(path.read_bytes()), key=lambda timed: timed[0])
        for time_ms, message in heard:
            fleet.overhear(message, time_ms)
            fleet.receive(message, time_ms)
            fleet.advance(time_ms)
        return bool(heard)

    return Target([samples.as_hex(samples.served(folder))], mutations.traffic, run)


def demand(folder):
    def run(path):
        trips = read_demand(path, layout=LAYOUT, strategies=[])
        assert trips == sorted(trips, key=lambda trip: trip.desired_ms)
        for trip in trips:
            assert type(trip.earliest_ms) is type(trip.desired_ms) is int
            assert trip.earliest_ms <= trip.desired_ms
            assert check_name(trip.vehicle) and trip.movement in LAYOUT.movements
        honest = [trip._replace(strategy=None) for trip in trips[:5]]
        results = simulate(Unit(Settings(layout=LAYOUT), ["x"]), honest)
        assert (results.served, results.violations) == (len(honest), 0)
        return True

    return Target(samples.DEMANDS, mutations.text, run)


def counts(folder):
    """What is converted is a demand file with the totals that were printed."""

    def run(path):
        out = folder / "converted.csv"
        account = convert(path, out, None, Choices())
        if (total := account.vehicles + account.pedestrians) < 10_000:
            try:
                assert len(read_demand(out)) == total
            except InputError as error:
                raise AssertionError(error) from None
        return True

    return Target(samples.COUNTS, mutations.text, run)


def layout(folder):
    def run(path):
        layout = load_layout(str(path))
        save_layout(layout, folder / "again")
        assert load_layout(str(folder / "again")) == layout
        return _serves_safely(Settings(layout=layout))

    seeds = []
    for sample in (LAYOUT, FOUR_WAY):
        save_layout(sample, folder / "seed")
        seeds.append((folder / "seed").read_bytes())
    return Target(seeds[:1] * 5 + seeds[1:], mutations.text, run)


def config(folder):
    def run(path):
        given = read_config(path)
        if ":" in given.get("policy", ""):
            return True  # To go on would import whichever module the mutation has named.
        return _serves_safely(UnitFlags(given).resolve(Settings())[0])

    return Target([samples.CONFIG], mutations.text, run)


def _serves_safely(settings):
    movements = list(settings.layout.movements)[:3] * 2
    trips = [Trip(f"v{n}", 0, 100 * n, movement) for n, movement in enumerate(movements)]
    assert simulate(Unit(settings, ["x"]), trips).violations == 0
    return True


def replay(folder):
    jobs = [
        [],
        ["--json", "--policy", "serial", "--slots", str(folder / "slots.csv")],
        ["--messages"],
        ["--export", str(folder / "out.mcap"), "--overwrite"],
        ["--export", str(folder / "out.jsonl"), "--overwrite"],
    ]

    def run(path):
        shown = io.TextIOWrapper(io.BytesIO(), "utf-8")
        with contextlib.redirect_stdout(shown), contextlib.redirect_stderr(shown):
            for job in jobs:
                try:
                    replay_command.main([str(path), *job], standalone_mode=False)
                except SystemExit as stop:
                    assert stop.code == 1  # The log was read, and failed its check.
        return True

    return Target(samples.logs(folder), mutations.log, run)


def report(folder):
    from rsu.views.report import write_report

    def run(path):
        write_report(path, folder / "report.html")
        (folder / "report.html").unlink()
        return True

    return Target(samples.logs(folder), mutations.log, run)
