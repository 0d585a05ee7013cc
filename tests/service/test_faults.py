"""A few of the kills and restarts of `python -m benchmarks.faults`, and proof that it can fail."""

import itertools

from benchmarks import faults
from benchmarks.support.witness import GAP_MS, Judge, Vehicle


def test_kills_and_broker_restarts_move_no_grant_and_leave_nobody_unanswered(broker, tmp_path):
    verdict = faults.run(broker, lambda: tmp_path, kills=5, restarts=2)
    assert min(verdict.grants, verdict.repeats) > 50
    faulty = (verdict.moved, verdict.overlaps, verdict.too_early)
    assert (*faulty, verdict.rejected, verdict.unanswered) == (0, 0, 0, 0, 0)


def test_a_unit_that_loses_its_state_is_caught(broker, tmp_path):
    folders = (tmp_path / str(number) for number in itertools.count())
    assert faults.run(broker, folders.__next__, kills=1, restarts=0).moved > 0


def test_the_judge_finds_overlaps_and_early_slots_but_not_with_a_slot_given_up():
    judge = Judge()

    def grant(name, start_ms):
        vehicle = Vehicle("x", name, {"earliest": 1000}, seq=1)
        judge.hear(vehicle, {"seq": 1, "status": "granted", "start": start_ms})
        return vehicle

    grant("a", 1000)
    judge.give_up(grant("b", 1000 + GAP_MS))
    grant("c", 1000 + GAP_MS)
    assert (judge.verdict.overlaps, judge.verdict.too_early) == (0, 0)
    grant("d", 1001 - GAP_MS)
    assert (judge.verdict.overlaps, judge.verdict.too_early) == (1, 1)
