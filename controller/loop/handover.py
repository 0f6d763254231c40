"""Carries a loop's state across a change of its configuration, or a restart of the service."""

import math
from collections.abc import Sequence

from controller.loop import reasons
from controller.loop.actuators import clip
from controller.loop.excitation import Excitation, abandoned, aborted
from controller.loop.loop import Loop
from controller.loop.measurements import Measurements, no_measurements
from controller.loop.model_watch import Watch
from controller.loop.operating_point import OperatingPoint, value_in_use
from controller.loop.oscillation import CALM
from controller.loop.recast import rearranged, resampled, same_signals
from controller.loop.requests import configured_setpoint
from controller.loop.result import AlarmKind
from controller.loop.signals import Signal
from controller.loop.spec import LoopSpec, Mode, SignalSpec
from controller.loop.state import LoopState
from controller.loop.tracking import Row, Tracking, handed_over, rebuilt
from controller.models.transfer import Channel, Model

# An operator's manual value that had not been reached is not worth acting on after this long.
MANUAL_SURVIVES_S = 60.0


def reconfigured(loop: Loop, previous: Loop, state: LoopState) -> LoopState:
    """Continue under `loop` from a state of `previous`, without a bump."""
    spec, testing = loop.spec, state.test and state.test.phase.active and not state.test.in_auto
    state = state._replace(test=_test_after_change(spec, previous.spec, state))
    names = {signal.name for signal in (*spec.cvs, *spec.mvs) if signal.optional}
    requests = state.requests._replace(
        setpoint=carried_setpoints(spec, previous.spec, state.requests.setpoint),
        withdrawn=tuple(name for name in state.requests.withdrawn if name in names),
    )
    if loop.law is None and requests.target in (Mode.AUTO, Mode.SHADOW):
        requests = requests.tripped(reasons.LAW_REMOVED(), Mode.OFF)
    state, same = state._replace(requests=requests), same_signals(spec, previous.spec)
    rows: Sequence[Row] = state.tracking.rows()
    before, watch = state, _watch(loop, previous, state.watch)
    if not same:
        fitted = None if testing else rearranged(spec, previous.spec, state, rows)
        state, rows = fitted or (_afresh(loop, previous.spec, state), ())
    state = state._replace(watch=watch)
    if loop.law is None:
        return state._replace(tracking=Tracking())
    rows = _with_operating_point(loop, previous, state, before, rows)
    # A law's state is in the model's units. The rows are in engineering units, and outlive it.
    if same and spec.period_s == previous.spec.period_s and _same_transforms(loop, previous):
        tracking = handed_over(loop.law, previous.law, state.tracking)
    else:
        rows, tracking = resampled(rows, previous.spec.period_s, spec.period_s), None
    if tracking is None:
        tracking = _rebuilt(loop, state, rows, previous, before, same_design=not same)
    return state._replace(tracking=tracking)


def _with_operating_point(
    loop: Loop, previous: Loop, state: LoopState, before: LoopState, rows: Sequence[Row]
) -> Sequence[Row]:
    """Where the rows do not say where a schedule's signal was, it was where it is or is held."""
    if not loop.schedule:
        return rows
    if previous.schedule and previous.schedule.on == loop.schedule.on:
        held = value_in_use(previous.law, before.tracking)
        return [r._replace(operating_point=held) if r.operating_point is None else r for r in rows]
    value = OperatingPoint(loop.spec, loop.schedule.on).last_good(state.measurements)
    return [row._replace(operating_point=value) for row in rows]


def _same_transforms(loop: Loop, previous: Loop) -> bool:
    return loop.spec.transforms == previous.spec.transforms


def _afresh(loop: Loop, previous: LoopSpec, state: LoopState) -> LoopState:
    fresh = loop.initial_state()
    return fresh._replace(
        requests=state.requests._replace(manual=fresh.requests.manual),
        measurements=_signals_restarted(loop.spec, previous, state),
        mode=state.mode,
        wait_ticks=state.wait_ticks,
        counters=state.counters,
        test=state.test,
        latch=state.latch,
    )


