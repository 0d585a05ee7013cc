"""Bills from a served unit, on a real broker."""

import contextlib
import json
import random
import signal
import sqlite3
import threading
import time

import pytest

from rsu.billing import Settlement
from rsu.errors import RunError
from rsu.logs import open_log, settle
from rsu.mqtt.transport import Transport
from rsu.protocol import decode_bill
from rsu.service.bill_store import BillStore
from rsu.settings import Settings
from tests.core.test_schemas import is_valid
from tests.fixtures import PATIENCE_S, unpack
from tests.service.support import ANSWERS, STATUS, SetMachine, ask, in_ms, live_status
from tests.support import rsu_json

BILLS = "v2i/x/bill/+"
HARM = 4.41


def next_bills(client, count):
    bills = [decode_bill(client.next(BILLS).payload) for _ in range(count)]
    return {bill.vehicle: bill for bill in bills}


def test_published_bills_are_those_of_the_log(host, peer, tmp_path):
    machine, client, log = SetMachine(), peer(ANSWERS, BILLS, STATUS), tmp_path / "unit.log"
    unit = host(settle=True, machine=machine, record=log)
    assert live_status(client)["bills"] is True
    desired = in_ms(30_000)
    ask(client, "a", desired)
    client.publish("v2i/x/report/b", json.dumps({"seq": 1, "desired": desired}).encode())
    client.expect("v2i/x/allocation/b")
    machine.skipped_ms += 40_000
    messages = [client.next(BILLS) for _ in "ab"]
    unit.close()
    assert [message.payload[:1] == b"{" for message in messages] == [False, True]
    assert all(is_valid("bill", unpack(m.payload)) and not m.retain for m in messages)
    bills = [decode_bill(message.payload) for message in messages]
    assert [(bill.bill, bill.cut) for bill in bills] == [(HARM, False), (0, False)]
    assert list(settle(open_log(log))) == bills


def test_bill_stays_open_over_a_restart_and_is_cut_by_a_reboot(host, peer):
    machine, client = SetMachine(), peer(ANSWERS, BILLS)
    desired, unit = in_ms(60_000), host(settle=True, machine=machine)
    ask(client, "a", desired)
    unit.close()
    unit = host(settle=True, machine=machine, settings=Settings(window_ms=0, seed=5))
    ask(client, "b", desired)
    machine.skipped_ms += 70_000
    bills = next_bills(client, 2)
    assert (bills["a"].bill, bills["a"].cut) == (HARM, False)
    ask(client, "c", desired + 20_000)
    ask(client, "d", desired + 20_000)
    unit.close()
    machine.reboot()
    machine.skipped_ms += 60_000
    host(settle=True, machine=machine)
    bills = next_bills(client, 2)
    assert (bills["c"].bill, bills["c"].cut, bills["c"].dividend > 0) == (HARM, True, True)


def test_no_grant_waits_for_settlement(host, peer, monkeypatch):
    stuck, go_on, tap = threading.Event(), threading.Event(), Settlement.tap

    def slow_tap(*arguments):
        stuck.set()
        assert go_on.wait(PATIENCE_S)
        tap(*arguments)

    monkeypatch.setattr(Settlement, "tap", slow_tap)
    machine, client, desired = SetMachine(), peer(ANSWERS, BILLS), in_ms(30_000)
    host(settle=True, machine=machine)
    ask(client, "a", desired)
    assert stuck.wait(PATIENCE_S)
    assert ask(client, "b", desired)["status"] == "granted"
    go_on.set()
    machine.skipped_ms += 40_000
    assert next_bills(client, 2)["a"].bill == HARM


