"""A loop's operation, from a historian's export."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from controller.models.transfer import Array
from controller.workbench.assessment.operation import Cv, Mv, Operation
from controller.workbench.records.record import MIN_ROWS, Record

# A historian that stores only changes leaves gaps of several samples. A longer one is an outage.
_LONGEST_GAP = 20


@dataclass(frozen=True, kw_only=True)
class LoggedLoop:
    """Which of a record's columns belong to one loop, and what the user knows about it."""

    name: str
    cv: int
    mv: int
    setpoint: int | None = None
    mode: int | None = None
    position: int | None = None
    dead_time_s: float | None = None
    limits: tuple[float, float] | None = None


def operation_of(
    record: Record, loop: LoggedLoop, window: tuple[float, float], warnings: list[str]
) -> Operation | None:
    """None if the window holds next to nothing of it."""
    time_s, values = record.time_s, record.columns[loop.cv]
    kept = ~np.isnan(values) & (time_s >= window[0]) & (time_s <= window[1])
    kept[:-1] &= ~(kept[1:] & (time_s[1:] == time_s[:-1]))
    if not kept.all():
        time_s, values = time_s[kept], values[kept]
    if len(time_s) < MIN_ROWS:
        return None
    period_s, grid = _even_times(time_s)
    if grid is not time_s:
        # A true sample keeps its noise, which interpolation would smooth away.
        nearest = np.searchsorted(time_s, grid - period_s / 2).clip(max=len(time_s) - 1)
        is_sampled = np.abs(time_s[nearest] - grid) <= period_s / 2
        values = np.where(is_sampled, values[nearest], np.interp(grid, time_s, values))
    is_interpolated = len(time_s) < 0.8 * len(grid) or _is_straight(values)
    if is_interpolated:
        warnings.append(
            f"{loop.name}: the historian has compressed or interpolated {record.labels[loop.cv]},"
            " which hides its noise, so it gets no Harris index; export the raw samples"
        )

    def held(column: int | None) -> Array | None:
        return None if column is None else _held(record, column, grid, period_s)

    request, mode, setpoint = (
        _held(record, loop.mv, grid, period_s),
        held(loop.mode),
        held(loop.setpoint),
    )
    low, high = loop.limits or _apparent_limits(request)
    cv = Cv(
        name=record.labels[loop.cv],
        value=values,
        setpoint=np.broadcast_to(values.mean(), len(grid)) if setpoint is None else setpoint,
        dead_time_s=loop.dead_time_s,
        is_interpolated=is_interpolated,
    )
    mv = Mv(
        name=record.labels[loop.mv],
        request=request,
        position=held(loop.position),
        at_low=request <= low,
        at_high=request >= high,
    )
    return Operation(
        name=loop.name,
        period_s=period_s,
        time_s=grid,
        start=record.start and later(record.start, float(grid[0])),
        auto=None if mode is None else mode == 1,
        cvs=[cv],
        mvs=[mv],
    )


def later(moment: datetime, seconds: float) -> datetime:
    """Across any change of the clocks."""
    if moment.tzinfo is None:
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)


def _even_times(time_s: Array) -> tuple[float, Array]:
    """The usual step, and times that far apart through all but the outages."""
    steps = np.diff(time_s)
    usual = float(np.percentile(steps, 50, method="lower"))
    period_s = float(steps[np.abs(steps - usual) < usual / 2].mean())
    is_outage = steps > _LONGEST_GAP * period_s
    if (is_outage | (np.abs(steps - period_s) < period_s / 2)).all():
        return period_s, time_s
    ends = np.flatnonzero(is_outage)
    spans = zip(time_s[np.append(0, ends + 1)], time_s[np.append(ends, -1)], strict=True)
    return period_s, np.concatenate([np.arange(a, b + period_s / 2, period_s) for a, b in spans])


def _held(record: Record, column: int, grid: Array, period_s: float) -> Array:
    """Each value stands until the next."""
    values = record.columns[column]
    known = ~np.isnan(values)
    if grid is record.time_s and known.all():
        return values
    latest = np.searchsorted(record.time_s[known], grid + period_s / 4, "right")
    return np.append(np.nan, values[known])[latest]


def _is_straight(values: Array) -> bool:
    """Whether most samples lie on a sloping line between their neighbours, with kinks between."""
    steps = np.diff(values[:200_000])
    bends = np.abs(np.diff(steps))[steps[1:] != 0]
    if len(bends) < 100:
        return False
    kink = np.percentile(bends, 97)
    after_kinks = bends[2:][bends[:-2] >= kink]  # a smooth curve goes on bending
    return bool(max(np.percentile(bends, 60), np.median(np.append(after_kinks, 0))) < 0.02 * kink)


def _apparent_limits(request: Array) -> tuple[float, float]:
    """An extreme is a limit if it is 0 or 100 %, or if the MV stops there again and again."""
    known = request[~np.isnan(request)]
    if not len(known):
        return -np.inf, np.inf
    low, high = float(known.min()), float(known.max())

    def is_limit(end: float, next_to_it: float, usual: float) -> bool:
        there = known == end
        # A coarsely logged MV often repeats its extreme too, but less often than the next value.
        piles_up = there.sum() > 3 * (known == next_to_it).sum()
        stops = np.count_nonzero(~there[:-2] & there[1:-1] & there[2:])
        return end == usual or bool(piles_up and stops >= 3)

    above, below = known[known > low].min(initial=high), known[known < high].max(initial=low)
    return low if is_limit(low, above, 0) else -np.inf, high if is_limit(
        high, below, 100
    ) else np.inf
