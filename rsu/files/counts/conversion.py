"""From a table to a demand file: read it, name its traffic, give each trip a time, and write."""

import csv
import io
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from rsu.errors import InputError
from rsu.files.counts.account import Account, ClassCount, MovementCount
from rsu.files.counts.choices import Choices
from rsu.files.counts.clock import HOUR_MS, Axis, Clock, order_of, spoken, written
from rsu.files.counts.columns import Columns, Label, sought
from rsu.files.counts.doubts import settle_doubts
from rsu.files.counts.intervals import intervals_of
from rsu.files.counts.junctions import matching_layout
from rsu.files.counts.streams import Namer, Stream
from rsu.files.counts.tally import Tally
from rsu.files.drafts import replacing
from rsu.files.layouts import save_layout
from rsu.files.sheets import open_rows
from rsu.files.table import MAX_TABLE_BYTES
from rsu.files.timestamps import Order
from rsu.four_arm import ARMS
from rsu.progress import OnProgress, unwatched
from rsu.text import printable, spreadsheet_text

DEFAULT_SEED = 1

_READING_SHARE = 0.8
_WRITTEN_AT_ONCE = 50_000


class _Entries(NamedTuple):
    """Counts, each with its interval on the local clock. One vehicle's has the width 0."""

    starts_ms: NDArray[np.int64]
    widths_ms: NDArray[np.int64]
    counts: NDArray[np.int64]
    movements: NDArray[np.int64]
    lengths_m: NDArray[np.float64]


def convert(
    path: Path,
    out: Path,
    layout_out: Path | None,
    choices: Choices,
    on_progress: OnProgress = unwatched,
) -> Account:
    """Writes both files whole, or neither. Raises InputError with the line, the cause and a fix."""
    account = Account()
    tally, titles = _read(path, choices, account, lambda done: on_progress(done * _READING_SHARE))
    settle_doubts(tally, choices, account)
    sums = np.bincount(tally.streams, tally.counts, len(tally.labels))
    counts = dict(zip(tally.labels, map(int, sums), strict=True))
    streams = Namer(path, tally.labels, choices, account).streams(counts)
    names = _sum_up(streams, counts, account)
    entries = _entries(tally, streams, names, choices, titles, account)
    layout = choices.layout
    if layout is None:
        peaks = _peaks_per_hour(entries, names, streams)
        layout = matching_layout(streams.values(), peaks, account)
        if len(layout.movements) > 1:
            layout = replace(layout, name=printable(account.site or path.stem)[:128])
    if layout.max_length_m:
        _shorten(entries, layout.max_length_m, choices, account)
    if choices.seed is not None and account.kind != "counts":
        account.assumed.append("--seed changes nothing, since each vehicle has its own time.")
    seed = DEFAULT_SEED if choices.seed is None else choices.seed
    with ExitStack() as drafts:
        draft = drafts.enter_context(replacing(out))
        _write(draft, entries, names, tally.clock.axis, seed, on_progress)
        if layout_out is not None:
            save_layout(layout, layout_out)
    return account


def _read(
    path: Path, choices: Choices, account: Account, on_progress: OnProgress
) -> tuple[Tally, str]:
    def find_order() -> Order:
        with open_rows(path, sought(choices), account.sheet, on_progress) as (again, _):
            Columns(again, choices)  # Which takes a second line of headings off the rows.
            order, reason = order_of(clock.reading(row) for _, row in again)
        account.assumed += [reason] if reason else []
        return order

    with open_rows(path, sought(choices), choices.sheet, on_progress) as (rows, account.sheet):
        columns = Columns(rows, choices)
        clock = Clock(columns, rows.separator, choices, find_order)
        tally = Tally(rows, columns, clock, choices)
        account.kind = columns.kind
        tally.read(account)
    return tally, " ".join(cell for cells in rows.above for cell in cells)


def _sum_up(
    streams: Mapping[Label, Stream], counts: Mapping[Label, int], account: Account
) -> list[str]:
    """Fills in the account's totals, and returns the movements."""

    def clockwise(item: tuple[Label, Stream]) -> tuple[bool, int, int, str, str]:
        way = (stream := item[1]).way
        turns = ("left", "straight", "right")
        turn = turns.index(way.turn) if way and way.turn in turns else 0
        return (
            stream.on_foot,
            ARMS.index(way.arm) if way else 0,
            turn,
            stream.movement,
            stream.label,
        )

    for label, stream in sorted(streams.items(), key=clockwise):
        movement = account.movements.setdefault(stream.movement, MovementCount())
        movement.count += counts[label]
        if stream.label and stream.label not in movement.labels:
            movement.labels.append(stream.label)
        if stream.on_foot:
            account.pedestrians += counts[label]
            continue
        account.vehicles += counts[label]
        if stream.kind:
            kind = account.classes.setdefault(stream.kind, ClassCount(0, stream.length_m))
            kind.count += counts[label]
    account.classes = dict(sorted(account.classes.items(), key=lambda c: (-c[1].count, c[0])))
    if any(kind.isdigit() for kind in account.classes):
        account.assumed.append("Numbered classes are those of the FHWA. See --length.")
    return list(account.movements)