def _rebuilt(
    loop: Loop,
    state: LoopState,
    rows: Sequence[Row],
    previous: Loop,
    before: LoopState,
    same_design: bool,
) -> Tracking:
    """A law takes over as from manual, and eases from there toward its setpoints. If they cannot
    all be reached, the free MVs stray meanwhile. So where the old law was held at a limit, or only
    the signals differ, take the state that goes on most like the old law's."""
    law = loop.control.law
    assert law
    candidates = [rebuilt(law, rows)]
    limited = any(limit and limit != "rate" for limit in before.limit)
    if not (rows and rows[-1].closed and (same_design or limited)) or law.incremental:
        return candidates[0]
    candidates.append(rebuilt(law, rows, as_its_own=True))
    wanted = _next_move(previous, before, before.tracking, before.tracking.recent[-1])

    def bump(tracking: Tracking) -> float:
        move = _next_move(loop, state, tracking, rows[-1])
        return sum(
            abs(move.get(mv.name, math.inf) - wanted.get(mv.name, 0))
            / (mv.limits[1] - mv.limits[0])
            for mv in loop.spec.mvs
        )

    return min(candidates, key=bump) if wanted else candidates[0]


def _next_move(loop: Loop, state: LoopState, tracking: Tracking, row: Row) -> dict[str, float]:
    """By MV, if the plant stays as in `row`. Empty if the law has no answer."""
    assert loop.control.law
    assert tracking.state is not None
    ahead = loop.control.law.observe(tracking.state, row.sample())
    decision = loop.control.decide(ahead, loop.law_limits(state))
    return dict(zip(loop.spec.names.mv, decision.mv.tolist(), strict=True)) if decision else {}


def _signals_restarted(spec: LoopSpec, previous: LoopSpec, state: LoopState) -> Measurements:
    """Values are forgotten, but a sensor that stood still is no sounder than it was."""
    old, blank = state.measurements, no_measurements(spec)
    was = {s.name: last for s, last in zip(previous.signals, old.signals, strict=True)}
    alarmed = {alarm.signal for alarm in state.latch.alarms if alarm.kind is AlarmKind.SIGNAL}
    # An overdue analyser's old value must not pass for a new sample.
    overdue = {s.name for s in spec.signals if s.update_ticks and s.name in alarmed}

    def kept(signal: SignalSpec) -> Signal:
        last = was.get(signal.name, Signal())
        return last if signal.name in overdue else last.restarted()

    cv, mv, dv = (tuple(map(kept, signals)) for signals in (spec.cvs, spec.mvs, spec.dvs))
    sources = tuple(
        (signal, name, last if signal in overdue else last.restarted())
        for signal, name, last in old.sources
    )
    return blank._replace(cv=cv, mv=mv, dv=dv, unavailable=old.unavailable, sources=sources)


def with_other_sensors(loop: Loop, state: LoopState) -> LoopState:
    """CVs or DVs come from other tags now, and the difference is no disturbance."""
    old = state.measurements
    measurements = _signals_restarted(loop.spec, loop.spec, state)
    measurements = measurements._replace(mv=old.mv, actuators=old.actuators)
    tracking, watch = state.tracking.stopped(), state.watch.stopped()
    return state._replace(measurements=measurements, tracking=tracking, watch=watch)


def on_another_server(loop: Loop, state: LoopState) -> LoopState:
    """It may be another plant, such as the real one after a rehearsal: take it as it is found."""
    fresh, test = loop.initial_state(), state.test
    if test and test.phase.active:
        test = abandoned(test, loop.spec, state.measurements, "the plant's address was changed")
    return with_other_sensors(loop, state)._replace(
        requests=state.requests._replace(manual=fresh.requests.manual),
        measurements=fresh.measurements,
        sent=fresh.sent,
        test=test,
    )


