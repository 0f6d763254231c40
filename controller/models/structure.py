"""What limits the inversion of a square model: its dead times and its zeros."""

from typing import NamedTuple

import numpy as np
import scipy  # loads its slow `optimize` only on use
from scipy import sparse
from scipy.linalg import eigvals

from controller.models.recursion import Recursion
from controller.models.responses import Channels
from controller.models.sampling import SampledChannel, is_zero, sample, whole_delay
from controller.models.transfer import Array

# The eigenvalue problem takes about a second at this size.
MAX_ZERO_STATES = 500


class Precompensator(NamedTuple):
    """In whole periods. `output_delay[i]` is the least dead time of CV i under decoupling."""

    output_delay: tuple[int, ...]
    imbalance: int


def delay_matrix(channels: Channels, period_s: float) -> Array:
    """Whole periods of dead time; infinite for a zero channel."""
    return np.array(
        [[np.inf if is_zero(c) else whole_delay(c, period_s) for c in row] for row in channels],
        dtype=float,
    )


def precompensator(delays: Array) -> Precompensator:
    """tau_i = max_j (best(D) - best(D without row i and column j)), best being the cheapest
    pairing of CVs with MVs. Raises ValueError when zero channels leave no pairing."""
    if delays.size == 1 and np.isfinite(delays[0, 0]):
        return Precompensator((int(delays[0, 0]),), 0)
    rows, columns = scipy.optimize.linear_sum_assignment(delays)
    paired = delays[rows, columns]
    # Striking out row i and the column paired with row k re-pairs a chain of rows from k to i,
    # so shortest paths give every minor's best pairing from the one assignment.
    detour = delays[:, columns] - paired
    for via in rows:
        detour = np.minimum(detour, detour[:, via, None] + detour[via])
    lead = np.max(paired[:, None] - detour, axis=0)
    return Precompensator(tuple(int(tau) for tau in lead), int(np.max(lead - delays.min(axis=1))))


def zeros(channels: Channels, period_s: float) -> Array | None:
    """The sampled square model's zeros in z, the roots of det G(z), smallest first.

    Zeros at the origin are left out. None when unequal dead times make more than
    MAX_ZERO_STATES of them to find.
    """
    return sampled_zeros([[sample(channel, period_s) for channel in row] for row in channels])


def sampled_zeros(channels: list[list[SampledChannel]]) -> Array | None:
    recursion = Recursion.of_sampled(_without_common_delays(channels))
    size = recursion.size
    if size > MAX_ZERO_STATES:
        return None
    transition, readout = (
        matrix.toarray() if sparse.issparse(matrix) else matrix
        for matrix in (recursion.transition, recursion.readout)
    )
    readout = readout / np.maximum(np.abs(readout).max(axis=1, keepdims=True), 1e-300)
    pencil = np.vstack((transition, np.pad(readout, ((0, 0), (0, len(channels))))))
    states = np.diag((np.arange(len(pencil)) < size).astype(float))
    top, bottom = eigvals(pencil, states, homogeneous_eigvals=True)
    finite = np.abs(bottom) > 1e-9 * np.abs(top)
    roots = list(top[finite] / bottom[finite])
    # Channels that share a pole each keep a state for it. The spare ones are not zeros.
    for row in channels:
        for channel in row:
            for pole in np.linalg.eigvals(channel.a):
                distance = np.abs(np.array(roots) - pole)
                if len(roots) and distance.min() < 1e-6 * abs(1 - pole) + 1e-12:
                    del roots[int(distance.argmin())]
    found = np.array(sorted((root for root in roots if abs(root) > 1e-7), key=abs))
    return np.real_if_close(found, tol=1e6)


def _without_common_delays(channels: list[list[SampledChannel]]) -> list[list[SampledChannel]]:
    """Dead time common to a row or a column only adds states."""
    delays = np.array(
        [[c.delay if c.taps.any() or len(c.b) else np.inf for c in row] for row in channels],
        dtype=float,
    )
    for axis in (1, 0):
        delays -= np.nan_to_num(delays.min(axis=axis, keepdims=True), posinf=0.0)
    delays = np.nan_to_num(delays, posinf=0.0)
    return [
        [channel._replace(delay=int(delay)) for channel, delay in zip(row, shifts, strict=True)]
        for row, shifts in zip(channels, delays, strict=True)
    ]
