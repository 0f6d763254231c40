"""Keeps an alarm on until there is evidence that its cause is gone.

A scan raises only what it can see. With the link down, or just after a restart, it sees little, and
an alarm that cleared then would come back as new.
"""

import math
from typing import NamedTuple

from controller.loop.actuators import Actuator
from controller.loop.inputs import ScanInputs, is_good
from controller.loop.result import Alarm, AlarmKind
from controller.loop.senses import Senses
from controller.loop.signals import FROZEN, STALE, Signal
from controller.loop.spec import LoopSpec, Mode, MvSpec, SignalSpec

_LONGEST_PROBATION = 300  # scans


class Probation(NamedTuple):
    """What an MV has done since its read-back alarm was raised. Counts are scans with a write."""

    mv: str
    stood_at: float
    moved: bool = False
    doubted_for: int = 0  # up to the last scan at which it did not follow
    followed_for: int = 0  # since then
    passed: bool = False


class Latch(NamedTuple):
    alarms: tuple[Alarm, ...] = ()
    probations: tuple[Probation, ...] = ()


NO_ALARMS = Latch()


class Evidence(NamedTuple):
    """What one scan shows."""

    inputs: ScanInputs
    before: Senses
    now: Senses
    withdrawn: tuple[str, ...]
    target: Mode
    solved: bool  # the law gave an output


def latched(spec: LoopSpec, was: Latch, raised: tuple[Alarm, ...], evidence: Evidence) -> Latch:
    """The alarms `raised` by this scan, and the earlier ones that it has not disproved."""
    earlier = {probation.mv: probation for probation in was.probations}
    suspects = {a.signal for a in was.alarms + raised if a.kind is AlarmKind.READBACK}
    probations = {
        mv.name: _judged(mv, j, earlier.get(mv.name), evidence)
        for j, mv in enumerate(spec.mvs)
        if mv.name in suspects
    }
    renewed = {alarm[:2] for alarm in raised}
    kept = tuple(
        alarm
        for alarm in was.alarms
        if alarm[:2] not in renewed and _stands(spec, alarm, probations, evidence)
    )
    return Latch(raised + kept, tuple(probations.values()))


def _stands(
    spec: LoopSpec, alarm: Alarm, probations: dict[str, Probation], evidence: Evidence
) -> bool:
    """Of an alarm that this scan did not raise. The other kinds follow the loop's own state."""
    inputs, before, now, withdrawn, target, solved = evidence
    if alarm.kind is AlarmKind.SOLVE:
        return target in (Mode.AUTO, Mode.SHADOW) and not solved
    name = alarm.signal.partition(" ")[0]  # that of a flag is like "u wind-up"
    signals = (*spec.cvs, *spec.mvs, *spec.dvs)
    k = next((k for k, signal in enumerate(signals) if signal.name == name), None)
    if k is None or name in withdrawn:
        return False
    if alarm.kind is AlarmKind.SIGNAL:
        was, signal = ((senses.cv + senses.mv + senses.dv)[k] for senses in (before, now))
        return bool(inputs.fault) or _has_not_changed(signals[k], alarm.message, was, signal)
    if name not in (mvs := [mv.name for mv in spec.mvs]):
        return False
    if alarm.kind is AlarmKind.WRITE:
        written = inputs.written[mvs.index(name)] if inputs.written else None
        return target.writes and not inputs.hold and written is None
    # A standby writes nothing, and leaves the judgement to the host that does.
    return alarm.kind is AlarmKind.READBACK and not (probations[name].passed or inputs.mirrored)


def _has_not_changed(spec: SignalSpec, message: str, was: Signal, now: Signal) -> bool:
    """A signal that stood still must be seen to change, even if its checks have started afresh."""
    unseen = math.isnan(was.raw)
    if spec.frozen_ticks and FROZEN in message:
        return unseen or now.raw == was.raw
    return bool(spec.stale_ticks) and STALE in message and (unseen or now.stamp == was.stamp)


def _judged(mv: MvSpec, j: int, was: Probation | None, evidence: Evidence) -> Probation:
    """A read-back that only wanders will meet the writes now and then, the more so since a law
    writes close to it. So it has to copy a write, or stay with the writes for long enough."""
    before, now = evidence.before.actuators[j], evidence.now.actuators[j]
    if was is None or math.isnan(was.stood_at):
        was = Probation(mv.name, now.applied if math.isnan(before.applied) else before.applied)
    written = evidence.inputs.written[j] if evidence.inputs.written else None
    if not (written and is_good(written.status) and evidence.now.mv[j].fresh):
        return was._replace(passed=False)
    moved = was.moved or abs(now.applied - was.stood_at) > mv.readback_tolerance / 2
    receded = (now.applied - before.applied) * (now.accepted - now.applied) < 0
    doubted_for, followed_for = was.doubted_for, was.followed_for + 1
    if now.astray_for > 2 or (now.astray_for and receded):
        # The time for which it stood still says nothing of how fast it moves.
        doubted_for, followed_for = doubted_for + (0 if now.clamped else followed_for), 0
    served = moved and followed_for > min(2 * doubted_for + 6, _LONGEST_PROBATION)
    passed = not now.astray_for and (served or _copied(mv, before, now))
    return Probation(mv.name, was.stood_at, moved, doubted_for, followed_for, passed)


def _copied(mv: MvSpec, before: Actuator, now: Actuator) -> bool:
    """Whether the read-back moved to the very value written, in a way that is no accident."""
    step = abs(now.applied - before.applied)
    exact = abs(now.applied - now.accepted) <= 2e-7 * abs(now.applied)
    return exact and step > (0 if now.accepted != before.accepted else 2 * mv.readback_tolerance)
