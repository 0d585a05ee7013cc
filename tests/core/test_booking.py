import msgpack
import pytest

from rsu.protocol.booking import RESEND_MS, Booking
from rsu.protocol.clock import UnitClock


def answer(seq, status, **fields):
    head = {"v": 1, "intersection": "x", "vehicle": "a"}
    return msgpack.packb(head | {"seq": seq, "status": status} | fields)


def grant(seq, start=9000):
    return answer(seq, "granted", start=start, end=start + 2000)


@pytest.fixture
def booking():
    made = Booking("x", "a")
    made.report(0, 9000)
    return made


def test_report_is_resent_until_settled(booking):
    assert booking.advance(RESEND_MS - 1) == []
    assert msgpack.unpackb(booking.advance(RESEND_MS)[0].payload) == {"seq": 1, "desired": 9000}
    booking.receive(answer(1, "pending", decide_at=5000), 600)
    assert booking.advance(5000) == []
    assert len(booking.advance(5500)) == 1
    booking.receive(grant(1), 5600)
    assert booking.wake_at_ms is None and booking.grant.start == 9000


def test_newer_message_voids_the_grant_and_old_answers_are_ignored(booking):
    booking.receive(grant(1), 1)
    booking.report(2, 9000)
    assert not booking.receive(grant(1), 3)
    assert booking.grant is None and not booking.settled


def test_late_pending_does_not_undo_a_grant(booking):
    booking.receive(grant(1), 1)
    booking.receive(answer(1, "pending", decide_at=5000), 2)
    assert booking.grant.start == 9000


@pytest.mark.parametrize(
    ("old", "next_seq"), [(grant(7), 8), (grant(1, start=8000), 2), (answer(1, "released"), 2)]
)
def test_answer_from_an_earlier_life_is_outnumbered_not_used(booking, old, next_seq):
    booking.receive(old, 1)
    assert not booking.settled
    assert msgpack.unpackb(booking.advance(RESEND_MS)[0].payload)["seq"] == next_seq


@pytest.mark.parametrize("payload", [b"", b"\xc1", answer(None, "rejected", reason="empty")])
def test_garbage_changes_nothing(booking, payload):
    assert not booking.receive(payload, 1)
    assert booking.wake_at_ms == RESEND_MS


@pytest.mark.parametrize(
    "times", [{"start": 1e308, "end": 9000}, {"start": 9000, "end": 1e308}, {}]
)
def test_grant_with_no_usable_times_is_not_held(booking, times):
    booking.receive(answer(1, "granted", **times), 1)
    assert booking.grant is None and booking.wake_at_ms is not None


def test_a_number_that_another_client_was_heard_to_use_is_not_used_again():
    booking = Booking("x", "a")
    assert not booking.receive(grant(1), 0)
    assert msgpack.unpackb(booking.report(1, 9000).payload)["seq"] == 2


def test_with_no_probes_a_grant_is_not_placed_by_a_status_that_proved_late():
    clock = UnitClock()
    clock.hear_status(-900, 0)
    booking = Booking("x", "a", clock=clock)
    booking.report(0, 9000)
    clock.hear_status(100, 100)
    booking.receive(grant(1, start=8100), 200)
    assert booking.grant is None
    assert msgpack.unpackb(booking.advance(200)[0].payload)["desired"] == 9000
