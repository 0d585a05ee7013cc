"""The unit's front: bytes and times in, bytes out."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import msgspec

from rsu.errors import InputError
from rsu.layout import BUILT_IN_LAYOUTS
from rsu.protocol import (
    Allocation,
    Message,
    PayloadError,
    Report,
    Status,
    allocation_topic,
    check_name,
    decode_report,
    encode,
    encoding_of,
    layout_topic,
    parse_topic,
    status_topic,
)
from rsu.protocol.messages import VERSION
from rsu.scheduling import POLICIES, Policy
from rsu.settings import ANNOUNCED, ANNOUNCED_IF_ROLLING, ANNOUNCED_IF_SET, Settings
from rsu.timers import Timers
from rsu.unit.book import Book
from rsu.unit.context import Context
from rsu.unit.copies import copy_of
from rsu.unit.forecast import Forecast
from rsu.unit.intersection import Intersection
from rsu.unit.kept import Changes, Kept

_ASKING = ("report", "command", "hold")

Tap = Callable[[int, Message | None, list[Message]], None]
"""Told of each step: the unit's time, the message that came in if one did, and those sent."""


class Unit:
    """A roadside unit for some intersections.

    Call `receive` with each message, and `advance` at `wake_at_ms`; send what they return. A call
    to `advance` that returns nothing changes no later answer, so the steps that `taps` are told of
    are enough to repeat a run. Time never runs backwards here: an earlier `now_ms` counts as the
    latest one seen.

    `policy` is needed only if `settings.policy` is not built in. `records` are what `records()`
    gave before a restart. With `journal`, `take_changes` gives what a store must write.
    """

    def __init__(
        self,
        settings: Settings,
        intersections: Iterable[str],
        *,
        policy: Policy | None = None,
        records: Iterable[Kept] = (),
        journal: bool = False,
    ) -> None:
        policy = policy or POLICIES.get(settings.policy)
        if policy is None:
            raise InputError(
                f"the policy {settings.policy!r} is not built in; these are: {', '.join(POLICIES)}"
            )
        self.settings = msgspec.structs.replace(settings, policy=policy.name)
        self.policy = policy
        self.taps: list[Tap] = []
        # Whether its status says that bills are sent.
        self.billed = False
        self._context = Context(self.settings, policy, journal=journal)
        self._intersections = {
            name: Intersection(check_name(name, "intersection"), self._context)
            for name in intersections
        }
        self._now_ms = -(2**63)
        self._rounds = Timers[str]()
        for record in records:
            if (intersection := self._intersections.get(record.intersection)) is not None:
                intersection.restore(record)
                self._set_timer(intersection)

    @property
    def intersections(self) -> list[str]:
        return list(self._intersections)

    @property
    def counts(self) -> Counter[str]:
        """Running totals: received, ignored, repeats, rounds, pending, granted, released, blocked,
        rejected.<reason>, commands.<action>, holds and policy_faults."""
        return self._context.counts

    @property
    def wake_at_ms(self) -> int | None:
        """When the next round closes, a revocation is repeated, or a `done` is overdue."""
        return self._rounds.next_ms

    @property
    def remembered(self) -> int:
        """How many records there are."""
        return len(self._context.expiries.due)

    def knows(self, intersection: str, vehicle: str) -> bool:
        """Whether a report of this vehicle was accepted, and is not yet forgotten."""
        place = self._intersections.get(intersection)
        record = place.book.records.get(vehicle) if place else None
        return record is not None and record.arrival > 0

    def closed(self, intersection: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The movements that get no grant now, and the vehicles that block the junction."""
        place = self._intersections.get(intersection)
        if place is None or not place.book.occupancy.shut:
            return (), ()
        return place.operations.closed(), place.operations.blocked()

    def take_news(self) -> list[str]:
        """The intersections where that has changed since the last call. `announce` them."""
        if news := list(self._context.news):
            self._context.news.clear()
        return news

    def forecasts(self, until_ms: int) -> list[Forecast]:
        """The rounds that will close by then, to be planned ahead. This changes no answer."""
        due = sorted((ms, name) for name, ms in self._rounds.due.items() if ms <= until_ms)
        forecasts = (self._intersections[name].forecast(until_ms) for _, name in due)
        return [forecast for forecast in forecasts if forecast is not None]

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        """Close the rounds that are due, then answer one message. Nothing in it can raise."""
        answers = self._pass_time(now_ms)
        answers += self._answer(message)
        return self._tell(message, answers)

    def advance(self, now_ms: int) -> list[Message]:
        """Close the rounds that are due, and forget the vehicles that have passed."""
        answers = self._pass_time(now_ms)
        return self._tell(None, answers) if answers else answers

    def announce(
        self,
        now_ms: int,
        *,
        online: bool = True,
        layout: bool = False,
        only: Sequence[str] | None = None,
    ) -> list[Message]:
        """The status of each intersection, or of `only` these.

        With `layout`, first its layout, unless that is built in.
        """
        settings, messages = self.settings, []
        names = self.intersections if only is None else only
        if layout and BUILT_IN_LAYOUTS.get(settings.layout.name) != settings.layout:
            payload = msgspec.json.encode(settings.layout)
            messages += [Message(layout_topic(name), payload, True) for name in names]
        rules = {name: getattr(settings, name) for name in ANNOUNCED}
        rules |= {"layout": settings.layout.name, "layout_digest": self._context.layout_digest}
        rules |= {name: getattr(settings, name) or None for name in ANNOUNCED_IF_SET}
        if self.policy.rolls:
            rules |= {name: getattr(settings, name) for name in ANNOUNCED_IF_ROLLING}
        rules["bills"] = self.billed
        for name in names:
            closed, blocked = self.closed(name)
            status = Status(online, now_ms, VERSION, name, **rules, closed=closed, blocked=blocked)
            messages.append(Message(status_topic(name), encode(status, "json"), retain=True))
        for tap in self.taps:
            tap(max(now_ms, self._now_ms), None, messages)
        return messages

    def records(self) -> list[Kept]:
        """All that the unit remembers: vehicles, ground that they may be on, and closures."""
        return [kept for place in self._intersections.values() for kept in place.kept()]

    def fork(self) -> "Unit":
        """A unit in the same state, with no taps, that goes its own way from here."""
        twin = copy_of(self, {})
        twin.taps = []
        return twin

    def book(self, intersection: str) -> Book:
        return self._intersections[intersection].book

    def take_changes(self) -> Changes:
        """The records changed since the last call. Store them before sending a held message."""
        changes = self._context.changes
        if not changes:
            return {}
        self._context.changes = {}
        return changes

    def take_faults(self) -> list[str]:
        """The latest times that the policy failed and `serial` stood in, a sentence each."""
        faults = list(self._context.faults)
        self._context.faults.clear()
        return faults

    def _pass_time(self, now_ms: int) -> list[Message]:
        now_ms = self._now_ms = max(now_ms, self._now_ms)
        answers = []
        for _, (name, key) in self._context.expiries.take(now_ms):
            answers += self._intersections[name].forget(key, now_ms)
            self._set_timer(self._intersections[name])
        for _, name in self._rounds.take(now_ms):
            answers += self._intersections[name].advance(now_ms)
            self._set_timer(self._intersections[name])
        return answers

    def _answer(self, message: Message) -> list[Message]:
        topic = parse_topic(message.topic)
        intersection = self._intersections.get(topic.intersection) if topic else None
        if topic is None or intersection is None or topic.kind not in _ASKING or message.retain:
            # What lamps and detectors say is given to the unit only for its taps.
            self.counts["ignored"] += topic is None or topic.kind not in ("heads", "detection")
            return []
        if topic.kind != "report":
            answers = (
                intersection.hold(message.payload, self._now_ms)
                if topic.kind == "hold"
                else intersection.command(topic.vehicle, message.payload, self._now_ms)
            )
            self._set_timer(intersection)
            return answers
        self.counts["received"] += 1
        encoding = encoding_of(message.payload)
        report: Report | PayloadError
        try:
            check_name(topic.vehicle, "vehicle's name")
            report = decode_report(message.payload)
        except InputError as error:
            report = PayloadError("bad_name", str(error))
        except PayloadError as error:
            report = error
        if report.seq is not None:
            answers = intersection.receive(
                topic.vehicle, report.seq, report, encoding, self._now_ms
            )
            self._set_timer(intersection)
            return answers
        assert isinstance(report, PayloadError)
        self.counts[f"rejected.{report.reason}"] += 1
        reply_to = allocation_topic(intersection.name, topic.vehicle)
        if len(reply_to.encode(errors="replace")) > 65_535:  # MQTT has no longer topic.
            return []
        rejection = Allocation(
            VERSION,
            intersection.name,
            topic.vehicle[:128].encode(errors="replace").decode(),
            "rejected",
            reason=report.reason,
            detail=report.detail,
        )
        return [Message(reply_to, encode(rejection, encoding))]

    def _set_timer(self, intersection: Intersection) -> None:
        self._rounds.set(intersection.name, intersection.wake_at_ms)

    def _tell(self, message: Message | None, answers: list[Message]) -> list[Message]:
        for tap in self.taps:
            tap(self._now_ms, message, answers)
        return answers
