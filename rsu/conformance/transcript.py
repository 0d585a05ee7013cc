"""What each vehicle has sent, and the rules that hold at every moment: valid, seq, pace, entry."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from rsu.conformance.rules import MAX_MESSAGES_A_SECOND, Scorecard
from rsu.protocol import (
    Allocation,
    Encoding,
    Message,
    Report,
    allocation_topic,
    decode_allocation,
    decode_report,
    encode,
    encoding_of,
    parse_topic,
)
from rsu.protocol.messages import MAY_BEGIN_MS, VERSION, AllocationStatus
from rsu.settings import Settings
from rsu.unit import Unit

MAX_VEHICLES = 1000

_REMEMBERED = 16


@dataclass
class Thread:
    """One vehicle's messages. `final` is the last word on the newest, once that has been given.

    `slot` is the grant in which it may cross, revoked or not. `lag_ms` is how long after the end of
    its slot it said `done`, if that was its newest message and nothing came between.
    """

    intersection: str
    vehicle: str
    report: Report
    encoding: Encoding = "msgpack"
    heard_ms: int = 0
    final: Allocation | None = None
    slot: Allocation | None = None
    lag_ms: int | None = None
    probe: int | None = None
    probed_ms: int = 0
    older: deque[Report] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    sent_ms: deque[int] = field(default_factory=lambda: deque(maxlen=2 * MAX_MESSAGES_A_SECOND + 1))

    def answer(self, status: AllocationStatus, *, older: bool = False, **fields: Any) -> Allocation:
        seq = self.report.seq - 1 if older else self.report.seq
        return Allocation(VERSION, self.intersection, self.vehicle, status, seq, **fields)

    def message(self, answer: Allocation, now_ms: int) -> Message:
        if self.probe is not None:
            answer = replace(answer, probe=self.probe, probed_at=self.probed_ms, now=now_ms)
        topic = allocation_topic(self.intersection, self.vehicle)
        return Message(topic, encode(answer, self.encoding))


class Transcript:
    """Answers what needs no decision: bad messages, repeats of settled ones, all but reports."""

    def __init__(self, settings: Settings, intersection: str, card: Scorecard) -> None:
        self.threads: dict[str, Thread] = {}
        self.elsewhere: str | None = None
        self._settings, self._intersection, self._card = settings, intersection, card
        self._messages = 0

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        topic = parse_topic(message.topic)
        if topic is None or topic.kind != "report":
            return []
        if topic.intersection != self._intersection:
            self.elsewhere = self.elsewhere if message.retain else topic.intersection[:128]
            return []
        thread = self.threads.get(topic.vehicle)
        if thread is None and len(self.threads) >= MAX_VEHICLES:
            return []
        known = None if thread is None else _among(message.payload, thread)
        if message.retain:
            if known is not None:
                self._card.mark("valid", "fail", "it left a retained report on the broker")
            return []
        if known is None:
            if refusal := self._refusal(message, now_ms):
                return refusal
            thread = self._take_new(topic.vehicle, message.payload, now_ms)
        assert thread is not None
        thread.probe, thread.probed_ms = decode_report(message.payload).probe, now_ms
        self._check_pace(thread, now_ms)
        if known in (None, thread.report):
            thread.heard_ms = now_ms
        return [] if thread.final is None else [thread.message(thread.final, now_ms)]

    def _refusal(self, message: Message, now_ms: int) -> list[Message]:
        """A real unit, with nobody else to serve, says whether the message is in order."""
        answers = Unit(self._settings, [self._intersection]).receive(message, now_ms)
        for answer in (decode_allocation(answer.payload) for answer in answers):
            if answer.status == "rejected" and answer.reason != "not_inside":
                seen = f"a unit rejects its message as {answer.reason}: {answer.detail}"
                self._card.mark("valid", "fail", seen)
                return answers
        return []

    def _take_new(self, vehicle: str, payload: bytes, now_ms: int) -> Thread:
        report = decode_report(payload).content
        self._messages += 1
        self._card.mark("valid", "pass", f"different messages: {self._messages}, all in order")
        thread = self.threads.get(vehicle)
        inside = report.type in ("done", "blocked") and self._check_entry(thread, report, now_ms)
        if thread is None:
            thread = self.threads[vehicle] = Thread(self._intersection, vehicle, report)
        else:
            old, new = thread.report.seq, report.seq
            if new > old:
                self._card.mark("seq", "pass", f"seq {new} followed {old}")
            else:
                seen = f"seq {new} followed {old} with other content; a unit repeats its old answer"
                self._card.mark("seq", "fail", seen)
            thread.older.append(thread.report)
        crossed = inside and (thread.report.type, report.type) == ("report", "done")
        thread.lag_ms = now_ms - (thread.slot.end or 0) if crossed and thread.slot else None
        thread.report, thread.encoding = report, encoding_of(payload)
        if report.type != "blocked":
            thread.slot = None
            thread.final = None if report.type == "report" else thread.answer("released")
        elif inside:
            thread.final = thread.answer("blocked")
        else:
            detail = "it holds no slot that has begun"
            thread.final = thread.answer("rejected", reason="not_inside", detail=detail)
        return thread

    def _check_entry(self, thread: Thread | None, report: Report, now_ms: int) -> bool:
        """Whether a vehicle that says it has entered was allowed to."""
        if thread is not None and thread.report.type == report.type == "done":
            return False
        start_ms = None if thread is None or thread.slot is None else thread.slot.start
        sent = f"it sent `{report.type}`"
        if start_ms is None:
            self._card.mark("entry", "fail", f"{sent} while it held no grant")
            return False
        if now_ms < start_ms - MAY_BEGIN_MS:
            seen = f"{sent} {start_ms - now_ms} ms before its slot started"
            self._card.mark("entry", "fail", seen)
            return False
        self._card.mark("entry", "pass", f"{sent} {now_ms - start_ms} ms after its slot started")
        return True

    def _check_pace(self, thread: Thread, now_ms: int) -> None:
        # Counted over two seconds, as a busy machine delivers messages in bunches.
        sent_ms = thread.sent_ms
        sent_ms.append(now_ms)
        if len(sent_ms) == sent_ms.maxlen and now_ms - sent_ms[0] < 2000:
            seen = f"it sent {len(sent_ms)} messages in {now_ms - sent_ms[0]} ms"
            self._card.mark("pace", "fail", seen)
        else:
            self._card.mark("pace", "pass", "it never sent faster")


def _among(payload: bytes, thread: Thread) -> Report | None:
    """The message, if the vehicle has sent it before."""
    try:
        report = decode_report(payload).content
    except ValueError:
        return None
    return report if report == thread.report or report in thread.older else None
