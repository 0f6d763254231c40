"""The tags through which operators watch and drive a loop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from controller.loop.inputs import GOOD, Action, Reading, is_good
from controller.loop.result import ScanResult
from controller.loop.spec import MvSpec, SignalSpec
from controller.models.schedule import ModelSchedule
from controller.security.users import Role
from controller.station.alarm_tags import alarm_tags
from controller.station.alarms import Alarms
from controller.station.changes import Changes
from controller.station.excitation_tags import excitation_tags
from controller.station.setting_tags import setting_tags
from controller.station.tags import Ask, Tag
from controller.station.view import LoopView

_NOT_YET = "BadWaitingForInitialData"
_OLD = "UncertainLastUsableValue"

_commanded = partial(Tag, role=Role.OPERATOR)


def all_loop_tags(view: LoopView, alarms: Alarms, online: Callable[[], Changes]) -> Iterator[Tag]:
    """But for those of a standby pair. `online` gives the loop's online changes."""
    yield from loop_tags(view)
    yield from excitation_tags(view)
    yield from alarm_tags(alarms, view.name)
    yield from setting_tags(view, online)
    yield from _from_plant_tags(view, alarms)


def loop_tags(view: LoopView) -> Iterator[Tag]:
    period_s = view.spec.period_s
    yield _commanded(
        "RequestedMode",
        str,
        lambda: view.requested.value,
        "off, manual, shadow or auto",
        effect=Ask(Action.MODE),
    )
    yield Tag("Mode", str, lambda: view.mode.value, "The actual mode")
    yield Tag("ModeReason", str, lambda: view.reason, "Why the mode differs from the request")
    yield Tag("Scans", int, lambda: view.counters.scans, "Scans made")
    yield Tag("Overruns", int, lambda: view.counters.overruns, "Ticks lost")
    yield Tag("Period", float, lambda: period_s, "The time between scans", "s")
    yield Tag("TimeInAuto", float, lambda: view.counters.in_auto * period_s, "Time in auto", "s")
    yield Tag(
        "TimeAtLimit",
        float,
        lambda: view.counters.at_limit * period_s,
        "Time in auto with some output at a limit",
        "s",
    )
    yield Tag(
        "GivenUp",
        str,
        _last(view, lambda result: ", ".join(result.given_up), ""),
        "The zone limits that cannot be held at steady state",
    )
    yield Tag("LastRefusal", str, lambda: view.last_refusal, "The last write refused, and why")
    for i in range(len(view.spec.cvs)):
        yield from _cv_tags(view, i)
    for j in range(len(view.spec.mvs)):
        yield from _mv_tags(view, j)
    for k in range(len(view.spec.dvs)):
        yield _dv_tag(view, k)
    if view.config.optimises:
        yield from _optimiser_tags(view)
    if view.config.schedule:
        yield from _schedule_tags(view, view.config.schedule)


def _from_plant_tags(view: LoopView, alarms: Alarms) -> Iterator[Tag]:
    def refused() -> tuple[int, str]:
        names = [f"{view.name}.{entry.name}" for entry in view.config.tags.from_plant]
        for alarm in alarms.listed(view.name):
            if alarm.active and alarm.kind == "command" and alarm.subject in names:
                return names.index(alarm.subject) + 1, alarm.message
        return 0, ""

    if view.config.tags.from_plant:
        about = "The place in from_plant of the entry whose value was refused; 0 if none was"
        yield Tag("FromPlant.Refused", int, lambda: refused()[0], about)
        yield Tag("FromPlant.Reason", str, lambda: refused()[1], "Why it was refused")


def _schedule_tags(view: LoopView, schedule: ModelSchedule) -> Iterator[Tag]:
    unit = next(signal.unit for signal in view.spec.signals if signal.name == schedule.on)

    def in_use(result: ScanResult) -> float:
        return math.nan if result.operating_point is None else result.operating_point

    yield Tag("Schedule.On", str, lambda: schedule.on, "The signal that the schedule follows")
    yield Tag(
        "Schedule.Value",
        float,
        _last(view, in_use, math.nan),
        f"The value of {schedule.on} whose design is in force; held while it is bad",
        unit,
        (schedule.points[0], schedule.points[-1]),
        status=partial(_scan_status, view),
    )
    for n, at in enumerate(schedule.points, 1):
        about = f"The value of {schedule.on} at which Tuning.Point{n} holds"
        yield Tag(f"Schedule.Point{n}", float, partial(float, at), about, unit)


def _optimiser_tags(view: LoopView) -> Iterator[Tag]:
    spec = view.spec
    of_loop = (
        Tag(
            "CostRate",
            float,
            _last(view, lambda result: result.cost_rate, math.nan),
            "The cost per hour at the present readings",
            "1/h",
            status=partial(_scan_status, view),
        ),
        Tag("Yielding", str, lambda: ", ".join(view.yielding), "The setpoints that cannot be held"),
    )
    # These names were once free for signals, and such a signal keeps its folder.
    yield from (tag for tag in of_loop if all(tag.name != each.name for each in spec.signals))
    for signal in (*spec.cvs, *spec.mvs):
        yield from _target_tags(view, signal)


