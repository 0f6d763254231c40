"""Records with feedback, upsets and levels give a model that can be believed, or say that not."""

import numpy as np
import pytest
from click.testing import CliRunner

import steadyloop as sl
from benchmarks.identification import outcomes
from benchmarks.records import case, dithered
from controller.cli.identify import command
from controller.errors import SteadyloopError
from controller.workbench.identification.experiment import Experiment
from controller.workbench.identification.feedback import find_feedback
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.noise import innovations
from controller.workbench.identification.samples import fit_samples
from tests.support.plant_tests import identified, noise, prbs, response, run, steps, write_csv

WORKING = """
[loop.oven]
period = "1 s"
cv.y0 = { tag = "T", range = [0, 100], setpoint = 20 }
mv.u0 = { tag = "V", limits = [0, 100] }
model.y0.u0 = "1.6 exp(-4s) / (4s + 1)"
"""


def experiment(u, y):
    time_s = np.arange(float(len(y)))
    return Experiment(time_s, y, (HeldInput.of(time_s, u),), time_s[:1], 1.0, time_s[-1])


def feedback(u, y):
    return find_feedback([experiment(u, y)], ["u"], ["y"])


def test_the_noise_model_predicts_as_well_as_a_kalman_filter():
    """For a random walk behind a noisy sensor, the least error variance has a closed form."""
    walk, sensor = 0.05, 1.0
    y = np.cumsum(noise(20_000, walk, 1)) + noise(20_000, sensor, 2)
    least = sensor**2 + (walk**2 + np.sqrt(walk**4 + 4 * (walk * sensor) ** 2)) / 2
    assert innovations(y, experiment(y, y)).var() == pytest.approx(least, rel=0.025)


def test_dither_gives_gains_and_dead_times_under_feedback():
    laws = ("PI", "PI", "pid", "imc", "dmc")
    found = outcomes(dithered(seed, law=law) for seed, law in enumerate(laws))
    assert np.median([each.gain_error for each in found]) < 0.15
    assert all(each.delay_error < 1 and each.covers and not each.no_answer for each in found)


def test_a_load_that_looks_like_the_slow_tail_of_an_inverse_response_turns_no_sign():
    found = outcomes([dithered(5085, law="dmc", loops=2)])
    assert not any(each.has_wrong_sign for each in found)
    assert sum(each.found.grade.reaches(Grade.FAIR) for each in found) >= 2


def test_a_sample_of_the_coverage_study():
    """A drift, an integrator, clipping, coarse logging and feedback, each with one input."""
    found = outcomes(case(seed) for seed in (1, 8, 15, 4, 5))
    assert sum(not each.covers for each in found) <= 1
    assert not any(each.has_wrong_sign for each in found)
    assert sum(each.found.grade.reaches(Grade.FAIR) for each in found) >= 4


def test_feedback_is_seen_in_two_loops_at_once():
    two, shares = case(29), []
    found = fit_samples(two.samples, None, shares.append)
    assert all(each.under_feedback and each.has_noise_model for each in found.outputs)
    assert not found.no_answer
    for key in (("y0", "u0"), ("y1", "u1")):
        low, high = found.channels[key].interval
        assert low < two.truth[key].gain < high
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)


def test_routine_data_hold_no_answer_and_name_a_test():
    routine = dithered(0, dither=0.0, count=600)
    found = sl.identify(routine.samples.mvs | routine.samples.cvs, mv="u0", cv="y0", period="1 s")
    low, high = found.to_dict()["channels"][0]["gain_interval"]
    assert low < routine.truth["y0", "u0"].gain < high
    assert found.grades == {"y0": {"u0": "undetermined"}}
    assert found.doubts == ["the data hold no answer"]
    assert "move the setpoint of y0 by" in found.warnings[0]
    assert "# Not to be believed: the data hold no answer" in found.to_dict()["toml"]


@pytest.mark.parametrize("dither", [0, 2])
def test_into_takes_only_a_model_that_is_believed_unless_forced(tmp_path, dither):
    samples = dithered(0, dither, count=600).samples
    data = write_csv(tmp_path / "data.csv", time=samples.time_s, **samples.mvs, **samples.cvs)
    (config := tmp_path / "loop.toml").write_text(WORKING)
    arguments = [str(data), "--mv", "u0", "--cv", "y0", "--into", str(config)]
    if not dither:
        result = CliRunner().invoke(command, arguments)
        assert isinstance(result.exception, SteadyloopError)
        assert "hold no answer" in str(result.exception)
        assert "Wrote" not in result.stdout
        assert config.read_text() == WORKING
        arguments += ["--force", "--form", "first-order"]
    run(*arguments)
    assert "1.6 exp(-4s)" not in config.read_text()


