"""What each account can and cannot do on a real Mosquitto.

Mosquitto never says no: it drops. So each test sends a message that must pass after the one that
must not, and looks at what came before it.
"""

import contextlib
import socket
import ssl
import time

import paho.mqtt.client as mqtt
import pytest

from rsu.brokers.accounts import Account
from tests.fixtures import unpack

TOPICS = [
    *(
        f"v2i/x/{kind}/{who}"
        for kind in ("report", "allocation", "bill")
        for who in ("ann", "bob", "v2x-7")
    ),
    *(
        f"v2i/x/{kind}/{who}"
        for kind in ("command", "result")
        for who in ("olga", "ann", "fleet", "far-operator")
    ),
    *(f"v2i/x/detection/{who}" for who in ("radar", "sim", "ann")),
    "v2i/x/hold",
    "v2i/x/held",
    "v2i/x/heads",
    "v2i/x/report/observer",
    "v2i/x/status",
    "v2i/x/layout",
    "v2i/x/claim",
    "v2x/uper/in",
    "vanetza/out/srem",
    "vanetza/in/ssem",
    "elsewhere",
]
ANNOUNCED = {"v2i/x/status", "v2i/x/layout"}
PUBLIC = {*ANNOUNCED, "v2i/x/heads"}
DETECTIONS = {topic for topic in TOPICS if "/detection/" in topic}
REPORTS = {topic for topic in TOPICS if "/report/" in topic}
ALLOCATIONS = {topic for topic in TOPICS if "/allocation/" in topic}
BILLS = {topic for topic in TOPICS if "/bill/" in topic}
COMMANDS = {topic for topic in TOPICS if "/command/" in topic}
RESULTS = {topic for topic in TOPICS if "/result/" in topic}
OURS = {topic for topic in TOPICS if topic.startswith("v2i/")}
UNOWNED = {"v2i/x/report/v2x-7", "v2i/x/report/observer"}
MADE_UP = {*UNOWNED, "v2i/x/detection/sim"}
WRITES_AND_READS = {
    "ann": ({"v2i/x/report/ann"}, {"v2i/x/allocation/ann", "v2i/x/bill/ann", *PUBLIC}),
    "unit": (
        {*ALLOCATIONS, *BILLS, *RESULTS, *ANNOUNCED, "v2i/x/claim", "v2i/x/held"},
        {*REPORTS, *COMMANDS, *DETECTIONS, *PUBLIC, "v2i/x/claim", "v2i/x/hold"},
    ),
    "lights": ({"v2i/x/hold", "v2i/x/heads"}, {"v2i/x/held", *DETECTIONS, *PUBLIC}),
    "radar": ({"v2i/x/detection/radar"}, PUBLIC),
    "pole": (set(), PUBLIC),
    "olga": ({"v2i/x/command/olga"}, {"v2i/x/result/olga", *PUBLIC}),
    "far-operator": (set(), PUBLIC),
    "bridge": (OURS - COMMANDS, OURS),
    "observer": (
        set(),
        OURS - {"v2i/x/report/observer"},
    ),
    "fleet": (
        MADE_UP,
        {*UNOWNED, "v2i/x/allocation/v2x-7", "v2i/x/bill/v2x-7", *PUBLIC, *RESULTS}
        - {"v2i/x/result/ann"},
    ),
    "gateway": (
        {*MADE_UP, "v2x/uper/in", "vanetza/in/ssem"},
        {
            "v2i/x/allocation/v2x-7",
            "v2i/x/held",
            "v2x/uper/in",
            "vanetza/out/srem",
            *PUBLIC,
            *RESULTS,
        }
        - {"v2i/x/result/ann"},
    ),
    "radio": ({"v2x/uper/in", "vanetza/out/srem"}, {"v2x/uper/in", "vanetza/in/ssem", *PUBLIC}),
    "far-unit": (set(), PUBLIC),
}


@pytest.fixture
def join(secured_broker, peer):
    def connect(account, *topics, **options):
        return peer(*topics, url=secured_broker.url, **secured_broker.login(account) | options)

    return connect


@pytest.fixture
def root(secured_broker, join):
    """An account that may do anything, by extra.acl, and hears everything."""
    setup = secured_broker.setup
    (setup.folder / "extra.acl").write_text("user root\ntopic readwrite #\n")
    setup.add({"root": Account("observer"), "far-unit": Account("unit", ("y", "main street"))})
    setup.add({"olga": Account("operator"), "far-operator": Account("operator", ("y",))})
    setup.add({"bridge": Account("bridge"), "lights": Account("signals")})
    setup.add({"radar": Account("detector"), "pole": Account("lamp")})
    secured_broker.process.stop()
    secured_broker.process.start()
    return join("root", "#")


