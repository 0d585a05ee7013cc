"""A program written against a release keeps working."""

import importlib.util
import json
import sys

import click
import msgspec
import pytest

from tests.release import uses
from tests.release.surface import breaks, command, python, schemas, surface

# A release's help gave these a default that they never had.
MISSTATED = [f"{name} > flags > --layout > default was 'single'" for name in ("demo", "sumo")]


def test_names_signatures_flags_topics_and_fields_are_kept(release):
    released = json.loads((release / "surface.json").read_text())
    found = breaks(released, surface(released["python"]))
    assert [one for one in found if not any(text in one for text in MISSTATED)] == []


def test_routes_are_kept(release, results):
    assert breaks(results["routes"], uses.routes(release / "logs" / "restart.log")) == []


def test_tuples_that_users_unpack_are_pinned(release):
    names = json.loads((release / "surface.json").read_text())["python"]
    scheduling = names["rsu.scheduling"]
    tuples = [scheduling[name] for name in ("Request", "Round", "Plan")]
    tuples += [scheduling["Table"]["members"]["add"]["gives"]["0"], names["vehicle_agents"]["Slot"]]
    assert [len(each["unpacks to"]) for each in tuples] == [4, 2, 2, 3, 3]


EXAMPLE = """
from typing import NamedTuple

LIMIT = 6

class Slot(NamedTuple):
    start: int
    end: int = 0

class Refused(ValueError):
    def __init__(self, reason):
        self.reason = reason

    @property
    def detail(self): ...

def book(name, at=0, *, lane=None) -> Slot: ...
"""


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("LIMIT = 6", "LIMIT = 6\nOTHER = 1", None),
        ("at=0,", "at=0, until=9,", None),
        ("lane=None", "speed=1, lane=None", None),
        ("name,", "name='',", None),
        (", *,", ",", None),
        ("Slot", "Booking", None),
        ("= reason", "= self.code = reason", None),
        ("LIMIT = 6", "", "LIMIT is gone"),
        ("LIMIT = 6", "LIMIT = 7", "LIMIT > value was"),
        ("def book", "def reserve", "book is gone"),
        ("def book", "async def book", "awaited was"),
        ("lane=", "way=", "lane is gone"),
        ("name, at=0", "at=0, name=''", "positional > 0 was"),
        ("at=0, *", "*, at=0", "positional was"),
        ("name,", "name, /,", "name is gone"),
        ("at=0", "at=1", "defaults > at was"),
        ("at=0", "at", "required now holds at"),
        ("lane=None", "lane=None, speed", "required now holds speed"),
        ("end: int = 0", "end: int = 0\n    paid: int = 0", "unpacks to was"),
        ("start: int\n    end: int = 0", "end: int\n    start: int", "unpacks to > 0 was"),
        ("(ValueError)", "(Exception)", "ValueError is gone"),
        ("self.reason", "self.cause", "reason is gone"),
        ("@property", "", "called was"),
    ],
)
def test_only_additions_to_python_pass(old, new, broken, tmp_path, monkeypatch):
    def described(source, file):
        (tmp_path / file).write_text(source)
        spec = importlib.util.spec_from_file_location("example", tmp_path / file)
        monkeypatch.setitem(sys.modules, "example", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return python({module: ["LIMIT", "Refused", "book"]})

    assert old in EXAMPLE
    judge(described(EXAMPLE, "old.py"), described(EXAMPLE.replace(old, new), "new.py"), broken)


def judge(old, new, broken):
    found = "\n".join(breaks(old, new))
    assert broken in found if broken else not found


def tool(name="--jobs", extra=(), kinds="ab", run="run", **changes):
    jobs = click.Option([name], **{"type": click.IntRange(1, 8), "default": 2} | changes)
    kind = click.Option(["--kind"], type=click.Choice(list(kinds)))
    return command(click.Group(commands={run: click.Command(run, params=[jobs, kind, *extra])}))


@pytest.mark.parametrize(
    ("changes", "broken"),
    [
        ({"extra": [click.Option(["--new"]), click.Argument(["file"], required=False)]}, None),
        ({"kinds": "cab", "type": click.IntRange(0)}, None),
        ({"name": "--workers"}, "--jobs is gone"),
        ({"run": "go"}, "run is gone"),
        ({"kinds": "a"}, "b is gone"),
        ({"default": 3}, "default was"),
        ({"type": click.IntRange(1, 4)}, "maximum was"),
        ({"extra": [click.Option(["--new"], required=True)]}, "now holds --new"),
        ({"extra": [click.Argument(["file"])]}, "now holds argument 1"),
    ],
)
def test_only_additions_to_commands_pass(changes, broken):
    judge(tool(), tool(**changes), broken)


@pytest.mark.parametrize(
    ("fields", "broken"),
    [
        ([("seq", int, 0), ("lane", str, "")], None),
        ([("number", int, 0)], "seq is gone"),
        ([("seq", str, 0)], "type was"),
        ([("seq", int, 1)], "default was"),
        ([("lane", str), ("seq", int, 0)], "now holds lane"),
    ],
)
def test_only_additions_to_messages_pass(fields, broken):
    old, new = (schemas([msgspec.defstruct("Report", f)]) for f in ([("seq", int, 0)], fields))
    judge(old, new, broken)
