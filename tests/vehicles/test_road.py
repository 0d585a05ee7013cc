"""Vehicles with bodies in time: no encounter with every safeguard on, and some with each off."""

import pytest
from msgspec.structs import replace

from rsu import InputError, Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.protocol import clock
from rsu.safety.road import Passage, Road
from rsu.unit import ground, recalls
from tests.support import rsu, rsu_json
from vehicle_agents import Impairment, Mix, Poisson, Trip, Trouble, driver, simulate, simulation

HOSTILE = Impairment(loss=0.3, jitter_ms=200, uplink_ms=800, downlink_ms=800)
CLOCKS = {"clock_error_ms": 3_600_000, "clock_step_ms": 3000, "drift_ppm": 150}
RESTARTS = {"restart_every_s": 120, "reboots": 0.3}


def run(link=HOSTILE, count=300, rate=700, mix=None, settings=None, **trouble):
    settings = Settings(seed=1, **settings or {})
    return simulate(
        Unit(settings, ["x"]),
        Poisson(settings, rate, count),
        impairment=link,
        mix=mix or Mix(),
        trouble=Trouble(**trouble),
    )


def preventable(results):
    return results.encounters.count - results.encounters.unpreventable


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY], ids=lambda layout: layout.name)
@pytest.mark.parametrize("policy", ["fcfs", "mechanism", "serial", "vcg", "rolling"])
def test_bad_links_clocks_and_restarts_bring_no_encounter(policy, layout):
    results = run(settings={"policy": policy, "layout": layout}, rate=500, **CLOCKS, **RESTARTS)
    assert (results.served, results.violations, results.encounters.count) == (300, 0, 0)


def test_liars_with_wrong_clocks_bring_none_either():
    results = run(count=100, mix=Mix(0.3), **CLOCKS)
    assert results.strategic.served and (results.served, results.verdict) == (100, "safe")


def trust_the_status(patch):
    patch.setattr(clock.Bounds, "of", lambda answer, now_ms: None)


def assume_a_symmetric_link(patch):
    real = clock.Bounds.of

    def of(answer, now_ms):
        bounds = real(answer, now_ms)
        return bounds and clock.Bounds(bounds.middle, bounds.middle, now_ms)

    patch.setattr(clock.Bounds, "of", of)


def follow_the_wall_clock(patch):
    patch.setattr(clock.OwnClock, "now_ms", lambda self: round(self._wall_ms()))


def forget_grants_at_a_restart(patch):
    patch.setattr(Unit, "records", lambda self: [])


def serve_at_once_after_a_reboot(patch):
    patch.setattr(simulation, "clear_ms_of", lambda kept: 0)


def leave_the_hold_out_of_the_gap(patch):
    patch.setattr("rsu.scheduling.separation._Held.hold_ms", 0)


@pytest.mark.parametrize(
    "switch_off",
    [
        trust_the_status,
        assume_a_symmetric_link,
        follow_the_wall_clock,
        forget_grants_at_a_restart,
        serve_at_once_after_a_reboot,
        leave_the_hold_out_of_the_gap,
    ],
)
def test_judge_finds_encounters_with_a_safeguard_off(switch_off, monkeypatch):
    trouble = CLOCKS | {"restart_every_s": 40, "reboots": 0.5}
    assert run(count=150, **trouble).encounters.count == 0
    switch_off(monkeypatch)
    assert preventable(run(count=150, **trouble)) > 0


def test_judge_finds_encounters_if_drift_is_not_allowed_for(monkeypatch):
    def far_ahead():
        settings = Settings(seed=1, horizon_ms=10**6)
        trips, trouble = Poisson(settings, 1000, 200), Trouble(drift_ppm=200)
        return simulate(Unit(settings, ["x"]), trips, ahead_ms=900_000, trouble=trouble)

    assert far_ahead().encounters.count == 0
    monkeypatch.setattr(clock, "MAX_DRIFT", 0)
    monkeypatch.setattr("rsu.protocol.booking.MAX_DRIFT", 0)
    assert preventable(far_ahead()) > 0


def stalling(**more):
    return run(
        Impairment(), 400, 1200, settings={"layout": FOUR_WAY}, stalls=0.05, stall_ms=20_000, **more
    )


def test_stalls_are_met_only_by_those_that_could_not_stop():
    results = stalling()
    assert (results.served, results.violations, preventable(results)) == (400, 0, 0)
    assert results.encounters.unpreventable and results.verdict == "unsafe"