def heard_so_far(listener, root):
    root.publish("v2i/last/status", b"")
    topics = []
    while (topic := listener.next().topic) != "v2i/last/status":
        topics.append(topic)
    return set(topics)


@pytest.mark.parametrize("account", WRITES_AND_READS)
def test_an_account_writes_and_reads_just_what_its_role_needs(account, join, root):
    writes, reads = WRITES_AND_READS[account]
    client = join(account)
    for topic in TOPICS:
        client.publish(topic, b"1")
    assert heard_so_far(root, root) == writes
    client.subscribe("#", "$SYS/#", "$share/group/v2i/#")
    for topic in TOPICS:
        root.publish(topic, b"1")
    assert heard_so_far(client, root) == reads


def test_a_confined_unit_works_at_its_own_intersections(join, root):
    join("far-unit").publish("v2i/main street/allocation/ann", b"1")
    assert heard_so_far(root, root) == {"v2i/main street/allocation/ann"}


@pytest.mark.parametrize("topic", ["v2i/x/status", "v2i/x/report/bob", "v2i/x/report/ann"])
def test_a_will_obeys_the_same_rules(topic, secured_broker, join, root):
    login = secured_broker.login("ann")
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.username_pw_set("ann", login["password"])
    client.tls_set(login["cafile"])
    client.will_set(topic, b"forged", 1, retain=True)
    answers = []
    client.on_connect = lambda *answer: answers.append(answer)
    client.connect("localhost", secured_broker.port)
    while not answers:
        client.loop()
    with contextlib.closing(client.socket()):
        join("ann")  # This ends the first connection, if it was accepted, so its will is due.
    assert heard_so_far(root, root) == {topic} & {"v2i/x/report/ann"}


@pytest.mark.parametrize(
    "change", [{"password": "wrong"}, {"username": "bob"}, {"username": "eve"}, {"username": None}]
)
def test_a_wrong_login_is_refused(change, join):
    with pytest.raises(ConnectionRefusedError, match="Not authorized"):
        join("ann", **change)


@pytest.mark.parametrize("secured_broker", [{"client_certs": True}], indirect=True)
def test_a_clients_certificate_cannot_pose_as_the_broker(secured_broker):
    login = secured_broker.login("ann")
    posing = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    posing.load_cert_chain(login["certfile"], login["keyfile"])
    trusting = ssl.create_default_context(cafile=login["cafile"])
    trusting.check_hostname = False
    near, far = socket.socketpair()
    near.setblocking(False)
    far.setblocking(False)
    with (
        trusting.wrap_socket(near, do_handshake_on_connect=False) as client,
        posing.wrap_socket(far, server_side=True, do_handshake_on_connect=False) as server,
        pytest.raises(ssl.SSLCertVerificationError, match="purpose"),
    ):
        for side in (client, server) * 3:
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()


def test_one_vehicle_cannot_touch_anothers_slot_or_the_unit(secured_broker, serve, join):
    watch = secured_broker.login("observer")
    flags = secured_broker.flags("unit")[2:]
    unit = serve(*flags, "--window-ms", 0, url=secured_broker.url, watch=watch)
    observer = join("observer", "v2i/x/status")
    bob = join("bob", "v2i/x/allocation/bob")
    report = {"seq": 1, "desired": int(time.time() * 1000) + 60_000}
    # She takes the unit's client id, which the broker has made its account's name.
    ann = join("ann", "#", client_id="unit")
    bob.publish("v2i/x/report/bob", report)
    grant = bob.expect(status="granted")

    ann.publish("v2i/x/report/bob", {"seq": 2, "type": "cancel"})
    ann.publish("v2i/x/allocation/bob", grant | {"start": 0})
    ann.publish("v2i/x/status", b'{"online": false}', retain=True)
    ann.publish("v2i/x/claim", b"{}", retain=True)
    ann.publish("v2i/x/report/ann", report)
    while (message := ann.next()).topic != "v2i/x/allocation/ann":
        assert message.topic == "v2i/x/status"
    assert abs(unpack(message.payload)["start"] - grant["start"]) >= 2000

    bob.publish("v2i/x/report/bob", report)
    assert bob.expect() == grant
    statuses = [*observer.drain(), observer.next()]
    assert all(unpack(status.payload)["online"] for status in statuses)
    assert (unit.poll(), bob.disconnections) == (None, 0)
    assert secured_broker.login("unit")["password"] not in unit.log.read_text()
