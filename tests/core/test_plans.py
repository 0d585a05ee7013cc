"""No policy is trusted: each check of `fault_in` is the only one to stop some plan."""

import math

import pytest

from rsu.layout import FOUR_WAY
from rsu.scheduling import Body, Plan, Policy, Request, Separation, Table
from rsu.scheduling.rounds import fault_in
from tests.core.support import T0, Bench

NORTH, EAST, SOUTH = (Body(f"{side}-straight") for side in ("north", "east", "south"))


def fault(*placed, payments=None):
    """Of a plan of (body, start), for requests from tick 50 on, with north granted tick 100."""
    granted = Table(Separation(FOUR_WAY, 100, 2000))
    granted.add(NORTH, 100)
    requests = [Request(50, 60, body) for body, _ in placed]
    found = fault_in(Plan([start for _, start in placed], payments), requests, granted)
    assert len(granted.after(0, 9)) == 1, "judging a plan must grant nothing"
    return found


@pytest.mark.parametrize(
    ("ahead", "body", "safe", "unsafe", "why"),
    [
        ([], EAST, 121, 120, "too close"),
        ([], EAST, 79, 80, "too close"),
        ([(SOUTH, 300)], EAST, 121, 120, "too close"),
        ([(SOUTH, 300)], EAST, 321, 320, "too close"),
        ([], NORTH, 110, 60, "behind the vehicle ahead"),
        ([(SOUTH, 300)], SOUTH, 310, 200, "behind the vehicle ahead"),
        ([], SOUTH, 50, 49, "before its earliest"),
        ([], SOUTH, 60, 60.0, "not a tick"),
        ([], SOUTH, 60 + 2**32, 61 + 2**32, "within reach"),
    ],
)
def test_each_check_stops_a_plan_that_the_others_pass(ahead, body, safe, unsafe, why):
    assert fault(*ahead, (body, safe)) is None
    assert why in fault(*ahead, (body, unsafe))


@pytest.mark.parametrize("payments", [[], [1.0, 2.0], [math.nan], [-math.inf]])
def test_payments_are_one_finite_number_each(payments):
    assert fault((SOUTH, 60), payments=[1.0]) is None
    assert "payment" in fault((SOUTH, 60), payments=payments)


@pytest.mark.parametrize(
    ("movement", "wrong_ms", "right_ms"),
    [
        ("east-straight", 10_000, 12_100),
        ("north-left", 5000, 11_000),
        ("south-straight", 4000, 9000),
        ("south-straight", None, 9000),
    ],
)
def test_unit_grants_no_faulty_plan(movement, wrong_ms, right_ms):
    wrong = [] if wrong_ms is None else [(T0 + wrong_ms) // 100]
    plans = iter([Plan([(T0 + 10_000) // 100]), Plan(wrong)])
    bench = Bench(policy_object=Policy("p", lambda _: next(plans)), layout=FOUR_WAY, window_ms=0)
    bench.send("a", desired=10_000, movement="north-straight")
    earliest_ms = 5000 if movement == "north-left" else 9000
    (answer,) = bench.send("b", desired=9000, earliest=earliest_ms, movement=movement)
    assert (answer["start"], len(bench.unit.take_faults())) == (right_ms, 1)
