"""Fits what a loop remembers to another period, or to other signals.

A law that started afresh in a transient would make again the moves that the CV has yet to answer.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from controller.loop.measurements import Measurements
from controller.loop.signals import Signal
from controller.loop.spec import LoopSpec
from controller.loop.state import LoopState
from controller.loop.tracking import MAX_CATCH_UP_TICKS, Row
from controller.models.transfer import Array

T = TypeVar("T")
_NEW_DV = Signal(bad_for=1)  # as one that was never read, so that its first value is no step


def same_signals(spec: LoopSpec, previous: LoopSpec) -> bool:
    return spec.names == previous.names and _actuators(spec) == _actuators(previous)


def _actuators(spec: LoopSpec) -> set[Hashable]:
    return {(mv.name, mv.actuator, mv.cascade) for mv in spec.mvs}


def rearranged(
    spec: LoopSpec, previous: LoopSpec, state: LoopState, rows: Sequence[Row]
) -> tuple[LoopState, list[Row]] | None:
    """With signals dropped or reordered, or DVs added. None if a CV or an MV has no past."""
    cvs, mvs, dvs = (
        [was.index(signal) if signal in was else None for signal in now]
        for now, was in zip(spec.names, previous.names, strict=True)
    )
    if None in cvs or not _actuators(spec) <= _actuators(previous):
        return None
    old = state.measurements
    measurements = Measurements(
        _picked(old.cv, cvs),
        _picked(old.mv, mvs),
        _picked_or(old.dv, dvs, _NEW_DV),
        _picked(old.actuators, mvs),
        _picked_or(old.dv_bias, dvs, 0.0),
        old.unavailable,
        old.sources,
    )
    state = state._replace(
        requests=state.requests._replace(manual=_picked(state.requests.manual, mvs)),
        measurements=measurements,
        sent=_picked(state.sent, mvs),
        limit=_picked(state.limit, mvs),
    )
    return state, [
        Row(
            _picked(row.cv, cvs),
            _picked(row.cv_fresh, cvs),
            _picked(row.setpoint, cvs),
            _picked(row.mv, mvs),
            _picked_or(row.dv, dvs, 0.0),
            row.closed,
            row.inhibited,
            tuple(i for i, was in enumerate(cvs) if was in row.idle),
            tuple(j for j, was in enumerate(mvs) if was in row.clamped),
            row.operating_point,
        )
        for row in rows
    ]


def resampled(rows: Sequence[Row], was_s: float, period_s: float) -> Sequence[Row]:
    """The same past as a loop of this period would have seen it, up to its first scan."""
    if period_s == was_s or not rows:
        return rows
    times = was_s * np.arange(1.0 - len(rows), 1.0)
    first_scan = min(was_s, period_s)  # a new period's ticks begin at once
    count = min(math.floor((first_scan - times[0]) / period_s), MAX_CATCH_UP_TICKS)
    if not count:
        return ()
    wanted = first_scan - period_s * np.arange(count, 0, -1)

    def at(series: ArrayLike, instants: Array) -> list[tuple[float, ...]]:
        columns = [np.interp(instants, times, column) for column in np.array(series, float).T]
        return [tuple(float(column[k]) for column in columns) for k in range(count)]

    # Each new period gets the mean of the MVs over it: the change in their integral, by its length.
    moved = np.cumsum([np.subtract(row.mv, rows[0].mv) for row in rows], axis=0) * was_s
    mv = np.subtract(at(moved, wanted), at(moved, wanted - period_s)) / period_s
    samples = np.cumsum([row.cv_fresh for row in rows], axis=0)
    fresh = np.greater(at(samples, wanted), at(samples, wanted - period_s))
    cv, dv = at([row.cv for row in rows], wanted), at([row.dv for row in rows], wanted)
    fresh, mv, last = fresh.tolist(), (mv + rows[0].mv).tolist(), rows[-1]
    return [
        Row(
            cv[k],
            tuple(fresh[k]),
            last.setpoint if last.closed else cv[k],
            tuple(mv[k]),
            dv[k],
            last.closed,
            last.inhibited,
            last.idle,
            last.clamped,
            last.operating_point,
        )
        for k in range(count)
    ]


def _picked(values: Sequence[T], places: Sequence[int | None]) -> tuple[T, ...]:
    return _picked_or(values, places, values[0])


def _picked_or(values: Sequence[T], places: Sequence[int | None], new: T) -> tuple[T, ...]:
    return tuple(new if place is None else values[place] for place in places)
