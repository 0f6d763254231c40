"""Joins one loop to its tags: readings become its inputs, and its outputs become moves."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import NamedTuple, cast

from controller.config.settings import Availability, LoopConfig
from controller.frozen import Frozen
from controller.link.numbers import UNBOUNDED, Bounds
from controller.loop.calculated import reading_of
from controller.loop.inputs import (
    AT_HIGH,
    AT_LOW,
    CANNOT_FALL,
    CANNOT_RISE,
    FLAG_UNREAD,
    GOOD,
    NO_READING,
    Command,
    Reading,
    ScanInputs,
    Written,
    is_good,
)
from controller.loop.reasons import PERMISSIVE
from controller.loop.result import ScanResult
from controller.loop.scale import Scale
from controller.loop.spec import LoopSpec

Readings = Mapping[str, Reading]  # by tag; empty when the plant could not be read
_OR_NO_READING = repeat(NO_READING)


class Move(Frozen, frozen=True):
    """A value to write, and the bounds that rounding it to the tag's type must respect."""

    tag: str
    value: float
    limits: Bounds = UNBOUNDED
    reach: Bounds = UNBOUNDED  # what the rate limit allows
    array: tuple[float, ...] = ()  # for a fence: these Doubles are written in place of `value`


class Interlock(NamedTuple):
    """What keeps a loop from writing, as in `ScanInputs`. Both are empty when it is clear."""

    fault: str = ""
    denied: str = ""


CLEAR = Interlock()


def permission(tag: str, readings: Readings) -> Interlock:
    value, status, _ = readings.get(tag, NO_READING)
    if not is_good(status):
        return Interlock(fault=PERMISSIVE(tag, f"has status {status}"))
    if not math.isfinite(value):
        return Interlock(fault=PERMISSIVE(tag, "is not a finite number"))
    return CLEAR if value else Interlock(denied=PERMISSIVE(tag, "is false"))


class _Scales(NamedTuple):
    """Of one loop. Links know only raw numbers, and loops only engineering units."""

    cv: tuple[Scale | None, ...]
    readback: tuple[Scale | None, ...]
    dv: tuple[Scale | None, ...]
    mv: tuple[Scale | None, ...]
    limits: tuple[Bounds, ...]  # of the MVs, raw

    @classmethod
    def of(cls, spec: LoopSpec) -> "_Scales | None":
        """None if nothing is scaled, so that such a loop's scans pay nothing."""
        inputs = [each for s in spec.signals if s.calculation for each in s.calculation.inputs]
        readbacks = tuple(mv.readback_scale for mv in spec.mvs)
        if not (any(signal.scale for signal in (*spec.signals, *inputs)) or any(readbacks)):
            return None
        cvs, dvs, mvs = (tuple(s.scale for s in kind) for kind in (spec.cvs, spec.dvs, spec.mvs))
        limits = (mv.scale.raw_limits(mv.limits) if mv.scale else mv.limits for mv in spec.mvs)
        return cls(cvs, readbacks, dvs, mvs, tuple(limits))


