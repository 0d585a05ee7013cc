"""The same traffic run again through the real unit, with one vehicle lying, or two together.

A round's guarantee says nothing of which round a vehicle is in, so the liar also tries to steer
that.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from rsu.progress import OnProgress, unwatched
from rsu.protocol.messages import MIN_WEIGHT
from rsu.scheduling import Policy
from rsu.settings import Settings
from rsu.trips import Trip
from vehicle_agents.strategies.rehearsal import RETIMING_MS, TRUTH, End, Stream, Tactic

ANY, TOGETHER = "any of these", "two together"
_LEAST_GAIN_S2 = 1e-5  # Payments are rounded to a millionth.

_Play = tuple[Tactic, ...]
"""The tactic of a liar, and perhaps that of the vehicle after it."""


class StreamExample(Struct, frozen=True):
    """Where a `partner` lies too, the gain is that of both, and the rest is the first one's."""

    vehicle: str
    earliest_s: float
    desired_s: float
    tactic: str
    honest_start_s: float
    honest_payment: float
    lying_start_s: float
    lying_payment: float
    gain_s2: float
    partner: str | None = None


class Gains(Struct, frozen=True):
    """What one kind of tactic is worth, in cost plus payment.

    With hindsight each vehicle plays its best tactic of the kind, or the truth. `habit` is the one
    tactic that does best when every liar plays it blindly, of those that never end with a slot out
    of reach; its gain can be negative.
    """

    lie_pays: int
    hindsight_gain_s2: float
    largest_gain_s2: float
    habit: str | None
    habit_gain_s2: float | None
    example: StreamExample | None


class StreamAudit(Struct, frozen=True):
    """`searched` of the `vehicles` lied in turn. `honest_s2` is their mean cost plus payment.

    If it is `billed`, payments are bills, of which `cut` were cut, in `runs` runs.
    """

    vehicles: int
    searched: int
    honest_s2: float
    kinds: dict[str, Gains]
    billed: bool = False
    runs: int = 0
    cut: int = 0


class _Turn(NamedTuple):
    """By play, how it ended for each who played it. `honest` is for the liar and its partner."""

    trips: Sequence[Trip]
    honest: list[End]
    ends: dict[_Play, list[End]]

    def gain(self, play: _Play) -> float:
        pairs = zip(self.honest, self.ends[play], strict=False)
        return sum(honest.burden_s2 - lying.burden_s2 for honest, lying in pairs)


