"""Transmitters and actuators, with everything that goes wrong with them."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b
from statistics import NormalDist
from typing import NamedTuple

from plant_emulator.clock import Instant
from plant_emulator.plant import Signal

_normal_quantile = NormalDist().inv_cdf


class Reading(NamedTuple):
    value: object
    status: str
    stamp: datetime


def white_noise(stream: bytes, time_s: float) -> float:
    """A standard normal number that is a function of the stream and the plant millisecond."""
    digest = blake2b(b"%b %d" % (stream, round(time_s * 1000)), digest_size=6).digest()
    return _normal_quantile((int.from_bytes(digest) + 0.5) / 2**48)


def _quantised(value: float, step: float) -> float:
    return value - math.remainder(value, step) if step and math.isfinite(value) else value


@dataclass(slots=True)
class Load:
    """An unmeasured load: a level, plus white noise through a lag."""

    stream: str
    level: float = 0.0
    deviation: float = 0.0
    time_constant_s: float = 120.0
    wander: float = 0.0  # in standard deviations
    next_step_s: float = math.inf

    @property
    def value(self) -> float:
        return self.level + self.deviation * self.wander

    def change(self, name: str, value: float, time_s: float) -> None:
        setattr(self, name, value)
        if not self.deviation:
            self.wander, self.next_step_s = 0.0, math.inf
        elif self.next_step_s == math.inf:
            self.next_step_s = time_s + self._step_s

    def step(self) -> None:
        """Take the value that is due at `next_step_s`."""
        kept = math.exp(-self._step_s / self.time_constant_s)
        shock = white_noise(self.stream.encode(), self.next_step_s)
        self.wander = kept * self.wander + math.sqrt(1 - kept * kept) * shock
        self.next_step_s += self._step_s

    @property
    def _step_s(self) -> float:
        return min(1.0, self.time_constant_s / 10)


@dataclass(slots=True)
class TransmitterFaults:
    status: str = "Good"
    nan: bool = False
    freeze: bool = False
    stale: bool = False
    spike: float = 0.0
    drift: float = 0.0
    quantisation: float = 0.0
    analyser_period: float = 0.0
    analyser_delay: float = 0.0


class Transmitter:
    """Turns a true value into what its tag shows."""

    def __init__(self, noise: float, stream: str) -> None:
        self.faults = TransmitterFaults()
        self.next_sample_s = math.inf
        self._noise, self._stream = noise, stream.encode()
        self._drift_since_s = self._drifted = 0.0
        self._spiked = (-1.0, 0.0)
        self._stuck: tuple[float, datetime] | None = None
        self._report: tuple[float, datetime] | None = None
        self._in_analysis: deque[tuple[float, float]] = deque()

    def read(self, true: float, now: Instant) -> Reading:
        faults = self.faults
        value, stamp = self._stuck or self._signal(true, now)
        if faults.spike:
            self._spiked, faults.spike = (now.time_s, faults.spike), 0.0
        if self._spiked[0] == now.time_s:
            value += self._spiked[1]
        if faults.freeze and not faults.stale:
            stamp = now.stamp
        status = faults.status if math.isfinite(value) else "BadSensorFailure"
        return Reading(math.nan if faults.nan else value, status, stamp)

    def set_fault(self, name: str, value: object, true: float, now: Instant) -> None:
        faults = self.faults
        if getattr(faults, name) == value:
            return
        shown = self._stuck or self._signal(true, now)
        if name == "drift":  # a new rate carries on from the present error; zero recalibrates
            self._drifted = self._drift(now.time_s) if value else 0.0
            self._drift_since_s = now.time_s
        setattr(faults, name, value)
        self._stuck = shown if faults.freeze or faults.stale else None
        if name in ("analyser_period", "analyser_delay"):
            self._in_analysis.clear()
            self._report = shown if self._cycle_s else None
            self.next_sample_s = now.time_s if self._cycle_s else math.inf

    def take_sample(self, true: float, stamp: datetime) -> None:
        """Draw the analyser's sample that is due at `next_sample_s`."""
        time_s = self.next_sample_s
        self._publish(Instant(time_s, stamp))
        result = self._measure(true, time_s)
        self._in_analysis.append((time_s + self.faults.analyser_delay, result))
        self.next_sample_s += self._cycle_s

    @property
    def _cycle_s(self) -> float:
        return self.faults.analyser_period or self.faults.analyser_delay

    def _signal(self, true: float, now: Instant) -> tuple[float, datetime]:
        if self._in_analysis:
            self._publish(now)
        return self._report or (self._measure(true, now.time_s), now.stamp)

    def _publish(self, now: Instant) -> None:
        while self._in_analysis and self._in_analysis[0][0] <= now.time_s:
            self._report = (self._in_analysis.popleft()[1], now.stamp)

    def _measure(self, true: float, time_s: float) -> float:
        faults = self.faults
        value = true + (self._drift(time_s) if faults.drift else self._drifted)
        if self._noise:
            value += self._noise * white_noise(self._stream, time_s)
        return _quantised(value, faults.quantisation) if faults.quantisation else value

    def _drift(self, time_s: float) -> float:
        return self._drifted + self.faults.drift * (time_s - self._drift_since_s) / 60


@dataclass(slots=True)
class ActuatorFaults:
    clamp_low: float = -math.inf
    clamp_high: float = math.inf
    stiction: float = 0.0
    backlash: float = 0.0
    quantisation: float = 0.0
    gain: float = 1.0
    dead_time: float = 1.0
    lag: float = 1.0
    refuse_writes: bool = False


class Actuator:
    """A valve or slave loop: follows its request at once, as far as it can."""

    def __init__(self, signal: Signal) -> None:
        self.faults = ActuatorFaults()
        self.requested = self.applied = self._rest = signal.initial
        self._travel = signal.limits or (-math.inf, math.inf)

    def follow(self) -> None:
        """Move after a change of the request or of a fault."""
        faults = self.faults
        target = _quantised(self.requested, faults.quantisation)
        gap, backlash = target - self.applied, faults.backlash
        if abs(gap) <= faults.stiction + backlash:
            target = self.applied
        elif backlash:
            target -= math.copysign(backlash, gap)
        low, high = self._travel
        is_free = low < target < high and faults.clamp_low < target < faults.clamp_high
        self.applied = target if is_free else min(max(target, self._low), self._high)

    @property
    def effect(self) -> float:
        """What the process receives, but for a load."""
        return self.applied + (self.faults.gain - 1) * (self.applied - self._rest)

    @property
    def at_low(self) -> bool:
        return self.applied <= self._low

    @property
    def at_high(self) -> bool:
        return self.applied >= self._high

    @property
    def _low(self) -> float:
        return self._within_travel(self.faults.clamp_low)

    @property
    def _high(self) -> float:
        return self._within_travel(self.faults.clamp_high)

    def _within_travel(self, value: float) -> float:
        return float(min(max(value, self._travel[0]), self._travel[1]))
