"""What operators have asked of a loop, and the rules for changing it."""

import math
from typing import NamedTuple

from controller.frozen import Frozen
from controller.laws.interface import Law
from controller.loop.inputs import Action, Command
from controller.loop.plan import parse_plan, plan_error
from controller.loop.spec import CvSpec, LoopSpec, Mode, MvSpec


class Requests(Frozen, frozen=True):
    requested: Mode
    setpoint: tuple[float, ...]  # NaN until the CV's first good reading, where none is configured
    manual: tuple[float, ...]  # NaN takes the applied value
    withdrawn: tuple[str, ...] = ()  # CVs and MVs that an operator took out of service
    trip: str = ""  # why a fault overrode the request; only a new request clears it
    fallback: Mode = Mode.OFF  # the mode while tripped
    last_command: int = 0

    @property
    def target(self) -> Mode:
        """The mode that the loop takes if nothing stands in its way."""
        return self.fallback if self.trip else self.requested

    def tripped(self, reason: str, fallback: Mode) -> "Requests":
        return self._replace(trip=reason, fallback=fallback)


class Refusal(NamedTuple):
    status: str  # the name of the OPC UA status code that fits
    reason: str


TEST_UNDER_WAY = Refusal("BadInvalidState", "a plant test is already running; wait, or abort it")


def initial_requests(spec: LoopSpec) -> Requests:
    setpoint = tuple(configured_setpoint(cv) for cv in spec.cvs)
    return Requests(spec.start_in, setpoint, (math.nan,) * len(spec.mvs))


def configured_setpoint(cv: CvSpec) -> float:
    if cv.zone and not cv.has_setpoint:  # a placeholder, which must be finite
        ends = [end for end in cv.zone if math.isfinite(end)]
        return sum(ends) / max(len(ends), 1)
    low, high = cv.setpoint_limits  # which may have been narrowed online
    return math.nan if cv.setpoint is None else min(max(cv.setpoint, low), high)


def objection(spec: LoopSpec, command: Command, target: Mode, law: Law | None) -> Refusal | None:
    """Why a loop heading for mode `target` cannot take this command, or None if it can."""
    _, action, name, value = command
    if action is Action.MODE:
        if value not in tuple(Mode):
            return Refusal("BadOutOfRange", f"{value!r} is not a mode; use {', '.join(Mode)}")
        if law is None and value in (Mode.AUTO, Mode.SHADOW):
            return Refusal("BadInvalidState", f"{value} needs a model and a law; configure them")
        return None
    if action is Action.START_TEST:
        return _objection_to_test(spec, str(value), target, law)
    if action in (Action.ABORT_TEST, Action.FINISH_TEST):
        return None

    cv = next((cv for cv in spec.cvs if cv.name == name), None)
    mv = next((mv for mv in spec.mvs if mv.name == name), None)
    if action is Action.SETPOINT and cv:
        if not cv.has_setpoint:
            return Refusal("BadInvalidState", f"{name} has a zone in place of a setpoint")
        return _outside(f"the setpoint of {name}", value, cv.setpoint_limits, cv)
    if action is Action.MANUAL and mv:
        refusal = _outside(f"the output {name}", value, mv.limits, mv)
        if refusal is None and target is not Mode.MANUAL:
            return Refusal("BadInvalidState", f"the loop is in {target}; request manual first")
        return refusal
    if action is Action.IN_SERVICE and (signal := cv or mv):
        if not isinstance(value, bool):
            return Refusal("BadTypeMismatch", f"{value!r} is not true or false")
        if not (value or signal.optional):
            return Refusal("BadInvalidState", f"{name} is not configured as optional")
        return None
    return Refusal("BadNodeIdUnknown", f"the loop has no {action} for {name!r}")


def after_command(spec: LoopSpec, requests: Requests, command: Command) -> Requests:
    """Apply a command to which there is no objection."""
    _, action, name, value = command
    if action is Action.MODE:
        mode = Mode(str(value))
        manual = requests.manual if mode is requests.target else (math.nan,) * len(spec.mvs)
        return requests._replace(requested=mode, trip="", manual=manual)
    if action is Action.SETPOINT:
        return requests._replace(setpoint=_with(requests.setpoint, spec.cvs, name, float(value)))
    if action is Action.MANUAL:
        return requests._replace(manual=_with(requests.manual, spec.mvs, name, float(value)))
    if action is not Action.IN_SERVICE:
        return requests
    others = tuple(other for other in requests.withdrawn if other != name)
    return requests._replace(withdrawn=others if value else (*others, name))


def _objection_to_test(spec: LoopSpec, text: str, target: Mode, law: Law | None) -> Refusal | None:
    try:
        plan = parse_plan(text)
    except ValueError as error:
        return Refusal("BadOutOfRange", str(error))
    if reason := plan_error(plan, spec, law):
        return Refusal("BadOutOfRange", reason)
    if plan.in_auto and target is not Mode.AUTO:
        return Refusal("BadInvalidState", f"the loop is in {target}; request auto first")
    if target is Mode.AUTO and not plan.in_auto:
        return Refusal("BadInvalidState", "the loop is in auto; request manual first")
    return None


def _with(
    values: tuple[float, ...], signals: tuple[CvSpec | MvSpec, ...], name: str, value: float
) -> tuple[float, ...]:
    at = [signal.name for signal in signals].index(name)
    return (*values[:at], value, *values[at + 1 :])


def _outside(
    what: str, value: object, limits: tuple[float, float], signal: CvSpec | MvSpec
) -> Refusal | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Refusal("BadTypeMismatch", f"{what} must be a number, not {value!r}")
    low, high = limits
    if math.isfinite(value) and low <= value <= high:
        return None
    allowed = f"{low:g} and {high:g} {signal.unit}".rstrip()
    return Refusal("BadOutOfRange", f"{what} must lie between {allowed}; {value:g} does not")
