"""The spellings of dates and clock times."""

import math
import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

DAY_S = 86400.0
HOUR_S = 3600.0
ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "jan ene", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai mei", "jun juin",
    "jul juil", "aug aoû ago", "sep", "oct okt", "nov", "dec dez déc dic",
)  # fmt: skip
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_]))(\d{1,4}):([0-5]\d)(?::([0-5]\d|60))?(?:[.,:;](\d+))?"
    r"\s*(?:([AaPp])\.?[Mm]\.?)?\s*([A-Za-z]{1,5})?\s*(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ -]?(\d\d)(\d\d)(\d\d)(?!\d)(.*)")
# A clock with points, as Finnish and Danish Windows write it, or joined on as in a PLC's DT#.
_JOINED = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ _-](\d\d?)[-.:](\d\d)[-.:](\d\d(?:[.,]\d+)?)"
)
# The literals of IEC 61131-3: LDT#2025-06-17-09:58:00, TOD#09:58:00 and T#1m30s.
_IEC_TYPE = re.compile(r"^L?(?:DT|DATE_AND_TIME|TOD|TIME_OF_DAY|D|DATE)#", re.I)
_IEC_UNITS = {"d": DAY_S, "h": HOUR_S, "m": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_IEC_DURATION = re.compile(
    "L?T(?:IME)?#(?=.)" + "".join(rf"(?:(\d+(?:\.\d+)?){unit}_?)?" for unit in _IEC_UNITS), re.I
)
_YEAR_LAST = re.compile(r"(\w{3} \w{3} +\d\d?) (\d\d:\S+(?: [A-Z]+)?) (\d{4})")  # as C's ctime
_DAYS_ELAPSED = re.compile(r"(\d+) days?,? (\d\d?)(:.*)")  # as pandas writes a duration
_DATE = re.compile(
    r"(?:[^\W\d]{2,9}\.?,? )??(\d{1,4}|[^\W\d]{3,9})([-/. ,]+)(\d{1,2}|[^\W\d]{3,9})"
    r"[-/. ,]+(\d{1,4})"
)
_SUMMER_ZONE = re.compile(r"[A-Z]{1,2}DT|[CEW]EST|BST|MESZ")


class Stamp(NamedTuple):
    """`day` is the date as written, empty for a clock alone. `offset_s` is NaN with no zone."""

    day: str
    clock_s: float
    offset_s: float


def split_stamp(cell: str) -> Stamp | None:
    cell = cell.strip()
    if len(cell) > 64:
        return None
    if "#" in cell:
        if duration := _IEC_DURATION.fullmatch(cell):
            parts = zip(duration.groups("0"), _IEC_UNITS.values(), strict=True)
            return Stamp("", sum(float(count) * unit_s for count, unit_s in parts), math.nan)
        cell = _IEC_TYPE.sub("", cell)
    if "day" in cell and (elapsed := _DAYS_ELAPSED.fullmatch(cell)):
        cell = f"{24 * int(elapsed[1]) + int(elapsed[2])}{elapsed[3]}"
    if ":" not in cell and _COMPACT.fullmatch(cell):
        cell = _COMPACT.sub(r"\1 \2:\3:\4\5", cell)
    elif cell[:1].isalpha():
        cell = _YEAR_LAST.sub(r"\1 \3 \2", cell)
    match = _CLOCK.search(cell)
    if not match and (joined := _JOINED.fullmatch(cell)):
        cell = joined.expand(r"\1 \2:\3:\4")
        match = _CLOCK.search(cell)
    if not match:
        # Spreadsheets leave the clock out at midnight. Eight digits alone are a number.
        return Stamp(cell, 0.0, math.nan) if not cell.isdigit() and _is_date(cell) else None
    day = cell[: match.start()].rstrip("T_, -")
    if day and not _is_date(day):
        return None
    hours, minutes, seconds, fraction, half, zone, sign, zone_hours, zone_minutes = match.groups("")
    if fraction and not seconds:
        hours, minutes, seconds = "0", hours, minutes  # A spreadsheet's mm:ss.0.
    hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    clock_s = hour * HOUR_S + int(minutes) * 60 + float(f"{seconds or 0}.{fraction}")
    if sign:
        offset_s = float(sign + "1") * (int(zone_hours) * HOUR_S + int(zone_minutes or 0) * 60)
    elif zone:
        # Only differences matter, so a named zone need only say whether it is summer time.
        offset_s = HOUR_S if _SUMMER_ZONE.fullmatch(zone.upper()) else 0.0
    else:
        offset_s = math.nan
    return Stamp(day, clock_s, offset_s)


@lru_cache(maxsize=4096)
def day_number(text: str, order: str) -> float:
    """Days as `date.toordinal` counts them, or NaN. `order` settles only what the text does not."""
    if len(text) == 8 and text.isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    match = _DATE.fullmatch(text)
    if not match:
        return math.nan
    first, separator, second, third = match.groups()
    if not first.isdigit():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif not second.isdigit() or separator == ".":
        order = "dmy"
    elif len(third) == 4 and order == "ymd":
        return math.nan
    parts = dict(zip(order, (first, second, third), strict=True))
    name = parts["m"].lower()
    try:
        month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3]) or int(name)
        year = int(parts["y"]) + (2000 if len(parts["y"]) <= 2 else 0)
        return date(year, month, int(parts["d"])).toordinal()
    except ValueError:
        return math.nan


@lru_cache(maxsize=4096)
def _is_date(text: str) -> bool:
    return any(not math.isnan(day_number(text, order)) for order in ORDERS)
