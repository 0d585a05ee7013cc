"""People on foot and cars that cannot report, in virtual time."""

import bisect
import csv
from collections import Counter, defaultdict

import msgpack
import pytest
from msgspec.structs import replace

from rsu import InputError, Settings, Unit
from rsu.files import load_layout
from rsu.layout import FOUR_WAY, Layout, Movement
from rsu.logs import Log, Recorder, Replay
from rsu.protocol.lights import Green
from rsu.safety.road import Passage, Road
from rsu.scheduling import Separation
from rsu.scheduling.table import NO_FLOOR
from rsu.signals import Controller
from rsu.trips import kind_of
from rsu.unit.holds import Holds
from tests.support import rsu, rsu_json
from vehicle_agents import Impairment, Mix, Poisson, Trip, Trouble, simulate
from vehicle_agents.sight import Sight
from vehicle_agents.street import Street

CROSSINGS = load_layout("four-arm:crossings")
ALWAYS = (Green(0, 10**9, 10**9 + 3000),)


def run(connected, people=200, count=60, rate=1000, trips=None, settings=None, **others):
    """The results, each outcome, and the unit's steps."""
    settings = Settings(**{"layout": CROSSINGS, "seed": 1} | (settings or {}))
    unit, outcomes, heard = Unit(settings, ["x"]), [], []
    unit.taps.append(lambda now_ms, message, _: message and heard.append((now_ms, message)))
    results = simulate(
        unit,
        trips or Poisson(settings, rate, count, people),
        mix=Mix(connected=connected),
        on_outcome=lambda _, outcome: outcomes.append(outcome),
        **others,
    )
    return results, outcomes, heard


@pytest.mark.parametrize(
    ("connected", "policy", "kinds"),
    [
        (0, "fcfs", {"unconnected", "pedestrian"}),
        (0.7, "mechanism", {"slot", "rider", "unconnected", "pedestrian"}),
        (0.7, "rolling", {"slot", "rider", "unconnected", "pedestrian"}),
        (1, "vcg", {"slot", "pedestrian"}),
    ],
)
def test_all_cross_in_lane_order_and_by_what_the_wire_says_of_their_lamp(connected, policy, kinds):
    results, outcomes, heard = run(connected, settings={"policy": policy})
    assert (results.served, results.verdict, results.encounters.count) == (60, "safe", 0)
    assert set(results.flows.by_kind) == kinds
    shown = [(ms, msgpack.unpackb(m.payload)) for ms, m in heard if m.topic.endswith("/heads")]
    spoke = {m.topic.rpartition("/")[2] for _, m in heard if "/report/" in m.topic}
    lanes = defaultdict(list)
    for outcome in outcomes:
        trip, kind = outcome.trip, kind_of(outcome)
        lanes[lane := CROSSINGS.movements[trip.movement].lane].append(trip.desired_ms)
        assert kind in ("slot", "rider") or trip.vehicle not in spoke
        if kind != "slot":
            _, lamps = shown[bisect.bisect(shown, outcome.start_ms, key=lambda it: it[0]) - 1]
            last = "green_until" if kind == "pedestrian" else "amber_until"
            assert any(it["start"] <= outcome.start_ms < it[last] for it in lamps["heads"][lane])
            assert outcome.start_ms >= trip.desired_ms
    assert all(times == sorted(times) for times in lanes.values())


def test_long_vehicles_slow_walkers_bad_links_and_restarts_bring_no_encounter():
    settings = Settings(layout=CROSSINGS, seed=2)
    odd = {"p": {"speed_mps": 1.0}, "v": {"length_m": 18.0}}
    trips = [
        trip._replace(**odd[trip.vehicle[0]]) if number % 4 == 0 else trip
        for number, trip in enumerate(Poisson(settings, 600, 60, 100))
    ]
    trouble = Trouble(clock_error_ms=10**6, restart_every_s=100, reboots=0.3)
    results, *_ = run(0.7, trips=trips, impairment=Impairment(0.2, 100, 200), trouble=trouble)
    assert (results.served, results.violations, results.encounters.count) == (60, 0, 0)


def all_lamps_green(patch):
    light = Street.light
    patch.setattr(Street, "light", lambda it, _: light(it, dict.fromkeys(it.heads.names, ALWAYS)))


def nobody_looks(patch):
    patch.setattr(Sight, "_gap_ms", lambda *_: 0)


def slots_ignore_walks(patch):
    patch.setattr(Holds, "floor", lambda *_: NO_FLOOR)


@pytest.mark.parametrize(
    ("fault", "connected", "victim"),
    [(all_lamps_green, 0, "'v"), (nobody_looks, 0, "'p"), (slots_ignore_walks, 1, "'p")],
)
def test_judge_sees_each_safeguard_go(fault, connected, victim, monkeypatch):
    fault(monkeypatch)
    results, *_ = run(connected, people=400, count=30)
    assert results.verdict == "unsafe"
    assert any(f"after {victim}" in sentence for sentence in results.encounters.first)


