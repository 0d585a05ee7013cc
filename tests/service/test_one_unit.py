"""One unit an intersection, and no overlap when one follows another."""

import json
import shutil
import signal

from rsu.brokers.local import Broker, free_port, local_broker
from rsu.service import lease
from rsu.service.lease import Taken
from rsu.service.store import Store
from tests.fixtures import unpack
from tests.service.support import ANSWERS, GAP_MS, STATUS, SetMachine, ask, in_ms

CLAIM = "v2i/x/claim"


def rival_claim(**fields):
    claim = {"v": 1, "state": "serving", "unit": "u", "run": "r", "number": 1, "where": "afar"}
    return json.dumps(claim | {"now": in_ms(0), "since": 1, "clear_at": 0} | fields)


def test_a_second_unit_refuses_and_leaves_the_first_undisturbed(host, peer, tmp_path):
    host()
    client, desired = peer(ANSWERS, STATUS), in_ms(30_000)
    second = host(wait=False, state=tmp_path / "other", intersections=["w", "x"])
    assert "'x' is being served by another unit" in str(second.wait_ended())
    client.publish("v2i/x/report/a", {"seq": 1, "desired": desired})
    while "start" not in (heard := unpack(client.next().payload)):
        assert heard["online"]
    assert heard["start"] == desired


def test_a_second_process_on_the_same_state_is_refused(broker, host, launch, tmp_path):
    host()
    second = launch("--broker", broker.url, "--intersection", "y", "--state", tmp_path / "state")
    assert "another unit is running on the state" in second.failure()


def test_a_copy_of_the_state_is_another_unit(host, tmp_path):
    host().close()
    shutil.copytree(tmp_path / "state", tmp_path / "copy")
    host()
    assert isinstance(host(wait=False, state=tmp_path / "copy").wait_ended(), Taken)


def test_a_clone_of_the_whole_disk_on_another_machine_is_another_unit(host, monkeypatch, tmp_path):
    monkeypatch.setattr(Store, "identity", property(lambda _: "same", lambda *_: None), False)
    host(machine=SetMachine())
    clone = host(wait=False, state=tmp_path / "clone", machine=SetMachine())
    assert isinstance(clone.wait_ended(), Taken)


def test_units_of_different_intersections_share_a_broker(host, peer):
    units = [host(wait=False, state=None, intersections=[name]) for name in "xy"]
    client, desired = peer(ANSWERS), in_ms(30_000)
    assert [ask(client, "a", desired, place=name)["start"] for name in "xy"] == [desired] * 2
    assert [unit.error for unit in units] == [None, None]


def test_of_units_that_start_at_once_exactly_one_serves(host, monkeypatch):
    monkeypatch.setattr(lease, "GLANCE_S", 0.05)
    for turn in range(8):
        names = [f"{turn}-{number}" for number in range(30)]
        units = [host(wait=False, state=None, intersections=names) for _ in range(3)]
        for unit in units:
            unit.wait_ready_or_ended()
        assert sorted(unit.online for unit in units) == [False, False, True]
        assert all(isinstance(unit.error, type(None) if unit.online else Taken) for unit in units)
        for unit in units:
            unit.close()


def test_a_restart_after_a_crash_does_not_wait_to_listen(serve, host, monkeypatch):
    unit = serve("--intersection", "x", "--intersection", "y")
    unit.kill()
    unit.wait()
    monkeypatch.setattr(lease, "GLANCE_S", 3600)
    monkeypatch.setattr(lease, "LISTEN_S", 3600)
    assert host(intersections=["x", "y"]).online


def test_a_stale_status_and_claim_stop_nobody_but_a_live_status_does(host, peer, monkeypatch):
    client = peer("v2i/+/claim")
    for name in "xy":
        client.publish(f"v2i/{name}/status", '{"online": true, "now": 5}', retain=True)
    client.publish(CLAIM, rival_claim(), retain=True)
    monkeypatch.setattr(lease, "LISTEN_S", 0.2)
    host()
    monkeypatch.setattr(lease, "LISTEN_S", 3600)
    second = host(wait=False, state=None, intersections=["y"])
    client.expect("v2i/y/claim", state="asking")
    # One of each may be a bridge's replay: the unit asks again, and does not give up.
    client.publish("v2i/y/status", '{"online": true, "now": 6}', retain=True)
    client.publish("v2i/y/claim", rival_claim())
    client.expect("v2i/y/claim", state="asking")
    client.publish("v2i/y/status", '{"online": true, "now": 7}', retain=True)
    assert isinstance(second.wait_ended(), Taken)


