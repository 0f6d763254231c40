"""Carries a loop's mode, setpoints, manual values and trip from its owner to a standby."""

import math
from collections.abc import Iterable, Mapping

from controller.loop.actuators import clip
from controller.loop.handover import resumed
from controller.loop.loop import Loop
from controller.loop.orders import Orders
from controller.loop.spec import LoopSpec, Mode, SignalSpec
from controller.loop.state import LoopState
from controller.standby.records import Replica


def replica_of(spec: LoopSpec, state: LoopState, host: str, epoch: int) -> Replica:
    orders = state.orders
    # These change with every scan, and a standby can track the CVs for itself.
    tracked = spec.track_setpoint and state.mode in (Mode.OFF, Mode.MANUAL) and not state.patience
    return Replica(
        host,
        epoch,
        state.mode,
        state.patience,
        orders.requested,
        orders.trip,
        orders.fallback,
        {} if tracked else _named(spec.cvs, orders.setpoint),
        {**_named(spec.mvs, orders.manual), **_homes(spec, state)},
        list(orders.withdrawn),
        orders.last_command,
    )


def orders_from(replica: Replica, loop: Loop, own: Orders) -> Orders:
    """Fitted to this host's configuration, which may be a reload ahead or behind."""
    spec = loop.spec
    optional = {signal.name for signal in (*spec.cvs, *spec.mvs) if signal.optional}
    orders = Orders(
        Mode(replica.requested),
        tuple(
            clip(replica.setpoint.get(cv.name, value), *cv.setpoint_limits)
            if cv.has_setpoint
            else value
            for cv, value in zip(spec.cvs, own.setpoint, strict=True)
        ),
        tuple(replica.manual.get(mv.name, math.nan) for mv in spec.mvs),
        tuple(name for name in replica.withdrawn if name in optional),
        replica.trip,
        Mode(replica.fallback),
        replica.last_command,
    )
    if loop.law is None and orders.target in (Mode.AUTO, Mode.SHADOW):
        return orders.tripped("the loop has no law on this host", Mode.OFF)
    return orders


def taken_over(
    loop: Loop, state: LoopState, replica: Replica, gap_s: float, hot: bool
) -> LoopState:
    """The state in which to start controlling, `gap_s` after anybody last did.

    Unless that is `hot`, the loop is treated as after a restart, and may have to wait for an
    operator. Either way the law keeps what it has observed meanwhile.
    """
    spec = loop.spec
    orders = orders_from(replica, loop, state.orders)
    state = state._replace(orders=orders, patience=replica.patience)
    if not hot:
        cold = resumed(loop, state, gap_s)
        return state._replace(orders=cold.orders, patience=cold.patience, mode=Mode.OFF)
    # If the plant's watchdog was quicker than the takeover, resume_within says whether to wait.
    window = math.ceil(max(spec.resume_within_s - gap_s, 0) / spec.period_s)
    return state._replace(mode=Mode(replica.mode), patience=max(replica.patience, window))


def _homes(spec: LoopSpec, state: LoopState) -> Mapping[str, float]:
    """A plant test does not outlive its host, so the next owner is to put the MVs back."""
    return _named(spec.mvs, state.test.home) if state.test and state.test.home else {}


def _named(signals: Iterable[SignalSpec], values: Iterable[float]) -> Mapping[str, float]:
    pairs = zip(signals, values, strict=True)
    return {signal.name: value for signal, value in pairs if not math.isnan(value)}