@pytest.mark.parametrize(
    ("speed_mps", "after_ms", "met"), [(None, 4800, 1), (None, 5000, 0), (1.0, 5000, 1)]
)
def test_judge_keeps_a_walker_on_the_crossing_until_the_far_kerb(speed_mps, after_ms, met):
    walk = Movement("kerb", ("car",), ((0.0, 0.0), (6.0, 0.0)), 1.2, crossing=True)
    road = Road(Settings(layout=Layout({"car": Movement("road"), "walk": walk})))
    for name in ("one", "beside"):
        road.enter(Passage(Trip(name, 0, 0, "walk", speed_mps=speed_mps), 0, 0))
    road.enter(Passage(Trip("car", 0, 0, "car"), after_ms, 0))
    assert road.encounters.count == 2 * met


def crossings_ms(greens, *arrivals, layout=FOUR_WAY):
    """When each of (movement, arrival) crosses its line under these lamps."""
    street, crossed, now_ms = Street(Separation(layout, 100, 2000)), {}, 0
    street.light(greens)
    for number, (movement, ms) in enumerate(arrivals):
        trip, lane = Trip(str(number), ms, ms, movement), layout.movements[movement].lane
        street.join(trip, street.sight.body(trip), lane)
    while now_ms is not None:
        crossed |= {user.trip.vehicle: now_ms for user in street.move(now_ms)}
        now_ms = street.wake_at_ms
    return [crossed.get(str(number)) for number in range(len(arrivals))]


def test_queue_sets_off_after_a_second_and_stops_for_amber():
    greens = {"north": (Green(10_000, 16_500, 19_500),)}
    cars = [("north-straight", 0)] * 5
    assert crossings_ms(greens, *cars) == [11_000, 13_000, 15_000, 17_000, None]


@pytest.mark.parametrize(("oncoming_ms", "turns_ms"), [(6000, 8100), (7100, 5000)])
def test_left_turn_takes_only_a_gap_that_holds_nobody_up(oncoming_ms, turns_ms):
    cars = ("north-left", 5000), ("south-straight", oncoming_ms)
    assert crossings_ms({"north": ALWAYS, "south": ALWAYS}, *cars) == [turns_ms, oncoming_ms]


def test_one_who_gave_way_leaves_on_amber():
    green = (Green(0, 6000, 9000),)
    cars = [("north-left", 0)] * 2 + [("south-straight", 0)] * 3
    assert crossings_ms({"north": green, "south": green}, *cars)[:2] == [7100, None]


def test_turning_driver_waits_for_a_walker_to_be_across():
    greens = {"north": ALWAYS, "west-crossing": ALWAYS}
    users = ("north-right", 5000), ("west-crossing", 5500)
    # Two lanes of 3.5 m, at 1.2 m/s.
    assert crossings_ms(greens, *users, layout=CROSSINGS) == [5500 + 5834, 5500]


def test_connected_vehicle_behind_an_unconnected_one_rides_its_green():
    trips = [
        Trip("old", 20_000, 20_000, "north-straight", "unconnected"),
        Trip("new", 20_500, 20_500, "north-straight"),
        Trip("later", 90_000, 90_000, "north-straight"),
    ]
    _, (old, new, later), _ = run(1, trips=trips)
    assert [kind_of(each) for each in (old, new, later)] == ["unconnected", "rider", "slot"]
    assert (new.start_ms - old.start_ms, later.start_ms) == (2000, 90_000)


def test_crowd_does_not_starve_vehicles_under_a_policy_that_rolls():
    trips = list(Poisson(Settings(layout=CROSSINGS, seed=1), 300, 20, 4000))
    results, *_ = run(1, trips=trips, settings={"policy": "rolling"})
    assert results.served == 20 and results.flows.vehicles.longest_delay_s < 90


def test_nobody_waits_for_ever_at_dead_lights(monkeypatch):
    monkeypatch.setattr(Controller, "_decide", lambda it, _: setattr(it, "_wanted", 0) or ([], []))
    results, *_ = run(0, people=0, count=2)
    assert results.rejections == {"no_green": 2}


def test_no_lights_run_where_all_can_report():
    results, _, heard = run(1, people=0, count=20)
    assert results.encounters is None
    assert {message.topic.split("/")[2] for _, message in heard} == {"report"}


def test_empty_hours_cost_no_messages():
    trips = [Trip(f"p{day}", ms := day * 86_400_000, ms, "north-crossing") for day in range(3)]
    _, outcomes, heard = run(1, trips=trips)
    assert [outcome.start_ms - outcome.trip.desired_ms < 2000 for outcome in outcomes] == [True] * 3
    assert len(heard) < 1500


