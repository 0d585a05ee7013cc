"""`rsu sweep`."""

import csv
import json
import os
import signal
import subprocess
from statistics import fmean

import psutil
import pytest
from scipy import stats

from rsu.studies.sweep.summary import MEASURES, Difference, Estimate
from rsu.views.plots import sweep as plots
from tests.support import RSU, need_module, rsu, rsu_json

GRID = ("--policy=fcfs,vcg", "--rate=1200", "--strategic=0,0.5", "--seeds=3", "--count=15")

# A policy that says when it is reached, and then waits, so that a test can stop a sweep midway.
GATED = """
import os, sys, threading
from rsu.scheduling import POLICIES, Policy

def plan(round_):
    if "HOLD" in os.environ:
        print("held", file=sys.stderr, flush=True)
        threading.Event().wait()
    return POLICIES["serial"].plan(round_)

policy = Policy("=gated", plan, grants_all=True)
"""


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    rsu("sweep", *GRID, "--jobs=1", "--out", out)
    return out


def test_a_row_is_what_simulate_gives_for_that_seed(swept, tmp_path):
    runs = rows(swept / "runs.csv")
    assert len(runs) == 12
    run = runs[4]
    assert (run["policy"], run["strategic_share"], run["seed"]) == ("fcfs", "0.5", "1")
    costs = {}
    for share in ("0", "0.5"):
        flags = ("--policy=fcfs", "--rate=1200", "--count=15", "--seed=1", "--strategic", share)
        rsu("simulate", *flags, "--slots", tmp_path / "slots.csv")
        slots = rows(tmp_path / "slots.csv")
        costs[share] = {
            slot["vehicle"]: (int(slot["start_ms"]) - int(slot["desired_ms"])) ** 2 / 1e6
            for slot in slots
        }
    losses = {"honest": [], "best-responder": []}
    for slot in slots:
        losses[slot["strategy"]].append(costs["0.5"][slot["vehicle"]] - costs["0"][slot["vehicle"]])
    total = sum(costs["0.5"].values())
    expected = {
        "total_cost_s2": total,
        "honest_loss_s2": fmean(losses["honest"]),
        "strategic_gain_s2": -fmean(losses["best-responder"]),
        "price_of_anarchy": total / float(run["foresight_cost_s2"]),
    }
    assert all(expected.values())
    assert {name: float(run[name]) for name in expected} == pytest.approx(expected, abs=1e-5)


