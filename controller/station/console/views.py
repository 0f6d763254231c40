"""A loop as the API describes it."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from controller.loop.inputs import NO_READING, Reading, is_good
from controller.loop.result import AlarmKind
from controller.loop.spec import CvSpec, MvSpec, SignalSpec
from controller.station.alarms import Alarm
from controller.station.console.wire import RefusedError, finite
from controller.station.station import Station
from controller.station.view import LoopView

Json: TypeAlias = dict[str, Any]


def loop_named(station: Station, name: str) -> LoopView:
    if name not in station.loops:
        raise RefusedError(404, f'there is no loop named "{name[:80]}"')
    return station.loops[name]


def present(station: Station, view: LoopView) -> float:
    """Now, on the loop's own clock. In lock-step that is the plant's."""
    lock_step = station.config.plants[view.config.tags.plant].lock_step
    return view.time if lock_step and view.time else time.time()


def alarm_counts(alarms: Sequence[Alarm]) -> Json:
    return {
        "active": sum(alarm.active for alarm in alarms),
        "unacknowledged": sum(not alarm.acknowledged for alarm in alarms),
    }


def plants_up(station: Station) -> set[str]:
    return {link.plant for link in station.links.values() if link.up}


def summary(station: Station, view: LoopView, up: set[str]) -> Json:
    """A row of the overview. Of several CVs it has a bad one, else the furthest off its target."""
    worst = max(_cvs(view), key=lambda cv: (bool(cv["fault"]), abs(cv["deviation_percent"] or 0)))
    return _heading(station, view, up) | {"worst_cv": worst}


def detail(station: Station, view: LoopView) -> Json:
    optimises = view.config.optimises
    return _heading(station, view, plants_up(station)) | {
        "now": present(station, view),
        "law": view.config.law_type,
        "period_s": view.spec.period_s,
        "scans": view.counters.scans,
        "overruns": view.counters.overruns,
        "given_up": view.record.result.given_up if view.record else (),
        "out_of_service": view.record.result.out_of_service if view.record else (),
        "tripped": bool(view.requests.trip),
        "plant_test": view.test.phase,
        "cv": [cv | _target(view, cv["name"]) for cv in _cvs(view)],
        "mv": [_mv(view, j, mv) | _target(view, mv.name) for j, mv in enumerate(view.spec.mvs)],
        "dv": [_dv(view, k, dv) for k, dv in enumerate(view.spec.dvs)],
        "cost_rate": finite(view.record.result.cost_rate) if view.record and optimises else None,
        "yielding": view.yielding if optimises else (),
        "schedule": _schedule(view),
    }


def _schedule(view: LoopView) -> Json | None:
    if not view.config.schedule:
        return None
    value = view.record.result.operating_point if view.record else None
    return {"on": view.config.schedule.on, "value": value}


def _target(view: LoopView, signal: str) -> Json:
    if not view.config.optimises:
        return {}
    target, constraint, price, why = view.target(signal)
    found = {"target": finite(target), "constraint": constraint, "shadow_price": finite(price)}
    return found | ({"why": why} if signal in view.spec.names.mv else {})


def _heading(station: Station, view: LoopView, up: set[str]) -> Json:
    return {
        "name": view.name,
        "plant": view.config.tags.plant,
        "link_up": view.config.tags.plant in up,
        "scanning": view.scanning,
        "scanned_at": view.time or None,
        "mode": view.mode,
        "requested_mode": view.requested,
        "reason": view.reason,
        "alarms": alarm_counts(station.alarms.listed(view.name)),
        "ownership": station.standby and station.standby.peers.ownership(view.name)._asdict(),
    }


def _cvs(view: LoopView) -> list[Json]:
    return [_cv(view, i, cv) for i, cv in enumerate(view.spec.cvs)]


def _cv(view: LoopView, i: int, cv: CvSpec) -> Json:
    value, fault = math.nan, ""
    if record := view.record:
        value, fault = record.result.cv[i], record.result.cv_fault[i]
        if fault and not record.inputs.fault:
            fault = f"{cv.name} {fault}"
    zone = None if cv.has_setpoint else cv.zone
    setpoint = math.nan if zone else view.setpoint(i)
    target = min(max(value, zone[0]), zone[1]) if zone else setpoint
    deviation = math.nan if fault else value - target
    low, high = cv.range if zone else cv.setpoint_limits
    return _in_service(view, cv) | {
        "value": finite(value),
        "fault": fault,
        "status": _status(view, "cv", i),
        "setpoint": finite(setpoint),
        "deviation": finite(deviation),
        "deviation_percent": finite(100 * deviation / (high - low)) if high > low else None,
        "setpoint_limits": _pair(cv.setpoint_limits),
        "zone": cv.zone and _pair(cv.zone),
        "scale": _pair((low, high)),
        "has_setpoint": cv.has_setpoint,
    }


def _mv(view: LoopView, j: int, mv: MvSpec) -> Json:
    result = view.record and view.record.result
    return _in_service(view, mv) | {
        "applied": finite(result.applied[j]) if result else None,
        "output": finite(result.output[j]) if result else None,
        "manual": finite(view.manual(j)),
        "fault": _fault(view, mv),
        "status": _status(view, "mv", j),
        "limit": result.limit[j] if result else "",
        "limits": _pair(mv.limits),
        "max_step": finite(mv.max_step),
        "scale": _pair(mv.limits),
    }


def _dv(view: LoopView, k: int, dv: SignalSpec) -> Json:
    reading = view.record.inputs.dv[k] if view.record else NO_READING
    return {
        "name": dv.name,
        "unit": dv.unit,
        "value": finite(reading.value) if is_good(reading.status) else None,
        "fault": _fault(view, dv),
        "status": reading.status,
        "scale": _pair(dv.range),
        "measured": dv.measured,
        "estimate": finite(view.record.result.estimate_of(k)) if view.record else None,
    }


def _in_service(view: LoopView, signal: CvSpec | MvSpec) -> Json:
    return {
        "name": signal.name,
        "unit": signal.unit,
        "optional": signal.optional,
        "in_service": signal.name not in view.requests.withdrawn,
    }


def _status(view: LoopView, kind: str, index: int) -> str:
    reading: Reading = getattr(view.record.inputs, kind)[index] if view.record else NO_READING
    return reading.status


def _fault(view: LoopView, signal: SignalSpec) -> str:
    """A scan reports the faults of MVs and DVs only as alarms."""
    names = signal.name, f"{signal.name} available"
    for kind, name, message in view.record.result.alarms if view.record else ():
        if kind is AlarmKind.PLANT or (kind is AlarmKind.SIGNAL and name in names):
            return message
    return ""


def _pair(bounds: Iterable[float]) -> list[float | None]:
    return [finite(bound) for bound in bounds]
