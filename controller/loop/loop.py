"""One scan of one loop, in five stages."""

import math
from functools import cached_property, partial
from typing import Any

from controller.laws.interface import Decision, Forecast, Law, Limits
from controller.laws.packing import packed, unpacked
from controller.laws.schedule import ScheduledLaw
from controller.loop import alarms, dither, manual
from controller.loop.commands import Taken, take
from controller.loop.control import Advice, Control
from controller.loop.inputs import Command, ScanInputs
from controller.loop.measurements import Health, Observation, assess, measure
from controller.loop.model_watch import ModelWatch, operator_move
from controller.loop.modes import settle, with_tracked_values
from controller.loop.operating_point import OperatingPoint, value_in_use
from controller.loop.outlook import Outlook
from controller.loop.outputs import Outputs, bounded, no_outputs, windows_of
from controller.loop.requests import Refusal, Requests, objection
from controller.loop.result import ScanResult
from controller.loop.scheduled_watch import ScheduledWatch
from controller.loop.spec import AUTO, MANUAL, LoopSpec, Mode
from controller.loop.stages import Stages, finished
from controller.loop.state import LoopState, initial_state
from controller.models.schedule import ModelSchedule
from controller.models.transfer import Model


class Loop:
    """Immutable and picklable. Without a law it offers off and manual only, as for a plant test."""

    def __init__(
        self, spec: LoopSpec, law: Law | None, model: Model | ModelSchedule | None = None
    ) -> None:
        self.spec = spec
        self.law, self._packed_law = law, b""
        self.refusal: str | None = None  # kept here by `loop_refusal`, once it has been worked out
        self.schedule = law.models if isinstance(law, ScheduledLaw) else None
        self.watch: ModelWatch | ScheduledWatch | None = None
        if isinstance(model, ModelSchedule):
            self.schedule, self.watch = model, ScheduledWatch(spec, model)
        elif model:
            self.watch = ModelWatch(spec, model)
        self._operating_point = self.schedule and OperatingPoint(spec, self.schedule.on)
        self._no_outputs = no_outputs(spec)
        self.has_targets = self.outlook.has_targets  # known without opening the law

    @cached_property
    def law(self) -> Law | None:
        """As designed, between transformed values; `control.law` is the one to run."""
        return unpacked(self._packed_law) if self._packed_law else None

    @cached_property
    def control(self) -> Control:
        return Control(self.spec, self.law)

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.spec, self.control.law, self.control)

    def unpack(self) -> None:
        """A pickled loop opens its law on first use. Call this so that no scan has to."""
        self.outlook, self._packed_law = self.outlook, b""

    def pack(self) -> None:
        """For a process that only passes the loop on: it then takes half the memory."""
        self.__dict__ = self.__getstate__()

    @property
    def packed_bytes(self) -> int:
        """The size of its law while it is packed."""
        return len(self._packed_law)

    def __copy__(self) -> "Loop":
        twin = object.__new__(Loop)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        data = self._packed_law or (packed(self.law) if self.law else b"")
        kept = {k: v for k, v in vars(self).items() if k not in ("law", "control", "outlook")}
        return kept | {"_packed_law": data}

    def initial_state(self) -> LoopState:
        return initial_state(self.spec)

    def objection(self, command: Command, target: Mode) -> Refusal | None:
        """Why the loop would refuse this command while heading for mode `target`."""
        return objection(self.spec, command, target, self.law)

    def step(self, state: LoopState, inputs: ScanInputs) -> tuple[LoopState, ScanResult]:
        return finished(self.stages(state, inputs))

    def stages(self, state: LoopState, inputs: ScanInputs) -> Stages[tuple[LoopState, ScanResult]]:
        """`step`, with pauses at which other loops can take their turn."""
        spec, locks = self.spec, inputs.interlocks(state.wait_ticks)

        # 1. Check the readings, and see what became of the last writes.
        seen = measure(spec, state.measurements, state.sent, state.limit, inputs)
        if (inputs.detached or state.detached) and _inner_setpoint_jumped(spec, seen):
            state = state._replace(tracking=state.tracking.stopped(), watch=state.watch.stopped())
        yield

        # 2. Take the commands.
        taken = take(spec, self.law, state.requests, state.test, inputs.commands, seen, locks)
        seen, point = taken.seen, self._operating_point
        if point:
            seen = point.added_to(seen, taken.requests.withdrawn)

        # 3. Settle the mode.
        health = assess(spec, seen.now, taken.requests.withdrawn, seen.fault)
        settled = settle(spec, taken.requests, state.mode, health, state.unsolved_for, seen, locks)
        requests, mode = with_tracked_values(spec, settled, locks.remote, seen), settled.mode
        yield

        # 4. Run the law, and the model beside it.
        aims, steady = requests, mode is AUTO
        if taken.testing and taken.test and taken.test.in_auto:
            test = dither.advance(spec, taken.test, requests, seen, mode, settled.reason)
            run = partial(
                self.control.run, state.tracking, seen, health, mode=mode, mirrored=locks.mirrored
            )
            test, aims, advice = dither.advised(spec, test, requests, run)
            taken, steady = taken._replace(test=test), False  # its swings are no oscillation
        else:
            advice = yield from self.control.run(
                state.tracking, seen, health, aims, mode, locks.mirrored
            )
        yield
        watch, move = state.watch, None
        if inputs.commands:
            move = operator_move(inputs.commands, mode, state.requests.setpoint, requests.setpoint)
        if self.watch:
            watch = self.watch.step(watch, seen, aims.setpoint, steady, move)
        yield

        # 5. Bound the outputs.
        out = self._bounded(advice, requests, mode, seen, health.out_of_service)

        unsolved = advice.unsolved
        raised = health.alarms + alarms.raised(spec, seen, requests, taken, unsolved, watch)
        if point:
            in_use = value_in_use(self.law, advice.tracking)
            raised += point.alarms(seen, mode, in_use)
        sent = out.value if mode.writes else self._no_outputs.value
        wait_ticks = state.wait_ticks - seen.missed - 1 if settled.waiting else 0
        unsolved_for = state.unsolved_for + 1 if unsolved and mode is AUTO else 0
        counters = state.counters.after_scan(seen.missed, mode is AUTO, any(out.limit))
        detached = inputs.detached or (state.detached and bool(seen.fault))
        latch = alarms.latched(spec, state.latch, raised, seen, requests, locks, advice.decision)
        state = LoopState(
            requests, seen.now, sent, out.limit, advice.tracking, mode, wait_ticks, unsolved_for,
            counters, watch, taken.test, detached, latch,
        )  # fmt: skip
        result = _result(state, taken, settled.reason, health, advice.decision, out)
        if self.outlook.adds_to_results:
            result = self.outlook.added_to(result, advice, seen.now)
        return state, result._replace(operating_point=in_use) if point else result

    def forecast(self, state: LoopState) -> Forecast | None:
        """The plan that the last scan acted on, if the loop is in auto and its law makes one."""
        law, law_state = self.control.law, state.tracking.state
        if law is None or law_state is None or state.mode is not AUTO:
            return None
        return law.forecast(law_state, self.law_limits(state))

    def law_limits(self, state: LoopState, windup: tuple[int, ...] = ()) -> Limits:
        """What the law must respect in this state. It does not hold the plant's wind-up flags."""
        now, withdrawn = state.measurements, state.requests.withdrawn
        out = assess(self.spec, now, withdrawn, "").out_of_service
        windows = windows_of(self.spec, now.actuators, self._no_outputs.value, out, windup)
        limits = self.control.limits(windows, out, withdrawn)
        return limits._replace(dither=dither.mv_dither(state.test))

    def _bounded(
        self,
        advice: Advice,
        requests: Requests,
        mode: Mode,
        seen: Observation,
        out: tuple[str, ...],
    ) -> Outputs:
        if advice.decision and advice.windows:
            wanted = advice.decision.mv.tolist()
            return bounded(self.spec, wanted, advice.windows, out, write=mode is AUTO)
        if mode is MANUAL and not seen.fault:
            return manual.outputs(self.spec, requests, seen)
        return self._no_outputs