def test_summary_has_students_intervals_and_the_plots_are_drawn(swept):
    totals = [float(run["total_cost_s2"]) for run in rows(swept / "runs.csv")[:3]]
    first = rows(swept / "summary.csv")[0]
    assert (first["measure"], first["seeds"]) == ("total_cost_s2", "3")
    interval = stats.ttest_1samp(totals, 0).confidence_interval(0.95)
    assert (float(first["low_95"]), float(first["high_95"])) == pytest.approx(interval, abs=1e-5)
    for name in ("total_cost", "honest_loss", "price_of_anarchy", "paired_cost"):
        assert (swept / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_policies_are_compared_seed_by_seed(swept):
    costs = {"fcfs": [], "vcg": []}
    for run in rows(swept / "runs.csv"):
        if run["strategic_share"] == "0.5":
            costs[run["policy"]].append(float(run["mean_cost_s2"]))
    wanted = {
        "policy": "vcg",
        "against": "fcfs",
        "strategic_share": "0.5",
        "measure": "mean_cost_s2",
    }
    (row,) = [row for row in rows(swept / "paired.csv") if row.items() >= wanted.items()]
    interval = stats.ttest_rel(costs["vcg"], costs["fcfs"]).confidence_interval(0.95)
    assert (float(row["low_95"]), float(row["high_95"])) == pytest.approx(interval, abs=1e-5)
    said = rsu("sweep", *GRID, "--out", swept).stdout
    assert f"{fmean(interval):+.2f} ±{(interval[1] - interval[0]) / 2:.2f}" in said
    assert "Verdict: safe in 12 of them" in said


def test_no_cost_is_drawn_below_zero_but_a_difference_is(tmp_path, monkeypatch):
    wide = {"traffic": "t", "strategic_share": 0, "seeds": 2, "mean": 1, "low_95": -5, "high_95": 7}
    estimates = [Estimate(policy="a", measure=measure, **wide) for measure in MEASURES]
    paired = [Difference(policy="a", against="b", measure="mean_cost_s2", **wide)]
    lowest = {}
    monkeypatch.setattr(
        plots, "save", lambda figure, path: lowest.update({path.stem: figure.axes[0].get_ylim()[0]})
    )
    plots.plot_sweep(estimates, paired, "b", tmp_path)
    assert lowest["total_cost"] == lowest["price_of_anarchy"] == 0
    assert max(lowest["paired_cost"], lowest["honest_loss"]) <= -5


def test_released_run_with_a_violation_is_unsafe(swept, tmp_path):
    head, *lines = map(json.loads, (swept / "journal.jsonl").read_text().splitlines())
    for line in lines:
        del line["run"]["verdict"], line["run"]["bills_cut"]
    lines[0]["run"]["violations"] = 1
    (tmp_path / "journal.jsonl").write_text("\n".join(map(json.dumps, [head, *lines])))
    said = rsu("sweep", *GRID, "--out", tmp_path, status=1).stdout
    assert "Verdict: unsafe in 1, safe in 11 of them" in said


def test_settled_run_pays_the_bills_that_simulate_gives_and_is_kept_apart(tmp_path):
    flags = ("--policy=rolling", "--rate=1200", "--count=12", "--strategic=0.5", "--seed=1")
    sweep = ("sweep", *flags, "--seeds=1", "--out", tmp_path)
    rsu(*sweep)
    (free,) = rows(tmp_path / "runs.csv")
    assert rsu_json(*sweep, "--settle")["reused"] == 0
    (run,) = rows(tmp_path / "runs.csv")
    billed = rsu_json("simulate", *flags, "--settle")["mean_payment"]
    assert billed and float(run["mean_payment"]) == pytest.approx(billed, abs=1e-5)
    assert (free["mean_payment"], free["bills_cut"], run["bills_cut"]) == ("", "", "0")
    assert run["strategic_gain_s2"] != free["strategic_gain_s2"]


def test_users_file_in_an_older_sweeps_folder_is_kept(swept, tmp_path):
    (tmp_path / "journal.jsonl").write_bytes((swept / "journal.jsonl").read_bytes())
    (tmp_path / "paired.csv").write_text("mine")
    assert "no sweep made" in rsu("sweep", *GRID, "--out", tmp_path, status=2).stderr
    assert (tmp_path / "paired.csv").read_text() == "mine"


def test_torn_journal_loses_one_run_and_processes_give_the_same_rows(swept, tmp_path):
    lines = (swept / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:5]) + lines[5][:40])
    assert rsu_json("sweep", *GRID, "--jobs=2", "--out", tmp_path)["reused"] == 4
    assert (tmp_path / "runs.csv").read_text() == (swept / "runs.csv").read_text()
    assert rsu_json("sweep", *GRID, "--out", tmp_path)["reused"] == 12


