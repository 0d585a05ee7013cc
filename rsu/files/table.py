"""A table in a text file: find its header and its separator, and give its cells by column."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.text import read_document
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


def read_table(path: Path, recognise: Recogniser, required: str) -> Table:
    """The table whose header has the column `required`. Blank rows and comments are left out."""
    lines = _lines_of(path)
    header = _find_header(lines, recognise, required, path)
    _check_header(header, lines, path)
    places = {name: index for index, name in enumerate(header.names) if name}
    table = Table(
        path,
        header.separator,
        header.line,
        headings={name: header.cells[index] for name, index in places.items()},
        other_headings=[
            cell for cell, name in zip(header.cells, header.names, strict=True) if cell and not name
        ],
        columns={name: [] for name in places},
        lines=[],
        last_row=[],
    )
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    adders = [(table.columns[name].append, index) for name, index in places.items()]
    for line, row in _rows(lines, header, path):
        if len(row) != width:
            row = _fitted(row, width, header, line, path)
        if row[header.required].strip(PADDING) == table.headings[required]:
            # Files that were joined end to end repeat their header.
            if [cell.strip(PADDING) for cell in row] != header.cells[:width]:
                raise fault(path, line, "a second table, with other columns, begins. Keep to one")
            continue
        for add, index in adders:
            add(row[index].strip(PADDING))
        table.lines.append(line)
        table.last_row = row
    return table


def _lines_of(path: Path) -> list[str]:
    text = read_document(path, MAX_TABLE_BYTES)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more lines than the limit of {MAX_LINES:,}")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > MAX_LINE_CHARACTERS:
        cause = f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
        raise fault(path, lines.index(longest) + 1, cause)
    return lines


def _split(line: str, separator: str) -> list[str]:
    cells = next(
        csv.reader([line.strip(" ")], delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)
    )
    return [cell.strip(PADDING) for cell in cells or [""]]


def _find_header(lines: list[str], recognise: Recogniser, required: str, path: Path) -> _Header:
    """The last line before the data that names the column, as a title may name it too."""
    top = lines[:MAX_TITLE_LINES]
    for separators in (_SEPARATORS, " "):
        found = None
        for number, line in enumerate(top, 1):
            comment = _COMMENT.match(line)
            if header := _as_header(number, line.lstrip("# "), separators, recognise, required):
                if found is None or not comment or _COMMENT.match(top[found.line - 1]):
                    found = header
            elif found and not comment and _DIGIT.search(line):
                break
        if found:
            return found
    written = [(number, line) for number, line in enumerate(top, 1) if line.strip()]
    if not written:
        raise InputError(f"{path} is empty. It needs a header with the column `{required}`")
    # The line to show is the one that looks most like a header.
    number, line = max(
        written, key=lambda one: (not _DIGIT.search(one[1]), sum(map(one[1].count, _SEPARATORS)))
    )
    raise fault(
        path,
        number,
        f"there is no column `{required}` in {shown(line)}, or elsewhere in the first "
        f"{MAX_TITLE_LINES} lines. Give the table a header that names one",
    )


def _as_header(
    number: int, line: str, separators: str, recognise: Recogniser, required: str
) -> _Header | None:
    if required not in line.casefold():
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


def _check_header(header: _Header, lines: list[str], path: Path) -> None:
    if len(header.cells) > MAX_COLUMNS:
        raise fault(path, header.line, f"there are more columns than the limit of {MAX_COLUMNS:,}")
    seen: dict[str, str] = {}
    for cell, name in zip(header.cells, header.names, strict=True):
        if name in seen:
            cause = f"the columns {shown(seen[name])} and {shown(cell)} both give `{name}`"
            raise fault(path, header.line, f"{cause}. Keep one")
        if name:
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


def _rows(lines: list[str], header: _Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that has something in it, with the line on which it begins."""
    separator = header.separator
    # A strict reader notices a quote that is left open, but minds spaces after a closed one.
    spaced = re.compile(f'" +(?={re.escape(separator)}|$)' if separator.strip(" ") else '" +$')
    begins = ends = 0

    def feed() -> Iterator[str]:
        nonlocal begins, ends
        for number, line in enumerate(lines[header.line :], header.line + 1):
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
