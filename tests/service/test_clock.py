"""No step of the system clock brings two grants together in real time."""

import pytest

from rsu.service import lease
from rsu.service.clock import Clock
from rsu.service.station import SETTLE_MS
from tests.service.support import ANSWERS, GAP_MS, STATUS, SetMachine, ask, in_ms, live_status

HOUR_MS = 3_600_000
either_way = pytest.mark.parametrize("step_ms", [HOUR_MS, -HOUR_MS])


def hours_off(status, machine):
    return round((status["now"] - in_ms(machine.skipped_ms)) / HOUR_MS)


@either_way
def test_a_step_waits_until_the_grants_have_passed(host, peer, step_ms):
    machine, client, desired = SetMachine(), peer(ANSWERS), in_ms(60_000)
    host(machine=machine)
    grant = ask(client, "a", desired)
    machine.step_ms = step_ms
    watcher = peer(STATUS)
    assert [hours_off(live_status(watcher), machine) for _ in range(2)] == [0, 0]
    assert ask(client, "b", desired)["start"] == desired + GAP_MS
    assert ask(client, "a", desired) == grant

    machine.skipped_ms = 70_000
    while not hours_off(live_status(watcher), machine):
        pass
    machine.skipped_ms += SETTLE_MS
    desired = in_ms(machine.skipped_ms + step_ms + 30_000)
    assert ask(client, "c", desired)["start"] == desired


def test_vehicles_hear_the_new_time_for_a_while_before_any_is_answered(host, peer):
    machine = SetMachine()
    host(machine=machine)
    client = peer(ANSWERS, STATUS)
    machine.step_ms = HOUR_MS
    while not hours_off(live_status(client), machine):
        pass
    client.publish("v2i/x/report/a", {"seq": 1, "desired": in_ms(HOUR_MS + 30_000)})
    assert client.next().topic == STATUS
    assert client.expect(ANSWERS)["status"] == "granted"


@either_way
def test_a_step_between_two_runs_leaves_the_units_time_as_it_was(host, peer, step_ms):
    machine, client, desired = SetMachine(), peer(ANSWERS), in_ms(60_000)
    first = host(machine=machine)
    grant = ask(client, "a", desired)
    first.close()
    machine.step_ms = step_ms
    host(machine=machine)
    assert ask(client, "b", desired)["start"] == desired + GAP_MS
    assert ask(client, "a", desired) == grant


def test_with_no_grant_to_keep_a_restart_takes_the_systems_time_at_once(host, peer, tmp_path):
    machine = SetMachine()
    host(machine=machine).close()
    machine.step_ms = -HOUR_MS
    watcher = peer(STATUS)
    host(machine=machine, record=tmp_path / "run.jsonl")
    assert hours_off(live_status(watcher), machine) == -1


@either_way
def test_after_a_reboot_the_unit_is_silent_until_its_grants_have_passed(
    host, peer, step_ms, caplog, monkeypatch
):
    monkeypatch.setattr(lease, "LISTEN_S", 0)
    machine, client = SetMachine(), peer(ANSWERS)
    first = host(machine=machine)
    ask(client, "a", in_ms(100_000))
    first.close()
    machine.reboot()
    machine.step_ms = step_ms
    watcher = peer(STATUS, "v2i/y/status")
    second = host(machine=machine, wait=False)
    # A unit that started later, and had to listen first, is the measure of time enough.
    host(state=None, intersections=["y"])
    assert not second.online
    assert "waiting until the stored grants have passed" in caplog.text
    machine.skipped_ms = 103_000
    assert hours_off(live_status(watcher), machine) == step_ms / HOUR_MS
    machine.skipped_ms += SETTLE_MS
    desired = in_ms(machine.skipped_ms + step_ms + 115_000)
    assert ask(client, "b", desired)["start"] == desired


@pytest.mark.parametrize(
    ("down_ms", "up_ms", "step_ms"),
    [(0, 0, HOUR_MS), (50_000, 9000, 0), (0, 9000, -HOUR_MS), (1000, 9000, HOUR_MS)],
)
def test_the_time_surely_passed_over_a_reboot_is_never_more_than_the_truth(down_ms, up_ms, step_ms):
    machine = SetMachine()
    began_ms, last = in_ms(0), Clock(machine).read()
    machine.skipped_ms += down_ms
    machine.reboot()
    machine.skipped_ms += up_ms
    machine.step_ms = step_ms
    clock = Clock(machine, last)
    assert not clock.resumed
    least_ms = clock.least_elapsed_ms(last)
    assert (up_ms if step_ms >= 0 else 0) <= least_ms <= in_ms(down_ms + up_ms + 100) - began_ms
