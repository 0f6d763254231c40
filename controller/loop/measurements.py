"""The first stage of a scan: check the readings, and find what is wrong with the plant."""

import math
from typing import NamedTuple

from controller.frozen import Frozen
from controller.loop import reasons
from controller.loop.actuators import SCANS_TO_READBACK_ALARM, Actuator, follow
from controller.loop.calculated import Sources, calculate
from controller.loop.inputs import Reading, ScanInputs, is_good
from controller.loop.result import Alarm, AlarmKind
from controller.loop.signals import Signal, check
from controller.loop.spec import LoopSpec


class Unavailable(NamedTuple):
    """An MV that is not written, because the plant does not say that it would act on it."""

    mv: str
    reason: str
    unread_for: int = 0  # ticks for which its flag has been unreadable; 0 if the flag says no

    def lasted(self, spec: LoopSpec) -> int:
        """In ticks. A plain no is past coasting at once."""
        return self.unread_for or spec.coast_ticks + 1


class Measurements(Frozen, frozen=True):
    cv: tuple[Signal, ...]
    mv: tuple[Signal, ...]
    dv: tuple[Signal, ...]
    actuators: tuple[Actuator, ...]
    # Added to each DV before the law sees it. Feedback has already dealt with whatever a DV did
    # during a long failure, so its return must not look like a step.
    dv_bias: tuple[float, ...]
    unavailable: tuple[Unavailable, ...] = ()
    sources: Sources = ()

    @property
    def signals(self) -> tuple[Signal, ...]:
        return self.cv + self.mv + self.dv

    @property
    def unavailable_mvs(self) -> list[str]:
        return [entry.mv for entry in self.unavailable]


class Observation(Frozen, frozen=True):
    """What a scan has seen of the plant."""

    now: Measurements
    # The previous scan's measurements, what it wrote, and the limits that its outputs met.
    before: Measurements
    sent: tuple[float, ...]
    limit: tuple[str, ...]
    # As in `ScanInputs`.
    readbacks: tuple[Reading, ...]
    windup: tuple[int, ...]
    rate_share: tuple[float, ...]
    missed: int
    fault: str
    operating_point: float | None = None  # a schedule's signal, while it can be used


class Fault(NamedTuple):
    reason: str
    ticks: int  # for which it has lasted


class Health(Frozen, frozen=True):
    fault: Fault | None = None  # the longest-standing one that auto cannot live with
    out_of_service: tuple[str, ...] = ()
    alarms: tuple[Alarm, ...] = ()


HEALTHY = Health()


def no_measurements(spec: LoopSpec) -> Measurements:
    cvs, mvs, dvs = len(spec.cvs), len(spec.mvs), len(spec.dvs)
    blank = (Signal(),)
    return Measurements(blank * cvs, blank * mvs, blank * dvs, (Actuator(),) * mvs, (0.0,) * dvs)


def measure(
    spec: LoopSpec,
    was: Measurements,
    sent: tuple[float, ...],
    limit: tuple[str, ...],
    inputs: ScanInputs,
) -> Observation:
    ticks, fault = inputs.missed + 1, inputs.fault
    cv = []
    for i, sensor in enumerate(spec.cvs):  # a comprehension would cost a call
        cv.append(check(sensor, was.cv[i], inputs.cv[i], ticks, fault))
    calculated = None
    sources: Sources = ()
    if inputs.sources:
        calculated, sources = calculate(spec, was.cv + was.dv, was.sources, inputs)
        cv = [calculated.get(s.name, read) for s, read in zip(spec.cvs, cv, strict=True)]
    mv, actuators = [], []
    for j, s in enumerate(spec.mvs):
        mv.append(check(s, was.mv[j], inputs.mv[j], ticks, fault))
        written = inputs.written[j] if inputs.written else None
        pushed = limit[j] == "rate" and not inputs.rate_share
        actuators.append(follow(s, was.actuators[j], mv[j], written, sent[j], pushed))
    dv, dv_bias = [], []
    for k, d in enumerate(spec.dvs):
        before, bias = was.dv[k], was.dv_bias[k]
        # The law infers an unmeasured DV, which has no reading and so no fault.
        dv.append(check(d, before, inputs.dv[k], ticks, fault) if d.measured else Signal())
        if calculated:
            dv[k] = calculated.get(d.name, dv[k])
        if dv[k].fresh and before.bad_for > (0 if math.isnan(before.value) else spec.coast_ticks):
            bias = law_value(before, bias) - dv[k].value
        elif bias and d.transform and dv[k].fresh:
            # It is the linear value that is shifted, so that the DV's later steps keep their size.
            shift = d.linear(law_value(before, bias)) - d.linear(before.value)
            bias = d.from_linear(d.linear(dv[k].value) + shift) - dv[k].value
        dv_bias.append(bias)
    unavailable = was.unavailable if fault else ()
    if inputs.available and not fault:
        unavailable = _unavailable(spec, was, inputs)
    now = Measurements(
        tuple(cv), tuple(mv), tuple(dv), tuple(actuators), tuple(dv_bias), unavailable, sources
    )
    return Observation(
        now, was, sent, limit, inputs.mv, inputs.windup, inputs.rate_share, inputs.missed, fault
    )


