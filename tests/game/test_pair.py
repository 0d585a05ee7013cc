"""`rsu pair`."""

import pytest

from tests.support import rsu, rsu_json

GRID = ("--tick-ms=1000", "--crossing-ms=4000")


def test_either_order_of_the_vehicles_gives_the_mirror_image_except_under_serial():
    one, other = (rsu_json("pair", *times, *GRID) for times in ((8, 10, 10, 11), (10, 11, 8, 10)))
    assert one["case"] == other["case"] == "lemma 3"
    assert one["equilibria_s"] == [[8, 9], [9, 10]]
    assert other["equilibria_s"] == [[9, 8], [10, 9]]
    for name in ("fcfs", "mechanism", "vcg"):
        mirrored = [slots[::-1] for slots in other["policies"][name]["slots_s"]]
        assert one["policies"][name]["slots_s"] == mirrored
    assert one["policies"]["serial"]["slots_s"] == [[10, 15]]
    assert other["policies"]["serial"]["slots_s"] == [[11, 16]]


def test_table_does_not_differ_where_it_gives_one_of_two_equally_good_equilibria():
    pair = rsu_json("pair", 6, 10, 6, 12, *GRID, "--policy=mechanism")
    assert pair["best_equilibrium"]["slots_s"] == [[8, 13], [9, 14]]
    assert pair["policies"]["mechanism"]["slots_s"] == [[9, 14]]
    assert not pair["printed"]["table_differs"]


def test_decimal_and_negative_times_land_on_the_grid_as_a_report_would():
    done = rsu("pair", -1.1, 1.1, 0.21, 0.26, "--policy=serial")
    assert "Vehicle 1 is (-1.1, 1.1) and vehicle 2 is (0.3, 0.3)" in done.stdout
    assert done.stderr == "On the grid of 100 ms, vehicle 2 is (0.3, 0.3).\n"


def test_pair_with_no_conflict_gets_its_wishes_and_is_drawn(tmp_path):
    pair = rsu_json("pair", 0, 1, 1e9, 1e9, *GRID, "--plot", tmp_path / "far.png")
    assert pair["case"] == "no conflict" and not pair["printed"]["table_differs"]
    for verdict in pair["policies"].values():
        assert (verdict["slots_s"], verdict["best_lies"]) == ([[1, 1e9]], [None, None])
    assert (tmp_path / "far.png").read_bytes().startswith(b"\x89PNG")


def test_best_lie_is_drawn_with_the_slots_that_its_claim_gets(tmp_path):
    flags = (*GRID, "--policy=mechanism")
    play = rsu_json("pair", 8, 10, 10, 11, *flags, "--plot", tmp_path / "lie.svg")["policies"]
    lie = max(filter(None, play["mechanism"]["best_lies"]), key=lambda lie: lie["gain_s2"])
    times, claim = [(8, 10), (10, 11)], (lie["lying"]["earliest_s"], lie["lying"]["desired_s"])
    times[lie["vehicle"] - 1] = claim
    claimed = rsu_json("pair", *times[0], *times[1], *flags)["policies"]["mechanism"]["slots_s"]
    assert play["mechanism"]["lying_slots_s"] == claimed != play["mechanism"]["slots_s"]
    assert f"claims ({claim[0]:g}, {claim[1]:g})" in (tmp_path / "lie.svg").read_text()


def test_plot_shows_every_rule_and_a_users_name_as_text(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from rsu.scheduling import POLICIES, Policy\n"
        "policy = Policy('_$\\\\bad{$', POLICIES['serial'].plan)\n"
    )
    flags = ("--policy=vcg", "--policy=mine.py:policy", "--plot=pair.svg")
    rsu("pair", 9, 10, 9, 10, *GRID, *flags, cwd=tmp_path)
    drawn = (tmp_path / "pair.svg").read_text()
    for label in ("safe and reachable", "equilibria of FCFS", "optimum", "vcg", "bad{"):
        assert label in drawn


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("1 2 3", "four times"),
        ("2 1 3 4", "E1 (2) is after D1 (1)"),
        ("1 2 nan 4", "'nan' is not a number of seconds"),
        ("1 2 3 1e999999999", "not a number of seconds"),
        ("1 2 3 4 --colour", "No such option"),
        ("1 2 3 4 --crossing-ms 300", "even number of ticks"),
        ("1 2 3 4 --tick-ms 1 --crossing-ms 20000", "10,000 ticks at most"),
        ("1 2 3 4 --plot pair.doc", ".png, .svg or .pdf"),
        ("1 2 3 4 --plot absent/pair.png", "the folder absent does not exist"),
    ],
)
def test_bad_input_is_refused(arguments, cause, tmp_path):
    assert cause in rsu("pair", *arguments.split(), status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
