"""A plant test's scans, from the journal, as a table for `steadyloop identify`."""

import csv
import io
import math
import sqlite3
from array import array
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.errors import SteadyloopError
from controller.journal.codec import Scan
from controller.journal.history import History, Segment
from controller.loop.result import AlarmKind, Phase, Progress
from controller.loop.snapshot import restore
from controller.loop.spec import LoopSpec
from controller.models.transfer import Array
from controller.text import csv_safe


class Recorded(NamedTuple):
    """An MV's value is what the plant held from that row on, which the next scan read back."""

    config: LoopConfig  # as the test found it
    began: float  # on the journal's clock
    time_s: Array
    columns: dict[str, Array]
    mvs: list[str]  # that moved
    dvs: list[str]  # that moved by more than their noise
    dithered: list[str]
    withdrawn: tuple[str, ...]

    def csv(self) -> str:
        file = io.StringIO()
        table = csv.writer(file, lineterminator="\n")
        table.writerow(map(csv_safe, ["time_s", *self.columns]))
        for time_s, *numbers in zip(self.time_s, *self.columns.values(), strict=True):
            table.writerow([f"{time_s:.12g}", *map(_cell, numbers)])
        return file.getvalue()

    def first(self, name: str) -> float | None:
        """The signal's first good value."""
        return next(filter(math.isfinite, self.columns.get(name, ())), None)


def latest_scan(data: Path, loop: str) -> tuple[Mapping[str, Any], Scan] | None:
    """With the loop's definition at the time."""
    with _opened(data) as history:
        segments = history.segments(loop, newest=2)[::-1]
        definitions = [history.opening(segment.id).definition for segment in segments]
        for segment, definition in zip(segments, definitions, strict=True):
            if definition == definitions[0] and (scans := list(history.scans(segment.id))):
                return definition, scans[-1]
    return None


def latest_test(data: Path, loop: str) -> Progress:
    """As far as the journal has it."""
    with _opened(data) as history:
        for segment in reversed(history.segments(loop, newest=1)):
            scans = [scan.result.test for scan in history.scans(segment.id)]
            return (scans[-1] if scans else _at_opening(history, segment)) or Progress()
    return Progress()


def read_record(data: Path, loop: str, name: str) -> Recorded | None:
    """None if the journal has no scans of this test."""
    with _opened(data) as history:
        if not (segments := _segments_of(history, loop, name)):
            return None
        config = build_loop(loop, history.opening(segments[0].id).definition)
        return _recorded(config, _scans_of(history, segments, name))


@contextmanager
def _opened(data: Path) -> Iterator[History]:
    try:
        with History(data) as history:
            yield history
    except (ValueError, sqlite3.Error) as error:
        raise SteadyloopError(f"{data}: the journal cannot be read: {error}") from None


def _at_opening(history: History, segment: Segment) -> Progress | None:
    snapshot = history.opening(segment.id).snapshot
    test = restore(snapshot).test if snapshot else None
    return test.progress if test else None


def _segments_of(history: History, loop: str, name: str) -> list[Segment]:
    """From the one in which the test began, for as long as the loop kept its signals."""
    found: list[Segment] = []
    for segment in reversed(history.segments(loop)):
        test = _at_opening(history, segment)
        ours = test is not None and test.name == name
        if not (test and ours) or test.phase.active:
            found.insert(0, segment)
        if not ours and history.opening(segment.id).snapshot:
            break
    signals = [history.layout(segment.id).names for segment in found]
    return [segment for segment, own in zip(found, signals, strict=True) if own == signals[0]]


def _scans_of(history: History, segments: list[Segment], name: str) -> Iterator[tuple[int, Scan]]:
    """Each with its tick. A restart ends the record, since the time that it took is unknown."""
    first, newest = None, None
    for segment in segments:
        snapshot = history.opening(segment.id).snapshot
        if first is not None and snapshot and math.isinf(restore(snapshot).wait_ticks):
            return
        for scan in history.scans(segment.id):
            test, counters = scan.result.test, scan.result.counters
            if test is None or test.name != name or test.phase is Phase.STARTING:
                continue
            tick = counters.scans + counters.overruns
            if first is None:
                if test.phase is not Phase.RUNNING:
                    return
                first = tick - test.tick
            if newest is None or tick > newest:
                newest = tick
                yield tick - first, scan
            if not test.phase.active:
                return


