"""The bills of a log, and the file that lists them."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

from rsu.billing import Bill, Settlement, Totals
from rsu.errors import InputError, RunError
from rsu.files.drafts import replacing
from rsu.logs.entries import Step
from rsu.logs.log import Log
from rsu.logs.units import Repetition
from rsu.progress import OnProgress
from rsu.scheduling import POLICIES, Policy
from rsu.text import spreadsheet_text

_COLUMNS = "vehicle,bill,dividend,cut,moved,cost,start_ms,reported_ms,intersection"


def settle(
    log: Log, *, policy: Policy | None = None, on_progress: OnProgress | None = None
) -> Iterator[Bill]:
    """Each trip's bill, in the order in which they became known. `policy` is needed only if the
    recorded one is not built in.

    Raises InputError for a capture, and RunError if the log's answers are not the unit's.
    """
    return (bill for _, bill in timed_bills(log, policy, on_progress))


def timed_bills(
    log: Log, policy: Policy | None = None, on_progress: OnProgress | None = None
) -> Iterator[tuple[int, Bill]]:
    """As `settle`, each with the time at which it became known."""
    name, now_ms = log.settings.policy, 0
    if not log.exact:
        raise InputError(
            f"{log.path} is a capture from outside, which lacks the unit's seed and its own times. "
            "Bills need a log of `rsu serve --record` or `rsu simulate --record`"
        )
    if policy is not None and policy.name != name:
        raise InputError(f"{log.path} was recorded under {name[:40]!r}, not {policy.name!r}")
    if policy is None and name not in POLICIES:
        raise InputError(f"the policy {name[:40]!r} is not built in: give it with --policy")
    repetition = Repetition(log, policy)
    settlement = Settlement(log.settings, log.intersections, policy=policy, records=log.records)
    for entry in log.entries(on_progress):
        if isinstance(entry, Step):
            repetition.step(entry)
            if repetition.difference is not None:
                raise RunError(
                    f"{log.path} does not repeat from line {entry.line:,} on, so it has no bills. "
                    "`rsu replay` shows the difference"
                )
            settlement.tap(now_ms := entry.time_ms, entry.message, entry.answers)
            yield from ((now_ms, bill) for bill in settlement.take_bills())
    settlement.close(whole=not log.cut_off)
    yield from ((now_ms, bill) for bill in settlement.take_bills())


def write_bills(bills: Iterable[Bill], path: Path) -> Totals:
    """A CSV with a row a trip. An older file stays until this one is whole."""
    totals = Totals()
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(_COLUMNS.split(","))
        for bill in bills:
            name, place = spreadsheet_text(bill.vehicle), spreadsheet_text(bill.intersection)
            amounts = bill.bill, bill.dividend, int(bill.cut), bill.moved, bill.cost
            rows.writerow([name, *amounts, bill.start, bill.reported, place])
            totals = totals.plus(bill.bill, bill.dividend, cut=bill.cut)
    return totals
