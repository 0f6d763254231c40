"""Carries a running model's state over to a model of the same plant at another operating point.

The lags keep the way that they have yet to go, and the dead times keep the inputs on their way
through. So a model that was at rest stays at rest, whatever its gains and times become.
"""

from collections.abc import Iterator

import numpy as np

from controller.caching import cached_while_alive
from controller.models.recursion import Entries, Operator, Recursion
from controller.models.sampling import SampledChannel
from controller.models.transfer import Array


def extended(values: Array, count: int) -> Array:
    """Cut to `count` rows, or with the last one repeated."""
    return np.asarray(values[np.minimum(np.arange(count), len(values) - 1)])


@cached_while_alive(Recursion)
def carry_positions(old: Recursion, new: Recursion) -> Operator:
    """The matrix from a state of `old` to one of `new`, where the inputs are positions."""
    matrix = Entries(new.size, old.size)
    for to, source, depth, had in _histories(old, new):
        matrix.diagonal(to, source, np.ones(min(depth, had)))
        if depth > had:
            matrix.block(to + had, source + had - 1, np.ones((depth - had, 1)))
    for i, j, was, now in _channels(old, new):
        to, kept = new.lags_at[i][j], _same_states(was, now)
        matrix.block(to, old.lags_at[i][j], kept)
        at_rest = _at_rest(now) - kept @ _at_rest(was)
        matrix.block(to, old.history_at[j] + was.delay, at_rest[:, None])
    return matrix.operator()


@cached_while_alive(Recursion)
def carry_moves(old: Recursion, new: Recursion) -> Operator:
    """The same where the inputs are moves, and so the outputs are changes. After the state come
    the changes in each output that a shorter dead time would skip, or a longer one would repeat."""
    matrix = Entries(new.size + len(new.channels), old.size)
    for to, source, depth, had in _histories(old, new):
        matrix.diagonal(to, source, np.ones(min(depth, had)))
    for i, j, was, now in _channels(old, new):
        to, newest = new.lags_at[i][j], old.history_at[j]
        # A lag's change is (a - 1) times the way that it had yet to go.
        way = _same_states(was, now) @ np.linalg.inv(was.a - np.eye(len(was.b)))
        matrix.block(to, old.lags_at[i][j], (now.a - np.eye(len(now.b))) @ way)
        ages = np.arange(old.history_at[j + 1] - newest)
        passed = 1.0 * (ages <= was.delay) - (ages <= now.delay)
        matrix.block(to, newest, np.outer(now.b, passed))
        if len(was.taps) == len(now.taps) == 1:
            shown = 1.0 * (ages < was.delay) - (ages < now.delay)
            matrix.block(new.size + i, newest, np.outer(now.taps, shown))
    return matrix.operator()


def _histories(old: Recursion, new: Recursion) -> Iterator[tuple[int, int, int, int]]:
    """For each input: where its values begin in `new` and in `old`, and how many each keeps."""
    depths = (np.diff(recursion.history_at).tolist() for recursion in (new, old))
    return zip(new.history_at, old.history_at, *depths, strict=False)


def _channels(
    old: Recursion, new: Recursion
) -> Iterator[tuple[int, int, SampledChannel, SampledChannel]]:
    for i, rows in enumerate(zip(old.channels, new.channels, strict=False)):
        for j, (was, now) in enumerate(zip(*rows, strict=True)):
            yield i, j, was, now


def _same_states(was: SampledChannel, now: SampledChannel) -> Array:
    """A channel's last state is its lagged input, and each one before is a derivative more."""
    return np.eye(len(now.b), len(was.b), len(was.b) - len(now.b))


def _at_rest(channel: SampledChannel) -> Array:
    """The states after long at an input of 1. An integrator's, which is the last, counts as 0."""
    size = len(channel.b)
    integrates = size and np.abs(channel.a[:, -1] - np.eye(size)[-1]).max() < 1e-13
    lags = size - bool(integrates)
    settled = np.linalg.solve(np.eye(lags) - channel.a[:lags, :lags], channel.b[:lags])
    return np.append(settled, np.zeros(size - lags))
