"""Known plants, simulated by scipy, come back out of `identify`.

Unless a test says otherwise, noise is 5 % of the CV's spread, so 95 is the best possible fit.
"""

import numpy as np
import pytest

from controller.errors import InputError
from controller.models.parser import parse_transfer
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.inputs import HeldInput
from tests.support import tank
from tests.support.plant_tests import identified, noise, prbs, response, steps

PLANT = ([2], [20, 1], 3.4)
QUICK = ("--form", "first-order")  # for what is decided before any form is chosen
WOOD_BERRY = {
    "y1": {"u1": (12.8, 16.7, 1.2), "u2": (-18.9, 21, 3.3), "d": (3.8, 14.9, 8.1)},
    "y2": {"u1": (6.6, 10.9, 7.4), "u2": (-19.4, 14.4, 2.7), "d": (4.9, 13.2, 3.4)},
}


def noisy(y, seed=0):
    return y + noise(len(y), 0.05 * y.std(), seed)


def warns(found, words):
    return any(words in warning for warning in found["warnings"])


def assert_is_plant(found):
    (channel,) = found["channels"]
    assert channel["gain"] == pytest.approx(2, rel=0.03)
    slow, *fast = channel["lags_s"]
    assert slow == pytest.approx(20, rel=0.06)
    assert channel["delay_s"] + sum(fast) == pytest.approx(3.4, abs=0.4)


@pytest.mark.parametrize(
    "shape",
    [
        Shape(Form.FIRST, 2.35, (7,)),
        Shape(Form.SECOND, 0.5, (7, 7)),
        Shape(Form.LEAD, 1.05, (9, 2)),
        Shape(Form.OSCILLATING, 3, (4,), 0.3),
        Shape(Form.INTEGRATING, 0.75),
        Shape(Form.INTEGRATING_LEAD, 4.2, (6,)),
    ],
    ids=lambda shape: shape.form,
)
def test_responses_agree_with_scipy(shape):
    u, time_s = prbs(200, 3), np.arange(200.0)
    numerator = np.array([2.0, -5.0])[: shape.form.numerator_terms]
    channel = shape.transfer(numerator)
    ours = numerator @ shape.forced(HeldInput.of(time_s, u), time_s)
    np.testing.assert_allclose(
        ours, response(u, channel.num, channel.den, shape.delay_s), atol=1e-6
    )


@pytest.mark.parametrize(
    ("form", "num", "den", "delay"),
    [
        ("first-order", [2], [20, 1], 3.4),
        ("first-order", [2], [2, 1], 60.5),
        ("second-order", [2], [240, 38, 1], 5.5),
        ("lead", [-30, 2], [160, 28, 1], 2),
        ("lead", [80, 2], [100, 25, 1], 4),
        ("oscillating", [2], [64, 4.8, 1], 2.5),
        ("integrating", [0.02], [1, 0], 6.5),
        ("integrating-lag", [0.02], [15, 1, 0], 3),
        ("integrating-lead", [-0.6, 0.02], [10, 1, 0], 2),
    ],
)
def test_each_form_is_recognised(tmp_path, form, num, den, delay):
    u = prbs(600, 12)
    found = identified(tmp_path, u=u + 50, y=80 + noisy(response(u, num, den, delay)))
    (channel,) = found["channels"]
    model = parse_transfer(channel["model"])
    assert channel["form"] == form
    assert (model.num, model.den) == (pytest.approx(num, rel=0.04), pytest.approx(den, rel=0.04))
    assert model.delay_s == pytest.approx(delay, abs=0.3)
    assert channel["gain_interval"][0] < num[-1] < channel["gain_interval"][1]
    assert min(found["fit"]["y"], found["held_out_fit"]["y"]) > 94
    assert min(estimate["fit"] for estimate in channel["estimates"].values()) > 85
    assert found["warnings"] == []