def _entries(
    tally: Tally,
    streams: Mapping[Label, Stream],
    names: Sequence[str],
    choices: Choices,
    titles: str,
    account: Account,
) -> _Entries:
    """In an order that does not depend on the file's."""
    number_of = {name: number for number, name in enumerate(names)}
    every = [streams.get(label) for label in tally.labels]
    movements = np.array([number_of[s.movement] if s else -1 for s in every])[tally.streams]
    lengths_m = np.array([(s and s.length_m) or 0.0 for s in every])[tally.streams]
    lengths_m = np.where(tally.lengths_m, tally.lengths_m, lengths_m)
    starts_ms = np.array(tally.times_ms)
    widths_ms = np.zeros_like(starts_ms)
    first_ms, last_ms = int(starts_ms.min()), int(starts_ms.max())
    if account.kind == "counts":
        intervals = intervals_of(tally, choices.interval_ms, titles, account)
        spans = np.array(list(intervals.values()))
        starts_ms, widths_ms = spans[np.searchsorted(list(intervals), starts_ms)].T
        first_ms, last_ms = int(spans[0, 0]), int(spans[-1].sum())
    ahead_ms = tally.first.ahead_ms if tally.first else 0
    account.begins, account.ends = (
        spoken(ms + ahead_ms, tally.clock.axis) for ms in (first_ms, last_ms)
    )
    if any(tally.clock.offsets_ms):
        account.assumed.append(
            f"All times are written on the clock of the first, UTC{ahead_ms / HOUR_MS:+g}."
        )
    order = np.lexsort((lengths_m, movements, starts_ms))
    order = order[movements[order] >= 0]
    counts = np.array(tally.counts, np.int64)
    return _Entries(
        starts_ms[order] + ahead_ms,
        widths_ms[order],
        counts[order],
        movements[order],
        lengths_m[order],
    )


def _shorten(entries: _Entries, most_m: float, choices: Choices, account: Account) -> None:
    if max(choices.lengths_m.values(), default=0) > most_m:
        raise InputError(f"--length is over the layout's limit of {most_m:g} m")
    if count := entries.counts[entries.lengths_m > most_m].sum():
        entries.lengths_m.clip(max=most_m, out=entries.lengths_m)
        account.assumed.append(f"Vehicles cut to the layout's limit of {most_m:g} m: {count:,}.")


def _peaks_per_hour(
    entries: _Entries, names: Sequence[str], streams: Mapping[Label, Stream]
) -> dict[str, float]:
    """Each arm's vehicles in its busiest hour. A count of less than an hour is scaled up."""
    arm_of = {s.movement: s.way.arm for s in streams.values() if s.way and not s.on_foot}
    span_ms = int((entries.starts_ms + entries.widths_ms).max() - entries.starts_ms[0])
    hours = min(1, span_ms / HOUR_MS) if entries.widths_ms.any() else 1
    hourly = entries.counts / np.maximum(entries.widths_ms / HOUR_MS, 1)
    peaks = {}
    for arm in set(arm_of.values()):
        own = np.array([arm_of.get(name) == arm for name in names])[entries.movements]
        starts_ms, before = entries.starts_ms[own], np.concatenate(([0], hourly[own].cumsum()))
        within = before[np.searchsorted(starts_ms, starts_ms + HOUR_MS)] - before[:-1]
        peaks[arm] = float(within.max()) / hours
    return peaks


def _write(
    path: Path,
    entries: _Entries,
    names: Sequence[str],
    axis: Axis,
    seed: int,
    on_progress: OnProgress,
) -> None:
    owners = np.repeat(np.arange(len(entries.counts)), entries.counts)
    # Unlike its distributions, NumPy's raw bits are the same in every version.
    draws = (np.random.PCG64(seed).random_raw(len(owners)) >> np.uint64(1)).astype(np.int64)
    times_ms = entries.starts_ms[owners] + draws % np.maximum(entries.widths_ms, 1)[owners]
    order = np.argsort(times_ms, kind="stable")
    width = 3 if entries.lengths_m.any() else 1 + any(names)
    cells, size = [spreadsheet_text(name) for name in names], 0
    with path.open("wb") as file:
        for begin in range(0, len(order), _WRITTEN_AT_ONCE):
            part, text = order[begin : begin + _WRITTEN_AT_ONCE], io.StringIO()
            rows = zip(
                (written(time_ms, axis) for time_ms in times_ms[part].tolist()),
                (cells[number] for number in entries.movements[owners[part]].tolist()),
                (f"{m:g}" if m else "" for m in entries.lengths_m[owners[part]].tolist()),
                strict=True,
            )
            writer = csv.writer(text, lineterminator="\n")
            if not begin:
                writer.writerow(("desired", "movement", "length_m")[:width])
            writer.writerows(row[:width] for row in rows)
            if (size := size + file.write(text.getvalue().encode())) > MAX_TABLE_BYTES:
                raise InputError(
                    f"the demand file would be larger than the limit of {MAX_TABLE_BYTES:,} bytes. "
                    "Take a part with --from and --to"
                )
            on_progress(_READING_SHARE + (1 - _READING_SHARE) * begin / len(order))
