"""The checker on lights, fed by hand: each rule at its edge, from inside and from outside."""

import json
import random

import pytest

from rsu import Message, Settings
from rsu.safety import SafetyChecker
from tests.core.lit import STREET, LitTraffic


def wire(topic, **fields):
    return Message(f"v2i/x/{topic}", json.dumps(fields).encode())


def held(now, *holds, cuts=(), **more):
    """A hold is (head, start, until), and a cut the same."""
    listed = [
        {"head": h, "start": a, "until": b, "end": b + (5000 if h == "kerb" else 1500)}
        for h, a, b in holds
    ]
    shorten = [{"head": h, "start": a, "until": b} for h, a, b in cuts]
    asked = wire("hold", seq=now, shorten=shorten, **more)
    return now, asked, [wire("held", now=now, seq=now, holds=listed, **more)]


def slot(now, start, movement="side-a"):
    who = {"v": 1, "intersection": "x", "vehicle": "car", "seq": 1}
    answer = wire("allocation/car", **who, status="granted", start=start, end=start + 2000)
    return now, wire("report/car", seq=1, desired=start, movement=movement), [answer]


def lamp(now, head, start, green_until, amber_until):
    green = {"start": start, "green_until": green_until, "amber_until": amber_until}
    return now, wire("heads", now=now, heads={head: [green]}), []


def close(now, movement):
    command = {"seq": 1, "action": "close", "movement": movement}
    result = wire("result/ops", v=1, intersection="x", status="done", command=command)
    return now, wire("command/ops", **command), [result]


NORTH = ("north", 5000, 20_000)
CASES = {
    "slot behind a green": lambda by: [held(0, NORTH), slot(10, 22_100 - by)],
    "slot ahead of a green": lambda by: [slot(0, 2900 + by), held(10, NORTH)],
    "slot on further ground": lambda by: [
        slot(0, 3000 + by, "slip"),
        held(10, ("side", 5000, 9000)),
    ],
    "slot behind a walk": lambda by: [held(0, ("kerb", 0, 5000)), slot(10, 10_500 - by, "down")],
    "all-red": lambda by: [held(0, NORTH, ("south", 0, 9000), ("side", 21_500 - by, 30_000))],
    "green behind a walk": lambda by: [held(0, ("kerb", 0, 1 + by), ("north", 5001, 9000))],
    "hold that grows": lambda by: [
        held(0, NORTH),
        slot(10, 22_100),
        held(20, ("north", 5000, 20_000 + by)),
    ],
    "hold that is lost": lambda by: [held(0, NORTH), held(21_500 - by * 2000)],
    "lamp too soon": lambda by: [held(0, NORTH), lamp(4900, "north", 5000 - by, 9000, 12_000)],
    "lamp too long": lambda by: [held(0, NORTH), lamp(5000, "north", 5000, 17_000, 20_000 + by)],
    "short amber": lambda by: [held(0, NORTH), lamp(5000, "north", 5000, 9000, 12_000 - by)],
    "cut under a lease": lambda by: [
        held(0, NORTH),
        lamp(5000, "north", 5000, 9000, 12_000),
        held(6000, ("north", 5000, 12_000 - by), cuts=[("north", 5000, 12_000 - by)]),
    ],
    "green on a closed movement": lambda by: [
        held(0),
        close(10, "down" if by else "slip"),
        held(4000, NORTH),
    ],
}


def judged(steps, inside):
    checker = SafetyChecker(Settings(layout=STREET))
    checker.see(0, wire("status", online=True, now=0))
    for now, message, answers in steps:
        if inside:
            checker.tap(now, message, answers)
        for each in () if inside else (message, *answers):
            checker.see(now, each)
    # From outside, a lamp is judged once its hold has had time to be seen.
    checker.see(now + 300, wire("heads", now=now + 300))
    return checker.by_rule


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_rule_holds_to_the_millisecond(case, inside):
    assert judged(CASES[case](0), inside) == {}
    assert judged(CASES[case](1), inside) == {"lights": 1}


def test_grant_on_occupied_ground_or_left_there():
    assert judged([held(0, occupied=["slip"]), slot(10, 9000)], True) == {}
    assert judged([held(0, occupied=["north"]), slot(10, 9000)], True) == {"blocked": 1}
    assert judged([slot(0, 9000), held(10, occupied=["north"])], True) == {"blocked": 1}


def test_hold_that_cannot_be_judged_is_not_safe():
    checker = SafetyChecker(Settings(layout=STREET))
    checker.see(0, held(0, ("elsewhere", 0, 5000))[2][0])
    assert checker.verdict == "incomplete"


@pytest.mark.parametrize("seed", range(30))
def test_no_alarm_from_mid_run_with_repeats_and_reordering(seed):
    traffic, rng = LitTraffic(seed).run(), random.Random(seed)
    copies = [
        (time_ms + rng.randrange(200), index, message)
        for index, (time_ms, message) in enumerate(traffic.wire[rng.randrange(100) :])
        for _ in range(rng.choice([1, 1, 2]))
    ]
    checker = traffic.seen_from_outside([(ms, message) for ms, _, message in sorted(copies)])
    assert [found for found in checker.violations if found.rule == "lights"] == []
