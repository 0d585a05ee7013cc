"""Lies in made-up rounds of three to five, on any layout, among slots already granted."""

import random

from msgspec import Struct

from rsu.game.rules import Times
from rsu.progress import OnProgress, unwatched
from rsu.scheduling import Body, Policy, Request, Separation, Table
from rsu.settings import Settings
from rsu.studies.audit.chances import prospects
from rsu.studies.audit.lies import Lie, Units, best_lie, lie_offsets, reach_of

SAMPLED_LIES = 56
_MOVEMENTS_IN_A_ROUND = 4


class RoundVehicle(Struct, frozen=True):
    movement: str
    earliest_s: float
    desired_s: float


class RoundExample(Struct, frozen=True):
    """`vehicles` are in order of arrival, and `granted_s` holds (movement, start)."""

    vehicles: list[RoundVehicle]
    granted_s: list[tuple[str, float]]
    lie: Lie


class RoundAudit(Struct, frozen=True):
    """In each round one vehicle tried the lies next to the truth, and `SAMPLED_LIES` others."""

    searched: int
    lie_pays: int
    largest_gain_s2: float
    example: RoundExample | None


def audit_rounds(
    policy: Policy, settings: Settings, count: int, on_progress: OnProgress = unwatched
) -> RoundAudit:
    """The rounds depend on the seed and not on the policy, so that policies can be compared."""
    separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
    units, rng = Units(settings.tick_ms), random.Random(settings.seed)
    paying, example = 0, None
    for done in range(1, count + 1):
        requests, slots, granted = _made_up_round(separation, rng)
        liar = rng.randrange(len(requests))
        truth = requests[liar].earliest, requests[liar].desired
        honest = prospects(policy, requests, granted)[liar]
        reports = _reports(truth, separation.crossing, rng)
        options = [(prospects(policy, _told(requests, liar, r), granted)[liar], r) for r in reports]
        if best := best_lie(truth, honest, options):
            paying += 1
            lie = units.lie(liar, truth, honest, best)
            if example is None or lie.gain_s2 > example.lie.gain_s2:
                example = RoundExample(
                    [RoundVehicle(r.body.movement, *units.both(r[:2])) for r in requests],
                    [(body.movement, units.seconds(start)) for body, start in slots],
                    lie,
                )
        on_progress(done)
    return RoundAudit(count, paying, 0.0 if example is None else example.lie.gain_s2, example)


def _made_up_round(
    separation: Separation, rng: random.Random
) -> tuple[list[Request], list[tuple[Body, int]], Table]:
    """Vehicles that want more of the junction than there is, on few movements so that they meet."""
    crossing, reach = separation.crossing, reach_of(separation.crossing)
    names = rng.choices(list(separation.lanes), k=_MOVEMENTS_IN_A_ROUND)
    bodies, size, first = [separation.body(name) for name in names], rng.randint(3, 5), 3 * reach
    granted, slots = Table(separation), []
    for _ in range(rng.randint(0, 2)):
        body, wish = rng.choice(bodies), first + rng.randint(-reach, 2 * crossing)
        slots.append((body, granted.nearest_free(body, wish, wish)))
        granted.add(*slots[-1])
    wishes = [first + rng.randint(0, size * crossing // 2) for _ in range(size)]
    requests = [Request(wish - rng.randint(0, reach), wish, rng.choice(bodies)) for wish in wishes]
    return requests, slots, granted


def _reports(truth: Times, crossing: int, rng: random.Random) -> list[Times]:
    earliest, desired = truth
    near = [(earliest + a, desired + b) for b in (0, -1, 1) for a in (0, -1, 1)]
    far = [(desired + a, desired + b) for a, b in lie_offsets(crossing, SAMPLED_LIES, rng)]
    return [
        report for report in dict.fromkeys(near + far) if truth != report and report[0] <= report[1]
    ]


def _told(requests: list[Request], liar: int, report: Times) -> list[Request]:
    return [*requests[:liar], Request(*report, requests[liar].body), *requests[liar + 1 :]]
