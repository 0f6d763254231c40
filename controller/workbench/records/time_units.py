"""What a time column counts, where it holds numbers or a clock with only two fields."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from controller.errors import InputError
from controller.models.transfer import Array
from controller.workbench.records.numbers import Cells
from controller.workbench.records.stamps import DAY_S, HOUR_S

_USUAL_PERIODS_S = np.array([1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])
# A spreadsheet writes a date as the days since then, on the local clock.
_SERIAL_ZERO, _SERIAL_DATES = datetime(1899, 12, 30), (30_000, 70_000)
_UNIT_NAMES = {
    1e-9: "ns nanoseconds",
    1e-6: "us µs μs microseconds",
    1e-3: "ms msec msecs millis millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunde sekunden seg segundos secondes secondi seconden",
    60.0: "m min mins minute minutes minuten minuto minutos minuti minutter minuter mn",
    HOUR_S: "h hr hrs hour hours std stunde stunden hora horas heure heures ore uur uren timmar",
    DAY_S: "d day days tage dias días jours giorni dagen",
}
_UNITS = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names.split()}


def unit_in(label: str) -> float | None:
    """Seconds per unit, for a label such as `min`, `Time (min)`, `tmin` or `ElapsedMinutes`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"^t(?:ime)?(?=min|ms|hr|hour|sec)", "", spaced))
    return next((_UNITS[word] for word in reversed(words) if word in _UNITS), None)


def unlabelled_seconds(values: Array, where: str, label: str, warnings: list[str]) -> Array:
    """The numbers are seconds, unless they are plainly another of the usual clocks."""

    def read_as(name: str, seconds: Array) -> Array:
        warnings.append(f"The times were read as {name}; --time-unit overrides.")
        return seconds

    known = values[~np.isnan(values)]
    typical, step = np.median(known), np.median(np.abs(np.diff(known)))
    for seconds, name in ((1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds")):
        if 1e9 < typical * seconds < 4e9:
            return read_as(f"{name} since 1970", values * seconds)
    if 1.26e17 < typical < 1.58e17:  # this century
        return read_as("a Windows file time, in steps of 100 ns", (values - known[0]) * 1e-7)
    is_date = _SERIAL_DATES[0] < typical < _SERIAL_DATES[1] and step < 0.05
    # Small numbers a 24th or a 48th apart may as well be frames or hours.
    periods_s = _USUAL_PERIODS_S[: None if is_date else -3]
    if np.isclose(step * DAY_S, periods_s, rtol=1e-3).any():
        return read_as("days, as a spreadsheet counts them", np.round(values * DAY_S, 2))
    if is_date:
        raise InputError(
            f"{where}: times such as {known[0]:.10g} look like a spreadsheet's dates, which count "
            "days; give --time-unit d, or --time-unit s if they are seconds"
        )
    if _is_packed_clock(known):
        return read_as("a clock, hhmmss", _unpacked(values))
    if unknown := re.search(r"[(\[]([^)\]]+)[)\]]", label):
        return read_as(f"seconds, since {unknown[1]!r} is no known unit", values)
    return values


def moment_of(number: float, seconds: float) -> datetime | None:
    """The date, if any, of a time that is written as `number` and was read as `seconds`."""
    if _SERIAL_DATES[0] < number < _SERIAL_DATES[1] and abs(seconds - number * DAY_S) < 1:
        return _SERIAL_ZERO + timedelta(seconds=round(seconds, 2))
    return datetime.fromtimestamp(seconds, UTC) if 1e9 < seconds < 4e9 else None


def _unpacked(clock: Array) -> Array:
    return np.asarray(clock // 10_000 * HOUR_S + clock // 100 % 100 * 60 + clock % 100)


def _is_packed_clock(known: Array) -> bool:
    """115959 is followed by 120000: the last two digits never reach 60, minute after minute."""
    if known.min() < 0 or known.max() >= 240_000 or len(np.unique(known // 100)) < 3:
        return False
    fits = (known % 100 < 60).all() and (known // 100 % 100 < 60).all()
    return bool(fits and np.ptp(np.diff(_unpacked(known))) < np.ptp(np.diff(known)) / 2)


def short_clock_scale(cells: Cells, unit_s: float | None, label: str, warnings: list[str]) -> float:
    """What to multiply by: 12:30 is read as hours and minutes, but may be minutes and seconds."""
    first = [cell for cell in np.strings.strip(cells[:100]).tolist() if ":" in cell]
    if not first or not all(re.fullmatch(r"\d+:\d\d", cell) for cell in first):
        return 1.0
    if not unit_s and (named := re.search(r"\b(h+|m+|min):(m+|min|s+|sec)\b", label.lower())):
        unit_s = HOUR_S if named[1][0] == "h" else 60.0
    if not unit_s:
        warnings.append(
            f"Times such as {first[-1]!r} were read as hours and minutes; give --time-unit min "
            "if they are minutes and seconds."
        )
    return 1 / 60 if unit_s and unit_s < HOUR_S else 1.0
