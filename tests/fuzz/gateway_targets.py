"""The gateway's parsers: radio messages, maps and lane files."""

import json

from rsu.files import load_layout, save_layout
from rsu.gateway.lanes import load_lanes, save_lanes
from rsu.gateway.mapfiles import read_map
from rsu.gateway.maps import import_map
from rsu.layout import FOUR_WAY
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.unit import Unit
from tests.fuzz import mutations, samples
from tests.fuzz.engine import Target
from tests.fuzz.samples import NOW_MS
from tests.gateway import support
from tests.gateway.test_maps import junction, mapem


def _heard():
    place = support.south_of_line(100)
    asking = support.package(NOW_MS + 12_000, to=2)
    minute, second = support.of_the_year(NOW_MS + 12_000)
    request = {
        "id": {"id": 1},
        "requestID": 1,
        "requestType": 1,
        "inBoundLane": {"lane": 5},
        "outBoundLane": {"lane": 2},
    }
    position = {"position": {"lat": place[0], "long": place[1]}, "speed": {"speed": 500}}
    srm = {
        "timeStamp": minute,
        "second": 0,
        "requests": [{"request": request, "minute": minute, "second": second}],
        "requestor": {"id": {"stationID": 3}, "type": {"role": 1}, "position": position},
    }
    cam = {"stationID": 3, "latitude": place[0], "longitude": place[1], "speed": 10, "length": 12}
    uper = [
        support.cam(1, place, 10, length=12, made=NOW_MS),
        support.request(1, support.package(to=2), sent=NOW_MS),
        support.request(b"abcd", asking, position=place, speed=10, j2735=True),
        support.request(1, support.package(kind=support.CANCEL)),
    ]
    return [
        *(Message(support.IN, payload) for payload in uper),
        Message("vanetza/out/cam", json.dumps(cam).encode()),
        Message("vanetza/out/srem", json.dumps({"stationID": 3, "fields": {"srm": srm}}).encode()),
    ]


def _drive(lanes, messages):
    road = support.Road(now=NOW_MS, lanes=lanes, settings=Settings(layout=FOUR_WAY, window_ms=200))
    for message in messages:
        road.hear(message.payload, message.topic, read=bytes)
        road.wait(100, read=bytes)
    road.wait(300, read=bytes)
    road.assert_accounted_for()
    return road


def radio(folder):
    def run(path):
        heard = [m for _, m in samples.from_hex(path.read_bytes()) if not m.topic.startswith("v2i")]
        road = _drive(support.LANES, heard)
        return bool(road.grants) and not road.gateway.counts.undecodable

    seed = samples.as_hex((NOW_MS, message) for message in _heard())
    return Target([seed], mutations.traffic, run)


def maps(folder):
    def run(path):
        made = import_map(read_map(path), junction_id=None, speed_mps=10, length_m=5)
        save_layout(made.layout, folder / "layout")
        save_lanes(made.lanes, folder / "lanes")
        assert load_lanes(folder / "lanes") == made.lanes
        Unit(Settings(layout=load_layout(str(folder / "layout"))), ["x"])
        return True

    return Target([mapem(junction()), mapem(junction(), j2735=True)], mutations.raw, run)


def lanes(folder):
    heard = _heard()[2:]
    return Target(
        [support.LANES_FILE.read_bytes()],
        mutations.text,
        lambda path: _drive(load_lanes(path), heard) is not None,
    )
