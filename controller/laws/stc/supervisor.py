"""Decides when the data are worth learning from.

Under feedback, noise and loads teach an estimator the inverse of its own controller. They show as
a prediction error that comes before the MV's moves. A wrong model's error comes after them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.models.transfer import Array

# An error this many times the effect of the recent moves is not put down to the model.
_UNEXPLAINED = 3.0
# Moves count as excitation when their effect is this many times the noise and the loads.
_EXCITED = 2.0
# An MV hunts when it swings by this share of its span for this many reversals, or memories.
_SWING, _HUNTING = 0.05, 5.0
# A rate limit can keep the swing smaller. Then it hunts if steps of one size, and at least this
# share of its span, have reversed this many times within about so many periods.
_STEP, _REVERSALS, _REVERSAL_PERIODS = 0.005, 10.0, 60
# An error is unusual at this many times its mean over so many periods: 4.8 sigma of white noise.
_UNUSUAL, _USUAL_PERIODS = 6.0, 300


class _Memory(NamedTuple):
    mean: float = 0.0  # of the MV
    swing: float = 0.0  # fading peak of the MV's distance from its mean
    side: float = 0.0  # of the last large swing
    swinging: float = 0.0  # reversals and memories for which the swing has been large
    upset: float = 0.0  # fading peak of the errors that moves do not explain
    noise: float = 0.0  # mean change in the error
    usual: float = 0.0  # long mean of the error's size
    error: float = 0.0
    mv: float = 0.0
    stride: float = 0.0  # peak of the MV's steps, fading as they leave the predictor
    full_step: float = 0.0  # the last that was the largest of late
    reversals: float = 0.0  # fading count of full steps that have undone the one before


@dataclass(frozen=True)
class Supervisor:
    effect: float  # of a unit move on the prediction
    rate: float  # at which the MV's mean follows it, per period
    fading: float  # share of a peak that is forgotten per period
    depth: int  # periods for which a move bears on the prediction error
    mv_span: float
    learns_loads: bool  # the classic form has no other way to remove one

    @staticmethod
    def start() -> Array:
        return np.array(_Memory())

    def watch(self, memory: Array, mv: float, error: float) -> tuple[Array, bool]:
        """Returns the new memory and the verdict."""
        was = _Memory(*memory.tolist())
        move, size, large = mv - was.mean, abs(error), _SWING * self.mv_span
        stride = max(abs(mv - was.mv), was.stride * self.depth / (self.depth + 1))
        # A wrong model's error cannot jump once the MV has settled, however far it moved before.
        load = size - abs(was.error) > _UNEXPLAINED * (self.effect * stride + was.noise)
        swing = max(abs(move), 0.0 if load else was.swing * (1 - self.fading))
        side = math.copysign(1, move) if abs(move) > large else was.side
        swinging = was.swinging + self.fading + (side != was.side) if swing > large else 0.0
        noise = was.noise + self.fading * (abs(error - was.error) - was.noise)
        effect = self.effect * swing
        excited = effect > _EXCITED * max(was.upset, noise) and size <= _UNEXPLAINED * effect
        excited = excited and not load
        upset = was.upset if excited else max(size, was.upset * (1 - self.fading))
        unusual = self.learns_loads and size > _UNUSUAL * was.usual
        usual = was.usual + (size - was.usual) / _USUAL_PERIODS
        mean = was.mean + self.rate * move
        step = mv - was.mv
        full = abs(step) >= max(0.999 * was.stride, _STEP * self.mv_span)
        reversals = was.reversals * (1 - 1 / _REVERSAL_PERIODS)
        reversals += full and math.isclose(step, -was.full_step, rel_tol=1e-3)
        now = _Memory(mean, swing, side, swinging, upset, noise, usual, error, mv, stride)
        now = now._replace(full_step=step if full else was.full_step, reversals=reversals)
        hunting = swinging > _HUNTING or (reversals > _REVERSALS and stride > _STEP * self.mv_span)
        return np.array(now), excited or unusual or hunting
