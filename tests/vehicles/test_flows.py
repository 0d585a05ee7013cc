"""Delay, queue and throughput, and the warning that demand exceeds capacity."""

import random

import pytest

from rsu import Settings, Unit
from rsu.flows import Census, Flow, warning
from rsu.layout import FOUR_WAY, SINGLE, Layout, Movement
from rsu.trips import Outcome, Trip
from tests.support import rsu, rsu_json
from vehicle_agents import Poisson, simulate

# One vehicle each 2.1 s.
CAPACITY = 3600 / 2.1


def flows_of(layout, rows):
    census = Census(layout)
    for movement, desired_ms, start_ms, *strategy in rows:
        trip = Trip("v", desired_ms, desired_ms, movement)
        census.add(Outcome(trip, *(strategy or ["honest"]), 0, 0, start_ms=start_ms))
    return census.flows()


def test_figures_worked_out_on_paper():
    ways = {
        "left": Movement("north-1"),
        "on": Movement("north-2"),
        "side": Movement("east"),
        "zebra": Movement("zebra", path=((0, 0), (6, 0)), speed_mps=1.2, crossing=True),
    }
    rows = [
        ("left", 0, 6000),
        ("on", 2000, 4000, "unconnected"),
        ("on", 3000, None),
        ("side", 9000, 8000),
        ("zebra", 1000, 10_000, "pedestrian"),
    ]
    flows = flows_of(Layout(ways), rows)
    assert flows.by_approach == {
        "north": Flow(3, 2, 4.0, 6.0, 0.8, 2, 720.0, None),
        "east": Flow(1, 1, 0.0, 0.0, 0.0, 0, 360.0, None),
    }
    assert (flows.vehicles.demand, flows.vehicles.served) == (4, 3)
    assert flows.by_movement["zebra"] == flows.by_kind["pedestrian"]
    delays = {kind: flow.mean_delay_s for kind, flow in flows.by_kind.items()}
    assert delays == {"slot": 3.0, "unconnected": 2.0, "pedestrian": 9.0}


def test_queue_and_peak_match_a_count_at_each_second():
    rng = random.Random(1)
    times = [(at := rng.randrange(2000), at + rng.randint(-3, 40)) for _ in range(300)]
    flow = flows_of(SINGLE, [(None, 1000 * a, 1000 * b) for a, b in times]).vehicles
    seconds = range(min(map(min, times)), max(b for _, b in times))
    queues = [sum(a <= now < b for a, b in times) for now in seconds]
    assert flow.longest_queue == max(queues)
    assert flow.mean_queue == pytest.approx(sum(queues) / len(queues))
    assert flow.peak_per_hour == 4 * max(sum(t <= b < t + 900 for _, b in times) for t in seconds)


def test_nobody_gives_empty_figures():
    assert flows_of(FOUR_WAY, []).vehicles == Flow(0, 0, None, None, 0.0, 0, None, None)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("load", "warned"), [(0.9, False), (1.15, True)])
def test_warning_comes_above_capacity_and_not_below(load, warned, seed):
    settings = Settings(policy="fcfs", seed=seed)
    flows = simulate(Unit(settings, ["x"]), Poisson(settings, load * CAPACITY, 1000)).flows
    assert len(flows.overloads) == warned
    for overload in flows.overloads:
        hours = (overload.to_ms - overload.from_ms) / 3_600_000
        assert overload.crossed / hours == pytest.approx(CAPACITY, rel=0.01)
        assert overload.arrived - overload.crossed == flows.vehicles.longest_queue


def test_warning_names_only_the_approach_that_is_overloaded():
    rows = [("north-left", 2000 * n, 4000 * n + 1000) for n in range(100)]
    rows += [("east-left", 0, 200_000)]  # One long wait is no queue,
    rows += [("west-left", 0, 2000 * n) for n in range(30)]  # and a platoon soon clears.
    (overload,) = flows_of(FOUR_WAY, rows).overloads
    assert warning(overload) == (
        "Demand exceeds capacity on 'north': in 3 minutes, 98 vehicles came and 48 crossed. "
        "The queue grew to 50, and the longest wait was 3.3 minutes."
    )


def test_terminal_and_json_give_the_same_figures():
    flags = ["simulate", "--layout=four-way", "--policy=fcfs", "--rate=9000", "--count=400"]
    text, flows = rsu(*flags, "--seed=1").stdout, rsu_json(*flags, "--seed=1")["flows"]
    rows = {line.split()[0]: line.split() for line in text.splitlines() if line.strip()}
    for name, flow in (flows["by_approach"] | flows["by_movement"]).items():
        assert rows[name][3] == f"{flow['mean_delay_s']:.2f}"
    assert text.count("Demand exceeds capacity") == len(flows["overloads"]) == 4