@pytest.mark.parametrize(
    ("stop", "where"),
    [(signal.SIGINT, ()), (signal.SIGKILL, ()), (signal.SIGINT, ("--dask=local",))],
    ids=["ctrl-c", "killed", "ctrl-c on dask"],
)
def test_stopped_sweep_leaves_no_worker_and_resumes(stop, where, tmp_path, monkeypatch):
    if where:
        need_module("distributed")
    (tmp_path / "gated.py").write_text(GATED)
    flags = ("--policy=fcfs,gated.py:policy", "--rate=800", "--strategic=0", "--seeds=2")
    flags += ("--count=10",)
    with monkeypatch.context() as patch:
        patch.setenv("HOLD", "1")
        sweep = subprocess.Popen(
            [*RSU, "sweep", *flags, "--jobs=2", *where],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    with sweep:
        try:
            held = (line for line in sweep.stderr if "held" in line)
            next(held)
            # A terminal sends Ctrl-C to the workers too.
            (os.killpg if stop == signal.SIGINT else os.kill)(sweep.pid, stop)
            said = sweep.stderr.read()  # This ends only when the workers have gone too.
        finally:
            sweep.kill()
    assert "Traceback" not in said
    assert stop == signal.SIGKILL or "the same command goes on from here" in said
    kept = len((tmp_path / "sweep" / "journal.jsonl").read_text().splitlines()) - 1
    resumed = rsu_json("sweep", *flags, "--jobs=1", cwd=tmp_path)
    assert (resumed["runs"], resumed["reused"]) == (4, kept)
    assert rows(tmp_path / "sweep" / "runs.csv")[-1]["policy"] == "'=gated"


def test_changed_policy_or_demand_is_run_again(tmp_path):
    flags = ("--policy=fcfs,gated.py:policy", "--demand=cars.csv", "--strategic=0", "--seeds=1")

    def reused(code, desired):
        (tmp_path / "gated.py").write_text(code)
        (tmp_path / "cars.csv").write_text(f"desired\n20\n{desired}\n")
        return rsu_json("sweep", *flags, "--jobs=1", cwd=tmp_path)["reused"]

    assert [reused(GATED, 21), reused(GATED + "\n", 21), reused(GATED, 22)] == [0, 1, 0]
    assert float(rows(tmp_path / "sweep" / "runs.csv")[0]["total_cost_s2"]) == 0.01


def test_policy_with_no_safe_plan_fails_the_sweep(tmp_path):
    (tmp_path / "bad.py").write_text(GATED.replace('POLICIES["serial"].plan(round_)', "None"))
    flags = ("--policy=bad.py:policy", "--rate=1", "--strategic=0", "--seeds=1", "--count=2")
    assert "no safe plan: 2" in rsu("sweep", *flags, status=1, cwd=tmp_path).stderr


def test_local_dask_cluster_gives_the_same_rows(swept, tmp_path):
    need_module("distributed")
    rsu("sweep", *GRID, "--dask=local", "--jobs=1", "--out", tmp_path)
    assert (tmp_path / "runs.csv").read_text() == (swept / "runs.csv").read_text()


def test_running_dask_cluster_is_used_and_a_local_one_listens_on_loopback_alone(swept, tmp_path):
    need_module("distributed")
    from rsu.studies.sweep.workers import local_cluster

    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for p in processes for c in p.net_connections() if c.status == "LISTEN"}

    before = listening()
    with local_cluster(1) as cluster:
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        rsu("sweep", *GRID, "--dask", cluster.scheduler_address, "--out", tmp_path)
        assert cluster.scheduler.n_tasks == 12
    assert (tmp_path / "runs.csv").read_text() == (swept / "runs.csv").read_text()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("journal.jsonl", json.dumps({"format": "rsu-sweep", "version": 2}), "has version 2"),
        ("journal.jsonl", "my notes\n", "not the journal of a sweep"),
        ("runs.csv", "my,runs\n", "choose another name for --out"),
    ],
)
def test_other_files_in_the_folder_are_refused_and_kept(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    assert cause in rsu("sweep", *GRID, "--out", tmp_path, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--strategic 0,50", "from 0 to 1"),
        ("--rate 400,many", "takes numbers"),
        ("--rate nan", "vehicles an hour"),
        ("--strategy sly", "unknown strategy"),
        ("--seeds 5000", "the limit is 100,000"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(arguments, cause, tmp_path):
    assert cause in rsu("sweep", *arguments.split(), status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
