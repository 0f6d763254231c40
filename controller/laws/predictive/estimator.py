"""Follows the plant: the model, the disturbance estimate and the setpoint filter."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from controller.laws.defaults import pole_of
from controller.laws.interface import Sample
from controller.laws.predictive.dynamics import Dynamics, Path
from controller.models.transfer import Array, Flags
from controller.pickling import Picklable

Indices: TypeAlias = NDArray[np.intp]

# Up to this many states, one dense product is faster than the equations one by one.
_FOLDED_STATES = 200


class StateSlices:
    """Where each part lies in the state, which is one vector so that a scan is one product."""

    def __init__(self, model_states: int, cvs: int, mvs: int, dvs: int, loads: int = 0) -> None:
        self.size = 0
        self.model = self._take(model_states)  # driven by input moves
        self.level = self._take(cvs)  # the model's CV plus the filtered disturbance
        self.slope = self._take(cvs)  # per period, from the disturbance and from integrators
        self.residual = self._take(cvs)  # the part of the disturbance not yet through the filter
        self.reference = self._take(cvs)  # the filtered setpoint
        self.setpoint = self._take(cvs)
        self.mv = self._take(mvs)
        self.dv = self._take(dvs)
        self.travel = self._take(mvs)  # how far each MV has moved in auto, if that counts
        # The rest is empty unless some DVs are unmeasured: see inference.py.
        self.loads = self._take(loads)  # their estimates
        watched = cvs if loads else 0
        self.kalman = self._take(2 * watched)  # that filter's own level, then slope, of each CV
        self.age = self._take(watched)  # the periods since each CV was read
        self.lost = self._take(watched)  # 1 for a CV whose readings have stopped

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)


class Predictor:
    """The CVs' future if no input moves again, as matrices that act on the state."""

    def __init__(
        self,
        dynamics: Dynamics,
        disturbance_time_s: Sequence[float],
        dv_measured: Sequence[bool] = (),
    ) -> None:
        model = dynamics.model
        self.dynamics = dynamics
        self.recursion = dynamics.recursion()
        self.unmeasured = [k for k, measured in enumerate(dv_measured) if not measured]
        signals = len(model.cvs), len(model.mvs), len(model.dvs), len(self.unmeasured)
        self.layout = StateSlices(self.recursion.size, *signals)
        poles = [pole_of(time_s, dynamics.period_s) for time_s in disturbance_time_s]
        # The share of the slope that is left after a period.
        self.decay = np.where(dynamics.integrating, 1.0, np.minimum(poles, 1 - 1e-9))

    def free(self, cv: int, times: Array) -> tuple[Array, list[Array]]:
        """One row per time, in periods from now; and each input's step response, that far."""
        rows = np.zeros((len(times), self.layout.size))
        ahead = times.astype(int)[:, None]
        responses = []
        for path, lags, moves, ages in self._parts(cv):
            steps = path.steps(int(times[-1]) + len(ages))
            rows[:, lags] = path.from_lags(times)
            rows[:, moves] = steps[ahead + ages] - steps[ages]
            # The oldest move's ramp is already in the slope.
            rows[:, moves.stop - 1] -= path.ramp * times
            responses.append(steps)
        decay = self.decay[cv]
        rows[:, self.layout.level.start + cv] = 1.0
        rows[:, self.layout.slope.start + cv] = (
            times if decay == 1 else decay * (1 - decay**times) / (1 - decay)
        )
        return rows, responses

    def final(self) -> Array:
        """Where each CV ends up or, if it integrates, its final slope."""
        rows = np.zeros((len(self.decay), self.layout.size))
        for cv, (row, decay) in enumerate(zip(rows, self.decay, strict=True)):
            if self.dynamics.integrating[cv]:
                row[self.layout.slope.start + cv] = 1.0
                for path, _, moves, _ in self._parts(cv):
                    row[moves.start : moves.stop - 1] = path.ramp
                continue
            row[self.layout.level.start + cv] = 1.0
            row[self.layout.slope.start + cv] = decay / (1 - decay)
            for path, lags, moves, ages in self._parts(cv):
                _, taps, a, b, c = path.settling
                total = np.linalg.solve((np.eye(len(b)) - a).T, c)
                row[lags] = total @ a
                row[moves] = taps.sum() + total @ b - path.steps(len(ages))[1:]
        return rows

    def from_moves(self) -> Flags:
        """Which of the states the MVs drive, as against the DVs and the disturbance."""
        driven = np.zeros(self.layout.size, dtype=bool)
        for cv in range(len(self.decay)):
            for _, lags, moves, _ in self._parts(cv)[: len(self.dynamics.model.mvs)]:
                driven[lags] = driven[moves] = True
        return driven

    def _parts(self, cv: int) -> list[tuple[Path, slice, slice, Indices]]:
        """Each path, where its lags and its past moves lie, and those moves' ages in periods."""
        parts = []
        for j, path in enumerate(self.dynamics.paths[cv]):
            lag, newest = self.recursion.lags_at[cv][j], self.recursion.history_at[j]
            depth = path.settling.delay + len(path.settling.taps)
            lags, moves = slice(lag, lag + len(path.settling.b)), slice(newest, newest + depth)
            parts.append((path, lags, moves, np.arange(1, depth + 1)))
        return parts


