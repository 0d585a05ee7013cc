"""What became of recorded vehicles that asked for no slot, so that a report can draw them."""

from dataclasses import dataclass

from rsu.gateway.lanes import LaneMap
from rsu.gateway.tracks import Track
from rsu.trips import BY_LAMP, UNCONNECTED, Outcome, Trip

_MOVING_MPS = 3.0


@dataclass
class _Passage:
    """`due_ms` is the soonest that it would have reached the line, at any speed that it had."""

    due_ms: float = float("inf")
    start_ms: int | None = None
    lane: int = 0


class Passers:
    def __init__(self, intersection: str, lanes: LaneMap) -> None:
        self._intersection, self._lanes = intersection, lanes.lanes
        self._passages: dict[Track, _Passage] = {}

    def see(self, track: Track) -> Outcome | None:
        """Call it after each message of a vehicle's. Gives its outcome once it has crossed."""
        if (place := track.place) is not None:
            passage = self._passages.setdefault(track, _Passage())
            passage.lane, speed_mps = place.lane, track.speed_mps or 0.0
            if track.stands and not track.inside:
                passage.start_ms = None
            elif place.distance_m <= 0 and passage.start_ms is None:
                passage.start_ms = track.made_ms
            elif place.distance_m > 0 and speed_mps >= _MOVING_MPS:
                due_ms = track.made_ms + 1000 * place.distance_m / speed_mps
                passage.due_ms = min(passage.due_ms, due_ms)
            return None
        ended = self._passages.pop(track, None)
        if ended is None or ended.start_ms is None or track.booked_as is not None:
            return None
        lane, due_ms = self._lanes[ended.lane], round(min(ended.due_ms, ended.start_ms))
        if (
            movement := lane.to.get(-1 if track.exit is None else track.exit) or lane.movement
        ) is None:
            return None
        return Outcome(
            Trip(track.sender, due_ms, due_ms, movement, length_m=track.length_m),
            UNCONNECTED,
            due_ms,
            due_ms,
            start_ms=ended.start_ms,
            end_ms=track.made_ms,
            reason=BY_LAMP,
            intersection=self._intersection,
        )
