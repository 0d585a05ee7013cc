"""What the report's scripts draw: the junctions, each trip, and the lights."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from rsu.flows import OTHER
from rsu.logs.replay import Replay
from rsu.text import printable
from rsu.trips import Kind, Outcome, kind_of
from rsu.views.findings import MAX_GROUPS, Findings, group_of
from rsu.views.junction import Drawing, Row, junction_of, rows_of

# A refused time may be off by decades, and would stretch the timeline to nothing.
_IN_SIGHT_MS = 600_000


class Timeline(NamedTuple):
    """Trips refer to `groups` and `reasons` by their index. `drawn` counts the trips."""

    places: list[dict[str, object]]
    groups: list[tuple[str, bool, Kind]]
    reasons: list[str]
    drawn: int


class Drawings:
    """One for each distinct layout."""

    def __init__(self, found: Findings) -> None:
        self.all: list[Drawing] = []
        self._layouts, self._indexes = found.layouts, dict[str, int]()

    def index(self, place: str) -> int | None:
        if (layout := self._layouts[place]) is None:
            return None
        if (key := layout.digest()) not in self._indexes:
            self._indexes[key] = len(self.all)
            self.all.append(junction_of(layout))
        return self._indexes[key]


def timeline_of(found: Findings, drawings: Drawings) -> Timeline:
    """Trips come as columns, and times as steps from the one before, since that packs best."""
    groups: dict[tuple[str, bool, Kind], int] = {}
    reasons: dict[str, int] = {}
    places, drawn, trouble = [], 0, found.incidents
    for name, outcomes in sorted(found.drawn.items()):
        first_ms, last_ms = _in_sight(found.replay, outcomes)
        outcomes = [it for it in outcomes if first_ms <= it.trip.desired_ms <= last_ms]
        if not outcomes:
            continue
        outcomes.sort(key=lambda it: it.trip.desired_ms)
        rows = _rows(found, name, outcomes)
        row_of = {movement: index for index, movement in enumerate(rows)}
        trips, row_of_vehicle, before_ms = [], {}, 0
        for outcome in outcomes:
            trip, start_ms, (group, side) = outcome.trip, outcome.start_ms, group_of(outcome)
            movement = found.movement_of(outcome)
            row = row_of_vehicle[trip.vehicle] = row_of[movement if movement in rows else OTHER]
            alike = printable(group), side == "strategic", kind_of(outcome)
            cells = (
                printable(trip.vehicle[:128]),
                row,
                trip.desired_ms - before_ms,
                None if start_ms is None else start_ms - trip.desired_ms,
                0 if start_ms is None else max((outcome.end_ms or start_ms) - start_ms, 0),
                outcome.reported_desired_ms - trip.desired_ms,
                groups.setdefault(alike, len(groups)),
                outcome.revisions,
                reasons.setdefault(printable(outcome.reason or ""), len(reasons)),
                trouble.holds_ms.get((name, trip.vehicle, start_ms), 0),
            )
            trips.append(cells)
            before_ms = trip.desired_ms
        marks = [
            (it.kind, rows_by[it.whom], printable(it.whom[:128]), it.from_ms, it.to_ms)
            for it in trouble.marks.get(name, ())
            if it.whom in (rows_by := row_of if it.kind == "closed" else row_of_vehicle)
        ]
        lights = [
            (layer, head, [b - a for a, b in pairwise([0, *(ms for it in spans for ms in it)])])
            for layer, head, spans in (found.lights[name].shown() if name in found.lights else ())
        ]
        place: dict[str, object] = {"name": printable(name), "junction": drawings.index(name)}
        place |= {"lanes": list(rows.values()), "trips": list(zip(*trips, strict=True))}
        places.append(place | {"marks": marks, "lights": lights})
        drawn += len(trips)
    return Timeline(places, list(groups), list(reasons), drawn)


def _rows(found: Findings, place: str, outcomes: list[Outcome]) -> dict[str, Row]:
    """For the movements in use, in the layout's order."""
    layout = found.layouts[place]
    used = Counter(map(found.movement_of, outcomes))
    rows = {name: row for name, row in (rows_of(layout) if layout else {}).items() if name in used}
    others = sorted(name for name, _ in used.most_common(MAX_GROUPS))
    for name in [*others, OTHER] if len(used) > MAX_GROUPS else others:
        rows.setdefault(name, Row(printable(name)))
    return rows


def _in_sight(replay: Replay, outcomes: list[Outcome]) -> tuple[int, int]:
    times_ms = [outcome.trip.desired_ms for outcome in outcomes if outcome.start_ms is not None]
    times_ms += [ms for ms in (replay.log.start_ms, replay.end_ms) if ms is not None]
    return min(times_ms) - _IN_SIGHT_MS, max(times_ms) + _IN_SIGHT_MS
