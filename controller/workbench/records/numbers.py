"""Numbers as people write them: either decimal mark, grouped digits, a unit beside the value."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from controller.errors import InputError
from controller.models.transfer import Array

Cells: TypeAlias = NDArray[Any]  # of StringDType, which packs text tightly

_NUMBER = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<digits>\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)"
    r"(?P<exponent>[eEdD][-+]?\d+)?(?P<tail>[-)]?)"
    r" ?(?P<unit>(?!.*\d\d)(?:[^\W\d_]|[%°])[^\s,;:]{0,11})?"  # 10FC101 is a tag
)
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_STATES = {"true": 1.0, "on": 1.0, "open": 1.0, "false": 0.0, "off": 0.0, "closed": 0.0}
_LONGEST = 64
_CELLS_AT_ONCE = 500


@dataclass(frozen=True)
class _Reading:
    """A cell's value under each decimal mark; NaN where that mark cannot be meant."""

    with_point: float
    with_comma: float
    unit: str = ""

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves."""
        if math.isnan(self.with_point) == math.isnan(self.with_comma):
            return None
        return "." if math.isnan(self.with_comma) else ","


_NOTHING = _Reading(math.nan, math.nan)


def is_number(cell: str) -> bool:
    reading = _read(cell)
    return not (math.isnan(reading.with_point) and math.isnan(reading.with_comma))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove, if any does: 1,5 proves a comma and 1,500 nothing."""
    marks = Counter(mark for cell in cells if (mark := _read(cell).mark))
    return marks.most_common(1)[0][0] if marks else None


def read_numbers(cells: Cells, where: str, mark: str | None, hint: str | None) -> tuple[Array, str]:
    """The values, NaN where a cell holds none, and the unit written beside them.

    `mark` is the decimal mark that the user gave; `hint` is the one in the file's other columns.
    """
    if (values := _plain_numbers(cells, mark, hint)) is not None:
        return values, ""
    with_point, with_comma = np.empty(len(cells)), np.empty(len(cells))
    units: Counter[str] = Counter()
    for row, cell in enumerate(cells):
        reading = _read(cell)
        with_point[row], with_comma[row] = reading.with_point, reading.with_comma
        if reading is not _NOTHING:
            units[reading.unit] += 1
    unit = units.most_common(1)[0][0] if units else ""
    if len(units) > 1:
        # "12 bar" among "1200 kPa", or "404 Error" among plain numbers, is not the same quantity.
        foreign = np.fromiter((_read(cell).unit != unit for cell in cells), bool)
        with_point[foreign] = with_comma[foreign] = np.nan
    if mark:
        return (with_point if mark == "." else with_comma), unit
    return _choose(cells, with_point, with_comma, where, hint), unit


def _plain_numbers(cells: Cells, mark: str | None, hint: str | None) -> Array | None:
    """Quickly, if no cell has a unit, and the mark is not in doubt."""
    has_commas = "," in (mark, hint)
    if has_commas and (mark == "." or (np.strings.find(cells, ".") >= 0).any()):
        return None
    values = np.full(len(cells), np.nan)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some, into = cells[start : start + _CELLS_AT_ONCE], values[start : start + _CELLS_AT_ONCE]
        filled = some != ""
        some = np.strings.replace(some[filled], ",", ".") if has_commas else some[filled]
        try:
            into[filled] = some.astype(np.float64)
        except ValueError:
            written = cells[start : start + _CELLS_AT_ONCE][filled].tolist()
            readings = list(map(_read, written))
            if has_commas:
                is_doubtful = any(reading.mark == "." for reading in readings)
            else:
                is_doubtful = "," in "".join(written)
            if is_doubtful or any(reading.unit for reading in readings):
                return None
            into[filled] = [r.with_comma if has_commas else r.with_point for r in readings]
    values[np.isinf(values)] = np.nan
    return values


def _choose(cells: Cells, point: Array, comma: Array, where: str, hint: str | None) -> Array:
    proves_point = bool(np.any(np.isnan(comma) & ~np.isnan(point)))
    proves_comma = bool(np.any(np.isnan(point) & ~np.isnan(comma)))
    doubtful = np.flatnonzero(np.abs(point - comma) > 0)
    if not len(doubtful):
        return np.where(np.isnan(point), comma, point)
    if proves_point != proves_comma:
        return point if proves_point else comma
    example = str(cells[doubtful[0]]).strip()
    if not proves_point and hint and hint in example:
        return point if hint == "." else comma
    if not proves_point and not hint and "." in example:
        return point
    raise InputError(
        f"{where}: {example!r} could be {point[doubtful[0]]:g} or {comma[doubtful[0]]:g}; "
        "give --decimal point or --decimal comma"
    )


def _read(cell: str) -> _Reading:
    cell = cell.strip()
    if len(cell) > _LONGEST:
        return _NOTHING
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    match = _NUMBER.fullmatch(cell)
    if not match:
        state = _STATES.get(cell.lower())
        return _NOTHING if state is None else _Reading(state, state)
    sign, digits, exponent, tail, unit = match.groups("")
    if (sign == "(") != (tail == ")"):
        return _NOTHING
    factor = -1 if sign in ("-", "(") or tail == "-" else 1
    digits = digits.replace(" ", "").replace("'", "")
    exponent = exponent and "e" + exponent[1:]
    return _Reading(
        factor * _value(digits, exponent, ".", ","),
        factor * _value(digits, exponent, ",", "."),
        unit,
    )


def _value(digits: str, exponent: str, mark: str, grouping: str) -> float:
    if grouping in digits:
        if exponent or not _GROUPED[mark].fullmatch(digits):
            return math.nan
        digits = digits.replace(grouping, "")
    if digits.count(mark) > 1:
        return math.nan
    value = float(digits.replace(mark, ".") + exponent)
    return value if math.isfinite(value) else math.nan
