"""What the wire tells of an intersection's lights: its lamps, their holds, and what is detected."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from msgspec import Struct

from rsu.layout import MAX_MOVEMENTS
from rsu.logs.entries import MAX_TIME_MS
from rsu.protocol import Topic
from rsu.protocol.codec import decode_aspects, decode_detection, decode_held
from rsu.protocol.lights import Seen
from rsu.text import printable

# A detector speaks at least once a second, and the controller gives it up after two.
SILENT_AFTER_MS = 2000
MAX_SEEN = 400

_MAX_SPANS = 20_000
_MAX_TOLD = 8
# A slot's holder may be this far from the stop line when its slot says that it is on it.
_NEAR_M = 5.0

# A start, the end of the first part, and the end. Of a lamp, the parts are green and amber. Of a
# hold, they are the time to cross the line and the time to clear.
Span = tuple[int, int, int]
Layer = Literal["lit", "held", "occupied"]


class Sight(Struct, frozen=True):
    at_ms: int
    seen: tuple[Seen, ...]
    pressed: tuple[str, ...]


class Lights(Struct):
    """`spans` has, for each head that was ever in use, its past and what is promised to it, in
    order. `sights` has each detector's latest message. Times are the unit's."""

    spans: dict[Layer, dict[str, list[Span]]] = {}
    sights: dict[str, Sight] = {}

    def hear(self, now_ms: int, topic: Topic, payload: bytes) -> None:
        """Raises PayloadError if the message is unreadable."""
        if topic.kind == "heads":
            aspects = decode_aspects(payload)
            lit = {
                head: [(it.start, it.green_until, it.amber_until) for it in greens]
                for head, greens in aspects.heads.items()
            }
            self._tell("lit", aspects.now, lit)
        elif topic.kind == "held":
            held, holds = decode_held(payload), defaultdict(list)
            for it in held.holds:
                holds[it.head].append((it.start, it.until, it.end))
            self._tell("held", held.now, holds)
            before = self.spans.get("occupied", {}).items()
            since = {head: its[-1][0] for head, its in before if its and its[-1][2] == MAX_TIME_MS}
            lasting = {
                h: [(since.get(h, held.now), MAX_TIME_MS, MAX_TIME_MS)] for h in held.occupied
            }
            self._tell("occupied", held.now, lasting)
        elif topic.kind == "detection":
            detection, name = decode_detection(payload), topic.vehicle[:128]
            if name in self.sights or len(self.sights) < MAX_MOVEMENTS:
                seen, pressed = detection.seen[:MAX_SEEN], detection.pressed[:MAX_MOVEMENTS]
                self.sights[name] = Sight(now_ms, seen, pressed)

    def forget(self, before_ms: int) -> None:
        self.sights = {name: it for name, it in self.sights.items() if it.at_ms >= before_ms}
        for heads in self.spans.values():
            for head, spans in heads.items():
                heads[head] = [span for span in spans if span[2] >= before_ms]

    def shown(self) -> list[tuple[Layer, str, list[Span]]]:
        return [
            (layer, printable(head), spans)
            for layer, heads in self.spans.items()
            for head, spans in heads.items()
        ]

    def by_lane(self, now_ms: int) -> dict[str, tuple[int, list[Seen]]]:
        """When each lane was seen, and who was on it, the foremost first. Two detectors may see
        the same car, so the one that sees most on a lane speaks for it."""
        lanes: dict[str, tuple[int, list[Seen]]] = {}
        for sight in self._fresh(now_ms):
            own = defaultdict(list)
            for seen in sorted(sight.seen, key=lambda it: it.distance_m):
                own[seen.lane].append(seen)
            for lane, queue in own.items():
                if lane not in lanes or len(queue) > len(lanes[lane][1]):
                    lanes[lane] = sight.at_ms, queue
        return lanes

    def pressed(self, now_ms: int) -> set[str]:
        return {lane for sight in self._fresh(now_ms) for lane in sight.pressed}

    def _fresh(self, now_ms: int) -> Iterator[Sight]:
        return (it for it in self.sights.values() if now_ms - it.at_ms <= SILENT_AFTER_MS)

    def _tell(self, layer: Layer, now_ms: int, told: Mapping[str, list[Span]]) -> None:
        """A message is the whole state, so it ends or replaces all that was promised before."""
        if abs(now_ms) > MAX_TIME_MS:
            return
        heads = self.spans.setdefault(layer, {})
        for head in told:
            if head not in heads and len(heads) < MAX_MOVEMENTS:
                heads[head] = []
        for head, spans in heads.items():
            if head not in told and (not spans or spans[-1][2] <= now_ms):
                continue
            fresh = sorted(filter(_is_sane, told.get(head, ())))[:_MAX_TOLD]
            since_ms = min(now_ms, fresh[0][0]) if fresh else now_ms
            while spans and spans[-1][0] >= since_ms:
                spans.pop()
            if spans and spans[-1][2] > now_ms:
                spans[-1] = spans[-1][0], min(spans[-1][1], now_ms), now_ms
            if len(spans) < _MAX_SPANS:
                spans += fresh


def _is_sane(span: Span) -> bool:
    return span[0] < span[2] and max(map(abs, span)) <= MAX_TIME_MS


def without_slots(queue: list[Seen], past_m: Iterable[float | None]) -> list[Seen]:
    """Those of a lane's queue who are not known from their own reports.

    `past_m` has, for each who is, how far past the stop line its slot puts it, or None if it has
    yet to cross. Nobody asks from behind one who does not, so these are the foremost.
    """
    rest = list(queue)
    for metres in sorted(past_m, key=lambda it: math.inf if it is None else -it):
        if metres is None:
            own = next((it for it in rest if it.distance_m > -_NEAR_M / 2), None)
        else:
            inside = (it for it in rest if it.distance_m < _NEAR_M)
            own = min(inside, key=lambda it: abs(it.distance_m + metres), default=None)
        if own is not None:
            rest.remove(own)
    return rest
