"""Vehicles that mistake their place or speed, or know nothing of each other's plans."""

import pytest

from rsu.errors import InputError
from rsu.settings import Settings
from tests.sumo.scenes import assert_safe, crossroads, drive, study_of
from tests.support import rsu
from vehicle_agents.sumo.run import Options, run
from vehicle_agents.sumo.senses import Senses


def test_an_error_of_place_moves_the_entry_by_its_time_at_that_speed(tmp_path):
    routes = """<vType id="DEFAULT_VEHTYPE" maxSpeed="10" speedDev="0"/>
        <trip id="t" depart="0" departSpeed="max" from="from-north" to="to-south"/>"""
    senses = Senses(position_error_m=5)
    error_m, _ = senses.errors("t", 1)
    assert abs(error_m) > 1
    summary = drive(crossroads(tmp_path, routes=routes), tmp_path, senses=senses)
    assert summary.max_slot_error_s == pytest.approx(abs(error_m) / 10, abs=0.03)


def test_errors_collide_at_the_least_margin_and_not_at_a_wide_one(tmp_path):
    path, options = crossroads(tmp_path, 4000, 70), Options(senses=Senses(5, 0.05, True))
    narrow = run(study_of(path, tmp_path, margin_ms=300), Settings(seed=1), tmp_path, options)
    assert narrow.overlaps > 0
    wide = run(study_of(path, tmp_path, margin_ms=2000), Settings(seed=1), tmp_path, options)
    assert_safe(wide, tmp_path, at_least=30)


@pytest.mark.parametrize("wrong", [(-1, 0), (6, 0), (float("nan"), 0), (0, 0.2)])
def test_an_error_out_of_range_is_refused(wrong):
    with pytest.raises(InputError, match="must be from 0 to"):
        Senses(*wrong)


def test_the_flags_reach_the_vehicles():
    flags = ("--duration", 20, "--seed", 1, "--json")
    assert rsu("sumo", *flags).stdout != rsu("sumo", *flags, "--position-error-m", 1).stdout