@pytest.mark.parametrize("test", ["prbs", "steps"])
def test_wood_berry_with_fractional_delays_and_a_measured_disturbance(tmp_path, test):
    inputs = {
        name: 0.05 * prbs(600, 10, j)
        if test == "prbs"
        else steps(600, (10 + 190 * j, 0.05), (105 + 190 * j, 0))
        for j, name in enumerate(["u1", "u2", "d"])
    }
    cvs = {
        cv: sum(response(inputs[name], [k], [t, 1], d) for name, (k, t, d) in row.items())
        + noise(600, 0.01, seed)
        for seed, (cv, row) in enumerate(WOOD_BERRY.items())
    }
    found = identified(tmp_path, period=60, **inputs, **cvs)
    assert len(found["channels"]) == 6
    for channel in found["channels"]:
        gain, lag, delay = WOOD_BERRY[channel["cv"]][channel["mv"]]
        assert channel["gain"] == pytest.approx(gain, rel=0.03)
        assert channel["lags_s"] == pytest.approx([60 * lag], rel=0.07)
        assert channel["delay_s"] == pytest.approx(60 * delay, abs=20)
        assert ("dv" in channel) == (channel["mv"] == "d")
    assert found["warnings"] == []


def test_a_step_test_that_is_mostly_dead_time(tmp_path):
    u = steps(600, (20, 1))
    found = identified(tmp_path, u=u, y=noisy(response(u, [1], [20, 1], 350)))
    (channel,) = found["channels"]
    assert channel["form"] == "first-order"
    assert channel["delay_s"] == pytest.approx(350, abs=2)
    assert not found["warnings"]


def test_a_step_between_two_rows_at_the_same_time_is_kept(tmp_path):
    time_s = np.append(0, np.arange(150.0))
    y = 2 * -np.expm1(-np.maximum(time_s - 3.4, 0) / 20)
    assert_is_plant(identified(tmp_path, time_s=time_s, u=steps(151, (1, 1)), y=noisy(y)))


def test_a_level_with_several_flows(tmp_path):
    u1, u2, d = prbs(600, 12), prbs(600, 12, 1), noise(600, 1, 7, 0.95)
    y = response(u1, [0.01], [1, 0], 2) - response(u2, [0.02], [5, 1, 0])
    y += noise(600, 0.02) - response(d, [0.01], [1, 0])
    channels = identified(tmp_path, u1=u1, u2=u2, d=d, y=y)["channels"]
    assert [each["gain"] for each in channels] == pytest.approx([0.01, -0.02, -0.01], rel=0.03)


def test_uneven_times_are_used_as_they_are(tmp_path):
    time_s = np.cumsum(np.random.default_rng(0).uniform(0.1, 4, 150))
    y = 2 * -np.expm1(-np.maximum(time_s - time_s[20] - 3.4, 0) / 20)
    (channel,) = identified(tmp_path, time_s=time_s, u=steps(150, (20, 1)), y=y)["channels"]
    assert channel["model"] == "2 exp(-3.4s) / (20s + 1)"


@pytest.mark.parametrize(
    "u", [prbs(700, 15), steps(700, (290, -3), (340, -2))], ids=["prbs", "step"]
)
def test_a_record_that_does_not_start_at_rest(tmp_path, u):
    found = identified(tmp_path, u=u[300:], y=response(u, *PLANT)[300:] + noise(400, 0.03))
    assert_is_plant(found)
    assert found["at_rest"] == {"y": False}


def test_a_level_that_is_slightly_out_of_balance(tmp_path):
    u = steps(600, (12, 1), (306, 0))
    y = response(u, [0.008], [8, 1, 0], 22) + 0.0004 * np.arange(600) + noise(600, 0.02)
    (channel,) = identified(tmp_path, u=u, y=y)["channels"]
    assert channel["gain"] == pytest.approx(0.008, rel=0.01)
    assert channel["lead_s"] is None


