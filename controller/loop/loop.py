"""One scan of one loop: sense, take commands, settle the mode, run the law, bound the outputs."""

import math
from operator import sub

from controller.laws.interface import Forecast, Law, Limits
from controller.loop import excitation, manual, outputs, tracking
from controller.loop.actuators import Window, clip
from controller.loop.excitation import Excitation, Scene
from controller.loop.inputs import Action, Command, ScanInputs
from controller.loop.latch import Evidence, latched
from controller.loop.model_watch import ModelWatch, Watch
from controller.loop.modes import Trouble, arbitrate
from controller.loop.orders import TEST_UNDER_WAY, Orders, Refusal, obey, objection
from controller.loop.outputs import Outputs
from controller.loop.result import Alarm, AlarmKind, Counters, ScanResult
from controller.loop.senses import (
    Health,
    Senses,
    assess,
    availability_alarms,
    flag_alarms,
    sense,
    with_refusals_forgiven,
)
from controller.loop.spec import LoopSpec, Mode
from controller.loop.state import LoopState, initial_state
from controller.loop.tracking import Row, Tracking
from controller.models.transfer import Model

_UNSOLVED = "the law gave no finite output"


class Loop:
    """Immutable and picklable. Without a law it offers off and manual only, as for a plant test."""

    def __init__(self, spec: LoopSpec, law: Law | None, model: Model | None = None) -> None:
        self.spec = spec
        self.law = law
        self.watch = ModelWatch(spec, model) if model else None
        self._limits = outputs.configured_limits(spec)
        self._wide_open = [Window(*mv.limits, *mv.limits) for mv in spec.mvs]
        self._no_outputs = outputs.no_outputs(spec)
        self._no_cv_out = (False,) * len(spec.cvs)

    def initial_state(self) -> LoopState:
        return initial_state(self.spec)

    def objection(self, command: Command, target: Mode) -> Refusal | None:
        """Why the loop would refuse this command while heading for mode `target`."""
        return objection(self.spec, command, target, self.law is not None)

    def step(self, state: LoopState, inputs: ScanInputs) -> tuple[LoopState, ScanResult]:
        spec = self.spec
        senses = sense(spec, state.senses, inputs, state.sent, state.limit)
        if (inputs.detached or state.detached) and _jumped(spec, state, senses):
            state = state._replace(tracking=state.tracking.stopped(), watch=state.watch.stopped())
        orders, test, refused = self._take_commands(state, senses, inputs)
        asked_again = state.orders.trip and not orders.trip
        if asked_again:
            senses = with_refusals_forgiven(senses)
        testing = test is not None and test.phase.active
        if test and testing:
            scene = Scene(spec, inputs, senses, state.senses, state.sent, state.patience > 0)
            test, orders = excitation.advance(test, orders, scene)
        health = assess(spec, senses, orders.withdrawn, inputs.fault)
        trouble = health.trouble
        if state.unsolved_for > max(spec.coast_ticks, 1):
            trouble = Trouble(_UNSOLVED, state.unsolved_for)
        patience = state.patience - inputs.missed
        orders, mode, reason, waiting = arbitrate(
            spec, orders, state.mode, inputs, trouble, patience > 0
        )
        if asked_again and orders.trip:  # the trip's alarm just stays on, which tells nobody
            asked = [command.id for command in inputs.commands if command.action is Action.MODE]
            refused += tuple((id, orders.trip) for id in asked[-1:])
        orders = self._settled(state, orders, mode, waiting, senses, inputs)

        tracked, out, unsolved = self._run_law(state, senses, orders, mode, health, inputs)
        if mode is Mode.MANUAL and not inputs.fault:
            out = manual.written(spec, state, senses, orders, inputs.rate_share)

        alarms = health.alarms
        if any(inputs.windup) and not inputs.fault:
            alarms += flag_alarms(spec, inputs.windup)
        if senses.unavailable:
            alarms += availability_alarms(senses, orders.withdrawn, orders.target)
        if orders.trip:
            alarms += (Alarm(AlarmKind.TRIP, "", f"left {orders.requested}: {orders.trip}"),)
        if unsolved:
            alarms += (Alarm(AlarmKind.SOLVE, "", _UNSOLVED),)
        if test and testing:
            alarms += excitation.alarms(test)
            reason = reason or excitation.mode_reason(test)
        watch = state.watch
        if self.watch:
            watch = self._watched(self.watch, state, senses, orders, mode, inputs)
            alarms += self.watch.alarms(watch)
        latch = state.latch
        if alarms or latch.alarms:
            solved = out is not self._no_outputs and mode is not Mode.MANUAL
            seen = Evidence(inputs, state.senses, senses, orders.withdrawn, orders.target, solved)
            latch = latched(spec, latch, alarms, seen)
        counters = _counted(state.counters, inputs.missed, mode, out)
        applied = tuple([actuator.applied for actuator in senses.actuators])
        result = ScanResult(
            orders.requested,
            mode,
            reason,
            orders.setpoint,
            tuple([signal.value for signal in senses.cv]),
            tuple([signal.fault for signal in senses.cv]),
            applied,
            orders.manual if mode is Mode.MANUAL else applied,
            out.value,
            out.write,
            out.limit,
            out.given_up,
            health.out_of_service,
            watch.error or (math.nan,) * len(spec.cvs),
            latch.alarms,
            refused,
            counters,
            test.progress if test else None,
            orders.withdrawn,
        )
        return LoopState(
            orders,
            senses,
            out.value if mode.writes else self._no_outputs.value,
            out.limit,
            tracked,
            mode,
            patience - 1 if waiting else 0,
            state.unsolved_for + 1 if unsolved and mode is Mode.AUTO else 0,
            counters,
            watch,
            test,
            inputs.detached or (state.detached and bool(inputs.fault)),
            latch,
        ), result

    def forecast(self, state: LoopState) -> Forecast | None:
        """The plan that the last scan acted on, if the loop is in auto and its law makes one."""
        law_state = state.tracking.state
        if self.law is None or law_state is None or state.mode is not Mode.AUTO:
            return None
        return self.law.forecast(law_state, self.law_limits(state))

    def law_limits(self, state: LoopState) -> Limits:
        """What the law must respect in this state, apart from wind-up flags."""
        out = assess(self.spec, state.senses, state.orders.withdrawn, "").out_of_service
        windows = outputs.windows_of(self.spec, state.senses, self._no_outputs.value, (), out)
        return self._law_limits(windows, out, state.orders)

    def _take_commands(
        self, state: LoopState, senses: Senses, inputs: ScanInputs
    ) -> tuple[Orders, Excitation | None, tuple[tuple[int, str], ...]]:
        orders, test = state.orders, state.test
        if orders.target is Mode.MANUAL:
            orders = orders._replace(manual=manual.still_wanted(self.spec, state, senses, inputs))
        refused: tuple[tuple[int, str], ...] = ()
        for command in inputs.commands:
            if command.id <= orders.last_command:
                continue
            refusal = self.objection(command, orders.target)
            if command.action is Action.START_TEST and test and test.phase.active:
                refusal = TEST_UNDER_WAY
            if refusal:
                reason = refusal.reason
            elif command.action is Action.MANUAL:
                reason = manual.obstacle(self.spec, state, senses, inputs, orders, command.signal)
            else:
                reason = self._obstacle(command, inputs)
            if reason:
                refused += ((command.id, reason),)
            else:
                orders = obey(self.spec, orders, command)
                test = excitation.commanded(test, command, self.spec, senses)
            orders = orders._replace(last_command=command.id)
        return orders, test, refused

    def _obstacle(self, command: Command, inputs: ScanInputs) -> str:
        """What keeps a valid command from taking effect at this scan."""
        cascaded = (self.spec.cvs[i].name for i, _ in inputs.remote)
        if command.action is Action.SETPOINT and command.signal in cascaded:
            return f"the setpoint of {command.signal} is being written by a cascade's master"
        return ""

    def _settled(
        self,
        state: LoopState,
        orders: Orders,
        mode: Mode,
        waiting: bool,
        senses: Senses,
        inputs: ScanInputs,
    ) -> Orders:
        """Fill in the setpoints and manual values that follow something else."""
        spec = self.spec
        follow = spec.track_setpoint and not waiting and mode in (Mode.OFF, Mode.MANUAL)
        if follow or inputs.remote or math.isnan(sum(orders.setpoint)):
            setpoint, remote = list(orders.setpoint), dict(inputs.remote)
            for i, (cv, signal) in enumerate(zip(spec.cvs, senses.cv, strict=True)):
                if i in remote:
                    setpoint[i] = clip(remote[i], *cv.setpoint_limits)
                elif signal.fresh and cv.has_setpoint and (follow or math.isnan(setpoint[i])):
                    setpoint[i] = clip(signal.value, *cv.setpoint_limits)
            orders = orders._replace(setpoint=tuple(setpoint))

        if mode is Mode.MANUAL and not inputs.fault:
            return orders._replace(manual=manual.filled(orders, state, senses, inputs))
        if mode is not Mode.MANUAL and not waiting and orders.manual is not self._no_outputs.value:
            return orders._replace(manual=self._no_outputs.value)
        return orders

    def _run_law(
        self,
        state: LoopState,
        senses: Senses,
        orders: Orders,
        mode: Mode,
        health: Health,
        inputs: ScanInputs,
    ) -> tuple[Tracking, Outputs, bool]:
        """Returns the law's new state, its outputs, and whether it failed to give any."""
        law, spec, was = self.law, self.spec, state.tracking
        trouble, out_of_service, _ = health
        if law is None or (trouble and not was.running):
            return was.paused(1 + inputs.missed), self._no_outputs, False
        if inputs.fault and trouble and trouble.ticks > spec.coast_ticks:
            # The MVs may be moved unseen, so the model can no longer follow the plant.
            return was.stopped(), self._no_outputs, False
        if out_of_service or state.limit.count(outputs.OUT_OF_SERVICE):
            was = _restarted_on_first_readback(was, state.senses, senses)

        lifted = any(state.limit) and outputs.limit_lifted(
            spec, state.limit, state.sent, inputs.windup, out_of_service
        )
        cv_out = self._cv_out(out_of_service)
        row = tracking.row_of(senses, orders.setpoint, cv_out, state.limit, lifted, law.impatient)
        was = tracking.catch_up(law, was, row, inputs.missed)
        seen = row if mode is Mode.AUTO else self._outside_auto(was, row, orders, senses, inputs)
        kept = tracking.observe(law, was, seen)
        if inputs.fault or (mode is not Mode.AUTO and mode is not Mode.SHADOW):
            return kept, self._no_outputs, False

        deciding = kept if mode is Mode.AUTO else tracking.observe(law, was, row)
        assert deciding.state is not None
        windows = outputs.windows_of(
            spec, senses, state.sent, inputs.windup, out_of_service, inputs.rate_share
        )
        limits = self._law_limits(windows, out_of_service, orders)
        solution = outputs.solve(law, deciding.state, limits)
        if solution is None:
            return kept if tracking.is_sound(kept) else Tracking(), self._no_outputs, True
        wanted, given_up = solution
        write = mode is Mode.AUTO
        return kept, outputs.bounded(spec, wanted, windows, out_of_service, write, given_up), False

    def _outside_auto(
        self, was: Tracking, row: Row, orders: Orders, senses: Senses, inputs: ScanInputs
    ) -> Row:
        """What the law sees. A loop may be steady away from its setpoint, at a limit or without
        integral action; where auto is only held up, it must not answer that error twice."""
        assert self.law
        incremental = self.law.incremental
        if inputs.mirrored:
            # An open row fits the law to the MVs, and so hides how hard one presses on its limit.
            pressing = not incremental and outputs.any_spent(self.spec, senses, inputs.windup)
            return row._replace(closed=pressing)
        if incremental and orders.target is Mode.AUTO and was.recent:
            return row.opened_since(was.recent[-1])
        return row.opened()

    def _watched(
        self,
        watcher: ModelWatch,
        state: LoopState,
        senses: Senses,
        orders: Orders,
        mode: Mode,
        inputs: ScanInputs,
    ) -> Watch:
        if inputs.fault and senses.mv[0].bad_for > self.spec.coast_ticks:
            return state.watch.stopped()
        in_auto = mode is Mode.AUTO
        move: tuple[float, ...] | None = None
        if inputs.commands and in_auto:
            changes = tuple(map(sub, orders.setpoint, state.orders.setpoint))
            move = changes if any(abs(change) > 0 for change in changes) else None
        elif inputs.commands and mode is Mode.MANUAL:
            move = () if any(c.action is Action.MANUAL for c in inputs.commands) else None
        return watcher.step(state.watch, senses, inputs.missed, orders.setpoint, in_auto, move)

    def _cv_out(self, out_of_service: tuple[str, ...]) -> tuple[bool, ...]:
        if not out_of_service:
            return self._no_cv_out
        return tuple(cv.name in out_of_service for cv in self.spec.cvs)

    def _law_limits(
        self, windows: list[Window], out_of_service: tuple[str, ...], orders: Orders
    ) -> Limits:
        if windows == self._wide_open and not out_of_service:
            return self._limits
        limits = outputs.law_limits(self._limits, windows, self._cv_out(out_of_service))
        if not out_of_service:
            return limits
        faulty = set(out_of_service) - set(orders.withdrawn)
        failed = tuple(i for i, cv in enumerate(self.spec.cvs) if cv.name in faulty)
        return limits._replace(cv_failed=failed)


def _jumped(spec: LoopSpec, state: LoopState, now: Senses) -> bool:
    """Whether an inner loop's setpoint has changed, other than by this loop's write."""
    return any(
        mv.cascade and abs(new.value - old.value) > 0 and new.value != sent
        for mv, old, new, sent in zip(spec.mvs, state.senses.mv, now.mv, state.sent, strict=True)
    )


def _restarted_on_first_readback(was: Tracking, before: Senses, now: Senses) -> Tracking:
    """An optional MV's first value replaces a placeholder, which the law must not see as a move."""
    for old, new in zip(before.actuators, now.actuators, strict=True):
        if math.isnan(old.applied) and not math.isnan(new.applied):
            return was.stopped()
    return was


def _counted(was: Counters, missed: int, mode: Mode, out: Outputs) -> Counters:
    in_auto = mode is Mode.AUTO
    at_limit = in_auto and any(out.limit)
    return Counters(
        was.scans + 1, was.overruns + missed, was.in_auto + in_auto, was.at_limit + at_limit
    )
