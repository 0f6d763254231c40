"""Decides whether a reading may be used."""

import math

from controller.frozen import Frozen
from controller.loop.inputs import GOOD, Reading, is_forced, is_good
from controller.loop.spec import SignalSpec

# A jump that this many samples in a row agree on is a real change, not a spike.
SAMPLES_TO_CONFIRM_JUMP = 3
FROZEN, STALE = "is frozen", "is stale"


class Signal(Frozen, frozen=True):
    """What is known of one signal. Counts are ticks."""

    value: float = math.nan  # the last good value
    fresh: bool = False  # whether this scan brought it
    fault: str = ""
    bad_for: int = 0
    age: int = 0  # since the last fresh value
    raw: float = math.nan  # the last reading, good or not
    raw_for: int = 0
    stamp: float = 0.0
    stamp_for: int = 0
    jumps: int = 0  # samples in a row at an unconfirmed new level

    def restarted(self) -> "Signal":
        """With its value forgotten, but not how long it has stood still."""
        return Signal(
            raw=self.raw, raw_for=self.raw_for, stamp=self.stamp, stamp_for=self.stamp_for
        )


def check(spec: SignalSpec, was: Signal, reading: Reading, ticks: int, plant_fault: str) -> Signal:
    """Judge a reading taken `ticks` after the previous one."""
    raw, status, stamp = reading
    age = was.age + ticks
    if plant_fault:
        return was._replace(fresh=False, fault=plant_fault, bad_for=was.bad_for + ticks, age=age)

    raw_for = was.raw_for + ticks if raw == was.raw else 0
    stamp_for = was.stamp_for + ticks if stamp == was.stamp else 0
    fault = _fault(spec, raw, status, raw_for, stamp_for)
    is_sample = not spec.update_ticks or _is_new_sample(was, reading, spec.update_ticks)
    jumps = was.jumps
    if is_sample and not fault:
        jumps = _jumps(spec, was, raw) if abs(raw - was.value) > spec.max_jump else 0
        if not jumps:
            return Signal(raw, True, "", 0, 0, raw, raw_for, stamp, stamp_for)
        fault = f"jumped from {was.value:g} to {raw:g}"
    if spec.update_ticks and not math.isnan(was.value):
        overdue = age > spec.update_ticks + max(1, spec.update_ticks // 10)
        fault = (fault or "is overdue for a sample") if overdue else ""
    bad_for = was.bad_for + ticks if fault else 0
    return Signal(was.value, False, fault, bad_for, age, raw, raw_for, stamp, stamp_for, jumps)


def _fault(spec: SignalSpec, value: float, status: str, raw_for: int, stamp_for: int) -> str:
    if status != GOOD:
        if not is_good(status):
            return f"has status {status}"
        if spec.refuses_override and is_forced(status):
            return f"is forced: it has status {status}"
    if not math.isfinite(value):
        return "is not a finite number"
    low, high = spec.range
    if not low <= value <= high:
        return f"reads {value:g}, outside its range of {low:g} to {high:g}"
    if spec.stale_ticks and stamp_for >= spec.stale_ticks + spec.update_ticks:
        return f"{STALE}: its timestamp has stopped"
    if spec.frozen_ticks and raw_for >= spec.frozen_ticks + spec.update_ticks:
        return f"{FROZEN} at {value:g}"
    return ""


def _is_new_sample(was: Signal, reading: Reading, update_ticks: int) -> bool:
    if math.isnan(was.value) or reading.value not in (was.raw, was.value):
        return True
    if reading.value != was.value and not was.jumps:
        return True  # the same new value as before, whose status may have turned good since
    # The same value again. Some servers stamp every read, so only a stamp that had stood counts.
    return reading.stamp != was.stamp and was.stamp_for >= update_ticks // 2


def _jumps(spec: SignalSpec, was: Signal, value: float) -> int:
    """How many samples in a row lie at an implausible new level; 0 if this one is believed."""
    # The signal may have moved on while it could not be read.
    unseen = 0 if spec.update_ticks else max(0, was.bad_for - was.jumps)
    if not abs(value - was.value) > spec.max_jump * (1 + unseen):
        return 0
    agrees = was.jumps and abs(value - was.raw) <= spec.max_jump
    jumps = was.jumps + 1 if agrees else 1
    return 0 if jumps >= SAMPLES_TO_CONFIRM_JUMP else jumps
