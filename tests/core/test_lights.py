"""The unit's side of the lights: holds, cuts and occupied ground."""

import json
from collections import Counter

import msgpack
import pytest
from msgspec.structs import replace

from rsu import Layout, Message
from rsu.errors import InputError
from rsu.heads import Heads
from rsu.layout import FOUR_WAY, Head, Movement
from rsu.unit.holds import Holds
from rsu.unit.kept import timeless
from tests.core.lit import STREET, LitTraffic, hold_message
from tests.core.support import T0, Bench


class Lit(Bench):
    def __init__(self, records=(), **settings):
        super().__init__(records, **{"layout": STREET, "window_ms": 0} | settings)
        self.seq, self.told = 0, []

    def hold(self, *book, cut=(), occupied=(), seq=None, **others):
        """A wish is (head, earliest, hold_ms, open), and a cut (head, start, until)."""
        self.seq += 1
        wishes = [
            {"head": h, "earliest": T0 + at, "hold_ms": ms, "open": o} for h, at, ms, o in book
        ]
        cuts = [{"head": h, "start": T0 + at, "until": T0 + to} for h, at, to in cut]
        message = hold_message(seq or self.seq, wishes, cuts, occupied, **others)
        *told, answer = self.unit.receive(message, T0 + self.now)
        assert answer.topic == "v2i/x/held" and answer.held
        self.told = [msgpack.unpackb(each.payload) for each in told]
        self.held = msgpack.unpackb(answer.payload)
        return [(h["head"], h["start"] - T0, h["until"] - T0) for h in self.held.get("holds", [])]

    def ask(self, vehicle, movement, desired=0, seq=1):
        (answer,) = self.send(vehicle, seq, desired=desired, movement=movement)
        return answer.get("start", answer.get("reason"))

    def operate(self, **fields):
        message = Message("v2i/x/command/ops", json.dumps({"seq": self.now, **fields}).encode())
        return json.loads(self.unit.receive(message, T0 + self.now)[-1].payload)


def test_green_starts_behind_a_conflicting_grant_which_stands():
    lit = Lit()
    assert lit.ask("a", "side-a", 6000) == 6000
    assert lit.hold(("north", 0, 30_000, True), ("slip", 0, 5000, True)) == [
        ("slip", 0, 5000),
        ("north", 8100, 38_100),
    ]
    assert lit.told == []


@pytest.mark.parametrize("policy", ["fcfs", "mechanism", "serial", "vcg", "rolling"])
def test_vehicle_that_asks_far_ahead_keeps_no_walk_waiting(policy):
    lit = Lit(policy=policy, gate_ms=120_000)
    lit.hold(ahead_ms=30_000)
    assert [lit.ask("far", "down", 30_100), lit.ask("behind", "down")] == ["closed", "closed"]
    assert lit.hold(("kerb", 0, 5000, False), ahead_ms=30_000) == [("kerb", 0, 5000)]
    lit.wait(100)
    assert lit.ask("far", "down", 30_100, seq=2) == 30_100


def test_open_green_closes_its_ground_until_it_is_cut():
    lit = Lit()
    lit.hold(("north", 0, 60_000, True))
    asked = [lit.ask(name, name) for name in ("side-a", "down", "up-left", "side-b")]
    assert asked == ["closed", "closed", "closed", 500]
    lit.wait(5000)
    assert lit.hold(cut=[("north", 0, 8000)]) == [("north", 0, 8000)]
    assert lit.ask("side-a", "side-a", 5000, seq=2) == 10_100
    assert lit.ask("down", "down", 5000, seq=2) == 12_200


def test_green_that_is_never_cut_runs_its_whole_length():
    lit = Lit()
    lit.hold(("north", 0, 20_000, True))
    lit.wait(19_999)
    assert lit.ask("a", "side-a", 20_000) == "closed"
    lit.wait(20_000)
    assert lit.ask("a", "side-a", 20_000, seq=2) == 22_100


