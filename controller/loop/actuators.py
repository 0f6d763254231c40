"""Follows what the plant did with each MV, and works out where the MV may go next."""

import math
from typing import NamedTuple

from controller.loop.inputs import CANNOT_FALL, CANNOT_RISE, Written, is_good
from controller.loop.signals import Signal
from controller.loop.spec import MvSpec

# A valve may take a scan or two to arrive before its read-back counts as wrong.
SCANS_TO_READBACK_ALARM = 3
# It may stand still for this many, and twice its longest pause, before a law plans without it.
SCANS_TO_CLAMPED = 10
_LONGEST_PAUSE = 60  # anything longer was a clamp, and says nothing of how the valve moves
# Up to this many tolerances from the write, a valve may only be sticking, and needs a harder push.
_STICKING = 5
_MOST_SCANS_LATE = 12
WIND_UP = "wind-up"


class Habit(NamedTuple):
    """How long an MV has been seen to take, in scans."""

    late: int = 0  # the most that the plant takes to copy a write
    waited: int = 0  # what it took the last time
    pause: int = 0  # the longest that the read-back stood away from the writes and then moved on


class Actuator(NamedTuple):
    applied: float = math.nan  # the read-back, else the last acknowledged write
    accepted: float = math.nan  # the last acknowledged write
    refusal: str = ""  # the status of the last write, if it failed
    refused_for: int = 0
    astray_for: int = 0  # scans in a row at which the read-back differed from the write
    # Where the MV stands on the scale on which it is written: the last write if the read-back
    # bears it out, else the read-back. Moves made from a read-back that is slightly off would add
    # its error every scan, and leave the CV with an offset.
    standing: float = math.nan
    # What a law is told: `standing` before the tag's type rounded it, so that small moves add up.
    position: float = math.nan
    bias: float = 0.0  # of the read-back, once it has been seen to keep its distance
    finest_step: float = math.inf  # of the read-back: it cannot show anything smaller
    answered: float = math.nan  # the write at which the read-back last moved
    blocked: float = 0.0  # read-back less write, while the writes go on and it stands still
    habit: Habit = Habit()
    pending: tuple[float, ...] = ()  # the writes that the plant has yet to copy, oldest first
    still_for: int = 0  # scans for which the read-back has stood away from the writes, at:
    still_at: float = math.nan
    noise: float = 0.0  # its largest step in that time
    pushed: float = 0.0  # how far writes at the rate limit should have moved it since it stood at:
    pushed_from: float = math.nan

    @property
    def is_prompt(self) -> bool:
        """The usual case, in which it is neither clamped, late nor held back."""
        return not (self.astray_for or self.blocked or self.still_for or self.habit.late)

    @property
    def clamped(self) -> bool:
        """Whether it has stood for longer than a slow valve, or a coarse read-back, would."""
        return self.still_for >= SCANS_TO_CLAMPED + 2 * self.habit.pause

    @property
    def is_late(self) -> bool:
        """Whether the last write has yet to show, in a plant that has always got round to it."""
        return 0 < len(self.pending) <= self.habit.late

    @property
    def held_back(self) -> bool:
        """Whether the plant has stopped following the writes."""
        astray = self.astray_for >= SCANS_TO_READBACK_ALARM and self.standing != self.accepted
        return (astray or bool(self.blocked)) and not self.is_late


class Window(NamedTuple):
    """Where an MV may be written now (never empty), and where it may go later."""

    next_low: float
    next_high: float
    low: float
    high: float


def follow(
    spec: MvSpec, was: Actuator, readback: Signal, written: Written | None, sent: float
) -> Actuator:
    """`sent` is the previous scan's output, which `written` holds as rounded to the tag's type."""
    applied = readback.value if readback.fresh else was.applied
    if written is None or not is_good(written.status):
        refusal, refused_for = (written.status, was.refused_for + 1) if written else ("", 0)
        standing = applied - was.bias
        kept = was.bias, was.finest_step, standing, 0.0, was.habit
        return Actuator(applied, was.accepted, refusal, refused_for, 0, standing, standing, *kept)

    value, tolerance = written.value, spec.readback_tolerance
    if not readback.fresh:
        applied = value
    gap, step = applied - value, abs(applied - was.applied)
    finest, answered, blocked = was.finest_step, was.answered, was.blocked
    if step > 0:
        finest, answered, blocked = min(finest, step), value, 0.0
    elif blocked * gap < 0:  # the writes have turned back
        answered, blocked = value, 0.0
    elif abs(value - answered) > min(finest, 2 * tolerance):
        blocked = gap

    astray = abs(gap) > tolerance
    bias = _bias(was, value, gap) if astray else 0.0
    if blocked or abs(gap - bias) > tolerance:
        standing = position = applied - bias
    else:
        # No type rounds by more than 1: a larger difference is the outcome of an earlier write.
        standing, position = value, sent if abs(sent - value) < 1 else value
    astray_for = was.astray_for + 1 if astray else 0
    now = Actuator(
        applied,
        value,
        "",
        0,
        astray_for,
        standing,
        position,
        bias,
        finest,
        answered,
        blocked,
        was.habit,
    )
    if astray or was.still_for:
        now = _with_standstill(spec, was, now)
    return _with_pending(was, now) if gap or was.pending else now


