"""What came of a run, read from SUMO's own output files wherever they say it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean

from msgspec import Struct

from rsu.results import Verdict
from rsu.sumo.engine import elements
from rsu.sumo.junctions import Junction


class Journeys(Struct, frozen=True):
    """Delay is SUMO's `timeLoss + departDelay`, over all vehicles, and None if there are none.

    `collisions` counts pairs that SUMO found in the controlled junctions or on their lanes.
    """

    vehicles: int
    arrived: int
    mean_delay_s: float | None
    p95_delay_s: float | None
    collisions: int
    collisions_elsewhere: int
    teleports: int


class Summary(Journeys, frozen=True):
    """A run of ours. `overlaps` counts pairs of rectangles, and `violations` broken safety rules.

    Slot error is how far from its slot's start a front crossed the line. `asked_again` counts the
    reports and slots given up, by cause. `guarded` counts vehicles that braked for an overdue one,
    and `blocked` those that said so. `verdict` is the checker's, on the messages.
    """

    overlaps: int
    entries: int
    entries_without_grant: int
    violations: int
    mean_slot_error_s: float | None
    max_slot_error_s: float | None
    asked_again: dict[str, int]
    guarded: int
    blocked: int
    verdict: Verdict
    faults: list[str]


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=("safe", "incomplete", "unsafe").index)


def read_journeys(folder: Path, junctions: Sequence[Junction]) -> Journeys:
    trips = [
        (float(trip["timeLoss"]) + float(trip["departDelay"]), not trip.get("vaporized"))
        for trip in elements(folder / "tripinfo.xml", "tripinfo")
    ]
    delays_s = sorted(delay_s for delay_s, _ in trips)
    lanes = {end.lane for j in junctions for way in j.ways for end in (way.entry, way.exit)}
    inner = {f":{junction.id}" for junction in junctions}
    pairs: dict[bool, set[frozenset[str]]] = {True: set(), False: set()}
    for crash in elements(folder / "collisions.xml", "collision"):
        ours = crash["lane"] in lanes or crash["lane"].rsplit("_", 2)[0] in inner
        pairs[ours].add(frozenset((crash["collider"], crash["victim"])))
    (counts,) = elements(folder / "statistics.xml", "vehicles")
    (teleports,) = elements(folder / "statistics.xml", "teleports")
    return Journeys(
        vehicles=int(counts["inserted"]) + int(counts["waiting"]),
        arrived=sum(arrived for _, arrived in trips),
        mean_delay_s=round(fmean(delays_s), 3) if trips else None,
        p95_delay_s=round(delays_s[(95 * len(trips) - 1) // 100], 3) if trips else None,
        collisions=len(pairs[True]),
        collisions_elsewhere=len(pairs[False] - pairs[True]),
        teleports=int(teleports["total"]),
    )