class Estimator(Picklable):
    """An observer whose poles are the filter's, so that with no slope it is IMC's filter exactly.

    `mixing` is the offset compensator, which the classic law applies ahead of the filter.
    """

    def __init__(
        self,
        predictor: Predictor,
        filter_time_s: Sequence[float],
        update_every_s: Sequence[float],
        mixing: Array,
        counts_travel: bool,
    ) -> None:
        period_s, decay = predictor.dynamics.period_s, predictor.decay
        self.layout, self._recursion = predictor.layout, predictor.recursion
        self.alpha = np.array([pole_of(time_s, period_s) for time_s in filter_time_s])
        # A slope cannot be learned faster than an analyser reports.
        between = [pole_of(time_s, period_s) for time_s in update_every_s] or 0.0
        second = np.maximum(self.alpha, between)
        ratio = np.divide(second, decay, out=np.ones(len(decay)), where=second < decay)
        slope_gain = (1 - ratio) * (1 - self.alpha / np.maximum(decay, 1e-300))

        self._decay, self._slope_gain = np.diag(decay), np.diag(slope_gain)
        self._level_gain = np.linalg.solve(mixing, np.diag(1 - self.alpha * ratio) @ mixing)
        self._reference_gain = np.linalg.solve(mixing, np.diag(1 - self.alpha) @ mixing)
        self.counts_travel = counts_travel
        small = self.layout.size <= _FOLDED_STATES
        self.folded = self._fold(fresh=True) if small and not predictor.unmeasured else None

    def at_rest(self, sample: Sample, earlier: Array | None = None) -> Array:
        """`earlier` is a state from before an outage."""
        at = self.layout
        state = np.zeros(at.size)
        state[at.level] = state[at.reference] = state[at.setpoint] = sample.cv
        state[at.mv], state[at.dv] = sample.mv, sample.dv
        return state

    def observe(self, state: Array, sample: Sample) -> Array:
        cv, setpoint, mv, dv = sample.cv, sample.setpoint, sample.mv, sample.dv
        fresh = sample.cv_fresh.tolist()
        if self.folded is None or (False in fresh and True in fresh):
            return self._advance(state, cv, setpoint, mv, dv, sample.cv_fresh)
        folded = self.folded if fresh[0] else self._folded_unread
        following: Array = folded.dot(np.concatenate((state, cv, setpoint, mv, dv)))
        return following

    @cached_property
    def _folded_unread(self) -> Array:
        """For a lost tick. If that cost as much as a scan, a busy worker would never catch up."""
        return self._fold(fresh=False)

    def _advance(
        self, state: Array, cv: Array, setpoint: Array, mv: Array, dv: Array, fresh: Flags | bool
    ) -> Array:
        model, level, slope, _ = self._predicted(state, mv, dv)
        return self._filtered(state, model, level, slope, cv, setpoint, mv, dv, fresh)

    def _predicted(self, state: Array, mv: Array, dv: Array) -> tuple[Array, Array, Array, Array]:
        """One period on: the model's states, each CV's level and slope, and the model's output."""
        at, cvs = self.layout, len(self._decay)
        moves = np.concatenate((mv - state[at.mv], dv - state[at.dv]))
        model = self._recursion.advance(state[at.model], moves)
        changes = self._recursion.output(model)
        slope = self._decay @ state[at.slope] + changes[cvs:]
        return model, state[at.level] + slope + changes[:cvs], slope, changes

    def _filtered(
        self,
        state: Array,
        model: Array,
        expected: Array,
        slope: Array,
        cv: Array,
        setpoint: Array,
        mv: Array,
        dv: Array,
        fresh: Flags | bool,
    ) -> Array:
        at = self.layout
        # Without a new reading, the filter goes on working off the last one.
        surprise = np.where(fresh, cv - expected, state[at.residual])
        accepted = self._level_gain @ surprise
        reference = state[at.reference]
        return np.concatenate(
            (
                model,
                expected + accepted,
                slope + self._slope_gain @ surprise,
                surprise - accepted,
                reference + self._reference_gain @ (setpoint - reference),
                setpoint,
                mv,
                dv,
                (state[at.travel] + (mv - state[at.mv])) * self.counts_travel,
            )
        )

    def _fold(self, fresh: bool) -> Array:
        """`_advance` is linear, so running it on the identity gives its matrix."""
        at = self.layout
        widths = [part.stop - part.start for part in (at.level, at.setpoint, at.mv, at.dv)]
        edges = list(accumulate([0, at.size, *widths]))
        identity = np.eye(edges[-1])
        state, cv, setpoint, mv, dv = (identity[start:end] for start, end in pairwise(edges))
        return self._advance(state, cv, setpoint, mv, dv, fresh)
