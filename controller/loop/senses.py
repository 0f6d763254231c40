"""A loop's view of the plant at one scan: its checked signals, and what is wrong with them."""

import math
from typing import NamedTuple

from controller.loop.actuators import SCANS_TO_READBACK_ALARM, Actuator, follow, pushed
from controller.loop.inputs import FLAG_UNREAD, ScanInputs, is_good
from controller.loop.modes import Trouble
from controller.loop.result import Alarm, AlarmKind
from controller.loop.signals import Signal, check
from controller.loop.spec import LoopSpec, Mode


class Unavailable(NamedTuple):
    """An MV that is not written, because the plant does not say that it would act on it."""

    mv: str
    reason: str
    unread_for: int = 0  # ticks for which its flag has been unreadable; 0 if the flag says no

    def lasted(self, spec: LoopSpec) -> int:
        """In ticks. A plain no is past coasting at once."""
        return self.unread_for or spec.coast_ticks + 1


class Senses(NamedTuple):
    cv: tuple[Signal, ...]
    mv: tuple[Signal, ...]
    dv: tuple[Signal, ...]
    actuators: tuple[Actuator, ...]
    # Added to each DV before the law sees it. Feedback has already dealt with whatever a DV did
    # during a long failure, so its return must not look like a step.
    dv_bias: tuple[float, ...]
    unavailable: tuple[Unavailable, ...] = ()

    def is_unavailable(self, mv: str) -> bool:
        return any(entry.mv == mv for entry in self.unavailable)


class Health(NamedTuple):
    trouble: Trouble | None = None
    out_of_service: tuple[str, ...] = ()
    alarms: tuple[Alarm, ...] = ()


HEALTHY = Health()


def blank_senses(spec: LoopSpec) -> Senses:
    cvs, mvs, dvs = len(spec.cvs), len(spec.mvs), len(spec.dvs)
    blank = (Signal(),)
    return Senses(blank * cvs, blank * mvs, blank * dvs, (Actuator(),) * mvs, (0.0,) * dvs)


def sense(
    spec: LoopSpec, was: Senses, inputs: ScanInputs, sent: tuple[float, ...], limit: tuple[str, ...]
) -> Senses:
    """`sent` and `limit` are the previous scan's."""
    ticks, fault = inputs.missed + 1, inputs.fault
    cv = [check(s, was.cv[i], inputs.cv[i], ticks, fault) for i, s in enumerate(spec.cvs)]
    mv, actuators = [], []
    for j, s in enumerate(spec.mvs):
        mv.append(check(s, was.mv[j], inputs.mv[j], ticks, fault))
        written = inputs.written[j] if inputs.written else None
        actuators.append(follow(s, was.actuators[j], mv[j], written, sent[j]))
        if written and limit[j] == "rate" and not inputs.rate_share:
            actuators[j] = pushed(s, was.actuators[j], actuators[j])
    dv, dv_bias = [], []
    for k, d in enumerate(spec.dvs):
        before, bias = was.dv[k], was.dv_bias[k]
        # The law infers an unmeasured DV, which has no reading and so no fault.
        dv.append(check(d, before, inputs.dv[k], ticks, fault) if d.measured else Signal())
        if dv[k].fresh and before.bad_for > (0 if math.isnan(before.value) else spec.coast_ticks):
            bias = law_value(before, bias) - dv[k].value
        dv_bias.append(bias)
    unavailable = was.unavailable if fault else ()
    if inputs.available and not fault:
        unavailable = _unavailable(spec, was, inputs)
    return Senses(tuple(cv), tuple(mv), tuple(dv), tuple(actuators), tuple(dv_bias), unavailable)


def _unavailable(spec: LoopSpec, was: Senses, inputs: ScanInputs) -> tuple[Unavailable, ...]:
    found, before = [], {entry.mv: entry.lasted(spec) for entry in was.unavailable}
    for mv, (value, status, _) in zip(spec.mvs, inputs.available, strict=True):
        if not is_good(status) or math.isnan(value):
            why = "is not a finite number" if is_good(status) else f"has status {status}"
            ticks = before.get(mv.name, 0) + 1 + inputs.missed
            found.append(Unavailable(mv.name, f"the available tag of {mv.name} {why}", ticks))
        elif not value:
            found.append(Unavailable(mv.name, f"{mv.name} is not available"))
    return tuple(found)


def with_refusals_forgiven(senses: Senses) -> Senses:
    """A write's outcome is a scan old, so a new request for auto deserves a new try."""
    actuators = tuple(actuator._replace(refused_for=0) for actuator in senses.actuators)
    return senses._replace(actuators=actuators)


