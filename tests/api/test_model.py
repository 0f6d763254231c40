"""Expected values are python-control's own responses."""

import control
import numpy as np
import pytest

import steadyloop as sl
from controller.models.parser import parse_transfer
from controller.models.transfer import TransferFunction
from tests.support.api import LAG


def steps_of(system, times):
    return control.step_response(system, times, squeeze=False).outputs


def delayed_steps(system, delays, period, count):
    """Each channel's continuous response on a grid of tenths of a period, shifted and sampled."""
    fine = steps_of(system, np.arange(10 * count) * period / 10)
    expected = np.zeros((*fine.shape[:2], count))
    for (i, j), delay in np.ndenumerate(delays):
        expected[i, j] = np.pad(fine[i, j], (round(10 * delay / period), 0))[: 10 * count : 10]
    return expected


def assert_steps(model, system, delays, period=1.0, unit="s", count=40):
    sampled = model.to_control(f"{period} {unit}")
    assert sampled.dt == period
    expected = delayed_steps(system, delays, period, count)
    found = steps_of(sampled, np.arange(count) * period)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def test_a_whole_dead_time_is_a_shift_of_python_controls_own_sampling():
    sampled = sl.Model({"y": {"u": LAG}}, time_unit="s").to_control(period="1 s")
    expected = control.c2d(control.tf([1.7], [12, 1]), 1) * control.tf([1], [1, 0, 0, 0], 1)
    points = np.exp(1j * np.linspace(0, 3, 20))
    np.testing.assert_allclose(sampled(points), expected(points), rtol=1e-12)


