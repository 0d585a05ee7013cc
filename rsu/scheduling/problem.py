"""A round restated for the searches: small numbers, a matrix of gaps, and who must lead whom."""

import operator
from collections.abc import Sequence

from rsu.scheduling.rounds import Round
from rsu.scheduling.timing import Rule


class Problem:
    """Vehicles are numbered by (desired, earliest, lot), so that only the lots settle a tie.

    Times count from `origin`, which keeps them exact as floats.
    """

    def __init__(self, round_: Round) -> None:
        requests, self._table = round_
        separation = self._table.separation
        self.size = size = len(requests)
        self.indices = sorted(
            range(size), key=lambda i: (requests[i].desired, requests[i].earliest, requests[i].lot)
        )
        ranked = [requests[index] for index in self.indices]
        self.origin = ranked[0].desired
        self.bodies = [request.body for request in ranked]
        self.desired = [request.desired - self.origin for request in ranked]
        weights = [request.weight for request in ranked]
        self.weights = weights if any(weight != 1 for weight in weights) else None
        self._free: list[dict[int, int]] = [{} for _ in ranked]
        self.floors = [
            self.first_free(i, max(r.earliest, self._table.lane_floor(r.body)) - self.origin)
            for i, r in enumerate(ranked)
        ]
        rows = {a: [separation.ticks(a, b) for b in self.bodies] for a in set(self.bodies)}
        self.gaps = [rows[body] for body in self.bodies]
        lanes = [separation.lanes[body.movement] for body in self.bodies]

        self.leaders: list[list[int]] = [[] for _ in ranked]
        self.open_pairs: list[tuple[int, int, int, int]] = []
        for b in range(size):
            for a in range(b - 1, -1, -1):
                if not self.gaps[a][b]:
                    continue
                if lanes[a] is not None and lanes[a] == lanes[b]:
                    leader, follower = (a, b) if self.indices[a] < self.indices[b] else (b, a)
                    self.leaders[follower].append(leader)
                elif (
                    self.bodies[a] == self.bodies[b]
                    and self.floors[a] <= self.floors[b]
                    and weights[a] == weights[b]
                ):
                    # Two like vehicles can trade slots, and squares favour the order of desire.
                    self.leaders[b].append(a)
                else:
                    self.open_pairs.append((a, b, self.gaps[a][b], self.gaps[b][a]))

    def fixed_rules(self) -> list[Rule]:
        """The rules that hold whatever order the open pairs take."""
        rules = []
        for b, leaders in enumerate(self.leaders):
            rules += [(a, b, self.gaps[a][b]) for a in leaders]
            rules.append((self.size, b, self.floors[b]))
        return rules

    def first_free(self, vehicle: int, tick: int) -> int:
        known = self._free[vehicle]
        if tick not in known:
            known[tick] = (
                self._table.first_free(self.bodies[vehicle], tick + self.origin) - self.origin
            )
        return known[tick]

    def ways_round(self, vehicle: int, tick: int) -> list[Rule]:
        """The rules that put a vehicle after, or else before, the granted slots at `tick`."""
        rules = [(self.size, vehicle, self.first_free(vehicle, tick))]
        before = self._table.last_free(
            self.bodies[vehicle], tick + self.origin, self.floors[vehicle] + self.origin
        )
        if before is not None:
            rules.append((vehicle, self.size, self.origin - before))
        return rules

    def cost(self, starts: Sequence[int]) -> float:
        costs = [(start - wish) ** 2 for start, wish in zip(starts, self.desired, strict=True)]
        return sum(costs if self.weights is None else map(operator.mul, costs, self.weights))

    def restore(self, starts: Sequence[int]) -> list[int]:
        """Starts in the round's own order and time."""
        return [start + self.origin for _, start in sorted(zip(self.indices, starts, strict=True))]
