"""A shallow run of `python -m benchmarks.search`, and proof that it can find a breach."""

import pytest

from benchmarks.search import CROSSING_MS, SCENES, Search
from rsu.protocol.clock import Bounds
from rsu.unit import Record
from rsu.unit.ground import TRANSITIONS


@pytest.mark.parametrize("scene", SCENES)
def test_no_order_of_a_few_steps_makes_two_vehicles_meet(scene):
    found = Search(SCENES[scene]).run(6 if scene == "late status" else 5)
    assert found.breach is None and found.both_enter and found.closest_ms >= CROSSING_MS


def test_breach_is_found_if_revoked_ground_is_freed_at_once(monkeypatch):
    monkeypatch.setitem(TRANSITIONS["booked"], "revoked", None)
    assert '"revoke"' in str(Search(SCENES["at once"]).run(5).breach)


def test_breach_is_found_if_a_grant_goes_out_before_it_is_stored(monkeypatch):
    answer = Record.answer
    monkeypatch.setattr(Record, "answer", lambda *given: answer(*given)._replace(held=False))
    assert "crash" in Search(SCENES["at once"]).run(5).breach


def test_breach_is_found_if_a_vehicle_trusts_the_status(monkeypatch):
    monkeypatch.setattr(Bounds, "of", lambda answer, now_ms: None)
    assert Search(SCENES["late status"]).run(4).closest_ms < CROSSING_MS
