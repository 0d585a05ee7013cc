"""The package as users get it: in an environment of its own, away from the checkout."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT, need_tool

# It installs every dependency twice over, from the network.
pytestmark = pytest.mark.skipif(not os.environ.get("CI"), reason="slow: set CI=true to run it")

# Hides Mosquitto, which is looked for in the system's folders whatever the PATH.
WITHOUT_MOSQUITTO = (
    "import rsu.cli, rsu.brokers.local as b; b.find_mosquitto = lambda: None; rsu.cli.main()"
)


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("source", "broker"), [("wheel", "embedded"), ("git", "mosquitto")])
def test_installed_demo_runs_outside_the_checkout(source, broker, tmp_path):
    need_tool("mosquitto")
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    tools = tmp_path / "env/bin"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=ROOT)
        (package,) = tmp_path.glob("*.whl")
        command = [tools / "python", "-c", WITHOUT_MOSQUITTO]
    else:
        need_tool("git")
        package, command = f"git+{ROOT.as_uri()}", [tools / "rsu"]
    pins = ROOT / "constraints.txt"
    run(tools / "pip", "install", "--no-compile", "--constraint", pins, package, cwd=tmp_path)
    results = json.loads(run(*command, "demo", "--out", "out", "--json", cwd=tmp_path))
    assert (results["broker"], results["served"], results["violations"]) == (broker, 12, 0)
    assert (tmp_path / results["report"]).stat().st_size
    for extra, flags in (
        ("sumo", ["sumo"]),
        ("v2x", ["gateway", "import-map", pins, "--out", "m"]),
    ):
        refused = subprocess.run([tools / "rsu", *flags], cwd=tmp_path, capture_output=True)
        assert refused.returncode and f"[{extra}]".encode() in refused.stderr, refused.stderr
