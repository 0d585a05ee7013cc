"""SUMO's vehicles behind on-board units that speak only UPER, to a gateway in front of the unit.

A driver still thinks in reports and allocations. Its on-board unit turns those into SREMs and
back from SSEMs, and sends its CAMs. Lamps show what the SPATEMs say.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rsu.gateway.lights import colours_in
from rsu.gateway.options import Options
from rsu.gateway.roadside import Roadside
from rsu.logs.recorder import Recorder
from rsu.protocol import Allocation, Message, Report, allocation_topic, decode_report, encode
from rsu.protocol.lights import Aspects, Detection, Green, Holding
from rsu.protocol.messages import VERSION
from rsu.protocol.topics import detection_topic
from rsu.signals import Controller
from rsu.sumo.junctions import topic_name
from rsu.sumo.study import Study
from rsu.sumo.wayside import DETECTOR
from rsu.sumo.zones import Site
from rsu.trips import Outcome
from rsu.unit import Unit
from vehicle_agents import etsi
from vehicle_agents.sumo.mapem import JUNCTION_ID, RANGE_M, mapped, on_earth

_SPATEM, _SSEM = 4, 10
# ETSI EN 302 637-2: a CAM is due after this long, or this much change of place, heading or speed.
_CAM_MS, _CAM_M, _CAM_DEG, _CAM_MPS = 1000, 4.0, 4.0, 0.5
# A driver that is told to wait repeats its report a quarter of a second after this.
_PENDING_MS = 250
_SPAT_LASTS_MS = 300


@dataclass
class _Station:
    """`name` is the vehicle's in SUMO, and `speaks_as` its driver's in reports."""

    number: int
    name: str
    length_m: float
    due_ms: int = -(2**62)
    last: tuple[int, tuple[float, float], float, float] | None = None
    speaks_as: str = ""
    seq: int = -1
    requests: int = 0
    plan: etsi.Plan | None = None
    slot: tuple[int, int] | None = None


class OnBoard:
    """An `Air` for the vehicles at one junction, and a `Wire` for its detectors and lamps."""

    def __init__(self, api: Any, study: Study, site: Site, unit: Unit) -> None:
        self._api, self._junction, self._unit = api.vehicle, site.junction, unit
        self._lamps, self._mapped = study.has_lamps(site), mapped(site)
        self._is_connected: Callable[[str], bool] = lambda name: study.is_connected(
            name, unit.settings.seed
        )
        self._options = Options(
            site.junction.name,
            self._mapped.lanes,
            "planned",
            detections="seen" if study.has_lights(site) else "off",
            broadcast=("etsi",) if self._lamps else (),
        )
        self._roadside: Roadside | None = None
        self._stations: dict[str, _Station | None] = {}
        self._by_topic: dict[str, _Station] = {}
        self._by_number: dict[int, _Station] = {}
        self._heard: list[Message] = []
        self._aspects = Aspects(0)
        # Its vehicles learn that ground is held only by asking.
        self.holds: Sequence[Holding] = ()

    def send(self, messages: Iterable[Message], now_ms: int) -> None:
        self._pass_time(now_ms)
        for message in messages:
            name, report = message.topic.rpartition("/")[2], decode_report(message.payload)
            station = self._by_topic.get(name) or self._by_topic[name.rstrip("'")]
            # Others overhear the request, as they do on a broker.
            self._heard.append(message)
            self._speak(station, name, report, now_ms)

    def advance(self, now_ms: int) -> list[Message]:
        self._pass_time(now_ms)
        heard, self._heard = self._heard, []
        return heard

    def exchange(self, detection: Detection | None, now_ms: int) -> Aspects:
        roadside = self._pass_time(now_ms)
        if detection is not None:
            topic = detection_topic(self._junction.name, DETECTOR)
            roadside.carry([Message(topic, encode(detection))])
        return self._aspects

    def noting(self, recorder: Recorder) -> Callable[[int, Outcome], None]:
        """Notes each outcome under the name by which the unit knows its vehicle."""

        def note(now_ms: int, outcome: Outcome) -> None:
            trip = outcome.trip
            if (station := self._by_topic.get(trip.vehicle.rstrip("'"))) is not None:
                trip = trip._replace(vehicle=f"v2x-{station.number}")
            recorder.note_outcome(now_ms, outcome._replace(trip=trip))

        return note

    def _pass_time(self, now_ms: int) -> Roadside:
        if (roadside := self._roadside) is None:
            layout, name = self._unit.settings.layout, self._junction.name
            controller = Controller(layout, name) if self._lamps else None
            roadside = self._roadside = Roadside(self._options, self._unit, now_ms, controller)
        elif now_ms <= roadside.now_ms:
            return roadside
        self._listen(roadside.advance(now_ms))
        for name in self._api.getIDList():
            if name not in self._stations:
                self._stations[name] = self._equip(name) if self._is_connected(name) else None
            if (station := self._stations[name]) is not None and station.due_ms <= now_ms:
                self._beacon(station, now_ms)
        return roadside

    def _equip(self, name: str) -> _Station:
        station = _Station(len(self._by_number) + 1, name, self._api.getLength(name))
        self._by_number[station.number] = self._by_topic[topic_name(name)] = station
        return station

    def _beacon(self, station: _Station, now_ms: int) -> None:
        api, name = self._api, station.name
        point = api.getPosition(name)
        if (beyond_m := math.dist(point, self._junction.centre) - RANGE_M) > 0:
            station.due_ms = now_ms + min(round(20 * beyond_m), 10 * _CAM_MS)
            return
        heading_deg, speed_mps = api.getAngle(name), api.getSpeed(name)
        if (last := station.last) is None or (
            now_ms >= last[0] + _CAM_MS
            or math.dist(point, last[1]) > _CAM_M
            or abs((heading_deg - last[2] + 180) % 360 - 180) > _CAM_DEG
            or abs(speed_mps - last[3]) > _CAM_MPS
        ):
            station.last = now_ms, point, heading_deg, speed_mps
            pose = etsi.Pose(on_earth(self._junction, point), heading_deg, speed_mps)
            self._transmit(etsi.cam(station.number, pose, station.length_m, now_ms), now_ms)

    def _speak(self, station: _Station, name: str, report: Report, now_ms: int) -> None:
        repeated = (name, report.seq) == (station.speaks_as, station.seq)
        station.speaks_as, station.seq, plan = name, report.seq, station.plan
        if report.type == "blocked":
            # No request can say so. The gateway sees it from the CAMs.
            self._answer(station, status="blocked")
            return
        if not repeated:
            station.requests, station.slot = station.requests + 1, None
        if report.type == "report":
            assert report.movement and report.desired and report.speed_mps and report.length_m
            kind = "priorityRequest" if plan is None else "priorityRequestUpdate"
            connection, start_ms = self._mapped.connections[report.movement], round(report.desired)
            plan = station.plan = etsi.Plan(connection, start_ms, report.speed_mps, report.length_m)
        else:
            kind, station.plan = "priorityCancellation", None
            self._answer(station, status="released")
        if plan is not None:
            number, pose = station.requests % 128, self._pose(station)
            payload = etsi.srem(station.number, number, JUNCTION_ID, plan, kind, pose, now_ms)
            self._transmit(payload, now_ms)

    def _pose(self, station: _Station) -> etsi.Pose:
        """One that has just left the network is where it last said."""
        api, name = self._api, station.name
        if station.plan is None and station.last is not None:
            _, point, heading_deg, speed_mps = station.last
        else:
            point, heading_deg = api.getPosition(name), api.getAngle(name)
            speed_mps = api.getSpeed(name)
        return etsi.Pose(on_earth(self._junction, point), heading_deg, speed_mps)

    def _transmit(self, payload: bytes, now_ms: int) -> None:
        assert self._roadside is not None
        self._listen(self._roadside.hear(Message(self._options.uper_in, payload), now_ms))

    def _listen(self, sent: list[tuple[int, Message]]) -> None:
        for now_ms, (_, payload, _, _) in sent:
            if payload[1] == _SSEM:
                self._hear_status(etsi.read_ssem(payload, now_ms), now_ms)
            elif payload[1] == _SPATEM:
                until_ms, heads = now_ms + _SPAT_LASTS_MS, self._mapped.heads
                lit: dict[str, tuple[Green, ...]] = {
                    heads[group]: (Green(now_ms, until_ms if colour == "green" else 0, until_ms),)
                    for group, colour in colours_in(payload).items()
                    if colour in ("green", "amber")
                }
                self._aspects = Aspects(now_ms, lit)

    def _hear_status(self, told: etsi.Told, now_ms: int) -> None:
        station = self._by_number[told.station]
        if station.plan is None or told.number != station.requests % 128:
            return
        if station.slot is not None:
            if told.slot != station.slot:
                self._answer(station, status="rejected", reason="revoked")
        elif told.slot is not None:
            station.slot = told.slot
            self._answer(station, status="granted", start=told.slot[0], end=told.slot[1])
        elif told.status == "processing":
            self._answer(station, status="pending", decide_at=now_ms + _PENDING_MS)
        else:
            # A status has no room for a reason. After this one, a driver soon tries again.
            self._answer(station, status="rejected", reason="stale")

    def _answer(self, station: _Station, **fields: Any) -> None:
        intersection, name = self._junction.name, station.speaks_as
        answer = Allocation(VERSION, intersection, name, seq=station.seq, **fields)
        self._heard.append(Message(allocation_topic(intersection, name), encode(answer)))