@pytest.mark.parametrize(
    ("owner", "method", "copies"),
    [(BillStore, "write", 1), (Transport, "send", 1), (BillStore, "forget", 2)],
)
def test_unit_that_dies_at_any_stage_of_a_bill_sends_it_and_no_other(
    host, peer, monkeypatch, owner, method, copies
):
    real = getattr(owner, method)

    def die(self, first, *more):
        if method == "send" and "/bill/" not in first.topic:
            return real(self, first)
        raise RunError("dead")

    machine, client, collector, desired = SetMachine(), peer(ANSWERS), peer(BILLS), in_ms(30_000)
    with monkeypatch.context() as patch:
        patch.setattr(owner, method, die)
        unit = host(settle=True, machine=machine)
        ask(client, "a", desired)
        machine.skipped_ms += 40_000
        assert str(unit.wait_ended()) == "dead"
    host(settle=True, machine=machine)
    ask(client, "last", desired + 20_000)
    machine.skipped_ms += 40_000
    payloads = []
    while not (message := collector.next(BILLS)).topic.endswith("/last"):
        payloads.append(message.payload)
    assert (len(payloads), len(set(payloads))) == (copies, 1)


def test_across_kills_each_granted_trip_has_one_bill(serve, peer):
    flags = ("--settle", "--window-ms", 0, "--crossing-ms", 200, "--policy", "serial")
    client, collector, rng = peer(ANSWERS), peer(BILLS), random.Random(0)
    harms, unit = {}, serve(*flags)
    for life in range(3):
        for pair in range(3):
            desired, first = in_ms(1500) + 700 * pair, f"a{life}{pair}"
            starts = [ask(client, name, desired)["start"] for name in (first, f"b{life}{pair}")]
            harms |= {first: 0.09 if starts == [desired, desired + 300] else None}
            harms |= {f"b{life}{pair}": None}
        time.sleep(rng.uniform(0, 4))  # The kill falls before, among or after their bills.
        unit.send_signal(signal.SIGKILL)
        unit.wait()
        unit = serve(*flags)
    ask(client, "last", in_ms(4000))
    payloads = {}
    while not (message := collector.next(BILLS)).topic.endswith("/last"):
        payloads.setdefault(message.topic.rpartition("/")[2], set()).add(message.payload)
    assert {name: len(each) for name, each in payloads.items()} == dict.fromkeys(harms, 1)
    bills = {name: decode_bill(each.pop()) for name, each in payloads.items()}
    assert not any(bill.cut for bill in bills.values())
    assert all(bills[name].bill >= harm for name, harm in harms.items() if harm)
    assert any(harms.values())


def test_unit_with_no_state_sends_its_open_bills_as_it_stops(host, peer):
    client, unit = peer(ANSWERS, BILLS), host(settle=True, state=None)
    for name in "ab":
        ask(client, name, in_ms(60_000) // 10_000 * 10_000)
    unit.close()
    assert [bill.cut for bill in next_bills(client, 2).values()] == [True, True]


def test_damaged_bills_are_named_and_do_not_stop_a_unit_that_sends_none(host, peer, tmp_path):
    machine, client = SetMachine(), peer(ANSWERS, BILLS)
    unit = host(settle=True, machine=machine)
    ask(client, "a", in_ms(30_000))
    machine.skipped_ms += 40_000
    client.next(BILLS)
    unit.close()
    with contextlib.closing(sqlite3.connect(tmp_path / "state/bills.sqlite3")) as db, db:
        db.execute("UPDATE saved SET data = x'00' WHERE name = 'x'")
    error = host(settle=True, machine=machine, wait=False).wait_ended()
    assert "bills.sqlite3: a row does not match its checksum" in str(error)
    host(machine=machine)


def test_live_fleet_plays_its_tricks_and_each_trip_gets_one_bill(broker, serve, peer):
    serve("--settle", "--policy", "rolling", "--crossing-ms", 400)
    reports, collector = peer("v2i/x/report/+"), peer(BILLS)
    fleet = ("--rate", 30_000, "--count", 3, "--ahead-ms", 5000, "--seed", 0)
    liars = ("--strategic", 1, "--strategy", "reckless")
    results = rsu_json("vehicles", "--broker", broker.url, "--intersection", "x", *fleet, *liars)
    assert results["strategic"]["served"] == 3
    assert reports.expect(type="cancel") and reports.expect(weight=10)
    bills = next_bills(collector, 3)
    assert len(bills) == 3 and sum(bill.bill for bill in bills.values()) > 0
