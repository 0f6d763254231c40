"""Runs a loop's journalled inputs through the loop again, and compares the results."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from controller.config.loops import build_loop
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.journal.codec import Scan, to_json
from controller.journal.history import History, Segment
from controller.journal.times import format_time
from controller.loop.inputs import is_forced
from controller.loop.result import AlarmKind, ScanResult
from controller.loop.snapshot import is_from_earlier_release, restore
from controller.loop.spec import LoopSpec
from controller.loop.stored import field_names

# The moves first: other differences mostly follow from them.
_FIELDS = tuple(dict.fromkeys(("output", "write", *field_names(ScanResult))))
_PER_MV = ("output", "write", "applied", "manual", "limit")
_PER_CV = ("setpoint", "cv", "cv_fault", "prediction_error")
_STORED_BY_VERSION_1 = field_names(ScanResult)[: field_names(ScanResult).index("test") + 1]
_LATCHED = (AlarmKind.SIGNAL, AlarmKind.WRITE, AlarmKind.READBACK, AlarmKind.SOLVE)
# An earlier release did some of the same arithmetic in another order.
ROUNDING = 1e-9


@dataclass
class Replay:
    scans: int = 0  # that gave the journalled result
    moves: int = 0  # of those, the ones that wrote to the plant
    gaps: int = 0
    skipped: int = 0  # scans whose checkpoint was never stored
    difference: str = ""  # the first, in words
    # Scans by an earlier release that this one decides otherwise on purpose, and the first reason.
    revised: int = 0
    revision: str = ""
    rounded: int = 0  # of `scans`, those by an earlier release that agree only within ROUNDING

    def revise(self, scans: int, scan: Scan, reason: str) -> None:
        self.revised += scans
        made = f"{_named(scan)} was made by an earlier release, and {reason}"
        self.revision = self.revision or made


def replay(
    history: History, name: str, tolerance: float, report: Callable[[float], None]
) -> Replay:
    """`tolerance` is relative, or absolute for numbers below 1. `report` is told the share done."""
    outcome, segments = Replay(), history.segments(name)
    built: dict[str, LoopConfig] = {}
    for done, segment in enumerate(segments):
        report(done / len(segments))
        outcome.gaps += segment.after_gap
        try:
            definition, snapshot = history.opening(segment.id)
            if snapshot is None:
                outcome.skipped += sum(1 for _ in history.scans(segment.id))
                continue
            if (text := to_json(definition)) not in built:
                built = {text: build_loop(name, definition)}
            _replay_segment(history, segment, built[text], snapshot, tolerance, outcome)
        except (ValueError, IndexError, InputError) as error:
            when = format_time(segment.time)
            outcome.difference = f"the segment from {when} cannot be replayed: {error}"
        if outcome.difference:
            break
    return outcome


def _replay_segment(
    history: History,
    segment: Segment,
    config: LoopConfig,
    snapshot: dict[str, Any],
    tolerance: float,
    outcome: Replay,
) -> None:
    loop, state, earlier = config.loop, restore(snapshot), is_from_earlier_release(snapshot)
    fields = [field for field in _FIELDS if not earlier or field in _STORED_BY_VERSION_1]
    scans, corrected = history.scans(segment.id), ""
    for scan in scans:
        corrected = corrected or (_correction(config, scan) if earlier else "")
        state, result = loop.step(state, scan.inputs)
        other_alarms = earlier and _only_alarm_rules_differ(scan.result, result)
        if other_alarms:
            result = result._replace(alarms=scan.result.alarms)
        difference = _difference(loop.spec, fields, scan.result, result, tolerance)
        if difference and earlier and tolerance < ROUNDING:
            difference = _difference(loop.spec, fields, scan.result, result, ROUNDING)
            outcome.rounded += not difference
        if difference and corrected:
            # From here to the next checkpoint the two releases are in different states.
            return outcome.revise(1 + sum(1 for _ in scans), scan, f"{corrected}: {difference}")
        if difference:
            by = " (it was made by an earlier release)" if earlier else ""
            outcome.difference = f"{_named(scan)}: {difference}{by}"
            return None
        if other_alarms:
            outcome.revise(
                1, scan, "this one watches the model more closely, and keeps alarms longer"
            )
        outcome.scans += 1
        outcome.moves += any(result.write)
    return None


def _named(scan: Scan) -> str:
    return f"scan {scan.result.counters.scans} at {format_time(scan.time)}"


def _correction(config: LoopConfig, scan: Scan) -> str:
    """Why this release may move otherwise than the one that wrote version 1."""
    spec, inputs = config.loop.spec, scan.inputs
    signals = zip(spec.signals, inputs.cv + inputs.mv + inputs.dv, strict=True)
    if any(signal.refuses_override and is_forced(reading.status) for signal, reading in signals):
        return "this one takes a forced value as bad data"
    setpoints = sum(cv.has_setpoint for cv in spec.cvs)
    if config.law_type == "dmc" and setpoints < max(len(spec.cvs), len(spec.mvs)):
        return "this one has corrected dmc for zones and spare MVs"
    if config.law_type == "stc" and math.isfinite(spec.mvs[0].max_step):
        return "this one's self-tuner also adapts while its MV hunts at its rate limit"
    if config.law_type == "stc" and scan.result.alarms:
        return "this one's self-tuner unlearns what a sensor taught it while it was freezing"
    return ""


def _only_alarm_rules_differ(stored: ScanResult, again: ScanResult) -> bool:
    """Whether the alarms differ, and only in the model watch's, or by some that are now kept on."""
    differing = set(stored.alarms) ^ set(again.alarms)
    return bool(differing) and all(
        alarm.kind is AlarmKind.MODEL or (alarm.kind in _LATCHED and alarm in again.alarms)
        for alarm in differing
    )


def _difference(
    spec: LoopSpec, fields: list[str], stored: ScanResult, again: ScanResult, tolerance: float
) -> str:
    if to_json(stored) != to_json(again):
        for what, one, other in _pairs(spec, fields, stored, again):
            if not _agree(one, other, tolerance):
                return f"{what} is {to_json(one)} in the journal and {to_json(other)} now"
    return ""


def _pairs(
    spec: LoopSpec, fields: list[str], one: ScanResult, other: ScanResult
) -> Iterator[tuple[str, Any, Any]]:
    for field in fields:
        pair = getattr(one, field), getattr(other, field)
        if field in _PER_MV or field in _PER_CV:
            signals = spec.mvs if field in _PER_MV else spec.cvs
            for signal, *values in zip(signals, *pair, strict=True):
                yield f"the {field} of {signal.name}", values[0], values[1]
        else:
            yield field, *pair


def _agree(one: Any, other: Any, tolerance: float) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        both_missing = math.isnan(one) and math.isnan(other)
        return both_missing or math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance)
    if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return all(_agree(*pair, tolerance) for pair in zip(one, other, strict=True))
    return bool(one == other)
