"""The linear programme behind `best_lottery`.

A *profile* is (ticks from the first desired time to the second, slack, slack), and its *draw* gives
a chance to each safe pair of deviations. Against a rival with some slack, a vehicle's *stance* is
(its desired time less the rival's, its slack), true or claimed. The unknowns are first each
stance's chance of each deviation, which is all that a liar cares for, and then the draws.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from rsu.errors import RunError
from rsu.game.rules import Slots
from rsu.progress import OnProgress

Profile = tuple[int, int, int]

# A slot out of reach costs infinity, which a programme cannot hold. A finite price only makes
# lying look better than it is, so what is truthful at this one is truthful in the paper's game.
_OUT_OF_REACH_GAPS = 4
# Profiles outside the mean count a little, so that they are not made worse for nothing.
_TIE_BREAK = 1e-4
_ROUNDING = 1e-7
_NEARLY_PAYS = 0.01


class Programme:
    """Slack over `reach` counts as `reach`, and no slot is more than a gap late."""

    def __init__(self, crossing: int) -> None:
        self._crossing, self._gap, self.reach = crossing, crossing + 1, crossing + 2
        slacks = range(self.reach + 1)
        # With desired times further apart than the reach, each vehicle gets its own.
        self._stances = list(product(range(-self.reach, self.reach + 1), slacks))
        self._deviations = np.arange(-self.reach, self._gap + 1)
        self._shape = (len(slacks), len(self._stances), len(self._deviations))
        self._margins = int(np.prod(self._shape))
        # Of two mirror images one is kept, so the rule treats both vehicles alike.
        self._profiles = [(d, s, r) for d, s, r in product(slacks, repeat=3) if d or s >= r]
        self._outcomes = [
            (number, (x, y))
            for number, (apart, slack, rival) in enumerate(self._profiles)
            for x, y in product(range(-slack, self._gap + 1), range(-rival, self._gap + 1))
            if abs(apart + y - x) >= self._gap
        ]
        self._size = self._margins + len(self._outcomes)

    def solve(self, on_progress: OnProgress) -> dict[Profile, dict[Slots, float]]:
        """Few lies matter, so start with the smallest, and add those that pay until none does."""
        wishes, slacks = np.array(self._stances).T
        prices = self._prices(wishes, slacks)
        small = np.maximum(*(abs(times[:, None] - times) for times in (wishes, wishes - slacks)))
        barred = np.repeat([small == 1], self.reach + 1, axis=0)
        objective, (links, totals) = self._objective(), self._links()
        rival, true = np.indices(self._shape[:2]).reshape(2, -1)
        truths = self._costs(prices, rival, true, true)
        escapes = np.tile(self._escapes(wishes, slacks), self.reach + 1)
        passes = 0
        while True:
            rival, true, claimed = np.nonzero(barred)
            gains = self._costs(prices, rival, true, true) - self._costs(
                prices, rival, true, claimed
            )
            limits = np.concatenate([np.zeros(len(rival)), escapes])
            found = linprog(
                objective, sparse.vstack([gains, truths]), limits, links, totals, method="highs-ds"
            )
            if not found.success:
                raise RunError(f"the lottery's programme was not solved: {found.message}")
            on_progress(passes := passes + 1)
            cost = np.einsum("tcx,rcx->rtc", prices, found.x[: self._margins].reshape(self._shape))
            gain = np.einsum("rtt->rt", cost)[:, :, None] - cost
            if not (gain[~barred] > _ROUNDING).any():
                return self._draws(found.x[self._margins :])
            barred |= gain > -_NEARLY_PAYS

    def _prices(self, wishes: NDArray[np.int_], slacks: NDArray[np.int_]) -> NDArray[np.int_]:
        """By true stance, claimed stance and deviation from the claim: what the slot costs."""
        off = wishes[None, :, None] + self._deviations - wishes[:, None, None]
        # The greatest slack stands for any greater, which may reach every slot.
        out_of_reach = (off < -slacks[:, None, None]) & (slacks < self.reach)[:, None, None]
        return np.where(out_of_reach, (_OUT_OF_REACH_GAPS * self._gap) ** 2, off**2)

    def _escapes(self, wishes: NDArray[np.int_], slacks: NDArray[np.int_]) -> NDArray[np.int_]:
        """What it costs each stance to claim a time so far from its rival's that it is given."""
        later, earlier = self.reach + 1 - wishes, self.reach + 1 + wishes
        can_lead = (earlier <= slacks) | (slacks == self.reach)
        return np.where(can_lead, np.minimum(earlier, later), later) ** 2

    def _costs(
        self,
        prices: NDArray[np.int_],
        rival: NDArray[np.int_],
        true: NDArray[np.int_],
        claimed: NDArray[np.int_],
    ) -> sparse.csr_array:
        """A row for each rival's slack, true stance and claim: the expected cost."""
        width = len(self._deviations)
        columns = np.ravel_multi_index((rival, claimed, 0), self._shape)[:, None] + np.arange(width)
        rows = np.repeat(np.arange(len(rival)), width)
        values = prices[true, claimed].ravel()
        return sparse.csr_array((values, (rows, columns.ravel())), shape=(len(rival), self._size))

    def _objective(self) -> list[float]:
        """The total cost over the pair audit's pairs, where a second vehicle has more slacks."""
        weights = [
            _TIE_BREAK if apart > self._crossing else 1 + apart * (rival == self.reach)
            for apart, _, rival in self._profiles
        ]
        costs = [weights[number] * (x * x + y * y) for number, (x, y) in self._outcomes]
        return [0.0] * self._margins + costs

    def _links(self) -> tuple[sparse.csr_array, list[int]]:
        """Each stance's chances are the sums of a draw's, and each draw's add up to 1."""
        index = {stance: number for number, stance in enumerate(self._stances)}
        margin = np.arange(self._margins).reshape(self._shape)
        entries = [(-1.0, row, row) for row in range(self._margins)]
        for column, (number, (x, y)) in enumerate(self._outcomes, self._margins):
            apart, slack, rival = self._profiles[number]
            share = 0.5 if (apart, slack) == (0, rival) else 1.0  # A coin tells twins apart.
            entries += [
                (share, margin[rival, index[-apart, slack], x + self.reach], column),
                (share, margin[slack, index[apart, rival], y + self.reach], column),
                (1.0, self._margins + number, column),
            ]
        values, rows, columns = zip(*entries, strict=True)
        totals = [0] * self._margins + [1] * len(self._profiles)
        return sparse.csr_array((values, (rows, columns))), totals

    def _draws(self, chances: NDArray[np.float64]) -> dict[Profile, dict[Slots, float]]:
        draws: dict[Profile, dict[Slots, float]] = defaultdict(dict)
        for (number, (x, y)), chance in zip(self._outcomes, chances.tolist(), strict=True):
            if chance > _ROUNDING / 1000:
                apart, slack, rival = profile = self._profiles[number]
                sides = [(profile, (x, y))] + [((0, rival, slack), (y, x))] * (not apart)
                share = chance / 2 if (apart, slack) == (0, rival) else chance
                for side, slots in sides:
                    draws[side][slots] = draws[side].get(slots, 0.0) + share
        return dict(draws)
