"""The tutorial's commands run in turn, and print what it says that they print."""

import re
import shlex
import shutil

from tests.support import ROOT, need_module, rsu

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


def test_the_tutorial_goes_from_counts_to_a_comparison_with_signals(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = ""
    for language, text in re.findall(r"^```(sh|text)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
        if language == "text":
            assert set(text.splitlines()) <= set(printed.splitlines())
            continue
        if text.startswith("rsu sumo"):
            need_module("libsumo")
        printed = rsu(*shlex.split(text)[1:], cwd=tmp_path).stdout
    assert "Mill Road" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "sumo" / "compare.png").stat().st_size
    rows = re.findall(r"^(\S.*?) +344 +344 +([\d.]+)", printed, re.MULTILINE)
    delays_s = {control: float(delay) for control, delay in rows}
    best_s = min(delay for control, delay in delays_s.items() if "signal" in control)
    assert delays_s["all-way stop"] < best_s
    said = re.search(r"slots cost about (\d+) s a vehicle, and the best signal about (\d+) s", PAGE)
    assert abs(delays_s["rolling"] - int(said[1])) < 1 and abs(best_s - int(said[2])) < 1.5
