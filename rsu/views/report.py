"""A log as one HTML file that works offline."""

from importlib import metadata
from pathlib import Path

from msgspec import Struct

from rsu.errors import InputError
from rsu.files.drafts import replacing
from rsu.layout import Layout
from rsu.logs.log import Log, open_log, refuse_a_log
from rsu.progress import OnProgress, unwatched
from rsu.results import Results, Verdict
from rsu.scheduling import POLICIES
from rsu.studies.liars import LIMITS, Liars, can_judge, judge_liars
from rsu.views.findings import find
from rsu.views.page import render
from rsu.views.sections import sections

__all__ = ["Reported", "write_report"]

_LIARS_SHARE = 0.2


class Reported(Struct, frozen=True):
    """The main figures of a report. `policies` is empty if they were not compared, and
    `liars` is None unless a unit with a built-in policy wrote the log."""

    recorded: Results
    policies: dict[str, Results]
    notes: list[str]
    verdict: Verdict = "incomplete"
    liars: Liars | None = None


def write_report(
    log: Path,
    out: Path,
    *,
    layout: Layout | None = None,
    compare: bool = True,
    on_progress: OnProgress | None = None,
) -> Reported:
    """Raises InputError if the log cannot be read, or if `out` is a log or cannot be written.

    `layout` is for a capture that lacks its own. `compare` runs each built-in policy on the
    traffic, which is most of the work. `on_progress` counts up to the log's size in bytes.
    """
    opened = open_with_layout(log, layout)
    refuse_a_log(out)
    show, share = on_progress or unwatched, 1 - _LIARS_SHARE

    def on_reading(done: float) -> None:
        show(done * share)

    why_not = "Left out of this report. By default, rsu report compares them."
    try:
        found = find(opened, list(POLICIES) if compare else [], on_reading)
    except InputError as error:
        # If the log itself is at fault, it fails again here.
        found, why_not = find(opened, [], on_reading), f"Not possible, since {error}."
    recorded, *others = found.replay.results(found.tallies)
    policies = dict(zip(found.policies, others, strict=True))
    liars = None
    if can_judge(opened):
        liars, read = Liars(0, 0, []), opened.size_bytes * share
        if recorded.strategic.served + recorded.strategic.rejected:
            liars = judge_liars(opened, lambda done: show(read + done * _LIARS_SHARE))
    show(opened.size_bytes)
    values = sections(found, recorded, policies) | {"liars": liars, "liar_limits": LIMITS}
    values |= {"name": log.name, "version": metadata.version("rsu"), "why_not_compared": why_not}
    page = render("report", ["base", "timeline", "explorer"], values)
    with replacing(out) as draft:
        draft.write_text(page.html, encoding="utf-8")
    return Reported(recorded, policies, found.replay.notes, recorded.verdict, liars)


def open_with_layout(path: Path, layout: Layout | None) -> Log:
    log = open_log(path, fallback=None if layout is None else {"layout": layout})
    if layout is not None and log.exact:
        raise InputError(f"{path} holds its own layout; --layout is for a capture that does not")
    return log
