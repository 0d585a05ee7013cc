"""What `serial` and `vcg` guarantee within a round, and where that ends."""

import json
import math
from itertools import combinations, product

import pytest
from hypothesis import find, given, settings
from hypothesis import strategies as st

from rsu import Layout, Message, Settings, Unit
from rsu.layout import FOUR_WAY, Gap, Movement
from rsu.scheduling import POLICIES, Request, Round, Separation, Table
from rsu.scheduling.rounds import fault_in
from tests.game import oracle


@st.composite
def rounds(draw, sizes=(2, 5)):
    """(gaps in ticks, lanes, granted slots, vehicles, lots) on a made-up layout."""
    names = "abc"[: draw(st.integers(1, 3))]
    lanes = {name: draw(st.sampled_from([None, "left", "right"])) for name in names}
    gaps = {(name, name): draw(st.integers(1, 3)) for name in names}
    for x, y in combinations(names, 2):
        if (lanes[x] is not None and lanes[x] == lanes[y]) or draw(st.integers(0, 3)):
            gaps[x, y], gaps[y, x] = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    movement, time = st.sampled_from(names), st.integers(0, 6)
    granted = draw(st.lists(st.tuples(movement, st.integers(-3, 9)), max_size=2))
    size = draw(st.integers(*sizes))
    vehicles = []
    for _ in range(size):
        desired = draw(time)
        vehicles.append((desired - draw(st.integers(0, 4)), desired, draw(movement)))
    return gaps, lanes, granted, vehicles, draw(st.permutations(range(size)))


class Junction:
    def __init__(self, gaps, lanes, granted, vehicles, lots):
        layout = Layout(
            movements={name: Movement(lane=lane) for name, lane in lanes.items()},
            gaps=tuple(Gap(*pair, 100 * ticks) for pair, ticks in gaps.items()),
        )
        self.table = Table(Separation(layout, 100, 200))
        for movement, start in granted:
            self.table.add(self.table.separation.body(movement), start)
        self.vehicles, self.lots = vehicles, lots

    def plan(self, policy, liar=None, lie=None):
        requests = [
            Request(*(lie if index == liar else (e, d)), self.table.separation.body(movement), lot)
            for index, ((e, d, movement), lot) in enumerate(
                zip(self.vehicles, self.lots, strict=True)
            )
        ]
        plan = POLICIES[policy].plan(Round(requests, self.table.draft()))
        assert fault_in(plan, requests, self.table) is None
        return plan

    def burden(self, policy, vehicle, report=None):
        earliest, desired, _ = self.vehicles[vehicle]
        starts, payments = self.plan(policy, vehicle, report or (earliest, desired))
        paid = payments[vehicle] if payments else 0
        return math.inf if starts[vehicle] < earliest else (starts[vehicle] - desired) ** 2 + paid

    def a_lie_pays(self, policy, liar):
        """For these very lots, which is more than a gain in expectation needs."""
        honest, desired = self.burden(policy, liar), self.vehicles[liar][1]
        lies = product((*range(-5, 6), -20, 20), (0, 1, 2, 4, 9))
        return any(
            self.burden(policy, liar, (desired + shift - slack, desired + shift)) < honest
            for shift, slack in lies
        )


@pytest.mark.parametrize("policy", ["serial", "vcg"])
@settings(max_examples=60)
@given(round_=rounds())
def test_no_lie_pays_in_a_round_of_up_to_five(policy, round_):
    junction = Junction(*round_)
    assert not any(junction.a_lie_pays(policy, liar) for liar in range(len(junction.vehicles)))


@pytest.mark.parametrize("policy", ["serial", "vcg"])
@settings(max_examples=20)
@given(round_=rounds(sizes=(6, 11)), data=st.data())
def test_no_lie_pays_in_a_larger_round(policy, round_, data):
    junction = Junction(*round_)
    assert not junction.a_lie_pays(policy, data.draw(st.integers(0, len(junction.vehicles) - 1)))


@pytest.mark.parametrize("policy", ["fcfs", "mechanism"])
def test_the_same_search_finds_lies_under_the_other_policies(policy):
    quick = settings(phases=["generate"])
    assert find(rounds(), lambda round_: Junction(*round_).a_lie_pays(policy, 0), settings=quick)


@settings(max_examples=150)
@given(rounds(sizes=(1, 7)))
def test_vcg_slots_and_payments_match_brute_force_part_by_part(round_):
    gaps, lanes, granted, vehicles, _ = round_
    starts, payments = Junction(*round_).plan("vcg")
    costs = [
        (start - desired) ** 2 for start, (_, desired, _) in zip(starts, vehicles, strict=True)
    ]

    def least(members, taken):
        chosen = [vehicles[index] for index in members]
        return oracle.least_total(chosen, taken, lambda x, y: gaps.get((x, y), 0), lanes)

    for first in range(0, len(vehicles), 5):
        part = range(len(vehicles))[first : first + 5]
        taken = granted + [(vehicles[index][2], starts[index]) for index in range(first)]
        assert sum(costs[index] for index in part) == least(part, taken)
        for index in part:
            others = [other for other in part if other != index]
            assert payments[index] == sum(costs[other] for other in others) - least(others, taken)
            assert payments[index] >= 0


