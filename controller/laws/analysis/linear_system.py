"""The numerics of x(k) = a x(k-1) + b w(k), out(k) = c x(k), for a dense or a sparse `a`."""

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import matrix_balance, schur
from scipy.sparse.linalg import splu

from controller.models.recursion import Operator
from controller.models.transfer import Array

Complex: TypeAlias = NDArray[np.complex128]

# Rounding splits a repeated pole at 1 by about this much.
_AT_ONE = 1e-6
# Eigenvalues take about 0.2 s at the first size and 10 s at the second.
_QUICK_STATES, _MOST_STATES = 500, 2500
_BLOCKS = 40


def dense(matrix: Operator) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


class LinearSystem:
    def __init__(self, a: Operator, b: Array, c: Array) -> None:
        self.a, self.b, self.c = a, b, c

    @cached_property
    def spectrum(self) -> tuple[float, bool]:
        """The largest magnitude of the poles not at 1, and whether any may be at 1."""
        size = self.a.shape[0]
        if not np.isfinite(self.a.data if sparse.issparse(self.a) else self.a).all():
            return math.inf, False
        if size > _QUICK_STATES:
            radius, conclusive = self._radius_by_free_run()
            if conclusive or size > _MOST_STATES:
                return radius, True
        poles = np.linalg.eigvals(dense(self.a))
        at_one = np.abs(poles - 1) < _AT_ONE
        return float(np.abs(poles[~at_one]).max(initial=0.0)), bool(at_one.any())

    def at(self, z: Complex, inputs: slice) -> Complex:
        """The transfer matrix at each z: (len(z), outputs, inputs)."""
        if sparse.issparse(self.a):
            return self._at_sparse(z, inputs)
        triangle, b, c = self._triangular
        b = b[:, inputs]
        size, width = b.shape
        # One back-substitution serves every frequency at once.
        solved = np.empty((size, len(z) * width), dtype=complex)
        by_point = solved.reshape(size, len(z), width)
        inverse = 1 / (z[:, None] - triangle.diagonal()[:, None, None])
        for i in reversed(range(size)):
            known = (triangle[i, i + 1 :] @ solved[i + 1 :]).reshape(len(z), width)
            by_point[i] = (known + b[i]) * inverse[i]
        return np.asarray(((c @ solved).reshape(-1, len(z), width) * z[:, None]).swapaxes(0, 1))

    def steps(self, inputs: slice | NDArray[np.intp], count: int) -> Array:
        """The outputs after a unit step in each input at k = 0: (count, outputs, inputs)."""
        b = self.b[:, inputs]
        leap, readouts, scans = self.a, self.c, 1
        with np.errstate(over="ignore", invalid="ignore"):
            # Squaring lets one product serve many scans. A sparse matrix would fill in.
            while not sparse.issparse(leap) and scans * scans < count:
                readouts = np.vstack((readouts, readouts @ leap))
                leap, scans = leap @ leap, 2 * scans
            pulses = np.empty((-(-count // scans), len(readouts), b.shape[1]))
            for block in pulses:
                block[:] = readouts @ b
                b = leap @ b
            by_scan = pulses.reshape(len(pulses) * scans, len(self.c), b.shape[1])
            return np.cumsum(by_scan[:count], axis=0)

    @cached_property
    def _triangular(self) -> tuple[Complex, Complex, Complex]:
        with np.errstate(invalid="ignore"):  # scipy casts the scales, which may be huge, to int
            balanced, (scale, _) = matrix_balance(self.a, permute=False, separate=True)
        triangle, basis = schur(balanced, output="complex")
        return triangle, basis.conj().T @ (self.b / scale[:, None]), (self.c * scale) @ basis

    @cached_property
    def _ordered(self) -> tuple[Operator, Array, Array]:
        """With the states in an order whose factors stay sparse, found once for all frequencies."""
        pattern = sparse.csc_array(self.a != 0).astype(float)
        pattern += sparse.eye_array(pattern.shape[0]) * pattern.shape[0]
        order = np.argsort(splu(pattern.tocsc(), permc_spec="MMD_AT_PLUS_A").perm_c)
        return sparse.csc_array(self.a[order][:, order]), self.b[order], self.c[:, order]

    def _at_sparse(self, z: Complex, inputs: slice) -> Complex:
        a, b, c = self._ordered
        unit, loads = sparse.eye_array(len(b), format="csc"), b[:, inputs].astype(complex)
        # Pivoting on the diagonal keeps a dead time's chain of states from filling in.
        factors = (splu(unit - a / p, permc_spec="NATURAL", diag_pivot_thresh=1e-6) for p in z)
        return np.array([c @ factor.solve(loads) for factor in factors])

    def _radius_by_free_run(self) -> tuple[float, bool]:
        """How fast a random start grows or dies, and whether it did either beyond doubt."""
        start = np.random.default_rng(0).standard_normal(self.a.shape[0])
        state = self.a @ start - start  # the difference holds nothing of a pole at 1
        block = min(len(state), 1000)
        peaks: list[float] = []
        while len(peaks) < _BLOCKS:
            peak = 1e-300
            for k in range(block):
                if k % 8 == 0:
                    peak = max(peak, float(np.abs(state).max()))
                    if peak > 1e100:
                        return peak ** (1 / (len(peaks) * block + k)), True
                state = self.a @ state
            peaks.append(peak)
            if not 1e-9 < peak / peaks[0] < 1e12:
                break
        middle = (len(peaks) - 1) // 2
        radius = (peaks[-1] / peaks[middle]) ** (1 / ((len(peaks) - 1 - middle) * block))
        return radius, len(peaks) < _BLOCKS or not 0.01 < peaks[-1] / peaks[middle] < 100
