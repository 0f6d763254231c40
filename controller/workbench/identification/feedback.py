"""Whether a controller moved the MVs, and whether anything else did."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import fdtrc

from controller.models.transfer import Array
from controller.workbench.identification.experiment import Experiment

_MOST_SAMPLES = 20_000
_MOST_SIMULATED = 4000
_LAGS = 4
_MOST_HOLDS = 200
_HOLDS_TO_JUDGE = 8
_LATE_ROWS = 4  # by which a logged switch may follow the reading that caused it
_LEAST_COUNTS = 12
_LEAST_EXCITATION = 0.12  # of a CV's variance


@dataclass(frozen=True)
class Feedback:
    """`follows` says, by input, how an MV answers a CV. Routine data has no setpoint changes or
    other test signal that stands out. A loop that hunts shows the plant, but at one frequency."""

    follows: dict[int, str]
    is_routine: bool
    hunts: bool


def find_feedback(tests: Sequence[Experiment], mvs: Sequence[str], cvs: Sequence[str]) -> Feedback:
    """`tests` has one for each of `cvs`. The MVs are the first of their inputs."""
    time_s = tests[0].time_s[:_MOST_SAMPLES]
    # A CV with other times of its own counts at its last reading.
    outputs = [
        test.output[np.maximum(np.searchsorted(test.time_s, time_s, "right") - 1, 0)]
        for test in tests
    ]
    inputs = [held.at(time_s) for held in tests[0].inputs]
    follows, is_linear, hunts = {}, False, False
    for index, (mv, values) in enumerate(zip(mvs, inputs, strict=False)):
        if not np.ptp(values):
            continue
        for cv, output in zip(cvs, outputs, strict=True):
            if _is_on_off(values, output):
                follows[index] = f"{mv} switches when {cv} crosses a level, as under on-off control"
            elif _is_coarse_pi(time_s, values, output):
                follows[index] = f"{mv} follows {cv} as a PI controller's output does"
                hunts = True
        if index not in follows and _is_predicted(values, outputs):
            follows[index], is_linear = f"the moves of {mv} follow {' or '.join(cvs)}", True
    is_routine = (is_linear or hunts) and _excitation(outputs, inputs, len(mvs)) < _LEAST_EXCITATION
    return Feedback(follows, is_routine, hunts and not is_routine)


def _is_predicted(mv: Array, cvs: Sequence[Array]) -> bool:
    """In an open-loop test the CVs' recent values cannot help to predict the next move."""
    moves = np.diff(mv)
    if np.count_nonzero(moves) < max(30, len(moves) / 10) or len(moves) < 40 + 20 * len(cvs):
        return False
    target = moves[2 * _LAGS :]
    own = np.column_stack([_lags(moves, 1, 2 * _LAGS), mv[2 * _LAGS : -1], np.ones(len(target))])
    seen = np.hstack([_lags(cv[1:] - cv.mean(), 0, 2 * _LAGS)[:, :_LAGS] for cv in cvs])
    both, rows = np.hstack([seen, own]), np.ones(len(target), dtype=bool)
    # Setpoint changes kick the MV for no reason that the CV could show, so those rows go.
    for kept in (0.95, 0.85, 0.7):
        miss = np.abs(target - both @ _regress(both[rows], target[rows])[0])
        rows = miss <= np.quantile(miss, kept)
        if np.count_nonzero(target[rows]) < rows.sum() / 10:
            return False
        blind, sighted = (np.sum(_regress(x[rows], target[rows])[1] ** 2) for x in (own, both))
        if blind < 1e-6 * np.sum(target**2):
            return False
        freedom, added = rows.sum() - both.shape[1], seen.shape[1]
        ratio = blind / max(sighted, 1e-300)
        if ratio > 1.6 and fdtrc(added, freedom, (ratio - 1) * freedom / added) < 1e-6:
            return True
    return False