def test_waiting_vehicles_are_told_at_once_of_a_green():
    lit = Lit(window_ms=5000)
    lit.send("a", desired=9000, movement="side-a")
    lit.hold(("north", 0, 60_000, True))
    assert [(told["vehicle"], told["reason"]) for told in lit.told] == [("a", "closed")]
    assert lit.held["lanes"] == {"a": {"waiting": 1}}


def test_walk_puts_slots_behind_its_crossing_time():
    lit = Lit()
    lit.hold(("kerb", 0, 5000, False))
    assert lit.held["holds"][0]["end"] == T0 + 10_000
    assert (lit.ask("a", "down"), lit.ask("b", "up")) == (10_500, 500)
    assert lit.ask("c", "walk") == "unknown_movement"


def test_heads_overlap_only_where_they_share():
    lit = Lit()
    holds = lit.hold(*((head, 0, 30_000, True) for head in ("north", "south", "side")))
    assert [head for head, *_ in holds] == ["north", "south"]
    assert "must be cut first" in lit.held["refused"]["side"]
    lit.wait(6000)
    holds = lit.hold(("side", 0, 9000, True), cut=[("north", 0, 9000), ("south", 0, 9500)])
    assert holds[-1] == ("side", 11_000, 20_000)


def test_further_conflicts_of_a_head_get_no_slot():
    lit = Lit()
    assert lit.ask("a", "slip", 1000) == 1000
    assert lit.hold(("side", 0, 4000, False)) == [("side", 3000, 7000)]
    assert lit.ask("b", "slip") == 9000


def test_head_that_is_booked_again_keeps_its_amber():
    lit = Lit()
    lit.hold(("north", 0, 60_000, True))
    lit.wait(5000)
    lit.hold(("north", 20_000, 9000, True), cut=[("north", 0, 8000)])
    assert lit.hold(cut=[("north", 20_000, 0)]) == [("north", 0, 8000)]
    assert lit.ask("a", "side-a", 5000) == 10_100


def test_cut_neither_lengthens_nor_goes_into_the_past():
    lit = Lit()
    lit.hold(("north", 0, 9000, True), ("south", 0, 9000, True))
    lit.wait(4000)
    holds = lit.hold(cut=[("north", 0, 0), ("south", 0, 50_000)])
    assert holds == [("north", 0, 4000), ("south", 0, 9000)]


def test_late_copy_changes_nothing_even_after_a_restart():
    lit = Lit()
    lit.hold(occupied=["north"], seq=7)
    lit = Lit(lit.unit.records())
    assert lit.hold(("south", 0, 5000, True), seq=7) == []
    assert (lit.held["seq"], lit.held["occupied"]) == (7, ["north"])


def test_occupied_ground_revokes_and_lasts_until_it_is_said_to_be_free():
    lit = Lit()
    assert lit.ask("a", "side-a", 6000) == 6000
    lit.hold(occupied=["north"])
    assert [(told["vehicle"], told["reason"]) for told in lit.told] == [("a", "revoked")]
    lit.wait(7_200_000)
    lit = Lit(filter(None, map(timeless, lit.unit.records())))
    assert lit.ask("a", "side-a") == "closed"
    assert lit.hold(("slip", 0, 1, False), occupied=["north"], seq=5) == [("slip", 0, 1)]
    lit.hold(seq=6)
    assert lit.ask("a", "side-a", seq=2) == 500


def test_operator_frees_occupied_ground_by_the_head():
    lit = Lit()
    lit.hold(occupied=["north"])
    assert lit.operate(action="open", vehicle="north")["status"] == "done"
    assert lit.ask("a", "side-a") == 500


def test_closed_movement_gets_its_head_no_hold():
    lit = Lit()
    lit.operate(action="close", movement="side-b")
    assert lit.hold(("side", 0, 5000, True)) == []
    assert (lit.held["closed"], list(lit.held["refused"])) == (["side"], ["side"])


