"""The third stage of a scan: the actual mode, from the request and whatever stands in its way."""

import math

from controller.frozen import Frozen
from controller.loop import manual, reasons
from controller.loop.actuators import clip
from controller.loop.inputs import Interlocks
from controller.loop.measurements import Fault, Health, Observation
from controller.loop.requests import Requests
from controller.loop.spec import AUTO, MANUAL, OFF, LoopSpec, Mode

UNSOLVED = reasons.UNSOLVED()


class Settled(Frozen, frozen=True):
    requests: Requests
    mode: Mode
    reason: str = ""
    waiting: bool = False  # for the plant, after a start


def settle(
    spec: LoopSpec,
    requests: Requests,
    was: Mode,
    health: Health,
    unsolved_for: int,
    seen: Observation,
    interlocks: Interlocks,
) -> Settled:
    """docs/faults.md describes the modes, and coasting, tripping and waiting."""
    target, denied, fault = requests.target, interlocks.denied, health.fault
    if not target.writes:
        return Settled(requests, target, requests.trip)
    if interlocks.hold:
        return Settled(requests, OFF, interlocks.hold)

    if unsolved_for > 1 and unsolved_for > spec.coast_ticks:
        fault = Fault(UNSOLVED, unsolved_for)
    unfit = fault.reason if fault and target is AUTO else ""
    # Until a loop first gets its mode, a missing plant is no fault: nothing was being controlled.
    if interlocks.wait_ticks > seen.missed and (obstacle := seen.fault or denied or unfit):
        return Settled(requests, OFF, requests.trip or reasons.WAITING(obstacle), waiting=True)
    if denied:
        reason = reasons.THEN_DENIED(requests.trip, denied) if requests.trip else denied
        return Settled(requests.tripped(reason, OFF), OFF, reason)
    if not (fault and unfit):
        return Settled(requests, target, requests.trip)
    if fault.ticks > spec.coast_ticks:
        return Settled(requests.tripped(unfit, spec.fallback), spec.fallback, unfit)
    if was is AUTO:
        return Settled(requests, AUTO, reasons.COASTING(unfit))
    return Settled(requests, MANUAL if was is MANUAL else OFF, reasons.WAITING(unfit))


def with_tracked_values(
    spec: LoopSpec, settled: Settled, remote: tuple[tuple[int, float], ...], seen: Observation
) -> Requests:
    """Fill in the setpoints and manual values that follow something else in this mode."""
    requests, mode, waiting = settled.requests, settled.mode, settled.waiting
    track = spec.track_setpoint and not waiting and mode in (OFF, MANUAL)
    if track or remote or math.isnan(sum(requests.setpoint)):
        setpoint, cascaded = list(requests.setpoint), dict(remote)
        for i, (cv, signal) in enumerate(zip(spec.cvs, seen.now.cv, strict=True)):
            if i in cascaded:
                setpoint[i] = clip(cascaded[i], *cv.setpoint_limits)
            elif signal.fresh and cv.has_setpoint and (track or math.isnan(setpoint[i])):
                setpoint[i] = clip(signal.value, *cv.setpoint_limits)
        requests = requests._replace(setpoint=tuple(setpoint))

    if mode is MANUAL:
        if seen.fault or not math.isnan(sum(requests.manual)):
            return requests
        return requests._replace(manual=manual.filled(requests.manual, seen))
    if waiting or all(map(math.isnan, requests.manual)):
        return requests
    return requests._replace(manual=(math.nan,) * len(spec.mvs))
