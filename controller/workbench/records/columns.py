"""A record from arrays in memory.

They become the cells that a file of them would hold, so that both are read by the same rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from controller.errors import InputError
from controller.workbench.records.layout import SheetLayout
from controller.workbench.records.numbers import Cells
from controller.workbench.records.record import Reading, Record, record_of, require_rows
from controller.workbench.records.rows import HEAD_ROWS, MAX_ROWS, Row
from controller.workbench.records.sources import find_sources
from controller.workbench.records.table import Table

_WHERE = "data"


@dataclass(frozen=True)
class Column:
    name: str
    values: NDArray[Any]  # numbers, text, datetime64 or timedelta64
    is_utc: bool = False  # otherwise date-times are local, and a clock change may lie among them


@dataclass(frozen=True)
class Columns:
    """`index` is the time, unless the user names a column or a period. An index of plain numbers
    may only count the rows, so it gives way to a column that is plainly the time."""

    columns: Sequence[Column]
    index: Column | None = None


def read_columns(data: Columns, wanted: Sequence[str], reading: Reading) -> Record:
    """As `read_record`. A message's line is a row, counted from 1."""
    columns = [*data.columns, *filter(None, [data.index])]
    count, warnings = _row_count(columns), list[str]()
    layout = _layout(columns, reading)
    if _index_is_time(data, layout, reading, warnings):
        untimed = find_sources(layout, wanted, None, has_period=True)
        sources = [replace(source, clock=(len(data.columns),)) for source in untimed]
    else:
        sources = find_sources(layout, wanted, reading.time, bool(reading.period_s))
    needed = {column for source in sources for column in source.columns}
    cells = {column: _cells(columns[column], reading) for column in needed}
    table = Table(layout, np.arange(1, count + 1), cells, decimal_hint=None)
    return record_of(table, sources, reading, warnings)


def _row_count(columns: Sequence[Column]) -> int:
    count = columns[0].values.size if columns else 0
    for column in columns:
        if column.values.shape != (count,):
            raise InputError(
                f"{_WHERE}: column {column.name!r} has the shape {column.values.shape}; "
                "give every column one value for each row"
                + (f", like the {count} of {columns[0].name!r}" * (column is not columns[0]))
            )
    if count > MAX_ROWS:
        raise InputError(f"{_WHERE}: has over {MAX_ROWS:,} rows; take a shorter time")
    require_rows(_WHERE, count)
    return count


def _layout(columns: Sequence[Column], reading: Reading) -> SheetLayout:
    heads = [_cells(replace(c, values=c.values[:HEAD_ROWS]), reading).tolist() for c in columns]
    sample = [Row(line, list(cells)) for line, cells in enumerate(zip(*heads, strict=True), 1)]
    units = ["s" if column.values.dtype.kind == "m" else "" for column in columns]
    return SheetLayout(_WHERE, [column.name for column in columns], units, sample, len(columns))


def _index_is_time(
    data: Columns, layout: SheetLayout, reading: Reading, warnings: list[str]
) -> bool:
    if data.index is None or reading.time or reading.period_s:
        return False
    last = len(data.columns)
    if (
        data.index.values.dtype.kind == "m"
        or layout.holds_stamps(last)
        or layout.is_named_time(last)
    ):
        return True
    if any(layout.holds_stamps(c) or layout.is_named_time(c) for c in range(last)):
        return False
    if not reading.time_unit_s:
        warnings.append(
            "The index was taken as the time. Give --time-unit if that is right, or --period if "
            "it only numbers the rows."
        )
    return True


def _cells(column: Column, reading: Reading) -> Cells:
    values = column.values
    if values.dtype.kind == "M":
        zone: Any = "UTC" if column.is_utc else "naive"
        stamps = np.datetime_as_string(values.astype("datetime64[us]"), timezone=zone)
        return np.where(np.isnat(values), "", stamps).astype(StringDType())
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s") / (reading.time_unit_s or 1.0)
    if values.dtype.kind != "f":
        return np.array([str(value) for value in values.tolist()], dtype=StringDType())
    # The shortest text that reads back as the same number.
    cells = values.astype(StringDType())
    cells[np.isnan(values)] = ""
    return np.strings.replace(cells, ".", reading.decimal or ".")
