"""The running law: estimate, plan, and apply the plan's first move."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from controller.laws.interface import Decision, Forecast, Law, Limits, Sample, State
from controller.laws.predictive.estimator import Estimator, Predictor
from controller.laws.predictive.inference import InferringEstimator
from controller.laws.predictive.planner import Planner
from controller.laws.steady_state import Purpose, SteadyState
from controller.models.carry import carry_moves
from controller.models.recursion import joined
from controller.models.transfer import Array, Flags

_KEPT_PLANNERS = 8
_MV_BOUNDS = "next_low", "next_high", "low", "high"
_MAX_FORECAST_PERIODS = 1_000
_ECONOMIC = Purpose.COST, Purpose.IDEAL
_PUSH = 0.03  # of an MV's span


class PredictiveLaw(Law):
    repeats_missed_moves = True

    def __init__(self, tuning: Any, predictor: Predictor, planner: Planner) -> None:
        cost = planner.cost
        self.problem, self.tuning = cost.problem, tuning
        self._model = predictor.dynamics.model  # the problem's, unless `series_length` has cut it
        self._predictor = predictor
        self._plan_with(planner)
        self.has_mv_targets = planner.steers
        self._estimator = self._designed_estimator()
        self.has_bias = self._estimator.counts_travel
        if self.has_bias:
            self._travel_per_mv = _scaled_inverse(planner.fit.per_travel)

    def _designed_estimator(self) -> Estimator:
        cost, predictor, times = self._cost, self._predictor, self.tuning.inference_time_s
        mixing = np.eye(len(cost.gains)) + (0 if cost.compensation is None else cost.compensation)
        travels = cost.compensation is None and bool(cost.on_position.any())
        filters = cost.filter_time_s
        if predictor.unmeasured:
            return InferringEstimator(predictor, filters, self.problem, mixing, travels, times)
        return Estimator(predictor, filters, self.problem.update_every_s, mixing, travels)

    def inferring_in(self, time_s: tuple[float, ...]) -> "PredictiveLaw":
        """The same law with another `inference_time`, which the plan does not depend on."""
        law = copy(self)
        law.tuning = replace(self.tuning, inference_time_s=time_s)
        law._estimator = law._designed_estimator()
        return law

    def inferred(self, state: State) -> Array:
        return state["estimate"][self._cost.layout.loads]

    def _plan_with(self, planner: Planner) -> None:
        self._cost, self._planner = planner.cost, planner
        # Planners for fewer CVs, built on first use. They hold nothing that a solve has touched.
        self._reduced: dict[tuple[bytes, bool], Planner] = {}
        per_reference = planner.mv_per_reference()
        self._reference_per_mv = _scaled_inverse(per_reference)
        # Whether the reference can move one MV alone, which with spare MVs it cannot.
        own_share = (per_reference @ self._reference_per_mv).diagonal()
        self._steers_each_mv = bool((abs(own_share - 1) <= 1.001e-5).all())

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return {
            "estimate": self._estimator.at_rest(sample, earlier["estimate"] if earlier else None)
        }

    def observe(self, state: State, sample: Sample) -> State:
        estimate = state["estimate"]
        if sample.clamped and sample.closed and not sample.inhibited:
            return self._partly_clamped(state, sample)
        if sample.inhibited or sample.idle:
            estimate = self._held_back(estimate, sample)
        estimate = self._estimator.observe(estimate, sample)
        if not sample.closed:
            estimate[self._cost.layout.travel] = 0.0  # the MVs rest wherever they enter auto
            self._aim_at(estimate, sample.mv)
        return {"estimate": estimate}

    def observe_numbers(self, state: State, numbers: tuple[float, ...]) -> State | None:
        if (folded := self._estimator.folded) is None:
            return None
        return {"estimate": folded.dot(joined(state["estimate"], numbers))}

    def decide(self, state: State, limits: Limits) -> Decision:
        decision = self._decision(state["estimate"], limits)
        if "clamped" not in state and not limits.mv_stalled:
            return decision
        # The free MVs must not count on moves that the plant will not make. The others go on
        # asking, or nobody would learn that the clamp had lifted.
        asked, pushed = self._pushed(state, limits, decision)
        held = pushed | self._clamped(state)
        if not held.any():
            return decision
        around = self._decision(self._unshifted(state), self._pinned(state, limits, held))
        shown = around if "clamped" in state else decision
        return shown._replace(mv=np.where(held, asked, around.mv))

    def steady_state(self, state: State, limits: Limits) -> SteadyState | None:
        estimate = self._unshifted(state)
        if not np.isfinite(estimate).all():
            return None
        limits = self._pinned(state, limits, self._clamped(state))
        return self._planner_for(limits).steady_state(estimate, limits)

    def _pushed(self, state: State, limits: Limits, decision: Decision) -> tuple[Array, Flags]:
        """The MVs to write, with a firm push for each that has stalled on its way to the optimum;
        and which those are. A paced move is too small to free a valve or to prove it clamped."""
        mv, asked = state["estimate"][self._cost.layout.mv], decision.mv.copy()
        pushed, steady = np.zeros(len(mv), dtype=bool), decision.steady_state
        for j in limits.mv_stalled:
            if steady and steady.reason[j].direction and steady.reason[j].purpose in _ECONOMIC:
                push = _PUSH * self.problem.mv_span[j]
                way = np.clip(steady.target[j - len(mv)] - mv[j], -push, push)
                asked[j] = np.clip(mv[j] + way, limits.next_low[j], limits.next_high[j])
                pushed[j] = True
        return asked, pushed

    def _clamped(self, state: State) -> Flags:
        return state.get("clamped", np.zeros(len(self.problem.mv_span))) > 0

    def _pinned(self, state: State, limits: Limits, held: Flags) -> Limits:
        mv = state["estimate"][self._cost.layout.mv]
        pinned: dict[str, Any] = {n: np.where(held, mv, getattr(limits, n)) for n in _MV_BOUNDS}
        return limits._replace(**pinned)

    def _decision(self, estimate: Array, limits: Limits) -> Decision:
        planner = self._planner_for(limits)
        unconstrained = planner.fit.per_state.dot(estimate)
        mv = planner.easy_mv(unconstrained, limits)
        if mv is not None:
            return Decision(mv)
        plan = planner.plan(estimate, limits, unconstrained)
        if plan is None:
            return Decision(np.full(len(limits.low), np.nan))
        mv = estimate[self._cost.layout.mv] + plan.moves[:, 0]
        # The solver's answer may lie outside by its tolerance.
        mv = np.minimum(np.maximum(mv, limits.next_low), limits.next_high)
        return Decision(mv, plan.given_up, plan.steady_state)

    def adopt(self, previous: Law, state: State) -> State | None:
        if not (
            isinstance(previous, PredictiveLaw)
            and previous._model == self._model
            and previous._predictor.unmeasured == self._predictor.unmeasured
            and previous.problem.period_s == self.problem.period_s
        ):
            return None
        estimate = state["estimate"].copy()
        estimate[self._cost.layout.travel] *= self._estimator.counts_travel
        # To avoid a bump, the new design's first move is no larger than the old one's next.
        mv = estimate[self._cost.layout.mv]
        before = np.abs(previous._planner.unconstrained_mv(state["estimate"]) - mv)
        wanted = self._planner.unconstrained_mv(estimate)
        self._aim_at(estimate, np.clip(wanted, mv - before, mv + before))
        return {"estimate": estimate}

    def carry(self, previous: Law, state: State) -> State:
        assert isinstance(previous, PredictiveLaw)
        at, was = self._cost.layout, state["estimate"]
        old, new = previous._predictor.recursion, self._predictor.recursion
        carried = carry_moves(old, new).dot(was[: old.size])
        estimate = np.concatenate((carried[: new.size], was[old.size :]))
        estimate[at.level.start : at.slope.stop] += carried[new.size :]
        if self._predictor.unmeasured:
            estimate[at.kalman] += carried[new.size :]
        return {**state, "estimate": estimate}

    def wanted(self, state: State) -> Array:
        return self._planner.unconstrained_mv(state["estimate"])

    def wanting(self, state: State, mv: Array) -> State:
        if not self.has_bias:
            return state
        estimate = state["estimate"].copy()
        estimate[self._cost.layout.travel] += self._travel_per_mv @ (self.wanted(state) - mv)
        return {**state, "estimate": estimate}

    def forecast(self, state: State, limits: Limits) -> Forecast | None:
        """The move just decided, then a plan that follows the filter to its end."""
        at, prediction = self._cost.layout, self._cost.prediction
        first = self.decide(state, limits).mv
        estimate = state["estimate"].copy()
        unfiltered = estimate[at.setpoint] - estimate[at.reference] - estimate[at.residual]
        estimate[at.level] += estimate[at.residual]
        estimate[at.reference] = estimate[at.setpoint]
        fading = self._estimator.alpha[prediction.cv] ** np.maximum(prediction.step, 0)
        planner, limits = (
            self._planner_for(limits),
            limits._replace(next_low=first, next_high=first),
        )
        offset = -unfiltered[prediction.cv] * fading
        plan = planner.plan(estimate, limits, planner.fit.per_state.dot(estimate), offset)
        if plan is None:
            return None
        cvs = prediction.free @ estimate + prediction.forced @ plan.moves.ravel()
        times = np.arange(min(prediction.time.max(), _MAX_FORECAST_PERIODS)) + 1
        points = [prediction.cv == i for i in range(len(unfiltered))]
        travel = np.cumsum(plan.moves * np.diff(prediction.edges), axis=1)
        return Forecast(
            np.column_stack([np.interp(times, prediction.time[own], cvs[own]) for own in points]),
            np.column_stack([np.interp(times, prediction.edges[1:], row) for row in travel])
            + estimate[at.mv],
        )

    def linearised(self) -> Law:
        """An integrating CV drifts by design while inside its zone, so judge it as held."""
        cost, law = self._cost, copy(self)
        floats = cost.zoned & cost.integrating & (cost.zone_priority > 0)
        if floats.any():
            zoned = tuple((cost.zoned & ~floats).tolist())
            law.problem = replace(self.problem, zoned=zoned)
            law._plan_with(Planner(replace(cost, problem=law.problem)))
        law._planner = law._planner.away_from_limits()
        return law

    def _held_back(self, estimate: Array, sample: Sample) -> Array:
        """Keep the reference from running ahead of what the plant could do. The plan would close
        the gap in one unfiltered move when a limit lifts, or a CV returns to service."""
        at, idle, estimate = self._cost.layout, list(sample.idle), estimate.copy()
        if idle:
            estimate[at.reference][idle] = estimate[at.level][idle]
        if sample.inhibited:
            self._aim_at(estimate, sample.mv)
        return estimate

    def _partly_clamped(self, state: State, sample: Sample) -> State:
        """Shift the reference so that the clamped MVs ask for only a filter's step beyond where
        they stand, ready for the clamp to lift. The free MVs are planned without the shift, which
        would close a loop that no design has checked."""
        estimate = self._held_back(self._unshifted(state), sample)
        clamped = np.bincount(sample.clamped, minlength=len(sample.mv)).astype(float)
        gap = (sample.mv - self._planner.unconstrained_mv(estimate)) * clamped
        shift = self._estimator.alpha.min() * self._steers_each_mv * (self._reference_per_mv @ gap)
        estimate = self._estimator.observe(estimate, sample)
        estimate[self._cost.layout.reference] += shift
        return {"estimate": estimate, "shift": shift, "clamped": clamped}

    def _unshifted(self, state: State) -> Array:
        estimate = state["estimate"].copy()
        estimate[self._cost.layout.reference] -= state.get("shift", 0.0)
        return estimate

    def _aim_at(self, estimate: Array, mv: Array) -> None:
        """Shift the reference so that the law asks for `mv`. The filter eases it from there to
        the setpoint, which makes a hand-over smooth even while the plant is moving."""
        gap = mv - self._planner.unconstrained_mv(estimate)
        estimate[self._cost.layout.reference] += self._reference_per_mv @ gap

    def _planner_for(self, limits: Limits) -> Planner:
        in_service, optimises = limits.cv_in_service, limits.economics is not None
        if False not in in_service.tolist() and not (optimises and self._planner.ignores_spare):
            return self._planner
        key = in_service.tobytes(), optimises
        if key not in self._reduced:
            if len(self._reduced) == _KEPT_PLANNERS:
                del self._reduced[next(iter(self._reduced))]
            self._reduced[key] = Planner(self._cost, in_service, optimises)
        return self._reduced[key]


def _scaled_inverse(matrix: Array) -> Array:
    """A pseudo-inverse that engineering units do not distort, blind to very weak directions."""
    rows = 1 / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-150)
    columns = np.abs(matrix * rows).max(axis=0)
    columns = np.divide(1, columns, out=np.zeros_like(columns), where=columns > 0)
    scaled = matrix * rows * columns
    is_number = scaled.size == 1 and 0 < abs(scaled.item()) < 2
    inverse = 1 / scaled if is_number else np.linalg.pinv(scaled, 1e-4)
    return np.asarray(columns[:, None] * inverse * rows.T)
