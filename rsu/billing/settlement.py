"""The front of settlement: a unit's steps in, bills out."""

from collections.abc import Iterable, Sequence
from functools import partial

from msgspec.structs import replace

from rsu.billing.ledger import Ledger
from rsu.billing.saved import load, save
from rsu.protocol import Bill, Encoding, Message, bill_topic, encode, parse_topic
from rsu.results import Totals
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.timers import Timers
from rsu.unit import Kept, Unit

_NO_TIME_MS = -(2**62)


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
        self.ledgers: dict[str, Ledger] = {}
        self._settings, self._policy = settings, policy
        self._now_ms = _NO_TIME_MS
        self._bills: list[tuple[Bill, Encoding]] = []
        self._timers = Timers[str]()
        self._unsaved: set[str] = set()
        for name, kept in _by_place(intersections, records).items():
            self._open(Ledger(name, self._unit(name, kept)))

    @classmethod
    def of(cls, unit: Unit) -> "Settlement":
        """One that taps `unit` from now on."""
        records = unit.records()
        settlement = cls(unit.settings, unit.intersections, policy=unit.policy, records=records)
        for name, ledger in settlement.ledgers.items():
            ledger.book.arrivals = unit.book(name).arrivals
        unit.taps.append(settlement.tap)
        return settlement

    def tap(self, now_ms: int, message: Message | None, answers: Sequence[Message] = ()) -> None:
        """One step. Of `answers` it matters only whether they are statuses, which just tell the
        time."""
        if message is None and answers and all(answer.retain for answer in answers):
            self.tell_time(now_ms)
            return
        now_ms = self._now_ms = max(now_ms, self._now_ms)
        topic = None if message is None or message.retain else parse_topic(message.topic)
        asked = None
        if topic is not None and topic.kind in ("report", "command", "hold"):
            asked = self.ledgers.get(topic.intersection)
        for _, name in list(self._timers.take(now_ms)):
            if (ledger := self.ledgers[name]) is not asked:
                ledger.step(now_ms, None, None)
                self._collect(ledger)
        if asked is not None and topic is not None:
            asked.step(now_ms, message, topic.vehicle if topic.kind == "report" else None)
            self._collect(asked)

    def tell_time(self, now_ms: int) -> None:
        """The unit has taken no other step before this time. Bills come sooner for this, but are
        the same."""
        self._now_ms = max(now_ms, self._now_ms)
        for _, name in list(self._timers.take(self._now_ms)):
            self.ledgers[name].wait(self._now_ms)
            self._collect(self.ledgers[name])

    def take_bills(self) -> list[Bill]:
        bills, self._bills = self._bills, []
        return [bill for bill, _ in bills]

    def take_messages(self) -> list[Message]:
        """In place of `take_bills`: each as it is published."""
        bills, self._bills = self._bills, []
        return [Message(bill_topic(b.intersection, b.vehicle), encode(b, how)) for b, how in bills]

    def unbilled(self, intersection: str, vehicle: str) -> set[int]:
        """When each of this name's trips first reported, of those whose bills are yet to come."""
        return set(self.ledgers[intersection].owing.get(vehicle, ()))

    def close(self, *, whole: bool = True) -> None:
        """The run has ended. Open bills are marked as cut if it is not `whole`, or a vehicle still
        waits."""
        for ledger in self.ledgers.values():
            ledger.close(self._now_ms, whole=whole)
            self._collect(ledger)

    def restart(self, unit: Unit, *, same_clock: bool) -> None:
        """The steps that follow are this fresh unit's. Bills stay open where it has lost nothing,
        and has the same settings but for the seed. Others are cut."""
        same = same_clock and replace(unit.settings, seed=0) == replace(self._settings, seed=0)
        self._settings, self._policy = unit.settings, unit.policy
        before, self.ledgers = self.ledgers, {}
        places = _by_place(unit.intersections, unit.records())
        for name, old in before.items():
            if same and name in places and old.resume(partial(self._unit, name), places[name]):
                self._open(old)
            else:
                old.close(self._now_ms, whole=False)
                self._collect(old)
                self._timers.set(name, None)
        for name, kept in places.items():
            if name not in self.ledgers:
                self._open(new := Ledger(name, self._unit(name, kept)))
                if (old := before.get(name, new)) is not new:
                    new.count, new.billed, new.paid = old.count, old.billed, old.paid
        if not same_clock:
            self._now_ms = _NO_TIME_MS

    def take_saved(self) -> dict[str, bytes | None]:
        """What `restore` needs, for each intersection that has changed since the last call. None
        is for one that is no longer served."""
        names, self._unsaved = self._unsaved, set()
        return {name: save(self.ledgers[name]) if name in self.ledgers else None for name in names}

    def restore(self, intersection: str, saved: bytes) -> None:
        self._open(ledger := load(intersection, saved, partial(self._unit, intersection)))
        self._now_ms = max(self._now_ms, ledger.now_ms)

    def _unit(self, intersection: str, records: Iterable[Kept]) -> Unit:
        settings, policy = self._settings, self._policy
        unit = Unit(settings, [intersection], policy=policy, records=records, journal=True)
        unit.take_changes()
        return unit

    def _open(self, ledger: Ledger) -> None:
        self.ledgers[ledger.name] = ledger
        self._collect(ledger)

    def _collect(self, ledger: Ledger) -> None:
        self._timers.set(ledger.name, ledger.wake_at_ms)
        self._unsaved.add(ledger.name)
        for bill, encoding in ledger.take_bills():
            self.totals = self.totals.plus(bill.bill, bill.dividend, cut=bill.cut)
            self._bills.append((bill, encoding))


def _by_place(intersections: Iterable[str], records: Iterable[Kept]) -> dict[str, list[Kept]]:
    places: dict[str, list[Kept]] = {name: [] for name in intersections}
    for kept in records:
        if kept.intersection in places:
            places[kept.intersection].append(kept)
    return places
