"""Tables that read without a fault, and would yet give a plausible and wrong demand."""

import re

import numpy as np

from rsu.errors import InputError
from rsu.files.counts.account import Account
from rsu.files.counts.choices import Choices
from rsu.files.counts.clock import HOUR_MS
from rsu.files.counts.columns import clean
from rsu.files.counts.tally import Tally
from rsu.files.timestamps import DAY_MS
from rsu.files.traffic_words import is_on_foot
from rsu.files.wording import counted, fault, listed, shown

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}\b")


def settle_doubts(tally: Tally, choices: Choices, account: Account) -> None:
    """Raises InputError, or adds to the account."""
    _check_times(tally, choices)
    if tally.columns.kind == "counts":
        _check_repeats(tally, account)
        _check_total(tally, account)
    elif tally.columns.kind == "vehicles":
        _check_not_counts(tally, choices)
    elif choices.detectors is None:
        _check_detectors(tally, choices, account)


def _check_times(tally: Tally, choices: Choices) -> None:
    columns, clock = tally.columns, tally.clock
    if clock.only_short_numbers:
        raise columns.fault(
            f"the numbers under {shown(columns.name(clock.place))} may be hours, minutes or "
            "seconds. Write them as in 07:00, or name the column `hour` or `seconds`"
        )
    if clock.axis != "times of day":
        return
    for place in () if "date" in choices.columns else columns.unread():
        if _DATE.match(clean(tally.first_row[place])):
            raise columns.fault(
                f"the times have no dates, but the column {shown(columns.name(place))} has some. "
                "Read them with --column date=HEADING, or ignore them with --column date="
            )
    times_ms = np.unique(tally.times_ms)
    if times_ms[-1] - times_ms[0] > DAY_MS - 6 * HOUR_MS and np.diff(times_ms).max() > 12 * HOUR_MS:
        cause = "the morning's times may be on the day after the evening's. Add a column of dates"
        raise fault(tally.path, None, cause)


def _check_repeats(tally: Tally, account: Account) -> None:
    """Some counters split a count over two rows. Many repeats are another site, day or copy."""
    order = np.lexsort((tally.times_ms, tally.streams))
    times_ms, streams, lines = (
        np.asarray(column)[order] for column in (tally.times_ms, tally.streams, tally.lines)
    )
    repeats = np.flatnonzero((np.diff(times_ms) == 0) & (np.diff(streams) == 0))
    if not len(repeats):
        return
    first = repeats[lines[repeats + 1].argmin()]
    if tally.columns.wide or 10 * len(repeats) > len(order):
        raise fault(
            tally.path,
            lines[first + 1],
            f"this row counts the same time and traffic as line {lines[first]}. Remove one, or "
            "name the column that tells them apart: --column site=HEADING, or date, class or lane",
        )
    account.assumed.append(
        f"Rows with the same time, movement and class add up: {counted(len(repeats), 'row')}, "
        f"such as line {lines[first + 1]} to line {lines[first]}."
    )


def _check_total(tally: Tally, account: Account) -> None:
    columns = tally.columns
    if columns.total is None:
        return
    sums = np.bincount(tally.streams, tally.counts, len(tally.labels))
    walkers = sum(n for n, label in zip(sums, tally.labels, strict=True) if is_on_foot(label.kind))
    name, read = shown(columns.name(columns.total)), int(sums.sum())
    if tally.stated_total in (0, read, read - walkers):
        account.left_out.append(f"The column {name}, which repeats the others.")
        return
    cause = f"column {name} adds up to {tally.stated_total:,}, but the others to {read:,}"
    if not any(label.parts for label in columns.counted.values()):
        raise columns.fault(f"the {cause}. To read it alone, add --column count=HEADING")
    account.left_out.append(f"The {cause}. If one is missing, add --map HEADING=MOVEMENT.")


def _check_not_counts(tally: Tally, choices: Choices) -> None:
    """Vehicles do not come on the stroke of a clock, but counts do."""
    columns, times_ms = tally.columns, np.unique(tally.times_ms)
    on_minutes = not (times_ms % 60_000).any()
    regular = on_minutes or (len(times_ms) > 3 and np.gcd.reduce(np.diff(times_ms)) >= 10_000)
    numbers = tally.may_count(tally.first_row)
    if regular and numbers and "count" not in choices.columns:
        names = listed(map(columns.name, numbers))
        raise columns.fault(
            f"the times are as regular as those of counts, which {names} may hold. Name one with "
            "--column count=HEADING, or several with --map HEADING=MOVEMENT. If each row is one "
            "vehicle, add --column count="
        )


def _check_detectors(tally: Tally, choices: Choices, account: Account) -> None:
    if len(tally.labels) > 1 and not (choices.movements or choices.leave_out):
        raise InputError(
            f"{tally.path} has {len(tally.labels):,} detectors, and one vehicle may pass several. "
            "Say what they are with --detectors FILE: a table with the columns DeviceId, Phase, "
            "Function and Parameter"
        )
    account.assumed.append("With no --detectors, each time that a detector comes on is a vehicle.")