def test_the_headline_fit_is_the_free_run_not_the_one_step_prediction(tmp_path):
    u = prbs(600, 12)
    y = response(u, *PLANT) + noise(600, 1.2, memory=0.995)
    assert 100 * (1 - np.diff(y).std() / y.std()) > 80, "even 'no change' predicts one step well"
    found = identified(tmp_path, "--form", "first-order", u=u, y=y)
    model = parse_transfer(found["channels"][0]["model"])
    miss = y - response(u, model.num, model.den, model.delay_s)
    if not found["at_rest"]["y"]:
        decay = np.exp(-np.arange(600) / model.den[0])
        miss -= np.polyfit(decay, miss, 1)[0] * decay
    assert found["fit"]["y"] == pytest.approx(100 * (1 - miss.std() / y.std()), abs=0.1)
    assert warns(found, "Poor fit")


@pytest.fixture
def weak_cross():
    u1, u2 = prbs(400, 25), steps(400, (150, 1))
    y = response(u1, *PLANT) + response(u2, [0.05], [40, 1], 5) + noise(400, 0.1, 1, memory=0.98)
    return {"u1": u1, "u2": u2, "y": y}


def test_a_good_fit_whose_cross_gain_could_have_either_sign_is_flagged(tmp_path, weak_cross):
    found = identified(tmp_path, **weak_cross)
    main, cross = found["channels"]
    assert found["fit"]["y"] > 90
    assert (main["undetermined"], cross["undetermined"]) == (False, True)
    assert cross["gain_interval"][0] <= 0 <= cross["gain_interval"][1]
    assert warns(found, "from u2 to y is undetermined")


def test_a_sign_a_zero_and_a_form_can_be_fixed(tmp_path, weak_cross):
    for sign in (1, -1):
        fixed = ("--sign", f"y.u2={'+' if sign > 0 else '-'}", "--form", "first-order")
        cross = identified(tmp_path, *fixed, **weak_cross)["channels"][1]
        assert min(sign * np.array([cross["gain"], *cross["gain_interval"]])) >= 0
    found = identified(tmp_path, "--zero", "y.u2", "--form", "y.u1=second-order", **weak_cross)
    assert [channel["form"] for channel in found["channels"]] == ["second-order", "zero"]
    assert not warns(found, "undetermined")


def test_gain_intervals_allow_for_a_wandering_load(tmp_path):
    """White-noise intervals hold the true gain in under a third of such tests."""
    u, held, margins = steps(300, (40, 1)), 0, []
    for seed in range(10):
        y = response(u, *PLANT) + noise(300, 0.15, seed, memory=0.98)
        (channel,) = identified(tmp_path, "--form", "first-order", u=u, y=y)["channels"]
        low, high = channel["gain_interval"]
        held += low < 2 < high
        margins.append((high - low) / 2)
    assert held >= 8
    assert np.median(margins) < 0.6


def test_a_plant_that_changes_shows_in_the_held_out_fit(tmp_path):
    u = prbs(600, 12)
    y = response(u, *PLANT) * np.where(np.arange(600) < 400, 1, 1.5)
    found = identified(tmp_path, u=u, y=noisy(y))
    assert found["held_out_fit"]["y"] < found["fit"]["y"] - 12
    assert warns(found, "held-out")


def test_a_step_test_that_ends_after_one_overshoot(tmp_path):
    u = steps(100, (5, 1))
    y = response(u, [1], [13**2, 2 * 0.4 * 13, 1], 2) + noise(100, 0.005, 100)
    (channel,) = identified(tmp_path, u=u, y=y)["channels"]
    assert channel["gain"] == pytest.approx(1, rel=0.03)
    assert channel["damping"] == pytest.approx(0.4, abs=0.03)


def test_a_bad_stretch_can_be_cut(tmp_path):
    u = prbs(600, 12)
    y = noisy(response(u, *PLANT)) + steps(600, (250, 6), (330, 0))
    y[250:330] += noise(80, 2)
    assert identified(tmp_path, "--form", "first", u=u, y=y)["fit"]["y"] < 70
    assert_is_plant(identified(tmp_path, "--cut", "4 min..340 s", u=u, y=y))


