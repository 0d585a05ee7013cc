"""The pages on the game show what the code does."""

import doctest
import re
import shlex

import pytest

from tests.support import ROOT, rsu

PAPER = ROOT / "docs" / "paper.md"


def transcripts(text):
    """Each command of the page's `console` blocks, with the lines shown under it."""
    for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
        for transcript in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *lines = transcript.splitlines()
            yield pytest.param(command, lines, id=command)


@pytest.mark.parametrize(("command", "lines"), list(transcripts(PAPER.read_text())))
def test_command_prints_what_the_page_shows(command, lines, tmp_path):
    done = rsu(*shlex.split(command)[1:], cwd=tmp_path)
    printed = [line.split() for line in done.stdout.splitlines()]
    assert lines and [line for line in lines if line.split() not in printed] == []


def test_every_erratum_has_a_command():
    errata = PAPER.read_text().split("\n## Errata\n")[1].split("\n### ")[1:]
    assert errata and all(list(transcripts(erratum)) for erratum in errata)


def test_python_examples_run():
    failed, attempted = doctest.testfile(str(PAPER), module_relative=False, encoding="utf-8")
    assert attempted and not failed


def test_policy_on_the_page_loads_and_is_truthful_in_pairs(tmp_path):
    page = (ROOT / "docs" / "policies.md").read_text()
    (tmp_path / "lottery.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    command = re.search(r"^rsu audit --policy lottery.*", page, re.MULTILINE)[0]
    assert "--check" in command
    assert "lottery" in rsu(*shlex.split(command)[1:], cwd=tmp_path).stdout
