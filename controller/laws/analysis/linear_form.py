"""A law's state-space form, found by probing `observe` and `decide` about rest.

Probing analyses the code that will run, not a second derivation of it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from controller.laws.interface import Law, Limits, Problem, Sample, State
from controller.models.recursion import Operator
from controller.models.transfer import Array

# Above this many states, matrices are kept sparse.
DENSE_STATES = 300


class LinearForm(NamedTuple):
    """x(k) = a x(k-1) + from_cv y(k) + from_setpoint s(k) + from_mv u(k-1) + from_dv d(k), and
    u(k) = c x(k)."""

    problem: Problem
    a: Operator
    from_cv: Array
    from_setpoint: Array
    from_mv: Array
    from_dv: Array  # no columns unless asked for
    c: Array


@lru_cache(maxsize=2)  # a design that was judged as it was made is checked straight afterwards
def linear_form(law: Law, with_dvs: bool = False) -> LinearForm:
    """Only states that the inputs reach and that bear on the MVs are kept, which leaves out
    constants such as an operating point."""
    probe = _Probe(law.linearised())
    inputs = probe.input_columns(with_dvs)
    columns = _reachable(probe, inputs)
    outputs = {index: probe.output_column(index) for index in columns}
    kept = _observable(columns, [index for index in columns if any(outputs[index].tolist())])

    size, cvs = len(kept), len(law.problem.model.cvs)
    place = np.full(len(inputs), -1)
    place[kept] = np.arange(size)
    rows = place[np.concatenate([columns[index][0] for index in kept] or [np.zeros(0, int)])]
    values = np.concatenate([columns[index][1] for index in kept] or [np.zeros(0)])
    across = np.repeat(np.arange(size), [len(columns[index][0]) for index in kept])
    live = rows >= 0
    if size > DENSE_STATES:
        a = sparse.csr_array((values[live], (rows[live], across[live])), shape=(size, size))
    else:
        a = np.zeros((size, size))
        a[rows[live], across[live]] = values[live]
    b = inputs[kept]
    c = np.array([outputs[index] for index in kept]).reshape(size, len(law.problem.model.mvs)).T
    from_cv, from_setpoint, from_mv, from_dv = np.hsplit(b, [cvs, 2 * cvs, 2 * cvs + len(c)])
    return LinearForm(law.problem, a, from_cv, from_setpoint, from_mv, from_dv, c)


def rest_and_no_limits(problem: Problem) -> tuple[Sample, Limits]:
    model = problem.model
    cv, mv = np.zeros(len(model.cvs)), np.zeros(len(model.mvs))
    every = np.ones(len(cv), dtype=bool)
    low, high = mv - np.inf, mv + np.inf
    limits = Limits(low, high, low, high, high, cv - np.inf, cv + np.inf, every)
    return Sample(cv, every, cv, mv, np.zeros(len(model.dvs))), limits


class _Probe:
    """Differences from rest at zero, where they suffer no cancellation."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._rest, self._limits = rest_and_no_limits(law.problem)
        state = law.observe(law.start(self._rest), self._rest)
        self._names = list(state)
        self._vector = self._flat(state)
        self._state: dict[str, Array] = {}  # views of the vector
        start = 0
        for name, array in state.items():
            self._state[name] = self._vector[start : start + array.size].reshape(array.shape)
            start += array.size
        self._next = self._flat(law.observe(self._state, self._rest))
        self._move = law.decide(self._state, self._limits).mv.copy()

    def input_columns(self, with_dvs: bool) -> Array:
        rest = self._rest
        samples = [rest._replace(cv=unit) for unit in np.eye(len(rest.cv))]
        samples += [rest._replace(setpoint=unit) for unit in np.eye(len(rest.cv))]
        samples += [rest._replace(mv=unit) for unit in np.eye(len(rest.mv))]
        samples += [rest._replace(dv=unit) for unit in np.eye(len(rest.dv)) if with_dvs]
        return np.array([self._advance(sample) for sample in samples]).T

    def state_column(self, index: int) -> Array:
        was = self._vector[index]
        self._vector[index] += 1
        column = self._advance(self._rest)
        self._vector[index] = was
        return column

    def output_column(self, index: int) -> Array:
        was = self._vector[index]
        self._vector[index] += 1
        column = self._law.decide(self._state, self._limits).mv - self._move
        self._vector[index] = was
        return column

    def _advance(self, sample: Sample) -> Array:
        return self._flat(self._law.observe(self._state, sample)) - self._next

    def _flat(self, state: State) -> Array:
        return np.concatenate([state[name] for name in self._names], axis=None, dtype=float)


_Columns = dict[int, tuple[np.ndarray, Array]]  # a column's rows that are not zero, and values


def _reachable(probe: _Probe, inputs: Array) -> _Columns:
    columns: _Columns = {}
    waiting = np.flatnonzero(inputs.any(axis=1)).tolist()
    seen = set(waiting)
    while waiting:
        index = waiting.pop()
        column = probe.state_column(index)
        rows = column.nonzero()[0]
        columns[index] = rows, column[rows]
        waiting += (new := [row for row in rows.tolist() if row not in seen])
        seen.update(new)
    return columns


def _observable(columns: _Columns, read: list[int]) -> list[int]:
    sources: dict[int, list[int]] = {index: [] for index in columns}
    for index, (rows, _) in columns.items():
        for row in rows.tolist():
            sources[row].append(index)
    found, waiting = set(read), list(read)
    while waiting:
        more = set(sources[waiting.pop()]) - found
        found |= more
        waiting += more
    return sorted(found)
