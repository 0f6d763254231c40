"""The constrained DMC problems, with their own numerics so that a peer owes the product nothing."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from controller.models.transfer import Array

PREDICTION, CONTROL = 30, 5  # P and M
# Of a unit: the longest dead time, half the width of a zone, and the loads' deviation and pole.
MAX_DELAY, ZONE, LOAD, LOAD_POLE = 15, 1.0, 0.7, 0.99


@dataclass(frozen=True)
class Problem:
    """A square matrix of first-order lags, in periods and in deviations from rest.

    The state is each channel's output, then each MV's past values, newest first. States and moves
    may have a further axis, so that a step of the identity gives the matrices.
    """

    gain: Array
    lag: Array
    delay: Array
    limit: float
    max_move: float
    move_suppression: float

    @property
    def size(self) -> int:
        return len(self.gain)

    @cached_property
    def states(self) -> int:
        return self.size * (self.size + int(self.delay.max()) + 1)

    @cached_property
    def _poles(self) -> Array:
        return np.exp(-1 / self.lag)

    def advance(self, state: Array, move: Array) -> Array:
        n = self.size
        lags = state[: n * n].reshape(n, n, -1)
        past = state[n * n :].reshape(-1, n, lags.shape[2])
        past = np.concatenate((past[:1] + move.reshape(n, -1), past[:-1]))
        pull = self.gain[..., None] * past[self.delay, np.arange(n)]
        lags = pull + self._poles[..., None] * (lags - pull)
        return np.concatenate((lags, past)).reshape(state.shape)

    def cv(self, state: Array) -> Array:
        return state[: self.size**2].reshape(self.size, self.size, *state.shape[1:]).sum(axis=1)

    def mv(self, state: Array) -> Array:
        return state[self.size**2 :][: self.size]

    @cached_property
    def judged(self) -> Array:
        """By period ahead and CV: the P periods after that CV's shortest dead time."""
        first = self.delay.min(axis=1)
        ahead = np.arange(first.max() + PREDICTION + 1)[:, None]
        return (first < ahead) & (ahead <= first + PREDICTION)

    @cached_property
    def dynamic_matrix(self) -> Array:
        """The judged CVs per unit of each move; moves are ordered by period, then by MV."""
        ahead = np.arange(len(self.judged))[:, None, None]
        since = [np.maximum(ahead - k - self.delay, 0) for k in range(CONTROL)]
        return np.dstack([self.gain * (1 - self._poles**t) for t in since])[self.judged]

    @cached_property
    def move_weights(self) -> Array:
        return self.move_suppression * (self.dynamic_matrix**2).sum(axis=0)

    def model(self, period_s: float) -> dict[str, Any]:
        """The model table of a loop or of an emulated plant."""
        cells, delay, lag = range(self.size), self.delay * period_s, self.lag * period_s
        return {"time_unit": "s"} | {
            f"y{i}": {
                f"u{j}": f"{self.gain[i, j]} exp(-{delay[i, j]}s) / ({lag[i, j]}s + 1)"
                for j in cells
            }
            for i in cells
        }

    def loop(self, period_s: float = 1.0) -> dict[str, Any]:
        """The loop's table in a configuration."""
        mv = {"limits": [-self.limit, self.limit], "max_rate": f"{self.max_move / period_s} per s"}
        cv = {"range": [-100, 100], "setpoint": 0}
        return {
            "period": f"{period_s} s",
            "start_in": "auto",
            "cv": {f"y{i}": {"tag": f"Plant.y{i}", **cv} for i in range(self.size)},
            "mv": {f"u{j}": {"tag": f"Plant.u{j}", **mv} for j in range(self.size)},
            "model": self.model(period_s),
            "law": {
                "type": "dmc",
                "prediction_horizon": PREDICTION,
                "control_horizon": CONTROL,
                "move_suppression": self.move_suppression,
                "output_weight": 1,
                "blocking": False,
            },
        }


