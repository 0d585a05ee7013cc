"""What a restart must not lose, and lanes when an emergency is called off."""

import msgpack
import pytest

from rsu import Message
from rsu.layout import FOUR_WAY
from tests.core.support import T0
from tests.core.test_occupancy import EAST, NORTH, Judged, stalled, told


def is_held(bench, vehicle, **fields):
    message = Message(f"v2i/x/report/{vehicle}", msgpack.packb(fields))
    return bench.unit.receive(message, T0 + bench.now)[0].held


@pytest.mark.parametrize(
    ("blocked", "done_within_ms", "held"), [(False, 0, False), (True, 0, True), (False, 500, True)]
)
def test_done_is_stored_before_its_answer_if_losing_it_would_block(blocked, done_within_ms, held):
    bench = stalled(done_within_ms=done_within_ms)
    if blocked:
        bench.send("a", 2, type="blocked")
    assert is_held(bench, "a", seq=3, type="done") == held


def test_hold_is_waited_out_under_another_tick():
    bench = Judged(tick_ms=50)
    bench.send("a", desired=10_050, hold_ms=3000)
    assert told(bench.restarted(tick_ms=100).send("b", desired=10_000)) == {"b": 15_200}


@pytest.mark.parametrize("policy", ["mechanism", "rolling"])
def test_convoy_whose_emergency_is_called_off_does_not_pass_its_leader(policy):
    bench = Judged(policy=policy, gate_ms=30_000, layout=FOUR_WAY, emergency=("amb",))
    bench.send("cross", desired=10_000, **EAST)
    bench.send("leader", desired=30_000, **NORTH)
    bench.operate("revoke", vehicle="leader")
    assert told(bench.send("next", desired=9000, **NORTH)) == {"next": "closed"}
    bench.send("amb", desired=10_000, emergency=True, **NORTH)
    assert told(bench.send("next", 2, desired=9000, **NORTH))["next"] == "pending"
    assert told(bench.send("amb", 2, type="cancel") + bench.wait(3000))["next"] == "closed"