def _excitation(cvs: Sequence[Array], inputs: Sequence[Array], mv_count: int) -> float:
    """The largest share of a CV's variance that is due to moves which nothing foretold.

    Every signal is regressed on the past of all, and the MVs on the present CVs and DVs too. Those
    equations are then driven by the MVs' own surprises alone.
    """
    signals = np.column_stack([*cvs, *inputs[mv_count:], *inputs[:mv_count]])[:_MOST_SIMULATED]
    signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
    count, width = signals.shape
    order, seen = int(np.clip(count // (15 * width), 2, 20)), width - mv_count
    history = np.hstack([signals[order - lag : -lag] for lag in range(1, order + 1)])
    weights, surprises = _regress(
        np.column_stack([history, np.ones(len(history))]), signals[order:]
    )
    surprises[:, seen:] = _regress(surprises[:, :seen], surprises[:, seen:])[1]
    surprises[:, :seen] = 0
    run = np.zeros((count, width))  # newest first
    with np.errstate(over="ignore", invalid="ignore"):
        for row, surprise in zip(range(count - order - 1, -1, -1), surprises, strict=True):
            run[row] = run[row + 1 : row + 1 + order].ravel() @ weights[:-1] + surprise
        return float(run[:, : len(cvs)].var(axis=0).max())


def _is_coarse_pi(time_s: Array, mv: Array, cv: Array) -> bool:
    """An output in whole counts moves when a PI law passes halfway between two of them.

    Stairs in manual cannot pass for that: the CV lags them, and its integral lags still more.
    """
    rows = np.flatnonzero(np.diff(mv)) + 1
    moves = mv[rows] - mv[rows - 1]
    if len(rows) < _LEAST_COUNTS or np.count_nonzero(np.diff(np.sign(moves))) < 3:
        return False
    count = np.abs(moves).min()
    if np.ptp(mv) < 2.5 * count or np.median(np.abs(moves)) > 1.5 * count:
        return False
    error = cv - cv.mean()
    area = np.append(0.0, np.cumsum(error[1:] * np.diff(time_s)))
    terms = np.column_stack([error[rows], area[rows], time_s[rows], mv[rows] - moves / 2])
    # At a limit the integral stops, so each stay there starts it anew.
    return any(_is_pi(terms, np.cumsum(mv[rows - 1] == end), count) for end in (mv.min(), mv.max()))


def _is_pi(terms: Array, runs: np.ndarray, count: float) -> bool:
    """Whether the last column is a PI law of the others, with a level of its own in each run."""
    means = np.array([np.bincount(runs, each) for each in terms.T]).T
    terms = terms - (means / np.maximum(np.bincount(runs), 1)[:, None])[runs]
    weights, miss = _regress(terms[:, :-1], terms[:, -1])
    freedom = len(terms) - runs[-1] - 4
    is_close = freedom >= _LEAST_COUNTS / 2 and miss @ miss < freedom * (count / 4) ** 2
    parts = weights[:2] * terms[:, :2].std(axis=0)
    return bool(is_close and parts.min() * parts.max() > -0.1 * np.abs(parts).max() ** 2)


def _is_on_off(mv: Array, cv: Array) -> bool:
    """Judged a few cycles at a time, since the setpoint may change."""
    high = mv > (mv.min() + mv.max()) / 2
    if np.mean(np.abs(mv - np.where(high, mv.max(), mv.min())) < 0.1 * np.ptp(mv)) < 0.8:
        return False
    edges = np.append(0, np.flatnonzero(high[1:] != high[:-1]) + 1)[:_MOST_HOLDS]
    # A hold includes the row of its switch, whose reading may be the cause.
    holds = [cv[start : end + 1] * (1 if high[start] else -1) for start, end in pairwise(edges)]
    if len(holds) < _HOLDS_TO_JUDGE:
        return False
    groups = np.array_split(np.arange(len(holds)), len(holds) // _HOLDS_TO_JUDGE)
    return any(
        np.mean([_ends_at_levels([sign * holds[k] for k in group]) for group in groups]) >= 0.5
        for sign in (1, -1)
    )


def _ends_at_levels(holds: list[Array]) -> bool:
    """Whether a level for each direction tells when the holds end far better than a clock does.

    A square wave in manual ends at much the same levels too, but its holds are all as long.
    """
    by_level = by_clock = 0.0
    for alike in (holds[::2], holds[1::2]):
        lengths = np.array([len(hold) for hold in alike])
        # A row's difference is only rounding.
        by_clock += _scatter(lengths) if np.ptp(lengths) > 1 else 0.0
        levels = np.concatenate([hold[-_LATE_ROWS:] for hold in alike])
        reached = np.array([np.maximum.accumulate(hold).searchsorted(levels) for hold in alike])
        early = lengths[:, None] - reached
        by_level += min(
            (_scatter(each) for each in early.T if each.all() and np.median(each) <= _LATE_ROWS),
            default=np.inf,
        )
    return by_clock > 4 * by_level + 2


def _scatter(values: Array) -> float:
    return float(np.abs(values - np.median(values)).sum())


def _lags(values: Array, first: int, last: int) -> Array:
    """Columns that lag by `first` to `last` samples, for the rows from `last` on."""
    return np.column_stack([values[last - n : len(values) - n] for n in range(first, last + 1)])


def _regress(regressors: Array, target: Array) -> tuple[Array, Array]:
    scale = np.linalg.norm(regressors, axis=0) + 1e-300
    weights = (np.linalg.lstsq(regressors / scale, target)[0].T / scale).T
    return weights, target - regressors @ weights
