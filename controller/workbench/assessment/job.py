"""From a journal or a data file, and the options of `assess`, to a ranked list of loops."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from controller.config import values
from controller.config.load import data_folder
from controller.config.units import parse_duration
from controller.errors import InputError
from controller.journal.export import reporting_damage
from controller.journal.history import History
from controller.journal.series import read_series
from controller.journal.times import parse_time
from controller.workbench.assessment import from_data, from_journal, request
from controller.workbench.assessment.figures import Figures, figures_of
from controller.workbench.assessment.operation import Operation
from controller.workbench.assessment.request import Options, Settings, Window
from controller.workbench.records.columns import Columns, read_columns
from controller.workbench.records.record import read_record
from controller.workbench.report import thin

Progress: TypeAlias = Callable[[float], None]
Trends: TypeAlias = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]  # by kind and signal

LOOPS_WITH_TRENDS, _SIGNALS_WITH_TRENDS, _TREND_POINTS = 10, 6, 2000
_SHARE_OF_READING = 0.8  # of the work
_JOURNALS_OPTIONS = {"since", "until", "against", "loop", "spec", "dead_time"}


class Period(NamedTuple):
    start_s: float
    figures: Figures
    trends: Trends  # hours from its start, and values


@dataclass(frozen=True)
class Assessed:
    name: str
    now: Period
    against: Period | None

    @property
    def periods(self) -> dict[str, Period]:
        """By what to call each."""
        if not self.against:
            return {"Now": self.now}
        is_earlier = self.against.start_s < self.now.start_s
        labels = ("Before", "Now") if is_earlier else ("Compared with", "Assessed")
        return dict(zip(labels, (self.against, self.now), strict=True))


@dataclass(frozen=True)
class Assessment:
    loops: list[Assessed]  # the worst first
    warnings: list[str]


class _Source(NamedTuple):
    windows: tuple[Window, Window | None]
    # By loop. Each raises InputError if the window holds nothing of it.
    readers: dict[str, Callable[[Window, Progress], Operation]]


def assess(
    source: Path | Columns, given: Options, progress: Progress = lambda share: None
) -> Assessment:
    """Raises InputError."""
    warnings: list[str] = []
    specs = Settings("--spec", given.spec, request.specification)
    dead_times = Settings("--dead-time", given.dead_time, parse_duration)
    if isinstance(source, Path) and (source.is_dir() or not (given.cv or given.mv)):
        before = 0.0
        (now, other), readers = _journal(source, given, warnings)
    else:
        before = _SHARE_OF_READING
        (now, other), readers = _data(source, given, warnings, progress)
    windows = [now, other] if other else [now]

    def advance(periods: float) -> None:
        progress(before + (1 - before) * periods / (len(readers) * len(windows)))

    def period(name: str, window: Window, done: int) -> Period:
        operation = readers[name](window, lambda share: advance(done + _SHARE_OF_READING * share))
        for k, cv in enumerate(operation.cvs):
            names = f"{name}.{cv.name}", cv.name, name
            if (dead_time_s := dead_times.of(*names)) is not None:
                cv = replace(cv, dead_time_s=dead_time_s)
            operation.cvs[k] = request.with_specification(cv, specs.of(*names))
        found = Period(float(operation.time_s[0]), figures_of(operation), _trends(operation))
        advance(done + 1)
        return found

    loops: list[Assessed] = []
    missing: list[list[str]] = [[], []]
    for n, name in enumerate(readers):
        periods: list[Period | None] = [None, None]
        for k, window in enumerate(windows):
            try:
                periods[k] = period(name, window, n * len(windows) + k)
            except InputError as nothing:
                missing[k].append("--against: " * k + str(nothing))
                break
        if periods[0]:
            loops.append(Assessed(name, periods[0], periods[1]))
            _rank(loops)
    if not loops or (other and not any(loop.against for loop in loops)):
        raise InputError(*(missing[1] if loops else missing[0])[:10])
    for settings in (specs, dead_times):
        settings.require_all_used()
    return Assessment(loops, list(dict.fromkeys([*warnings, *missing[0], *missing[1]])))


def _rank(loops: list[Assessed]) -> None:
    """Only the worst keep their trends: thousands of loops must fit in memory."""
    loops.sort(key=lambda loop: loop.now.figures.score)
    for loop in loops[LOOPS_WITH_TRENDS:]:
        for period in loop.periods.values():
            period.trends.clear()


def _trends(operation: Operation) -> Trends:
    hours = (operation.time_s - operation.time_s[0]) / 3600
    signals = {("cv", cv.name): cv.value for cv in operation.cvs[:_SIGNALS_WITH_TRENDS]}
    for cv in operation.cvs[:_SIGNALS_WITH_TRENDS]:
        if cv.setpoint is not None:
            signals["setpoint", cv.name] = cv.setpoint
    signals |= {("mv", mv.name): mv.request for mv in operation.mvs[:_SIGNALS_WITH_TRENDS]}
    return {key: thin(hours, signal, _TREND_POINTS) for key, signal in signals.items()}


def _journal(source: Path, given: Options, warnings: list[str]) -> _Source:
    if source.is_file() and source.suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".xlsx"):
        raise InputError(f"{source}: for a data file, give --cv COL, --mv COL and --setpoint COL")
    for option in fields(given):
        if getattr(given, option.name) and option.name not in _JOURNALS_OPTIONS:
            raise InputError(f"--{option.name.replace('_', '-')}: is only for a data file")
    folder = data_folder(source)
    with reporting_damage(folder), History(folder) as history:
        if not (names := history.loops()):
            raise InputError(f"{folder}: the journal is empty; run the service first")
        first = next((name for name in given.loop if name in names), names[0])
        now = max(time.time(), history.last_scan(first))
    windows = request.windows(given, lambda text, option: parse_time(text, now, option))
    for name in (name for name in given.loop if name not in names):
        raise InputError(
            f"{folder}: --loop: {values.unknown(name, 'a loop in the journal', names)}"
        )

    def read(name: str, window: Window, progress: Progress) -> Operation:
        return from_journal.operation_of(read_series(folder, name, *window, progress), warnings)

    return _Source(windows, {name: partial(read, name) for name in given.loop or names})


def _data(
    source: Path | Columns, given: Options, warnings: list[str], progress: Progress
) -> _Source:
    if isinstance(source, Path) and source.suffix.lower() == ".toml":
        raise InputError(f"{source}: --cv and --mv are for a data file; pick loops with --loop")
    loops, columns, reading = request.logged_loops(given)
    limits = Settings("--limits", given.limits, request.interval)
    if isinstance(source, Path):
        record = read_record(
            source, columns, reading, lambda share: progress(_SHARE_OF_READING * share)
        )
    else:
        record = read_columns(source, columns, reading)
    warnings += [*record.warnings, *_assumptions(given)]

    def read(loop: from_data.LoggedLoop, window: Window, _: Progress) -> Operation:
        if operation := from_data.operation_of(record, loop, window, warnings):
            return operation
        hours = f"{record.time_s[-1] / 3600:.3g} h"
        start = f" from {record.start:%Y-%m-%d %H:%M}" if record.start else ""
        raise InputError(
            f"{record.source}: has too few rows of {loop.name} for this time;"
            f" it covers {hours}{start}"
        )

    readers = {}
    for loop in loops:
        if (name := loop.name or record.labels[loop.cv]) in readers:
            raise InputError(f"--cv: two loops are called {name}; name one, as in NAME={name}")
        own = limits.of(record.labels[loop.mv], name)
        readers[name] = partial(read, replace(loop, name=name, limits=own))
    limits.require_all_used()
    return _Source(request.windows(given, request.time_in(record)), dict(readers))


def _assumptions(given: Options) -> Iterator[str]:
    if not given.setpoint:
        yield "Without --setpoint, the error is measured from the CV's mean."
    if not given.mode:
        yield "Without --mode, the loop is taken to be in auto throughout."
    if not given.dead_time:
        yield "Without --dead-time, the Harris index is only a lower bound."