def _target_tags(view: LoopView, signal: SignalSpec) -> Iterator[Tag]:
    name, now = signal.name, partial(view.target, signal.name)
    yield Tag(
        f"{name}.Target",
        float,
        lambda: now().target,
        "Where it is heading in the steady state",
        signal.unit,
    )
    yield Tag(
        f"{name}.Constraint",
        str,
        lambda: now().constraint,
        "What holds it: setpoint, low limit, high limit, ideal value, model range, held or nothing",
    )
    yield Tag(
        f"{name}.ShadowPrice",
        float,
        lambda: now().shadow_price,
        "The cost saved per hour by one more unit of room at that limit",
        f"1/(h {signal.unit})" if signal.unit else "1/h",
    )
    if isinstance(signal, MvSpec):
        yield Tag(f"{name}.Why", str, lambda: now().why, "Why it is moved, or is not")


def _cv_tags(view: LoopView, i: int) -> Iterator[Tag]:
    cv = view.spec.cvs[i]

    def measured() -> Reading:
        if view.record is None:
            return Reading(math.nan, _NOT_YET)
        reading, result = view.record.inputs.cv[i], view.record.result
        if result.cv_fault[i] and is_good(reading.status):
            return Reading(result.cv[i], _OLD)  # the plant vouches for it, and the checks do not
        return reading

    def predicted(result: ScanResult) -> float:
        return math.nan if result.cv_fault[i] else result.cv[i] - result.prediction_error[i]

    yield _commanded(
        f"{cv.name}.Setpoint",
        float,
        partial(view.setpoint, i),
        "The value to control to",
        cv.unit,
        cv.setpoint_limits,
        effect=Ask(Action.SETPOINT, cv.name),
    )
    yield _measurement(view, f"{cv.name}.Value", cv.unit, cv.range, measured)
    yield Tag(
        f"{cv.name}.Fault",
        str,
        _last(view, lambda result: result.cv_fault[i], ""),
        "Why the last reading was not used",
    )
    yield Tag(
        f"{cv.name}.Prediction",
        float,
        _last(view, predicted, math.nan),
        "The measurement that the model expected",
        cv.unit,
        cv.range,
    )
    yield Tag(
        f"{cv.name}.PredictionError",
        float,
        _last(view, lambda result: result.prediction_error[i], math.nan),
        "How far the measurement is from what the model expected",
        cv.unit,
    )
    yield from _service_tags(view, cv.name)


def _mv_tags(view: LoopView, j: int) -> Iterator[Tag]:
    mv = view.spec.mvs[j]

    def output(result: ScanResult) -> float:
        return result.applied[j] if math.isnan(result.output[j]) else result.output[j]

    def applied() -> Reading:
        if view.record is None:
            return Reading(math.nan, _NOT_YET)
        return Reading(view.record.result.applied[j], view.record.inputs.mv[j].status)

    yield _commanded(
        f"{mv.name}.Manual",
        float,
        partial(view.manual, j),
        "The output in manual; follows the applied value otherwise",
        mv.unit,
        mv.limits,
        effect=Ask(Action.MANUAL, mv.name),
    )
    yield Tag(
        f"{mv.name}.Output",
        float,
        _last(view, output, math.nan),
        "What is written; in shadow, what auto would write",
        mv.unit,
        mv.limits,
        status=partial(_scan_status, view),
    )
    yield _measurement(view, f"{mv.name}.Applied", mv.unit, view.config.mv_ranges[j], applied)
    yield Tag(
        f"{mv.name}.ActiveLimit",
        str,
        _last(view, lambda result: result.limit[j], ""),
        "low, high, rate, wind-up, out of service, or nothing",
    )
    yield from _service_tags(view, mv.name)


def _dv_tag(view: LoopView, k: int) -> Tag:
    dv = view.spec.dvs[k]
    if not dv.measured:
        return Tag(
            f"{dv.name}.Estimate",
            float,
            _last(view, lambda result: result.estimate_of(k), math.nan),
            "How far the load has moved since the law started, as inferred from the CVs",
            dv.unit,
            status=partial(_scan_status, view),
        )

    def measured() -> Reading:
        return view.record.inputs.dv[k] if view.record else Reading(math.nan, _NOT_YET)

    return _measurement(view, f"{dv.name}.Value", dv.unit, dv.range, measured)


def _service_tags(view: LoopView, signal: str) -> Iterator[Tag]:
    yield _commanded(
        f"{signal}.InService",
        bool,
        lambda: signal not in view.requests.withdrawn,
        "False while an operator keeps an optional signal out of control",
        effect=Ask(Action.IN_SERVICE, signal),
    )
    yield Tag(
        f"{signal}.InUse",
        bool,
        _last(view, lambda result: signal not in result.out_of_service, False),
        "False while the signal is out of service, by an operator's choice or by a fault",
    )


def _measurement(
    view: LoopView, name: str, unit: str, span: tuple[float, float], read: Callable[[], Reading]
) -> Tag:
    return Tag(
        name,
        float,
        lambda: read().value,
        "As read from the plant, with the plant's status",
        unit,
        span,
        status=lambda: _status(view, read().status),
    )


def _scan_status(view: LoopView) -> str:
    return _status(view, GOOD if view.record else _NOT_YET)


def _status(view: LoopView, status: str) -> str:
    return _OLD if is_good(status) and not view.scanning else status


def _last(view: LoopView, pick: Callable[[ScanResult], Any], missing: Any) -> Callable[[], Any]:
    return lambda: pick(view.record.result) if view.record else missing
