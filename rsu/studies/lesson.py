"""One lie that pays under `mechanism`, and the same lie under `rolling` with bills."""

import math
from collections.abc import Sequence

from msgspec import Struct

from rsu.scheduling import POLICIES
from rsu.settings import Settings
from rsu.studies.audit.streams import tactics_for
from rsu.trips import Trip
from vehicle_agents.strategies.rehearsal import TRUTH, End, Stream
from vehicle_agents.traffic import AHEAD_MS

_LEAST_GAIN_S2 = 1e-5  # Bills are rounded to a millionth.


class Ending(Struct, frozen=True):
    """A slot's distance from the true desired time, its square, and the bill."""

    deviation_s: float
    cost_s2: float
    bill: float


class Trial(Struct, frozen=True):
    honest: Ending
    lying: Ending
    gain_s2: float


class Example(Struct, frozen=True):
    vehicle: str
    lie: str
    mechanism: Trial
    rolling: Trial


class Lesson(Struct, frozen=True):
    """Of the `vehicles`, `pays` have a lie about times that pays under `mechanism`. For
    `still_pays` of those, the best such lie also pays under `rolling` with bills. `example` is
    the largest gain among the rest, of those that bills turn into a loss if there are any."""

    vehicles: int
    pays: int
    still_pays: int
    example: Example | None


def find_lesson(settings: Settings, trips: Sequence[Trip]) -> Lesson:
    """Each of `trips`, which are in order of desired time, lies in turn among honest others."""
    free = Stream(POLICIES["mechanism"], settings, trips, AHEAD_MS, billed=False)
    billed = Stream(POLICIES["rolling"], settings, trips, AHEAD_MS, billed=True)
    tactics = [tactic for tactic in tactics_for(settings) if tactic.kind == "times"]
    places, pays, still_pays, examples = range(len(trips)), 0, 0, list[Example]()
    for trip, here, there in zip(trips, free.moments(places), billed.moments(places), strict=True):
        (honest,), lying = free.rerun(here, TRUTH), {t: free.rerun(here, t)[0] for t in tactics}
        lie = min(tactics, key=lambda tactic: lying[tactic].burden_s2)
        if not _LEAST_GAIN_S2 < honest.burden_s2 - lying[lie].burden_s2 < math.inf:
            continue
        before, after = (billed.rerun(there, tactic)[0] for tactic in (TRUTH, lie))
        pays += 1
        if before.burden_s2 - after.burden_s2 > _LEAST_GAIN_S2:
            still_pays += 1
        elif after.burden_s2 < math.inf:
            trials = _trial(trip, honest, lying[lie]), _trial(trip, before, after)
            examples.append(Example(trip.vehicle, str(lie), *trials))
    best = max(
        examples, key=lambda it: (it.rolling.gain_s2 < 0, it.mechanism.gain_s2), default=None
    )
    return Lesson(len(trips), pays, still_pays, best)


def _trial(trip: Trip, honest: End, lying: End) -> Trial:
    def ending(end: End) -> Ending:
        cost = round(end.burden_s2 - end.payment, 6)
        return Ending((end.start_ms - trip.desired_ms) / 1000, cost, end.payment)

    return Trial(ending(honest), ending(lying), round(honest.burden_s2 - lying.burden_s2, 6) + 0.0)
