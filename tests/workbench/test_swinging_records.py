"""Records like the Tennessee Eastman's cost: every move gives a swing, and little of it lasts."""

import numpy as np
import pytest
from scipy.signal import max_len_seq

from controller.workbench.identification import channels
from controller.workbench.identification.descent import longest_delay
from controller.workbench.identification.experiment import experiments
from controller.workbench.identification.samples import Samples, fit_samples
from controller.workbench.records.record import Record
from tests.support.plant_tests import noise, response

HOLD, SHIFT = 12, 10  # rows in a switch, and switches between the inputs


def shifted_copies(count):
    bits = max_len_seq(5)[0] * 2.0 - 1
    return [np.pad(np.repeat(np.roll(bits, SHIFT * k), HOLD), (8, 0)) for k in range(count)]


def fitted(gains):
    inputs = shifted_copies(3)
    rings = [[1, 1.6, 1], [2, 1.7, 1], [4, 2.4, 1]]  # as PI loops do, which no form can express
    y = noise(len(inputs[0]), 1.5, memory=0.5)
    for u, gain, swing, den in zip(inputs, gains, [12, -15, 15], rings, strict=True):
        y += response(u, [swing, gain], den)
    mvs = {f"u{k}": u for k, u in enumerate(inputs)}
    return fit_samples(Samples(np.arange(len(y)), mvs, {"y": y}))


def test_a_gain_of_which_only_the_sign_shows_is_poor_and_still_believed(monkeypatch):
    def margins(fit):
        return np.array([0.9 * abs(fit.gain(0)), 0.1, 0.1]) / channels._SELECTION

    monkeypatch.setattr(channels, "gain_margins", margins)
    found = fitted([1.0, -1.0, 1.0])
    assert (found.channels["y", "u0"].grade, found.doubts) == ("poor", [])


def test_small_gains_behind_large_swings_are_found_and_a_gain_of_nothing_is_zero():
    found = fitted(gains := [1.0, -1.0, 0.0])
    assert [c.gain for c in found.channels.values()] == [pytest.approx(g, rel=0.4) for g in gains]
    assert found.channels["y", "u2"].transfer.num[0] == pytest.approx(15, rel=0.5)
    assert not found.doubts


def test_no_dead_time_is_sought_that_would_make_one_input_a_copy_of_the_next():
    first, second = shifted_copies(2)
    time_s, y = np.arange(float(len(first))), noise(len(first), 1)

    def longest(*inputs):
        (test,) = experiments(Record("", time_s, ("a", "b", "y"), (*inputs, y)), 2, [], [])
        return longest_delay(test, 0)

    assert longest(first, second) == pytest.approx(2 / 3 * SHIFT * HOLD, abs=1)
    assert longest(first, noise(len(y), 1, seed=1)) > 2 * SHIFT * HOLD
