"""What `rsu report` and `rsu watch` refuse, and what the page's server answers."""

import signal
import socket
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from rsu.errors import InputError
from rsu.views.report import write_report
from tests.support import rsu
from tests.views.support import frame, get, report, watch, write_log


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return write_log(tmp_path_factory.mktemp("log") / "one.log", [(0, report("a", 9000))])


@pytest.fixture(scope="module")
def url(log):
    with watch(log) as process:
        yield process.url


def refusal(url, **headers):
    with pytest.raises(HTTPError) as caught:
        get(url, **headers)
    with caught.value as error:
        return error.code


def test_the_page_is_on_loopback_under_a_strict_policy(url):
    assert urlsplit(url).hostname == "127.0.0.1"
    with get(url) as response:
        policy = response.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy and "http" not in policy


@pytest.mark.parametrize("path", ["", "frame"])
@pytest.mark.parametrize("host", ["example.org", "localhost.example.org:80", "192.0.2.1", "[", ""])
def test_a_foreign_host_header_is_refused(url, path, host):
    assert refusal(url + path, Host=host) == 403


@pytest.mark.parametrize("host", ["localhost:9000", "LOCALHOST", "[::1]:9000"])
def test_the_page_can_be_reached_through_a_tunnel(url, host):
    with get(url, Host=host) as response:
        assert response.status == 200


@pytest.mark.parametrize("query", ["at=soon", "at=nan", f"at={10**30}"])
def test_a_bad_query_is_refused(url, query):
    assert refusal(f"{url}frame?{query}") == 400


def test_a_time_or_an_intersection_outside_the_log_gives_the_nearest(url):
    shown = frame(url, at=-(10**9), intersection="nowhere")
    assert (shown["now_ms"], shown["place"]["name"]) == (0, "x")


def test_ctrl_c_stops_the_page_cleanly(log):
    with watch(log) as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0


def test_watch_needs_one_source(log):
    assert "either a LOG or --broker" in rsu("watch", status=2).stderr
    assert "either a LOG" in rsu("watch", log, "--broker", "mqtt://127.0.0.1", status=2).stderr


def test_a_port_in_use_is_named(log):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}" in rsu("watch", log, "--port", port, status=1).stderr


def test_a_layout_is_refused_for_a_log_that_holds_its_own(log):
    assert "its own layout" in rsu("watch", log, "--layout", "four-way", status=2).stderr


def test_a_report_replaces_an_older_report_but_never_a_log(log, tmp_path):
    other = tmp_path / "other.log"
    other.write_bytes(log.read_bytes())
    for out in (log, other):
        with pytest.raises(InputError, match="is a log"):
            write_report(log, out)
    assert other.read_bytes() == log.read_bytes()
    out, progress = tmp_path / "out.html", []
    write_report(log, out, compare=False)
    write_report(log, out, on_progress=progress.append)
    assert "vcg" in out.read_text()
    assert progress == sorted(progress) and progress[-1] == log.stat().st_size


def test_a_bad_log_or_folder_leaves_nothing_behind(log, tmp_path):
    (tmp_path / "notes.txt").write_text("not a log\n")
    with pytest.raises(InputError, match="no known format"):
        write_report(tmp_path / "notes.txt", tmp_path / "out.html")
    with pytest.raises(InputError, match="does not exist"):
        write_report(log, tmp_path / "absent" / "out.html")
    with pytest.raises(InputError, match="is a folder"):
        write_report(log, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