def _recorded(config: LoopConfig, scans: Iterator[tuple[int, Scan]]) -> Recorded | None:
    if not (first := next(scans, None)):
        return None
    spec, opening = config.loop.spec, first[1]
    groups = spec.cvs, spec.mvs, spec.dvs
    cvs, mvs, dvs = ([s.name for s in group if s.measured] for group in groups)
    setpoints = [f"{cv}.setpoint" for cv in cvs]
    dither = [f"{name}.dither" for name in (*cvs, *mvs)]
    names = [*cvs, *mvs, *dvs, *setpoints, *dither]
    numbers, last_cv, moved = array("d"), (math.nan,) * len(cvs), set[str]()
    for this, after in pairwise(chain([first], scans, [None])):
        assert this
        tick, scan = this
        following, result = (after or this)[1], scan.result
        assert result.test
        numbers.append(tick * spec.period_s)
        numbers.extend(_measured(spec, scan, last_cv) + _held(spec, scan, following))
        numbers.extend(_disturbances(spec, scan))
        numbers.extend(result.setpoint + (result.test.dither or (0.0,) * len(dither)))
        last_cv = result.cv
        outputs = zip(mvs, result.output, following.result.output, strict=True)
        moved.update(mv for mv, now, then in outputs if abs(now - then) > 0)
    time_s, *values = np.array(numbers).reshape(-1, 1 + len(names)).T
    columns = dict(zip(names, values, strict=True))
    dithered = [name for name in (*cvs, *mvs) if columns[f"{name}.dither"].any()]
    kept = [*cvs, *mvs, *dvs]
    if dithered:
        kept += [f"{cv.name}.setpoint" for cv in spec.cvs if cv.has_setpoint]
        kept += [f"{name}.dither" for name in dithered]
    return Recorded(
        config,
        opening.time,
        time_s,
        {name: columns[name] for name in kept},
        [mv for mv in mvs if mv in moved],
        [dv for dv in dvs if _wandered(columns[dv][np.isfinite(columns[dv])])],
        dithered,
        opening.result.out_of_service,
    )


def _wandered(values: Array) -> bool:
    """Noise alone changes from row to row by more than it strays from its mean."""
    return bool(len(values) > 2 and np.ptp(values) > 0 and values.std() > np.diff(values).std())


def _measured(spec: LoopSpec, scan: Scan, last: tuple[float, ...]) -> list[float]:
    """Between its samples, an analyser's held value is no measurement."""
    signals = zip(spec.cvs, scan.result.cv, scan.result.cv_fault, last, strict=True)
    return [
        math.nan if fault or (cv.update_ticks and value == was) else value
        for cv, value, fault, was in signals
    ]


def _held(spec: LoopSpec, scan: Scan, following: Scan) -> list[float]:
    """Across a gap in the journal, the next read-back may be that of a later move."""
    gap = following.result.counters.scans > scan.result.counters.scans + 1
    pairs = zip(spec.mvs, following.result.applied, strict=True)
    return [math.nan if gap or _is_bad(mv.name, following) else value for mv, value in pairs]


def _disturbances(spec: LoopSpec, scan: Scan) -> list[float]:
    pairs = [pair for pair in zip(spec.dvs, scan.inputs.dv, strict=True) if pair[0].measured]
    return [math.nan if _is_bad(dv.name, scan) else reading.value for dv, reading in pairs]


def _is_bad(name: str, scan: Scan) -> bool:
    alarmed = any(alarm[:2] == (AlarmKind.SIGNAL, name) for alarm in scan.result.alarms)
    return alarmed or bool(scan.inputs.fault)


def _cell(value: float) -> str:
    return f"{value:.10g}" if math.isfinite(value) else ""
