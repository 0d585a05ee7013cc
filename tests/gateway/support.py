"""A radio stack for the tests, written on pycrate alone, and a gateway and unit in virtual time."""

import math
import struct
import subprocess
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

from tests.support import ROOT, need_module, need_tool, outside_data

need_module("pycrate_asn1dir")

from pycrate_asn1dir import ITS_CAM_2, ITS_IS  # noqa: E402

from rsu.gateway.lanes import load_lanes  # noqa: E402
from rsu.gateway.options import Options  # noqa: E402
from rsu.gateway.translator import Translator  # noqa: E402
from rsu.protocol import Message  # noqa: E402
from rsu.settings import Settings  # noqa: E402
from rsu.unit import Unit  # noqa: E402
from tests.fixtures import unpack  # noqa: E402

IN, OUT = "v2x/uper/in", "v2x/uper/out"
NEW, UPDATE, CANCEL = "priorityRequest", "priorityRequestUpdate", "priorityCancellation"
LANES_FILE = ROOT / "examples" / "gateway_lanes.toml"
LANES = load_lanes(LANES_FILE)


def unix_ms(*fields):
    return round(datetime(*fields, tzinfo=UTC).timestamp() * 1000)


NOW = unix_ms(2031, 6, 15, 12)


def of_the_year(moment_ms):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=moment_ms)
    minute = (moment.timetuple().tm_yday - 1) * 1440 + moment.hour * 60 + moment.minute
    return minute, moment.second * 1000 + moment.microsecond // 1000


def south_of_line(metres, east_m=0):
    """A position on lane 5 of the example, which runs north. A degree is 111,229 m by 71,696 m."""
    return 49.999928 - metres / 111_229, 8.000028 + east_m / 71_696


def package(at=None, *, kind=NEW, lane=5, to=None, number=1, junction=1, **times):
    request = {
        "id": {"id": junction},
        "requestID": number,
        "requestType": kind,
        "inBoundLane": lane if isinstance(lane, tuple) else ("lane", lane),
    }
    if to is not None:
        request["outBoundLane"] = to if isinstance(to, tuple) else ("lane", to)
    if at is not None:
        times["minute"], times["second"] = of_the_year(at)
    return {"request": request, **times}


def request(
    station,
    *packages,
    sent=None,
    position=None,
    speed=None,
    j2735=False,
    sequence=0,
    heading=None,
    role="publicTransport",
):
    """An SREM or an SRM. `station` is a number, or the four bytes of an entityID."""
    requestor = {
        "id": ("entityID" if isinstance(station, bytes) else "stationID", station),
        "type": {"role": role},
    }
    if position is not None:
        point = {"lat": round(position[0] * 1e7), "long": round(position[1] * 1e7)}
        requestor["position"] = {"position": point}
        if heading is not None:
            requestor["position"]["heading"] = round(heading * 80)
        if speed is not None:
            raw = round(speed * 50)
            requestor["position"]["speed"] = {"transmisson": "forwardGears", "speed": raw}
    body = {"second": 65_535, "sequenceNumber": sequence, "requestor": requestor}
    if packages:
        body["requests"] = list(packages)
    if sent is not None:
        body["timeStamp"], body["second"] = of_the_year(sent)
    if j2735:
        return frame(29, ITS_IS.DSRC.SignalRequestMessage.to_uper(body))
    number = 77 if isinstance(station, bytes) else station
    header = {"protocolVersion": 2, "messageID": 9, "stationID": number}
    return ITS_IS.SREM_PDU_Descriptions.SREM.to_uper({"header": header, "srm": body})


def frame(kind, body):
    length = bytes([len(body)]) if len(body) < 128 else (0x8000 | len(body)).to_bytes(2)
    return bytes([0, kind]) + length + body


