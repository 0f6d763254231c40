"""Seeded PID loops with a known ailment, as a historian would record them.

This shares no code with the product, so that the diagnosis is tried on another's valves.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

Array = NDArray[np.float64]

AILMENTS = ("stiction", "tuning", "load")
# The rules were set on the first three kinds of plant, and on seeds from 1000 up.
PLANTS = ("lag", "two lags", "level", "three lags", "inverse response")


class Loop(NamedTuple):
    cv: Array
    mv: Array
    about: str


def ailing_loop(ailment: str, seed: int, plants: tuple[str, ...] = PLANTS) -> Loop:
    """Sampled every second about a setpoint of 50. Any other `ailment` gives a healthy loop."""
    random = np.random.default_rng(seed)
    kind = str(random.choice(plants))
    gain, lag = _between(random, 0.5, 3), _between(random, 5, 60)
    delay = max(round(lag * _between(random, 0.08, 1.2)), 1)
    num, den, slow, fast = {
        "lag": ([1], [lag, 1], lag, 0),
        "two lags": ([1], np.poly([-1 / lag, -3 / lag]) * lag**2 / 3, lag * 7 / 6, lag / 6),
        "level": ([1], [4 * lag, 0], math.inf, 0),
        "three lags": ([1], np.poly([-2 / lag] * 3) * (lag / 2) ** 3, 0.75 * lag, 0.75 * lag),
        "inverse response": ([-lag / 5, 1], [lag**2 / 4, 1.25 * lag, 1], 1.1 * lag, lag / 3),
    }[kind]
    b, a, _ = signal.cont2discrete((gain * np.array(num), den), 1.0)
    # Skogestad's rules, for a closed loop one to three times as slow as the dead time.
    late = delay + fast + 0.5
    pace = late * (1 + random.uniform(1, 3))
    control_gain, reset = (4 * lag if kind == "level" else slow) / gain / pace, min(slow, 4 * pace)
    z = np.exp(1j * np.geomspace(1e-3, 3, 3000))
    around = np.polyval(b[0], z) / np.polyval(a, z) / z**delay * (1 + z / (z - 1) / reset)
    crossing = int(np.argmax((np.unwrap(np.angle(around * 1j)) < -np.pi / 2) & (around.imag > 0)))
    ultimate_period = 2 * np.pi / np.angle(z[crossing])

    count = int(np.clip(ultimate_period * random.uniform(80, 200), 3000, 20_000))
    noise = _between(random, 0.02, 0.2)
    pole = math.exp(-1 / (lag * random.uniform(2, 10)))
    shocks = random.normal(0, noise * random.uniform(0.3, 2) * math.sqrt(1 - pole**2), count)
    load = signal.lfilter([1], [1, -pole], shocks) + 1.0
    valve, about = Valve(0, 0, False), kind
    if ailment == "tuning":
        share = random.uniform(0.85, 1.08)
        control_gain, about = share / abs(around[crossing]), f"{kind}, {share:.2f} of ultimate gain"
    elif ailment == "stiction":
        band = random.uniform(1, 5)
        valve = Valve(band, band * random.uniform(0.2, 1), bool(random.integers(2)))
        about += f", band {band:.1f}, jump {valve.jump:.1f}"
    elif ailment == "load":
        period = min(ultimate_period * _between(random, 0.7, 6), count / 12)
        shape = str(random.choice(["sine", "sine", "drifting sine", "triangle", "square"]))
        rate = 1 + 0.1 * np.sin(np.arange(count) / period / 2) * (shape == "drifting sine")
        phase = 2 * np.pi * np.cumsum(rate) / period
        wave = {"triangle": signal.sawtooth(phase, 0.5), "square": signal.square(phase)}
        cycle = wave.get(shape, np.sin(phase))
        cycle = signal.lfilter([1 / (1 + period / 30)], [1, -1 / (1 + 30 / period)], cycle)
        load, about = load + cycle * random.uniform(0.7, 3), f"{kind}, {shape}"
    upsets = load + random.normal(0, noise, count)
    cv, mv = _run(b[0], a, delay, control_gain, reset, valve, upsets)
    return Loop(50 + cv[count // 10 :].round(3), 50 + mv[count // 10 :].round(3), about)


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


class Valve:
    """Kano's model if it `slides` on once it is moving, and otherwise He's."""

    def __init__(self, band: float, jump: float, slides: bool) -> None:
        self.band, self.jump, self.slides = band, jump, slides
        self.position = self.last = self.stopped_at = 0.0
        self.direction, self.moving = 1.0, False

    def follow(self, request: float) -> float:
        behind = (self.band - self.jump) / 2
        if not self.slides:
            if abs(request - self.position) > behind + self.jump:
                self.position = request - math.copysign(behind, request - self.position)
            return self.position
        if self.moving and (request - self.last) * self.direction <= 0:
            self.moving, self.stopped_at = False, self.last
        if not self.moving:
            onward = (request - self.stopped_at) * self.direction
            self.moving = onward > self.jump or -onward > self.band
            self.direction *= -1 if -onward > self.band else 1
        if self.moving:
            self.position = request - self.direction * behind
        self.last = request
        return self.position


def _run(
    b: Array, a: Array, delay: int, gain: float, reset: float, valve: Valve, upsets: Array
) -> tuple[Array, Array]:
    b1, b2, b3 = np.append(b[1:], [0, 0])[:3].tolist()
    a1, a2, a3 = np.append(a[1:], [0, 0])[:3].tolist()
    x, y, cv, mv = [0.0] * (delay + 3), [0.0] * 3, [0.0], [0.0]
    for upset in upsets.tolist():
        forced = b1 * x[-1 - delay] + b2 * x[-2 - delay] + b3 * x[-3 - delay]
        y.append(forced - a1 * y[-1] - a2 * y[-2] - a3 * y[-3])
        cv.append(y[-1] + upset)
        mv.append(min(max(mv[-1] - gain * (cv[-1] - cv[-2] + cv[-1] / reset), -50), 50))
        x.append(valve.follow(mv[-1]))
    return np.array(cv[1:]), np.array(mv[1:])
