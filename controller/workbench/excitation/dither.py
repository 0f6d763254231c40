"""The plan of a test in auto, from the sizes of its dither and where the plant stands."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from controller.config import values
from controller.config.settings import LoopConfig
from controller.loop.plan import Moves, Plan, ditherable
from controller.loop.spec import CvSpec
from controller.models.responses import is_stable, settling_time_s
from controller.models.transfer import Model
from controller.workbench.excitation.patterns import Shape

DEFAULT_BAND = 0.1  # of the CV's range, each way


class Band(NamedTuple):
    low: float
    high: float
    relative: bool  # to where the signal is at the start


class Dither(NamedTuple):
    amplitudes: Mapping[str, float]  # by signal, in the order of the shape's patterns
    shape: Shape
    bands: Mapping[str, Band]  # those given


def models_of(config: LoopConfig) -> tuple[Model, ...]:
    """A test must be safe at whichever point of a schedule the plant is."""
    if config.schedule:
        return config.schedule.models
    return (config.model,) if config.model else ()


def modelled_settling_s(config: LoopConfig, mvs: Collection[str]) -> float | None:
    """Of the slowest channel from these MVs. None if there is no model, or one never settles."""
    spec = config.loop.spec
    tested = [j for j, mv in enumerate(spec.mvs) if mv.name in mvs]
    channels = [row[j] for model in models_of(config) for row in model.from_mv for j in tested]
    longest_s = max(map(settling_time_s, channels), default=0.0)
    return max(longest_s, spec.period_s) if longest_s and all(map(is_stable, channels)) else None


def undithered(config: LoopConfig, name: str) -> str:
    """Why this signal cannot be dithered, and which can. Empty if it can be."""
    spec = config.loop.spec
    if name in (names := ditherable(spec, config.loop.law)):
        return ""
    if name in spec.names.cv:
        why = f"{name} has no setpoint"
    elif name in spec.names.mv:
        why = f"{name} has no target: only a dmc with more MVs than setpoints has those"
    else:
        return values.unknown(name, "a signal that can be dithered", names)
    return f"{why}; dither {', '.join(names)}"


def dither_plan(
    name: str,
    config: LoopConfig,
    dither: Dither,
    start: Mapping[str, float],
    setpoints: Mapping[str, float],
) -> Plan:
    """`start` has each CV that is in service."""
    spec, (amplitudes, shape, given) = config.loop.spec, dither
    patterns = zip(amplitudes.items(), shape.patterns, strict=True)
    moves = {signal: Moves(size, pattern) for (signal, size), pattern in patterns}
    bands = {}
    for cv in spec.cvs:
        at, band = start.get(cv.name, math.nan), given.get(cv.name)
        if band and not band.relative:
            bands[cv.name] = band.low, band.high
        elif math.isnan(at):
            bands[cv.name] = cv.range
        else:
            usual = _default_band(cv, at, setpoints.get(cv.name, math.nan))
            low, high = (at + band.low, at + band.high) if band else usual
            bands[cv.name] = max(low, cv.range[0]), min(high, cv.range[1])
    return Plan(name, *shape.times_s(spec.period_s), moves, bands, in_auto=True)


def _default_band(cv: CvSpec, at: float, setpoint: float) -> tuple[float, float]:
    """An optimiser rests on its limits, and noise alone crosses them. So a band lies beyond."""
    width = DEFAULT_BAND * (cv.range[1] - cv.range[0])
    places = [at, setpoint] if cv.has_setpoint and not math.isnan(setpoint) else [at]
    low, high = min(places) - width, max(places) + width
    if not cv.zone:
        return low, high
    margin = min(width, (cv.zone[1] - cv.zone[0]) / 2) or width
    below, above = min(cv.zone[0], at) - margin, max(cv.zone[1], at) + margin
    if cv.has_setpoint:
        return max(low, below), min(high, above)
    return below if math.isfinite(below) else low, above if math.isfinite(above) else high