def _unavailable(spec: LoopSpec, was: Measurements, inputs: ScanInputs) -> tuple[Unavailable, ...]:
    found, before = [], {entry.mv: entry.lasted(spec) for entry in was.unavailable}
    for mv, (value, status, _) in zip(spec.mvs, inputs.available, strict=True):
        if not is_good(status) or math.isnan(value):
            why = "is not a finite number" if is_good(status) else f"has status {status}"
            ticks = before.get(mv.name, 0) + 1 + inputs.missed
            found.append(Unavailable(mv.name, f"the available tag of {mv.name} {why}", ticks))
        elif not value:
            found.append(Unavailable(mv.name, f"{mv.name} is not available"))
    return tuple(found)


def with_refusals_forgiven(measurements: Measurements) -> Measurements:
    """A write's outcome is a scan old, so a new request for auto deserves a new try."""
    actuators = tuple(actuator._replace(refused_for=0) for actuator in measurements.actuators)
    return measurements._replace(actuators=actuators)


def law_value(dv: Signal, bias: float) -> float:
    """A DV as the law sees it. Only its changes matter, so one never yet read stands at 0."""
    return 0.0 if math.isnan(dv.value) else dv.value + bias


def assess(
    spec: LoopSpec, now: Measurements, withdrawn: tuple[str, ...], plant_fault: str
) -> Health:
    if not (withdrawn or now.unavailable) and _all_is_well(now):
        return HEALTHY
    unavailable = set(now.unavailable_mvs)
    if plant_fault:
        fault = Fault(plant_fault, min(signal.bad_for for signal in now.mv))
        known = (*withdrawn, *sorted(unavailable.difference(withdrawn)))
        return Health(fault, known, (Alarm(AlarmKind.PLANT, "", plant_fault),))

    found = signal_faults(spec, now)
    optional = {s.name for s in spec.cvs + spec.mvs if s.optional}
    vital = {s.name for s in spec.cvs + spec.mvs} - optional - unavailable
    faults = [Fault(alarm.message, ticks) for alarm, ticks in found if alarm.signal in vital]
    failed = {alarm.signal for alarm, ticks in found if ticks > spec.coast_ticks}
    failed |= {
        s.name for s, m in zip(spec.signals, now.signals, strict=True) if math.isnan(m.value)
    }
    out = (failed & optional).union(withdrawn)
    left = [entry for entry in now.unavailable if entry.mv not in out]
    if left and all(mv.name in out or mv.name in unavailable for mv in spec.mvs):
        last = min(left, key=lambda entry: entry.lasted(spec))
        faults.append(Fault(reasons.NONE_IN_SERVICE("MV", f": {last.reason}"), last.lasted(spec)))
    for kind, signals in (("CV", spec.cvs), ("MV", spec.mvs)):
        if all(s.name in out for s in signals):
            faults.append(Fault(reasons.NONE_IN_SERVICE(kind, ""), spec.coast_ticks + 1))
    # A cascade MV has no tag to fail: it only lacks a value until its inner loop has scanned.
    quiet = {mv.name for mv in spec.mvs if mv.cascade}.union(withdrawn)
    alarms = [alarm for alarm, _ in found if alarm.signal not in quiet]
    for mv, actuator in zip(spec.mvs, now.actuators, strict=True):
        if actuator.deviating_for >= SCANS_TO_READBACK_ALARM:
            values = f"{actuator.applied:g} after a write of {actuator.accepted:g}"
            alarms.append(Alarm(AlarmKind.READBACK, mv.name, f"{mv.name} reads back {values}"))
    longest = max(faults, key=lambda fault: fault.ticks, default=None)
    return Health(longest, tuple(sorted(out | unavailable)), tuple(alarms))


def _all_is_well(now: Measurements) -> bool:
    for signal in now.cv + now.mv + now.dv:
        if signal.fault:
            return False
    for actuator in now.actuators:  # noqa: SIM110, since a generator is several times slower
        if actuator.refusal or actuator.deviating_for:
            return False
    return True


def signal_faults(spec: LoopSpec, now: Measurements) -> list[tuple[Alarm, int]]:
    """Each bad signal and refused write, with the ticks that it has lasted."""
    faults = [
        (Alarm(AlarmKind.SIGNAL, s.name, f"{s.name} {signal.fault}"), signal.bad_for)
        for s, signal in zip(spec.signals, now.signals, strict=True)
        if signal.fault
    ]
    for mv, actuator in zip(spec.mvs, now.actuators, strict=True):
        if actuator.refusal:
            message = reasons.WRITE_FAILED(mv.name, actuator.refusal)
            faults.append((Alarm(AlarmKind.WRITE, mv.name, message), actuator.refused_for))
    return faults
