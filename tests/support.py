"""What tests of every subject need: the command, outside tools and outside data."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
RSU = [sys.executable, "-m", "rsu"]


def rsu(*arguments, status=0, **options):
    """Run the command, and check its exit status and that it showed no traceback."""
    command = [*RSU, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def rsu_json(*arguments, **options):
    return json.loads(rsu(*arguments, "--json", **options).stdout)


def missing(what):
    """Skip for want of a tool, except in CI."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed", allow_module_level=True)


def need_tool(name):
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    return shutil.which(name, path=path) or missing(name)


def need_module(name):
    if find_spec(name) is None:
        missing(name)


def outside_data(relative):
    """A file of other people's data, which is not part of this repository."""
    path = Path(os.environ.get("RSU_TEST_DATA", ROOT.parent / "shared" / "data")) / relative
    if not path.exists():
        pytest.skip(f"{relative} is absent: set RSU_TEST_DATA to the folder that holds it")
    return path