def _with_pending(was: Actuator, now: Actuator) -> Actuator:
    """Only an exact copy counts, to the precision of a Float, which no slow valve gives."""
    writes = (*was.pending, now.accepted)[-_MOST_SCANS_LATE - 1 :]
    applied, near = now.applied, 2e-7 * abs(now.applied)
    copied = [k for k, value in enumerate(writes) if -near <= value - applied <= near]
    pending = writes[copied[-1] + 1 :] if copied else writes
    late, waited, pause = now.habit
    if applied == was.applied:
        late = late if len(pending) <= late else 0
    elif copied and len(was.pending) <= _MOST_SCANS_LATE:
        # A jump to the newest write may be a sticky valve's slip, which keeps no timetable.
        regular = pending or len(was.pending) == waited
        waited = len(was.pending)
        late = max(late, waited) if regular else late
    else:
        late = waited = 0
    return now._replace(pending=pending, habit=Habit(late, waited, pause))


def _with_standstill(spec: MvSpec, was: Actuator, now: Actuator) -> Actuator:
    """Noise stays within a step or two of where it began. A slow valve's steps add up."""
    ignored = now.astray_for and now.standing != now.accepted
    tolerance = spec.readback_tolerance
    hardest = min(_STICKING * tolerance, spec.max_step - tolerance)  # the rate limit caps a push
    defied = ignored and abs(now.applied - now.accepted) > hardest
    if not was.still_for:
        return now._replace(still_for=1, still_at=now.applied) if defied else now
    noise = was.noise if was.clamped else max(was.noise, abs(now.applied - was.applied))
    if abs(now.applied - was.still_at) > min(2 * noise, tolerance):
        pause = max(was.still_for, was.habit.pause) if was.still_for <= _LONGEST_PAUSE else 0
        return now._replace(habit=now.habit._replace(pause=pause))
    if ignored and was.clamped:
        now = now._replace(position=was.still_at - now.bias)  # without the noise
    if defied or was.clamped:
        return now._replace(still_for=was.still_for + 1, still_at=was.still_at, noise=noise)
    return now


def _bias(was: Actuator, value: float, gap: float) -> float:
    """A slow or clamped actuator never moves away from a write that comes to meet it. A read-back
    that does so is offset, unless it is only the noise on one that stands still."""
    if was.clamped:
        return was.bias
    approach = (value - was.accepted) * math.copysign(1.0, gap)
    return gap if abs(gap - (was.applied - was.accepted)) < approach / 4 else was.bias


def pushed(spec: MvSpec, was: Actuator, now: Actuator) -> Actuator:
    """After a write at the rate limit. That keeps writes within a step of the read-back, so with
    a small step a stuck valve never differs from them by the tolerance."""
    gap, tolerance = now.accepted - now.applied, spec.readback_tolerance
    if now.refusal or not abs(gap) > 0:
        return now
    still = was.pushed * gap > 0 and abs(now.applied - was.pushed_from) <= tolerance
    total = (was.pushed if still else 0.0) + math.copysign(spec.max_step, gap)
    if abs(total) > SCANS_TO_READBACK_ALARM * max(2 * tolerance, spec.max_step):
        now = now._replace(astray_for=max(now.astray_for, SCANS_TO_READBACK_ALARM))
    return now._replace(pushed=total, pushed_from=was.pushed_from if still else now.applied)


def window(spec: MvSpec, applied: float, sent: float, windup: int, share: float = 1.0) -> Window:
    """`sent` is the previous scan's write, or NaN if it made none. `share` is of the rate."""
    step, (low, high) = spec.max_step * share, spec.limits
    floor, ceiling = applied - step, applied + step
    if abs(sent - applied) <= 2 * step:
        # Keep the rate both at the actuator and from one write to the next.
        floor = max(floor, sent - step)
        ceiling = max(floor, min(ceiling, sent + step))
    elif spec.separate_readback and not math.isnan(sent):
        # The read-back may be the one that is wrong: close the gap, but do not jump.
        nearer = sent + math.copysign(step, applied - sent)
        floor = ceiling = clip(nearer, min(low, sent), max(high, sent))

    if windup:
        position = clip(applied, low, high)
        low = position if windup & CANNOT_FALL else low
        high = position if windup & CANNOT_RISE else high
    # The rate wins over the range, so an MV found outside its limits ramps back.
    return Window(clip(low, floor, ceiling), clip(high, floor, ceiling), low, high)


def active_limit(spec: MvSpec, bounds: Window, output: float) -> str:
    low, high = spec.limits
    near = 1e-9 * (high - low)
    if output <= low + near:
        return "low"
    if output >= high - near:
        return "high"
    if output <= bounds.low + near or output >= bounds.high - near:
        return WIND_UP
    if output <= bounds.next_low + near or output >= bounds.next_high - near:
        return "rate"
    return ""


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
