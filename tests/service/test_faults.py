"""A few of the kills and restarts of `python -m benchmarks.faults`, and proof that it can fail."""

import itertools

from benchmarks import faults
from benchmarks.support.witness import GAP_MS, Judge, Operator, Vehicle


def test_kills_and_broker_restarts_move_no_grant_and_leave_nobody_unanswered(broker, tmp_path):
    verdict = faults.run(broker, lambda: tmp_path, kills=5, restarts=2)
    assert min(verdict.grants, verdict.repeats) > 50
    assert verdict.revocations > 0
    faulty = (verdict.moved, verdict.overlaps, verdict.too_early, verdict.unheeded)
    assert (*faulty, verdict.rejected, verdict.unanswered) == (0, 0, 0, 0, 0, 0)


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


def test_the_judge_holds_a_unit_to_closures_revocations_and_ground_in_use():
    judge = Judge()
    verdict = judge.verdict

    def tell(vehicle, now_ms, **answer):
        judge.hear(
            vehicle,
            {"seq": 1, "status": "granted" if "start" in answer else "rejected"} | answer,
            now_ms,
        )

    def command(action, now_ms):
        operator = Operator("x", 0, {"seq": now_ms, "action": action}, now_ms, settled=False)
        judge.note_command(operator)
        judge.hear_result(operator, {"status": "done", "command": operator.command}, now_ms + 1)

    a, b, c, d, e, f = (Vehicle("x", name, {"earliest": 0}, seq=1) for name in "abcdef")
    tell(a, 1, start=9000)
    tell(b, 1, reason="closed")
    tell(a, 2, reason="revoked")
    assert (verdict.rejected, verdict.moved) == (1, 1)  # Nobody had commanded either.
    tell(c, 3, start=9000)
    assert verdict.overlaps == 1
    tell(d, 3, start=5000)
    judge.give_up(d, 4900)
    tell(e, 4, start=5000)
    assert verdict.overlaps == 2
    command("revoke", 10)
    tell(c, 12, start=9000)
    assert verdict.unheeded == 1
    tell(c, 13, reason="revoked")
    assert verdict.moved == 1
    tell(c, 14, start=9000)
    assert (verdict.moved, verdict.unheeded) == (2, 2)
    command("close", 20)
    tell(f, 22, start=20_000)
    assert verdict.unheeded == 3
    command("open", 30)
    tell(b, 32, start=30_000)
    assert verdict.unheeded == 3
