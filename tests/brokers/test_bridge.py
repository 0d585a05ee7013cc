"""The shipped bridge.conf: a unit on the roadside's broker serves vehicles on the hub."""

import time

from rsu.brokers.accounts import Account
from rsu.brokers.local import Broker, free_port, shipped
from tests.support import rsu, rsu_json


def roadside(hub_port, **changes):
    port = free_port()
    config = shipped("bridge.conf").replace("listener 1884", f"listener {port}")
    for old, new in {":1883": f":{hub_port}", **changes}.items():
        config = config.replace(old, new)
    return Broker("mosquitto", config, port=port, url=f"mqtt://127.0.0.1:{port}")


def ask(vehicle, intersection, name, desired):
    vehicle.expect(f"v2i/{intersection}/status", online=True)
    vehicle.publish(f"v2i/{intersection}/report/{name}", {"seq": 1, "desired": desired})
    return vehicle.expect(f"v2i/{intersection}/allocation/{name}", status="granted")


def test_two_units_share_a_hub_and_outlast_its_restart(broker, serve, peer, tmp_path):
    desired = int(time.time()) * 1000 + 100_000
    with roadside(broker.port) as edge:
        serve("--window-ms", 0, intersection="main-street", url=edge.url)
        serve("--window-ms", 0, intersection="market", state=None)
        near, far = peer("v2i/#", url=edge.url), peer("v2i/#")
        first = ask(far, "main-street", "far", desired)
        assert first["start"] == ask(far, "market", "far", desired)["start"] == desired
        assert not any("market" in message.topic for message in near.drain())
        assert abs(ask(near, "main-street", "near", desired)["start"] - desired) >= 2000

        second = ["--intersection", "main-street", "--state", tmp_path / "second"]
        assert "main-street" in rsu("serve", "--broker", broker.url, *second, status=1).stderr

        broker.stop()
        broker.start()
        assert ask(peer("v2i/#"), "main-street", "far", desired) == first


def test_a_secured_hub_takes_the_bridge_under_its_own_account(secured_broker, serve, peer):
    secured_broker.setup.add({"main-street-bridge": Account("bridge", ("main-street",))})
    secured_broker.setup.add({"olga": Account("operator")})
    secured_broker.process.stop()
    secured_broker.process.start()
    login = secured_broker.login("main-street-bridge")
    changes = {
        "#remote_": "remote_",
        "PASSWORD": login["password"],
        "#bridge_cafile HUB/ca.crt": f"bridge_cafile {login['cafile']}",
        "persistence": f"user {secured_broker.setup.setting('user')}\npersistence",
    }
    desired = int(time.time()) * 1000 + 100_000
    with roadside(secured_broker.port, **changes) as edge:
        serve("--window-ms", 0, intersection="main-street", url=edge.url)
        ann = peer("v2i/#", url=secured_broker.url, **secured_broker.login("ann"))
        assert ask(ann, "main-street", "ann", desired)["start"] == desired
        ann.publish("v2i/main-street/command/ann", {"seq": 1, "action": "close"})
        flags = [*secured_broker.flags("olga"), "--intersection", "main-street"]
        result = rsu_json("operate", "revoke", "ann", *flags)
        assert (result["revoked"], result["closed"]) == (1, [])