WOOD_BERRY = Problem(
    gain=np.array([[12.8, -18.9], [6.6, -19.4]]),
    lag=np.array([[16.7, 21.0], [10.9, 14.4]]),
    delay=np.array([[1, 3], [7, 3]]),
    limit=0.2,
    max_move=0.05,
    move_suppression=0.01,
)


def coupled(size: int) -> Problem:
    """Every MV acts on every CV, and most on its own."""
    random, shape = np.random.default_rng(size), (size, size)
    return Problem(
        gain=(np.eye(size) + random.normal(0, 0.5 / np.sqrt(size), shape)).round(6),
        lag=random.uniform(5, 20, shape).round(2),
        delay=random.integers(0, 6, shape),
        limit=1.0,
        max_move=0.2,
        move_suppression=0.01,
    )


@dataclass(frozen=True)
class Unit:
    """A process unit of first-order lags, with a row per CV, in periods and deviations from rest.

    A sixth of the CVs have setpoints, and the rest have zones in three priorities.
    """

    gain: Array
    lag: Array
    delay: Array

    def loop(self) -> dict[str, Any]:
        """The loop's table in a configuration, with the law's default tuning."""
        cvs, mvs = self.gain.shape
        zone = [-ZONE, ZONE]
        aims = [{"setpoint": 0}] * (cvs // 6)
        aims += [{"zone": zone, "priority": 1 + i % 3} for i in range(cvs - len(aims))]
        mv = {"limits": [-1, 1], "max_rate": "0.1 per s"}
        return {
            "period": "1 s",
            "start_in": "auto",
            "cv": {
                f"y{i}": {"tag": f"Plant.y{i}", "range": [-20, 20], **aim}
                for i, aim in enumerate(aims)
            },
            "mv": {f"u{j}": {"tag": f"Plant.u{j}", **mv} for j in range(mvs)},
            "model": {"time_unit": "s"}
            | {f"y{i}": {f"u{j}": self._text(i, j) for j in range(mvs)} for i in range(cvs)},
            "law": {"type": "dmc"},
        }

    def plant(self) -> Generator[Array, Array, None]:
        """Yields the CVs, and is sent the MVs. A seeded load wanders on every CV."""
        random, (cvs, mvs) = np.random.default_rng(1), self.gain.shape
        lags, loads, past = np.zeros((cvs, mvs)), np.zeros(cvs), np.zeros((MAX_DELAY + 1, mvs))
        poles = np.exp(-1 / self.lag)
        while True:
            past = np.vstack(((yield lags.sum(axis=1) + loads), past[:-1]))
            pull = self.gain * past[self.delay, np.arange(mvs)]
            lags = pull + poles * (lags - pull)
            loads = LOAD_POLE * loads + random.normal(0, LOAD * np.sqrt(1 - LOAD_POLE**2), cvs)

    def _text(self, i: int, j: int) -> str:
        gain = self.gain[i, j]
        return f"{gain} exp(-{self.delay[i, j]}s) / ({self.lag[i, j]}s + 1)" if gain else "0"


def sparse_unit(mvs: int, cvs: int) -> Unit:
    """Some 15 % of the channels are not zero, and every CV and every MV has one that is strong."""
    random, shape = np.random.default_rng([mvs, cvs]), (cvs, mvs)
    strong = np.zeros(shape, dtype=bool)
    along = np.arange(max(shape))
    strong[along % cvs, along % mvs] = True
    others = random.random(shape) < (0.15 - strong.mean()) / (1 - strong.mean())
    size = np.where(strong, random.uniform(1, 2, shape), others * random.uniform(0.2, 1, shape))
    return Unit(
        gain=(size * random.choice([-1, 1], shape)).round(3),
        lag=random.uniform(8, 50, shape).round(1),
        delay=random.integers(0, MAX_DELAY + 1, shape),
    )
