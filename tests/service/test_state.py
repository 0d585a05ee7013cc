"""A grant is on disk before it is published, and what cannot be trusted is not used."""

import contextlib
import resource
import shutil
import sqlite3
import threading

import pytest

from rsu.errors import InputError, RunError
from rsu.layout import FOUR_WAY
from rsu.service.clock import Clock, Machine
from rsu.service.store import Store
from rsu.settings import Settings
from rsu.unit import Record
from tests.fixtures import PATIENCE_S, unpack
from tests.service.support import ANSWERS, GAP_MS, STATUS, SetMachine, ask, in_ms

READING = Clock(Machine()).read()


def record_of(vehicle):
    return Record("x", vehicle, 1, "granted", "json", 9, start_ms=123456789)


def stored(folder):
    with contextlib.closing(Store(folder)) as store:
        return store.records


@pytest.fixture
def crashed(tmp_path):
    """A store as a crash leaves it: 300 commits, of which the last 20 are in the log alone."""
    for numbers in (range(280), range(280, 300)):
        with contextlib.closing(Store(tmp_path / "live")) as store:
            for number in numbers:
                store.write({("x", f"v{number}"): record_of(f"v{number}")}, READING)
            shutil.copytree(tmp_path / "live", tmp_path / "crashed", dirs_exist_ok=True)
    return tmp_path / "crashed"


def test_after_a_kill_a_repeat_gets_the_same_slot_and_others_keep_clear(serve, peer):
    client, desired = peer(ANSWERS), in_ms(60_000)
    unit = serve("--window-ms", 0)
    grant = ask(client, "a", desired)
    unit.kill()
    unit.wait()
    serve("--window-ms", 0)
    assert ask(client, "b", desired)["start"] == desired + GAP_MS
    assert ask(client, "a", desired) == grant


def test_a_grant_waits_for_the_disk_and_holds_up_only_its_own_vehicle(host, peer, monkeypatch):
    host()
    disk, write = threading.Event(), Store.write

    def slow_write(*arguments, **named):
        assert disk.wait(PATIENCE_S)
        write(*arguments, **named)

    monkeypatch.setattr(Store, "write", slow_write)
    client = peer(ANSWERS)
    client.publish("v2i/x/report/a", {"seq": 1, "desired": in_ms(30_000)})
    client.publish("v2i/x/report/a", {"seq": 2, "type": "cancel"})
    client.publish("v2i/x/report/b", {"seq": 1, "type": "cancel"})
    assert client.expect()["vehicle"] == "b"
    disk.set()
    assert [client.expect()["status"] for _ in range(2)] == ["granted", "released"]


def test_a_full_disk_ends_the_run_with_every_published_grant_stored(broker, launch, peer, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    flags = ("--broker", broker.url, "--intersection", "x", "--state", tmp_path, "--window-ms", 0)
    unit = launch(*flags, preexec_fn=limit_files)
    unit.event("serving")
    client, starts = peer(ANSWERS, STATUS), {}
    for number in range(500):
        client.publish(f"v2i/x/report/v{number}", {"seq": 1, "desired": in_ms(30_000)})
        while (heard := unpack(client.next().payload)).get("online"):
            pass
        if "online" in heard:
            break
        starts[heard["vehicle"]] = heard["start"]
    assert "nothing is granted" in unit.failure()
    assert 0 < len(starts) < 500
    assert starts.items() <= {r.vehicle: r.start_ms for r in stored(tmp_path)}.items()


def test_a_state_removed_while_in_use_grants_nothing_more(host, peer, tmp_path):
    unit, client = host(), peer(ANSWERS, STATUS)
    shutil.rmtree(tmp_path / "state")
    client.publish("v2i/x/report/a", {"seq": 1, "desired": in_ms(30_000)})
    assert "removed or replaced" in str(unit.wait_ended())
    while (heard := unpack(client.next().payload)) != heard | {"online": False}:
        assert heard.get("online")


def test_a_crashed_store_has_every_record(crashed):
    assert set(stored(crashed)) == {record_of(f"v{number}") for number in range(300)}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("state.sqlite3", lambda data: b"nonsense" * 1000),
        ("state.sqlite3", lambda data: b""),
        ("state.sqlite3", lambda data: data[: len(data) // 2]),
        ("state.sqlite3", lambda data: data.replace(b"123456789", b"123456780")),
        ("state.sqlite3-wal", lambda data: b""),
        ("state.sqlite3-wal", lambda data: data[:-5000] + bytes(5000)),
    ],
)
def test_a_damaged_store_is_refused_each_time(crashed, name, damage):
    (crashed / name).write_bytes(damage((crashed / name).read_bytes()))
    for _ in range(2):
        with pytest.raises(RunError, match=r"is damaged .* nothing is granted"):
            Store(crashed)


@pytest.mark.parametrize(
    ("change", "words"),
    [("user_version = 3", "has version 3"), ("application_id = 7", "another program's")],
)
def test_a_newer_or_foreign_store_is_refused_by_name(crashed, change, words):
    with contextlib.closing(sqlite3.connect(crashed / "state.sqlite3")) as database:
        database.execute(f"PRAGMA {change}")
    with pytest.raises(InputError, match=words):
        Store(crashed)


def test_odd_names_come_back_as_they_were_and_can_be_deleted(tmp_path):
    names = ["'); DROP TABLE records;--", '"\\u0000', "é😀\u2028", "1", "null"]
    for change, left in ((record_of, set(names)), (lambda _name: None, set())):
        with contextlib.closing(Store(tmp_path)) as store:
            store.write({("x", name): change(name) for name in names}, READING)
        assert {record.vehicle for record in stored(tmp_path)} == left


@pytest.mark.parametrize("change", [{"layout": FOUR_WAY}, {"tick_ms": 50, "crossing_ms": 200}])
def test_a_restart_with_another_layout_or_grid_stays_behind_old_grants(host, peer, change):
    client, desired = peer(ANSWERS), in_ms(60_000)
    first = host()
    grant = ask(client, "a", desired)
    first.close()
    host(settings=Settings(window_ms=0, **change))
    assert ask(client, "b", desired, movement="east-left")["start"] >= desired + GAP_MS
    assert ask(client, "a", desired) == grant


def test_grants_of_an_intersection_left_out_of_one_run_are_there_for_the_next(host, peer):
    client, desired = peer(ANSWERS), in_ms(60_000)
    first = host()
    ask(client, "a", desired)
    first.close()
    host(intersections=["y"]).close()
    host()
    assert ask(client, "b", desired)["start"] == desired + GAP_MS


def test_vehicles_that_vanished_leave_the_store(host, peer, tmp_path):
    machine, client = SetMachine(), peer(ANSWERS)
    unit = host(machine=machine)
    for number in range(20):
        ask(client, f"v{number}", in_ms(10_000))
    machine.skipped_ms = 200_000
    ask(client, "last", in_ms(210_000))
    unit.close()
    assert [record.vehicle for record in stored(tmp_path / "state")] == ["last"]
