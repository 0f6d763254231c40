"""What a model says about any controller of it."""

import math
from typing import NamedTuple

import numpy as np

from controller.laws.interface import Problem
from controller.models.responses import gain_matrix, is_stable, leading_gain, settling_time_s
from controller.models.sampling import is_zero, polynomials, sample, without_delay
from controller.models.structure import delay_matrix, precompensator, sampled_zeros, zeros
from controller.models.transfer import Array, Channel, TransferFunction


class InverseResponse(NamedTuple):
    cv: str
    mv: str
    zero_times_s: tuple[float, ...]  # 1 / |zero| for each zero in the right half-plane
    drops_out_at_s: float | None  # the period from which the sampled channel can be inverted


class ModelFacts(NamedTuple):
    """Matrices have a row per CV and a column per MV."""

    gains: Array  # a row with an integrator holds slopes per second
    delays: Array  # whole periods; infinite for a zero channel
    output_delays: tuple[int, ...] | None  # per CV under decoupling; None unless square
    imbalance: int | None
    zeros: Array | None  # in z, maybe complex; None unless square, or if there are too many
    relative_gains: Array | None  # None if singular
    condition_number: float  # of the gains, with every signal scaled by its span
    inverse_responses: tuple[InverseResponse, ...]


def facts_of(problem: Problem) -> ModelFacts:
    model, period_s = problem.model, problem.period_s
    gains, delays = gain_matrix(model.from_mv), delay_matrix(model.from_mv, period_s)
    scaled = gains * problem.mv_span / np.array(problem.cv_span)[:, None]
    regular = _rank(gains) == min(gains.shape)
    invertible = regular and len(model.cvs) == len(model.mvs)
    output_delays, imbalance = precompensator(delays) if invertible else (None, None)
    return ModelFacts(
        gains,
        delays,
        output_delays,
        imbalance,
        zeros(model.from_mv, period_s) if invertible else None,
        scaled * np.linalg.pinv(scaled).T if regular else None,
        float(np.linalg.cond(scaled)) if regular else math.inf,
        tuple(
            InverseResponse(cv, mv, times, _drops_out_at(channel))
            for cv, row in zip(model.cvs, model.from_mv, strict=True)
            for mv, channel in zip(model.mvs, row, strict=True)
            if (times := right_half_plane_zeros(channel))
        ),
    )


def singularity(problem: Problem) -> str | None:
    """Why the MVs cannot set the CVs that have setpoints independently, if they cannot."""
    model = problem.model
    for i, (cv, row) in enumerate(zip(model.cvs, model.from_mv, strict=True)):
        # A CV that is only measured may serve to show a load.
        if all(map(is_zero, row)) and not problem.only_measures(i):
            return (
                f"the model is singular: no MV moves {cv}."
                " Correct its model, or take it out of the loop"
            )
    held = [i for i in range(len(model.cvs)) if not (problem.zoned and problem.zoned[i])]
    gains = gain_matrix(model.from_mv)[held]
    if not held or _rank(gains) == min(gains.shape):
        return None
    stuck = [model.cvs[i] for i, row in zip(held, gains, strict=True) if not row.any()]
    idle = [mv for mv, column in zip(model.mvs, gains.T, strict=True) if not column.any()]
    if stuck:
        cause = f"no MV has a lasting effect on {', '.join(stuck)}"
    elif idle:
        cause = f"{', '.join(idle)} has no lasting effect on a CV with a setpoint"
    else:
        cause = "its MVs move the CVs in the same proportions, so they cannot be set independently"
    return (
        f"the model is singular: {cause}. Check its gains, leave out a CV or an MV,"
        ' or give a CV a zone in place of its setpoint, with type = "dmc"'
    )


def invertible_gains(problem: Problem) -> Array:
    """A square model's gains. So that a singular one can be simulated, each direction that it has
    lost is given a hundredth of the strongest's gain, as a slightly different model would."""
    gains = gain_matrix(problem.model.from_mv)
    if not singularity(problem):
        return gains
    scale = np.array(problem.mv_span) / np.array(problem.cv_span)[:, None]
    left, sizes, right = np.linalg.svd(gains * scale)
    sizes[_rank(gains) :] = sizes[0] / 100
    return np.asarray(left * sizes @ right / scale)


def right_half_plane_zeros(channel: Channel) -> tuple[float, ...]:
    """As times in seconds, longest first."""
    if not isinstance(channel, TransferFunction) or is_zero(channel):
        return ()
    roots = np.roots(polynomials(channel)[0])
    return tuple(sorted((float(1 / abs(root)) for root in roots if root.real > 0), reverse=True))


def _rank(gains: Array) -> int:
    """Rank whatever the signals' units: rows and columns are first brought to the same size."""
    if min(gains.shape) == 1:
        return int(gains.any())
    for axis in (1, 0, 1):
        gains = gains / np.maximum(np.abs(gains).max(axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(gains, tol=1e-7))


def _drops_out_at(channel: Channel) -> float | None:
    """The period above which no sampled zero lies outside the unit circle, dead time aside."""
    channel = without_delay(channel)
    longest = 4 * settling_time_s(channel)
    if not (is_stable(channel) and leading_gain(channel) and longest):
        return None

    def invertible(period_s: float) -> bool:
        sampled = sample(channel, period_s)
        roots = sampled_zeros([[sampled]])
        return bool(roots is not None and sampled.taps[0] and (np.abs(roots) < 1).all())

    periods = np.geomspace(longest, longest / 1e4, 50)
    first = next((k for k, period_s in enumerate(periods) if not invertible(period_s)), 0)
    if not first:
        return None
    low, high = periods[first], periods[first - 1]
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if invertible(middle) else (middle, high)
    return float(high)
