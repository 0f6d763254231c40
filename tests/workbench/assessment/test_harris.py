"""The Harris index against closed forms."""

import numpy as np
import pytest
from scipy import signal

from controller.workbench.assessment.variance import minimum_variance

SHOCKS = np.random.default_rng(0).standard_normal(40_000)
TOLERANCE = 0.025  # about three standard errors at this length


def index(error, delay, stretches=None):
    return minimum_variance(error, stretches or [slice(0, len(error))], delay) / np.nanmean(
        error**2
    )


@pytest.mark.parametrize(("pole", "delay"), [(0, 3), (0.8, 0), (0.9, 2), (0.95, 10), (0.99, 60)])
def test_an_uncontrolled_load(pole, delay):
    error = signal.lfilter([1], [1, -pole], SHOCKS)
    # Three standard errors of the variance of such a load, over that length.
    tolerance = 3 * np.sqrt(2 * (1 + pole**2) / (1 - pole**2) / len(error))
    assert index(error, delay) == pytest.approx(1 - pole ** (2 * delay + 2), rel=tolerance)


@pytest.mark.parametrize("delay", [1, 4, 25])
def test_minimum_variance_control_scores_one(delay):
    error = signal.lfilter(np.ones(delay + 1), [1], SHOCKS)  # what it leaves of a random walk
    assert index(error, delay) == pytest.approx(1, abs=TOLERANCE)


@pytest.mark.parametrize(("pole", "delay"), [(0.5, 0), (0.9, 3), (0.95, 8)])
def test_a_dahlin_controller_under_a_random_walk(pole, delay):
    # The error's pulse response is 1 through the dead time and the hold, and then decays.
    error = signal.lfilter(np.append(np.ones(delay + 1), pole ** np.arange(1, 400)), [1], SHOCKS)
    expected = (delay + 1) / (delay + 1 + pole**2 / (1 - pole**2))
    assert index(error, delay) == pytest.approx(expected, abs=TOLERANCE)


def test_an_offset_counts_against_the_loop():
    assert index(2 + SHOCKS, 1) == pytest.approx(1 / 5, abs=0.005)


def test_no_forecast_reaches_across_a_gap():
    pieces = signal.lfilter([1], [1, -0.9], SHOCKS).reshape(200, 200)[::-1].copy()
    pieces[:, -1] = np.nan
    stretches = [slice(start, start + 199) for start in range(0, 40_000, 200)]
    assert index(pieces.ravel(), 0, stretches) == pytest.approx(1 - 0.81, abs=0.015)


def test_a_short_record_gives_no_index():
    assert np.isnan(index(SHOCKS[:80], 0))
    assert np.isnan(index(SHOCKS[:1000], 200))
