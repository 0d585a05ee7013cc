"""`rsu broker`, as a user runs it."""

import contextlib
import json
import os
import re
import signal
import socket
import stat
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from rsu.brokers import local as brokers
from rsu.brokers.accounts import Account
from rsu.brokers.local import free_port, local_broker
from rsu.brokers.secure import Setup
from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from tests.support import RSU, need_tool, rsu, rsu_json


@contextlib.contextmanager
def running(*arguments, **options):
    """Yields the process, its first line and its descendants."""
    command = [*RSU, "broker", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            line = process.stdout.readline()
            assert "listening" in line, process.stderr.read()
            yield process, line, psutil.Process(process.pid).children(recursive=True)
        finally:
            process.terminate()


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def setup(tmp_path):
    return Setup.create(tmp_path / "a $folder #1", port=free_port())


@pytest.mark.parametrize(
    ("flags", "name", "end"),
    [
        ([], "Mosquitto", signal.SIGINT),
        ([], "Mosquitto", signal.SIGKILL),
        (["--kind", "embedded"], "The embedded broker", signal.SIGTERM),
        (["--kind", "embedded"], "The embedded broker", signal.SIGKILL),
    ],
)
def test_it_serves_on_loopback_and_leaves_nothing_behind(flags, name, end, peer, tmp_path):
    need_tool("mosquitto")
    environment = os.environ | {"PATH": "/usr/bin:/bin", "TMPDIR": str(tmp_path)}
    with running("--port", 0, *flags, env=environment) as (process, line, family):
        assert line.startswith(name)
        client = peer("a", url=re.search(r"mqtt://[\d.:]+", line)[0])
        client.publish("a", b"1")
        assert client.next().payload == b"1"
        sockets = [each for child in family for each in child.net_connections()]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        process.send_signal(end)
        assert process.wait() == (-end if end == signal.SIGKILL else 0)
        eventually(lambda: all(map(gone, family)))
    assert list(tmp_path.iterdir()) == []


def test_without_mosquitto_the_embedded_broker_stands_in(monkeypatch, setup):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(brokers, "_SBIN", ())
    with local_broker() as broker:
        assert broker.kind == "embedded"
    with pytest.raises(RunError, match="install your system's mosquitto"):
        setup.broker().start()


def test_a_broker_that_dies_ends_the_command():
    with running("--port", 0) as (process, _, family):
        family[-1].kill()
        assert process.wait() == 1
        assert "the broker stopped" in process.stderr.read()


def test_a_busy_port_gets_a_sentence():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in rsu("broker", "--port", port, status=1).stderr


def test_a_broker_that_cannot_start_is_quoted(setup):
    need_tool("mosquitto")
    setup.config.write_text(setup.config.read_text() + "no_such_option 1\n")
    with pytest.raises(RunError, match="no_such_option"):
        setup.broker().start()


def test_accounts_come_and_go_while_the_broker_runs(peer):
    need_tool("mosquitto")
    with tempfile.TemporaryDirectory() as place:
        # Open to all, so that root's broker can drop its rights.
        Path(place).chmod(0o755)
        folder = Path(place, "broker")
        said = rsu("broker", "init", folder, "--port", free_port()).stdout
        with running("run", folder) as (process, _, family):
            assert family[-1].uids().effective != 0
            car = rsu_json("broker", "add-vehicle", folder, "car")["car"]
            password = Path(car["password_file"]).read_text().strip()
            login = {"username": "car", "password": password, "cafile": car["cafile"]}
            assert any("Reloading" in line for line in process.stderr)
            client = peer(url=car["broker"], **login)
            said += rsu("broker", "remove-account", folder, "car").stdout
            eventually(lambda: client.disconnections)
            with pytest.raises(ConnectionRefusedError):
                peer(url=car["broker"], **login)
        said += rsu("broker", "accounts", folder).stdout
        assert Path(folder, "accounts/unit.password").read_text().strip() not in said
        assert not Path(car["password_file"]).exists()


def test_only_certificates_and_the_config_are_open_to_others(tmp_path):
    Setup.create(tmp_path, client_certs=True)
    open_to_others = {
        path.name for path in tmp_path.iterdir() if stat.S_IMODE(path.stat().st_mode) & 0o077
    }
    assert open_to_others == {"ca.crt", "server.crt", "mosquitto.conf"}
    password = (tmp_path / "accounts" / "unit.password").read_bytes().strip()
    assert sum(password in content for content in contents(tmp_path).values()) == 1


async def test_the_certificate_is_for_the_names_given(tmp_path):
    need_tool("mosquitto")
    setup = Setup.create(tmp_path / "a $folder #1", port=free_port())
    setup.config.write_text(setup.config.read_text().replace("127.0.0.1", "127.0.0.2"))
    with setup.broker() as broker, pytest.raises(RunError, match=r"not made for .* 127\.0\.0\.2"):
        url = f"mqtts://127.0.0.2:{broker.port}"
        async with Link(Endpoint.parse(url, cafile=setup.folder / "ca.crt")):
            pass


@pytest.mark.parametrize(
    "name", ["", "a/b", "+", "#", "a:b", "a\nuser unit", "../x", "v2x-1", "unit", "UNIT", "x" * 65]
)
def test_a_bad_name_changes_nothing(name, setup):
    before = contents(setup.folder)
    with pytest.raises(InputError):
        setup.add(dict.fromkeys(["fine", name], Account("vehicle")))
    assert contents(setup.folder) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"port": 0}, "from 1 to 65535"),
        ({"bind": "localhost\nallow_anonymous true"}, "IP address"),
        ({"bind": "0.0.0.0"}, "give --host"),
        ({"hosts": ["a b"]}, "neither a host name"),
    ],
)
def test_a_bad_set_up_writes_nothing(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        Setup.create(tmp_path / "new", **options)
    assert list(tmp_path.iterdir()) == []


def test_keys_are_never_overwritten(setup):
    before = contents(setup.folder)
    assert "not an empty folder" in rsu("broker", "init", setup.folder, status=2).stderr
    assert contents(setup.folder) == before


def test_a_flag_before_a_subcommand_is_refused(tmp_path):
    assert "--port before" in rsu("broker", "--port", 1, "init", tmp_path, status=2).stderr


def test_changes_at_the_same_time_are_all_kept(setup):
    names = [f"car{number}" for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: Setup(setup.folder).add({name: Account("vehicle")}), names))
    lines = (setup.folder / "passwords").read_text().splitlines()
    assert {line.split(":")[0] for line in lines} == set(Setup(setup.folder).accounts) > set(names)


def test_a_newer_a_damaged_a_moved_and_a_missing_set_up_are_named(setup, tmp_path):
    moved = setup.folder.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="another folder"):
        Setup(moved).broker()
    with pytest.raises(InputError, match="holds no broker set-up"):
        Setup(setup.folder)
    for content, cause in [(json.dumps({"version": 2}), "has version 2"), ("{", "damaged")]:
        (moved / "setup.json").write_text(content)
        with pytest.raises(InputError, match=cause):
            Setup(moved)
