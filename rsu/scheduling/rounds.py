"""A round: the reports that are judged together, and what a policy makes of them."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rsu.scheduling.separation import Body
from rsu.scheduling.table import Table

# A round closes at once when this many wait, so that its work has a bound.
MAX_ROUND = 64


class Request(NamedTuple):
    """One report in ticks, with `earliest <= desired`.

    Only a policy that rolls may find `desired` the sooner: a wish that has passed still says what
    each further tick costs.

    `lot` is the vehicle's coin: a random number of which only the order counts. A policy has no
    other randomness, so its expected result is its mean over the orders of the lots.
    """

    earliest: int
    desired: int
    body: Body
    lot: int = 0

    @property
    def weight(self) -> float:
        """What its cost is multiplied by. Only a policy that rolls is given another than 1."""
        return 1

    def weighing(self, weight: float) -> "Request":
        if weight == 1:
            return Request(*self)
        request = _Weighed(*self)
        request.factor = weight
        return request


class _Weighed(Request):
    """Still a tuple of four, since policies unpack it."""

    factor = 1.0

    @property
    def weight(self) -> float:
        return self.factor


class Round(NamedTuple):
    """`requests` are in order of first arrival, which is also their order within each lane.

    `granted` holds the slots to keep clear of. It is the policy's own draft, to add to freely.
    """

    requests: Sequence[Request]
    granted: Table


class Plan(NamedTuple):
    """A start for each request, and, if the policy charges, a payment in ticks squared."""

    starts: Sequence[int]
    payments: Sequence[float] | None = None


@dataclass(frozen=True)
class Policy:
    """A named, pure function from a round to a plan.

    With `grants_all`, a deadline grants every waiting report, so that reported times cannot pick
    a round's members. Without it, only the due ones and those that they conflict with.

    One that `rolls` has no rounds. It plans all that wait at each report, and a vehicle is granted
    when its planned start is near.
    """

    name: str
    plan: Callable[[Round], Plan]
    grants_all: bool = False
    rolls: bool = False


def in_turn(round_: Round, turns: Iterable[tuple[int, ...]]) -> list[int]:
    """The requests' indexes in order of these turns, but with no follower before its leader."""
    lanes, lane_turns, ranked = round_.granted.separation.lanes, dict[str, tuple[int, ...]](), []
    for index, (request, turn) in enumerate(zip(round_.requests, turns, strict=True)):
        if (lane := lanes[request.body.movement]) is not None:
            lane_turns[lane] = max(turn, lane_turns.get(lane, turn))
        ranked.append((turn if lane is None else lane_turns[lane], index))
    return [index for _, index in sorted(ranked)]


def draw_lot(seed: int, intersection: str, arrival: int) -> int:
    """The coin of an intersection's n-th vehicle. Neither its name nor its report has a say."""
    text = f"{arrival}/{intersection}".encode()
    return int.from_bytes(hashlib.blake2b(text, key=seed.to_bytes(8), digest_size=8).digest())


def fault_in(plan: Plan, requests: Sequence[Request], granted: Table) -> str | None:
    """Why a plan must not be granted, or None if it is safe."""
    if len(plan.starts) != len(requests):
        return f"it has {len(plan.starts)} starts for {len(requests)} requests"
    if plan.payments is not None and (
        len(plan.payments) != len(requests) or not all(abs(p) < 1e18 for p in plan.payments)
    ):
        return "it needs one finite payment for each request, or none"
    draft = granted.draft() if len(requests) > 1 else granted
    for index, (request, start) in enumerate(zip(requests, plan.starts, strict=True)):
        if type(start) is not int or start - request.desired > 2**32:
            return f"the start of request {index} is {start!r}, not a tick within reach"
        if start < request.earliest:
            return f"request {index} starts before its earliest"
        if start < draft.lane_floor(request.body):
            return f"request {index} does not stay behind the vehicle ahead in its lane"
        if draft.first_free(request.body, start) != start:
            return f"request {index} starts too close to another slot"
        if draft is not granted:
            draft.add(request.body, start)
    return None


def tried(
    policy: Policy, requests: Sequence[Request], granted: Table, foreseen: Plan | None = None
) -> Plan | str:
    """The policy's plan if it is safe, and else a sentence that says why not."""
    try:
        plan = foreseen or policy.plan(Round(tuple(requests), granted.draft()))
        # Plain lists and floats, so that nothing of the policy's own can raise later.
        payments = None if plan.payments is None else [float(p) for p in plan.payments]
        fault = fault_in(plan := Plan(list(plan.starts), payments), requests, granted)
        if policy.rolls and payments is not None:
            fault = "one that rolls has no round to charge for; settle bills instead"
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    return plan if fault is None else f"the policy {policy.name!r} gave no safe plan: {fault}"


def granted_with(round_: Round, starts: Sequence[int], due: Sequence[int]) -> list[int]:
    """The `due` requests, those that they conflict with, and all that lead these in a lane.

    The rest go on waiting, since a rival that has yet to report may still change their best slots.
    """
    lanes = [round_.granted.separation.lanes[r.body.movement] for r in round_.requests]
    chosen: list[int] = []
    led: set[str | None] = set()
    for index in reversed(range(len(lanes))):
        leads = lanes[index] is not None and lanes[index] in led
        if leads or index in due or any(_conflict(round_, starts, index, other) for other in due):
            chosen.append(index)
            led.add(lanes[index])
    return chosen[::-1]


def bound_up_with(round_: Round, starts: Sequence[int], seeds: Iterable[int]) -> list[int]:
    """The `seeds`, and every request that a chain of conflicts ties to one of them."""
    members = list(seeds)
    others = [index for index in range(len(starts)) if index not in members]
    for member in members:
        members += [index for index in others if _conflict(round_, starts, member, index)]
        others = [index for index in others if index not in members]
    return sorted(members)


def _conflict(round_: Round, starts: Sequence[int], a: int, b: int) -> bool:
    """Whether one stands where the other wanted to be, or on its way from there to its slot."""
    first, second, ticks = round_.requests[a], round_.requests[b], round_.granted.separation.ticks
    if not (after := ticks(first.body, second.body)):
        return False
    low_a, high_a = sorted((first.desired, starts[a]))
    low_b, high_b = sorted((second.desired, starts[b]))
    return low_b < high_a + after and low_a < high_b + ticks(second.body, first.body)
