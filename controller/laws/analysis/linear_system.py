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
Inputs: TypeAlias = slice | NDArray[np.intp]

# Rounding splits a repeated pole at 1 by about this much.
_AT_ONE = 1e-6
# Eigenvalues take about 0.2 s at the first size and 10 s at the second.
_QUICK_STATES, _MOST_STATES = 500, 2500
_BLOCKS = 40
_SCANS_AT_ONCE = 500  # bounds the memory of a long run


def dense(matrix: Operator) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


class LinearSystem:
    """With `feedback`, the last outputs come back as inputs: feedback @ out[-m:](k-1) is added to
    x(k). A sparse `a` stays sparse that way, where a law's dense gains would fill it in."""

    def __init__(self, a: Operator, b: Array, c: Array, feedback: Operator | None = None) -> None:
        self._feedback = np.zeros((len(b), 0)) if feedback is None else feedback
        self._fed = c[len(c) - self._feedback.shape[1] :]
        self.is_sparse = sparse.issparse(a)
        self.a, self.b, self.c = a if self.is_sparse else a + self._feedback @ self._fed, b, c

    @cached_property
    def spectrum(self) -> tuple[float, bool]:
        """The largest magnitude of the poles not at 1, and whether any may be at 1."""
        size = len(self.b)
        with np.errstate(all="ignore"):
            if not np.isfinite(self._advanced(np.ones(size))).all():
                return math.inf, False
        if size > _QUICK_STATES:
            radius, conclusive = self._radius_by_free_run()
            if conclusive or size > _MOST_STATES:
                return radius, True
        poles = np.linalg.eigvals(self._advanced(np.eye(size)) if self.is_sparse else self.a)
        at_one = np.abs(poles - 1) < _AT_ONE
        return float(np.abs(poles[~at_one]).max(initial=0.0)), bool(at_one.any())

    def at(self, z: Complex, inputs: Inputs) -> Complex:
        """The transfer matrix at each z: (len(z), outputs, inputs)."""
        if self.is_sparse:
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

    def steps(self, inputs: Inputs, count: int) -> Array:
        """The outputs after a unit step in each input at k = 0: (count, outputs, inputs)."""
        b = self.b[:, inputs]
        leap, readouts, scans = self.a, self.c, 1
        with np.errstate(over="ignore", invalid="ignore"):
            # Squaring lets one product serve many scans. A sparse matrix would fill in.
            while not self.is_sparse and scans * scans < count:
                readouts = np.vstack((readouts, readouts @ leap))
                leap, scans = leap @ leap, 2 * scans
            pulses = np.empty((-(-count // scans), len(readouts), b.shape[1]))
            for block in pulses:
                block[:] = readouts @ b
                b = self._advanced(b) if self.is_sparse else leap @ b
            by_scan = pulses.reshape(len(pulses) * scans, len(self.c), b.shape[1])
            return np.cumsum(by_scan[:count], axis=0)

    def run(self, inputs: Array) -> Array:
        """The outputs from rest, for a row of inputs at each k."""
        b, c = sparse.csr_array(self.b.T), sparse.csr_array(self.c.T)
        state, outputs = np.zeros(len(self.b)), []
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(inputs), _SCANS_AT_ONCE):
                states = np.ascontiguousarray(inputs[start : start + _SCANS_AT_ONCE] @ b)
                for row in states:
                    row += self._advanced(state)
                    state = row
                outputs.append(states @ c)
        return np.vstack(outputs)

    def _advanced(self, state: Array) -> Array:
        following: Array = self.a @ state
        return following + self._feedback @ (self._fed @ state) if self.is_sparse else following

    @cached_property
    def _triangular(self) -> tuple[Complex, Complex, Complex]:
        with np.errstate(invalid="ignore"):  # scipy casts the scales, which may be huge, to int
            balanced, (scale, _) = matrix_balance(self.a, permute=False, separate=True)
        triangle, basis = schur(balanced, output="complex")
        return triangle, basis.conj().T @ (self.b / scale[:, None]), (self.c * scale) @ basis

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        """An order of the states whose factors stay sparse, found once for all frequencies."""
        pattern = sparse.csc_array(self.a != 0).astype(float)
        pattern += sparse.eye_array(pattern.shape[0]) * pattern.shape[0]
        return np.argsort(splu(pattern.tocsc(), permc_spec="MMD_AT_PLUS_A").perm_c)

    def _at_sparse(self, z: Complex, inputs: Inputs) -> Complex:
        """The open loop's response to the inputs and to the feedback, and then the loop closed."""
        order, fed = self._order, len(self._fed)
        a, c = sparse.csc_array(self.a[order][:, order]), self.c[:, order]
        b = np.hstack((dense(self._feedback), self.b[:, inputs]))[order]
        used = b.any(axis=0) | (np.arange(b.shape[1]) < fed)
        unit, loads = sparse.eye_array(len(b), format="csc"), b[:, used].astype(complex, order="F")
        found = np.zeros((len(z), len(c), b.shape[1]), dtype=complex)
        for point, response in zip(z, found, strict=True):
            # Pivoting on the diagonal keeps a dead time's chain of states from filling in.
            factors = splu(unit - a / point, permc_spec="NATURAL", diag_pivot_thresh=1e-6)
            opened = (c @ np.ascontiguousarray(factors.solve(loads)).view(float)).view(complex)
            back, last = opened[:, :fed] / point, slice(len(c) - fed, None)
            response[:, used] = opened + back @ np.linalg.solve(
                np.eye(fed) - back[last], opened[last]
            )
        return found[:, :, fed:]

    def _radius_by_free_run(self) -> tuple[float, bool]:
        """How fast a random start grows or dies, and whether it did either beyond doubt."""
        start = np.random.default_rng(0).standard_normal(self.a.shape[0])
        state = self._advanced(start) - start  # the difference holds nothing of a pole at 1
        block = min(len(state), 1000)
        peaks: list[float] = []
        while len(peaks) < _BLOCKS:
            peak = 1e-300
            for k in range(block):
                if k % 8 == 0:
                    peak = max(peak, float(np.abs(state).max()))
                    if peak > 1e100:
                        return peak ** (1 / (len(peaks) * block + k)), True
                state = self._advanced(state)
            peaks.append(peak)
            if not 1e-9 < peak / peaks[0] < 1e12:
                break
        middle = (len(peaks) - 1) // 2
        radius = (peaks[-1] / peaks[middle]) ** (1 / ((len(peaks) - 1 - middle) * block))
        return radius, len(peaks) < _BLOCKS or not 0.01 < peaks[-1] / peaks[middle] < 100
