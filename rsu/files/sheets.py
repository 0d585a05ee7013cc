"""The rows of a large table, whether it is text, a sheet of a workbook, or Parquet."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rsu.errors import InputError
from rsu.files.table import MAX_COLUMNS, MAX_LINE_CHARACTERS, NoHeader, Rows, Sought
from rsu.files.text import PARQUET, WORKBOOK, read_lines
from rsu.files.wording import fault, listed, same_name, shown
from rsu.progress import OnProgress, unwatched

MAX_BYTES = 1 << 30
MAX_ROWS = 20_000_000
MAX_PARQUET_CELLS = 200_000_000
MAX_WORKBOOK_BYTES = 256 << 20
MAX_SHEET_ROWS = 1 << 20
MAX_SHEETS = 100
# What is held in memory whole: the workbook's texts, and any other part or one row of a sheet.
MAX_TEXTS_BYTES = 64 << 20
MAX_PART_BYTES = 4 << 20

_BLOCK_ROWS = 1024
_UNREAD_PARTS = ("pivotcache", "calcchain", "media/", "drawings/")
# Excel writes a time from 24:00 on as a moment after this one.
_DAY_ZERO = datetime.datetime(1899, 12, 31)


@contextmanager
def open_rows(
    path: Path, sought: Sought, sheet: str | None = None, on_progress: OnProgress = unwatched
) -> Iterator[tuple[Rows, str | None]]:
    """The rows, and their sheet's name. With no `sheet`, just one sheet must have the header."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: it is {'no file' if path.exists() else 'not there'}")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes")
    with path.open("rb") as file:
        head = file.read(len(PARQUET))
        if head.startswith(WORKBOOK):
            yield _sheet_rows(_workbook(file, path), path, sought, sheet, on_progress)
            return
        if sheet is not None:
            raise InputError(f"--sheet is for workbooks, and {path} is none")
        if head == PARQUET:
            blocks = _guarded(_parquet_lines(file, path, on_progress), path, "Parquet file")
        else:
            _count_lines(file, path)
            blocks = read_lines(path, MAX_BYTES, MAX_LINE_CHARACTERS, on_progress)
        yield Rows(path, blocks, sought, MAX_ROWS), None


def _count_lines(file: io.BufferedReader, path: Path) -> None:
    """Ahead of the slow work, so that the refusal comes at once."""
    feeds = returns = 0
    while block := file.read(1 << 20):
        feeds += block.count(b"\n")
        returns += 0 if feeds else block.count(b"\r")
        if max(feeds, returns) > MAX_ROWS:
            raise InputError(f"{path} has more lines than the limit of {MAX_ROWS:,}")


