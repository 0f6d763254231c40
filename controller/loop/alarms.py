"""Gathers a scan's alarms, and keeps each on until there is evidence that its cause is gone.

A scan raises only what it can see. With the link down, or just after a restart, it sees little, and
an alarm that cleared then would come back as new.
"""

import math
from typing import NamedTuple

from controller.frozen import Frozen
from controller.laws.interface import Decision
from controller.loop.actuators import IDLE, REFUSED, SCANS_TO_READBACK_ALARM
from controller.loop.commands import Taken
from controller.loop.inputs import FLAG_UNREAD, Interlocks
from controller.loop.measurements import Observation
from controller.loop.model_watch import Watch
from controller.loop.modes import UNSOLVED
from controller.loop.requests import Requests
from controller.loop.result import Alarm, AlarmKind
from controller.loop.signals import FROZEN, STALE, Signal
from controller.loop.spec import LoopSpec, Mode, MvSpec, SignalSpec

_LONGEST_OFF_DELAY = 300  # scans
_OSCILLATING = (
    "keeps oscillating: the model may no longer fit, or a valve sticks, or a disturbance cycles; "
    "run `steadyloop assess` to tell which, and `steadyloop refit` if it is the model"
)


class Recovery(NamedTuple):
    """What an MV has done since its read-back alarm was raised. Counts are scans with a write."""

    mv: str
    stood_at: float
    moved: bool = False
    failed_for: int = 0  # up to the last scan at which it did not follow
    followed_for: int = 0  # since then
    complete: bool = False


class Latch(Frozen, frozen=True):
    alarms: tuple[Alarm, ...] = ()
    recoveries: tuple[Recovery, ...] = ()


NO_ALARMS = Latch()


def raised(
    spec: LoopSpec,
    seen: Observation,
    requests: Requests,
    taken: Taken,
    unsolved: bool,
    watch: Watch,
) -> tuple[Alarm, ...]:
    """Besides those of the signals' checks."""
    found = []
    for j, flags in enumerate(() if seen.fault else seen.windup):
        if flags & FLAG_UNREAD:
            message = f"a wind-up flag of {spec.mvs[j].name} cannot be read"
            found.append(Alarm(AlarmKind.SIGNAL, f"{spec.mvs[j].name} wind-up", message))
    for mv, reason, unread_for in seen.now.unavailable:
        # While the loop is not meant to write, it is normal for the plant to keep an MV to itself.
        if mv not in requests.withdrawn and (unread_for or requests.target.writes):
            found.append(Alarm(AlarmKind.SIGNAL, f"{mv} available", reason))
    if requests.trip:
        found.append(Alarm(AlarmKind.TRIP, "", f"left {requests.requested}: {requests.trip}"))
    if unsolved:
        found.append(Alarm(AlarmKind.SOLVE, "", UNSOLVED))
    if taken.testing and taken.test and (outcome := taken.test.progress.outcome):
        found.append(Alarm(AlarmKind.TEST, "", f"the plant test was aborted: {outcome}"))
    if finding := watch.finding:
        found.append(Alarm(AlarmKind.MODEL, "", finding))
    for i, swing in enumerate(watch.swings):
        if swing.sustained:
            name = spec.cvs[i].name
            found.append(Alarm(AlarmKind.MODEL, name, f"{name} {_OSCILLATING}"))
    return tuple(found)


def latched(
    spec: LoopSpec,
    was: Latch,
    raised: tuple[Alarm, ...],
    seen: Observation,
    requests: Requests,
    interlocks: Interlocks,
    decision: Decision | None,
) -> Latch:
    """The alarms `raised` by this scan, and the earlier ones that it has not disproved."""
    if not (raised or was.alarms):
        return NO_ALARMS
    earlier = {recovery.mv: recovery for recovery in was.recoveries}
    suspects = {a.signal for a in was.alarms + raised if a.kind is AlarmKind.READBACK}
    recoveries = {
        mv.name: _recovery(mv, j, earlier.get(mv.name), seen)
        for j, mv in enumerate(spec.mvs)
        if mv.name in suspects
    }

    def stands(alarm: Alarm) -> bool:
        """The kinds not named here follow the loop's own state, which a restart keeps."""
        if alarm.kind is AlarmKind.SOLVE:
            return requests.target in (Mode.AUTO, Mode.SHADOW) and not decision
        name = alarm.signal.partition(" ")[0]  # that of a flag is like "u wind-up"
        names, mvs = [signal.name for signal in spec.signals], spec.names.mv
        if name not in names or name in requests.withdrawn:
            return False
        if alarm.kind is AlarmKind.SIGNAL:
            k = names.index(name)
            pair = seen.before.signals[k], seen.now.signals[k]
            return bool(seen.fault) or _has_not_changed(spec.signals[k], alarm.message, *pair)
        if alarm.kind is AlarmKind.WRITE and name in mvs:
            untried = seen.now.actuators[mvs.index(name)].state is IDLE
            return untried and requests.target.writes and not interlocks.hold
        if alarm.kind is AlarmKind.READBACK and name in mvs:
            # A standby writes nothing, and leaves the judgement to the host that does.
            return not (recoveries[name].complete or interlocks.mirrored)
        return False

    renewed = {alarm[:2] for alarm in raised}
    kept = tuple(alarm for alarm in was.alarms if alarm[:2] not in renewed and stands(alarm))
    return Latch(raised + kept, tuple(recoveries.values()))


def _has_not_changed(spec: SignalSpec, message: str, was: Signal, now: Signal) -> bool:
    """A signal that stood still must be seen to change, even if its checks have started afresh."""
    unseen = math.isnan(was.raw)
    if spec.frozen_ticks and FROZEN in message:
        return unseen or now.raw == was.raw
    return bool(spec.stale_ticks) and STALE in message and (unseen or now.stamp == was.stamp)


def _recovery(mv: MvSpec, j: int, was: Recovery | None, seen: Observation) -> Recovery:
    """A read-back that only wanders will meet the writes now and then, the more so since a law
    writes close to it. So it has to copy a write, or stay with the writes for long enough."""
    before, now, tolerance = seen.before.actuators[j], seen.now.actuators[j], mv.readback_tolerance
    if was is None or math.isnan(was.stood_at):
        was = Recovery(mv.name, now.applied if math.isnan(before.applied) else before.applied)
    if now.state in (IDLE, REFUSED) or not seen.now.mv[j].fresh:
        return was._replace(complete=False)
    step, gap = now.applied - before.applied, now.accepted - now.applied
    moved = was.moved or abs(now.applied - was.stood_at) > tolerance / 2
    failed_for, followed_for = was.failed_for, was.followed_for + 1
    if now.deviating_for >= SCANS_TO_READBACK_ALARM or (now.deviating_for and step * gap < 0):
        # The time for which it stood still says nothing of how fast it moves.
        failed_for, followed_for = failed_for + (0 if now.clamped else followed_for), 0
    stayed = moved and followed_for > min(2 * failed_for + 6, _LONGEST_OFF_DELAY)
    # A small step onto a write that stands still could be an accident.
    least_step = 0 if now.accepted != before.accepted else 2 * tolerance
    copied = abs(gap) <= 2e-7 * abs(now.applied) and abs(step) > least_step
    complete = not now.deviating_for and (stayed or copied)
    return Recovery(mv.name, was.stood_at, moved, failed_for, followed_for, complete)
