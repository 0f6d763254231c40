"""How the present loop and the proposed one would do, if the plant is as the new model says."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from controller.config.model import entries_of
from controller.config.settings import LoopConfig
from controller.laws.analysis import ClosedLoop
from controller.models.transfer import Array
from controller.workbench.identification.result import FoundOutput, Identification
from controller.workbench.refit.retuning import is_small
from controller.workbench.refit.selection import window_of
from controller.workbench.simulation.runner import simulate
from controller.workbench.tuning.own_scenario import own_scenario

_CLEARLY_WORSE = 1.1


class Performance(NamedTuple):
    """Infinity stands for an unstable loop."""

    error: float  # as `simulate` scores it, on the events that `tune` uses
    effort: float
    peak_sensitivity: float
    # By CV with a setpoint: its standard deviation under the loads that the data showed, in the
    # model's units, while no limit is met.
    deviation: dict[str, float]


class Benefit(NamedTuple):
    present: Performance
    proposed: Performance

    def cautions(self) -> Iterator[str]:
        was, now = self
        if now.error > _CLEARLY_WORSE * was.error and was.error < math.inf:
            safer = now.peak_sensitivity < was.peak_sensitivity
            yield "the proposal is predicted to leave more error than the present loop; " + (
                "it buys a wider margin against instability, which --max-sensitivity sets"
                if safer
                else "run `tune` on the new file before you apply it"
            )


def benefit(present: LoopConfig, proposed: LoopConfig, fit: Identification) -> Benefit:
    """Both are plain loops with a law."""
    plant, spec = proposed.model, proposed.loop.spec
    assert plant
    scenario = own_scenario([proposed], at_once=not is_small(proposed))
    scenario = replace(scenario, plant=entries_of(plant))
    loads = {output.cv.key: _load_steps(output, spec.period_s) for output in fit.outputs}
    held = {cv.name: i for i, cv in enumerate(spec.cvs) if cv.has_setpoint and cv.name in loads}

    def performance(config: LoopConfig) -> Performance:
        assert config.loop.law
        closed, run = ClosedLoop(config.loop.law, plant), simulate((config,), scenario)
        if not closed.stable:
            return Performance(math.inf, math.inf, math.inf, dict.fromkeys(held, math.inf))
        steps = closed.steps("output_load", 20 * window_of(proposed)).cv
        deviation = {
            name: math.hypot(
                *(_spread(steps[:, i, plant.cvs.index(cv)], load) for cv, load in loads.items())
            )
            for name, i in held.items()
        }
        return Performance(run.error, run.effort, closed.held_sensitivity, deviation)

    return Benefit(performance(present), performance(proposed))


def _load_steps(output: FoundOutput, period_s: float) -> Array:
    """How what the fit leaves unexplained changed in each period, less the jumps over gaps."""
    test, parts = output.test, []
    for rows in test.stretches:
        time_s, load = test.time_s[rows], (test.output - output.simulated)[rows]
        parts.append(np.diff(np.interp(np.arange(time_s[0], time_s[-1], period_s), time_s, load)))
    return np.concatenate(parts)


def _spread(step_response: Array, steps: Array) -> float:
    return float(fftconvolve(steps, step_response)[: len(steps)].std())
