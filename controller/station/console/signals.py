"""A loop's signals as the API describes them."""

import math
from collections.abc import Iterable

from controller.laws.steady_state import Constraint, Purpose, Reason
from controller.loop.inputs import NO_READING, Reading, is_good
from controller.loop.outputs import WIND_UP
from controller.loop.result import AlarmKind
from controller.loop.spec import CvSpec, MvSpec, SignalSpec
from controller.station.console.wire import Json, finite
from controller.station.deviations import SATURATED, margin
from controller.station.view import LoopView

_ALARMED = {
    AlarmKind.WRITE: "write refused",
    AlarmKind.READBACK: "not following",
    AlarmKind.MODEL: "oscillating",
}
_LIMITS = Constraint.LOW, Constraint.HIGH


def cv_reading(view: LoopView, i: int) -> Json:
    cv, value, fault = view.spec.cvs[i], math.nan, ""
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
        "held": cv.name not in view.deviations.found,
        "setpoint": finite(setpoint),
        "deviation": finite(deviation),
        "deviation_percent": finite(100 * deviation / (high - low)) if high > low else None,
        "setpoint_limits": _pair(cv.setpoint_limits),
        "zone": cv.zone and _pair(cv.zone),
        "scale": _pair((low, high)),
        "has_setpoint": cv.has_setpoint,
    }


def cv_detail(view: LoopView, i: int) -> Json:
    cv = view.spec.cvs[i]
    shown: Json = cv_reading(view, i) | _target(view, cv.name) | {"range": _pair(cv.range)}
    if view.config.optimises:
        shown |= {"priority": cv.priority, "zone_priority": cv.zone_priority, "cost": cv.cost}
    trouble = _trouble(view, shown) or view.deviations.found.get(cv.name, "")
    return shown | _condition(trouble, shown, "only measured" if cv.is_only_measured else "")


def mv_detail(view: LoopView, j: int) -> Json:
    mv, result = view.spec.mvs[j], view.record and view.record.result
    limit = result.limit[j] if result else ""
    shown = _in_service(view, mv) | _target(view, mv.name)
    shown |= {
        "applied": finite(result.applied[j]) if result else None,
        "output": finite(result.output[j]) if result else None,
        "manual": finite(view.manual(j)),
        "fault": _fault(view, mv),
        "status": _status(view, "mv", j),
        "limit": limit,
        "limits": _pair(mv.limits),
        "max_step": finite(mv.max_step),
        "scale": _pair(mv.limits),
        "range": _pair(view.config.mv_ranges[j]),
    }
    if view.config.optimises:
        steady = view.steady_state
        shown |= {"cost": mv.cost, "ideal": mv.ideal, "ideal_priority": mv.ideal_priority}
        shown["held_by"] = _held_by(steady.reason[j]) if steady else []
    trouble = _trouble(view, shown) or _mv_trouble(view, mv, limit, shown["applied"])
    shown |= _condition(trouble, shown, f"at {limit} limit" if limit else "")
    return shown | {"constrained": shown["constrained"] or bool(limit)}


def dv_detail(view: LoopView, k: int) -> Json:
    dv, reading = view.spec.dvs[k], view.record.inputs.dv[k] if view.record else NO_READING
    shown = {
        "name": dv.name,
        "unit": dv.unit,
        "value": finite(reading.value) if is_good(reading.status) else None,
        "fault": _fault(view, dv),
        "status": reading.status,
        "scale": _pair(dv.range),
        "range": _pair(dv.range),
        "measured": dv.measured,
        "estimate": finite(view.record.result.estimate_of(k)) if view.record else None,
    }
    if not dv.measured:
        return shown | _condition("", shown, "inferred")
    return shown | _condition(_trouble(view, shown), shown, "")


def _condition(trouble: str, shown: Json, otherwise: str) -> Json:
    """In a few words. A limit that an optimiser presses on is no trouble."""
    held = shown.get("constraint", "")
    if held == Constraint.SETPOINT:
        held = "following setpoint"
    elif held and held != Constraint.HELD:
        value, target = shown["applied" if "applied" in shown else "value"], shown["target"]
        near = margin(shown.get("limits") or shown["zone"], shown["range"])
        there = value is not None and target is not None and abs(value - target) <= near
        held = f"{'at' if there else 'going to'} {held}"
    constrained = shown.get("constraint") in (*_LIMITS, Constraint.HELD, Constraint.MODEL)
    words = trouble or held or otherwise
    return {"condition": words, "abnormal": bool(trouble), "constrained": constrained}


def _trouble(view: LoopView, shown: Json) -> str:
    """Of the kinds that any signal can have."""
    name, result = shown["name"], view.record and view.record.result
    if not shown.get("in_service", True):
        return "out of service"
    if result and name in result.out_of_service:
        return "dropped out"
    if shown["fault"]:
        return "bad"
    for kind, signal, _ in result.alarms if result else ():
        if signal == name and kind in _ALARMED:
            return _ALARMED[kind]
    ends = (end for end in ("High", "Low") if shown["status"].endswith(f"[{end}]"))
    return next((f"plant's {end.lower()} limit" for end in ends), "")


def _mv_trouble(view: LoopView, mv: MvSpec, limit: str, applied: float | None) -> str:
    low, high = mv.limits
    if limit == WIND_UP:
        return "wound up"
    if applied is not None and max(low - applied, applied - high) > mv.readback_tolerance:
        return "outside limits"
    costly = limit in SATURATED and view.deviations.found and not view.config.optimises
    return f"at {limit} limit" if costly else ""


def _held_by(reason: Reason) -> list[Json]:
    """What stops an MV, and then what it serves."""
    held = [(reason.until, reason.limit.value)]
    if reason.purpose is not Purpose.COST:
        held.append((reason.serves, reason.purpose.value))
    return [
        {"signal": signal, "constraint": constraint}
        for signal, constraint in dict.fromkeys(held)
        if signal and constraint and constraint != Constraint.HELD
    ]


def _target(view: LoopView, signal: str) -> Json:
    if not view.config.optimises:
        return {}
    target, constraint, price, why = view.target(signal)
    found = {"target": finite(target), "constraint": constraint, "shadow_price": finite(price)}
    return found | ({"why": why} if why else {})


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