def test_gaps_placeholders_and_bad_inputs_are_dropped_and_said(tmp_path):
    u = prbs(700, 12)
    y = noisy(response(u, *PLANT))
    y[50], y[90:110], u[500:540] = 400, -9999, np.nan
    rows = np.r_[:250, 330:700]
    found = identified(tmp_path, time_s=rows, u=u[rows], y=y[rows])
    assert_is_plant(found)
    assert all(warns(found, words) for words in ("40 cells of u", "21 of the values of y", "gap"))


@pytest.mark.parametrize("lost", [slice(6), slice(100, 108), slice(49, None, 50)], ids=str)
def test_rows_of_zeros_from_a_logger_without_its_link_are_dropped(tmp_path, lost):
    u = 40 + steps(300, (20, 1), (160, 0))
    y = 25 + noisy(response(u, *PLANT))
    u[lost] = y[lost] = 0
    found = identified(tmp_path, u=u, y=y)
    assert found["channels"][0]["gain"] == pytest.approx(2, rel=0.03)
    assert found["fit"]["y"] > 94
    assert warns(found, "zeros")


def test_a_flow_that_is_really_shut_off_keeps_its_zeros(tmp_path):
    u = steps(200, (20, 50))
    y = response(u, [2], [0.3, 1], 1) * (1 + noise(200, 0.01))
    found = identified(tmp_path, u=u, y=y)
    assert found["channels"][0]["gain"] == pytest.approx(2, rel=0.01)
    assert not warns(found, "zeros")


def test_the_repeats_of_an_analyser_do_not_pass_for_dead_time(tmp_path):
    u = prbs(1200, 30)
    found = identified(tmp_path, u=u, y=np.repeat(noisy(response(u, *PLANT))[::8], 8))
    assert_is_plant(found)
    assert warns(found, "only every 8 s")


def test_a_coarse_sensor_on_a_ramp_is_not_taken_for_an_analyser(tmp_path):
    u = steps(600, (50, 10))
    found = identified(tmp_path, u=u, y=np.round(50 + response(u, [0.002], [1, 0], 5), 1))
    (channel,) = found["channels"]
    assert channel["gain"] == pytest.approx(0.002, rel=0.01)
    assert channel["delay_s"] == pytest.approx(5, abs=0.5)
    assert not found["warnings"]


def test_a_sensor_that_saturates_is_named(tmp_path):
    u = steps(300, (20, 1), (160, 0))
    y = noisy(response(u, *PLANT))
    assert warns(identified(tmp_path, u=u, y=np.minimum(y, 1.5)), "exactly 1.5")


def test_a_strong_drift_is_allowed_for_and_said(tmp_path):
    u = prbs(600, 12)
    found = identified(tmp_path, u=u, y=noisy(response(u, *PLANT)) + 0.005 * np.arange(600))
    assert_is_plant(found)
    assert warns(found, "drifts by 18")


@pytest.mark.parametrize("slope", [0.001, -0.001])
@pytest.mark.parametrize("moves", [[(100, 1)], [(40, 1), (320, 0)]])
def test_a_step_on_a_mild_drift_is_not_taken_for_a_slow_tail(tmp_path, moves, slope):
    u = steps(600, *moves)
    y = response(u, *PLANT) + slope * np.arange(600) + noise(600, 0.02)
    found = identified(tmp_path, u=u, y=y)
    assert_is_plant(found)
    assert warns(found, "drifts by")


@pytest.mark.parametrize("row", [2, 8])
def test_an_early_step_on_a_drift_is_not_taken_for_an_integrator(tmp_path, row):
    u = steps(600, (row, 1))
    y = response(u, *PLANT) + 0.002 * np.arange(600) + noise(600, 0.03)
    found = identified(tmp_path, u=u, y=y)
    (channel,) = found["channels"]
    assert (channel["form"], channel["gain"]) == ("first-order", pytest.approx(2, rel=0.05))
    assert warns(found, "drifts by")


