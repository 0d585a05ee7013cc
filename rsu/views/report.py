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
from rsu.views.findings import find
from rsu.views.page import render
from rsu.views.sections import sections

__all__ = ["Reported", "write_report"]


class Reported(Struct, frozen=True):
    """The main figures of a report. `policies` is empty if they were not compared."""

    recorded: Results
    policies: dict[str, Results]
    notes: list[str]
    verdict: Verdict = "incomplete"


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
    on_progress = on_progress or unwatched
    why_not = "Left out of this report. By default, rsu report compares them."
    try:
        found = find(opened, list(POLICIES) if compare else [], on_progress)
    except InputError as error:
        # If the log itself is at fault, it fails again here.
        found, why_not = find(opened, [], on_progress), f"Not possible, since {error}."
    recorded, *others = found.replay.results(found.tallies)
    policies = dict(zip(found.policies, others, strict=True))
    values = sections(found, recorded, policies)
    values |= {"name": log.name, "version": metadata.version("rsu"), "why_not_compared": why_not}
    page = render("report", ["base", "timeline", "explorer"], values)
    with replacing(out) as draft:
        draft.write_text(page.html, encoding="utf-8")
    return Reported(recorded, policies, found.replay.notes, recorded.verdict)


def open_with_layout(path: Path, layout: Layout | None) -> Log:
    log = open_log(path, fallback=None if layout is None else {"layout": layout})
    if layout is not None and log.exact:
        raise InputError(f"{path} holds its own layout; --layout is for a capture that does not")
    return log
