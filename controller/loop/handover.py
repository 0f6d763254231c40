"""Carries a loop's state across a change of its configuration, or a restart of the service."""

import math
from collections.abc import Sequence

from controller.loop.actuators import clip
from controller.loop.excitation import Excitation, abandoned, aborted
from controller.loop.loop import Loop
from controller.loop.model_watch import Watch
from controller.loop.orders import configured_setpoint
from controller.loop.recast import layout, rearranged, resampled
from controller.loop.spec import LoopSpec, Mode
from controller.loop.state import LoopState
from controller.loop.tracking import Row, Tracking, handed_over, rebuilt

# An operator's manual value that had not been reached is not worth acting on after this long.
MANUAL_SURVIVES_S = 60.0


def reconfigured(loop: Loop, previous: Loop, state: LoopState) -> LoopState:
    """Continue under `loop` from a state of `previous`, without a bump."""
    spec, testing = loop.spec, state.test and state.test.phase.active
    state = state._replace(test=_test_after_change(spec, previous.spec, state))
    names = {signal.name for signal in (*spec.cvs, *spec.mvs) if signal.optional}
    orders = state.orders._replace(
        setpoint=_setpoints(spec, previous.spec, state),
        withdrawn=tuple(name for name in state.orders.withdrawn if name in names),
    )
    if loop.law is None and orders.target in (Mode.AUTO, Mode.SHADOW):
        orders = orders.tripped("the loop no longer has a law", Mode.OFF)
    state, same_signals = state._replace(orders=orders), layout(spec) == layout(previous.spec)
    rows: Sequence[Row] = state.tracking.rows()
    if same_signals:
        state = state._replace(watch=_watch(loop, previous, state))
    elif not testing and (fitted := rearranged(spec, previous.spec, state, rows)):
        state, rows = fitted[0]._replace(watch=Watch()), fitted[1]
    else:
        fresh = loop.initial_state()
        return fresh._replace(
            orders=orders._replace(manual=fresh.orders.manual),
            mode=state.mode,
            patience=state.patience,
            counters=state.counters,
            test=state.test,
        )
    if loop.law is None:
        return state._replace(tracking=Tracking())
    if same_signals and spec.period_s == previous.spec.period_s:
        return state._replace(tracking=handed_over(loop.law, previous.law, state.tracking))
    rows = resampled(rows, previous.spec.period_s, spec.period_s)
    return state._replace(tracking=rebuilt(loop.law, rows))


def with_other_sensors(loop: Loop, state: LoopState) -> LoopState:
    """CVs or DVs come from other tags now, and the difference is no disturbance."""
    blank = loop.initial_state().senses
    senses = blank._replace(mv=state.senses.mv, actuators=state.senses.actuators)
    tracking, watch = state.tracking.stopped(), state.watch.stopped()
    return state._replace(senses=senses, tracking=tracking, watch=watch)


def on_another_server(loop: Loop, state: LoopState) -> LoopState:
    """It may be another plant, such as the real one after a rehearsal: take it as it is found."""
    fresh, test = loop.initial_state(), state.test
    if test and test.phase.active:
        test = abandoned(test, loop.spec, state.senses, "the plant's address was changed")
    return with_other_sensors(loop, state)._replace(
        orders=state.orders._replace(manual=fresh.orders.manual),
        senses=fresh.senses,
        sent=fresh.sent,
        test=test,
    )


def resumed(loop: Loop, state: LoopState, downtime_s: float) -> LoopState:
    """Continue from a stored state after nothing scanned this loop for `downtime_s`."""
    spec, orders, fresh = loop.spec, state.orders, loop.initial_state()
    if downtime_s < 0:
        downtime_s = math.inf  # the clock was set back, so the true time is unknown
    patience = math.inf
    if orders.target is Mode.AUTO and not math.isinf(state.patience):
        # A loop that was still waiting from an earlier restart gets no new window.
        window_s = state.patience * spec.period_s if state.patience else spec.resume_within_s
        if downtime_s < window_s:
            patience = math.ceil((window_s - downtime_s) / spec.period_s)
        else:
            why = "outside" if spec.resume_within_s else "and the loop has no"
            orders = orders.tripped(f"the service restarted {why} resume_within", spec.fallback)
    if downtime_s > max(MANUAL_SURVIVES_S, spec.resume_within_s):
        orders = orders._replace(manual=fresh.orders.manual)
    # In lock-step no time passes, and there is no telling how many scans the journal lacks.
    tracking = state.tracking.paused(downtime_s / spec.period_s if downtime_s else math.inf)
    if state.detached:  # its inner setpoints may have jumped since it last read them
        tracking = tracking.stopped()
    senses = fresh.senses._replace(actuators=state.senses.actuators)
    if tracking.paused_for:
        dv = tuple(dv._replace(bad_for=dv.bad_for + tracking.paused_for) for dv in state.senses.dv)
        senses = senses._replace(dv=dv, dv_bias=state.senses.dv_bias)
    return fresh._replace(
        orders=orders,
        senses=senses,
        tracking=tracking,
        watch=state.watch.stopped(),
        patience=patience,
        counters=state.counters,
        test=_test_after_restart(spec, state, downtime_s),
    )


def _test_after_change(spec: LoopSpec, previous: LoopSpec, state: LoopState) -> Excitation | None:
    test, why = state.test, "the loop was reconfigured"
    if test is None or not test.phase.active or spec == previous:
        return test
    if layout(spec) != layout(previous):
        return abandoned(test, previous, state.senses, why)
    return aborted(test, spec, why)


def _test_after_restart(spec: LoopSpec, state: LoopState, downtime_s: float) -> Excitation | None:
    if state.test is None or not state.test.phase.active:
        return state.test
    test = aborted(state.test, spec, "the service restarted")
    return test._replace(return_within_s=test.return_within_s - downtime_s)


def _watch(loop: Loop, previous: Loop, state: LoopState) -> Watch:
    """A new model starts with a clean record; a new tuning does not."""
    if not (loop.watch and previous.watch and loop.watch.model == previous.watch.model):
        return Watch()
    return state.watch if loop.spec.period_s == previous.spec.period_s else state.watch.stopped()


def _setpoints(spec: LoopSpec, previous: LoopSpec, state: LoopState) -> tuple[float, ...]:
    """An operator's setpoint stands, unless the configured one was changed since."""
    standing = {
        (cv.name, cv.setpoint, cv.has_setpoint): value
        for cv, value in zip(previous.cvs, state.orders.setpoint, strict=True)
    }
    return tuple(
        clip(
            standing.get((cv.name, cv.setpoint, cv.has_setpoint), configured_setpoint(cv)),
            *cv.setpoint_limits,
        )
        for cv in spec.cvs
    )