def test_holds_of_another_layout_shut_everything():
    lit = Lit()
    lit.hold(("north", 0, 9000, True))
    assert Lit(lit.unit.records(), layout=FOUR_WAY).ask("a", "east-right") == 11_100
    lit.hold(occupied=["kerb"])
    assert Lit(lit.unit.records(), layout=FOUR_WAY).ask("a", "east-right") == "closed"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b'{"seq": 9, "occupied": ["nroth"]}', "'nroth' is unknown; the layout has south, north"),
        (b'{"seq": 9, "ocupied": ["north"]}', "unknown field `ocupied`"),
        (b'{"seq": 9, "v": 2}', "`v` must be 1"),
        (b'{"seq": 9, "book": [{"head": "north", "earliest": 0, "hold_ms": 60001}]}', "60000"),
        (b"{", "not json"),
    ],
)
def test_bad_message_is_answered_and_frees_nothing(payload, cause):
    lit = Lit()
    lit.hold(occupied=["north"])
    (answer,) = lit.unit.receive(Message("v2i/x/hold", payload), T0)
    held = json.loads(answer.payload)
    assert cause in held["error"] and (held["seq"], held["occupied"]) == (1, ["north"])


def test_wishes_have_limits():
    lit = Lit()
    assert len(lit.hold(*[("north", 0, 100, False)] * 5, ("slip", 120_001, 1, False))) == 4
    assert lit.held["refused"].keys() == {"north", "slip"}


def test_polls_cost_no_write():
    lit = Lit()
    lit.unit = type(lit.unit)(lit.unit.settings, ["x"], journal=True)
    lit.hold()
    assert lit.unit.take_changes()
    lit.hold()
    assert not lit.unit.take_changes() and lit.held["seq"] == 2


def test_four_way_shows_opposite_arms_together():
    heads = Heads(FOUR_WAY)
    assert [other for other in heads.names if heads.clash("north", other)] == ["east", "west"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"heads": {"nowhere": Head()}}, "not among the layout's lanes"),
        ({"heads": {"a": Head(), "x": Head(("a",))}}, "two heads"),
        ({"heads": {"a": Head(("b",))}}, "name of a lane that is not its own"),
        ({"heads": {"a": Head(shares=("z",))}}, "which is no head"),
        ({"heads": {"a": Head(conflicts=("z",))}}, "not among its movements"),
        ({"heads": {"x": Head(("a", "kerb"))}}, "for people and for vehicles"),
        ({"movements": {"w": Movement("w", crossing=True)}}, "and a `path`"),
        ({"movements": {"w": replace(STREET.movements["walk"], speed_mps=10)}}, "walking"),
    ],
)
def test_layout_with_wrong_lights_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Layout(**{"movements": STREET.movements} | changes)


def test_hostile_traffic_never_meets_a_hold_and_raises_no_alarm():
    seen = Counter()
    for seed in range(60):
        traffic = LitTraffic(seed).run()
        assert traffic.faults() == [], seed
        for checker in (*traffic.checkers, traffic.seen_from_outside()):
            assert checker.violations == [], seed
        seen += traffic.seen + Counter(holds=len(traffic.holds), slots=len(traffic.slots))
    assert min(seen[what] for what in ("holds", "slots", "refused", "closed", "revoked")) > 50


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (Holds, "floor", lambda *_: 0),
        (Holds, "behind_ms", lambda _, ground, head: ground.start_ms),
        (Holds, "_after_ms", lambda *_: 500),
        (Heads, "clash", lambda *_: False),
    ],
)
def test_both_judges_catch_a_unit_with_a_safeguard_off(monkeypatch, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)
    runs = [LitTraffic(seed).run() for seed in range(6)]
    assert any(run.faults() for run in runs)
    assert any(checker.by_rule["lights"] for run in runs for checker in run.checkers)
    assert any(run.seen_from_outside().by_rule["lights"] for run in runs)