def cam(station, position, speed, *, length=102.3, made=0, heading=360.1, kind=5):
    def reading(name, value, confidence=1):
        return {f"{name}Value": value, f"{name}Confidence": confidence}

    point = {
        "latitude": round(position[0] * 1e7),
        "longitude": round(position[1] * 1e7),
        "positionConfidenceEllipse": dict.fromkeys(
            ["semiMajorConfidence", "semiMinorConfidence", "semiMajorOrientation"], 1
        ),
        "altitude": reading("altitude", 0, "unavailable"),
    }
    vehicle = {
        "heading": reading("heading", round(heading * 10)),
        "speed": reading("speed", round(speed * 100)),
        "driveDirection": "forward",
        "vehicleLength": {
            "vehicleLengthValue": round(length * 10),
            "vehicleLengthConfidenceIndication": "unavailable",
        },
        "vehicleWidth": 20,
        "longitudinalAcceleration": reading("longitudinalAcceleration", 0),
        "curvature": reading("curvature", 0, "unavailable"),
        "curvatureCalculationMode": "unavailable",
        "yawRate": reading("yawRate", 0, "unavailable"),
    }
    parameters = {
        "basicContainer": {"stationType": kind, "referencePosition": point},
        "highFrequencyContainer": ("basicVehicleContainerHighFrequency", vehicle),
    }
    generation = (made - 1_072_915_200_000 + 5000) % 65_536
    return ITS_CAM_2.CAM_PDU_Descriptions.CAM.to_uper(
        {
            "header": {"protocolVersion": 2, "messageID": 2, "stationID": station},
            "cam": {"generationDeltaTime": generation, "camParameters": parameters},
        }
    )


def bsm(entity, position, speed, *, length=5, made=0, heading=360):
    """J2735's core data, as (value, bits)."""
    fields = [(0, 3), (0, 7), (int.from_bytes(entity), 32), (made % 60_000, 16)]
    fields += [(round(position[0] * 1e7) + 900_000_000, 31)]
    fields += [(round(position[1] * 1e7) + 1_799_999_999, 32), (0, 16), (0, 32), (2, 3)]
    fields += [(round(speed * 50), 13), (round(heading * 80), 15), (0, 8), (0, 48), (0, 15)]
    fields += [(180, 10), (round(length * 100), 12), (0, 3)]
    return frame(20, int("".join(f"{value:0{bits}b}" for value, bits in fields), 2).to_bytes(37))


def unsigned(payload):
    """In IEEE 1609.2's `unsecuredData`."""
    length = bytes([len(payload)]) if len(payload) < 128 else b"\x82" + len(payload).to_bytes(2)
    return b"\x03\x80" + length + payload


def status_message(payload):
    """The body of an SSEM or an SSM."""
    if payload[0] == 0:
        assert payload[:3] == bytes([0, 30, len(payload) - 3])
        ITS_IS.DSRC.SignalStatusMessage.from_uper(payload[3:])
        return ITS_IS.DSRC.SignalStatusMessage.get_val()
    ITS_IS.SSEM_PDU_Descriptions.SSEM.from_uper(payload)
    whole = ITS_IS.SSEM_PDU_Descriptions.SSEM.get_val()
    assert whole["header"]["messageID"] == 10
    return whole["ssm"]


def told(payload):
    """The one status in an SSEM or an SSM."""
    (junction,) = status_message(payload)["status"]
    (answer,) = junction["sigStatus"]
    return answer


def slot_of(answer):
    return answer["minute"], answer["second"]


def tshark(payload, folder):
    """Each field that Wireshark finds in one ETSI message or in a list, with its values."""
    capture = folder / "its.pcap"
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 147)
    payloads = payload if isinstance(payload, list) else [payload]
    packets = (struct.pack("<4I", 0, 0, len(each), len(each)) + each for each in payloads)
    capture.write_bytes(header + b"".join(packets))
    dissector = 'uat:user_dlts:"User 0 (DLT=147)","its","0","","0",""'
    command = [need_tool("tshark"), "-n", "-r", capture, "-o", dissector, "-T", "pdml"]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    assert b"_ws.malformed" not in output
    fields = {}
    for field in ElementTree.fromstring(output).iter("field"):
        fields.setdefault(field.get("name").rsplit(".")[-1], []).append(field.get("show"))
    return fields