def test_fractional_dead_times_and_dvs_are_exact_in_the_models_time_unit():
    gains, lags = [[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]], [[16.7, 21, 14.9], [10.9, 14.4, 13.2]]
    delays = np.array([[1, 3, 8.1], [7, 0.25, 3.4]])
    num, den = [[[k] for k in row] for row in gains], [[[t, 1] for t in row] for row in lags]
    model = sl.Model.from_control(
        control.tf(num, den), delays, time_unit="min", cvs=["xD", "xB"], mvs=["R", "S"], dvs="F"
    )
    assert model.entries["xD"]["F"] == "3.8 exp(-8.1s) / (14.9s + 1)"
    sampled = model.to_control("30 s")
    assert (sampled.input_labels, sampled.output_labels) == (["R", "S", "F"], ["xD", "xB"])
    lag_of = [
        [control.tf([k], [t, 1]) for k, t in zip(*row, strict=True)]
        for row in zip(gains, lags, strict=True)
    ]
    found = steps_of(sampled, np.arange(60) * 0.5)
    for (i, j), delay in np.ndenumerate(delays):
        expected = delayed_steps(lag_of[i][j], [[delay]], 0.5, 60)
        np.testing.assert_allclose(found[i, j], expected[0, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_state_space_system_keeps_its_responses(seed):
    random = np.random.default_rng(seed)
    states, outputs, inputs = random.integers(1, [9, 4, 4])
    a = random.normal(size=(states, states))
    a -= (np.linalg.eigvals(a).real.max() + 0.1) * np.eye(states)
    b, c = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
    system, delays = control.ss(a, b, c, 0), random.integers(0, 40, (outputs, inputs)) / 10
    assert_steps(sl.Model.from_control(system, delays, time_unit="s"), system, delays)


def test_each_channel_of_a_state_space_system_has_only_its_own_poles():
    """A level, a lag of third order and a double integrator, in states that mix them all."""
    parts = [([0.5], [4, 1, 0]), ([2], np.poly([-1, -0.5, -0.1])), ([1, 1], [1, 0, 0])]
    apart = control.append(*(control.ss(control.tf(*part)) for part in parts))
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    system = control.similarity_transform(apart, mixing)
    model = sl.Model.from_control(system, time_unit="s")
    cv = {name: {"range": (0, 1)} for name in model.cvs}
    mv = {name: {"limits": (0, 1)} for name in model.mvs}
    understood = sl.Loop(model, period="1 s", cv=cv, mv=mv).check()["model"]
    assert {key: text for key, text in understood.items() if text != "0"} == {
        "y1.u1": "0.5 / (s(4s + 1))",
        "y2.u2": "40 / ((10s + 1)(2s + 1)(1s + 1))",
        "y3.u3": "1 (1s + 1) / s^2",
    }
    assert_steps(model, system, np.zeros((3, 3)))


@pytest.mark.parametrize("convert", [control.tf, control.ss])
def test_feed_through_is_seen_by_the_scan_after_the_move(convert):
    system = convert(control.tf([3, 1], [2, 1]))
    sampled = sl.Model.from_control(system, time_unit="s").to_control("1 s")
    times = np.arange(9.0)
    expected = np.append(0, steps_of(system, times)[0, 0, 1:])
    np.testing.assert_allclose(steps_of(sampled, times)[0, 0], expected, atol=1e-12)


@pytest.mark.parametrize("convert", [control.ss, lambda system: control.tf(control.ss(system))])
def test_an_integrator_stays_one_and_a_slow_lag_stays_a_lag(convert):
    system = convert(control.tf([1], np.poly([0, -1e-5, -100])))
    channel = parse_transfer(sl.Model.from_control(system, time_unit="s").entries["y"]["u"])
    assert channel.num == pytest.approx((1,))
    assert channel.den == pytest.approx((1, 100.00001, 1e-3, 0), rel=1e-8, abs=0)


def test_very_small_and_very_large_numbers_survive_as_text():
    system = control.tf([-1e-5, 3e-7], [2e17, 1e9, 1])
    model = sl.Model.from_control(system, 1e-5, time_unit="s")
    assert parse_transfer(model.entries["y"]["u"]) == TransferFunction(
        (-1e-5, 3e-7), (2e17, 1e9, 1), 1e-5
    )


def test_a_named_system_lends_its_names():
    system = control.tf([1], [1, 1], inputs="steam", outputs="level")
    model = sl.Model.from_control(system, delay="30 s", time_unit="min")
    assert model.entries == {"level": {"steam": "1 exp(-0.5s) / (s + 1)"}}


def test_a_series_holds_only_at_its_own_period():
    model = sl.Model({"y": {"u": {"step_response": np.array([0, 1, 3, 3])}}}, period="2 s")
    assert steps_of(model.to_control("2 s"), np.arange(5) * 2.0).tolist() == [[[0, 0, 1, 3, 3]]]
    signals = {"cv": {"y": {"range": (0, 9)}}, "mv": {"u": {"limits": (0, 1)}}}
    loop = sl.Loop(model, period="2 s", **signals)
    assert loop.model == model
    for attempt in (
        lambda: model.to_control("1 s"),
        lambda: sl.Loop(model, period="1 s", **signals),
        lambda: loop.replace(period="1 s"),
    ):
        with pytest.raises(sl.InputError, match="a term every 2 s, not every 1 s"):
            attempt()


@pytest.mark.parametrize(
    ("entries", "keys", "message"),
    [
        ({"y": {"u": "1 / (s + 1"}}, {}, r'model\.y\.u: a "\(" is never closed'),
        ({"y": {"u": LAG}}, {"time_unit": None}, "time_unit: missing"),
        ({"y": {"u": LAG}}, {"time_unit": "week"}, "not a unit of time"),
        ({"y": {"u": LAG}, "z": {"v": 1}}, {}, r"model\.y\.v: missing"),
        ({"y": {"u": LAG}}, {"dvs": ["d"]}, '"d" is not an input'),
        ({"y 1": {"u": LAG}}, {}, "is not a name"),
        ({"y": LAG}, {}, r"model\.y: must be a dictionary"),
        ({"y": {"u": object()}}, {}, r"model\.y\.u: must be .* not object"),
        ({}, {}, "is empty"),
    ],
)
def test_a_bad_model_is_refused(entries, keys, message):
    with pytest.raises(sl.InputError, match=message):
        sl.Model(entries, **{"time_unit": "s"} | keys)


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (control.tf([1], [1, -0.5], 1), {}, "is discrete"),
        (control.tf([1, 0], [1]), {}, "higher power of s above"),
        (control.tf([np.nan], [1, 1]), {}, "not finite"),
        (control.tf([1], [1, 1]), {"delay": -1}, "delay: must be at least 0"),
        (control.tf([1], [1, 1]), {"delay": [1, 2]}, r"shape \(1, 1\)"),
        (control.tf([1], [1, 1]), {"cvs": ["a", "b"]}, "has 1 outputs"),
        (control.ss(-np.diag(np.arange(1, 21)), np.ones((20, 1)), np.ones(20), 0), {}, "order 20"),
        (([1], [1, 1]), {}, "tf or ss, not tuple"),
    ],
)
def test_a_bad_system_is_refused(system, keys, message):
    with pytest.raises(sl.InputError, match=message):
        sl.Model.from_control(system, time_unit="s", **keys)