def test_overload_is_told_and_its_queue_does_not_flood_the_unit():
    results, _, heard = run(0.9, people=0, count=250, rate=20_000, settings={"layout": FOUR_WAY})
    assert results.served == 250 and results.flows.overloads
    assert sum("/report/" in message.topic for _, message in heard) < 30 * 250


@pytest.mark.parametrize("link", [Impairment(), Impairment(0.1, 300, 300)])
def test_log_repeats_and_gives_back_each_outcome_once(link, tmp_path):
    unit, noted = Unit(Settings(layout=CROSSINGS, seed=1), ["x"]), []
    with Recorder(tmp_path / "run.log", unit) as recorder:

        def note(now_ms, outcome):
            noted.append(outcome._replace(trip=outcome.trip._replace(strategy=outcome.strategy)))
            recorder.note_outcome(now_ms, outcome)

        trips = Poisson(unit.settings, 1200, 60, 200)
        simulate(unit, trips, mix=Mix(connected=0.8), impairment=link, on_outcome=note)
    replay = Replay(Log(tmp_path / "run.log"))
    assert Counter(outcome for (outcome,) in replay.outcomes()) == Counter(noted)
    assert (replay.repeated, replay.difference, replay.verdict) == (True, None, "safe")


def test_made_up_people_leave_the_vehicles_as_they_were():
    settings = Settings(layout=CROSSINGS, seed=3)
    trips = list(Poisson(settings, 1000, 2000, 500))
    cars = [trip for trip in trips if not trip.movement.endswith("crossing")]
    assert cars == list(Poisson(settings, 1000, 2000))
    assert len(trips) - len(cars) == pytest.approx(1000, rel=0.1)
    with pytest.raises(InputError, match="need a crossing"):
        Poisson(replace(settings, layout=FOUR_WAY), pedestrians_per_hour=1)


def test_slots_file_runs_again_as_demand_with_the_same_people(tmp_path):
    place, slots = ("--layout", "four-arm:crossings", "--seed", 1), tmp_path / "slots.csv"
    mixed = ("--connected", 0.5, "--pedestrians", 400, "--count", 20, "--slots", slots)
    said = rsu("simulate", *place, *mixed).stdout
    assert all(f"\n{kind} " in said for kind in ("riding a green", "unconnected", "on foot"))
    named = Counter(row["strategy"] for row in csv.DictReader(slots.read_text().splitlines()))
    again = rsu_json("simulate", *place, "--demand", slots, "--settle")
    kinds = again["flows"]["by_kind"]
    assert again["vehicles"] == 20
    assert all(kinds[kind]["served"] == named[kind] for kind in ("unconnected", "pedestrian"))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("simulate --connected 0.5", "need lamps"),
        ("simulate --layout four-way --connected nan", "from 0 to 1"),
        ("simulate --pedestrians 5 --demand none.csv", "not both"),
        ("demo --layout four-way --pedestrians 5", "need a crossing"),
    ],
)
def test_flag_that_cannot_be_honoured_is_refused(command, cause):
    assert cause in rsu(*command.split(), status=2).stderr


def test_sweep_runs_each_connected_share_as_simulate_does(tmp_path):
    flags = ("--layout", "four-arm:crossings", "--policy", "fcfs", "--rate", 900, "--count", 15)
    flags += ("--pedestrians", 400, "--seed", 1)
    grid = ("--strategic", 0, "--seeds", 1, "--jobs", 1, "--out", tmp_path)
    rsu("sweep", *flags, *grid, "--connected", "0.5,1")
    half, full = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    flows = rsu_json("simulate", *flags, "--connected", 0.5)["flows"]
    assert (half["vehicles"], half["strategic"]) == ("15", "0") and "50%" in half["traffic"]
    assert float(half["mean_delay_s"]) == pytest.approx(flows["vehicles"]["mean_delay_s"])
    waits_s = flows["by_kind"]["pedestrian"]["mean_delay_s"]
    assert float(half["pedestrian_wait_s"]) == pytest.approx(waits_s)
    assert full["mean_delay_s"] != half["mean_delay_s"]


def test_people_wait_under_a_minute_behind_more_vehicles_than_can_cross():
    results, _, heard = run(1, people=3000, count=120, rate=6000)
    assert results.flows.vehicles.longest_delay_s > 90
    assert results.flows.by_kind["pedestrian"].longest_delay_s < 60
    polls = [msgpack.unpackb(m.payload) for _, m in heard if m.topic.endswith("/hold")]
    assert polls and not any("occupied" in poll for poll in polls)  # Nobody walks too slowly.


def test_a_steady_crowd_leaves_a_gap_for_a_lone_vehicle():
    results, _, _ = run(1, people=3000, count=12, rate=120, settings={"policy": "rolling"})
    assert results.served == 12 and results.flows.vehicles.longest_delay_s < 40
