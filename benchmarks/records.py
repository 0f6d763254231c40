"""Seeded records of made-up plants, simulated by scipy alone, with the truth beside each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.signal import cont2discrete, lfilter

import steadyloop as sl
from controller.workbench.identification.samples import Samples

KINDS = ("upset", "drift", "integrator", "clipping", "coarse", "feedback")
_SUBSTEPS = 4

Law: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from CVs and setpoints to MVs


@dataclass(frozen=True)
class Plant:
    """A channel, with times in rows. An integrator's gain is a slope."""

    gain: float
    lags: tuple[float, ...]
    delay: float
    integrates: bool = False

    def pulses(self, count: int) -> np.ndarray:
        """The response at each row to a pulse in row 0."""
        den = np.array([1.0, 0.0] if self.integrates else [1.0])
        for lag in self.lags:
            den = np.polymul(den, [lag, 1.0])
        b, a, _ = cont2discrete(([self.gain], den), 1 / _SUBSTEPS)
        fine = np.arange(count * _SUBSTEPS) - round(self.delay * _SUBSTEPS)
        return np.asarray(lfilter(b[0], a, 1.0 * ((fine >= 0) & (fine < _SUBSTEPS)))[::_SUBSTEPS])

    def response(self, moves: np.ndarray) -> np.ndarray:
        return np.convolve(moves, self.pulses(len(moves)))[: len(moves)]


@dataclass(frozen=True)
class Case:
    kind: str
    samples: Samples
    truth: dict[tuple[str, str], Plant]