def resumed(loop: Loop, state: LoopState, downtime_s: float) -> LoopState:
    """Continue from a stored state after nothing scanned this loop for `downtime_s`."""
    spec, requests, fresh = loop.spec, state.requests, loop.initial_state()
    if downtime_s < 0:
        downtime_s = math.inf  # the clock was set back, so the true time is unknown
    wait_ticks = math.inf
    if requests.target is Mode.AUTO and not math.isinf(state.wait_ticks):
        # A loop that was still waiting from an earlier restart gets no new window.
        window_s = state.wait_ticks * spec.period_s if state.wait_ticks else spec.resume_within_s
        if downtime_s < window_s:
            wait_ticks = math.ceil((window_s - downtime_s) / spec.period_s)
        else:
            why = "outside" if spec.resume_within_s else "and the loop has no"
            requests = requests.tripped(reasons.RESTARTED(why), spec.fallback)
    if downtime_s > max(MANUAL_SURVIVES_S, spec.resume_within_s):
        requests = requests._replace(manual=fresh.requests.manual)
    # In lock-step no time passes, and there is no telling how many scans the journal lacks.
    tracking = state.tracking.paused(downtime_s / spec.period_s if downtime_s else math.inf)
    if state.detached:  # its inner setpoints may have jumped since it last read them
        tracking = tracking.stopped()
    measurements = _signals_restarted(spec, spec, state)._replace(
        actuators=state.measurements.actuators
    )
    if tracking.paused_for:
        dv = tuple(
            dv._replace(bad_for=dv.bad_for + tracking.paused_for) for dv in state.measurements.dv
        )
        measurements = measurements._replace(dv=dv, dv_bias=state.measurements.dv_bias)
    return fresh._replace(
        requests=requests,
        measurements=measurements,
        tracking=tracking,
        watch=state.watch.stopped(),
        wait_ticks=wait_ticks,
        counters=state.counters,
        test=_test_after_restart(spec, state, downtime_s),
        latch=state.latch,
    )


def _test_after_change(spec: LoopSpec, previous: LoopSpec, state: LoopState) -> Excitation | None:
    test, why = state.test, "the loop was reconfigured"
    if test is None or not test.phase.active or spec == previous:
        return test
    if not same_signals(spec, previous):
        return abandoned(test, previous, state.measurements, why)
    return aborted(test, spec, why)


def _test_after_restart(spec: LoopSpec, state: LoopState, downtime_s: float) -> Excitation | None:
    if state.test is None or not state.test.phase.active:
        return state.test
    test = aborted(state.test, spec, "the service restarted")
    return test._replace(return_within_s=test.return_within_s - downtime_s)


def _watch(loop: Loop, previous: Loop, was: Watch) -> Watch:
    """A new model starts with a clean record, and a new tuning does not. Neither ends a swing."""
    if not (loop.watch and previous.watch):
        return Watch()
    same_units = _same_transforms(loop, previous)
    same_units = same_units and loop.schedule == previous.schedule
    same_model = same_units and loop.watch.model == previous.watch.model
    if same_model and loop.spec.period_s == previous.spec.period_s:
        return was
    was = was.stopped()._replace(model_at=-1)
    swings = dict(zip(previous.watch.model.cvs, was.swings, strict=False))
    same_channels = _channels(loop.watch.model) == _channels(previous.watch.model)
    kept = was if same_units and same_channels else Watch()
    return kept._replace(swings=tuple(swings.get(cv.name, CALM) for cv in loop.spec.cvs))


def _channels(model: Model) -> dict[str, dict[str, Channel]]:
    """From the MVs, in no order."""
    rows = zip(model.cvs, model.from_mv, strict=True)
    return {cv: dict(zip(model.mvs, row, strict=True)) for cv, row in rows}


def carried_setpoints(
    spec: LoopSpec, previous: LoopSpec, was: Sequence[float]
) -> tuple[float, ...]:
    """An operator's setpoint stands, unless the configured one was changed since."""
    standing = {
        (cv.name, cv.setpoint, cv.has_setpoint): value
        for cv, value in zip(previous.cvs, was, strict=True)
    }
    return tuple(
        clip(
            standing.get((cv.name, cv.setpoint, cv.has_setpoint), configured_setpoint(cv)),
            *cv.setpoint_limits,
        )
        for cv in spec.cvs
    )
