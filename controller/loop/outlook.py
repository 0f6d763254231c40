"""What a scan tells people beside its moves: targets, inferred loads and the rate of cost.

None of it reaches an output. A loop with zones, costs or more CVs than MVs has its steady state in
every result. For any other `dmc` loop it would cost many times the move itself, so it is worked
out only when somebody asks, from the scan's `Basis`.
"""

import math
from typing import NamedTuple

from controller.laws.interface import Law, Limits, State
from controller.laws.steady_state import Constraint, SteadyState
from controller.loop.control import Advice, Control
from controller.loop.inputs import ScanInputs
from controller.loop.measurements import Measurements
from controller.loop.outputs import window_at
from controller.loop.problem import economics_of
from controller.loop.result import ScanResult
from controller.loop.spec import AUTO, SHADOW, CvSpec, LoopSpec
from controller.loop.state import LoopState
from controller.loop.tracking import Row

_MOST_STEPS = 100
_SETTLED = 1e-6  # of the room between an MV's limits


class Basis(NamedTuple):
    """The law's state after a scan. In shadow it lacks the setpoints, which are then in `row`."""

    state: State
    row: Row | None = None


def basis_of(state: LoopState) -> Basis | None:
    """None outside auto and shadow."""
    tracking = state.tracking
    if tracking.state is None or not tracking.running:
        return None
    if state.mode is SHADOW and tracking.recent:
        return Basis(tracking.state, _unread(state))
    return Basis(tracking.state) if state.mode is AUTO else None


def _unread(state: LoopState) -> Row:
    """One more period in auto, with no reading and no move: it shows the law the setpoints, and
    otherwise leaves the steady state where it is."""
    last = state.tracking.recent[-1]
    pairs = zip(state.requests.setpoint, last.cv, strict=True)
    setpoint = tuple(cv if math.isnan(wanted) else wanted for wanted, cv in pairs)
    return last._replace(setpoint=setpoint, cv_fresh=(False,) * len(setpoint), closed=True)


class Outlook:
    def __init__(self, spec: LoopSpec, law: Law | None, control: Control) -> None:
        self._spec, self._law, self._control = spec, law, control
        self._unmeasured = [k for k, dv in enumerate(spec.dvs) if not dv.measured]
        costs = [cv.cost for cv in spec.cvs] + [mv.cost for mv in spec.mvs]
        self._costs = [(n, cost) for n, cost in enumerate(costs) if cost]
        self.has_targets = bool(
            economics_of(spec) or any(cv.zone for cv in spec.cvs) or len(spec.cvs) > len(spec.mvs)
        )
        self.adds_to_results = bool(self.has_targets or self._unmeasured)

    def added_to(self, result: ScanResult, advice: Advice, now: Measurements) -> ScanResult:
        steady = None
        if self.has_targets and advice.decision and advice.asked:
            steady = self._steady_state(*advice.asked, advice.decision.steady_state)
        return result._replace(
            setpoint=tuple(map(CvSpec.shown, self._spec.cvs, result.setpoint)),
            steady_state=steady,
            estimate=self._estimate(advice),
            cost_rate=self._cost_rate(now),
        )

    def steady_state(
        self, basis: Basis | None, inputs: ScanInputs, result: ScanResult
    ) -> SteadyState | None:
        """Of any scan. None if the law was not asked for a move, or gave none."""
        if self.has_targets or not (basis and self._law) or all(map(math.isnan, result.output)):
            return result.steady_state
        out, flags = result.out_of_service, inputs.windup or (0,) * len(self._spec.mvs)
        windows = [
            window_at(mv, position, mv.name in out, windup)
            for mv, position, windup in zip(self._spec.mvs, result.applied, flags, strict=True)
        ]
        limits = self._control.limits(windows, out, result.withdrawn)
        state, row = basis
        return self._steady_state(self._law.observe(state, row.sample()) if row else state, limits)

    def destination(self, state: LoopState, limits: Limits) -> SteadyState | None:
        """Where auto would end if nothing upset the plant. None if the law cannot say.

        A scan takes only part of a marginal saving, so the MVs are put at their targets, and the
        law is asked again, until the targets stay.
        """
        law, now, steady = self._law, state.tracking.state, None
        if law is None or now is None or not (state.tracking.running and state.tracking.recent):
            return None
        row, spec = _unread(state), self._spec
        near = [_SETTLED * (mv.limits[1] - mv.limits[0]) for mv in spec.mvs]
        for _ in range(_MOST_STEPS):
            now = law.observe(now, row.sample())
            if (steady := self._steady_state(now, limits)) is None:
                break
            was, row = row.mv, row._replace(mv=steady.target[len(spec.cvs) :])
            if all(abs(new - old) <= by for new, old, by in zip(row.mv, was, near, strict=True)):
                break
        return steady

    def _steady_state(
        self, state: State, limits: Limits, known: SteadyState | None = None
    ) -> SteadyState | None:
        assert self._law
        try:
            steady = known or self._law.steady_state(state, limits)
        except (ArithmeticError, ValueError, RuntimeError):
            return None  # a move is never lost for want of its explanation
        return steady and self._with_inner_limits_named(steady)

    def _with_inner_limits_named(self, steady: SteadyState) -> SteadyState:
        """The law sees a wind-up flag or the model's range as a limit, but neither is one that an
        operator could widen."""
        constraint, blocked = list(steady.constraint), {}
        for n, mv in enumerate(self._spec.mvs, len(self._spec.cvs)):
            at_limit = constraint[n] in (Constraint.LOW, Constraint.HIGH)
            low, high = mv.limits
            room = min(steady.target[n] - low, high - steady.target[n]) / (high - low)
            if at_limit and room > 1e-9:
                gaps = [abs(end - steady.target[n]) / (high - low) for end in mv.model_range or ()]
                is_range = min(gaps, default=1.0) < 1e-9
                constraint[n] = blocked[mv.name] = Constraint.MODEL if is_range else Constraint.HELD
        if not blocked:
            return steady
        reasons = (
            reason._replace(limit=blocked.get(reason.until, reason.limit))
            for reason in steady.reason
        )
        return steady._replace(constraint=tuple(constraint), reason=tuple(reasons))

    def _estimate(self, advice: Advice) -> tuple[float, ...]:
        state = advice.tracking.state
        if not (self._unmeasured and self._law and advice.tracking.running) or state is None:
            return ()
        found = dict(zip(self._unmeasured, self._law.inferred(state).tolist(), strict=True))
        return tuple(found.get(k, math.nan) for k in range(len(self._spec.dvs)))

    def _cost_rate(self, now: Measurements) -> float:
        signals = now.cv + now.mv
        return sum(
            (math.nan if signals[n].fault else cost * signals[n].value for n, cost in self._costs),
            0.0,
        )