def test_into_keeps_an_entry_that_the_test_was_too_weak_to_show(tmp_path):
    u = prbs(120, 6)
    (config := tmp_path / "loop.toml").write_text(
        WORKING + 'cv.y1 = { range = [0, 100] }\nmodel.y1.u0 = "0.01 / (9s + 1)"\n'
    )
    y0, y1 = response(u, [2], [5, 1]) + noise(120, 0.02), noise(120, 1, 1)
    options = "--into", config, "--form", "y0=first-order"
    found = identified(tmp_path, *options, u0=u, y0=y0, y1=y1)
    assert found["channels"][1]["model"] == "0"
    assert "1.6 exp(-4s)" not in config.read_text()
    assert "0.01 / (9s + 1)" in config.read_text()
    assert "y1.u0: not tested, or too weakly" in found["warnings"][-1]


def test_a_long_dead_time_that_mirrors_three_moves_does_not_turn_the_sign():
    """A gain of +4.4 behind a third of the record predicts as well as the true -2.6."""
    assert all(each.covers and each.gain_error < 0.25 for each in outcomes([case(70035)]))


@pytest.mark.parametrize("seed", [6078, 6264, 6288, 7272])
def test_an_upset_that_imitates_a_late_ramp_or_a_late_response_turns_no_sign(seed):
    assert not any(each.has_wrong_sign for each in outcomes([case(seed)]))


def test_a_lone_move_that_meets_an_upset_is_undetermined(tmp_path):
    u1, u2 = prbs(240, 8), steps(240, (100, 1))
    y = response(u1, [2], [6, 1]) + response(u2, [2], [12, 1], 14) + noise(240, 0.02)
    y += response(steps(240, (103, 1)), [-4], [3, 1])
    found = identified(tmp_path, "--form", "first-order", u1=u1, u2=u2, y=y)
    assert [each["grade"] for each in found["channels"]] == ["good", "undetermined"]
    assert any("only together with an upset" in warning for warning in found["warnings"])


def test_an_upset_is_named_and_not_blamed_on_a_weak_input(tmp_path):
    u1, u2 = prbs(400, 10) + 2 * (np.arange(400) > 0), prbs(400, 16, 1)
    y = response(u1, [-0.3], [6, 1]) + response(u2, [2], [6, 1]) + noise(400, 0.04)
    y += response(steps(400, (200, 1)), [5], [9, 1])
    found = identified(tmp_path, period=10, u1=u1, u2=u2, y=y)
    assert [each["gain"] for each in found["channels"]] == pytest.approx([-0.3, 2], rel=0.05)
    assert [each["grade"] for each in found["channels"]] == ["good", "good"]
    assert found["upsets_s"]["y"] == pytest.approx([2000], abs=10)
    assert any("struck y at 33.3 min" in warning for warning in found["warnings"])


def test_a_level_integrates_from_every_input_though_one_ramp_slackens(tmp_path):
    u1, u2 = prbs(400, 8), prbs(400, 12, 1)
    y = response(u1, [-0.01], [1, 0], 1) + response(u2, [-0.15, -0.003], [20, 1, 0])
    y += noise(400, 0.003) + noise(400, 0.02, 1, memory=0.99)
    channels = identified(tmp_path, u1=u1, u2=u2, y=y)["channels"]
    assert all(each["integrating"] for each in channels)
    assert channels[0]["gain"] == pytest.approx(-0.01, rel=0.05)


def test_a_form_can_be_given_for_a_whole_cv(tmp_path):
    u1, u2 = prbs(100, 5), prbs(100, 7, 1)
    y = response(u1 + u2, [1], [10, 1]) + noise(100, 0.005)
    forms = ["y1.u2=first-order", "y1=integrating-lag", "second-order"]
    options = [word for form in forms for word in ("--form", form)]
    channels = identified(tmp_path, *options, u1=u1, u2=u2, y1=y, y2=y)["channels"]
    assert [each["form"] for each in channels] == [
        "integrating-lag",
        "first-order",
        "second-order",
        "second-order",
    ]


def test_a_pi_loop_that_hunts_in_whole_counts_is_noticed(tmp_path):
    u, y, area = np.zeros(600), np.zeros(600), 1.0
    for k in range(1, 600):
        y[k] = y[k - 1] + 0.0012 * (3.4 - u[max(k - 3, 0)])
        area = np.clip(area + y[k], 0, 100)
        u[k] = max(round(3 * y[k] + area), 0)
    found = identified(tmp_path, u=u, y=np.round(y, 2))
    assert found["under_feedback"]
    assert found["doubts"]
    assert any("as a PI controller" in warning for warning in found["warnings"])
    assert any("move the setpoint of y by" in warning for warning in found["warnings"])


@pytest.mark.parametrize("den", [[0.5, 1], [15, 1], [60, 1], [50, 0]], ids=str)
def test_stairs_in_manual_are_not_taken_for_a_loop_that_hunts(den):
    u = np.abs(np.arange(900) // 20 % 10 - 5.0)
    assert not feedback(u, response(u - 2.5, [2], den, 2) + noise(900, 0.01)).follows
