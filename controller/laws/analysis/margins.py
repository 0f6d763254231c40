"""How wrong the plant's gain and dead time may be before a stable loop turns unstable."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # loads its slow `optimize` only on use
from numpy.typing import NDArray

from controller.laws.analysis.closed_loop import ClosedLoop
from controller.laws.analysis.linear_system import Complex
from controller.models.transfer import Array


class Margins(NamedTuple):
    """Each is the worst over all MVs together and each MV on its own."""

    gain: float  # the factor by which the gain may rise; infinite if by any
    gain_reduction: float  # the factor to which it may fall; 0 if to any
    delay_s: float  # the dead time that may be added


class WeakestChannel(NamedTuple):
    cv: str
    mv: str
    factor: float  # on its gain, at which the loop turns unstable


def margins_of(loop: ClosedLoop) -> Margins | None:
    """None for an unstable loop.

    An error that multiplies the MVs by k destabilises the loop where 1 + (k - 1) t = 0, t being
    an eigenvalue of the complementary sensitivity at the input or, for one MV, its diagonal entry.
    """
    if not loop.stable:
        return None
    omega, loci = _loci(loop)
    factors, _ = _critical_factors(loci, omega)
    at_crossover, crossover, _ = _crossings(loci, loci.real - 0.5, omega)  # where |k| = 1
    lag = np.mod(-np.angle(1 - 1 / at_crossover), 2 * math.pi)
    delay_s = float((lag / crossover).min(initial=math.inf))
    if (loci[-1].real > 0.5).any():  # the loop's gain exceeds 1 at the Nyquist frequency
        delay_s = min(delay_s, loop.problem.period_s)
    return Margins(
        float(factors[factors > 1].min(initial=math.inf)),
        float(factors[(factors < 1) & (factors > 1e-3)].max(initial=0.0)),
        delay_s,
    )


def weakest_channel(loop: ClosedLoop) -> WeakestChannel | None:
    """The channel whose gain alone may be least wrong. None if any may be wrong by any factor, or
    if the loop is unstable.

    For the channel g from MV j to CV i, t is minus g times MV j's response to a load on CV i.
    """
    if not loop.stable:
        return None
    omega, model = _frequencies(loop), loop.problem.model
    moves = loop.frequency_response("output_load", omega)[:, len(model.cvs) :]
    loci = -loop.plant_response(omega) * moves.swapaxes(1, 2)
    factors, channels = _critical_factors(loci.reshape(len(omega), -1), omega)
    factors, channels = factors[factors > 1e-3], channels[factors > 1e-3]
    if not len(factors):
        return None
    worst = np.abs(np.log(factors)).argmin()
    cv, mv = divmod(int(channels[worst]), len(model.mvs))
    return WeakestChannel(model.cvs[cv], model.mvs[mv], float(factors[worst]))


def input_peak(loop: ClosedLoop) -> float:
    """The peak sensitivity with the loop broken at the MVs, all together or one at a time. Unlike
    the CVs' own, no choice of units or spans changes it. Infinite for an unstable loop."""
    return float(np.abs(1 - _loci(loop)[1]).max()) if loop.stable else math.inf


def _frequencies(loop: ClosedLoop) -> Array:
    omega = np.append(loop.omega[0] * 1e-3, loop.omega)  # the first stands for steady state
    if len(loop.problem.cv_span) * len(loop.problem.mv_span) <= 16:
        return np.union1d(omega, np.geomspace(omega[1], omega[-1], 600))
    return omega


def _critical_factors(loci: Complex, omega: Array) -> tuple[Array, NDArray[np.intp]]:
    """Each k for which 1 + (k - 1) t = 0 somewhere on a locus, and which locus that is."""
    points, _, crossing = _crossings(loci, loci.imag, omega)
    ends = loci[[0, -1]]
    on_axis = np.nonzero(np.abs(ends.imag) <= 1e-3 * np.abs(ends))
    real, which = np.append(points.real, ends.real[on_axis]), np.append(crossing, on_axis[1])
    felt = np.abs(real) > 1e-9
    return 1 - 1 / real[felt], which[felt]


def _loci(loop: ClosedLoop) -> tuple[Array, Complex]:
    """Frequencies, and at each the values of t that `margins_of` describes."""
    cvs, omega = len(loop.problem.cv_span), _frequencies(loop)
    complementary = -loop.frequency_response("input_load", omega)[:, cvs:]
    diagonal = np.diagonal(complementary, axis1=1, axis2=2)
    return omega, np.hstack((_eigenloci(complementary), diagonal))


def _eigenloci(matrices: Complex) -> Complex:
    """Eigenvalues, ordered so that each column is continuous."""
    loci = np.linalg.eigvals(matrices).astype(complex)
    for k in range(1, len(loci) if loci.shape[1] > 1 else 0):
        loci[k] = loci[
            k, scipy.optimize.linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]) ** 2)[1]
        ]
    return loci


def _crossings(
    loci: Complex, level: Array, omega: Array
) -> tuple[Complex, Array, NDArray[np.intp]]:
    """Where `level` passes through zero: the point, its frequency, and which locus it is on."""
    k, locus = np.nonzero(level[:-1] * level[1:] < 0)
    share = level[k, locus] / (level[k, locus] - level[k + 1, locus])
    points = loci[k, locus] + share * (loci[k + 1, locus] - loci[k, locus])
    return points, omega[k] + share * (omega[k + 1] - omega[k]), locus
