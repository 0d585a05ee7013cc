"""Bytes and JSON: other people's, broken ones, and Vanetza-NAP's."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu.protocol import Message
from tests.gateway.support import (
    IN,
    LANES,
    NOW,
    Road,
    cam,
    frame,
    hex_lines,
    of_the_year,
    package,
    request,
    south_of_line,
    status_message,
    told,
    tshark,
    unix_ms,
)
from tests.support import outside_data

# isort: split
from rsu.gateway import uper, vanetza
from rsu.gateway.messages import Answer, Beacon

AT = NOW + 20_000
SREM, CAM = "vanetza/out/srem", "vanetza/out/cam"


def usdot(name):
    return json.loads(outside_data(f"v2x/jpo-ode/{name}").read_text())["payload"]["data"]


def vanetza_srem(**requestor):
    minute, second = of_the_year(AT)
    asked = {
        "id": {"region": 0, "id": 1},
        "requestID": 3,
        "requestType": 1,
        "inBoundLane": {"lane": 5},
        "outBoundLane": {"lane": 2},
    }
    body = {
        "second": 0,
        "sequenceNumber": 6,
        "requests": [{"request": asked, "minute": minute, "second": second, "duration": 900}],
        "requestor": {"id": {"stationID": 12}, "type": {"role": 1, "hpmsType": 6}} | requestor,
    }
    header = {"protocolVersion": 2, "messageID": 9, "stationID": 12}
    return {
        "timestamp": 1.5,
        "rssi": -70,
        "stationID": 12,
        "fields": {"header": header, "srm": body},
    }


def vanetza_cams():
    latitude, longitude = south_of_line(150)
    point = {"latitude": latitude, "longitude": longitude}
    vehicle = {"speed": {"speedValue": 15.0}, "vehicleLength": {"vehicleLengthValue": 4.5}}
    parameters = {
        "basicContainer": {"referencePosition": point},
        "highFrequencyContainer": {"basicVehicleContainerHighFrequency": vehicle},
    }
    nested = {"generationDeltaTime": 1, "camParameters": parameters}
    return [
        {"stationID": 12, "speed": 15, "length": 4.5, **point},
        {"fields": {"header": {"stationID": 12}, "cam": nested}},
        {"fields": {"header": {"stationId": 12}, "cam": nested}},
    ]


def test_usdots_srm_decodes_to_its_own_values():
    expected = usdot("expected-srm.json")
    srm = uper.decode(*hex_lines("jpo-ode/SrmReceiverTest_ValidData.txt"))
    ((ours,), (theirs,)) = srm.body.requests, expected["requests"]["signalRequestPackage"]
    point = expected["requestor"]["position"]["position"]
    assert srm.standard == "j2735"
    assert (srm.body.second, srm.body.sequence_number) == (
        expected["second"],
        expected["sequenceNumber"],
    )
    assert theirs["request"] == {
        "id": {"id": ours.request.id.id},
        "requestID": ours.request.number,
        "requestType": {1: "priorityRequest"}[ours.request.request_type],
        "inBoundLane": {"lane": ours.request.in_bound_lane.lane},
        "outBoundLane": {"lane": ours.request.out_bound_lane.lane},
    }
    assert (ours.minute, ours.second) == (theirs.get("minute"), theirs.get("second"))
    assert srm.body.requestor.id.station == expected["requestor"]["id"]["stationID"]
    assert expected["requestor"]["type"] == {
        "role": {1: "publicTransport"}[srm.body.requestor.type.role]
    }
    assert srm.position == (point["latitude"], point["longitude"])


def test_usdots_ssm_decodes_to_its_own_values_and_ours_has_its_form():
    expected = usdot("expected-ssm.json")
    (junction,) = expected["status"]["signalStatus"]
    (theirs,) = junction["sigStatus"]["signalStatusPackage"]
    (sample,) = hex_lines("jpo-ode/SsmReceiverTest_ValidSSM.txt")
    read = status_message(sample)
    assert (read["second"], read["status"][0]["id"]) == (expected["second"], junction["id"])
    station, number = theirs["requester"]["id"]["stationID"], theirs["requester"]["request"]
    assert told(sample) == {
        "requester": theirs["requester"] | {"id": ("stationID", station)},
        "inboundOn": ("lane", theirs["inboundOn"]["lane"]),
        "status": theirs["status"],
    }
    srm = uper.decode(request(station, package(lane=23, number=number), j2735=True))
    ours, wanted = (
        told(uper.encode(Answer(srm, *srm.body.requests, "granted"), 0, 0, NOW)),
        told(sample),
    )
    wanted["requester"] |= wanted["requester"].pop("typeData")
    assert ours == wanted


def test_the_etsi_srem_decodes_to_its_published_values_and_is_granted():
    (payload,) = hex_lines("etsi-uper/srem.hex")
    body = uper.decode(payload).body
    (asked,) = body.requests
    assert (asked.request.id.id, asked.request.in_bound_lane.lane) == (123, 1)
    assert (body.time_stamp, body.second) == (29_657, 37_000)
    assert (asked.minute, asked.second) == (29_658, 34_000)
    road = Road(now=unix_ms(2026, 1, 21, 14, 17, 37))
    road.hear(payload)
    (answer,) = road.wait(5000)
    assert (answer["status"], answer["minute"], answer["second"]) == ("granted", 29_658, 34_000)


def test_the_etsi_cam_decodes_as_tshark_reads_it(tmp_path):
    (payload,) = hex_lines("etsi-uper/cam.hex")
    theirs = {name.lower(): values[0] for name, values in tshark(payload, tmp_path).items()}
    assert uper.decode(payload) == Beacon(
        "cam",
        f"v2x-{theirs['stationid']}",
        int(theirs["generationdeltatime"]),
        (int(theirs["latitude"]) / 1e7, int(theirs["longitude"]) / 1e7),
        int(theirs["speedvalue"]) / 100,
        int(theirs["vehiclelengthvalue"]) / 10,
        int(theirs["headingvalue"]) / 10,
        int(theirs["stationtype"]),
    )


@pytest.mark.parametrize(
    ("name", "station", "expected"),
    [
        ("2023_out_cam_nested", {}, ("v2x-148", 100, (0, 0), 0, 1, 0, 6)),
        ("v1.3_in_cam_flat", {}, ("v2x-1", None, (40, -8), None, 10, None, 15)),
        ("v1.4_out_cam", {}, ("v2x-175", 48_152, None, None, None, None, 2)),
        (
            "v1.4_in_cam",
            {"stationID": 5},
            ("v2x-5", 13_190, (40.62834930419922, -8.654390335083008), 8.7, None, 153, 5),
        ),
    ],
)
def test_vanetzas_own_cams_decode(name, station, expected):
    document = json.loads(outside_data(f"v2x/vanetza/{name}.json").read_text())
    assert vanetza.decode_cam(json.dumps(document | station).encode()) == ("cam", *expected)


@pytest.mark.parametrize(
    ("identity", "answered"),
    [
        ({"stationID": 12}, {"stationID": 12}),
        ({"entityID": "0A0B0C0D"}, {"entityID": "0A0B0C0D"}),
        ({}, {"stationID": 12}),
    ],
)
def test_vanetza_is_answered_with_a_bare_body_on_its_own_topic(identity, answered):
    road = Road()
    road.hear(json.dumps(vanetza_srem(id=identity)).encode(), SREM, read=json.loads)
    minute, _ = of_the_year(NOW)
    status = {
        "requester": {"id": answered, "request": 3, "sequenceNumber": 6, "role": 1},
        "inboundOn": {"lane": 5},
        "outboundOn": {"lane": 2},
        "minute": minute,
        "second": 20_000,
        "duration": 2000,
        "status": 4,
    }
    junction = {"sequenceNumber": 2, "id": {"region": 0, "id": 1}, "sigStatus": [status]}
    assert road.wait(5000, read=json.loads) == [
        {"timeStamp": minute, "second": 5000, "sequenceNumber": 2, "status": [junction]}
    ]
    assert {message.topic for message in road.radio} == {"vanetza/in/ssem"}


@pytest.mark.parametrize("heard", [None, *vanetza_cams()])
def test_vanetzas_units_give_the_earliest_time(heard):
    road, requestor = Road(lanes=LANES), {}
    if heard is None:
        point = dict(zip(("lat", "long"), south_of_line(150), strict=True))
        requestor = {"position": {"position": point, "speed": {"transmisson": 2, "speed": 750}}}
    else:
        road.hear(json.dumps(heard).encode(), CAM)
    road.hear(json.dumps(vanetza_srem(**requestor)).encode(), SREM, read=json.loads)
    assert road.reports[0]["earliest"] == pytest.approx(NOW + 10_000, abs=10)
    assert road.reports[0].get("length_m") == (heard and 4.5)


def test_a_long_frame_with_bytes_after_it_is_read():
    others = [package(AT, junction=number) for number in range(2, 22)]
    payload = request(7, *others, package(AT, to=2), j2735=True)
    assert payload[2] & 0x80
    (answer,) = Road(lanes=LANES).hear(payload + bytes(40))
    assert answer["status"] == "processing"


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        (IN, b"", "only 0 bytes"),
        (IN, b"hello, world", "no ETSI header"),
        (IN, request(7, package(AT)).hex().encode(), "hexadecimal text"),
        (IN, request(7, package(AT))[:12], "no whole SignalRequestMessage"),
        (IN, request(7, package(AT), j2735=True)[:-1], "declares"),
        (IN, bytes(5000), "limit is 4,096"),
        (SREM, b"[1]", "not a JSON object"),
        (SREM, b"{}", "fields.srm"),
        (SREM, b'{"a":' * 10_000, "nested too deeply"),
        (SREM, json.dumps(vanetza_srem(id={"entityID": "../#"})).encode(), "entityID"),
        (CAM, b'{"stationID": 1}', "latitude"),
        (CAM, b" " * 70_000, "limit is 65,536"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_undecodable_input_is_counted_and_named(topic, payload, cause):
    road = Road()
    assert road.hear(payload, topic) == []
    assert road.gateway.counts.undecodable == 1
    assert cause in road.gateway.notes.take()[0]


def test_other_and_retained_messages_are_only_counted():
    road = Road()
    road.hear(frame(31, bytes(37)))
    road.hear(request(7))
    road.carry(road.gateway.receive(Message(IN, request(7, package(AT)), retain=True), NOW))
    assert (road.gateway.counts.other_messages, road.radio, road.traffic) == (3, [], [])


def assert_still_serves(road):
    road.assert_accounted_for()
    assert road.ask(999, AT, to=2)["status"] == "processing"


_GOOD = [
    request(7, package(AT, to=2), sent=NOW, position=south_of_line(50), speed=9),
    request(b"abcd", package(AT, to=2), package(AT), j2735=True),
    cam(7, south_of_line(50), 9),
]
_JSON = st.none() | st.integers() | st.floats() | st.text(max_size=9) | st.sampled_from([[], {}])


@settings(max_examples=400)
@given(st.sampled_from(_GOOD), st.lists(st.integers(0, 999), min_size=1, max_size=5))
def test_flipped_bits_stop_nothing(payload, bits):
    changed, road = bytearray(payload), Road(lanes=LANES)
    for bit in bits:
        changed[bit // 8 % len(changed)] ^= 1 << bit % 8
    road.hear(bytes(changed))
    assert_still_serves(road)


@settings(max_examples=400)
@given(st.data(), st.integers(0, 3), _JSON)
def test_wrong_json_values_stop_nothing(data, which, value):
    point = {"position": {"lat": 50, "long": 8}, "speed": {"speed": 5}}
    document, road = [vanetza_srem(position=point), *vanetza_cams()][which], Road(lanes=LANES)

    def places(part):
        for key in part if isinstance(part, dict) else range(len(part)):
            yield part, key
            if isinstance(part[key], dict | list):
                yield from places(part[key])

    found = list(places(document))
    parent, key = found[data.draw(st.integers(0, len(found) - 1))]
    parent[key] = value
    road.hear(json.dumps(document).encode(), CAM if which else SREM, read=json.loads)
    assert_still_serves(road)