def _inner_setpoint_jumped(spec: LoopSpec, seen: Observation) -> bool:
    """Whether an inner loop's setpoint has changed, other than by this loop's write."""
    return any(
        mv.cascade and abs(new.value - old.value) > 0 and new.value != sent
        for mv, old, new, sent in zip(spec.mvs, seen.before.mv, seen.now.mv, seen.sent, strict=True)
    )


def _result(
    state: LoopState,
    taken: Taken,
    reason: str,
    health: Health,
    decision: Decision | None,
    out: Outputs,
) -> ScanResult:
    requests, now, test, refused = state.requests, state.measurements, taken.test, taken.refused
    if taken.retry is not None and requests.trip:
        # It tripped again at once. The trip's alarm never went off, so nobody would notice.
        refused += ((taken.retry, requests.trip),)
    reason = reason or (test.mode_reason if test and taken.testing else "")
    cv: tuple[float, ...] = ()
    cv_fault: tuple[str, ...] = ()
    applied: tuple[float, ...] = ()
    for signal in now.cv:  # for a few signals, a third of the time of a comprehension
        cv += (signal.value,)
        cv_fault += (signal.fault,)
    for actuator in now.actuators:
        applied += (actuator.applied,)
    held = requests.manual if state.mode is MANUAL else applied
    given_up = decision.given_up if decision else ()
    prediction_error = state.watch.error or (math.nan,) * len(cv)
    # By position: by name it takes twice as long to make.
    return ScanResult(
        requests.requested, state.mode, reason, requests.setpoint, cv, cv_fault, applied, held,
        out.value, out.write, out.limit, given_up, health.out_of_service, prediction_error,
        state.latch.alarms, refused, state.counters, test.progress if test else None,
        requests.withdrawn,
    )  # fmt: skip
