"""Follows what the plant did with each MV's writes. docs/actuators.md has the table of states."""

import math
from enum import StrEnum
from typing import NamedTuple

from controller.frozen import Frozen
from controller.loop.inputs import Written, is_good
from controller.loop.signals import Signal
from controller.loop.spec import MvSpec

# A valve may take a scan or two to arrive before its read-back counts as wrong.
SCANS_TO_READBACK_ALARM = 3
# It may stand still for this many, and twice its longest pause, before a law plans without it.
SCANS_TO_CLAMPED = 10
_LONGEST_PAUSE = 60  # anything longer was a clamp, and says nothing of how the valve moves
# Up to this many tolerances from the write, a valve may only be sticking, and needs a harder push.
_STICKING = 5
_LONGEST_DELAY = 12  # scans that a plant may take to copy a write


class ActuatorState(StrEnum):
    IDLE = "idle"  # the last scan wrote nothing
    REFUSED = "refused"  # the write failed
    FOLLOWING = "following"  # the read-back agrees with the write
    LATE = "late"  # the write has yet to show, in a plant that always copies it in the end
    DEVIATING = "deviating"  # the read-back differs, but only just, or by a steady offset
    HELD_BACK = "held back"  # the plant has stopped following the writes
    CLAMPED = "clamped"  # it has stood for longer than a slow valve or a coarse read-back would


IDLE, REFUSED, FOLLOWING, LATE, DEVIATING, HELD_BACK, CLAMPED = ActuatorState


class Timing(NamedTuple):
    """What has been seen of an MV's speed, in scans."""

    longest_delay: int = 0  # until the plant copies a write
    last_delay: int = 0
    longest_pause: int = 0  # for which the read-back stood away from the writes, and then moved on


class Actuator(Frozen, frozen=True):
    applied: float = math.nan  # the read-back, else the last acknowledged write
    accepted: float = math.nan  # the last acknowledged write
    # Where the next move starts: the last write if the read-back agrees with it, else the
    # read-back. Starting from a read-back that is slightly off would add its error at every scan.
    position: float = math.nan
    # What the law is told: the position before the tag's type rounded it, so small moves add up.
    law_position: float = math.nan
    state: ActuatorState = IDLE
    bias: float = 0.0  # a steady offset of the read-back from the writes
    finest_step: float = math.inf  # of the read-back: it cannot show anything smaller
    answered: float = math.nan  # the write at which the read-back last moved
    timing: Timing = Timing()
    blocked: float = 0.0  # read-back less write, while the writes go on and it stands still
    deviating_for: int = 0  # scans in a row at which the read-back differed from the write
    refusal: str = ""  # the status of the last write, if it failed
    refused_for: int = 0
    pending: tuple[float, ...] = ()  # the writes that the plant has yet to copy, oldest first
    # A standstill away from the writes: its scans, its place, and the largest step within it.
    still_for: int = 0
    still_at: float = math.nan
    noise: float = 0.0
    # How far writes at the rate limit should have moved the read-back, and from where.
    pushed: float = 0.0
    pushed_from: float = math.nan

    @property
    def clamped(self) -> bool:
        return self.still_for >= SCANS_TO_CLAMPED + 2 * self.timing.longest_pause

    @property
    def held_back(self) -> bool:
        """A clamped MV is not, once the writes have come back to it."""
        lasting = self.deviating_for >= SCANS_TO_READBACK_ALARM and self.position != self.accepted
        return (lasting or bool(self.blocked)) and self.state is not LATE

    @property
    def stalled(self) -> bool:
        """Held back, and not merely slow."""
        return self.held_back and (bool(self.blocked) or self.clamped)


def follow(
    spec: MvSpec,
    was: Actuator,
    readback: Signal,
    written: Written | None,
    sent: float,
    pushed: bool,
) -> Actuator:
    """`sent` is the previous scan's output, and `written` the same as rounded to the tag's type.
    `pushed` says that it was at the rate limit."""
    if written is None or not is_good(written.status):
        applied = readback.value if readback.fresh else was.applied
        position = applied - was.bias
        learned = was.bias, was.finest_step, position, was.timing
        now = Actuator(applied, was.accepted, position, position, IDLE, *learned)
        if written is None:
            return now
        return now._replace(state=REFUSED, refusal=written.status, refused_for=was.refused_for + 1)

    now = _compared(spec, was, readback.value if readback.fresh else written.value, written, sent)
    if now.applied == now.accepted and not (now.blocked or was.still_for or was.pending):
        return now  # the usual case
    if now.deviating_for or was.still_for:
        now = _with_standstill(spec, was, now)
    if now.applied != now.accepted or was.pending:
        now = _with_pending(was, now)
    if pushed and abs(now.accepted - now.applied) > 0:
        now = _with_push(spec, was, now)
    return now if (state := _state_of(now)) is FOLLOWING else now._replace(state=state)


