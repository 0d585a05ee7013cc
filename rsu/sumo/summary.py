"""What came of a run, read from SUMO's own output files wherever they say it."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import fmean

from msgspec import Struct

from rsu.results import Verdict
from rsu.sumo.engine import STEP_S, elements
from rsu.sumo.judges import Pair, pair_of
from rsu.sumo.measures import CLOSE_S, Observer
from rsu.sumo.study import Study


class Journeys(Struct, frozen=True):
    """Delay is SUMO's `timeLoss + departDelay`, over all vehicles, and None if there are none.

    `collisions` counts pairs that SUMO found in the controlled junctions or on their lanes.
    Stops and CO₂ are means for a vehicle. `close_encroachments` counts post-encroachment times
    under `CLOSE_S`. A pedestrian's wait is SUMO's `waitingTime`, over all of its walks.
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
    mean_unconnected_delay_s: float | None
    pedestrians: int
    mean_wait_s: float | None
    max_wait_s: float | None


class Summary(Journeys, frozen=True):
    """A run of ours. `overlaps` counts pairs of rectangles, and `violations` broken safety rules.

    Slot error is how far from its slot's start a front crossed the line. `asked_again` counts the
    reports and slots given up, by cause. `guarded` counts vehicles that braked for an overdue one,
    and `blocked` those that said so. `verdict` is the checker's, on the messages.

    Pairs of which SUMO drove both by the lamps are counted apart, as `collisions_by_lamp` and
    `overlaps_by_lamp`. So are `entries_by_lamp`, and `entries_on_red` by unconnected drivers.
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
    entries_against_lamps: int
    entries_by_lamp: int
    entries_on_red: int
    collisions_by_lamp: int
    overlaps_by_lamp: int


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=("safe", "incomplete", "unsafe").index)


def collided(folder: Path, study: Study) -> tuple[set[Pair], set[Pair]]:
    """The pairs that SUMO found in the controlled junctions or on their lanes, and the others."""
    junctions = [site.junction for site in study.sites]
    lanes = {
        end.lane for j in junctions for way in j.ways for end in (way.entry, *way.inside, way.exit)
    }
    inner = {f":{name}" for junction in junctions for name in junction.signals}
    pairs: dict[bool, set[Pair]] = {True: set(), False: set()}
    for crash in elements(folder / "collisions.xml", "collision"):
        ours = crash["lane"] in lanes or crash["lane"].rsplit("_", 2)[0] in inner
        pairs[ours].add(pair_of(crash["collider"], crash["victim"]))
    return pairs[True], pairs[False] - pairs[True]


def read_journeys(folder: Path, study: Study, seed: int, observer: Observer) -> Journeys:
    trips = [
        (_delay_s(trip), not trip.get("vaporized"), int(trip["waitingCount"]))
        for trip in elements(folder / "tripinfo.xml", "tripinfo")
    ]
    delays_s = sorted(delay_s for delay_s, _, _ in trips)
    waits_s = _waits_s(folder / "tripinfo.xml")
    grams = [float(e["CO2_abs"]) / 1000 for e in elements(folder / "tripinfo.xml", "emissions")]
    gaps_s = observer.encroachments_s()
    here, elsewhere = collided(folder, study)
    (counts,) = elements(folder / "statistics.xml", "vehicles")
    (teleports,) = elements(folder / "statistics.xml", "teleports")
    return Journeys(
        vehicles=int(counts["inserted"]) + int(counts["waiting"]),
        arrived=sum(arrived for _, arrived, _ in trips),
        mean_delay_s=round(fmean(delays_s), 3) if trips else None,
        p95_delay_s=round(delays_s[(95 * len(trips) - 1) // 100], 3) if trips else None,
        collisions=len(here),
        collisions_elsewhere=len(elsewhere),
        teleports=int(teleports["total"]),
        mean_stops=round(fmean(stops for _, _, stops in trips), 3) if trips else None,
        mean_co2_g=round(fmean(grams), 1) if grams else None,
        hard_brakings=observer.hard_brakings,
        min_encroachment_s=round(min(gaps_s), 2) if gaps_s else None,
        close_encroachments=sum(gap_s < CLOSE_S for gap_s in gaps_s),
        mean_unconnected_delay_s=unconnected_delay_s(folder, study, seed),
        pedestrians=len(waits_s),
        mean_wait_s=round(fmean(waits_s), 3) if waits_s else None,
        max_wait_s=round(max(waits_s), 3) if waits_s else None,
    )


def unconnected_delay_s(folder: Path, study: Study, seed: int) -> float | None:
    """The mean for those whom the study's lot leaves unconnected, whatever ran the junctions."""
    trips = elements(folder / "tripinfo.xml", "tripinfo") if study.connected < 1 else ()
    delays_s = [_delay_s(trip) for trip in trips if not study.is_connected(trip["id"], seed)]
    return round(fmean(delays_s), 3) if delays_s else None


def _delay_s(trip: Mapping[str, str]) -> float:
    return float(trip["timeLoss"]) + float(trip["departDelay"])


def _waits_s(path: Path) -> list[float]:
    """For each person who walked somewhere. One due after the end is removed after a step."""
    waits_s = []
    for _, element in ET.iterparse(path):
        if element.tag == "personinfo":
            walks = [w for w in element.iter("walk") if float(w.attrib["duration"]) > STEP_S]
            waits_s += [sum(float(walk.attrib["waitingTime"]) for walk in walks)] * bool(walks)
        if element.tag in ("personinfo", "tripinfo"):
            element.clear()
    return waits_s
