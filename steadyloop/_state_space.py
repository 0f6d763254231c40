"""One channel of a continuous state-space system as a transfer function of the lowest order.

The usual conversion gives every channel all of the system's poles, and leaves rounding errors
where there should be zeros. A loop would take those for integrators or inverse responses.
"""

import numpy as np
from scipy.linalg import eigvals, matrix_balance

from controller.models.parser import MAX_ORDER
from controller.models.transfer import Array

_NEGLIGIBLE = 1e-11  # as a share of a matrix's norm
_ROUNDING = 1e-13
_AGREEMENT = 1e-6  # as a share of the largest gain


def transfer_of(a: Array, b: Array, c: Array, d: float) -> tuple[Array, Array]:
    """num and den of c (sI - a)^-1 b + d, highest power first. Raises ValueError."""
    if len(a):
        a, (scale, _) = matrix_balance(a, permute=False, separate=True)
        b, c = b / scale, c * scale
    size = float(np.linalg.norm(a))
    reached, driven, seen = _reachable_part(a, b, c, size)
    if np.linalg.norm(seen) <= _NEGLIGIBLE * np.linalg.norm(c):
        return np.array([d]), np.ones(1)
    transposed, least_c, least_b = _reachable_part(reached.T, seen, driven, size)
    if len(transposed) > MAX_ORDER:
        raise ValueError(f"is of order {len(transposed)}, and the limit is {MAX_ORDER}; reduce it")
    num, den = _polynomials(transposed.T, least_b, least_c, d, size)

    speeds = np.abs(np.roots(den))
    points = (0.3 + 1j) * np.append(speeds[speeds > 0], size or 1.0)
    exact = np.array([c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d for s in points])
    misses = np.abs(np.polyval(num, points) / np.polyval(den, points) - exact)
    if not misses.max() <= _AGREEMENT * np.abs(exact).max():
        raise ValueError(
            "cannot be turned into a transfer function accurately; reduce the system's order, "
            "or scale its states"
        )
    return num, den


def _reachable_part(a: Array, b: Array, c: Array, size: float) -> tuple[Array, Array, Array]:
    """In an orthonormal basis of b, a b, a a b, ..., by Arnoldi's method."""
    basis = np.zeros((len(a), 0))
    vector, floor = b, 0.0
    while basis.shape[1] < len(a) and (length := np.linalg.norm(vector)) > floor:
        basis = np.column_stack([basis, vector / length])
        vector, floor = a @ basis[:, -1], _NEGLIGIBLE * size
        for _ in range(2):  # the second pass takes out what rounding left in the first
            vector = vector - basis @ (basis.T @ vector)
    return basis.T @ a @ basis, basis.T @ b, c @ basis


def _polynomials(a: Array, b: Array, c: Array, d: float, size: float) -> tuple[Array, Array]:
    """The basis is c, c a, ..., so b starts with a zero for each c a^k b that is zero."""
    order = len(a)
    skipped = int(np.argmax(np.abs(b) > _NEGLIGIBLE * np.linalg.norm(b)))
    gain = d or c[0] * np.prod(np.diag(a, 1)[:skipped]) * b[skipped]
    system = np.block([[a, b[:, None]], [c[None], np.array([[d]])]])
    system[:, -1] *= (size or 1.0) / np.linalg.norm(b)  # scaling moves no zero, and keeps digits
    system[-1] *= (size or 1.0) / np.linalg.norm(c)
    candidates = eigvals(system, np.diag([1.0] * order + [0.0]))
    zeros = candidates[np.argsort(np.abs(candidates))][: order if d else order - skipped - 1]
    return gain * _monic(zeros, size), _monic(eigvals(a), size)


def _monic(roots: Array, size: float) -> Array:
    """Rounding scatters a repeated root at 0 into a small ring, whose centre is still accurate."""
    roots = roots[np.argsort(np.abs(roots))]
    at_zero = (np.abs(roots) <= 1e-7 * size) & (np.abs(np.cumsum(roots)) <= _ROUNDING * size)
    roots[: max(np.flatnonzero(at_zero), default=-1) + 1] = 0
    return np.atleast_1d(np.poly(roots)).real


def without_rounding(num: Array, den: Array) -> tuple[Array, Array]:
    """For a transfer function that went through the usual conversion, such as `control.tf(ss)`."""
    if not (fastest := np.abs(np.roots(den)).max(initial=0)):
        return num, den
    sizes = np.abs(num) * fastest ** np.arange(len(num))[::-1]
    num = num[np.argmax(sizes >= 1e-8 * sizes.max()) :]  # zeros far beyond every pole go
    integrates = abs(den[-1]) <= _ROUNDING * fastest * abs(den[-2])
    return num, np.append(den[:-1], 0.0) if integrates else den
