"""The figures of one loop over one time. Their names are the keys of `assess --json`.

Shares are from 0 to 1. NaN is a figure that the record cannot give.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from controller.models.transfer import Array, Flags
from controller.workbench.assessment.cause import Cause, Finding, diagnose, irregular_stiction
from controller.workbench.assessment.operation import Cv, Limit, Mv, Operation
from controller.workbench.assessment.oscillation import find_oscillation
from controller.workbench.assessment.variance import minimum_variance

_LONGEST_BRIDGE = 3  # bad samples in a row
_FINEST_SWING = 1e-4  # of the span
_BATCHES = 10


@dataclass(frozen=True)
class Swing:
    period_s: float
    amplitude: float
    share: float  # of the time in auto
    cause: Cause


@dataclass(frozen=True, kw_only=True)
class CvFigures:
    unit: str
    mean: float
    deviation: float
    in_spec: float
    rms_error: float = math.nan  # in auto
    rms_error_uncertainty: float = math.nan  # its standard error
    least_rms_error: float = math.nan
    harris: float = math.nan
    dead_time_s: float = math.nan  # without it the two above are for none, and so too low
    oscillation: Swing | None = None


@dataclass(frozen=True, kw_only=True)
class MvFigures:
    """All in auto."""

    unit: str
    at_low: float
    at_high: float
    at_rate_limit: float
    travel_per_hour: float
    reversals_per_hour: float
    stiction: float  # the band of its friction, if it shows signs of any


@dataclass(frozen=True, kw_only=True)
class Figures:
    start: datetime | None
    duration_s: float
    hours: float  # that the record covers
    samples: int  # in auto, of the CV that has most
    in_auto: float
    in_test: float
    at_limit: float  # of the time in auto
    in_spec: float  # all CVs at once
    score: float = math.nan
    diagnosis: Cause | None
    cost_rate: float
    limits: list[Limit]
    cv: dict[str, CvFigures]
    mv: dict[str, MvFigures]


def figures_of(operation: Operation) -> Figures:
    in_control = operation.in_control
    mvs = [replace(mv, request=_bridged(mv.request)) for mv in operation.mvs]
    mvs = [mv if mv.position is None else replace(mv, position=_bridged(mv.position)) for mv in mvs]
    cvs, findings = {}, []
    for cv in operation.cvs:
        cvs[cv.name], found = _cv_figures(operation, cv, mvs, in_control)
        findings += found
    findings += list(_other_sticking(operation, mvs, findings))
    bands = {each.valve: each.band for each in findings if each.cause is Cause.STICTION}
    at_limit = np.logical_or.reduce([mv.at_low | mv.at_high for mv in mvs])
    specified = [cv for cv in operation.cvs if cv.in_spec is not None]
    is_read = np.logical_and.reduce([~np.isnan(cv.value) for cv in specified])
    in_spec = np.logical_and.reduce([np.asarray(cv.in_spec) for cv in specified])
    figures = Figures(
        start=operation.start,
        duration_s=float(np.ptp(operation.time_s)) + operation.period_s,
        hours=len(in_control) * operation.period_s / 3600,
        samples=max(int((in_control & ~np.isnan(cv.value)).sum()) for cv in operation.cvs),
        in_auto=_mean(operation.auto),
        in_test=0.0 if operation.testing is None else _mean(operation.testing),
        at_limit=_mean(at_limit[in_control]),
        in_spec=_mean(in_spec[is_read]) if specified else math.nan,
        diagnosis=min((each.cause for each in findings), key=list(Cause).index, default=None),
        cost_rate=_mean(operation.cost_rate),
        limits=operation.limits,
        cv=cvs,
        mv={mv.name: _mv_figures(operation, mv, in_control, bands) for mv in mvs},
    )
    return replace(figures, score=_score(figures, operation.optimises))


def _score(figures: Figures, optimises: bool) -> float:
    """From 0 to 1, for ranking. It is the product of shares that are each 1 in a perfect loop."""
    cvs = figures.cv.values()
    shares = [
        figures.in_auto,
        figures.in_spec,
        1.0 if optimises else 1 - figures.at_limit / 2,
        1 - max((cv.oscillation.share for cv in cvs if cv.oscillation), default=0.0) / 2,
        0.5 if figures.diagnosis is Cause.STICTION else 1.0,
        _mean(np.sqrt([cv.harris for cv in cvs])),
    ]
    return float(np.nanprod(shares))


def _mean(values: Array | Flags | None) -> float:
    known = np.empty(0) if values is None else values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def _bridged(values: Array) -> Array:
    """A few bad samples must not cut a long stretch in two, so they repeat the last good one."""
    if (bad := np.flatnonzero(np.isnan(values[1:])) + 1).size:
        values = values.copy()
        for _ in range(_LONGEST_BRIDGE):
            values[bad] = values[bad - 1]
            bad = bad[np.isnan(values[bad])]
    return values


def _cv_figures(
    operation: Operation, cv: Cv, mvs: Sequence[Mv], in_control: Flags
) -> tuple[CvFigures, list[Finding]]:
    is_read, mean = ~np.isnan(cv.value), _mean(cv.value)
    figures = CvFigures(
        unit=cv.unit,
        mean=mean,
        deviation=math.sqrt(_mean((cv.value - mean) ** 2)),
        in_spec=math.nan if cv.in_spec is None else _mean(cv.in_spec[is_read]),
    )
    value = _bridged(cv.value)
    error = (mean if cv.setpoint is None else cv.setpoint) - value
    usable = in_control & ~np.isnan(error)
    if not (stretches := operation.stretches(usable)):
        return figures, []
    period_s, dead_time_s = operation.period_s, cv.dead_time_s
    delay = None if dead_time_s is None else math.floor(dead_time_s / period_s + 1e-3)
    floor = max(_FINEST_SWING * cv.span, 1e-9 * abs(mean))
    if cv.setpoint is not None:
        rms, uncertainty = _rms(error[usable])
        figures = replace(figures, rms_error=rms, rms_error_uncertainty=uncertainty)
        if rms > floor / 100 and not cv.is_interpolated:
            n = cv.every
            samples = [slice(-(-s.start // n), -(-s.stop // n)) for s in stretches]
            least = min(math.sqrt(minimum_variance(error[::n], samples, (delay or 0) // n)), rms)
            figures = replace(figures, least_rms_error=least, harris=(least / rms) ** 2)
        figures = replace(figures, dead_time_s=math.nan if dead_time_s is None else dead_time_s)

    if found := find_oscillation(error, stretches, floor):
        finding = diagnose(value, error, mvs, found, delay)
        swing = Swing(found.period * period_s, found.amplitude, found.share, finding.cause)
        return replace(figures, oscillation=swing), [finding]
    return figures, []


def _other_sticking(
    operation: Operation, mvs: Sequence[Mv], findings: Sequence[Finding]
) -> Iterator[Finding]:
    """Among the valves that no regular swing has given away."""
    # With several MVs, the moves of the others could pass for one valve's friction in a CV.
    cv = _bridged(operation.cvs[0].value) if len(mvs) == 1 and not findings else None
    for mv in mvs:
        responses = [each for each in (cv, mv.position) if each is not None]
        if responses and all(each.valve != mv.name for each in findings):
            is_known = ~np.isnan(mv.request) & ~np.isnan(responses[0])
            stretches = operation.stretches(operation.in_control & is_known)
            if stretches and (found := irregular_stiction(cv, mv.request, mv.position, stretches)):
                yield Finding(Cause.STICTION, mv.name, found.band)


def _rms(error: Array) -> tuple[float, float]:
    """With its standard error, from how much it differs between parts of the time."""
    rms = math.sqrt(error @ error / len(error))
    if len(error) < 5 * _BATCHES or not rms:
        return rms, math.nan
    squares = [part @ part / len(part) for part in np.array_split(error, _BATCHES)]
    return rms, float(np.std(squares, ddof=1)) / math.sqrt(_BATCHES) / (2 * rms)


def _mv_figures(
    operation: Operation, mv: Mv, in_control: Flags, bands: dict[str, float]
) -> MvFigures:
    travel, reversals, rows = 0.0, 0, 0
    for stretch in operation.stretches(in_control & ~np.isnan(mv.request)):
        request = mv.request[stretch]
        size = np.abs(request).max()
        # An optimiser at rest still rounds, and that is no movement to compare another with.
        moves = np.diff(request) * (np.ptp(request) > 1e-6 * size)
        rising = moves[np.abs(moves) > 1e-9 * size] > 0
        travel, rows = travel + float(np.abs(moves).sum()), rows + len(moves)
        reversals += int(np.count_nonzero(rising[1:] != rising[:-1]))
    hours = rows * operation.period_s / 3600 or math.nan
    return MvFigures(
        unit=mv.unit,
        at_low=_mean(mv.at_low[in_control]),
        at_high=_mean(mv.at_high[in_control]),
        at_rate_limit=math.nan if mv.at_rate is None else _mean(mv.at_rate[in_control]),
        travel_per_hour=travel / hours,
        reversals_per_hour=reversals / hours,
        stiction=bands.get(mv.name, math.nan),
    )
