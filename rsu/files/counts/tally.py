"""One pass over a table, which keeps the traffic of one site and one stretch of time."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from operator import itemgetter

from rsu.errors import InputError
from rsu.files.counts.account import Account
from rsu.files.counts.choices import Choices
from rsu.files.counts.clock import BadTime, Clock, Moment, Window, spoken
from rsu.files.counts.columns import NAMING, Columns, Label, clean, is_number, name_in
from rsu.files.counts.detectors import DETECTOR_ON, Detectors
from rsu.files.counts.sites import Site, Sites
from rsu.files.demand_columns import MISSING, SPELLINGS
from rsu.files.demand_values import MAX_MEASURE
from rsu.files.numbers import read_number
from rsu.files.table import MAX_LINES, Rows
from rsu.files.wording import counted, fault, listed, shown

# What a demand file can hold below its header.
MAX_TRIPS = MAX_LINES - 1
MAX_LABELS = 20_000
MAX_INTERVALS = 1_000_000

_NO_COUNT = {*MISSING, "*", "--", "\u2013", "\u2014"}
_SUMMARY = re.compile(r"\b(sub)?totals?\b|^(sum|summe|gesamt|average|mean|phf|peak)\b|%", re.I)
_NUMBER = re.compile(r"\d[\d.,' ]*")
_CACHED = 50_000


def _picker(places: Sequence[int]) -> Callable[[list[str]], object]:
    return itemgetter(*places) if places else lambda row: None


class Tally:
    """An entry is a count above 0, or one vehicle: a place in each of the five arrays.

    `streams` index `labels`, which has the line on which each first stands. `intervals` has those
    of all the site's counts, in the file's order. A length of 0 is none.
    """

    def __init__(self, rows: Rows, columns: Columns, clock: Clock, choices: Choices) -> None:
        self.path, self.columns, self.clock = rows.path, columns, clock
        self._rows, self._choices = rows, choices
        self.times_ms, self.lengths_m = array("q"), array("d")
        self.streams, self.counts, self.lines = array("i"), array("i"), array("i")
        self.labels: dict[Label, int] = {}
        self.intervals: dict[int, Moment] = {}
        self.window: Window | None = None
        self.first: Moment | None = None
        self.first_row: list[str] = []
        self.stated_total = 0
        self._stream_of: dict[Label, int] = {}
        self._numbers: dict[str, int | None] = {}
        self._uncounted: Counter[int] = Counter()
        self._remarks: dict[int, str] = {}
        self._skipped: Counter[str] = Counter()
        self._detectors: Detectors | None = None
        self._sites = Sites(rows.path, choices.site if columns.sites else None)
        self._trips = self._last_remark = self._last_row = 0

    def read(self, account: Account) -> None:
        self._check_flags()
        self._pass()
        sites = self._sites.chosen()
        account.site = "; ".join(map(str, sites)) or None
        if not self.times_ms:
            raise InputError(f"{self.path} has no vehicles{self._why_none()}")
        account.left_out += self._left_out()
        if self._detectors and not self._detectors.have_functions:
            account.assumed.append(
                "Every detector counts, since their table has no column `Function`. "
                "A vehicle that passes two counts twice."
            )

    def may_count(self, row: list[str]) -> list[int]:
        """The unread columns whose cell in this row could be a count."""
        cells = {
            n: name_in(row[n]) for n in self.columns.unread() if self.columns.headings[n] or row[n]
        }
        return [n for n, cell in cells.items() if cell in _NO_COUNT or _NUMBER.fullmatch(cell)]

    def _check_flags(self) -> None:
        choices, kind = self._choices, self.columns.kind
        if choices.functions and not choices.detectors:
            raise InputError("--detector-function needs --detectors")
        if choices.detectors and kind != "events":
            raise self.columns.fault(
                "--detectors is for a controller's log, with the columns EventId and Parameter. "
                "If they have other names, add --column event=HEADING --column parameter=HEADING"
            )
        if choices.interval_ms and kind != "counts":
            cause = "--interval is for counts, and no column holds any"
            raise self.columns.fault(f"{cause}. Name one with --column count=HEADING")
        if choices.site is not None and not (self.columns.sites or choices.detectors):
            cause = "--site is given, but no column names a site"
            raise self.columns.fault(f"{cause}. If one does, add --column site=HEADING")

    def _pass(self) -> None:
        columns = self.columns
        roles = ("event", "parameter", *NAMING, "class")
        site_key = _picker(columns.sites)
        label_key = _picker([columns.places[role] for role in roles if role in columns.places])
        sites: dict[object, Site] = {}
        known: dict[object, list[int] | str] = {}
        for line, row in self._rows:
            if (site := sites.get(site_key(row))) is None:
                if self._is_remark(line, row):
                    continue
                site = self._sites.of([row[place] for place in columns.sites], line)
                if len(sites) < _CACHED:
                    sites[site_key(row)] = site
            site.rows += 1
            if not site.wanted:
                continue
            if (streams := known.get(label_key(row))) is None:
                if self._is_remark(line, row):
                    continue
                streams = self._streams(line, row, site)
                if len(known) < _CACHED:
                    known[label_key(row)] = streams
            if isinstance(streams, str):
                self._skipped[streams] += 1
            else:
                self._take(line, row, streams)

    def _is_remark(self, line: int, row: list[str]) -> bool:
        """A total or a note: a row with no time that says so, or stands just below such a row."""
        time = clean(row[self.clock.place])
        if time[:1].isdigit() and not _SUMMARY.search(time[:200]):
            return False
        if self.clock.reading(row) is not None:
            return False
        cells = [cell for cell in map(clean, row) if cell] or [""]
        worded = not cells[0][:1].isdigit()
        follows = self._last_remark > self._last_row and not any(map(str.isdigit, time))
        if not (
            any(_SUMMARY.search(cell[:200]) for cell in (cells[0], time))
            or (worded and (len(cells) == 1 or follows))
            or (self.columns.counted and not any(map(str.isdigit, "".join(cells))))
        ):
            return False
        self._skipped["of totals and notes"] += 1
        self._last_remark = line
        if len(self._remarks) < 3:
            self._remarks[line] = name_in(time or cells[0])
        return True

    def _streams(self, line: int, row: list[str], site: Site) -> list[int] | str:
        """One for each of the row's counts, or else why the row is skipped."""
        if self.columns.kind == "events":
            label = self._detected(line, row, site)
            return label if isinstance(label, str) else [self._stream(label, line)]
        parts, kind = self.columns.label(row)
        return [
            self._stream(Label(parts + its.parts, its.kind or kind), line)
            for its in self.columns.counted.values() or [Label()]
        ]

    def _detected(self, line: int, row: list[str], site: Site) -> Label | str:
        choices, places = self._choices, self.columns.places
        event, number = name_in(row[places["event"]]), name_in(row[places["parameter"]])
        if not is_number(event) or (event == DETECTOR_ON and not is_number(number)):
            cause = f"the event {shown(event)} and its parameter {shown(number)} must be numbers"
            raise fault(self.path, line, cause)
        if event != DETECTOR_ON:
            return f'of events other than {DETECTOR_ON}, "detector on"'
        if choices.detectors is None:
            return Label((("lane", f"detector-{number}"),))
        if self._detectors is None:
            names = site.names or ([] if choices.site is None else [name_in(choices.site)])
            self._detectors = Detectors(choices.detectors, names, choices.functions)
        functions = listed(choices.functions or ["Advance"])
        wanted = f" as {functions}" if self._detectors.have_functions else ""
        return self._detectors.labels.get(number) or f"of detectors not listed{wanted}"

    def _stream(self, label: Label, line: int) -> int:
        if label not in self.labels:
            if len(self.labels) == MAX_LABELS:
                cause = f"there are more movements and classes than the limit of {MAX_LABELS:,}"
                raise fault(self.path, line, cause)
            self._stream_of[label], self.labels[label] = len(self.labels), line
        return self._stream_of[label]

    def _take(self, line: int, row: list[str], streams: list[int]) -> None:
        try:
            moment = self.clock.read(row)
        except BadTime as error:
            if self._is_remark(line, row):
                return
            cause = str(error)
            if self.columns.kind == "vehicles" and not self.window and self.may_count(row):
                cause += ". If a column holds counts, name it with --column count=HEADING"
            raise fault(self.path, line, cause) from None
        self._last_row = line
        if self.window is None:
            self.window, self.first_row = Window(self._choices, self.clock.axis), row
        utc_ms, columns = moment.utc_ms, self.columns
        if columns.counted and self.intervals.setdefault(utc_ms, moment)[2] != moment.width_ms:
            raise fault(self.path, line, "this interval and another begin together and end apart")
        if len(self.intervals) > MAX_INTERVALS:
            raise fault(
                self.path, line, f"there are more times than the limit of {MAX_INTERVALS:,}"
            )
        if not self.window.holds(utc_ms - self.clock.marks_ends, moment.ahead_ms):
            self._skipped["outside --from and --to"] += 1
            return
        if self.first is None or moment < self.first:
            self.first = moment
        if not columns.counted:
            self._add(line, utc_ms, streams[0], 1, self._length_m(line, row))
            return
        for place, stream in zip(columns.counted, streams, strict=True):
            if count := self._count(line, row, place):
                self._add(line, utc_ms, stream, count, 0)
            elif count is None:
                self._uncounted[stream] += 1
        if columns.total is not None:
            self.stated_total += self._count(line, row, columns.total) or 0

    def _add(self, line: int, utc_ms: int, stream: int, count: int, length_m: float) -> None:
        self._trips += count
        if self._trips > MAX_TRIPS:
            cause = f"by here there are more trips than a demand file's limit of {MAX_TRIPS:,}"
            raise fault(self.path, line, f"{cause}. Take a part with --from and --to")
        self.times_ms.append(utc_ms)
        self.streams.append(stream)
        self.counts.append(count)
        self.lines.append(line)
        self.lengths_m.append(length_m)

    def _count(self, line: int, row: list[str], place: int) -> int | None:
        if (cell := row[place]) in self._numbers:
            return self._numbers[cell]
        count = None
        if (text := clean(cell)) not in _NO_COUNT:
            value = read_number(text, self._rows.separator)
            if value is None or value < 0 or value != value.to_integral_value():
                raise fault(
                    self.path,
                    line,
                    f"{shown(text)} under {shown(self.columns.name(place))} is no count. Write a "
                    "whole number with no separators, or * if nothing was counted",
                )
            count = min(int(value), MAX_TRIPS + 1)
        if len(self._numbers) < _CACHED:
            self._numbers[cell] = count
        return count

    def _length_m(self, line: int, row: list[str]) -> float:
        place = self.columns.places.get("length_m")
        if place is None or (text := clean(row[place])) in _NO_COUNT:
            return 0
        # No length has thousands, so either mark is the decimal one.
        value = read_number(text.replace(",", "."), ",", SPELLINGS["metres"])
        if value is None or not 0 < float(value) <= MAX_MEASURE:
            cause = f"the length {shown(text)} must be more than 0 and at most {MAX_MEASURE} metres"
            raise fault(self.path, line, f"{cause}. To ignore lengths, add --column length_m=")
        return float(value)

    def _why_none(self) -> str:
        if self.window and not self.window.whole and self.first is None:
            first = self.clock.read(self.first_row)
            begins = spoken(first.utc_ms + first.ahead_ms, self.clock.axis)
            return f" between --from and --to. Its first row is at {begins}"
        skipped = [f"{counted(number, 'row')} {why}" for why, number in self._skipped.items()]
        return f", only {' and '.join(skipped)}" if skipped else ""

    def _left_out(self) -> list[str]:
        sentences = []
        if others := self._sites.others():
            rows = counted(sum(site.rows for site in others), "row")
            sentences.append(f"{rows} of other sites: {listed(map(str, others), 5)}.")
        for why, number in self._skipped.items():
            examples = f": {listed(self._remarks.values())}" if "totals" in why else ""
            sentences.append(f"{counted(number, 'row')} {why}{examples}.")
        if self._uncounted:
            labels = list(self.labels)
            names = dict.fromkeys(str(labels[n]) or labels[n].kind for n in self._uncounted)
            under = f", for {listed(filter(None, names))}" if any(names) else ""
            sentences.append(f"{counted(self._uncounted.total(), 'cell')} with no count{under}.")
        if self._detectors:
            sentences += self._detectors.gaps(self.labels)
        columns = self.columns
        if unread := [n for n in columns.unread() if columns.headings[n] or self.first_row[n]]:
            numbers = map(columns.name, self.may_count(self.first_row))
            hint = " If one counts other traffic, give its heading to --map or --length."
            hint *= columns.wide and not all(map(_SUMMARY.search, numbers))
            sentences.append(f"Columns: {listed(map(columns.name, unread), 40)}.{hint}")
        return sentences
