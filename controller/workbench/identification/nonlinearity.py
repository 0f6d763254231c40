"""Whether a record is clearly nonlinear, judged from what its linear fit leaves over.

Each suspicion splits a response into parts, by the value of some signal, and asks by one regression
whether the parts have different gains or speeds. Nothing is searched, so it costs next to nothing.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from controller.models.transfer import Array
from controller.workbench.identification.fitting import Fit
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.result import Signal
from controller.workbench.identification.search import SEARCH_MOVES, SEARCH_SAMPLES
from controller.workbench.identification.uncertainty import independent_samples, whitening_filter

_CLEAR_FACTOR = 1.5
_CLEAR_STRETCH = math.log(2)
_PARTS, _OTHER_LAGS = 4, 4
_NUDGE = 1e-3
_DEVIATIONS = 1.5
_ENOUGH = 50  # chi-squared, of a few degrees of freedom
_MOST_LEFT, _LITTLE_LEFT = 0.7, 0.04  # of the linear fit's squared error
_LEAST_ROWS_PER_COLUMN = 4
_LARGEST_FACTOR = 50


@dataclass(frozen=True)
class _Suspicion:
    """`gains` are the parts of a response that stands in for that of the input `replaces`. `speeds`
    are the parts of its change when all its times grow. `others` are allowed for, not judged."""

    option: str
    signal: Signal
    replaces: int
    gains: Sequence[Array]
    speeds: Sequence[Array] = ()
    others: Sequence[Array] = ()
    handicap: float = 1.0  # for one that includes a simpler suspicion, and so must explain more

    @property
    def advice(self) -> str:
        return f"{self.option} {self.signal.key}"


class _Finding(NamedTuple):
    rank: float  # the lowest explains most
    suspicion: _Suspicion
    what: str


def nonlinearity(fit: Fit, cv: Signal, inputs: Sequence[Signal], tried: Collection[str]) -> str:
    """A warning, or nothing. `tried` holds the options in force, such as "--transform pH"."""
    test = fit.test.thinned(SEARCH_SAMPLES).averaged(SEARCH_MOVES)
    fit = Fit(test, replace(fit.structure, noise=()))
    suspicions = (each for each in _suspicions(fit, cv, inputs) if each.advice not in tried)
    found = sorted(filter(None, (_judged(fit, s) for s in suspicions)), key=lambda f: f.rank)
    if not found:
        return ""
    rank, suspicion, what = found[0]
    advice = list(dict.fromkeys(each.suspicion.advice for each in found if each.rank <= 2 * rank))
    return (
        f"The record of {cv.key} is clearly nonlinear: its {what} with {suspicion.signal.key}, so "
        f"this model holds near one operating point at best. Try identify "
        f"{', or else '.join(advice[:2])}."
    )


def _suspicions(fit: Fit, cv: Signal, inputs: Sequence[Signal]) -> Iterator[_Suspicion]:
    test, shapes = fit.test, fit.structure.shapes
    acting = [index for index in range(len(inputs)) if fit.gain(index)]
    if not acting:
        return

    def response(index: int, held: HeldInput) -> Array:
        return np.asarray(fit.numerator(index) @ np.array(shapes[index].forced(held, test.time_s)))

    def by_level(index: int, held: HeldInput) -> list[Array]:
        return [response(index, HeldInput(held.times, ramp)) for ramp in _ramps(held.values)]

    for index in acting:
        yield _Suspicion("--transform", inputs[index], index, by_level(index, test.inputs[index]))

    main = max(acting, key=lambda index: (not inputs[index].is_dv, fit.effect(index)))
    simulated, moved = test.output - fit.residual, test.inputs[main]
    yield _Suspicion("--transform", cv, main, _ramps(simulated))
    stretch = fit.gain(main) * _with_stretch(shapes[main], moved, test.time_s)[1]
    speeds = list(_shares(simulated) * stretch)
    yield _Suspicion("--schedule-on", cv, main, _ramps(simulated), speeds, handicap=2)

    # A large change of operating point can spoil the linear fit of the moves, so try other lags.
    lags = np.geomspace(2 * test.period_s, test.length_s / 20, _OTHER_LAGS).tolist()
    for shape in (shapes[main], *(Shape(Form.FIRST, lag / 4, (lag,)) for lag in lags)):
        unit, stretch = _with_stretch(shape, moved, test.time_s)
        for index, held in enumerate(test.inputs):
            if index != main and test.moves(index):
                shares = _shares(held.at(test.time_s))
                # The signal's own effect need not be linear either.
                others = [*shares, *by_level(index if index in acting else main, held)]
                gains, speeds = list(shares * unit), list(shares * stretch)
                yield _Suspicion("--schedule-on", inputs[index], main, gains, speeds, others)


def _edges(values: Array) -> Array:
    levels = np.unique(values)
    return levels if len(levels) <= _PARTS else np.linspace(levels[0], levels[-1], _PARTS + 1)


def _ramps(values: Array) -> list[Array]:
    """Each follows the values over one part of their range, and is flat elsewhere."""
    ramps = (values.clip(low, high) for low, high in pairwise(_edges(values)))
    return [ramp - ramp[0] for ramp in ramps]


def _shares(values: Array) -> Array:
    """Weights that add up to 1, for the low end, the middle and the high end of the values."""
    edges = np.linspace(values.min(), values.max(), 3)
    shares = np.array([np.interp(values, edges, row) for row in np.eye(3)])
    return np.asarray(shares[shares.any(axis=1)])


def _with_stretch(shape: Shape, held: HeldInput, time_s: Array) -> tuple[Array, Array]:
    """The response at a gain of 1, and its derivative by the logarithm of all the times."""
    longer = tuple(lag * (1 + _NUDGE) for lag in shape.lags_s)
    slower = replace(shape, delay_s=shape.delay_s * (1 + _NUDGE), lags_s=longer)
    response = shape.forced(held, time_s)[0]
    return response, (slower.forced(held, time_s)[0] - response) / _NUDGE


def _judged(fit: Fit, suspicion: _Suspicion) -> _Finding | None:
    gains, speeds = len(suspicion.gains), len(suspicion.speeds)
    kept = np.delete(fit.columns, fit.edges[suspicion.replaces], axis=0)
    owners = [k for k, shape in enumerate(fit.structure.parts) for _ in shape.parameters]
    # The speeds stand in for the channel's own slopes.
    slopes = fit.slopes[[not speeds or k != suspicion.replaces for k in owners]]
    rows = np.array([*suspicion.gains, *suspicion.speeds, *suspicion.others, *kept, *slopes])
    if gains < 2 or rows.shape[1] < _LEAST_ROWS_PER_COLUMN * len(rows):
        return None
    output = fit.test.output - fit.test.output.mean()
    values, deviations, residual = _regression(rows, output)
    left = float(residual @ residual) / max(fit.error, 1e-300)
    rank, samples = left * suspicion.handicap, independent_samples(residual)
    if rank > _MOST_LEFT:
        return None
    # If next to nothing is left, there was no load to mistake for a change of gain.
    if left > _LITTLE_LEFT and _evidence(rows, output, gains, speeds, fit.residual) < _ENOUGH:
        return None
    clearest = values[np.argmax(np.abs(values[:gains]) / deviations[:gains])]
    margins = _DEVIATIONS * deviations * math.sqrt(len(residual) / samples)
    values, margins = values / clearest, margins / abs(clearest)
    low, high = values - margins, values + margins
    known = values[:gains][margins[:gains] < low[:gains].max()]
    if len(known) < 2:
        return None
    if low[:gains].max() > _CLEAR_FACTOR * high[:gains].min():
        if known.max() > _LARGEST_FACTOR * known.min():
            return _Finding(rank, suspicion, "gain all but vanishes, or changes sign,")
        factor = known.max() / known.min()
        return _Finding(rank, suspicion, f"gain changes by a factor of about {factor:.2g}")
    part = slice(gains, gains + speeds)
    if speeds and low[part].max() - high[part].min() > _CLEAR_STRETCH:
        return _Finding(rank, suspicion, "lags or dead time change")
    return None


def _evidence(rows: Array, output: Array, gains: int, speeds: int, miss: Array) -> float:
    """The chi-squared statistic that the parts differ, once the linear fit's miss is made white.

    A wandering load or an upset also makes one move look stronger than another. After whitening,
    only what keeps time with the moves is left.
    """
    taps = whitening_filter(miss)
    white = lfilter(taps, [1], np.vstack([rows, output]))[:, len(taps) :]
    by_gain, by_speed, rest = np.split(white[:-1], [gains, gains + speeds])
    alike = np.vstack([by_gain.sum(axis=0), by_speed.sum(axis=0), rest])
    together, apart = (np.sum(_regression(each, white[-1])[2] ** 2) for each in (alike, white[:-1]))
    return float((white.shape[1] - len(rows)) * (together - apart) / (apart + 1e-300))


def _regression(rows: Array, target: Array) -> tuple[Array, Array, Array]:
    """Each row's weight and its standard deviation, and the residual."""
    norms = np.linalg.norm(rows, axis=1) + 1e-150
    unit = rows / norms[:, None]
    inverse = np.linalg.inv(unit @ unit.T + 1e-10 * np.eye(len(unit)))
    weights = inverse @ (unit @ target)
    residual = target - weights @ unit
    variance = residual @ residual / (len(target) - len(rows))
    return weights / norms, np.sqrt(variance * np.abs(np.diag(inverse))) / norms, residual
