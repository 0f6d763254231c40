"""Identification and scoring from arrays in memory."""

import numpy as np
import pytest

from controller.models.transfer import Model, PulseResponse, TransferFunction
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.samples import Samples, fit_samples, score_model
from tests.support.plant_tests import noise, prbs, response

U = prbs(400, 12)
Y = 50 + response(U, [2], [30, 1], 7.0, 2.0) + noise(400, 0.05)
SAMPLES = Samples(1e9 + 2.0 * np.arange(400), {"u": U}, {"y": Y})


def model(channel):
    return Model(("y",), ("u",), (), ((channel,),), ((),))


def test_arrays_give_a_graded_model():
    found = fit_samples(SAMPLES)
    channel = found.channels["y", "u"]
    assert channel.grade is Grade.GOOD
    assert channel.interval[0] < 2 < channel.interval[1]
    assert found.model == model(channel.transfer)


def test_the_true_model_leaves_only_the_noise_and_a_wrong_one_more():
    def rms(channel):
        return score_model(SAMPLES, model(channel))["y"].rms

    pulses = np.diff(response(np.arange(202) > 0, [2], [30, 1], 7.0, 2.0))[1:]
    assert rms(TransferFunction((2,), (30, 1), 7)) == pytest.approx(0.05, rel=0.1)
    assert rms(PulseResponse(tuple(pulses), 2.0)) == pytest.approx(0.05, rel=0.1)
    assert rms(TransferFunction((2,), (30, 1), 11)) > 0.07
