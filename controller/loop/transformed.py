"""Runs a law that was designed between transformed values in a loop that has engineering units."""

import math
from collections.abc import Sequence

import numpy as np

from controller.laws.interface import Decision, Forecast, Law, Limits, MvDither, Sample, State
from controller.laws.steady_state import Constraint, Purpose, Reason, SteadyState
from controller.loop.spec import CvSpec, LoopSpec, MvSpec, SignalSpec
from controller.models.transfer import Array
from controller.models.transforms import Transform

_OTHER_END = {"low": "high", "high": "low"}
_OTHER_LIMIT = {Constraint.LOW: Constraint.HIGH, Constraint.HIGH: Constraint.LOW}
_OTHER_PURPOSE = {Purpose.LOW: Purpose.HIGH, Purpose.HIGH: Purpose.LOW}
_FORECAST_TRIES = 4
_NUDGE = 1e-6  # of a span. A slope taken over it is the same on either side of a table's corner


class Curves:
    """The transforms of a row of signals. Those without one pass through."""

    def __init__(self, signals: Sequence[SignalSpec]) -> None:
        self.each = [(k, s.transform) for k, s in enumerate(signals) if s.transform]

    def forward(self, values: Array) -> Array:
        if not self.each:
            return values
        linear = values.tolist()
        for k, curve in self.each:
            linear[k] = curve.forward(linear[k])
        return np.array(linear)

    def inverse(self, linear: Array) -> Array:
        """Of one row, or of several."""
        values = linear.astype(float)
        for k, curve in self.each:
            values[..., k] = curve.inverse_all(linear[..., k])
        return values

    def image(self, low: Array, high: Array) -> tuple[Array, Array]:
        if not self.each:
            return low, high
        lows, highs = low.tolist(), high.tolist()
        for k, curve in self.each:
            lows[k], highs[k] = curve.image((lows[k], highs[k]))
        return np.array(lows), np.array(highs)


