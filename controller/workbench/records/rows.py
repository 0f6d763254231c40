"""A file as numbered rows of text cells, whatever separates them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from controller.errors import InputError
from controller.text import MIB, decode_lines, read_bytes
from controller.workbench.records.numbers import is_number
from controller.workbench.records.stamps import split_stamp

MAX_BYTES = 400 * MIB
MAX_ROWS = 3_000_000  # a month at one a second
MAX_LINE = 100_000
MAX_UNZIPPED = 1024 * MIB
HEAD_ROWS = 300

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",")
_NOT_PLAIN = re.compile(r'[":(\[tT]')
_COMMENT = re.compile(r"\s*(#|%|//|```)")
# A serial monitor puts its own clock before each line.
_ARROW = re.compile(r"(\d\d:\d\d:\d\d[.:]\d+) -> ")
# Between spaces, a date keeps its clock and a name keeps its unit.
_WORD = re.compile(
    r'"[^"]*"|(?i:date\s+time\b)|\d+[-/.]\w+[-/.]\d+\s+\d\d?:\S+(?: [AP]M)?'
    r"|\S+(?: [AP]M\b| [(\[][^)\]]{0,40}[)\]])?"
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


@dataclass(frozen=True)
class Sheet:
    """`head` is the first rows, for working out the layout; `rest` can be read once."""

    name: str
    head: list[Row]
    rest: Iterator[Row]
    separator: str = ""
    lines: int = 0  # about how many there are, if that is known


def is_value(cell: str) -> bool:
    return is_number(cell) or split_stamp(cell) is not None


def read_sheets(path: Path, needs_clock: bool = True) -> list[Sheet]:
    """A workbook's sheets, or a text file as a single one.

    Unless it `needs_clock`, a table behind a serial monitor's clock keeps its own column numbers.
    """
    content = read_bytes(path, max_bytes=MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_sheets(content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or locked Excel workbook; save it as .xlsx or .csv")
    # A large file is read again, a line at a time, so that its cells have the memory.
    source = path if len(content) > 16 * MIB and path.is_file() else content
    lines = _numbered(decode_lines(source, str(path)), path)
    head = list(islice(lines, HEAD_ROWS))
    texts = [line for _, line in head if not _COMMENT.match(line)]
    separator = _separator(texts)
    whole: Iterable[tuple[int, str]] = chain(_with_whole_headers(head, separator), lines)
    if any(map(_ARROW.match, texts)):
        is_table = _share_of_values(texts[-40:], separator) > 0
        if not is_table or (needs_clock and separator != SPACES):
            separator = _separator([_ARROW.sub("", text) for text in texts])
            whole = ((number, _without_arrow(line, separator)) for number, line in whole)
    rows = (_text_row(number, line, separator) for number, line in whole)
    return [Sheet("", list(islice(rows, HEAD_ROWS)), rows, separator, content.count(b"\n") + 1)]


def _numbered(lines: Iterable[str], path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}: line {number} is longer than {MAX_LINE:,} characters")
        if not line.isspace() and line:
            yield number, line.rstrip("\n")


def _with_whole_headers(head: list[tuple[int, str]], separator: str) -> Iterator[tuple[int, str]]:
    """A spreadsheet saves a header with a line break in it as a quoted cell over two lines."""
    start = 0
    while start < len(head):
        (number, text), end = head[start], start + 1
        while text.count('"') % 2 and end < len(head) and len(text) < MAX_LINE // 4:
            text, end = f"{text} {head[end][1][: MAX_LINE // 4]}", end + 1
        # An inch mark or a row that was cut short opens a quote too.
        if end > start + 1 and (
            text.count('"') % 2 or any(map(is_value, split_line(text, separator)))
        ):
            (number, text), end = head[start], start + 1
        yield number, text
        start = end


def _without_arrow(line: str, separator: str) -> str:
    """The clock gets a cell of its own, which in a line of names is a name too."""
    if not (arrow := _ARROW.match(line)):
        return line
    rest = line[arrow.end() :]
    has_values = any(map(is_value, split_line(rest, separator)))
    return f"{arrow[1] if has_values else 'Time'}{separator}{rest}"


def _text_row(number: int, line: str, separator: str) -> Row:
    comment = _COMMENT.match(line)
    # "#N/A" is a spreadsheet's error, and a row of units may begin with "%".
    if comment and not re.match(r"#[A-Z/0]+[!?]?[,;\t]|%[,;]", line):
        return Row(number, split_line(line.lstrip(" \t#%/"), separator), is_comment=True)
    return Row(number, split_line(line, separator))


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        if _NOT_PLAIN.search(line):
            return [word.strip('"') for word in _WORD.findall(line)]
        return line.split()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def _separator(lines: list[str]) -> str:
    """The first usual separator that makes a table, unless spaces make a cleaner one."""
    lines = lines[len(lines) // 2 :][-40:]
    spaces = _share_of_values(lines, SPACES)
    for separator in _SEPARATORS:
        if share := _share_of_values(lines, separator):
            return SPACES if spaces > max(share, 0.9) else separator
    if spaces:
        return SPACES
    return next((each for each in _SEPARATORS if any(each in line for line in lines)), ",")


def _share_of_values(lines: list[str], separator: str) -> float:
    rows = [[is_value(c) for c in split_line(line, separator)[:200] if c.strip()] for line in lines]
    table = [row for row in rows if sum(row) >= 2]
    if not table or len(table) < len(rows) / 4:
        return 0.0
    return sum(map(sum, table)) / sum(map(len, table))


def _workbook_sheets(content: bytes, path: Path) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unzipped = sum(member.file_size for member in archive.infolist())
        if unzipped > MAX_UNZIPPED:
            raise InputError(f"{path}: unpacks to over {MAX_UNZIPPED // MIB} MiB; save it as .csv")
        # openpyxl warns of styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise _damaged(path) from error
    readers = {sheet.title: _sheet_rows(sheet, path) for sheet in book.worksheets}
    return [Sheet(name, list(islice(rows, HEAD_ROWS)), rows) for name, rows in readers.items()]


def _sheet_rows(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some exporters state them wrongly.
    try:
        for number, values in enumerate(islice(sheet.iter_rows(values_only=True), MAX_ROWS), 1):
            cells = [_cell_text(value) for value in values]
            if any(cells):
                yield Row(number, cells, is_comment=cells[0].startswith("# "))
    except Exception as error:
        raise _damaged(path) from error


def _cell_text(value: object) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)
    return "" if value is None else str(value)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: is not a readable .xlsx workbook; save it again, or as .csv")