@given(rounds(sizes=(1, 6)))
def test_serial_gives_each_the_best_slot_left_by_those_before(round_):
    gaps, lanes, granted, vehicles, _ = round_
    taken = list(granted)
    for vehicle, start in zip(vehicles, Junction(*round_).plan("serial").starts, strict=True):
        best = oracle.least_total([vehicle], taken, lambda x, y: gaps.get((x, y), 0), lanes)
        assert (start - vehicle[1]) ** 2 == best
        taken.append((vehicle[2], start))


def one_lane(vehicles):
    return Junction({("a", "a"): 3}, {"a": "lane"}, [], vehicles, range(len(vehicles)))


def test_late_leader_holds_up_its_lane_and_pays_only_for_its_own_part():
    pair = one_lane([(30, 30, "a"), (0, 0, "a")])
    assert pair.plan("serial").starts == pair.plan("vcg").starts == [30, 33]
    assert pair.plan("vcg").payments[0] == 33**2

    far_ahead = [(time, time, "a") for time in (-40, -30, -20, -10)]
    starts, payments = one_lane([*far_ahead, (30, 30, "a"), (0, 0, "a")]).plan("vcg")
    assert (starts[4:], payments[4]) == ([30, 33], 0)


def test_two_vehicles_can_gain_under_vcg_by_lying_together():
    def burdens(reports):
        junction = Junction({("a", "a"): 5}, {"a": None}, [], reports, (0, 1))
        starts, payments = junction.plan("vcg")
        return [(starts[k] - (0, 1)[k]) ** 2 + payments[k] for k in (0, 1)]

    assert burdens([(-5, 0, "a"), (-5, 1, "a")]) == [8, 8]
    assert burdens([(-2, -2, "a"), (3, 3, "a")]) == [4, 4]


def answers_to(unit, reports):
    """Each vehicle's last answer to (now, vehicle, report)s, once all rounds have closed."""
    sent = []
    for now_ms, name, report in reports:
        sent += unit.receive(Message(f"v2i/x/report/{name}", json.dumps(report).encode()), now_ms)
    while unit.wake_at_ms is not None:
        sent += unit.advance(unit.wake_at_ms)
    return {answer["vehicle"]: answer for answer in (json.loads(m.payload) for m in sent)}


@pytest.mark.parametrize("policy", ["serial", "vcg"])
@given(st.lists(st.integers(100, 1100), min_size=2, max_size=8))
def test_round_grants_all_that_wait_whatever_times_they_report(policy, ticks):
    unit = Unit(Settings(policy=policy, layout=FOUR_WAY), ["x"])
    for number, (tick, movement) in enumerate(zip(ticks, FOUR_WAY.movements, strict=False)):
        report = json.dumps({"seq": 1, "desired": 100 * tick, "movement": movement})
        unit.receive(Message(f"v2i/x/report/{number}", report.encode()), 100 * number)
    statuses = [json.loads(message.payload)["status"] for message in unit.advance(5000)]
    assert statuses == ["granted"] * len(ticks)


def test_vcg_payment_is_sent_in_credits_and_closing_the_round_early_avoids_it():
    first = {"seq": 1, "earliest": 17_000, "desired": 20_000}
    second = {"seq": 1, "earliest": 17_000, "desired": 20_100}

    def fates(first):
        unit = Unit(Settings(policy="vcg"), ["x"])
        answers = answers_to(unit, [(0, "a", first), (100, "b", second)])
        return [(answers[name]["start"], answers[name]["payment"]) for name in "ab"]

    assert fates(first) == [(19_000, 1.0), (21_100, 1.0)]
    assert fates(first | {"decide_by": 0}) == [(20_000, 0.0), (22_100, 0.0)]


def test_revision_keeps_a_vcg_payment_and_a_cancel_starts_afresh():
    def payment_after(*later):
        unit = Unit(Settings(policy="vcg"), ["x"])
        reports = [
            (0, name, {"seq": 1, "earliest": 17_000, "desired": 20_000 + 100 * k})
            for k, name in enumerate("ab")
        ]
        answer = answers_to(unit, reports + [(6000, "a", report) for report in later])["a"]
        return answer["start"], answer["payment"]

    again = {"seq": 3, "desired": 19_000, "decide_by": 0}
    assert payment_after(again) == (19_000, 1.0)
    assert payment_after({"seq": 2, "type": "cancel"}, again) == (19_000, 0.0)