def test_a_jump_that_goes_on_as_a_ramp_is_believed_after_a_stretch_at_rest(tmp_path):
    u = steps(600, (100, 1))
    found = identified(tmp_path, u=u, y=response(u, [2, 0.002], [20, 1, 0]) + noise(600, 0.03))
    (channel,) = found["channels"]
    assert channel["form"] == "integrating-lead"
    assert channel["gain"] == pytest.approx(0.002, rel=0.05)


@pytest.mark.parametrize(
    ("moves", "is_early"),
    [([(2, 1)], True), ([(6, 1)], True), ([(30, 1)], False), ([(2, 1), (300, 0)], False)],
)
def test_a_lone_step_before_the_cv_is_seen_at_rest_is_flagged(tmp_path, moves, is_early):
    u = steps(600, *moves)
    still_rising = -np.exp(-np.arange(600) / 60)
    y = response(u, [2], [60, 1]) + still_rising + noise(600, 0.03)
    found = identified(tmp_path, u=u, y=y)
    assert warns(found, "stepped once, too early") == is_early
    assert is_early or found["channels"][0]["gain"] == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("unsettled", [0, 1])
def test_a_level_cv_through_a_long_dead_time_is_seen_at_rest(tmp_path, unsettled):
    u, earlier = steps(400, (2, 1)), -unsettled * np.exp(-np.arange(400) / 40)
    found = identified(tmp_path, u=u, y=response(u, [2], [40, 1], 60) + earlier + noise(400, 0.03))
    assert warns(found, "stepped once, too early") == bool(unsettled)


def test_a_coarse_sensor(tmp_path):
    u = prbs(600, 12)
    assert_is_plant(identified(tmp_path, u=u, y=np.round(response(u, *PLANT) * 2) / 2))


@pytest.mark.parametrize("setpoint_size", [0, 1])
def test_data_taken_under_feedback_are_flagged(tmp_path, setpoint_size):
    setpoint, load = setpoint_size * prbs(600, 50), noise(600, 0.1, memory=0.9)
    u, y, state, integral = np.zeros(600), np.zeros(600), 0.0, 0.0
    for k in range(600):
        y[k] = state + load[k]
        integral += (setpoint[k] - y[k]) / 20
        u[k] = setpoint[k] - y[k] + integral
        state += (2 * u[max(k - 3, 0)] - state) / 20
    assert warns(identified(tmp_path, *QUICK, u=u, y=y), "seem taken under feedback")


@pytest.mark.parametrize("gain", [5, -5])
def test_data_taken_under_on_off_control_are_flagged(tmp_path, gain):
    u, y, state = np.zeros(600), noise(600, 0.05) + noise(600, 0.2, 1, memory=0.99), 0.0
    for k in range(600):
        y[k] += state
        error = np.sign(gain) * y[k] - 2
        u[k] = u[k - 1] if abs(error) < 0.3 else error < 0
        state += (gain * u[k - 4] - state) / 20
    assert warns(identified(tmp_path, *QUICK, u=u, y=y), "on-off")