def law_value(dv: Signal, bias: float) -> float:
    """A DV as the law sees it. Only its changes matter, so one never yet read stands at 0."""
    return 0.0 if math.isnan(dv.value) else dv.value + bias


def assess(spec: LoopSpec, senses: Senses, withdrawn: tuple[str, ...], plant_fault: str) -> Health:
    if not (withdrawn or senses.unavailable) and _all_is_well(senses):
        return HEALTHY
    unavailable = {entry.mv for entry in senses.unavailable}
    if plant_fault:
        ticks = min(signal.bad_for for signal in senses.mv)
        alarm = Alarm(AlarmKind.PLANT, "", plant_fault)
        known = (*withdrawn, *sorted(unavailable.difference(withdrawn)))
        return Health(Trouble(plant_fault, ticks), known, (alarm,))

    faults = _faults(spec, senses)
    optional = {s.name for s in (*spec.cvs, *spec.mvs) if s.optional}
    vital = {s.name for s in (*spec.cvs, *spec.mvs)} - optional - unavailable
    troubles = [Trouble(a.message, ticks) for a, ticks in faults if a.signal in vital]
    failed = {a.signal for a, ticks in faults if ticks > spec.coast_ticks}
    failed |= {s.name for s, c in zip(spec.cvs, senses.cv, strict=True) if math.isnan(c.value)}
    failed |= {s.name for s, m in zip(spec.mvs, senses.mv, strict=True) if math.isnan(m.value)}
    out = (failed & optional).union(withdrawn)
    left = [entry for entry in senses.unavailable if entry.mv not in out]
    if left and all(mv.name in out or mv.name in unavailable for mv in spec.mvs):
        last = min(left, key=lambda entry: entry.lasted(spec))
        troubles.append(Trouble(f"no MV is in service: {last.reason}", last.lasted(spec)))
    for kind, signals in (("CV", spec.cvs), ("MV", spec.mvs)):
        if all(s.name in out for s in signals):
            troubles.append(Trouble(f"no {kind} is in service", spec.coast_ticks + 1))
    # A cascade MV has no tag to fail: it only lacks a value until its inner loop has scanned.
    quiet = {mv.name for mv in spec.mvs if mv.cascade}.union(withdrawn)
    alarms = [alarm for alarm, _ in faults if alarm.signal not in quiet]
    return Health(
        max(troubles, key=lambda trouble: trouble.ticks, default=None),
        tuple(sorted(out | unavailable)),
        (*alarms, *_readback_alarms(spec, senses)),
    )


def flag_alarms(spec: LoopSpec, windup: tuple[int, ...]) -> tuple[Alarm, ...]:
    return tuple(
        Alarm(AlarmKind.SIGNAL, f"{mv.name} wind-up", f"a wind-up flag of {mv.name} cannot be read")
        for mv, flags in zip(spec.mvs, windup, strict=True)
        if flags & FLAG_UNREAD
    )


def availability_alarms(
    senses: Senses, withdrawn: tuple[str, ...], target: Mode
) -> tuple[Alarm, ...]:
    """While the loop is not meant to write, it is normal for the plant to keep an MV to itself."""
    return tuple(
        Alarm(AlarmKind.SIGNAL, f"{mv} available", reason)
        for mv, reason, unread_for in senses.unavailable
        if mv not in withdrawn and (unread_for or target.writes)
    )


def _all_is_well(senses: Senses) -> bool:
    for signal in senses.cv + senses.mv + senses.dv:
        if signal.fault:
            return False
    return not any(actuator.refusal or actuator.astray_for for actuator in senses.actuators)


def _faults(spec: LoopSpec, senses: Senses) -> list[tuple[Alarm, int]]:
    """Each bad signal and refused write, with the ticks that it has lasted."""
    specs = (*spec.cvs, *spec.mvs, *spec.dvs)
    faults = [
        (Alarm(AlarmKind.SIGNAL, s.name, f"{s.name} {signal.fault}"), signal.bad_for)
        for s, signal in zip(specs, senses.cv + senses.mv + senses.dv, strict=True)
        if signal.fault
    ]
    for mv, actuator in zip(spec.mvs, senses.actuators, strict=True):
        if actuator.refusal:
            message = f"the write of {mv.name} failed with {actuator.refusal}"
            faults.append((Alarm(AlarmKind.WRITE, mv.name, message), actuator.refused_for))
    return faults


def _readback_alarms(spec: LoopSpec, senses: Senses) -> list[Alarm]:
    return [
        Alarm(
            AlarmKind.READBACK,
            mv.name,
            f"{mv.name} reads back {actuator.applied:g} after a write of {actuator.accepted:g}",
        )
        for mv, actuator in zip(spec.mvs, senses.actuators, strict=True)
        if actuator.astray_for >= SCANS_TO_READBACK_ALARM
    ]
