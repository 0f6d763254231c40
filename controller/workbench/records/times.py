"""A column of date-times as seconds, across midnight and a clock change."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.workbench.records.numbers import Cells
from controller.workbench.records.stamps import DAY_S, HOUR_S, ORDERS, day_number, split_stamp

_CELLS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Calendar:
    """What the user says of a column's dates, and where to note what had to be guessed."""

    where: str
    order: str | None
    zone: str | None
    warnings: list[str]


def read_stamps(cells: Cells, edges: np.ndarray, calendar: Calendar) -> Array:
    """Seconds on one steady clock, NaN where a cell holds no time.

    At each of `edges` another tag's rows begin, and time starts over.
    """
    days, codes, times, offset_s = _split_stamps(cells)
    known = ~np.isnan(times)
    if not known.any():
        return times
    # A month of rows leaves no room for copies, so the clock becomes the time in place.
    rows = slice(None) if known.all() else known
    _refuse_half_days(times[rows], calendar.where)
    if days == [""]:
        for run in np.split(times, edges):
            run[~np.isnan(run)] = _past_midnight(run[~np.isnan(run)])
        return times
    times[rows] = _with_dates(days, codes[rows], times[rows], calendar)
    zoned = ~np.isnan(offset_s)
    if zoned[rows].mean() > 0.5:
        times -= offset_s
        return times
    del codes, offset_s
    times[zoned] = np.nan
    for run in np.split(times, edges):
        _steady(run, calendar, alone=not len(edges))
    return times


def _split_stamps(cells: Cells) -> tuple[list[str], np.ndarray, Array, np.ndarray]:
    """The dates as written, and for each cell which it has, its clock and its offset."""
    day_codes: dict[str, int] = {}
    codes = np.zeros(len(cells), dtype=np.int32)
    clock_s, offset_s = np.empty(len(cells)), np.empty(len(cells), np.float32)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        rows = slice(start, start + _CELLS_AT_ONCE)
        minutes, counts, seconds = _by_minute(cells[rows])
        stamps = [
            (day_codes.setdefault(s.day, len(day_codes)), *s[1:]) if s else (0, np.nan, np.nan)
            for s in map(split_stamp, minutes)
        ]
        codes[rows], clock_s[rows], offset_s[rows] = np.repeat(stamps, counts, axis=0).T
        clock_s[rows] += seconds
    return list(day_codes), codes, clock_s, offset_s


def _by_minute(cells: Cells) -> tuple[list[str], np.ndarray, Array]:
    """Runs of cells that differ only in their seconds need to be parsed only once. Returns each
    run's text with the seconds as zeros, its length, and every cell's seconds."""
    width = min(int(np.strings.str_len(cells).max()), 80) + 8
    texts = cells.astype(f"U{width}")
    codes, rows = texts.view(np.uint32).reshape(len(cells), width), np.arange(len(cells))
    first = (codes[:, : width - 8] == ord(":")).argmax(axis=1) if width > 8 else 0 * rows

    def digit(after: int) -> np.ndarray:
        """This far after the first colon. Above 9 it is none."""
        return np.asarray(codes[rows, np.minimum(first + after, width - 1)] - np.uint32(ord("0")))

    going = (first > 0) & (codes[rows, first + 3] == ord(":")) & (digit(4) < 6) & (digit(5) < 10)
    count, scale = np.zeros(len(cells)), np.ones(len(cells))
    for after in range(4, 16):
        if after == 6:
            going &= np.isin(codes[rows, first + 6], list(b".,:;"))
        elif (going := going & (digit(after) < 10)).any():
            count[going] = 10 * count[going] + digit(after)[going]
            scale[going] *= 10 if after > 6 else 1
            codes[going, first[going] + after] = ord("0")
    starts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
    return texts[starts].tolist(), np.diff(starts, append=len(cells)), count / scale


def first_moment(cells: Cells, first_s: float, zone: str | None) -> datetime | None:
    """The time that `read_stamps` gave as `first_s`, on the file's own clock. None with no date."""
    stamp = next(filter(None, map(split_stamp, cells[:1000].tolist())), None)
    if not (stamp and stamp.day and 3 * DAY_S < first_s < 3e6 * DAY_S):
        return None
    moment = _moment(round(first_s, 3))
    if abs(stamp.offset_s) < DAY_S:
        return moment.replace(tzinfo=UTC).astimezone(timezone(timedelta(seconds=stamp.offset_s)))
    return moment.replace(tzinfo=UTC).astimezone(ZoneInfo(zone)) if zone else moment


def _steady(local: Array, calendar: Calendar, alone: bool) -> None:
    """Takes the clock changes out, in place."""
    # Clock changes are found going forward in time; some exports put the newest row first.
    local = local[:: -1 if is_descending(local[~np.isnan(local)]) else 1]
    rows = ~np.isnan(local) if np.isnan(local).any() else slice(None)
    if calendar.zone:
        local[rows] = _in_zone(local[rows], calendar.zone)
        return
    steady = _mend_changes(local[rows], calendar.warnings)
    # The jump does not show in a tag with few rows, which would then be an hour out of step.
    if not alone and (steady != local[rows]).any():
        raise InputError(
            f"{calendar.where}: the clock seems to change during the record; give --time-zone, "
            "such as Europe/Oslo, or UTC if it did not"
        )
    local[rows] = steady


