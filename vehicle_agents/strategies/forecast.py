"""What a report would cost its vehicle, found by running the unit's own policy. All in ticks."""

from collections.abc import Sequence
from functools import cached_property
from statistics import fmean

from rsu.scheduling import Body, Policy, Request, Round, Table
from rsu.scheduling.table import NO_FLOOR


class Prospect:
    """One vehicle, at `position` in order of arrival among `rivals`.

    `desired` is its true wish, and `floor` the first tick that the unit can still grant. With
    `wins_coins` set, the coins are taken as tossed. If it is `billed`, it pays its rivals' costs,
    less what they would be without it.
    """

    def __init__(
        self,
        policy: Policy,
        granted: Table,
        rivals: Sequence[Request],
        *,
        position: int,
        body: Body,
        desired: float,
        floor: int = NO_FLOOR,
        wins_coins: bool | None = None,
        billed: bool = False,
    ) -> None:
        self.rivals = [
            Request(max(rival.earliest, floor), max(rival.desired, floor), rival.body, lot)
            for lot, rival in enumerate(rivals, 1)
        ]
        self._policy, self._granted, self._position = policy, granted, position
        self._body, self._desired, self._floor, self._billed = body, desired, floor, billed
        lots = (len(rivals) + 1, 0)
        self._lots = lots if rivals and wins_coins is None else (lots[bool(wins_coins)],)
        self._costs: dict[tuple[int, int], float] = {}

    def cost(self, earliest: int, desired: int) -> float:
        """Squared deviation plus payment: the mean of winning every coin and of losing them."""
        times = (max(earliest, self._floor), max(desired, self._floor))
        if times not in self._costs:
            self._costs[times] = fmean([self._cost_with(*times, lot) for lot in self._lots])
        return self._costs[times]

    def _cost_with(self, earliest: int, desired: int, lot: int) -> float:
        requests = self.rivals.copy()
        requests.insert(self._position, Request(earliest, desired, self._body, lot))
        starts, payments = self._policy.plan(Round(requests, self._granted.draft()))
        payment = 0.0 if payments is None else payments[self._position]
        if self._billed:
            payment = self._rivals_cost([s for i, s in enumerate(starts) if i != self._position])
            payment -= self._cost_without
        return (starts[self._position] - self._desired) ** 2 + payment

    @cached_property
    def _cost_without(self) -> float:
        if not self.rivals:
            return 0.0
        return self._rivals_cost(
            self._policy.plan(Round(self.rivals, self._granted.draft())).starts
        )

    def _rivals_cost(self, starts: Sequence[int]) -> float:
        return sum((s - r.desired) ** 2 for s, r in zip(starts, self.rivals, strict=True))