def hex_lines(name):
    return [bytes.fromhex(line) for line in outside_data(f"v2x/{name}").read_text().split()]


def most_slots_at_once(traffic):
    """The most grants that stand together. One stands until its vehicle sends a higher `seq`."""
    newest, granted, most = {}, set(), 0
    for topic, body in traffic:
        vehicle = topic.split("/")[-1]
        newest[vehicle] = max(newest.get(vehicle, 0), body["seq"])
        if body.get("status") == "granted":
            granted.add((vehicle, body["seq"], body["start"]))
        most = max(most, sum(seq == newest[name] for name, seq, _ in granted))
    return most


class Road:
    """A gateway and a unit on a wire. `lose` says which messages it drops."""

    def __init__(self, *, now=NOW, settings=None, unit_ahead_ms=0, downlink_ms=0, **options):
        self.now, self.unit_ahead_ms = now, unit_ahead_ms
        self._downlink_ms, self._under_way = downlink_ms, []
        self.options = Options("x", **options)
        self.unit = Unit(settings or Settings(), ["x"])
        self.gateway = Translator(self.options, now)
        self.lose = lambda message: False
        self.traffic, self.radio = [], []

    @property
    def reports(self):
        """Those that ask for a slot, each once."""
        sent = {(topic, body["seq"]): body for topic, body in self.traffic if "desired" in body}
        return list(sent.values())

    @property
    def grants(self):
        return [body for _, body in self.traffic if body.get("status") == "granted"]

    def restart_gateway(self):
        self.gateway = Translator(self.options, self.now)

    def hear(self, payload, topic=IN, *, read=told):
        """Give the gateway a message, and return the statuses that it sends at once."""
        before = len(self.radio)
        self.carry(self.gateway.receive(Message(topic, payload), self.now))
        return self.told_since(before, read)

    def told_since(self, before, read=told):
        return [read(message.payload) for message in self.radio[before:]]

    def ask(self, station, at=None, *, position=None, speed=None, **fields):
        """Send one request, and return the last answer to it, if any."""
        payload = request(station, package(at, **fields), position=position, speed=speed)
        return [None, *self.hear(payload)][-1]

    def wait(self, span_ms, *, read=told):
        """Let time pass, and return the statuses that were sent."""
        before, until = len(self.radio), self.now + span_ms
        while self.now < until:
            wake_ms = (self.unit.wake_at_ms or math.inf) - self.unit_ahead_ms
            self.now = min(until, self.now + 50, wake_ms)
            self.carry(self.unit.advance(self.now + self.unit_ahead_ms))
            while self._under_way and self._under_way[0][0] <= self.now:
                self.carry(self.gateway.receive(self._under_way.pop(0)[1], self.now))
            self.carry(self.gateway.advance(self.now))
        return self.told_since(before, read)

    def carry(self, messages):
        queue = list(messages)
        while queue:
            message = queue.pop(0)
            if not message.topic.startswith("v2i/"):
                self.radio.append(message)
            elif not self.lose(message):
                self.traffic.append((message.topic, unpack(message.payload)))
                if "/report/" in message.topic:
                    queue += self.unit.receive(message, self.now + self.unit_ahead_ms)
                elif self._downlink_ms:
                    self._under_way.append((self.now + self._downlink_ms, message))
                else:
                    queue += self.gateway.receive(message, self.now)

    def assert_accounted_for(self):
        counts = self.gateway.counts
        answered = counts.processing + counts.granted + counts.rejected.total()
        assert counts.requests == answered + counts.cancelled + counts.ignored.total()