class Port:
    def __init__(self, config: LoopConfig, raw: bool = True) -> None:
        """`raw` is False for a simulated plant, whose numbers need no `scale`."""
        tags = self._tags = config.tags
        self._scales = _Scales.of(config.loop.spec) if raw else None
        self._mvs = config.loop.spec.mvs
        self._readbacks = tuple(mv.readback or mv.tag or "" for mv in tags.mv)
        flags = [tag for mv in tags.mv for tag in mv.flags.values()]
        self._has_windup = any(mv.windup_low or mv.windup_high for mv in tags.mv)
        available = [mv.available for mv in tags.mv]
        self._available = available if any(available) else ()
        self._mv_tags = tuple(mv.tag or "" for mv in tags.mv)
        sensors = enumerate(config.loop.spec.cvs + config.loop.spec.dvs)
        self._calculated = [
            (k, s.calculation, tags.inputs[s.name]) for k, s in sensors if s.calculation
        ]
        sources = [tag for each in tags.inputs.values() for tag in each]
        flags += [flag.tag for _, flag in tags.quality]
        read = (*tags.cv, *self._readbacks, *tags.dv, *flags, *sources, tags.permissive)
        self.read_tags = tuple(tag for tag in read if tag)
        self.write_tags = tuple(mv.tag for mv in tags.mv if mv.tag)

    def inputs(
        self,
        readings: Readings,
        written: tuple[Written | None, ...] = (),
        missed: int = 0,
        commands: tuple[Command, ...] = (),
        interlock: Interlock = CLEAR,
    ) -> ScanInputs:
        """`interlock` is the plant's; the loop's own permissive is added to it."""
        tags = self._tags
        if tags.quality:
            readings = qualified(tags.quality, readings)
        read = readings.get
        fault, denied = interlock
        if tags.permissive:
            own = permission(tags.permissive, readings)
            fault, denied = fault or own.fault, denied or own.denied
        readbacks = tuple(map(read, self._readbacks, _OR_NO_READING))
        has_windup = self._has_windup
        for _, status, _ in readbacks:
            has_windup = has_windup or (status != GOOD and status.endswith((AT_LOW, AT_HIGH)))
        inputs = ScanInputs(
            tuple(map(read, tags.cv, _OR_NO_READING)),
            readbacks,
            tuple(map(read, tags.dv, _OR_NO_READING)) if tags.dv else (),
            written,
            self._windup(readings, readbacks) if has_windup else (),
            missed,
            commands,
            fault,
            denied,
        )
        if scales := self._scales:
            cv, mv = _scaled(inputs.cv, scales.cv), _scaled(readbacks, scales.readback)
            inputs = inputs._replace(cv=cv, mv=mv, dv=_scaled(inputs.dv, scales.dv))
        if self._calculated:
            inputs = self._with_sources(inputs, readings)
        if self._available:
            available = tuple([availability(flag, readings) for flag in self._available])
            return inputs._replace(available=available)
        return inputs

    def moves(
        self,
        result: ScanResult,
        rate_share: tuple[float, ...] = (),
        written: tuple[Written | None, ...] = (),
    ) -> list[Move]:
        """In the tags' own units. `rate_share` and `written` are those of the scan's inputs."""
        moves = []
        for j, mv in enumerate(self._mvs):
            if result.write[j] and (tag := self._mv_tags[j]):
                share = rate_share[j] if rate_share else 1.0
                # The margin keeps a rate of exactly one count a scan from rounding to none.
                start, step = result.applied[j], mv.max_step * share * (1 + 1e-9)
                output, last = result.output[j], written[j] if written else None
                if mv.separate_readback and last and is_good(last.status):
                    # The read-back may lag, and the rate must also hold from write to write.
                    # The loop ramps from its last output, which rounding may have cut short.
                    start = last.value
                    output = min(max(output, start - step), start + step)
                move = Move(tag, output, mv.limits, (start - step, start + step))
                if self._scales and mv.scale:
                    move = _raw(move, mv.scale, self._scales.limits[j])
                moves.append(move)
        return moves

    def written(self, outcomes: Mapping[str, Written]) -> tuple[Written | None, ...]:
        """The next scan's `written`, from the outcomes of a batch that held this loop's moves."""
        written = tuple(map(outcomes.get, self._mv_tags))
        if not self._scales:
            return written
        return tuple(
            Written(scale.value(each.value), each.status) if each and scale else each
            for each, scale in zip(written, self._scales.mv, strict=True)
        )

    def _with_sources(self, inputs: ScanInputs, readings: Readings) -> ScanInputs:
        """Offline, a calculated signal may have a reading of its own, and then needs no inputs."""
        shown, own_tags = [*inputs.cv, *inputs.dv], self._tags.cv + self._tags.dv
        sources: list[tuple[Reading, ...]] = []
        for k, calculation, tags in self._calculated:
            if own_tags[k] in readings:
                sources.append(())
            else:
                read = tuple([readings.get(tag, NO_READING) for tag in tags])
                if self._scales:
                    read = _scaled(read, [each.scale for each in calculation.inputs])
                sources.append(read)
                shown[k] = reading_of(calculation, sources[-1])
        cvs = len(inputs.cv)
        return inputs._replace(cv=tuple(shown[:cvs]), dv=tuple(shown[cvs:]), sources=tuple(sources))

    def _windup(self, readings: Readings, readbacks: tuple[Reading, ...]) -> tuple[int, ...]:
        """From the MVs' flags, and from the limit bits of their read-backs."""
        if self._scales:
            readbacks = _scaled(readbacks, self._scales.readback)
        return tuple(
            _flag(mv.windup_low, CANNOT_FALL, readings)
            | _flag(mv.windup_high, CANNOT_RISE, readings)
            | CANNOT_FALL * readback.status.endswith(AT_LOW)
            | CANNOT_RISE * readback.status.endswith(AT_HIGH)
            for mv, readback in zip(self._tags.mv, readbacks, strict=True)
        )


def scaled(reading: Reading, scale: Scale | None) -> Reading:
    """In engineering units. Where the scale falls, the tag's high limit is the signal's low one."""
    if scale is None:
        return reading
    raw, status, stamp = reading
    if status != GOOD and scale.high < scale.low:
        for bit, opposite in ((AT_LOW, AT_HIGH), (AT_HIGH, AT_LOW)):
            if status.endswith(bit):
                return Reading(scale.value(raw), status.removesuffix(bit) + opposite, stamp)
    return Reading(scale.value(raw), status, stamp)


def _scaled(readings: Iterable[Reading], scales: Iterable[Scale | None]) -> tuple[Reading, ...]:
    return tuple(map(scaled, readings, scales))


def _raw(move: Move, scale: Scale, raw_limits: Bounds) -> Move:
    tag, value, (low, high), (floor, ceiling) = move.tag, move.value, move.limits, move.reach
    raw, floor, ceiling = scale.raw(value), scale.raw(floor), scale.raw(ceiling)
    if low <= value <= high:
        raw = min(max(raw, raw_limits[0]), raw_limits[1])
    return Move(tag, raw, raw_limits, (floor, ceiling) if floor <= ceiling else (ceiling, floor))


def availability(flag: Availability | None, readings: Readings) -> Reading:
    """1 if the MV is available and 0 if not; NaN, with the tag's status, if that is unknown."""
    if flag is None:
        return Reading(1.0)
    value, status, _ = readings.get(flag.tag, NO_READING)
    if not (is_good(status) and math.isfinite(value)):
        return Reading(math.nan, status)
    return Reading(float(value in flag.states if flag.states else value != 0))


def qualified(quality: Iterable[tuple[str, Availability]], readings: Readings) -> Readings:
    """A reading is bad unless its quality tag says that it is good."""
    bad = {}
    for tag, flag in quality:
        says = availability(flag, readings).value
        if says != 1 and is_good((reading := readings.get(tag, NO_READING)).status):
            why = "cannot be read" if math.isnan(says) else "says so"
            bad[tag] = reading._replace(status=f"Bad (its quality tag {flag.tag} {why})")
    return ChainMap(bad, cast(dict[str, Reading], readings)) if bad else readings


def _flag(tag: str | None, bit: int, readings: Readings) -> int:
    """An unreadable flag counts as clear: the read-back still keeps the law from winding up."""
    if not tag:
        return 0
    value, status, _ = readings.get(tag, NO_READING)
    if not is_good(status) or math.isnan(value):
        return FLAG_UNREAD
    return bit if value else 0
