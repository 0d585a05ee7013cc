"""The front of settlement: a unit's steps in, bills out."""

from collections.abc import Iterable, Sequence

from rsu.billing.ledger import Ledger
from rsu.protocol import Bill, Message, parse_topic
from rsu.results import Totals
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.timers import Timers
from rsu.unit import Kept, Unit


class Settlement:
    """Works out each trip's bill from the steps of a unit with these arguments.

    Give `tap` each step, from a log or as one of the unit's `taps`. `take_bills` gives those that
    have become known, and after `close` all the rest. Trips that `records` show to be under way
    count in others' bills, and get none. The same steps always give the same bills.
    """

    def __init__(
        self,
        settings: Settings,
        intersections: Iterable[str],
        *,
        policy: Policy | None = None,
        records: Iterable[Kept] = (),
    ) -> None:
        self.totals = Totals()
        self._settings, self._policy = settings, policy
        self._now_ms = -(2**63)
        self._bills: list[Bill] = []
        self._timers = Timers[str]()
        self.ledgers = {
            name: Ledger(name, self.unit_for(name, kept))
            for name, kept in _by_place(intersections, records).items()
        }
        for ledger in self.ledgers.values():
            self._collect(ledger)

    @classmethod
    def of(cls, unit: Unit) -> "Settlement":
        """One that taps `unit` from now on."""
        records = unit.records()
        settlement = cls(unit.settings, unit.intersections, policy=unit.policy, records=records)
        for name, ledger in settlement.ledgers.items():
            ledger.book.arrivals = unit.book(name).arrivals
        unit.taps.append(settlement.tap)
        return settlement

    def unit_for(self, intersection: str, records: Iterable[Kept]) -> Unit:
        return Unit(
            self._settings, [intersection], policy=self._policy, records=records, journal=True
        )

    def tap(self, now_ms: int, message: Message | None, answers: Sequence[Message] = ()) -> None:
        """One step. Of `answers` it matters only whether they are statuses, which just tell the
        time."""
        now_ms = self._now_ms = max(now_ms, self._now_ms)
        topic = None if message is None or message.retain else parse_topic(message.topic)
        asked = None
        if topic is not None and topic.kind in ("report", "command"):
            asked = self.ledgers.get(topic.intersection)
        idle = message is None and bool(answers) and all(answer.retain for answer in answers)
        for _, name in list(self._timers.take(now_ms)):
            if (ledger := self.ledgers[name]) is not asked:
                ledger.wait(now_ms) if idle else ledger.step(now_ms, None, None)
                self._collect(ledger)
        if asked is not None and topic is not None:
            asked.step(now_ms, message, topic.vehicle if topic.kind == "report" else None)
            self._collect(asked)

    def take_bills(self) -> list[Bill]:
        bills, self._bills = self._bills, []
        return bills

    def unbilled(self, intersection: str, vehicle: str) -> set[int]:
        """When each of this name's trips first reported, of those whose bills are yet to come."""
        return set(self.ledgers[intersection].owing.get(vehicle, ()))

    def close(self, *, whole: bool = True) -> None:
        """The run has ended. Open bills are marked as cut if it is not `whole`, or a vehicle still
        waits."""
        for ledger in self.ledgers.values():
            ledger.close(self._now_ms, whole=whole)
            self._collect(ledger)

    def restart(self, records: Iterable[Kept], *, same_clock: bool) -> None:
        """The unit starts again from these records. Bills stay open if it has lost nothing."""
        for name, kept in _by_place(self.ledgers, records).items():
            old = self.ledgers[name]
            if not (same_clock and old.resume(self.unit_for(name, kept))):
                old.close(self._now_ms, whole=False)
                self._collect(old)
                new = self.ledgers[name] = Ledger(name, self.unit_for(name, kept))
                new.count, new.billed, new.paid = old.count, old.billed, old.paid
            self._collect(self.ledgers[name])
        if not same_clock:
            self._now_ms = -(2**63)

    def _collect(self, ledger: Ledger) -> None:
        self._timers.set(ledger.name, ledger.wake_at_ms)
        for bill in ledger.take_bills():
            self.totals = self.totals.plus(bill.bill, bill.dividend, cut=bill.cut)
            self._bills.append(bill)


def _by_place(intersections: Iterable[str], records: Iterable[Kept]) -> dict[str, list[Kept]]:
    places: dict[str, list[Kept]] = {name: [] for name in intersections}
    for kept in records:
        if kept.intersection in places:
            places[kept.intersection].append(kept)
    return places
