"""A fleet's outcomes, each with its bill for a payment."""

from collections.abc import Callable

from rsu.billing import Bill, Settlement
from rsu.layout import Layout
from rsu.results import Tally
from rsu.trips import PEDESTRIAN, UNCONNECTED, Outcome

OnBilled = Callable[[Outcome, list[Bill]], None]
"""Told how a trip ended, with the sum of its bills as its `payment`, and those bills.

A trip has one bill. It has none if no report of it was accepted, and more if it missed a slot.
"""


class Billed:
    """Holds each outcome until its bill is known. `tally` then has it."""

    def __init__(self, settlement: Settlement, layout: Layout, on_billed: OnBilled | None) -> None:
        self.settlement, self.tally, self.emergencies = settlement, Tally(layout), Tally()
        self._on_billed = on_billed
        # By name: bills that came before their outcome. By name and first report: the reverse.
        self._early: dict[str, list[Bill]] = {}
        self._waiting: dict[tuple[str, int], tuple[Outcome, bool, list[Bill], set[int]]] = {}

    def take(self, outcome: Outcome, *, emergency: bool) -> None:
        if outcome.strategy in (UNCONNECTED, PEDESTRIAN):
            self.tally.add(outcome)
            if self._on_billed is not None:
                self._on_billed(outcome, [])
            return
        self._collect()
        name = outcome.trip.vehicle
        owed = self.settlement.unbilled(outcome.intersection, name)
        owed = {reported_ms for reported_ms in owed if (name, reported_ms) not in self._waiting}
        entry = outcome, emergency, self._early.pop(name, []), owed
        self._waiting |= {(name, reported_ms): entry for reported_ms in owed}
        if not owed:
            self._give(*entry[:3])

    def close(self) -> None:
        self.settlement.close()
        self._collect()

    def _collect(self) -> None:
        for bill in self.settlement.take_bills():
            if (entry := self._waiting.pop((bill.vehicle, bill.reported), None)) is None:
                self._early.setdefault(bill.vehicle, []).append(bill)
                continue
            outcome, emergency, bills, owed = entry
            bills.append(bill)
            owed.remove(bill.reported)
            if not owed:
                self._give(outcome, emergency, bills)

    def _give(self, outcome: Outcome, emergency: bool, bills: list[Bill]) -> None:
        outcome = outcome._replace(payment=round(sum(bill.bill for bill in bills), 6) + 0.0)
        self.tally.add(outcome)
        if emergency:
            self.emergencies.add(outcome)
        if self._on_billed is not None:
            self._on_billed(outcome, bills)
