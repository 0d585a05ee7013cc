"""What came of a run, read from SUMO's own output files wherever they say it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean

from msgspec import Struct

from rsu.results import Verdict
from rsu.sumo.engine import elements
from rsu.sumo.junctions import Junction
from rsu.sumo.measures import CLOSE_S, Observer


class Journeys(Struct, frozen=True):
    """Delay is SUMO's `timeLoss + departDelay`, over all vehicles, and None if there are none.

    `collisions` counts pairs that SUMO found in the controlled junctions or on their lanes.
    Stops and CO₂ are means for a vehicle. `close_encroachments` counts post-encroachment times
    under `CLOSE_S`.
    """

    vehicles: int
    arrived: int
    mean_delay_s: float | None
    p95_delay_s: float | None
    collisions: int
    collisions_elsewhere: int
    teleports: int
    mean_stops: float | None
    mean_co2_g: float | None
    hard_brakings: int
    min_encroachment_s: float | None
    close_encroachments: int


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


def read_journeys(folder: Path, junctions: Sequence[Junction], observer: Observer) -> Journeys:
    trips = [
        (
            float(trip["timeLoss"]) + float(trip["departDelay"]),
            not trip.get("vaporized"),
            int(trip["waitingCount"]),
        )
        for trip in elements(folder / "tripinfo.xml", "tripinfo")
    ]
    delays_s = sorted(delay_s for delay_s, _, _ in trips)
    grams = [float(e["CO2_abs"]) / 1000 for e in elements(folder / "tripinfo.xml", "emissions")]
    gaps_s = observer.encroachments_s()
    lanes = {
        end.lane for j in junctions for way in j.ways for end in (way.entry, *way.inside, way.exit)
    }
    inner = {f":{name}" for junction in junctions for name in junction.signals}
    pairs: dict[bool, set[frozenset[str]]] = {True: set(), False: set()}
    for crash in elements(folder / "collisions.xml", "collision"):
        ours = crash["lane"] in lanes or crash["lane"].rsplit("_", 2)[0] in inner
        pairs[ours].add(frozenset((crash["collider"], crash["victim"])))
    (counts,) = elements(folder / "statistics.xml", "vehicles")
    (teleports,) = elements(folder / "statistics.xml", "teleports")
    return Journeys(
        vehicles=int(counts["inserted"]) + int(counts["waiting"]),
        arrived=sum(arrived for _, arrived, _ in trips),
        mean_delay_s=round(fmean(delays_s), 3) if trips else None,
        p95_delay_s=round(delays_s[(95 * len(trips) - 1) // 100], 3) if trips else None,
        collisions=len(pairs[True]),
        collisions_elsewhere=len(pairs[False] - pairs[True]),
        teleports=int(teleports["total"]),
        mean_stops=round(fmean(stops for _, _, stops in trips), 3) if trips else None,
        mean_co2_g=round(fmean(grams), 1) if grams else None,
        hard_brakings=observer.hard_brakings,
        min_encroachment_s=round(min(gaps_s), 2) if gaps_s else None,
        close_encroachments=sum(gap_s < CLOSE_S for gap_s in gaps_s),
    )