def tactics_for(settings: Settings, *, weighs: bool = False) -> list[Tactic]:
    """With `weighs`, also those that claim a weight."""
    crossing = settings.crossing_ms // settings.tick_ms
    steps = {1, 2, *(crossing * quarters // 4 for quarters in (1, 2, 3, 4))} - {0}
    shifts = [0, *(sign * step * settings.tick_ms for step in sorted(steps) for sign in (-1, 1))]
    times = [Tactic("times", shift, claim) for shift in shifts for claim in ("true", "desired")]
    weights = sorted({0.5, min(2, settings.max_weight), settings.max_weight} - {1}) * weighs
    greedy = Tactic("combined", delay_ms=-RETIMING_MS, weight=max([1, *weights]))
    return [
        *times[1:],
        Tactic("early close", earliest="now"),
        Tactic("early close", decide_now=True),
        Tactic("timing", delay_ms=-RETIMING_MS),
        Tactic("timing", delay_ms=RETIMING_MS),
        Tactic("cancel", cancels=True),
        *(Tactic("weight", weight=weight) for weight in weights),
        greedy._replace(decide_now=True),
        greedy._replace(cancels=True, earliest="desired"),
        greedy._replace(decide_now=True, cancels=True, earliest="desired"),
    ]


def joint_tactics_for(settings: Settings, *, weighs: bool = False) -> list[_Play]:
    """For a vehicle and the next: to stand aside for each other, or both to push."""
    half_ms, truth = settings.crossing_ms // 2, Tactic(TOGETHER)
    shifts = [(0, half_ms), (-half_ms, 0), (-half_ms, half_ms), (0, 2 * half_ms)]
    alike = [truth._replace(decide_now=True, delay_ms=-RETIMING_MS)]
    alike += [truth._replace(weight=w) for w in (MIN_WEIGHT, settings.max_weight)] * weighs
    return [
        *(tuple(truth._replace(shift_ms=shift) for shift in pair) for pair in shifts),
        *((tactic, tactic) for tactic in alike),
    ]


def audit_stream(
    policy: Policy,
    settings: Settings,
    trips: Sequence[Trip],
    *,
    liars: int,
    ahead_ms: int,
    settle: bool = False,
    on_progress: OnProgress = unwatched,
) -> StreamAudit:
    """`trips` are in order of desired time. All but the liars are honest, and report once.

    With `settle`, a vehicle pays its bill in place of the policy's payment.
    """
    stream = Stream(policy, settings, trips, ahead_ms, billed=settle)
    lone: list[_Play] = [(tactic,) for tactic in tactics_for(settings, weighs=policy.rolls)]
    joint = joint_tactics_for(settings, weighs=policy.rolls)
    chosen = random.Random(f"liars/{settings.seed}").sample(
        range(len(trips)), min(liars, len(trips))
    )
    turns = []
    for done, moment in enumerate(stream.moments(sorted(chosen)), 1):
        two = trips[moment.place : moment.place + 2]
        honest = stream.rerun(moment, *[TRUTH] * len(two))
        if honest[0].burden_s2 < math.inf:
            plays = lone + joint * (len(two) == 2 and honest[1].burden_s2 < math.inf)
            turns.append(_Turn(two, honest, {play: stream.rerun(moment, *play) for play in plays}))
        on_progress(done)
    kinds: dict[str, list[_Play]] = {}
    for play in lone:
        kinds.setdefault(play[0].kind, []).append(play)
    kinds |= {ANY: lone, TOGETHER: joint}
    runs = [ends for turn in turns for ends in (turn.honest, *turn.ends.values())]
    return StreamAudit(
        len(trips),
        len(turns),
        round(sum(turn.honest[0].burden_s2 for turn in turns) / max(1, len(turns)), 6),
        {
            kind: _gains(tried, plays)
            for kind, plays in kinds.items()
            if (tried := [turn for turn in turns if plays[0] in turn.ends])
        },
        settle,
        len(runs),
        sum(end.cut for ends in runs for end in ends),
    )


def _gains(turns: list[_Turn], plays: list[_Play]) -> Gains:
    paying = []
    for turn in turns:
        best = max(plays, key=turn.gain)
        if (gain := turn.gain(best)) > _LEAST_GAIN_S2:
            trip, honest, lying = turn.trips[0], turn.honest[0], turn.ends[best][0]
            paying.append(
                StreamExample(
                    trip.vehicle,
                    trip.earliest_ms / 1000,
                    trip.desired_ms / 1000,
                    _told(best),
                    honest.start_ms / 1000,
                    honest.payment,
                    lying.start_ms / 1000,
                    lying.payment,
                    round(gain, 6),
                    turn.trips[1].vehicle if len(best) > 1 else None,
                )
            )
    example = max(paying, key=lambda found: found.gain_s2, default=None)
    habits = {play: sum(turn.gain(play) for turn in turns) for play in plays}
    habit = max(plays, key=habits.__getitem__)
    safe = habits[habit] > -math.inf
    return Gains(
        len(paying),
        round(sum(found.gain_s2 for found in paying) / len(turns), 6),
        0.0 if example is None else example.gain_s2,
        _told(habit) if safe else None,
        round(habits[habit] / len(turns), 6) + 0.0 if safe else None,
        example,
    )


def _told(play: _Play) -> str:
    return ", while the next ".join(map(str, play))