def test_judge_finds_encounters_if_nothing_is_revoked(monkeypatch):
    monkeypatch.setattr(recalls.Recalls, "enforce", lambda self, now_ms: [])
    assert preventable(stalling()) > 0


def test_judge_finds_vehicles_that_heard_and_drove_on(monkeypatch):
    monkeypatch.setattr(driver.Driver, "_take_news", lambda *_: [])
    assert stalling().encounters.unheeded > 0


def urgent(link, braking_ms=2000, rate=1500, **settings):
    settings |= {"layout": FOUR_WAY, "emergency": ("ambulance-*",)}
    return run(link, 400, rate, settings=settings, emergencies=0.1, braking_ms=braking_ms)


def test_judge_finds_encounters_if_revoked_ground_is_given_away(monkeypatch):
    assert urgent(Impairment(), braking_ms=30_000, rate=2400).encounters.count == 0
    monkeypatch.setitem(ground.TRANSITIONS["booked"], "revoked", None)
    assert urgent(Impairment(), braking_ms=30_000, rate=2400).encounters.count > 0


def test_judge_finds_encounters_if_done_frees_ground_at_once(monkeypatch):
    def wide():
        layout = replace(SINGLE, conflict_ms=6000)
        settings = Settings(seed=1, layout=layout)
        trips = Poisson(settings, 400, 100)
        return simulate(Unit(settings, ["x"]), trips, ahead_ms=1000, trouble=Trouble())

    assert wide().encounters.count == 0
    monkeypatch.setitem(ground.TRANSITIONS["booked"], "done", None)
    assert preventable(wide()) > 0


@pytest.mark.parametrize("policy", ["mechanism", "rolling"])
def test_emergency_vehicles_wait_far_less_where_they_are_allowed(policy):
    with_flag = urgent(Impairment(), policy=policy)
    without = run(
        Impairment(), 400, 1500, settings={"layout": FOUR_WAY, "policy": policy}, emergencies=0.1
    )
    assert (with_flag.served, with_flag.verdict) == (400, "safe")
    assert with_flag.emergency.mean_deviation_s < without.emergency.mean_deviation_s / 4


def test_hold_covers_late_entries():
    late = {"late": 0.5, "late_ms": 1500}
    assert run(Impairment(), **late).encounters.count > 0
    assert run(Impairment(), **late, hold_ms=1500).encounters.count == 0


def test_no_shows_leave_their_slots_unused_unless_done_is_needed():
    assert run(Impairment(), 50, no_shows=0.2).served == 50
    stuck = run(Impairment(), 20, settings={"done_within_ms": 1000}, no_shows=0.2)
    assert stuck.rejections["closed"] and stuck.verdict == "safe"


@pytest.mark.parametrize(("apart_ms", "count"), [(1999, 1), (2000, 0)])
def test_two_meet_if_they_enter_less_than_the_crossing_apart(apart_ms, count):
    road = Road(Settings(layout=FOUR_WAY))
    for name, time_ms in (("north", 0), ("south", 0), ("east", apart_ms)):
        road.enter(Passage(Trip(name, 0, 0, f"{name}-straight"), time_ms, 2000))
    assert road.encounters.count == 2 * count


def test_command_counts_encounters_and_its_log_replays(tmp_path):
    log = tmp_path / "run.jsonl"
    flags = ["--layout=four-way", "--rate=1500", "--count=150", "--seed=1", "--stalls=0.05"]
    flags += ["--emergencies=0.1", "--emergency=ambulance-*", "--clock-error-ms=9000", "--loss=0.1"]
    results = rsu_json("simulate", *flags, "--record", log, status=1)
    assert results["encounters"]["count"] and results["emergency"]["served"]
    replayed = rsu_json("replay", log)
    assert (replayed["identical"], replayed["recorded"]["served"]) == (True, 150)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--stall-ms=5"], "--stall-ms needs --stalls"),
        (["--stalls=2"], "stalls must be from 0 to 1"),
        (["--restart-every-s=60", "--record=never.jsonl"], "one life of a unit"),
    ],
)
def test_bad_flags_are_refused(flags, cause, tmp_path):
    assert cause in rsu("simulate", *flags, status=2, cwd=tmp_path).stderr


def test_trouble_refuses_what_is_no_number():
    with pytest.raises(InputError, match="late must be"):
        Trouble(late=float("nan"))
