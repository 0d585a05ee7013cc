"""Detections for the controller of the lights, and SPaT and MAP for the vehicles."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from rsu.errors import InputError
from rsu.gateway import uper, vanetza
from rsu.gateway.lanes import LaneMap
from rsu.gateway.messages import Undecodable
from rsu.gateway.options import Options
from rsu.gateway.times import from_unix_ms, to_time_mark
from rsu.gateway.tracks import Track
from rsu.protocol import Message, PayloadError, encode
from rsu.protocol.codec import decode_held
from rsu.protocol.lights import Colour, Detection, Held, Seen
from rsu.protocol.topics import detection_topic
from rsu.signals import Lamps

DETECTOR = "v2x"

_DETECT_EVERY_MS, _SPAT_EVERY_MS, _MAP_EVERY_MS = 300, 100, 1000
_RANGE_M = 150.0
_MAX_SEEN = 500
_SILENT_MS = 3000
_LONGEST_AMBER_MS = 10_000
# Nothing here knows whether others must yield to a green, so none is called protected.
_STATES: dict[Colour, str] = {
    "red": "stop-And-Remain",
    "amber": "permissive-clearance",
    "green": "permissive-Movement-Allowed",
}
# Bits of the junction's status, of 16 from the left.
_TRAFFIC_DEPENDENT, _FAILURE = 1 << 15 - 6, 1 << 15 - 8


class Aspect(NamedTuple):
    """It lasts at least `lasts_ms` more, and if it is `final` no longer."""

    colour: Colour
    lasts_ms: int = 0
    final: bool = False


class Lights:
    """What the controller tells the lamps, believed only as far as the unit has granted it."""

    def __init__(self, lanes: LaneMap) -> None:
        self._groups, self._lamps = lanes.groups, Lamps()
        self._held = Held(0)
        self._heard_ms: int | None = None
        self._green_ms: dict[str, int] = {}

    def hear_heads(self, message: Message, now_ms: int) -> None:
        self._lamps.receive(message, now_ms)
        self._heard_ms = now_ms

    def hear_held(self, message: Message) -> None:
        try:
            self._held = decode_held(message.payload)
        except PayloadError:
            return

    def are_on(self, now_ms: int) -> bool:
        return self._heard_ms is not None and now_ms - self._heard_ms <= _SILENT_MS

    def keeps(self, head: str, now_ms: int) -> bool:
        """Whether the unit keeps ground now for those who went by this head."""
        unit_ms, held = self._lamps.unit_ms(now_ms), self._held
        holds = any(h.head == head and h.start <= unit_ms <= h.end for h in held.holds)
        return self.are_on(now_ms) and (holds or head in held.occupied)

    def groups(self, now_ms: int) -> dict[int, Aspect]:
        """A signal group with several heads shows the strictest, and one with none is red."""
        heads = {head for own in self._groups.values() for head in own}
        aspects, groups = {head: self._aspect(head, now_ms) for head in heads}, {}
        for group, own in self._groups.items():
            shown = [aspects[head] for head in own] or [Aspect("red")]
            colour = next(c for c in _STATES if any(each.colour == c for each in shown))
            alike = [each for each in shown if each.colour == colour]
            groups[group] = max(alike) if colour == "red" else min(alike)
        return groups

    def _aspect(self, head: str, now_ms: int) -> Aspect:
        unit_ms, leases = self._lamps.unit_ms(now_ms), self._lamps.leases(head)
        holds = sorted((h for h in self._held.holds if h.head == head), key=lambda h: h.start)
        granted_ms = unit_ms
        for hold in holds:
            if hold.start <= granted_ms:
                granted_ms = max(granted_ms, hold.until)
        lit = [lease for lease in leases if lease.start <= unit_ms < lease.amber_until]
        green_ms = min(granted_ms, max((lease.green_until for lease in lit), default=unit_ms))
        if green_ms > unit_ms:
            self._green_ms[head] = now_ms
            return Aspect("green", green_ms - unit_ms)
        was_green = head in self._green_ms and now_ms - self._green_ms[head] <= _LONGEST_AMBER_MS
        if lit and (was_green or any(hold.start <= unit_ms < hold.end for hold in holds)):
            return Aspect("amber", max(lease.amber_until for lease in lit) - unit_ms, final=True)
        coming_ms = [lease.start - unit_ms for lease in leases if lease.start > unit_ms]
        return Aspect("red", min(coming_ms, default=0))


class Broadcast:
    """SPaT and MAP, in each form that is asked for. Raises InputError for a bad `map`."""

    def __init__(self, options: Options, lights: Lights) -> None:
        self.spats = 0
        self._options, self._lights = options, lights
        self._forms = tuple(dict.fromkeys(options.broadcast))
        try:
            value = uper.decode_map(bytes.fromhex(options.lanes.map))
            self._junction = value["intersections"][0]
            self._maps = [
                Message(options.to_vanetza("mapem"), vanetza.encode_map(value))
                if form == "vanetza"
                else Message(options.uper_out, uper.encode_map(value, form, options.station_id))
                for form in self._forms
            ]
        except (Undecodable, ValueError, KeyError) as error:
            raise InputError(f"the lane file's `map` is no MAPEM of a junction: {error}") from None
        if options.lanes.junction_id not in (None, own := self._junction["id"]["id"]):
            raise InputError(f"the `map` to broadcast is of another junction, {own}")
        self._map_ms = self._spat_ms = -(2**62)

    def advance(self, now_ms: int, lead_ms: int) -> list[Message]:
        messages = []
        if now_ms >= self._map_ms + _MAP_EVERY_MS:
            self._map_ms, messages = now_ms, list(self._maps)
        if now_ms >= self._spat_ms + _SPAT_EVERY_MS * 0.9 and self._options.lanes.groups:
            self._spat_ms, options, value = now_ms, self._options, self._spat(now_ms, lead_ms)
            self.spats += 1
            messages += [
                Message(options.to_vanetza("spatem"), vanetza.encode_spat(value))
                if form == "vanetza"
                else Message(options.uper_out, uper.encode_spat(value, form, options.station_id))
                for form in self._forms
            ]
        return messages

    def _spat(self, now_ms: int, lead_ms: int) -> dict[str, Any]:
        states = []
        for group, aspect in self._lights.groups(now_ms).items():
            # A time mark can be told from one that has passed for half an hour.
            mark = to_time_mark(now_ms + lead_ms + min(aspect.lasts_ms, 1_500_000))
            timing = {"minEndTime": mark} | ({"maxEndTime": mark} if aspect.final else {})
            event = {"eventState": _STATES[aspect.colour], "timing": timing}
            states.append({"signalGroup": group, "state-time-speed": [event]})
        minute, second = from_unix_ms(now_ms + lead_ms)
        junction = {
            "id": self._junction["id"],
            "revision": self._junction["revision"],
            "status": (_TRAFFIC_DEPENDENT if self._lights.are_on(now_ms) else _FAILURE, 16),
            "moy": minute,
            "timeStamp": second,
            "states": states[:255],
        }
        return {"timeStamp": minute, "intersections": [junction]}


def colours_in(payload: bytes) -> dict[int, Colour | None]:
    """What each signal group shows, in a SPaT or SPATEM of one junction. None if it does not
    say."""
    events = (
        (state["signalGroup"], state["state-time-speed"][0]["eventState"])
        for state in uper.decode_spat(payload)["intersections"][0]["states"]
    )
    words: dict[str, Colour] = {
        "Allowed": "green",
        "clearance": "amber",
        "stop": "red",
        "pre-": "red",
    }
    return {n: next((c for word, c in words.items() if word in said), None) for n, said in events}


class Detector:
    """It cannot see a vehicle with no radio. So unless all have one, it claims to watch only the
    lanes in which it sees somebody, and the controller allows for unseen traffic in the others."""

    def __init__(self, options: Options) -> None:
        self._topic = detection_topic(options.intersection, DETECTOR)
        self._names = {n: lane.name or str(n) for n, lane in options.lanes.lanes.items()}
        drawn = (self._names[n] for n, lane in options.lanes.lanes.items() if lane.shape)
        self._always = set(drawn) if options.detections == "all" else set()
        self._off = options.detections == "off"
        self._last: set[str] = set()
        self._sent_ms = -(2**62)

    def advance(self, tracks: Iterable[Track], now_ms: int) -> list[Message]:
        if self._off or now_ms < self._sent_ms + _DETECT_EVERY_MS * 0.9:
            return []
        seen = []
        for track in tracks:
            if (place := track.place) and place.distance_m <= _RANGE_M and track.is_fresh(now_ms):
                speed_mps, distance_m = min(track.speed_mps or 0.0, 100.0), place.distance_m
                if track.state(now_ms) == "at_line":
                    distance_m = max(0.0, distance_m)
                elif distance_m > 0:
                    distance_m = max(0.0, distance_m - speed_mps * (now_ms - track.made_ms) / 1000)
                name = self._names[place.lane]
                seen.append(Seen(name, round(max(distance_m, -1000.0), 1), round(speed_mps, 1)))
        seen = sorted(seen, key=lambda each: each.distance_m)[:_MAX_SEEN]
        lanes = {each.lane for each in seen}
        watched, self._last = lanes | self._last | self._always, lanes
        if not watched:
            return []
        self._sent_ms = now_ms
        return [Message(self._topic, encode(Detection(tuple(seen), lanes=tuple(sorted(watched)))))]