class TransformedLaw(Law):
    """Its states, problem and tuning are the design's. All else is in engineering units."""

    def __init__(self, design: Law, spec: LoopSpec) -> None:
        self._design = design
        self.problem, self.tuning = design.problem, design.tuning
        self.incremental, self.repeats_missed_moves = (
            design.incremental,
            design.repeats_missed_moves,
        )
        self.has_mv_targets = design.has_mv_targets
        self._cvs, self._mvs, self._dvs = map(Curves, (spec.cvs, spec.mvs, spec.dvs))
        self._signals: tuple[CvSpec | MvSpec, ...] = spec.cvs + spec.mvs
        self._curve_of = {s.name: s.transform for s in self._signals if s.transform}
        self._has_curved_costs = any(s.cost and s.transform for s in self._signals)
        spans = design.problem.cv_span + design.problem.mv_span
        self._nudge = [_NUDGE * span for span in spans]
        self._configured = {
            s.name: {s.linear(value): value for value in _configured(s)} for s in self._signals
        }
        self._falling = {name for name, curve in self._curve_of.items() if not curve.rising}

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return self._design.start(self._sample(sample), earlier)

    def observe(self, state: State, sample: Sample) -> State:
        return self._design.observe(state, self._sample(sample))

    def decide(self, state: State, limits: Limits) -> Decision:
        linear = self.linear_limits(limits)
        decision = self._design.decide(state, linear)
        mv = decision.mv.tolist()
        for j, curve in self._mvs.each:
            ends = float(limits.next_low[j]), float(limits.next_high[j])
            mv[j] = _inverse_within(curve, mv[j], ends)
        steady_state = decision.steady_state and self._steady_state(decision.steady_state)
        given_up = tuple(map(self._zone_end, decision.given_up))
        return decision._replace(mv=np.array(mv), given_up=given_up, steady_state=steady_state)

    def forecast(self, state: State, limits: Limits) -> Forecast | None:
        """A plan has one rate limit for each MV, which is right only where the MV stands. So the
        later moves are planned again, more slowly, until they keep the rate in engineering units.
        """
        linear = self.linear_limits(limits)
        plan = self._design.forecast(state, linear)
        for tries in range(_FORECAST_TRIES + 1):
            if plan is None:
                return None
            mv = self._mvs.inverse(plan.mv)
            moves = np.abs(np.diff(mv, axis=0)).max(axis=0, initial=0.0)
            steps = linear.max_step.copy()
            for j, curve in self._mvs.each:
                if moves[j] > limits.max_step[j] * (1 + 1e-6):
                    reached = [*mv[:, j], *(limits.low[j], limits.high[j]) * (tries > 1)]
                    steps[j] = limits.max_step[j] * curve.least_slope(min(reached), max(reached))
            if tries == _FORECAST_TRIES or np.array_equal(steps, linear.max_step):
                break
            linear = linear._replace(next_low=plan.mv[0], next_high=plan.mv[0], max_step=steps)
            plan = self._design.forecast(state, linear)
        assert plan
        return Forecast(self._cvs.inverse(plan.cv), mv)

    def steady_state(self, state: State, limits: Limits) -> SteadyState | None:
        found = self._design.steady_state(state, self.linear_limits(limits))
        return found and self._steady_state(found)

    def inferred(self, state: State) -> Array:
        return self._design.inferred(state)  # a DV that is not measured has no transform

    def linearised(self) -> Law:
        return self._design.linearised()

    def linear_limits(self, limits: Limits) -> Limits:
        """As the design must see them."""
        next_low, next_high = self._mvs.image(limits.next_low, limits.next_high)
        low, high = self._mvs.image(limits.low, limits.high)
        zone_low, zone_high = self._cvs.image(limits.zone_low, limits.zone_high)
        steps = limits.max_step.tolist()
        for j, curve in self._mvs.each:
            if steps[j] < math.inf:
                ends = float(limits.next_low[j]), float(limits.next_high[j])
                steps[j] *= curve.least_slope(*ends)
        if economics := limits.economics:
            units = self._units if self._has_curved_costs else None
            economics = economics._replace(
                ideal=self._mvs.forward(economics.ideal),
                units=units,
                model_range=economics.model_range and self._mvs.image(*economics.model_range),
            )
        linear = limits._replace(
            next_low=next_low, next_high=next_high, low=low, high=high, max_step=np.array(steps),
            zone_low=zone_low, zone_high=zone_high, economics=economics,
        )  # fmt: skip
        if limits.dither:  # a curve may not be defined beyond the MV's limits
            within = (np.clip(each, limits.low, limits.high) for each in limits.dither)
            return linear._replace(dither=MvDither(*map(self._mvs.forward, within)))
        return linear

    def _sample(self, sample: Sample) -> Sample:
        return sample._replace(
            cv=self._cvs.forward(sample.cv),
            setpoint=self._cvs.forward(sample.setpoint),
            mv=self._mvs.forward(sample.mv),
            dv=self._dvs.forward(sample.dv),
        )

    def _zone_end(self, given_up: str) -> str:
        name, _, end = given_up.partition(" ")
        return f"{name} {_OTHER_END[end]}" if name in self._falling else given_up

    def _steady_state(self, linear: SteadyState) -> SteadyState:
        target, price = list(linear.target), list(linear.shadow_price)
        constraint = list(linear.constraint)
        for k, signal in enumerate(self._signals):
            if signal.transform:
                per_linear = self._per_linear(k, target[k])
                # More room is more room whichever way the curve runs, but a setpoint is raised.
                price[k] /= abs(per_linear) if constraint[k] in _OTHER_LIMIT else per_linear
                price[k] += 0.0  # which turns -0 into 0
                target[k] = self._value(signal.name, target[k])
                constraint[k] = self._limit(signal.name, constraint[k])
        mvs = self._signals[-len(linear.reason) :]
        return linear._replace(
            target=tuple(target),
            constraint=tuple(constraint),
            shadow_price=tuple(price),
            reason=tuple(map(self._reason, mvs, linear.reason)),
        )

    def _reason(self, mv: SignalSpec, linear: Reason) -> Reason:
        direction, purpose, serves, until, limit, value = linear
        return Reason(
            -direction if mv.name in self._falling else direction,
            _OTHER_PURPOSE.get(purpose, purpose) if serves in self._falling else purpose,
            serves,
            until,
            self._limit(until, limit),
            self._value(until, value),
        )

    def _value(self, signal: str, linear: float) -> float:
        """The inverse without its rounding error, so that a limit of 5 reads as 5."""
        if signal not in self._curve_of:
            return linear
        rounded = float(f"{self._curve_of[signal].inverse(linear):.13g}")
        return self._configured[signal].get(linear, rounded)

    def _units(self, linear: Array) -> tuple[Array, Array]:
        values, slopes = linear.tolist(), [1.0] * len(linear)
        for k, signal in enumerate(self._signals):
            if signal.transform and signal.cost:
                values[k], slopes[k] = signal.from_linear(values[k]), self._per_linear(k, values[k])
        return np.array(values), np.array(slopes)

    def _per_linear(self, k: int, linear: float) -> float:
        """The change in signal k's engineering value for each unit of its linear value."""
        undone, nudge = self._signals[k].from_linear, self._nudge[k]
        return (undone(linear + nudge) - undone(linear - nudge)) / (2 * nudge)

    def _limit(self, signal: str, linear: Constraint) -> Constraint:
        return _OTHER_LIMIT.get(linear, linear) if signal in self._falling else linear


def in_engineering_units(design: Law | None, spec: LoopSpec) -> Law | None:
    return TransformedLaw(design, spec) if design and spec.transforms else design


def _inverse_within(curve: Transform, linear: float, ends: tuple[float, float]) -> float:
    """A move to a bound lands exactly on it. What is not finite stays so, as a failed solve."""
    if not math.isfinite(linear):
        return math.nan
    (low, high), ends = curve.image(ends), ends if curve.rising else (ends[1], ends[0])
    return ends[0] if linear <= low else ends[1] if linear >= high else curve.inverse(linear)


def _configured(signal: CvSpec | MvSpec) -> list[float]:
    if isinstance(signal, MvSpec):
        return [0.0, signal.ideal or 0.0, *signal.limits]
    return [0.0, *(signal.zone or ())]