def case(seed: int) -> Case:
    """One of each kind in turn. All have a noisy sensor and a wandering load."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "feedback":
        return _closed(rng, ("dither", "routine", "dither", "steps", "two")[seed // len(KINDS) % 5])
    count = int(rng.integers(300, 900))
    plants = [_plant(rng, kind == "integrator") for _ in range(1 + (rng.random() < 0.35))]
    moves = [_test_signal(rng, count, plant) for plant in plants]
    clean = sum(plant.response(each) for plant, each in zip(plants, moves, strict=True))
    size, rows = np.std(clean), np.arange(float(count))
    y = clean + size * rng.uniform(0.02, 0.25) * _wander(rng, count, rng.uniform(0.9, 0.995))
    y += size * rng.uniform(0.01, 0.1) * rng.standard_normal(count)
    if kind == "upset":
        start = rng.uniform(0.15, 0.85) * count
        step = (rows > start) & (rows < start + rng.choice([count, rng.uniform(30, 120)]))
        upset = Plant(rng.choice([-1, 1]) * rng.uniform(1, 3) * size, (rng.uniform(1, 30),), 0)
        y += upset.response(1.0 * step)
    elif kind in ("drift", "integrator"):
        y += rng.choice([-1, 1]) * rng.uniform(0.3, 3) * size * rows / count
    elif kind == "clipping":
        y = np.minimum(y, np.quantile(y, rng.uniform(0.75, 0.97)))
    elif kind == "coarse":
        # In counts of up to a quarter of the spread, and logged only every few rows.
        unit = size * rng.uniform(0.1, 0.5)
        y = np.where(rows % rng.integers(1, 5) == 0, np.round(y / unit) * unit, np.nan)
    mvs = {f"u{k}": 50 + each for k, each in enumerate(moves)}
    truth = {("y0", name): plant for name, plant in zip(mvs, plants, strict=True)}
    return Case(kind, Samples(rows, mvs, {"y0": 20 + y}), truth)


def dithered(
    seed: int, dither: float = 1.0, count: int = 1500, law: str = "PI", loops: int = 1
) -> Case:
    """Random lags in auto, with setpoint dither of so many standard deviations of the load.

    `law` is "PI", which stands for a DCS's, or the type of one of ours.
    """
    rng = np.random.default_rng(seed)
    own = [_lag(rng, rng.uniform(0.5, 3)) for _ in range(loops)]
    setpoints = np.array([_random_steps(rng, count, p.lags[0] + p.delay) for p in own])
    plants = [
        [p if i == j else _lag(rng, p.gain * rng.uniform(0.2, 0.6)) for j, p in enumerate(own)]
        for i in range(loops)
    ]
    kind = f"{'dither' if dither else 'routine'}, {loops} x {loops}, {law}"
    decide = _pi(plants) if law == "PI" else _ours(law, rng, plants)
    return _in_auto(kind, rng, plants, dither * setpoints, decide)


def _closed(rng: np.random.Generator, kind: str) -> Case:
    count, size = int(rng.integers(800, 1600)), 1 + (kind == "two")
    plants = [[_plant(rng, False) for _ in range(size)] for _ in range(size)]
    if kind == "two":
        for row, other in ((0, 1), (1, 0)):
            cross = plants[row][other]
            gain = rng.uniform(-0.5, 0.5) * plants[other][other].gain
            plants[row][other] = Plant(gain, cross.lags, cross.delay)
    hold = sum(plants[0][0].lags) + plants[0][0].delay
    setpoints = np.array([_random_steps(rng, count, hold) for _ in range(size)])
    if kind == "steps":
        setpoints = 3 * _random_steps(rng, count, count / 8)[None]
    return _in_auto(f"feedback, {kind}", rng, plants, setpoints * (kind != "routine"), _pi(plants))


def _pi(plants: list[list[Plant]]) -> Law:
    """One for each CV, tuned by Skogestad's rule."""
    own = [row[k] for k, row in enumerate(plants)]
    lags = np.array([plant.lags[0] for plant in own])
    delays = np.array([plant.delay + sum(plant.lags[1:]) + 0.5 for plant in own])
    gains = lags / (np.array([plant.gain for plant in own]) * (2 + len(own)) * delays)
    area = np.zeros(len(own))

    def decide(cvs: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        area[:] += (setpoints - cvs) / np.minimum(lags, 12 * delays)
        return np.asarray(gains * (setpoints - cvs + area))

    return decide


def _ours(law: str, rng: np.random.Generator, plants: list[list[Plant]]) -> Law:
    """At its default tuning, on a model whose gains and times are each up to 25 % off."""

    def aged(plant: Plant) -> str:
        gain, lag, delay = rng.uniform(0.75, 1.25, 3) * [plant.gain, plant.lags[0], plant.delay]
        return f"{gain:f} exp(-{delay:f}s) / ({lag:f}s + 1)"

    cvs, mvs = ([f"{letter}{k}" for k in range(len(plants))] for letter in "yu")
    entries = {
        cv: dict(zip(mvs, map(aged, row), strict=True)) for cv, row in zip(cvs, plants, strict=True)
    }
    controller = sl.Loop(
        sl.Model(entries, time_unit="s"),
        period="1 s",
        cv={name: {"range": (-50, 50), "setpoint": 0} for name in cvs},
        mv={name: {"limits": (-50, 50)} for name in mvs},
        law=law,
    ).controller(mv=dict.fromkeys(mvs, 0))

    def decide(*given: np.ndarray) -> np.ndarray:
        readings, setpoints = (dict(zip(cvs, each.tolist(), strict=True)) for each in given)
        return np.array(list(controller.step(cv=readings, setpoint=setpoints).values()))

    return decide


def _in_auto(
    kind: str, rng: np.random.Generator, plants: list[list[Plant]], setpoints: np.ndarray, law: Law
) -> Case:
    """Each load has poles at 0.98 and 0.6, and a standard deviation of 1."""
    size, count = setpoints.shape
    pulses = np.array([[plant.pulses(count)[::-1] for plant in row] for row in plants])
    y = np.array([_wander(rng, count, 0.98, 0.6) for _ in plants])
    y += 0.05 * rng.standard_normal(y.shape)
    u = np.zeros((size, count))
    for row in range(count):
        y[:, row] += np.einsum("ijk,jk->i", pulses[:, :, count - 1 - row : -1], u[:, :row])
        u[:, row] = law(y[:, row], setpoints[:, row])
    mvs = {f"u{k}": np.round(50 + u[k], 3) for k in range(size)}
    cvs = {f"y{k}": np.round(20 + y[k], 3) for k in range(size)}
    truth = {(f"y{i}", f"u{j}"): plants[i][j] for i in range(size) for j in range(size)}
    return Case(kind, Samples(np.arange(float(count)), mvs, cvs), truth)


def _plant(rng: np.random.Generator, integrates: bool) -> Plant:
    gain, lag = rng.choice([-1, 1]) * rng.uniform(0.5, 3), rng.uniform(4, 25)
    second = (lag * rng.uniform(0.1, 0.6),) if rng.random() < 0.5 else ()
    if integrates:
        return Plant(gain / 50, second, _delay(rng), True)
    return Plant(gain, (lag, *second), _delay(rng))


def _lag(rng: np.random.Generator, size: float) -> Plant:
    return Plant(rng.choice([-1, 1]) * size, (rng.uniform(3, 15),), _delay(rng))


def _delay(rng: np.random.Generator) -> float:
    return int(rng.integers(_SUBSTEPS, 8 * _SUBSTEPS)) / _SUBSTEPS


def _test_signal(rng: np.random.Generator, count: int, plant: Plant) -> np.ndarray:
    """After a rest: random switching, or else from one to four steps."""
    rows = np.arange(count)
    if rng.random() < 0.6:
        hold = (sum(plant.lags) + plant.delay + 5) * rng.uniform(0.5, 1.5)
        return np.asarray(_random_steps(rng, count, hold) * (rows >= 15))
    steps = int(rng.integers(1, 5))
    starts = count * (np.arange(steps) + rng.uniform(0.1, 0.6, steps)) / steps
    return np.asarray(1.0 * (np.searchsorted(starts, rows) % 2))


def _random_steps(rng: np.random.Generator, count: int, hold: float) -> np.ndarray:
    """Between -1 and 1, after holds of half to two and a half times `hold`."""
    ends = np.cumsum(rng.uniform(0.5, 2.5, count) * hold)
    return np.asarray(np.searchsorted(ends, np.arange(count)) % 2 * 2.0 - 1)


def _wander(rng: np.random.Generator, count: int, *poles: float) -> np.ndarray:
    """With a standard deviation of 1."""
    den = np.poly(poles)
    power = np.linalg.norm(lfilter([1], den, np.arange(5000) == 0))
    return np.asarray(lfilter([1 / power], den, rng.standard_normal(count + 1000))[1000:])