def test_a_successor_with_no_state_keeps_clear_even_after_its_own_restart(
    serve, host, peer, tmp_path
):
    client, desired = peer(ANSWERS), in_ms(60_000)
    first = serve("--window-ms", 0, state=tmp_path / "lost")
    ask(client, "a", desired)
    first.kill()
    host().close()
    host()
    assert ask(client, "b", desired)["start"] >= desired + GAP_MS


def test_a_successors_first_claim_takes_on_the_bound_that_it_replaces(host, peer):
    client, clear_at = peer(CLAIM), in_ms(60_000)
    client.publish(CLAIM, rival_claim(state="stopped", clear_at=clear_at), retain=True)
    host()
    assert client.expect(state="serving")["clear_at"] >= clear_at


def test_a_stored_grant_is_not_repeated_while_another_units_may_lie_on_it(host, peer):
    machine, client, desired = SetMachine(), peer(ANSWERS), in_ms(60_000)
    first = host(machine=machine)
    ask(client, "a", desired)
    first.close()
    client.publish(CLAIM, rival_claim(state="stopped", clear_at=desired + GAP_MS), retain=True)
    host(machine=machine)
    client.subscribe(STATUS)
    client.publish("v2i/x/report/a", {"seq": 1, "desired": desired})
    assert [client.next().topic for _ in range(3)] == [STATUS] * 3
    machine.skipped_ms = 70_000
    assert client.expect(ANSWERS)["start"] == desired


def test_a_unit_that_wakes_from_a_stall_overlaps_nothing_of_its_successor(
    serve, host, peer, tmp_path, monkeypatch
):
    monkeypatch.setattr(lease, "LISTEN_S", 0.1)
    first = serve("--window-ms", 0, state=tmp_path / "first")
    client, desired = peer(ANSWERS, CLAIM), in_ms(60_000)
    first.send_signal(signal.SIGSTOP)
    # The first unit reads this report before it reads of its successor.
    client.publish("v2i/x/report/a", {"seq": 1, "desired": desired})
    for _ in range(200):
        client.publish("v2i/x/report/filler", bytes(4000))
    second = host()
    assert ask(client, "b", desired)["start"] == desired
    first.send_signal(signal.SIGCONT)
    assert isinstance(second.wait_ended(), Taken)
    first.terminate()
    first.wait()
    client.publish("v2i/x/allocation/end", b"")
    while (message := client.next(ANSWERS)).topic != "v2i/x/allocation/end":
        assert unpack(message.payload)["status"] != "granted" or message.topic.endswith("/b")


def test_after_a_split_only_an_older_rival_that_answers_stops_the_unit(host, peer):
    unit, client = host(), peer(ANSWERS, CLAIM)
    client.publish(CLAIM, rival_claim())
    run = client.expect(CLAIM, to="r")["run"]
    client.publish(CLAIM, rival_claim(to=run, run="younger", since=2**50))
    client.expect(CLAIM, to="younger", state="serving")
    grant = ask(client, "a", in_ms(30_000))
    client.publish(CLAIM, rival_claim(to=run))
    assert "afar" in str(unit.wait_ended())
    assert client.expect(CLAIM, state="stopped")["clear_at"] >= grant["end"]


def test_when_parted_brokers_are_bridged_the_later_starter_stops(broker, host, peer):
    with local_broker(kind="mosquitto") as other:
        first, second = host(), host(url=other.url, state=None)
        port = free_port()
        config = f"listener {port} 127.0.0.1\nlog_dest stderr\n" + "".join(
            f"connection to{side.port}\naddress 127.0.0.1:{side.port}\ntopic v2i/# both 1\n"
            for side in (broker, other)
        )
        with Broker("mosquitto", config, port=port, url=""):
            assert isinstance(second.wait_ended(), Taken)
            assert ask(peer(ANSWERS, url=other.url), "a", in_ms(30_000))["status"] == "granted"
    assert first.error is None


def test_a_second_unit_of_the_same_account_refuses_though_it_throws_the_first_off(
    secured_broker, launch, peer, tmp_path
):
    flags = (*secured_broker.flags("unit"), "--intersection", "x", "--window-ms", 0)
    first = launch(*flags, "--state", tmp_path / "first")
    first.event("serving")
    assert "being served" in launch(*flags, "--state", tmp_path / "second").failure()
    ann = peer("v2i/x/allocation/ann", url=secured_broker.url, **secured_broker.login("ann"))
    assert ask(ann, "ann", in_ms(30_000))["status"] == "granted"
    assert first.process.poll() is None