def _need(path: Path, what: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError(
            f"{path} is a {what}. Save it as CSV, or install the extra `tables`: in the project's "
            "folder, run pip install '.[tables]'"
        )


@contextmanager
def _damage(path: Path, what: str) -> Iterator[None]:
    """These libraries raise all kinds of errors for a damaged file, and warn of what they skip."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = f"this is no {what} that can be read ({shown(str(error))})"
        raise fault(path, None, f"{cause}. Save it again, or as CSV") from None


def _guarded(blocks: Iterator[list[str]], path: Path, what: str) -> Iterator[list[str]]:
    done = 0
    while True:
        with _damage(path, what):
            lines = next(blocks, None)
        if lines is None:
            return
        if (done := done + sum(map(len, lines))) > MAX_BYTES:
            raise InputError(f"{path} holds more text than the limit of {MAX_BYTES:,} bytes")
        yield lines


def _workbook(file: io.BufferedReader, path: Path) -> Any:
    _need(path, "workbook", "openpyxl", "defusedxml")
    import openpyxl

    with _damage(path, "xlsx workbook"):
        _check_parts(zipfile.ZipFile(file), path)
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _check_parts(archive: zipfile.ZipFile, path: Path) -> None:
    """A part cannot unpack to more than the size that the archive gives for it."""

    def refuse(what: str, limit: int, unit: str = "bytes unpacked") -> InputError:
        return fault(path, None, f"{what} the limit of {limit:,} {unit}. Save the sheet as CSV")

    parts = archive.infolist()
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise refuse("the workbook is larger than", MAX_WORKBOOK_BYTES)
    sheets = [part for part in parts if Path(part.filename).parent.name == "worksheets"]
    if len(sheets) > MAX_SHEETS:
        raise refuse("the workbook has more than", MAX_SHEETS, "sheets")
    for part in parts:
        name = part.filename.lower()
        if part in sheets:
            with archive.open(part) as stream:
                rows = 0
                while block := stream.read(MAX_PART_BYTES):
                    if len(block) == MAX_PART_BYTES and b"row>" not in block:
                        raise refuse("a row is larger than", MAX_PART_BYTES)
                    if (rows := rows + block.count(b"<row")) > MAX_SHEET_ROWS + 1:
                        raise refuse("a sheet has more than", MAX_SHEET_ROWS, "rows")
        elif not any(word in name for word in _UNREAD_PARTS):
            limit = MAX_TEXTS_BYTES if "sharedstrings" in name else MAX_PART_BYTES
            if part.file_size > limit:
                raise refuse(f"its part {shown(part.filename)} is larger than", limit)


def _sheet_rows(
    book: Any, path: Path, sought: Sought, wanted: str | None, on_progress: OnProgress
) -> tuple[Rows, str]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    elif name := same_name(wanted, sheets):
        names = [name]
    else:
        raise InputError(f"{path} has no sheet {shown(wanted)}. It has {listed(sheets)}")
    found, refusal = {}, NoHeader(f"{path} has no sheet with cells")
    for name in reversed(names):
        blocks = _guarded(_sheet_lines(sheets[name], path, on_progress), path, "xlsx workbook")
        try:
            found[name] = Rows(path, blocks, sought, MAX_SHEET_ROWS)
        except NoHeader as error:
            refusal = error
    if len(found) > 1:
        tables = listed(name for name in names if name in found)
        raise InputError(f"{path} has tables on several sheets: {tables}. Choose one with --sheet")
    if not found:
        raise refusal
    name, rows = found.popitem()
    return rows, name


def _sheet_lines(sheet: Any, path: Path, on_progress: OnProgress) -> Iterator[list[str]]:
    height = sheet.max_row or MAX_SHEET_ROWS
    sheet.reset_dimensions()  # Some programs write wrong ones, which would cut the table short.
    rows, done = sheet.iter_rows(values_only=True), 0
    while block := list(itertools.islice(rows, _BLOCK_ROWS // 8)):
        if max(map(len, block)) > MAX_COLUMNS:
            raise fault(path, None, f"there are more columns than the limit of {MAX_COLUMNS:,}")
        yield _as_lines([_cell_text(value) for value in row] for row in block)
        on_progress(min(1, (done := done + len(block)) / height))


def _as_lines(rows: Iterable[Iterable[str]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().split("\n")[:-1]


def _cell_text(value: object) -> str:
    if isinstance(value, str):
        return " ".join(value[: MAX_LINE_CHARACTERS + 1].splitlines())
    if isinstance(value, datetime.datetime) and value.year <= 1900:
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, ms = divmod(round(value.total_seconds() * 1000), 60_000)
        return f"{minutes // 60}:{minutes % 60:02}:{ms / 1000:06.3f}"
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else str(value)


def _parquet_lines(
    file: io.BufferedReader, path: Path, on_progress: OnProgress
) -> Iterator[list[str]]:
    _need(path, "Parquet file", "pyarrow")
    import pyarrow as arrow
    from pyarrow import compute, parquet

    about = parquet.read_metadata(file)
    groups = map(about.row_group, range(about.num_row_groups))
    for what, size, limit in (
        ("rows", about.num_rows, MAX_ROWS),
        ("columns", about.num_columns, MAX_COLUMNS),
        ("cells", about.num_rows * about.num_columns, MAX_PARQUET_CELLS),
        ("bytes unpacked", sum(group.total_byte_size for group in groups), MAX_BYTES),
    ):
        if size > limit:
            raise InputError(f"{path} has more {what} than the limit of {limit:,}")

    def quoted(column: Any) -> Any:
        if arrow.types.is_dictionary(column.type):
            # Only the values in use, and measured before one long text is repeated in every row.
            used = compute.unique(column.indices).drop_null()
            texts = quoted(column.dictionary.take(used))
            if (compute.max(compute.binary_length(texts)).as_py() or 0) > MAX_LINE_CHARACTERS:
                cause = f"a cell is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
                raise fault(path, None, cause)
            return texts.take(compute.index_in(column.indices, used))
        if arrow.types.is_binary(column.type):
            return arrow.nulls(len(column), arrow.string())
        texts = column.cast(arrow.string())
        if not arrow.types.is_string(column.type):
            return texts
        texts = compute.replace_substring_regex(texts, r"[\r\n]", " ")
        texts = compute.replace_substring(texts, '"', '""')
        return compute.binary_join_element_wise('"', texts, '"', "")

    fields = about.schema.to_arrow_schema()
    names = [field.name for field in fields if not arrow.types.is_nested(field.type)]
    yield _as_lines([map(_cell_text, names)])
    table = parquet.ParquetFile(file, read_dictionary=names, buffer_size=1 << 20, pre_buffer=False)
    done = 0
    for batch in table.iter_batches(4 * _BLOCK_ROWS, columns=names, use_threads=False):
        cells = [quoted(column).fill_null("") for column in batch.columns]
        yield compute.binary_join_element_wise(*cells, ",").to_pylist()
        on_progress((done := done + batch.num_rows) / about.num_rows)
