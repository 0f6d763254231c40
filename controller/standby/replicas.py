"""Carries a loop's mode, setpoints, manual values and trip from its owner to a standby."""

import math
from collections.abc import Iterable, Mapping

from controller.loop import reasons
from controller.loop.actuators import clip
from controller.loop.handover import resumed
from controller.loop.loop import Loop
from controller.loop.requests import Requests
from controller.loop.spec import LoopSpec, Mode, SignalSpec
from controller.loop.state import LoopState
from controller.standby.records import Replica


def replica_of(spec: LoopSpec, state: LoopState, host: str, epoch: int) -> Replica:
    requests = state.requests
    # These change with every scan, and a standby can track the CVs for itself.
    tracked = spec.track_setpoint and state.mode in (Mode.OFF, Mode.MANUAL) and not state.wait_ticks
    return Replica(
        host,
        epoch,
        state.mode,
        state.wait_ticks,
        requests.requested,
        requests.trip,
        requests.fallback,
        {} if tracked else _named(spec.cvs, requests.setpoint),
        {**_named(spec.mvs, requests.manual), **_homes(spec, state)},
        list(requests.withdrawn),
        requests.last_command,
    )


def requests_from(replica: Replica, loop: Loop, own: Requests) -> Requests:
    """Fitted to this host's configuration, which may be a reload ahead or behind."""
    spec = loop.spec
    optional = {signal.name for signal in (*spec.cvs, *spec.mvs) if signal.optional}
    requests = Requests(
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
    if loop.law is None and requests.target in (Mode.AUTO, Mode.SHADOW):
        return requests.tripped(reasons.NO_LAW_HERE(), Mode.OFF)
    return requests


def taken_over(
    loop: Loop, state: LoopState, replica: Replica, gap_s: float, hot: bool
) -> LoopState:
    """The state in which to start controlling, `gap_s` after anybody last did.

    Unless that is `hot`, the loop is treated as after a restart, and may have to wait for an
    operator. Either way the law keeps what it has observed meanwhile.
    """
    spec = loop.spec
    requests = requests_from(replica, loop, state.requests)
    state = state._replace(requests=requests, wait_ticks=replica.patience)
    if not hot:
        cold = resumed(loop, state, gap_s)
        return state._replace(requests=cold.requests, wait_ticks=cold.wait_ticks, mode=Mode.OFF)
    # If the plant's watchdog was quicker than the takeover, resume_within says whether to wait.
    window = math.ceil(max(spec.resume_within_s - gap_s, 0) / spec.period_s)
    return state._replace(mode=Mode(replica.mode), wait_ticks=max(replica.patience, window))


def _homes(spec: LoopSpec, state: LoopState) -> Mapping[str, float]:
    """A plant test does not outlive its host, so the next owner is to put the MVs back."""
    return _named(spec.mvs, state.test.home) if state.test and state.test.home else {}


def _named(signals: Iterable[SignalSpec], values: Iterable[float]) -> Mapping[str, float]:
    pairs = zip(signals, values, strict=True)
    return {signal.name: value for signal, value in pairs if not math.isnan(value)}
