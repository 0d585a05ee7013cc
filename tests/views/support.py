"""Logs to look at, written with the plain msgpack package, and ways to read a page."""

import contextlib
import json
import subprocess
import urllib.request
from urllib.parse import urlencode

import msgpack

from rsu.logs import Recorder
from rsu.protocol import Message
from rsu.settings import Settings
from rsu.unit import Unit
from tests.support import RSU

# Markup of each kind that a name meets on its way: an element, an attribute, a script, a template.
AWKWARD_NAMES = [
    "<img src=x onerror=alert(1)>",
    "\"'><b>bold",
    "<!--<script>",
    "{{7*7}}",
    "__proto__",
]


def report(vehicle, desired, *, seq=1, at="x", **fields):
    payload = msgpack.packb({"seq": seq, "desired": desired, **fields})
    return Message(f"v2i/{at}/report/{vehicle}", payload)


def answer(vehicle, status, *, seq=1, at="x", **fields):
    fields |= {"v": 1, "intersection": at, "vehicle": vehicle, "seq": seq, "status": status}
    return Message(f"v2i/{at}/allocation/{vehicle}", msgpack.packb(fields))


def grant(vehicle, start, **fields):
    return answer(vehicle, "granted", start=start, end=start + 2000, **fields)


def status(now, *, at="x", retain=False, **fields):
    told = {"online": True, "now": now, "policy": "fcfs", "layout": "single"} | fields
    return Message(f"v2i/{at}/status", json.dumps(told).encode(), retain)


def write_log(path, timed, *, intersections=("x",), **settings):
    """The log of a real unit that is sent these (time, message)."""
    unit = Unit(Settings(**settings), intersections)
    with Recorder(path, unit):
        for now_ms, message in timed:
            while unit.wake_at_ms is not None and unit.wake_at_ms <= now_ms:
                unit.advance(unit.wake_at_ms)
            unit.receive(message, now_ms)
        while unit.wake_at_ms is not None:
            unit.advance(unit.wake_at_ms)
    return path


def write_capture(path, timed):
    """As `mosquitto_sub -F '%U %t %x'` writes it."""
    lines = (f"{ms / 1000:.9f} {it.topic} {it.payload.hex()}\n" for ms, it in timed)
    path.write_text("".join(lines), encoding="utf-8")
    return path


@contextlib.contextmanager
def watch(*arguments):
    """Runs `rsu watch`, and yields its process, which has the page's `url`."""
    command = [*RSU, "watch", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            process.url = process.stdout.readline().strip()
            assert process.url, process.stderr.read()
            yield process
        finally:
            process.terminate()
        errors = process.stderr.read()
    assert "Traceback" not in errors, errors
    assert process.returncode == 0, errors


def get(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(urllib.request.Request(url, headers=headers), timeout=30)


def frame(url, **query):
    with get(f"{url}frame?{urlencode(query)}") as response:
        return json.load(response)


def table(page, section):
    """A table's rows, by their first cell."""
    rows = page.locator(f"{section} tbody tr").evaluate_all(
        "rows => rows.map(row => [...row.querySelectorAll('th, td:not(.bar)')]"
        ".map(cell => (cell.querySelector('.rule') ? cell.firstChild : cell).textContent.trim()))"
    )
    return {name: cells for name, *cells in rows}


def painted(page, canvas, colour):
    """How many of a canvas's pixels have this (red, green, blue)."""
    return page.locator(canvas).evaluate(
        """(canvas, [r, g, b]) => {
            const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
            copy.drawImage(canvas, 0, 0);
            const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
            let count = 0;
            for (let i = 0; i < data.length; i += 4) {
                count += data[i] === r && data[i + 1] === g && data[i + 2] === b;
            }
            return count;
        }""",
        list(colour),
    )


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


BLUE, ORANGE = (0x00, 0x72, 0xB2), (0xE6, 0x9F, 0x00)
