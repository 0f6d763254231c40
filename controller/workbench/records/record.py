"""The chosen columns of a data file as numbers in time order, with all that was dropped."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array, Flags
from controller.workbench.records.layout import SheetLayout, find_layout, matching
from controller.workbench.records.numbers import Cells, read_numbers
from controller.workbench.records.ordering import time_order
from controller.workbench.records.rows import Sheet, read_sheets
from controller.workbench.records.sources import Source, find_sources, tag_column
from controller.workbench.records.table import Part, Table, counted, gather, split
from controller.workbench.records.time_units import (
    moment_of,
    short_clock_scale,
    unit_in,
    unlabelled_seconds,
)
from controller.workbench.records.times import Calendar, first_moment, read_stamps

MIN_ROWS = 10
_LARGEST_VALUE = 1e30
_GOOD = re.compile(r"good|ok$|(19[2-9]|2[01]\d)([.,]0*)?$")
_BAD = re.compile(r"bad|uncertain|suspect|questionable|0x[48][0-9a-f]{7}$|-?[12]\d{9}$")


@dataclass(frozen=True)
class Reading:
    """What the user says about a file. Everything left out is worked out or asked for."""

    time: str | None = None
    period_s: float | None = None
    time_unit_s: float | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    sheet: str | None = None
    # By place among the wanted columns: the words that read as 1 there. Any other reads as 0.
    states: Mapping[int, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """`time_s` starts at 0 and never falls. Columns are as asked for, NaN where unusable."""

    source: str
    time_s: Array
    labels: tuple[str, ...]
    columns: tuple[Array, ...]
    warnings: list[str] = field(default_factory=list)
    start: datetime | None = None  # when time 0 was, if the file has dates


def read_record(
    path: Path,
    wanted: Sequence[str],
    reading: Reading,
    progress: Callable[[float], None] = lambda share: None,
) -> Record:
    """`wanted` holds headers, column numbers from 1, or the tags that a column names."""
    sheet, layout = _choose_sheet(path, [*wanted, *filter(None, [reading.time])], reading)
    warnings: list[str] = []
    if layout.period_s and not (reading.period_s or (reading.time and layout.find(reading.time))):
        reading = replace(reading, period_s=layout.period_s)
        warnings.append(
            f"The rows were taken as {layout.period_s:g} s apart, as the file's Delta_X says; "
            "--period overrides."
        )
    sources = find_sources(layout, wanted, reading.time, bool(reading.period_s))
    columns = {column for source in sources for column in source.columns}
    table = gather(sheet, layout, columns, warnings, progress)
    return record_of(table, sources, reading, warnings)


def require_rows(where: str, count: int) -> None:
    if count < MIN_ROWS:
        raise InputError(f"{where}: has {count} rows of data; {MIN_ROWS} are the least")


def record_of(
    table: Table, sources: Sequence[Source], reading: Reading, warnings: list[str]
) -> Record:
    layout = table.layout
    require_rows(layout.where, len(table.lines))
    parts = split(table, sources, warnings)
    clocks, start = _read_times(parts, reading, warnings)
    states = {sources[place]: words for place, words in reading.states.items()}
    # The cells take most of the memory, so each column is dropped once it has been read.
    table.cells.clear()
    times, blocks = [], []
    for part, time_s in zip(parts, clocks, strict=True):
        timed, values = ~np.isnan(time_s), []
        for column in part.sources[0].clock:
            del part.table.cells[column]
        for each in part.sources:
            if each in states:
                values.append(_read_states(part.table, each, states[each], warnings))
            else:
                values.append(_read_signal(part.table, each, timed, reading, warnings))
            del part.table.cells[each.column]
        order = time_order(time_s, values, part.table.lines, layout.where, warnings)
        times.append(time_s[order])
        blocks.append({source: values.pop(0)[order] for source in part.sources})
    time_s = np.concatenate(times)
    order = np.argsort(time_s, kind="stable")
    columns = (
        np.concatenate(
            [
                b.pop(source, np.broadcast_to(np.nan, len(t)))
                for b, t in zip(blocks, times, strict=True)
            ]
        )[order]
        for source in sources
    )
    return Record(
        layout.where,
        # Date-times carry rounding errors of microseconds, which would pass for jitter.
        np.round(time_s[order] - time_s.min(), 4 if time_s.max() > 1e8 else 9),
        tuple(source.label for source in sources),
        tuple(columns),
        list(dict.fromkeys(warnings)),
        start,
    )


def _choose_sheet(path: Path, wanted: list[str], reading: Reading) -> tuple[Sheet, SheetLayout]:
    sheets = read_sheets(
        path, needs_clock=not reading.period_s and reading.time in (None, "1", "Time")
    )
    if (name := reading.sheet) is not None:
        names = ", ".join(repr(sheet.name) for sheet in sheets if sheet.name) or "none"
        sheets = [sheet for sheet in sheets if sheet.name.casefold() == name.casefold()]
        if not sheets:
            raise InputError(f"{path}: has no sheet {name!r}; its sheets are {names}")
    tables = [(s, layout) for s in sheets if (layout := find_layout(s, str(path), wanted))]
    if not tables:
        cause = "holds no table of numbers" if any(s.head for s in sheets) else "is empty"
        raise InputError(f"{path}: {cause}; it needs a row per sample and a column per signal")
    fitting = [
        (sheet, layout)
        for sheet, layout in tables
        if len(layout.sample) >= MIN_ROWS
        and (
            all(each.isdigit() or matching(layout.names, each) for each in wanted)
            or tag_column(layout, wanted) is not None
        )
    ]
    if len(fitting) > 1:
        names = ", ".join(repr(sheet.name) for sheet, _ in fitting)
        raise InputError(f"{path}: sheets {names} all hold such data; choose one with --sheet")
    return fitting[0] if fitting else max(tables, key=lambda table: len(table[1].sample))


def _read_times(
    parts: Sequence[Part], reading: Reading, warnings: list[str]
) -> tuple[list[Array], datetime | None]:
    """All parts are read together, so that they agree on the order of a date and on the unit."""
    if reading.period_s:
        return [np.arange(len(p.table.lines), dtype=float) * reading.period_s for p in parts], None
    table, column = parts[0].table, parts[0].sources[0].clock[0]
    layout, where = table.layout, table.where(column)
    clocks = [part.clock_cells() for part in parts]
    cells = np.concatenate(clocks) if len(clocks) > 1 else clocks[0]
    edges = np.cumsum([len(each) for each in clocks])[:-1]
    labels = layout.units[column], layout.names[column]
    if layout.holds_stamps(column):
        calendar = Calendar(where, reading.date_order, reading.time_zone, warnings)
        time_s = read_stamps(cells, edges, calendar)
        time_s *= short_clock_scale(cells, reading.time_unit_s, " ".join(labels), warnings)
    else:
        time_s, unit = read_numbers(cells, where, reading.decimal, table.decimal_hint)
        time_s[np.abs(time_s) > _LARGEST_VALUE] = np.nan
        _require_enough(time_s, cells, where, "times")
        first = float(np.nanmin(time_s))
        unit_s = reading.time_unit_s or next(filter(None, map(unit_in, (unit, *labels))), None)
        if unit_s:
            time_s = time_s * unit_s
        else:
            time_s = unlabelled_seconds(time_s, where, layout.names[column], warnings)
    _require_enough(time_s, cells, where, "times")
    times = np.split(time_s, edges)
    for part, own, written in zip(parts, times, clocks, strict=True):
        if (lost := np.isnan(own) & part.table.filled()).any():
            count, examples = counted(lost.sum(), "row"), _examples(part.table, written, lost)
            warnings.append(f"Dropped {count} with no readable time: {examples}.")
    first_s = float(np.nanmin(time_s))
    if layout.holds_stamps(column):
        return times, first_moment(cells, first_s, reading.time_zone)
    return times, moment_of(first, first_s)


def _read_states(table: Table, source: Source, words: Sequence[str], warnings: list[str]) -> Array:
    def plain(word: str) -> str:
        return re.sub(r"(?<=\d)[.,]0*$", "", word.strip().casefold())

    cells, wanted = table.cells[source.column], set(map(plain, words))
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    found = list(map(plain, cells[starts].tolist()))
    if not any(found):
        raise InputError(f"{table.where(source.column)}: is empty; export it, or leave --mode out")
    if others := [word for word in dict.fromkeys(found) if word and word not in wanted]:
        listed = ", ".join(repr(word[:30]) for word in others[:8])
        warnings.append(f"In {source.label}, these do not count as auto: {listed}; see --auto.")
    states = [word in wanted if word else np.nan for word in found]
    return np.repeat(np.array(states, dtype=float), np.diff(starts, append=len(cells)))


def _read_signal(
    table: Table, source: Source, timed: Flags, reading: Reading, warnings: list[str]
) -> Array:
    cells, where = table.cells[source.column], f"{table.layout.where}, {source.label!r}"
    values, _ = read_numbers(cells, where, reading.decimal, table.decimal_hint)
    values[np.abs(values) > _LARGEST_VALUE] = np.nan
    if source.quality is not None:
        bad = _is_bad(table.cells[source.quality])
        values[bad] = np.nan
        cells = np.where(bad, "quality " + table.cells[source.quality], cells)
    _require_enough(values[timed], cells, where, "numbers", least=1)
    if (lost := np.isnan(values) & timed).any():
        warnings.append(
            f"Dropped {counted(lost.sum(), 'cell')} of {source.label} with no usable "
            f"number: {_examples(table, cells, lost)}."
        )
    return values


def _is_bad(quality: Cells) -> Flags:
    """By word, by OPC DA's codes (192 to 219 are good) or by OPC UA's (the top two bits are 0)."""
    words, index = np.unique(np.strings.lower(np.strings.strip(quality)), return_inverse=True)
    has_good = any(map(_GOOD.match, words))
    bad = [bool(w and not _GOOD.match(w) if has_good else _BAD.match(w)) for w in words]
    return np.array(bad)[index]


def _require_enough(
    values: Array, cells: Cells, where: str, what: str, least: int = MIN_ROWS
) -> None:
    if np.count_nonzero(~np.isnan(values)) < least:
        raise InputError(f"{where}: holds too few {what}; it starts with {str(cells[0])[:40]!r}")


def _examples(table: Table, cells: Cells, lost: Flags) -> str:
    kinds = Counter(str(cell).strip()[:30] for cell in cells[lost][:10_000])
    listed = ", ".join(repr(cell) if cell else "empty" for cell, _ in kinds.most_common(3))
    return f"{listed}{', ...' * (len(kinds) > 3)} (the first on line {table.lines[lost][0]})"
