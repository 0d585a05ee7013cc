"""The best report for a vehicle that cannot hear its rivals, as on a secured broker.

It knows the policy and how busy the junction is. It draws rounds of honest rivals from that
traffic, and picks the claim with the least mean cost over them. Like the best-responder, it never
claims an `earliest` before its true one.
"""

import random
from functools import lru_cache

from rsu.protocol.times import on_grid
from rsu.scheduling import Policy, Request, Separation, Table
from vehicle_agents.strategies.forecast import Prospect
from vehicle_agents.strategies.interface import MAX_RIVALS, Claim, Strategy, View
from vehicle_agents.traffic import DEFAULT_RATE_PER_HOUR, SLACK_MS

SAMPLES = 120
_STAGES = ((15, 6), (50, 2), (SAMPLES, 1))
_GRID_STEPS = 5


def blind(rate_per_hour: float = DEFAULT_RATE_PER_HOUR) -> Strategy:
    """The strategy for a junction that sees this much traffic."""

    def choose(view: View) -> Claim:
        settings, trip, separation = view.settings, view.trip, view.separation
        tick_ms = settings.tick_ms
        earliest, desired = on_grid(*view.truth, tick_ms)
        # Rounding the slack down lets like vehicles share one search.
        step = max(1, separation.crossing // _GRID_STEPS)
        slack = min(desired - earliest, separation.crossing) // step * step
        movement = separation.body(trip.movement).movement
        lie = _best_lie(
            view.policy,
            separation,
            settings.window_ms,
            rate_per_hour,
            movement,
            slack,
            step,
            view.billed,
        )
        if lie is None:
            return view.truth
        return Claim((desired + lie[0]) * tick_ms, (desired + lie[1]) * tick_ms)

    return Strategy("blind", choose)


@lru_cache(maxsize=4096)
def _best_lie(
    policy: Policy,
    separation: Separation,
    window_ms: int,
    rate_per_hour: float,
    movement: str,
    slack: int,
    step: int,
    billed: bool,
) -> tuple[int, int] | None:
    """(earliest, desired) counted from the true desired tick, or None if the truth is best."""
    rng = random.Random(0)
    rounds = [
        _sample(rng, policy, separation, window_ms, rate_per_hour, movement, billed)
        for _ in range(SAMPLES)
    ]
    truth = (-slack, 0)
    ticks = {*range(-slack, separation.crossing // 2 + 1, step), -min(slack, 1)}
    lies = {claim for tick in ticks for claim in ((-slack, tick), (tick, tick))} - {truth}
    claims = sorted(lies, key=lambda claim: (abs(claim[1]), claim))
    # Each stage prices fewer claims on more rounds. The truth stays in, and wins ties.
    for size, kept in _STAGES:
        costs = {c: sum(round_.cost(*c) for round_ in rounds[:size]) for c in (truth, *claims)}
        claims = sorted(claims, key=costs.__getitem__)[:kept]
    return claims[0] if claims and costs[claims[0]] < costs[truth] else None


def _sample(
    rng: random.Random,
    policy: Policy,
    separation: Separation,
    window_ms: int,
    rate_per_hour: float,
    movement: str,
    billed: bool,
) -> Prospect:
    """A round around tick 0. A rival whose report came over a window earlier holds its slot."""
    tick_ms, body = separation.tick_ms, separation.body(movement)
    span_ms = 2 * separation.reach(body) * tick_ms
    times_ms: list[float] = []
    for side in (-1, 1):
        time_ms = 0.0
        for _ in range(MAX_RIVALS):
            time_ms += rng.expovariate(rate_per_hour / 3_600_000)
            if time_ms < span_ms:
                times_ms.append(side * time_ms)
    granted, rivals = Table(separation), []
    for time_ms in sorted(sorted(times_ms, key=abs)[:MAX_RIVALS]):
        times = on_grid(time_ms - rng.uniform(0, SLACK_MS), time_ms, tick_ms)
        rival = Request(*times, separation.body(rng.choice(list(separation.lanes))))
        if time_ms < -window_ms:
            granted.add(rival.body, granted.nearest_free(rival.body, *times))
        elif time_ms <= window_ms and separation.ticks(body, rival.body):
            rivals.append(rival)
    position = sum(rival.desired < 0 for rival in rivals)
    return Prospect(
        policy,
        granted,
        rivals,
        position=position,
        body=body,
        desired=0,
        wins_coins=rng.random() < 0.5,
        billed=billed,
    )
