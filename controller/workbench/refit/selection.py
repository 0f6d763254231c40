"""Which of the journal's scans a refit uses, and which of those it holds out."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.journal.export import reporting_damage
from controller.journal.history import History
from controller.journal.series import Flags, Series
from controller.loop.predictor import predictor_of
from controller.loop.spec import Mode
from controller.workbench.refit.samples import usable

RECENT_SCANS, RECENT_WINDOWS = 20_000, 200  # used without --from or a test: the more of the two
MAX_SCANS = 500_000
_TESTS_WITHIN_S = 7 * 86400.0
_CLEAR_RISE = 15.0  # twice the log-likelihood ratio
_NEAR = 0.25  # of the way from a schedule's point to the next


class Running(NamedTuple):
    config: LoopConfig  # with its online changes
    last_scan: float


def running(folder: Path, name: str) -> Running:
    """The loop as the journal last saw it. Raises InputError."""
    with reporting_damage(folder), History(folder) as history:
        if not (segments := history.segments(name, newest=1)):
            raise InputError(f"{folder}: the journal has no scans of {name}; run the service first")
        definition = history.opening(segments[0].id).definition
        last = history.last_scan(name)
    return Running(build_loop(name, definition), last)


def window_of(config: LoopConfig) -> int:
    """The ticks in which a response plays out, as the model watch counts them."""
    assert config.model
    return predictor_of(config.model, config.loop.spec.period_s).window


def default_start(config: LoopConfig, end: float) -> float:
    """Far enough back for `default_rows`."""
    period_s = config.loop.spec.period_s
    return end - period_s * min(max(_recent(config), _TESTS_WITHIN_S / period_s), MAX_SCANS - 1)


def _recent(config: LoopConfig) -> int:
    return max(RECENT_SCANS, RECENT_WINDOWS * window_of(config))


def default_rows(series: Series, config: LoopConfig) -> tuple[Flags, str]:
    """The latest plant tests or else the latest scans, since the model last changed; and which."""
    rows, window = np.arange(len(series.time)), window_of(config)
    since = _model_changed_at(series)
    tests = series.stretches(series.testing & (rows >= since))
    latest = rows >= max(since, len(rows) - _recent(config))
    worse = _fits_worse_from(series, config, latest | (series.testing & (rows >= since)))
    if worse > (tests[-1].stop - window if tests else 0):  # a test from before then is out of date
        return latest & (rows >= worse - window), "the scans since the model began to miss"
    if not tests:
        return latest, "the latest scans"
    first, end = tests[-1].start, tests[-1].stop
    for test in reversed(tests[:-1]):  # such as one for each MV
        if first - test.stop > max(end - first, test.stop - test.start):
            break
        first = test.start
    return (rows >= first - window) & (rows < end + 2 * window), "the latest plant test"


def _model_changed_at(series: Series) -> int:
    def models(table: Mapping[str, Any]) -> object:
        points = table.get("schedule", {}).get("point", ())
        return table.get("model"), [point["model"] for point in points]

    at, newest = series.definitions[-1]
    for row, definition in reversed(series.definitions):
        if models(definition) != models(newest):
            break
        at = row
    return at


def _fits_worse_from(series: Series, config: LoopConfig, rows: Flags) -> int:
    """The row from which the model clearly misses the responses to moves by more; else 0.

    A fit across a change of the plant would be true of neither time. This is the likeliest place
    for a rise in the variance of any CV's prediction error.
    """
    places, least = _telling(series, config, rows), 2 * window_of(config)
    if len(places) <= 2 * least:
        return 0
    sums = np.cumsum(np.nan_to_num(series.prediction_error[places]) ** 2 + 1e-200, axis=0)
    before, total = np.arange(least, len(places) - least)[:, None], len(places)
    early = sums[least - 1 : -least - 1] / before
    late = np.maximum(sums[-1] - early * before, 1e-200) / (total - before)
    gain = (
        total * np.log(sums[-1] / total) - before * np.log(early) - (total - before) * np.log(late)
    )
    # The watch forgets in a sixth of a window, so a window holds some six independent errors.
    evidence = np.where(late > 2 * early, gain, 0.0).max(axis=1) * 6 / window_of(config)
    return int(places[least + evidence.argmax()]) if evidence.max() > _CLEAR_RISE else 0


def near_a_point(
    series: Series, config: LoopConfig, rows: Flags, at: float | None
) -> tuple[float, Flags]:
    """A schedule's point, by default the one that most scans are near, and those scans."""
    assert config.schedule
    on, points, names = config.schedule.on, config.schedule.points, series.names
    values = np.hstack([series.cv, series.applied, series.dv])[:, sum(names, ()).index(on)]
    listed = ", ".join(f"{point:g}" for point in points)
    if at is not None and at not in points:
        raise InputError(f"--at: loop {config.name} has points at {listed}, and none at {at:g}")
    gaps = np.pad(np.diff(points), 1, mode="edge") if points[1:] else np.full(2, math.inf)
    near = {
        point: rows & (values >= point - _NEAR * below) & (values <= point + _NEAR * above)
        for point, below, above in zip(points, gaps, gaps[1:], strict=False)
        if at in (None, point)
    }
    at = max(near, key=lambda point: int((near[point] & usable(series)).sum()))
    if near[at].sum() < 2 * window_of(config):
        raise InputError(
            f"loop {config.name} has a schedule, which is refitted one point at a time, and {on} "
            f"hardly stayed near {listed if len(near) > 1 else f'{at:g}'}; test the loop there, "
            "or add a point where it runs with `export` and `identify --into CONFIG --at X`"
        )
    return at, near[at]


def _telling(series: Series, config: LoopConfig, rows: Flags) -> np.ndarray:
    """Of the usable `rows`, the places of those in a test or after an operator's move; or all."""
    rows = rows & usable(series)
    manual = series.in_mode(Mode.MANUAL)[:, None]
    set_by_hand = np.hstack([series.setpoint, np.where(manual, series.output, 0.0)])
    moved = np.cumsum((np.abs(np.diff(set_by_hand, axis=0, prepend=np.nan)) > 0).any(axis=1))
    earlier = moved[np.maximum(np.arange(len(moved)) - window_of(config), 0)]
    active = rows & (series.testing | (moved > earlier))
    return np.flatnonzero(active if active.any() else rows)


def held_out(series: Series, config: LoopConfig, rows: Flags) -> Flags:
    """The last third of what is telling. With several MVs, which may have been tested in turn,
    it is the last third of each of several parts."""
    places, held = _telling(series, config, rows), np.zeros(len(rows), dtype=bool)
    count = min(len(config.loop.spec.mvs), len(places) // (6 * window_of(config)), 8) or 1
    parts = np.array_split(places, count)
    for part, end in zip(parts, [*(part[0] for part in parts[1:]), len(rows)], strict=True):
        held[part[2 * len(part) // 3] : end] = True
    return held & rows
