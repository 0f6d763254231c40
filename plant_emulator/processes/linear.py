"""Transfer matrices, solved exactly for piecewise-constant inputs with any dead time."""

import math
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from plant_emulator.transfer import Transfer

Array = NDArray[np.float64]

# A change that arrives at the very instant of a reading is not in that reading,
# whichever way the sum of its time and its dead time was rounded.
_SAME_INSTANT_S = 1e-8


class Response(Protocol):
    """The motion of one rational element under a constant input. States are never mutated."""

    rest: Any

    def after(self, state: Any, held: float, seconds: float) -> Any: ...

    def output(self, state: Any, held: float) -> float: ...


class _Lag:
    """gain / (lag s + 1) in plain floats: the usual element, and cheap enough for thousands."""

    rest = 0.0

    def __init__(self, gain: float, lag_s: float) -> None:
        self._gain, self._lag_s = gain, lag_s

    def after(self, state: float, held: float, seconds: float) -> float:
        return state - (self._gain * held - state) * math.expm1(-seconds / self._lag_s)

    def output(self, state: float, held: float) -> float:
        return state


class _StateSpace:
    """Any proper element in controllable canonical form, with the held input as one more state."""

    def __init__(self, transfer: Transfer, unit_s: float) -> None:
        order = len(transfer.denominator) - 1
        poles = np.array(transfer.denominator) / transfer.denominator[-1]
        zeros = np.zeros(order + 1)
        zeros[: len(transfer.numerator)] = np.array(transfer.numerator) / transfer.denominator[-1]
        # Measuring time by the fastest pole keeps every coefficient at or below one.
        rate = max((abs(poles[k]) ** (1 / (order - k)) for k in range(order)), default=0.0) or 1.0
        scale = rate ** np.arange(-order, 1.0)
        poles, zeros = poles * scale, zeros * scale
        system = np.eye(order + 1, k=1)
        if order:
            system[order - 1, :order] = -poles[:order]
        self._direct = float(zeros[order])
        self._weights = zeros[:order] - self._direct * poles[:order]
        self._motion = lru_cache(maxsize=64)(
            lambda seconds: _exponential(system * (seconds * rate / unit_s))[:order]
        )
        self.rest = np.zeros(order)

    def after(self, state: Array, held: float, seconds: float) -> Array:
        if held == 0 and not state.any():
            return state  # an unstable element at rest stays there: no infinity times zero
        with np.errstate(over="ignore", invalid="ignore"):
            motion: Array = self._motion(seconds)
            return motion[:, :-1] @ state + motion[:, -1] * held

    def output(self, state: Array, held: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self._weights @ state) + self._direct * held


def _exponential(matrix: Array) -> Array:
    """Scaling and squaring, carried out on exp(M) - I so that slow modes keep their digits."""
    squarings = max(0, math.frexp(float(np.abs(matrix).sum(axis=1).max()))[1] + 2)
    small = np.ldexp(matrix, -squarings)
    change = term = small
    for power in range(2, 12 + len(matrix)):
        term = term @ small / power
        change = change + term
    for _ in range(squarings):
        change = change @ change + 2 * change
    return change + np.eye(len(matrix))


def _response(transfer: Transfer, unit_s: float) -> Response:
    match transfer.numerator, transfer.denominator:
        case (gain,), (constant, lag) if constant * lag > 0:
            return _Lag(gain / constant, unit_s * lag / constant)
    return _StateSpace(transfer, unit_s)


class _Channel:
    """One element in motion. Its state moves only when an input change arrives."""

    __slots__ = ("_delay_s", "_factors", "_held", "_on_the_way", "_response", "_since_s", "_state")

    def __init__(self, response: Response, delay_s: float) -> None:
        self._response, self._delay_s = response, delay_s
        self._state, self._held, self._since_s = response.rest, 0.0, 0.0
        self._on_the_way: deque[tuple[float, float]] = deque()
        self._factors = (1.0, 1.0)  # of its dead time and its lags

    def stretch(self, time_s: float, dead_time: float, lag: float) -> None:
        """Changes that are already on their way keep their times of arrival."""
        self._receive(time_s)
        self._state, self._since_s = self._state_at(time_s), time_s
        self._factors = dead_time, lag

    def send(self, time_s: float, deviation: float) -> None:
        self._receive(time_s)
        arrival_s = time_s + self._delay_s * self._factors[0]
        while self._on_the_way and self._on_the_way[-1][0] > arrival_s:
            self._on_the_way.pop()  # overtaken, since the dead time has shrunk
        self._on_the_way.append((arrival_s, deviation))

    def output(self, time_s: float) -> float:
        self._receive(time_s)
        return self._response.output(self._state_at(time_s), self._held)

    def _state_at(self, time_s: float) -> Any:
        seconds = (time_s - self._since_s) / self._factors[1]
        return self._response.after(self._state, self._held, seconds)

    def _receive(self, time_s: float) -> None:
        while self._on_the_way and self._on_the_way[0][0] < time_s - _SAME_INSTANT_S:
            arrival_s, deviation = self._on_the_way.popleft()
            self._state = self._state_at(arrival_s)
            self._held, self._since_s = deviation, arrival_s


class TransferMatrix:
    """A linear model about an operating point. Calling it starts a process."""

    def __init__(
        self,
        rows: Sequence[Sequence[Transfer]],
        unit_s: float,
        inputs: Sequence[float],
        outputs: Sequence[float],
    ) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.elements = [
            (row, column, _response(transfer, unit_s), transfer.delay * unit_s)
            for row, transfers in enumerate(rows)
            for column, transfer in enumerate(transfers)
            if transfer.numerator
        ]

    def __call__(self) -> "LinearProcess":
        return LinearProcess(self)


class LinearProcess:
    def __init__(self, matrix: TransferMatrix) -> None:
        self._matrix = matrix
        self._inputs = matrix.inputs
        self._channels = [
            (row, column, _Channel(response, delay_s))
            for row, column, response, delay_s in matrix.elements
        ]

    def set_inputs(self, time_s: float, inputs: Sequence[float]) -> None:
        for _, column, channel in self._channels:
            if inputs[column] != self._inputs[column]:
                channel.send(time_s, inputs[column] - self._matrix.inputs[column])
        self._inputs = tuple(inputs)

    def stretch(self, time_s: float, column: int, dead_time: float, lag: float) -> None:
        """From now on, multiply the dead times and the lags that follow one input."""
        for _, source, channel in self._channels:
            if source == column:
                channel.stretch(time_s, dead_time, lag)

    def outputs(self, time_s: float) -> Sequence[float]:
        outputs = list(self._matrix.outputs)
        for row, _, channel in self._channels:
            outputs[row] += channel.output(time_s)
        return outputs
