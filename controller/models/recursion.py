"""A whole matrix of channels as one exact linear recursion."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from controller.caching import shared
from controller.models.responses import Channels
from controller.models.sampling import SampledChannel, sample
from controller.models.transfer import Array, Channel, PulseResponse, TransferFunction

# A dense or a sparse matrix, whichever multiplies a vector faster. Use `.dot(vector)`.
Operator: TypeAlias = Any

_DENSE_ENTRIES = 10_000


class Entries:
    """A matrix under construction. Entries given twice add up."""

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = rows, columns
        self._blocks: list[tuple[int, int, Array]] = []
        self._diagonals: list[tuple[int, int, Array]] = []

    def block(self, row: int, column: int, values: Array) -> None:
        if values.size:
            self._blocks.append((row, column, values))

    def diagonal(self, row: int, column: int, values: Array) -> None:
        self._diagonals.append((row, column, values))

    def operator(self) -> Operator:
        if self.shape[0] * self.shape[1] > _DENSE_ENTRIES:
            return self._sparse()
        matrix = np.zeros(self.shape)
        for row, column, values in self._blocks:
            matrix[row : row + values.shape[0], column : column + values.shape[1]] += values
        for row, column, values in self._diagonals:
            step = self.shape[1] + 1
            matrix.ravel()[row * self.shape[1] + column :: step][: len(values)] += values
        return matrix

    def _sparse(self) -> Operator:
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for row, column, values in self._blocks:
            down, across = np.nonzero(values)
            parts.append((row + down, column + across, values[down, across]))
        for row, column, values in self._diagonals:
            along = np.arange(len(values))
            parts.append((row + along, column + along, values))
        rows, columns, data = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sparse.csr_array((data, (rows, columns)), shape=self.shape)


@dataclass(frozen=True, eq=False)
class Recursion:
    """state(k) = transition [state(k - 1); u(k - 1)] and y(k) = readout state(k).

    Signals are deviations from rest. The state is one vector: the channels' lags, then each
    input's recent values, newest first.
    """

    transition: Operator
    readout: Operator
    lags_at: tuple[tuple[int, ...], ...]  # where each channel's states begin
    history_at: tuple[int, ...]  # where each input's values begin, and finally the state's size
    channels: Sequence[Sequence[SampledChannel]]

    @classmethod
    def of(cls, channels: Channels, period_s: float, substeps: int = 1) -> "Recursion":
        """With `substeps`, `output(state).reshape(substeps, -1)` holds the CVs at even intervals
        through the period just ended; its last row is y(k)."""
        rows = [
            [sample(_delayed(channel, early / substeps, period_s), period_s) for channel in row]
            for early in reversed(range(substeps))
            for row in channels
        ]
        earliest = cls.of_sampled(rows[: len(channels)])
        if substeps == 1:
            return earliest
        # All read one set of lags: feedback would not hold a second copy of an unstable one.
        readout = Entries(len(rows), earliest.size)
        for n, row in enumerate(rows):
            i = n % len(channels)
            for j, (channel, kept) in enumerate(zip(row, rows[i], strict=True)):
                newest, c = earliest.history_at[j], channel.c
                if channel.delay < kept.delay:  # its own lags would be a period further on
                    readout.block(n, newest + kept.delay, np.atleast_2d(c @ channel.b))
                    c = c @ channel.a
                readout.block(n, earliest.lags_at[i][j], c[None])
                readout.block(n, newest + channel.delay, channel.taps[None])
        return replace(earliest, readout=readout.operator())

    @classmethod
    def of_sampled(cls, channels: Sequence[Sequence[SampledChannel]]) -> "Recursion":
        size, lags_at = 0, []
        for row in channels:
            starts = []
            for channel in row:
                starts.append(size)
                size += len(channel.b)
            lags_at.append(tuple(starts))
        history_at = [size]
        for column in zip(*channels, strict=True):
            size += max(channel.delay + len(channel.taps) for channel in column)
            history_at.append(size)

        inputs = len(history_at) - 1
        transition, readout = Entries(size, size + inputs), Entries(len(channels), size)
        for j in range(inputs):
            newest, depth = history_at[j], history_at[j + 1] - history_at[j]
            transition.diagonal(newest, size + j, np.ones(1))
            transition.diagonal(newest + 1, newest, np.ones(depth - 1))
            for i, row in enumerate(channels):
                channel, lag = row[j], lags_at[i][j]
                transition.block(lag, lag, channel.a)
                transition.block(lag, newest + channel.delay, channel.b[:, None])
                readout.block(i, lag, channel.c[None])
                readout.block(i, newest + channel.delay, channel.taps[None])
        matrices = transition.operator(), readout.operator()
        return cls(*matrices, tuple(lags_at), tuple(history_at), channels)

    @property
    def size(self) -> int:
        return self.history_at[-1]

    def rest(self) -> Array:
        return np.zeros(self.size)

    def advance(self, state: Array, held: Array) -> Array:
        """The state one period on, `held` being the inputs over that period."""
        following: Array = self.transition.dot(np.concatenate((state, held)))
        return following

    def run(self, state: Array, held: list[float], periods: int) -> tuple[Array, list[float]]:
        """`advance` so many times, then `output`."""
        for _ in range(periods):
            state = self.transition.dot(joined(state, held))
        return state, self.readout.dot(state).tolist()

    def output(self, state: Array) -> Array:
        outputs: Array = self.readout.dot(state)
        return outputs


def joined(state: Array, numbers: Sequence[float]) -> Array:
    """For a vector of doubles, `np.concatenate` in half the time."""
    return np.frombuffer(state.tobytes() + array("d", numbers))


@shared
def recursion_of(channels: tuple[tuple[Channel, ...], ...], period_s: float) -> Recursion:
    """As `Recursion.of`, but a loop's model watch and its stability check get the same one."""
    return Recursion.of(channels, period_s)


def _delayed(channel: Channel, periods: float, period_s: float) -> Channel:
    """The channel with less than a period more dead time. A series is interpolated linearly."""
    if isinstance(channel, PulseResponse):
        terms = np.convolve(channel.terms, (1 - periods, periods)) if periods else channel.terms
        return PulseResponse(tuple(terms), channel.period_s)
    return TransferFunction(channel.num, channel.den, channel.delay_s + periods * period_s)
