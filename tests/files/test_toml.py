"""Config files, layout files and `read_toml`."""

import tomllib
from pathlib import Path
from typing import Any, Literal

import msgspec
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from rsu.errors import InputError
from rsu.files import load_layout, read_config, read_toml, save_layout
from rsu.layout import FOUR_WAY, SINGLE, Gap, Layout, Movement, Zone
from tests.support import rsu, rsu_json

CONFIG = 'policy = "fcfs"\nlayout = "four-way"\nwindow_ms = 4000\n'
LAYOUT = """\
name = "Süd # 1"

[movements.north]
lane = "n"
conflicts = [
    "east",  # [not a table]
]

[movements.east]
lane = "e"

[[gaps]]
first = "north"
second = "east"
ms = 2500

[[gaps]]
first = "east"
second = "north"
ms = 1500
"""


def read_layout(path):
    return load_layout(str(path))


@pytest.mark.parametrize(
    "content",
    [
        CONFIG,
        f"version = 1\n{CONFIG}",
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        CONFIG.replace("\n", "\r"),
        f"# Straße\n{CONFIG}".encode("cp1252"),
        f"```toml\n{CONFIG}```\n",
        CONFIG.replace(" = ", "\xa0=\xa0"),
        CONFIG.replace("window_ms", "window-ms"),
        CONFIG.upper(),
        CONFIG.replace("4000", '"4000"'),
        CONFIG.replace("4000", "4000.0"),
        CONFIG.replace("4000", "4e3"),
    ],
    ids=range(13),
)
def test_config_forms_give_the_same_settings(saved, content):
    expected = {"policy": "fcfs", "layout": "four-way", "window_ms": 4000}
    assert read_config(saved(content)) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("widow_ms = 1", "unknown key 'widow_ms'. Did you mean 'window_ms'?"),
        ("[unit]", "unknown key 'unit'"),
        ("version = 2\nbrand_new = 1", "has version 2; this release reads 1"),
        ("version = 0", "at least 1"),
        ("Lead-MS = true", "`lead_ms` must be a whole number, not true"),
        ("lead_ms = 0.5", "must be a whole number, not 0.5"),
        ("lead_ms = nan", "must be a whole number"),
        ("lead_ms = 5.000", "may mean 5 or 5000"),
        ("lead_ms = -1", "from 0 to"),
        ("lead_ms = 5,000", "no thousands mark"),
        ("lead_ms = 500 ms", "its unit is in the key"),
        ("lead_ms =", "Give the key a value"),
        ("seed = 2", "each key and each table once"),
        ("policy = fcfs", "Put text in quotes"),
        ("policy = \u201cfcfs\u201d", "straight quotes"),
        ("policy: fcfs", "must be TOML"),
        ("My settings", "start it with #"),
        ('policy = "fifs"', "Did you mean 'fcfs'?"),
        ('layout = "C:\\Users\\x.toml"', "single quotes"),
        ('layout = "absent.toml"', "neither a file nor built in"),
        ('layout = "Stra\udcdfe.toml"', "not UTF-8"),
        ("a = " + "[" * 100_000, "nested deeper than the limit of 16"),
        ("a" + ".a" * 100_000 + " = 1", "nested deeper than the limit of 16"),
        ("lead_ms = 0x" + "f" * 100_000, "longer than the limit of 256"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_config_refusal_has_the_line_and_the_cause(refusal, line, cause):
    message = refusal(read_config, f"seed = 1\n\n{line}\n".encode(errors="surrogateescape"))
    assert message.startswith("line 3: ")
    assert cause in message


def test_too_many_tables_are_refused(refusal):
    tables = "".join(f"[a{n}.b.c.d.e.f.g.h.i.j]\n" for n in range(15_001))
    assert "more tables than the limit of 150,000" in refusal(read_config, tables)


def test_a_setting_in_two_spellings_is_refused(refusal):
    assert "given twice" in refusal(read_config, "lead-ms = 1\nlead_ms = 2\n")


def test_config_paths_start_at_its_folder_and_no_code_runs(saved, tmp_path, monkeypatch):
    saved(LAYOUT, "site/cross.toml")
    saved("raise SystemExit", "site/mine.py")
    saved('layout = "cross.toml"\npolicy = "mine.py:MINE"\n', "site/rsu.toml")
    monkeypatch.chdir(tmp_path)
    assert read_config(Path("site/rsu.toml")) == {
        "layout": str(tmp_path / "site" / "cross.toml"),
        "policy": f"{tmp_path / 'site' / 'mine.py'}:MINE",
    }
    assert read_config(saved('policy = "my.module:MINE"')) == {"policy": "my.module:MINE"}


def test_a_config_does_what_its_flags_do_and_flags_win(saved):
    config = saved(f"{CONFIG}tick_ms = 300\nseed = 3\n")
    run = ("simulate", "--count", 60, "--rate", 1800, "--crossing-ms", 1800, "--window-ms", 0)
    flags = ("--policy", "fcfs", "--layout", "four-way", "--tick-ms", 300, "--seed", 3)
    assert rsu_json(*run, "--config", config) == rsu_json(*run, *flags)
    assert "even number of ticks" in rsu("simulate", "--config", config, status=2).stderr


@pytest.mark.parametrize(
    "content",
    [
        LAYOUT,
        f"version = 1\n{LAYOUT}".encode("utf-16"),
        LAYOUT.replace("ü", "u\u0308").replace("d #", "d\xa0#"),
        f"# -*- coding: latin-1 -*-\n{LAYOUT}".encode("latin-1"),
        LAYOUT.replace("lane", "Lane").replace("movements", "MOVEMENTS"),
    ],
    ids=range(5),
)
def test_layout_forms_give_the_same_layout(saved, content):
    assert read_layout(saved(content)) == Layout(
        {"north": Movement("n", ("east",)), "east": Movement("e")},
        name="Süd # 1",
        gaps=(Gap("north", "east", 2500), Gap("east", "north", 1500)),
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("conflicts", "conflict", 5, "in `movements.north`. Did you mean 'conflicts'?"),
        ('"east",', '"eats",', 5, "Did you mean 'east'?"),
        ('second = "north"', 'second = "west"', 19, "'west' is not among"),
        ("ms = 1500", "MS = 0", 20, "`gaps[1].ms` must be at least 1, not 0"),
        ("ms = 1500", "", 17, "`gaps[1].ms` is missing"),
        ('lane = "e"', 'lane = "N"', 10, "differ only in letter case"),
        ('lane = "e"', "follow_ms = 900", 10, "belongs at the top"),
        ('lane = "e"', 'conflicts = "north"', 10, "must be a list"),
        ('lane = "e"', "path = [[1, 2, 3]]", 10, "must be a list of 2"),
        ('lane = "e"', "speed_mps = inf", 10, "at most 1000"),
        ("name =", "version = 7\nlights = 1\nname =", 1, "has version 7; this release reads 1"),
    ],
)
def test_a_layout_refusal_has_the_line_and_the_cause(refusal, old, new, line, cause):
    message = refusal(read_layout, LAYOUT.replace(old, new))
    assert message.startswith(f"line {line}: ")
    assert cause in message


