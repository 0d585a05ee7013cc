import json
import os
import signal
import subprocess
import urllib.request

import psutil

from tests.support import RSU, need_tool, rsu_json


def start(*flags):
    # `true` stands in for the browser that --watch opens.
    environment = os.environ | {"BROWSER": "true"}
    command = [*RSU, "demo", *map(str, flags)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def read_until(process, words):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if words in line:
            return lines
    raise AssertionError(f"{words!r} never came: {lines}")


def test_demo_shows_grants_compares_policies_and_leaves_only_its_files(tmp_path):
    need_tool("mosquitto")
    (tmp_path / "report.html").write_text("mine")
    with start("--out", tmp_path) as demo:
        lines = read_until(demo, "granted")
        children = psutil.Process(demo.pid).children(recursive=True)
        text = "".join(lines) + demo.stdout.read()
    assert demo.returncode == 0
    assert children and not any(child.is_running() for child in children)
    assert lines[0].startswith("Mosquitto") and text.count(" granted ") == 12
    assert all(f"\n{policy} " in text for policy in ("fcfs", "mechanism", "serial", "vcg"))
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "best-responder" in (tmp_path / "report-2.html").read_text()
    assert json.dumps(rsu_json("replay", tmp_path / "demo-2.jsonl")).count("best-responder")


def test_watched_demo_serves_its_page_until_interrupted():
    with start("--watch", "--window-ms", 300) as demo:
        url = read_until(demo, "live page")[-1].split(" at ")[1].split(". ")[0]
        read_until(demo, "granted")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            assert b"<canvas" in page.read()
        demo.send_signal(signal.SIGINT)
        assert "Violations of the safety rules: 0" in demo.stdout.read()
    assert demo.returncode == 0
