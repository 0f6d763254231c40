"""The default pace at which unmeasured DVs are inferred."""

import numpy as np

from controller.laws.analysis import ClosedLoop
from controller.laws.analysis.facts import singularity
from controller.laws.analysis.margins import input_peak
from controller.laws.defaults import CALM_NOISE_GAIN, calm_peak
from controller.laws.interface import DesignError, Law
from controller.laws.predictive.defaults import Character, tidied
from controller.laws.predictive.dynamics import Dynamics
from controller.laws.predictive.law import PredictiveLaw

# Shares of each CV's calm pace, to be tried in turn.
_SHARES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)
# A loop that is not calm to begin with may be made this much less so.
_WORSE = 1.15


def with_inference(law: Law, dynamics: Dynamics) -> Law:
    """The law with the quickest inference that leaves it calm. A wrong model of an MV passes for
    a load, so inference is feedback too, and no rule says how much of it a loop can take."""
    assert isinstance(law, PredictiveLaw)
    problem, given = law.problem, law.tuning.inference_time_s
    if all(problem.dv_measured):
        if given:
            raise DesignError("is for a loop with a DV that has measured = false", "inference_time")
        return law
    if given:
        return law
    pace_s = Character(problem, dynamics).pace([0.0] * len(problem.cv_span)) * problem.period_s
    # The analysis takes every CV to be fresh, which holds only well beyond an analyser's cycle.
    least_s = np.maximum(3 * np.array(problem.update_every_s or 0.0), problem.period_s)
    tries = dict.fromkeys(tidied(np.maximum(share * pace_s, least_s)) for share in _SHARES)
    without = ClosedLoop(law)
    if singularity(problem) or not without.stable:
        return law.inferring_in(list(tries)[-1])
    peak = max(calm_peak(problem), _WORSE * input_peak(without))
    # An integrator's noise gain has no lasting move to compare with.
    noise = max(CALM_NOISE_GAIN * (not dynamics.integrating.any()), 2 * without.noise_gain)
    for time_s in tries:
        loop = ClosedLoop(inferring := law.inferring_in(time_s))
        if input_peak(loop) <= peak and loop.noise_gain <= noise:
            break
    return inferring
