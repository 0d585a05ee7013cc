"""A log as one HTML file that works offline."""

from importlib import metadata
from pathlib import Path
from typing import Literal

from msgspec import Struct

from rsu.errors import InputError
from rsu.files.drafts import replacing
from rsu.flows import Flows
from rsu.layout import Layout
from rsu.logs.log import Log, open_log, refuse_a_log
from rsu.progress import OnProgress, unwatched
from rsu.results import Results, Verdict
from rsu.studies.liars import LIMITS, Liars, can_judge, judge_liars
from rsu.views.comparison import busiest_hour, compare_policies
from rsu.views.findings import find
from rsu.views.page import render
from rsu.views.sections import sections

__all__ = ["Reported", "write_report"]

_SCRIPTS = (
    "base",
    "lights",
    "timeline",
    "roads",
    "junction",
    "plan",
    "explorer",
    "replay",
    "report",
)


class Reported(Struct, frozen=True):
    """The main figures of a report. `policies` is empty if they were not compared, and
    `liars` is None unless a unit with a built-in policy wrote the log. `flows` has each
    intersection whose layout is known."""

    recorded: Results
    policies: dict[str, Results]
    notes: list[str]
    verdict: Verdict = "incomplete"
    liars: Liars | None = None
    flows: dict[str, Flows] = {}


class _Steps:
    """Several passes over a log, shown as one."""

    def __init__(self, show: OnProgress, size_bytes: int) -> None:
        self.show, self._size_bytes, self._done = show, size_bytes, 0.0

    def next(self, share: float) -> OnProgress:
        before, self._done = self._done, self._done + share * self._size_bytes
        return lambda at: self.show(before + at * share)


def write_report(
    log: Path,
    out: Path,
    *,
    layout: Layout | None = None,
    compare: bool | Literal["peak"] = True,
    on_progress: OnProgress | None = None,
) -> Reported:
    """Raises InputError if the log cannot be read, or if `out` is a log or cannot be written.

    `layout` is for a capture that lacks its own. `compare` runs each built-in policy on the
    traffic, which is most of the work; with "peak", only on a long log's busiest hour.
    `on_progress` counts up to the log's size in bytes.
    """
    opened = open_with_layout(log, layout)
    refuse_a_log(out)
    steps = _Steps(on_progress or unwatched, opened.size_bytes)
    found = find(opened, steps.next(0.2 if compare else 0.8))
    (recorded,) = found.replay.results([found.tally])
    flows = {name: census.flows() for name, census in sorted(found.censuses.items())}
    compared, why_not = None, "Left out of this report. By default, rsu report compares them."
    if compare:
        hour_ms = busiest_hour(found) if compare == "peak" else None
        try:
            compared = compare_policies(found, hour_ms, steps.next(0.6))
        except InputError as error:
            why_not = f"Not possible, since {error}."
    liars = None
    if can_judge(opened):
        liars = Liars(0, 0, [])
        if recorded.strategic.served + recorded.strategic.rejected:
            liars = judge_liars(opened, steps.next(0.19))
    values = sections(found, recorded, flows, compared) | {"liars": liars, "liar_limits": LIMITS}
    values |= {"name": log.name, "version": metadata.version("rsu"), "why_not_compared": why_not}
    page = render("report", _SCRIPTS, values)
    steps.show(opened.size_bytes)
    with replacing(out) as draft:
        draft.write_text(page.html, encoding="utf-8")
    policies, notes = (compared.policies, compared.notes) if compared else ({}, [])
    return Reported(recorded, policies, found.replay.notes + notes, recorded.verdict, liars, flows)


def open_with_layout(path: Path, layout: Layout | None) -> Log:
    log = open_log(path, fallback=None if layout is None else {"layout": layout})
    if layout is not None and log.exact:
        raise InputError(f"{path} holds its own layout; --layout is for a capture that does not")
    return log
