"""A table in a text file: find its header and its separator, and give its cells by column."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.text import read_lines
from rsu.files.wording import fault, shown

MAX_TABLE_BYTES = 128 << 20
MAX_LINES = 2_000_000
MAX_LINE_CHARACTERS = 32_768
MAX_COLUMNS = 1000
# How far down the header may stand, and over how many lines one row may run.
MAX_TITLE_LINES = 100
MAX_ROW_LINES = 100

_SEPARATORS = ",;\t|"
_NO_SEPARATOR = "\x1f"
# "#N/A", "#12" and "#####" are cells: as comments, their rows would vanish without a word.
_COMMENT = re.compile(r"\s*#{1,2}( |$)")
_DIGIT = re.compile(r"\d")
_VALUE = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|\d.*\d:\d\d.*", re.IGNORECASE)
PADDING = " \t\0\xa0\u2007\u200b\u202f\u3000"

Recogniser = Callable[[str], str | None]
"""Given a heading, the name of the column if it is one that the caller reads."""


class Sought(NamedTuple):
    """A header: one with the column `required`, on a line that `fits`. Else `advice` is given.

    If names are not `unique`, the caller chooses among the columns of one name.
    """

    recognise: Recogniser
    required: str
    fits: Callable[[str], object]
    advice: str
    unique: bool = True


class NoHeader(InputError):
    """No line is the header that was sought."""


@dataclass
class Table:
    """`columns` has the known columns' trimmed cells, and `lines` the line of each row.

    `separator` is empty in a table of one column. `last_row` has the other columns' cells too.
    """

    path: Path
    separator: str
    header_line: int
    headings: dict[str, str]
    other_headings: list[str]
    columns: dict[str, list[str]]
    lines: list[int]
    last_row: list[str]

    def fault(self, row: int, name: str, cause: str) -> InputError:
        """`cause` goes on from "`name` 'cell'"."""
        cell = self.columns[name][row]
        return fault(self.path, self.lines[row], f"`{name}` {shown(cell)} {cause}")

    def header_fault(self, cause: str) -> InputError:
        return fault(self.path, self.header_line, cause)

    def drop_row(self, row: int) -> None:
        del self.lines[row]
        for column in self.columns.values():
            del column[row]


class _Header(NamedTuple):
    line: int
    separator: str
    cells: list[str]
    names: list[str | None]
    required: int


class Rows:
    """One pass over a table: each row's line and untrimmed cells, less blank rows and comments.

    `blocks` are its lines, some at a time. `above` has the cells of those above the header, and
    `beneath` those of the line below it.
    """

    def __init__(
        self, path: Path, blocks: Iterable[list[str]], sought: Sought, max_lines: int = MAX_LINES
    ) -> None:
        lines = itertools.chain.from_iterable(_bounded(blocks, max_lines, path))
        top = list(itertools.islice(lines, MAX_TITLE_LINES))
        header = self._header = _find_header(top, sought, path)
        _check_header(header, top, path, unique=sought.unique)
        self.path = path
        self.separator = header.separator
        self.header_line = header.line
        self.above = [_split(line, header.separator) for line in top[: header.line - 1]]
        self.beneath = _split("".join(top[header.line :][:1]), header.separator)
        self.places = {name: index for index, name in enumerate(header.names) if name}
        self.headings = header.cells[: max(n for n, cell in enumerate(header.cells) if cell) + 1]
        self._below = itertools.chain(top[header.line :], lines)

    def join_beneath(self) -> None:
        """The line below the header is the second line of the headings."""
        self.above.append(self.headings)
        pairs = itertools.zip_longest(self.beneath, self.headings, fillvalue="")
        self.headings = [lower or upper for lower, upper in pairs]
        self._header = self._header._replace(line=self.header_line + 1)
        next(self._below)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        header, width = self._header, len(self.headings)
        required = header.required
        for line, row in _rows(self._below, header, self.path):
            if len(row) != width:
                row = _fitted(row, width, header, line, self.path)
            if row[required].strip(PADDING) != header.cells[required]:
                yield line, row
            # Files that were joined end to end repeat their header.
            elif [cell.strip(PADDING) for cell in row] != self.headings:
                cause = "a second table, with other columns, begins. Keep to one"
                raise fault(self.path, line, cause)

    def table(self, names: Iterable[str]) -> Table:
        """A table of these columns, with no rows yet."""
        headings = {name: self.headings[index] for name, index in self.places.items()}
        others = [c for n, c in enumerate(self.headings) if c and not self._header.names[n]]
        columns: dict[str, list[str]] = {name: [] for name in names}
        return Table(self.path, self.separator, self.header_line, headings, others, columns, [], [])


def read_table(path: Path, sought: Sought) -> Table:
    # Read ahead, so that a file past a limit is refused before any row is worked on.
    blocks = _bounded(read_lines(path, MAX_TABLE_BYTES, MAX_LINE_CHARACTERS), MAX_LINES, path)
    rows = Rows(path, list(blocks), sought)
    table = rows.table(rows.places)
    adders = [(table.columns[name].append, index) for name, index in rows.places.items()]
    for line, row in rows:
        for add, index in adders:
            add(row[index].strip(PADDING))
        table.lines.append(line)
        table.last_row = row
    return table


def _bounded(blocks: Iterable[list[str]], max_lines: int, path: Path) -> Iterator[list[str]]:
    done = 0
    for lines in blocks:
        if len(longest := max(lines, key=len, default="")) > MAX_LINE_CHARACTERS:
            cause = f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
            raise fault(path, done + lines.index(longest) + 1, cause)
        # The last line's end begins an empty one.
        if (done := done + len(lines)) > max_lines + 1:
            raise InputError(f"{path} has more lines than the limit of {max_lines:,}")
        yield lines


def _split(line: str, separator: str) -> list[str]:
    cells = next(
        csv.reader([line.strip(" ")], delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)
    )
    return [cell.strip(PADDING) for cell in cells or [""]]


def _find_header(top: list[str], sought: Sought, path: Path) -> _Header:
    """The last line before the data that names the column, as a title may name it too."""
    required = sought.required
    for separators in (_SEPARATORS, " "):
        found = None
        for number, line in enumerate(top, 1):
            comment = _COMMENT.match(line)
            if header := _as_header(number, line.lstrip("# "), separators, sought):
                if found is None or not comment or _COMMENT.match(top[found.line - 1]):
                    found = header
            elif found and not comment and _DIGIT.search(line):
                break
        if found:
            return found
    written = [(number, line) for number, line in enumerate(top, 1) if line.strip()]
    if not written:
        raise NoHeader(f"{path} is empty. It needs a header with the column `{required}`")
    # The line to show is the one that looks most like a header.
    number, line = max(
        written, key=lambda one: (not _DIGIT.search(one[1]), sum(map(one[1].count, _SEPARATORS)))
    )
    cause = f"there is no column `{required}` in {shown(line)}, or elsewhere in the first"
    raise NoHeader(*fault(path, number, f"{cause} {MAX_TITLE_LINES} lines. {sought.advice}").args)


def _as_header(number: int, line: str, separators: str, sought: Sought) -> _Header | None:
    recognise, required, fits, *_ = sought
    if not fits(line):
        return None
    best, most = None, 0
    for separator in [one for one in separators if one in line] or [""]:
        cells = _split(line, separator)
        names = [recognise(cell) for cell in cells[: MAX_COLUMNS + 1]]
        known = len(names) - names.count(None)
        # Spaces also part the words of a title, so they count only between two known names.
        if required in names and known > max(most, separator == " "):
            best, most = _Header(number, separator, cells, names, names.index(required)), known
    return best


def _check_header(header: _Header, lines: list[str], path: Path, *, unique: bool) -> None:
    if len(header.cells) > MAX_COLUMNS:
        raise fault(path, header.line, f"there are more columns than the limit of {MAX_COLUMNS:,}")
    seen: dict[str, str] = {}
    for cell, name in zip(header.cells, header.names, strict=True):
        if name in seen:
            cause = f"the columns {shown(seen[name])} and {shown(cell)} both give `{name}`"
            raise fault(path, header.line, f"{cause}. Keep one")
        if name and unique:
            seen[name] = cell
    # Sorting a file moves its header down, and the rows above it must not pass for a title.
    above = lines[header.line - 2] if header.line > 1 else ""
    if not _COMMENT.match(above) and _looks_like_row(above, header):
        raise fault(
            path,
            header.line - 1,
            f"{shown(above)} looks like a row, but stands above the header. Move the header up, "
            "or if this is a title, put a blank line below it",
        )


def _rows(lines: Iterable[str], header: _Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that has something in it, with the line on which it begins."""
    separator = header.separator
    # A strict reader notices a quote that is left open, but minds spaces after a closed one.
    spaced = re.compile(f'" +(?={re.escape(separator)}|$)' if separator.strip(" ") else '" +$')
    begins = ends = 0

    def feed() -> Iterator[str]:
        nonlocal begins, ends
        for number, line in enumerate(lines, header.line + 1):
            if not begins:
                if not line or ("#" in line and _COMMENT.match(line)):
                    continue
                begins = number
                if separator in ("", " "):
                    line = line.rstrip(f"{_SEPARATORS} ").lstrip()
            elif number - begins >= MAX_ROW_LINES:
                cause = f"a quote opens here and is not closed within {MAX_ROW_LINES} lines"
                raise fault(path, begins, f"{cause}. Close it or remove it")
            ends = number
            yield spaced.sub('"', line) + "\n" if '" ' in line else line + "\n"

    reader = csv.reader(
        feed(), delimiter=separator or _NO_SEPARATOR, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            if ends > begins:
                _refuse_swallowed_rows(row, header, begins, path)
            if "".join(row).strip(PADDING):
                yield begins, row
            begins = 0
    except csv.Error as error:
        cause = f"a quote is out of place or is never closed ({error})"
        raise fault(path, begins, f'{cause}. Within a quoted cell, write a quote as ""') from None


def _refuse_swallowed_rows(row: list[str], header: _Header, line: int, path: Path) -> None:
    """Two stray quotes, such as ditto marks, make one cell of all that lies between them."""
    for cell in row:
        if any(_looks_like_row(part, header) for part in cell.split("\n")[1:]):
            cause = "a quote opens here and takes in the rows below. Close it or remove it"
            raise fault(path, line, cause)


def _looks_like_row(line: str, header: _Header) -> bool:
    cells = _split(line, header.separator)
    return (
        len(cells) == len(header.cells)
        and not cells[0].endswith(":")
        and _VALUE.fullmatch(cells[header.required][:100]) is not None
    )


def _fitted(row: list[str], width: int, header: _Header, line: int, path: Path) -> list[str]:
    """Empty cells at a row's end may be left out or added. Anything else would shift the cells."""
    if len(row) == 1 and any(other in row[0] for other in ";\t|"):
        cause = f"the header is separated by {header.separator!r}, but {shown(row[0])} is not"
        raise fault(path, line, f"{cause}. Use one separator throughout")
    if len(row) < width and header.separator != " ":
        return row + [""] * (width - len(row))
    if len(row) > width and not "".join(row[width:]).strip(PADDING):
        return row[:width]
    fix = {
        ",": "Quote each cell that holds a comma, such as a decimal one, or separate by semicolons",
        " ": "Separate the cells by commas",
    }.get(header.separator, f"Quote each cell that holds {header.separator!r}")
    raise fault(
        path,
        line,
        f"the row has {len(row)} cells, but the header names {width}. {fix}; name every column",
    )