def _refuse_half_days(clock_s: Array, where: str) -> None:
    """After 12:59 comes 01:00 on a 12-hour clock; sorted, the afternoon would come first."""
    on_dial = ((clock_s >= HOUR_S) & (clock_s < 13 * HOUR_S)).all()
    if on_dial and (np.abs(np.diff(clock_s // HOUR_S)) == 11).any():
        raise InputError(
            f"{where}: the clock goes from 12 to 1 with no AM or PM. Export the times with those "
            "or with 24 hours, or give --period if the rows are evenly spaced"
        )


def is_descending(times: Array) -> bool:
    return bool((times[1:] < times[:-1]).sum() > (times[1:] > times[:-1]).sum())


def _past_midnight(clock_s: Array) -> Array:
    # A spreadsheet's mm:ss.0 wraps every hour in place of every day.
    wraps_hourly = (
        clock_s.max(initial=0) < HOUR_S and np.abs(np.diff(clock_s)).max(initial=0) > 0.95 * HOUR_S
    )
    return np.unwrap(clock_s, period=HOUR_S if wraps_hourly else DAY_S)


def _with_dates(days: list[str], codes: np.ndarray, clock_s: Array, calendar: Calendar) -> Array:
    """Date and clock together, with day and month in the only order that makes sense."""
    where, order = calendar.where, calendar.order
    readings: dict[str, Array] = {}
    seen: list[Array] = []
    for each in (order,) if order else ORDERS:
        numbers = np.array([day_number(day, each) for day in days])
        if not any(np.array_equal(numbers, other, equal_nan=True) for other in seen):
            seen.append(numbers)
            readings[each] = numbers[codes] * DAY_S + clock_s
    fewest = min(np.isnan(times).sum() for times in readings.values())
    if order and fewest > len(codes) / 100:
        example = days[codes[np.isnan(readings[order]).argmax()]]
        raise InputError(f"{where}: {example!r} is not a date in the --date-order {order}")
    readings = {key: times for key, times in readings.items() if np.isnan(times).sum() == fewest}
    spans = {key: float(np.nanmax(times) - np.nanmin(times)) for key, times in readings.items()}
    best = min(spans, key=spans.__getitem__)
    if len(set(spans.values())) == 1:
        return readings[best]
    known = readings[best][~np.isnan(readings[best])]
    if np.diff(np.sort(known)).max() > DAY_S:
        raise InputError(
            f"{where}: in dates such as {days[-1]!r} the day and the month could be either way "
            "round; give --date-order dmy, mdy or ymd"
        )
    calendar.warnings.append(
        f"Dates such as {days[-1]!r} were read as {best}, the order that leaves no jump of "
        "weeks at midnight; --date-order overrides."
    )
    return readings[best]


def _moment(local_s: float) -> datetime:
    return datetime.min + timedelta(seconds=local_s - DAY_S)


def _mend_changes(local: Array, warnings: list[str]) -> Array:
    """Undo a jump of one hour in the small hours of a Sunday in spring or autumn."""
    steps = np.diff(local)
    usual = float(np.median(steps)) if len(steps) else 0.0
    slack = min(max(2 * usual, 5.0), HOUR_S / 4)
    long = np.flatnonzero((steps >= usual + HOUR_S - slack) | (steps <= usual - HOUR_S + slack))
    steady = local.copy()
    for row in long[np.abs(steps[long] - usual) <= HOUR_S + slack]:
        jump = HOUR_S if steps[row] > usual else -HOUR_S
        change = _moment(local[row] + usual)
        on_the_hour = abs((local[row] + usual + HOUR_S / 2) % HOUR_S - HOUR_S / 2) <= slack
        in_season = change.month in (3, 4, 9, 10, 11) and change.weekday() == 6
        if on_the_hour and change.hour <= 4 and in_season:
            steady[row + 1 :] -= jump
            warnings.append(
                f"The clock went {'forward' if jump > 0 else 'back'} an hour at "
                f"{change:%Y-%m-%d %H:%M}. That was taken as daylight saving and undone; "
                "--time-zone overrides."
            )
    return steady


def _in_zone(local: Array, name: str) -> Array:
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--time-zone: {name!r} is unknown; write it like Europe/Oslo") from None
    # Clocks change on a quarter hour, so one look-up serves all the rows within one.
    quarters, index = np.unique(local // 900 * 900, return_inverse=True)
    first, second = (
        np.array(
            [(zone.utcoffset(_moment(q).replace(fold=fold)) or timedelta()) for q in quarters],
            dtype="timedelta64[s]",
        ).astype(np.float64)[index]
        for fold in (0, 1)
    )
    # In the hour that comes twice, the second pass begins where the clock runs back.
    steady = local - first
    repeats = np.concatenate([[False], local[1:] <= np.maximum.accumulate(local)[:-1]])
    went_back = np.concatenate([[False], np.diff(local) < 0])
    for row in np.flatnonzero((first > second) & (went_back | _hourly(local) & repeats)):
        rest = slice(row, row + int(np.argmin(np.append(first[row:] > second[row:], False))))
        steady[rest] = local[rest] - second[rest]
    return steady


def _hourly(local: Array) -> bool:
    """Rows an hour apart repeat a time where closer rows would run back."""
    return len(local) > 1 and bool(np.median(np.diff(local)) >= HOUR_S)
