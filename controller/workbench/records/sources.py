"""Where each signal's values, times and quality are, in the three shapes that exports take.

A table has a column per signal and one time, or a time column for each signal, or one row per
tag and time.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from controller.errors import InputError
from controller.workbench.records.layout import SheetLayout, matching
from controller.workbench.records.numbers import is_number
from controller.workbench.records.rows import is_value
from controller.workbench.records.stamps import split_stamp

_QUALITY = re.compile(r"(?:quality|status)(?:[ _]?code)?", re.I)
_TAG = re.compile(r"(.*[ _.])?(tag|name|tag ?name|tag ?path|var ?name|point|variable|field)", re.I)
_VALUE = re.compile(r"(.*[ _.]|var)?(value|val|wert)( ?[(\[].*)?", re.I)


@dataclass(frozen=True)
class Source:
    """Columns count from 0. `clock` is the time, or the date and the clock, or empty.

    With a `tag_column`, the signal has only the rows in which that column holds `label`.
    """

    label: str
    column: int
    clock: tuple[int, ...]
    quality: int | None
    tag_column: int | None = None

    @property
    def columns(self) -> list[int]:
        given = (self.column, *self.clock, self.quality, self.tag_column)
        return [column for column in given if column is not None]


def find_sources(
    layout: SheetLayout, wanted: Sequence[str], time: str | None, has_period: bool
) -> list[Source]:
    main = None if has_period else layout.find(time) if time else layout.find_time()

    def clock(column: int) -> tuple[int, ...]:
        return () if main is None else _with_date(layout, _own_time(layout, main, column))

    if (tags := tag_column(layout, wanted)) is not None:
        times = () if main is None else _with_date(layout, main)
        value = _value_column(layout, tags, times)
        qualities = (c for c, name in enumerate(layout.names) if _QUALITY.search(name))
        quality = next(qualities, None)
        return [Source(name, value, times, quality, tags) for name in wanted]
    columns = [layout.find(name) for name in wanted]
    sources = [Source(layout.label(c), c, clock(c), _quality(layout, c, columns)) for c in columns]
    clocks = {column for source in sources for column in source.clock}
    for column, count in Counter([*columns, *clocks]).items():
        if count > 1:
            raise InputError(f"{layout.where}: column {layout.label(column)!r} is given two roles")
    return sources


def tag_column(layout: SheetLayout, wanted: Sequence[str]) -> int | None:
    """The column of tag names, if the signals are asked for by those and not by header."""
    if all(name.isdigit() or matching(layout.names, name) for name in wanted):
        return None
    # The first rows may all be of a tag that is not wanted.
    has_values = any(map(_VALUE.fullmatch, layout.names))
    for column in range(min(layout.width, 20)):
        texts = [cell for cell in set(layout.cells(column)) if not is_value(cell)]
        is_named = has_values and _TAG.fullmatch(layout.names[column])
        if texts and (is_named or any(matching(texts, name) for name in wanted)):
            return column
    return None


def _value_column(layout: SheetLayout, tags: int, clock: tuple[int, ...]) -> int:
    numeric = [
        column
        for column, name in enumerate(layout.names)
        if column not in (tags, *clock)
        and not _QUALITY.search(name)
        and any(map(is_number, layout.cells(column)))
    ]
    found = [column for column in numeric if _VALUE.fullmatch(layout.names[column])] or numeric
    if len(found) != 1:
        raise InputError(
            f"{layout.where}: has a row per tag and time, but no one column plainly holds the "
            f"values; give that one the header Value. {layout.describe()}"
        )
    return found[0]


def _own_time(layout: SheetLayout, main: int, column: int) -> int:
    """Where each tag has a time column, the one before its values, or after them if all are."""

    if main in layout.clocks:
        own = max((each for each in layout.clocks if each < column), default=main)
        mine, first = (list(filter(is_number, layout.cells(each))) for each in (own, main))
        return main if mine == first else own

    def is_time(other: int) -> bool:
        if layout.holds_stamps(main):
            return layout.holds_stamps(other) and len(set(layout.cells(other))) > 1
        return layout.is_named_time(other) and _stem(layout.names[other]) == _stem(
            layout.names[main]
        )

    times = sorted({main, *filter(is_time, range(layout.width))})
    before = [each for each in reversed(times) if each < column]
    after = [each for each in times if each > column]
    own = [*(after if times[0] > 0 and times[-1] == layout.width - 1 else before), main][0]
    # Times side by side are one row's date and clock, or its UTC and local time.
    return main if set(range(min(own, main), max(own, main))) <= set(times) else own


def _stem(name: str) -> str:
    return re.sub(r"[\d\W_]+", "", name).casefold()


def _with_date(layout: SheetLayout, column: int) -> tuple[int, ...]:
    """The time column, or a date column and the clock column beside it."""
    for date, clock in ((column, column + 1), (column - 1, column)):
        if date >= 0 and clock < layout.width and layout.holds_stamps(date):
            days = [day.removesuffix("T00:00:00") for day in layout.cells(date)[:1]]
            clocks = layout.cells(clock)[:1]
            stamp = split_stamp(" ".join(days + clocks))
            if clocks and ":" in clocks[0] and stamp and stamp.day:
                return date, clock
    return (column,)


def _quality(layout: SheetLayout, column: int, signals: Sequence[int]) -> int | None:
    """A quality column that bears the signal's name, or else nobody's and stands to its right."""
    owners = {
        other: matching(layout.names, _QUALITY.sub("", name))
        for other, name in enumerate(layout.names)
        if _QUALITY.search(name) and other not in signals
    }
    named = (other for other, columns in owners.items() if column in columns)
    return next(named, column + 1 if owners.get(column + 1) == [] else None)
