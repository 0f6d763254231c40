"""The needed cells of a sheet, and their division among signals that have rows of their own."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
from numpy.dtypes import StringDType

from controller.config.values import unknown
from controller.errors import InputError
from controller.models.transfer import Flags
from controller.workbench.records.layout import SheetLayout, matching
from controller.workbench.records.numbers import Cells, decimal_mark
from controller.workbench.records.rows import MAX_ROWS, SPACES, Row, Sheet
from controller.workbench.records.sources import Source

_CHUNK_CELLS = 2000  # more would make work for the garbage collector
_MOST_TAGS, _MOST_CELLS_AHEAD = 10_000, 30_000_000
_EXACT_ROWS, _PACKED_CHARACTERS = 200_000, 15  # numpy needs twice the memory for a longer text
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|average|avg|mean|min|max|count)\b:?", re.I)


@dataclass(frozen=True)
class Table:
    """`cells` is keyed by column. `lines` holds each row's line in the file."""

    layout: SheetLayout
    lines: np.ndarray
    cells: dict[int, Cells]
    decimal_hint: str | None

    def where(self, column: int) -> str:
        return f"{self.layout.where}, column {self.layout.label(column)!r}"

    def filled(self) -> Flags:
        used = [(column != "") & ~np.strings.isspace(column) for column in self.cells.values()]
        return np.asarray(np.logical_or.reduce(used))

    def rows(self, rows: Flags | slice, columns: Iterable[int]) -> "Table":
        cells = {column: self.cells[column][rows] for column in columns}
        return replace(self, lines=self.lines[rows], cells=cells)


@dataclass(frozen=True)
class Part:
    """Signals that share their rows and their times."""

    table: Table
    sources: list[Source]

    def clock_cells(self) -> Cells:
        *date, clock = (self.table.cells[column] for column in self.sources[0].clock)
        return np.strings.replace(date[0], "T00:00:00", "") + " " + clock if date else clock


def gather(
    sheet: Sheet,
    layout: SheetLayout,
    columns: set[int],
    warnings: list[str],
    progress: Callable[[float], None],
) -> Table:
    """Keep only the needed cells, packed a chunk at a time: millions of rows must fit in memory."""
    first = layout.sample[0].line
    rows = (
        row
        for row in chain(sheet.head, sheet.rest)
        if row.line >= first and not row.is_comment and not _SUMMARY.fullmatch(row.cells[0])
    )
    room = min(sheet.lines, MAX_ROWS, _MOST_CELLS_AHEAD // len(columns))
    lines = np.empty(room, np.int32)
    cells: dict[int, Cells] = {column: np.empty(room, StringDType()) for column in columns}
    misshapen: list[int] = []
    count = 0
    while chunk := list(islice(rows, _CHUNK_CELLS // layout.width + 1)):
        if count + len(chunk) > MAX_ROWS:
            raise InputError(f"{layout.where}: has over {MAX_ROWS:,} rows; export a shorter time")
        if layout.period_s and (again := [row.line for row in chunk if row.cells[0] == "X_Value"]):
            raise InputError(
                f"{layout.where}: another segment starts on line {again[0]}, and the rows have no "
                "times; save it with one header only, or with a time column"
            )
        grid = [
            row.cells if len(row.cells) == layout.width else _fit(row, sheet, layout, misshapen)
            for row in chunk
        ]
        lines = _put(lines, count, [row.line for row in chunk])
        for column in columns:
            texts = [each[column] for each in grid]
            if count > _EXACT_ROWS and max(map(len, texts)) > _PACKED_CHARACTERS:
                texts = _shortened(texts)
            cells[column] = _put(cells[column], count, texts)
        count += len(chunk)
        progress(min(count / (sheet.lines or MAX_ROWS), 1.0))
    if misshapen:
        problem = f"not {layout.width} cells, the first on line {misshapen[0]}"
        if len(misshapen) > count / 5:
            raise InputError(
                f"{layout.where}: {len(misshapen)} rows have {problem}. If a cell can hold the "
                "separator, as a decimal comma does, save the file with semicolons or tabs"
            )
        warnings.append(f"Dropped {counted(len(misshapen), 'row')} with {problem}.")
    hint = decimal_mark(cell for row in layout.sample for cell in row.cells[:200])
    table = Table(layout, lines, cells, hint).rows(slice(count), columns)
    return table.rows(slice(len(table.lines) - int(table.filled()[::-1].argmax())), columns)


def _shortened(texts: list[str]) -> list[str]:
    """Cuts numbers such as 50.123456789012345, which still leaves them ten digits or more."""
    return [
        t[:_PACKED_CHARACTERS] if t[9:].isdigit() and "." in t[:9] and t[:5].strip("-0.") else t
        for t in texts
    ]


def _put(store: np.ndarray, at: int, items: list[int] | list[str]) -> np.ndarray:
    """The store grows by copying. Small pieces, joined at the end, would keep twice the memory."""
    if at + len(items) > len(store):
        store, old = np.empty(2 * (at + len(items)), store.dtype), store
        store[:at] = old[:at]
    store[at : at + len(items)] = items
    return store


def _fit(row: Row, sheet: Sheet, layout: SheetLayout, misshapen: list[int]) -> list[str]:
    """A row of another width, blanked where its cells may have slid into the wrong columns."""
    overflows = sheet.separator and any(cell.strip() for cell in row.cells[layout.width :])
    if overflows or sheet.separator == SPACES:
        misshapen.append(row.line)
        return [""] * layout.width
    return row.cells + [""] * (layout.width - len(row.cells))


def split(table: Table, sources: Sequence[Source], warnings: list[str]) -> list[Part]:
    if (tags := sources[0].tag_column) is not None:
        return _by_tag(table, sources, tags)
    parts = []
    for clock in dict.fromkeys(source.clock for source in sources):
        own = [source for source in sources if source.clock == clock]
        parts.append(Part(table.rows(slice(None), {c for s in own for c in s.columns}), own))
    if len(parts) > 1:
        pairs = ", ".join(f"{source.label} in column {source.clock[0] + 1}" for source in sources)
        warnings.append(f"Each signal was read with the times beside it: {pairs}.")
    return parts


def _by_tag(table: Table, sources: Sequence[Source], column: int) -> list[Part]:
    names, index = np.unique(np.strings.strip(table.cells[column]), return_inverse=True)
    if len(names) > _MOST_TAGS:
        raise InputError(f"{table.where(column)}: names over {_MOST_TAGS:,} tags; export fewer")
    parts: dict[int, Part] = {}
    for source in sources:
        found = matching(names.tolist(), source.label)
        if len(found) != 1:
            known = [names[each] for each in found] or [name for name in names if name]
            raise InputError(f"{table.where(column)}: {unknown(source.label, 'a tag', known)}")
        if found[0] in parts:
            raise InputError(f"{table.where(column)}: {source.label!r} is given two roles")
        parts[found[0]] = Part(table.rows(index == found[0], source.columns), [source])
    return list(parts.values())


def counted(number: int | np.integer, noun: str) -> str:
    return f"{number} {noun}{'s' * int(number != 1)}"