def _state_of(now: Actuator) -> ActuatorState:
    """After a write that the server accepted."""
    if 0 < len(now.pending) <= now.timing.longest_delay:
        return LATE
    if now.clamped:
        return CLAMPED
    if now.held_back:
        return HELD_BACK
    return DEVIATING if now.deviating_for else FOLLOWING


def _compared(
    spec: MvSpec, was: Actuator, applied: float, written: Written, sent: float
) -> Actuator:
    """Set the read-back against the write."""
    value, tolerance = written.value, spec.readback_tolerance
    gap, step = applied - value, abs(applied - was.applied)
    finest, answered, blocked = was.finest_step, was.answered, was.blocked
    if step > 0:
        finest, answered, blocked = step if step < finest else finest, value, 0.0
    elif blocked * gap < 0:  # the writes have turned back
        answered, blocked = value, 0.0
    elif abs(value - answered) > min(finest, 2 * tolerance):
        blocked = gap

    deviates = abs(gap) > tolerance
    bias = _bias(was, value, gap) if deviates else 0.0
    if blocked or abs(gap - bias) > tolerance:
        position = law_position = applied - bias
    else:
        # A larger difference is the outcome of an earlier write, or of a ramp in whole counts.
        position, law_position = value, sent if abs(sent - value) < spec.count else value
    deviating_for = was.deviating_for + 1 if deviates else 0
    learned = bias, finest, answered, was.timing
    return Actuator(
        applied, value, position, law_position, FOLLOWING, *learned, blocked, deviating_for
    )


def _bias(was: Actuator, value: float, gap: float) -> float:
    """When a write moves toward the read-back, a slow or clamped valve lets the gap close. If the
    gap stays the same instead, the read-back is offset by that much."""
    if was.clamped:  # the gap would only be noise
        return was.bias
    approach = (value - was.accepted) * math.copysign(1.0, gap)
    return gap if abs(gap - (was.applied - was.accepted)) < approach / 4 else was.bias


def _with_standstill(spec: MvSpec, was: Actuator, now: Actuator) -> Actuator:
    """Count the scans for which the read-back stands still although the writes are well away.

    Noise stays within a step or two of where it began, whereas a slow valve's steps add up.
    """
    ignored = now.deviating_for and now.position != now.accepted
    tolerance = spec.readback_tolerance
    hardest = min(_STICKING * tolerance, spec.max_step - tolerance)  # the rate limit caps a push
    well_away = ignored and abs(now.applied - now.accepted) > hardest
    if not was.still_for:
        return now._replace(still_for=1, still_at=now.applied) if well_away else now
    noise = was.noise if was.clamped else max(was.noise, abs(now.applied - was.applied))
    if abs(now.applied - was.still_at) > min(2 * noise, tolerance):  # it has moved on
        pause = max(was.still_for, was.timing.longest_pause)
        pause = pause if was.still_for <= _LONGEST_PAUSE else 0
        return now._replace(timing=now.timing._replace(longest_pause=pause))
    if ignored and was.clamped:
        now = now._replace(law_position=was.still_at - now.bias)  # without the noise
    if well_away or was.clamped:
        return now._replace(still_for=was.still_for + 1, still_at=was.still_at, noise=noise)
    return now


def _with_pending(was: Actuator, now: Actuator) -> Actuator:
    """Learn how late the plant copies writes. A copy is exact, to the precision of a Float, which
    tells it from a slow valve that is passing by."""
    writes = (*was.pending, now.accepted)[-_LONGEST_DELAY - 1 :]
    applied, near = now.applied, 2e-7 * abs(now.applied)
    copied = [k for k, value in enumerate(writes) if -near <= value - applied <= near]
    pending = writes[copied[-1] + 1 :] if copied else writes
    longest, last, pause = now.timing
    if applied == was.applied:
        longest = longest if len(pending) <= longest else 0
    elif copied and len(was.pending) <= _LONGEST_DELAY:
        # A jump to the newest write may be a sticky valve's slip. Believe it if the delay repeats.
        regular = pending or len(was.pending) == last
        last = len(was.pending)
        longest = max(longest, last) if regular else longest
    else:
        longest = last = 0
    return now._replace(pending=pending, timing=Timing(longest, last, pause))


def _with_push(spec: MvSpec, was: Actuator, now: Actuator) -> Actuator:
    """The rate limit keeps writes within one step of the read-back. If that step is under the
    tolerance, a stuck valve never seems to deviate. So add up the steps that it fails to make."""
    gap, tolerance = now.accepted - now.applied, spec.readback_tolerance
    still = was.pushed * gap > 0 and abs(now.applied - was.pushed_from) <= tolerance
    total = (was.pushed if still else 0.0) + math.copysign(spec.max_step, gap)
    if abs(total) > SCANS_TO_READBACK_ALARM * max(2 * tolerance, spec.max_step):
        now = now._replace(deviating_for=max(now.deviating_for, SCANS_TO_READBACK_ALARM))
    return now._replace(pushed=total, pushed_from=was.pushed_from if still else now.applied)


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