@pytest.mark.parametrize("u", [np.arange(400) // 15 % 2, np.arange(400) // 9.4 % 2, prbs(400, 4)])
def test_two_level_tests_in_manual_are_not_taken_for_on_off_control(tmp_path, u):
    y = response(u, *PLANT)
    y += noise(400, 0.01 * y.std())
    assert not warns(identified(tmp_path, *QUICK, u=u, y=y), "feedback")


@pytest.mark.parametrize(("lead", "hold", "seed"), [(-30, 4, 16), (-30, 4, 2), (60, 15, 1)])
def test_a_wandering_load_does_not_hide_an_inverse_response_or_an_overshoot(
    tmp_path, lead, hold, seed
):
    """The best plain forms have gains of -0.8, -0.6 and 2."""
    u = prbs(500, hold, seed)
    y = response(u, [lead, 1], [100, 25, 1], 3)
    size = y.std()
    y += noise(500, (0.1, 0.3)[seed == 2] * size, seed, 0.99) + noise(500, 0.03 * size, seed + 99)
    (channel,) = identified(tmp_path, u=u, y=y)["channels"]
    assert channel["form"] == "lead"
    assert channel["gain"] == pytest.approx(1, abs=0.2)


def test_a_lead_that_fits_far_better_but_is_not_believed_is_mentioned(tmp_path):
    u = prbs(700, 20, 13)
    y = response(u, [150, 2], [2000, 210, 1], 3)
    y += noise(700, 0.3 * y.std(), 13, memory=0.99) + noise(700, 0.03 * y.std(), 112)
    assert warns(identified(tmp_path, u=u, y=y), "--form y.u=lead")
    found = identified(tmp_path, "--form", "lead", u=u, y=y)
    assert found["fit"]["y"] > 75
    assert not warns(found, "A lead fits")


@pytest.mark.parametrize("rest", [1, 8])
def test_both_estimates_reach_the_gain_of_a_short_step_test(tmp_path, rest):
    u = steps(60, (rest, 1))
    found = identified(tmp_path, u=u, y=response(u, [2], [20, 14, 1]) + noise(60, 0.005))
    for estimate in found["channels"][0]["estimates"].values():
        assert sum(estimate["pulse_response"]) == pytest.approx(2, rel=0.04)


def test_a_series_that_falls_short_of_the_gain_is_warned_of(tmp_path):
    u = steps(100, (10, 1))
    y = response(u, [2], [80, 1]) + noise(100, 0.002)
    assert warns(identified(tmp_path, "--series", "correlation", u=u, y=y), "adds up to a gain")


def test_a_smooth_random_input_is_not_taken_for_feedback(tmp_path):
    u = noise(600, 1, 5, memory=0.9)
    assert identified(tmp_path, u=u, y=noisy(response(u, *PLANT)))["warnings"] == []


def test_inputs_logged_a_row_late_are_noticed_and_can_be_mended(tmp_path):
    u = noise(400, 1, 5, memory=0.5)
    late = {"u": u[:-1], "y": noisy(response(u, [2], [3, 1]))[1:]}
    assert warns(identified(tmp_path, **late), "--inputs-before")
    assert identified(tmp_path, "--inputs-before", **late)["fit"]["y"] > 92


def test_a_plant_faster_than_the_rows_is_noticed(tmp_path):
    u = prbs(200, 12)
    assert warns(identified(tmp_path, u=u, y=noisy(2 * u)), "moves in the same row")


def test_a_record_that_begins_at_the_step_needs_the_earlier_value(tmp_path):
    u = 30 + steps(200, (1, 20))
    late = {"u": u[1:], "y": noisy(response(u, *PLANT))[1:]}
    with pytest.raises(InputError, match="--was u=0"):
        identified(tmp_path, **late)
    (channel,) = identified(tmp_path, "--was", "u=30", **late)["channels"]
    assert channel["gain"] == pytest.approx(2, rel=0.05)


def test_one_sine_wave_determines_no_gain_however_well_it_fits(tmp_path):
    u = np.sin(np.arange(400) / 8)
    found = identified(tmp_path, u=u[100:], y=noisy(response(u, *PLANT))[100:])
    assert found["fit"]["y"] > 90
    assert found["channels"][0]["undetermined"]
    assert warns(found, "single sine wave")


def test_a_response_that_dies_away_is_not_given_a_lasting_gain(tmp_path):
    u = prbs(300, 12)
    found = identified(tmp_path, u=u, y=noisy(response(u, [40, 0], [100, 25, 1], 2)))
    assert found["fit"]["y"] > 93
    assert found["channels"][0]["gain"] == pytest.approx(0, abs=0.1)


def test_a_drift_or_a_late_upset_does_not_pass_for_a_cross_channel(tmp_path):
    moves = {"u1": prbs(400, 25), "u2": steps(400, (100, 1))}
    y = noisy(response(moves["u1"], *PLANT))
    cross = identified(tmp_path, **moves, y=y + np.arange(400) / 3000)["channels"][1]
    assert (cross["form"], cross["undetermined"]) == ("zero", True)
    upset = identified(tmp_path, "--form", "first-order", **moves, y=y + steps(400, (280, 0.3)))
    assert warns(upset, "may be a disturbance")
    assert upset["channels"][1]["grade"] == "undetermined"


def test_too_little_excitation_is_named(tmp_path):
    u = steps(200, (20, 1))
    y = noisy(response(u, *PLANT))
    assert warns(identified(tmp_path, *QUICK, u1=u, u2=0 * u, y=y), "u2 never moves")
    assert warns(identified(tmp_path, *QUICK, u1=u, u2=2 * u, y=y), "move together")
    assert warns(identified(tmp_path, u=u, y=noise(200, 1)), "no effect shows")
    slow = response(u, [2], [200, 1]) + noise(200, 0.003)
    assert warns(identified(tmp_path, u=u, y=slow), "extrapolation")
    with pytest.raises(InputError, match="no move of u"):
        identified(tmp_path, u=0 * u, y=y)
    with pytest.raises(InputError, match="y stays at 0"):
        identified(tmp_path, u=u, y=0 * y)


def test_fast_dynamics_survive_in_a_long_record(tmp_path):
    u = noise(30_000, 1, 5, memory=0.7)
    assert_is_plant(identified(tmp_path, u=u, y=noisy(response(u, *PLANT))))


@pytest.mark.parametrize(("scale", "period"), [(1e-9, 1e-3), (1e9, 86400)])
def test_units_do_not_matter(tmp_path, scale, period):
    u = prbs(300, 12)
    y = scale * (1e4 + noisy(response(u, *PLANT)))
    (channel,) = identified(tmp_path, period=period, u=u / scale, y=y)["channels"]
    assert channel["gain"] == pytest.approx(2 * scale**2, rel=0.03)
    assert channel["lags_s"] == pytest.approx([20 * period], rel=0.06)


@pytest.mark.parametrize(
    "u", [0.5 * prbs(200, 8), steps(200, (20, 0.5), (80, -0.5), (140, 0))], ids=["prbs", "steps"]
)
def test_the_noisy_nonlinear_tank_gives_its_linearisation(tmp_path, u):
    plant = tank.Tank(0.4, transport_delay=True)
    y = [0.0] + [plant.advance(np.array([each]), np.zeros(0))[-1, 0] for each in u[:-1]]
    found = identified(tmp_path, period=tank.PERIOD, u=u, y=noisy(np.array(y)))
    (channel,) = found["channels"]
    linear = plant.model.from_mv[0][0]
    assert channel["gain"] == pytest.approx(linear.num[0], rel=0.05)
    # The linearisation leaves out the transport delay, 13.3 s at this level.
    slowness = sum(channel["lags_s"]) + channel["delay_s"]
    assert slowness == pytest.approx(linear.den[0] + 13.3 / 60, rel=0.08)
    assert found["fit"]["y"] > 90


def test_a_brief_overflow_is_left_out(tmp_path):
    u, level = steps(600, (30, 1), (90, 0.2), (250, 1.6), (320, 0), (450, 0.7)), [0.0]
    pole = np.exp(-1 / 40)
    for flow in u[:-1]:
        level.append(min(pole * level[-1] + 4.5 * (1 - pole) * flow, 5.0))
    y = np.where(np.array(level) == 5, 5, np.minimum(level + noise(600, 0.02), 5))
    assert 10 < np.count_nonzero(y == 5) < 30
    found = identified(tmp_path, u=u, y=y)
    assert warns(found, "so they were left out")
    assert found["channels"][0]["gain"] == pytest.approx(4.5, rel=0.01)


def test_a_flow_that_reads_zero_behind_a_shut_valve_keeps_its_rows(tmp_path):
    u = steps(400, (20, 1), (150, 0), (230, 1))
    flow = response(u, [2], [4, 1])
    found = identified(tmp_path, u=u, y=np.where(flow < 0.05, 0, abs(flow + noise(400, 0.04))))
    assert not warns(found, "left out")
    assert found["channels"][0]["gain"] == pytest.approx(2, rel=0.02)