def test_the_layouts_own_checks_name_the_file(refusal):
    twice = LAYOUT + '[[gaps]]\nfirst = "east"\nsecond = "north"\nms = 1\n'
    assert "two gaps" in refusal(read_layout, twice)


def test_built_in_layouts_go_by_name(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(LAYOUT, "single")
    assert load_layout("single") is SINGLE
    assert load_layout("./single").name == "Süd # 1"
    assert load_layout("Four_Way") is FOUR_WAY
    with pytest.raises(InputError, match=r"neither a file nor built in .*four-way"):
        load_layout("three-way")


AWKWARD = 'a "b".c\n[\n 1,\n 2,\n]#'
ZONED = Layout(
    {AWKWARD: Movement(path=((1e-7, -2.5),), speed_mps=3.0), "1": Movement("1", (AWKWARD,))},
    zones=(Zone(AWKWARD, "1", (0.0, 4.5), (2.0, 3.0)),),
    margin_ms=0,
)


@pytest.mark.parametrize("layout", [SINGLE, FOUR_WAY, ZONED], ids=lambda layout: layout.name)
def test_a_saved_layout_is_read_back(tmp_path, layout):
    save_layout(layout, tmp_path / "saved.toml")
    assert read_layout(tmp_path / "saved.toml").digest() == layout.digest()
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["version"] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["saved.toml"]


def test_read_toml_takes_any_typed_value(saved, refusal):
    class Site(msgspec.Struct):
        mode: Literal["etsi", "sae"]
        lanes: dict[int, str] = {}
        version: int = 1

    site = read_toml(saved('Mode = "SAE"\n[lanes]\n1 = "north"\n'), Site)
    assert site == Site("sae", {1: "north"})
    assert "Did you mean 'etsi'" in refusal(read_toml, 'mode = "esti"', kind=Site)
    assert "limit of 1,048,576 bytes" in refusal(read_toml, "#" * (2**20 + 1), kind=Site)


_TRICKY = st.text("a#'\"\\\n[]{}.=\xa0 ", max_size=12)


@given(
    st.dictionaries(
        _TRICKY,
        st.recursive(
            _TRICKY | st.integers() | st.floats(allow_nan=False),
            lambda inner: st.lists(inner) | st.dictionaries(_TRICKY, inner),
            max_leaves=8,
        ),
    ),
    st.booleans(),
)
def test_mending_leaves_sound_toml_as_it_is(tmp_path, fields, multiline):
    text = tomli_w.dumps(fields, multiline_strings=multiline)
    (tmp_path / "any.toml").write_text(text, encoding="utf-8")
    assert read_toml(tmp_path / "any.toml", dict[str, Any]) == tomllib.loads(text)
