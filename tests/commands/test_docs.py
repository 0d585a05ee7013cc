"""The manual against the product: links lead somewhere, flags exist and examples run."""

import importlib
import itertools
import re
import subprocess
import sys

import click
import pytest

from rsu.cli import _rsu
from rsu.files import load_layout
from tests.support import ROOT, rsu

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [text for kind, text in FENCE.findall((ROOT / page).read_text()) if kind == language]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_use_flags_that_exist(page):
    text = page.read_text().replace("\\\n", " ")
    for line in re.findall(r"(?:^|`|\$ )rsu ([a-z][^`\n|#;&]*)", text, re.MULTILINE):
        words = list(itertools.takewhile(lambda word: word != "--", line.split()))
        command = _rsu.get_command(click.Context(_rsu), words[0])
        if flags := {word.split("=")[0] for word in words if word.startswith("--")} - {"--help"}:
            command = getattr(command, "commands", {}).get(words[1], command)
            known = {name for p in command.params for name in (*p.opts, *p.secondary_opts)}
            assert flags <= known, line


def test_python_names_exist():
    rows = re.findall(r"^\| (.*`.*) \| (.*) \|$", (ROOT / "docs/python.md").read_text(), re.M)
    assert rows
    for modules, names in rows:
        found = [importlib.import_module(name) for name in re.findall(r"`([\w.]+)`", modules)]
        for name in re.findall(r"`(\w+)`", names):
            assert any(hasattr(module, name) for module in found), name


def test_every_command_has_help():
    for name in _rsu.list_commands(click.Context(_rsu)):
        assert f"Usage: rsu {name}" in rsu(name, "--help").stdout


@pytest.mark.parametrize("page", ["docs/architecture.md", "docs/simulation.md"])
def test_python_example_runs(page):
    (code,) = blocks(page, "python")
    subprocess.run([sys.executable, "-c", code], check=True)


def test_client_example_runs(broker, serve, peer):
    serve(intersection="main")
    watcher = peer("v2i/main/allocation/car-1")
    (code,) = blocks("docs/vehicles.md", "python")
    code = code.replace("mqtt://127.0.0.1:1883", broker.url)
    subprocess.run([sys.executable, "-c", code], check=True)
    assert watcher.expect(status="granted")


def test_layout_example_loads(tmp_path):
    (tmp_path / "tee.toml").write_text("\n".join(blocks("docs/layouts.md", "toml")))
    layout = load_layout(str(tmp_path / "tee.toml"))
    assert (len(layout.movements), len(layout.gaps), len(layout.zones)) == (4, 1, 1)
