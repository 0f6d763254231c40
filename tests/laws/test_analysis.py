"""The analysis against closed forms, published figures and simulation of the law itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from controller.laws.analysis import ClosedLoop, facts_of, linear_form, margins_of, refusal
from controller.laws.analysis.facts import singularity
from controller.laws.analysis.linear_system import LinearSystem
from controller.laws.analysis.margins import weakest_channel
from controller.laws.catalogue import LAWS
from controller.laws.interface import Problem
from controller.laws.keys import Filter
from controller.models.responses import pulse_response
from controller.models.transfer import PulseResponse
from tests.support import cases
from tests.support.cases import design, lag, model_of, run, tf


def proportional(model, gain, period=1.0):
    return design("pid", model, period, gain=(gain,), integral_time_s=(0.0,))


def blt(**spans):
    return design(
        "pid", cases.WOOD_BERRY, 0.5, gain=(0.375, -0.075), integral_time_s=(8.29, 23.6), **spans
    )


def changed(model, gains=1.0, delays=0.0):
    """With each MV's gain multiplied, and dead time added."""
    gains, delays = (np.broadcast_to(x, len(model.mvs)) for x in (gains, delays))
    rows = (
        tuple(
            replace(c, num=tuple(np.multiply(c.num, gain)), delay_s=c.delay_s + delay)
            for c, gain, delay in zip(row, gains, delays, strict=True)
        )
        for row in model.from_mv
    )
    return replace(model, from_mv=tuple(rows))


def test_a_proportional_loop_in_closed_form():
    """L = k (1 - a) / (z - a)."""
    a, k = math.exp(-0.1), 3.0
    loop = ClosedLoop(proportional(model_of(lag(1, 10)), k))
    assert loop.radius == pytest.approx(a - k * (1 - a))
    assert loop.offset == pytest.approx(1 / (1 + k))
    assert loop.peak_sensitivity == pytest.approx(1 / (1 - k * (1 - a) / (1 + a)))
    crossover = math.acos((1 + a**2 - (k * (1 - a)) ** 2) / (2 * a))
    phase_margin = math.pi - np.angle(np.exp(1j * crossover) - a)
    expected = (1 + a) / (k * (1 - a)), 0, phase_margin / crossover
    assert margins_of(loop) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("channel", "gain", "integral_time", "peak", "gain_margin", "delay_margin"),
    [(lag(1, 4, 1), 2.0, 4.0, 1.59, 3.14, 2.14), (tf([1], [1, 0], 1), 0.5, 8.0, 1.70, 2.96, 1.59)],
)
def test_skogestads_figures_for_simc(channel, gain, integral_time, peak, gain_margin, delay_margin):
    """As published with the rule. A period of 0.01 adds half a percent of dead time."""
    law = design("pid", model_of(channel), 0.01, gain=(gain,), integral_time_s=(integral_time,))
    loop = ClosedLoop(law)
    margins = margins_of(loop)
    found = loop.peak_sensitivity, margins.gain, margins.delay_s
    assert found == pytest.approx((peak, gain_margin, delay_margin), rel=0.01)


def test_multivariable_sensitivity_in_closed_form_with_spans():
    z = np.exp(1j * np.geomspace(1e-3, math.pi, 5000))
    channels = [c for row in cases.WOOD_BERRY.from_mv for c in row]
    poles = [math.exp(-0.5 / c.den[0]) for c in channels]
    plant = [
        c.num[0] * (1 - a) / (z - a) / z ** (2 * c.delay_s)
        for c, a in zip(channels, poles, strict=True)
    ]
    pi = [k * (1 + 0.5 / t * z / (z - 1)) for k, t in ((0.375, 8.29), (-0.075, 23.6))]
    loop_gain = np.transpose(plant).reshape(-1, 2, 2) * np.transpose(pi)[:, None]
    scaled = np.diag([1 / 20, 1 / 10]) @ np.linalg.inv(np.eye(2) + loop_gain) @ np.diag([20, 10])
    expected = np.linalg.norm(scaled, 2, axis=(1, 2)).max()
    found = ClosedLoop(blt(cv_span=(20.0, 10.0))).peak_sensitivity
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["pid", "imc", "ogunnaike_ray"])
def test_multivariable_margins_are_where_a_changed_plant_turns_unstable(name):
    law = blt() if name == "pid" else design(name, cases.WOOD_BERRY, 0.5)
    form, margins = linear_form(law), margins_of(ClosedLoop(law))
    inputs = np.array([[1, 1], [1, 0], [0, 1]])
    for share, holds in ((0.97, True), (1.03, False)):
        gains = [changed(cases.WOOD_BERRY, gains=(share * margins.gain) ** on) for on in inputs]
        delays = [changed(cases.WOOD_BERRY, delays=share * margins.delay_s * on) for on in inputs]
        for plants in (gains, delays):
            assert all(ClosedLoop(form, plant).stable for plant in plants) == holds


@pytest.mark.parametrize("spare", [False, True])
def test_the_weakest_channel_is_the_first_whose_gain_alone_turns_the_loop_unstable(spare):
    model = model_of([[lag(1, 4, 1), lag(-0.9, 8, 2)]]) if spare else cases.WOOD_BERRY
    form = linear_form(design("dmc", model, 1.0))
    weakest = weakest_channel(ClosedLoop(form))

    def unstable(factor):
        found = set()
        for i, j in np.ndindex(len(model.cvs), len(model.mvs)):
            rows = list(map(list, model.from_mv))
            rows[i][j] = changed(model, gains=factor).from_mv[i][j]
            if not ClosedLoop(form, model_of(rows)).stable:
                found.add((model.cvs[i], model.mvs[j]))
        return found

    assert not unstable(weakest.factor**0.95) | unstable(weakest.factor**-0.95)
    assert (weakest.cv, weakest.mv) in unstable(weakest.factor**1.05)


def test_a_large_loop_gets_the_figures_that_dense_matrices_give(monkeypatch):
    model = model_of([[tf([0.02], [1, 0], 2), lag(1, 9, 4)], [lag(1, 5, 1), lag(-2, 12, 6)]])
    law = design("dmc", model, 1.0)

    def figures():
        loop = ClosedLoop(law)
        found = loop.radius, loop.peak_sensitivity, loop.noise_gain, loop.offset, *margins_of(loop)
        return [*found, weakest_channel(loop).factor, *loop.steps("input_load", 30).mv.ravel()]

    expected = figures()
    monkeypatch.setattr("controller.laws.analysis.closed_loop.DENSE_STATES", 0)
    assert figures() == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_a_cv_that_floats_in_its_zone_is_left_out_of_the_held_sensitivity():
    held, floating = lag(1, 10, 2), lag(50, 5, 1)
    law = design("dmc", model_of([[held], [floating]]), 1.0, problem={"zoned": (False, True)})
    loop = ClosedLoop(law)
    alone = 1 + loop.frequency_response("output_load", np.linspace(0.01, np.pi, 2000))[:, 0, 0]
    assert loop.held_sensitivity == pytest.approx(np.abs(alone).max(), rel=1e-3)
    assert loop.held_sensitivity < 2 < 20 < loop.peak_sensitivity


@pytest.mark.parametrize("seed", range(6))
def test_the_analysis_follows_dmc_with_spare_mvs_zones_and_an_inferred_load(seed):
    """The running law works out targets at each scan, which the analysed one does not."""
    random = np.random.default_rng(seed)
    cvs, mvs = random.integers(2, 5, 2)
    rows = [
        [lag(random.uniform(-2, 2), *random.uniform((3, 0), (15, 5))) for _ in range(mvs + 1)]
        for _ in range(cvs)
    ]
    model, held = model_of([r[:-1] for r in rows], [r[-1:] for r in rows]), 1 + seed % 2
    problem = {"zoned": (False,) * held + (True,) * (cvs - held), "dv_measured": (seed < 2,)}
    law, plant = design("dmc", model, 1.0, problem=problem), changed(model, 1.15, 0.5)
    loads = random.normal(size=cvs)
    expected = ClosedLoop(law, plant).steps("output_load", 60).mv @ loads
    np.testing.assert_allclose(run(law, 60, plant=plant, load=loads).u, expected, atol=1e-4)


def test_a_cv_that_no_mv_moves_may_be_only_measured():
    model = model_of([[lag(1, 10, 2)], [tf([0], [1])]])
    problem = Problem(model, 1.0, (1.0, 1.0), (1.0,), zoned=(False, True), zone_priority=(0, 0))
    assert singularity(problem) is None
    assert "no MV moves y2" in singularity(replace(problem, zone_priority=(0, 1)))


def test_an_unstable_plant_has_a_margin_on_both_sides():
    """A continuous gain must lie between 1 and 2.91."""
    margins = margins_of(ClosedLoop(proportional(cases.UNSTABLE, 2.0, 0.05)))
    assert (2 * margins.gain_reduction, 2 * margins.gain) == pytest.approx((1, 2.91), rel=0.01)
    assert refusal(proportional(cases.UNSTABLE, 2.0, 1.0)) is None
    assert "itself unstable" in refusal(proportional(cases.UNSTABLE, 2.0, 4.0))


@pytest.mark.parametrize("name", LAWS)
def test_the_linear_form_moves_as_the_law_does_on_another_plant(name):
    law = design(name, cases.MP, 2.0).linearised()
    plant = model_of(lag(1.2, 9, 5.3))
    loop = ClosedLoop(law, plant)
    for source, given in (("setpoint",) * 2, ("output_load", "load"), ("input_load",) * 2):
        result, steps = run(law, 40, plant=plant, **{given: 1}), loop.steps(source, 40)
        np.testing.assert_allclose(steps.mv[:, :, 0], result.u, atol=1e-8)
        np.testing.assert_allclose(steps.cv[:, :, 0], result.y[:-1:5], atol=1e-8)


def inverse(model, period, length, horizon=1):
    size = len(model.cvs)
    keys = {"prediction_horizon": horizon, "control_horizon": horizon, "series_length": length}
    return design(
        "imc", model, period, filter_time_s=(0.0,) * size, input_weight=((0.0,) * size,), **keys
    )


def test_a_cancelled_unstable_pole_is_found_and_refused():
    law = inverse(cases.NMP, 4, 30, horizon=10)
    assert ClosedLoop(law).radius == pytest.approx(1.6927, abs=1e-3)
    assert ClosedLoop(law).peak_sensitivity == math.inf
    assert margins_of(ClosedLoop(law)) is None
    assert "shorten control_horizon" in refusal(law)


def test_a_refusal_points_to_a_measured_series_only_if_there_is_one():
    series = model_of(PulseResponse(tuple(pulse_response(lag(1, 5, 1), 1, 60)), 1))
    assert "measured series" in refusal(design("pid", series, 1, gain=(-0.5,)))
    assert "measured series" not in refusal(design("pid", cases.MP, 1, gain=(-0.5,)))


def test_a_truncated_model_is_judged_against_the_whole_one():
    law = inverse(cases.WOOD_BERRY, 1, 30)
    cut = [
        [PulseResponse(tuple(pulse_response(c, 1, 30 + delay)), 1) for c in row]
        for row, delay in zip(cases.WOOD_BERRY.from_mv, (1, 3), strict=True)
    ]
    assert ClosedLoop(law, model_of(cut)).radius == pytest.approx(0.995, abs=1e-3)
    assert ClosedLoop(law).radius == pytest.approx(1.0102, abs=1e-3)
    assert "series_length" in refusal(law)
    assert refusal(inverse(cases.WOOD_BERRY, 1, 40)) is None


def test_the_offset_of_a_frozen_self_tuner():
    law = design("stc", cases.MP, 4, input_weight=Filter((0.0,)))
    assert ClosedLoop(law).offset == pytest.approx(0.5465, abs=1e-4)


def test_a_spare_mv_is_not_mistaken_for_an_instability():
    law = design("dmc", model_of([[lag(1, 5, 1), lag(2, 9, 3)]]), 1)
    assert refusal(law) is None
    assert ClosedLoop(law).offset < 1e-5


def test_a_level_that_nothing_holds_drifts():
    assert "drifts" in refusal(proportional(model_of(tf([1], [1, 0], 1)), 0.0))
    assert refusal(proportional(model_of(tf([1], [1, 0], 1)), 0.3)) is None


def test_a_gain_of_the_wrong_sign_is_refused():
    assert "check its sign" in refusal(design("pid", cases.MP, 1, gain=(-0.5,)))


def test_a_singular_model_is_refused_but_can_be_simulated():
    model = model_of([[lag(1, 5), lag(2e3, 4)], [lag(2e-4, 3), lag(0.4, 6)]])
    law = design("pid", model, 1, gain=(0.1, 0.1), integral_time_s=(5.0, 5.0))
    assert "singular" in refusal(law)


@pytest.mark.parametrize(("gain", "stable"), [(0.97, True), (1.03, False)])
def test_a_dead_time_of_hundreds_of_periods(gain, stable):
    """A proportional loop on a pure dead time has its poles at a radius of gain ** (1 / 601)."""
    loop = ClosedLoop(proportional(model_of(tf([1], [1], 600)), gain))
    assert loop.stable == stable
    assert loop.radius == pytest.approx(gain ** (1 / 601), abs=2e-5)
    if stable:
        assert margins_of(loop).gain == pytest.approx(1 / gain, rel=0.01)


@pytest.mark.parametrize("pole", [0.9, 1.001, 3.0])
def test_the_radius_of_a_large_system_ignores_a_pole_at_one(pole):
    a = sparse.diags_array([1.0, pole, *np.linspace(-0.8, 0.8, 600)], format="csr")
    radius, _ = LinearSystem(a, np.zeros((602, 1)), np.zeros((1, 602))).spectrum
    assert radius == pytest.approx(pole, rel=0.03)
    assert (radius < 1) == (pole < 1)


def facts(model, period):
    return facts_of(Problem(model, period, (1.0,) * len(model.cvs), (1.0,) * len(model.mvs)))


def test_facts_of_the_columns():
    found = facts(cases.WOOD_BERRY_UNBALANCED, 1)
    assert found.delays.tolist() == [[3, 1], [7, 3]]
    assert (found.output_delays, found.imbalance) == ((3, 5), 2)
    np.testing.assert_allclose(found.relative_gains, [[2.009, -1.009], [-1.009, 2.009]], atol=1e-3)
    assert found.inverse_responses == ()
    found = facts(cases.BINARY_COLUMN, 2)
    assert found.relative_gains[0, 0] == pytest.approx(35.9, abs=0.2)
    assert found.condition_number == pytest.approx(146, abs=1.5)


def test_the_period_at_which_an_inverse_response_drops_out():
    found = facts(cases.NMP, 4)
    assert found.zeros == pytest.approx([1.69], abs=0.005)
    (response,) = found.inverse_responses
    assert response.zero_times_s == pytest.approx((10,))
    assert response.drops_out_at_s == pytest.approx(12.37, abs=0.01)


def test_facts_of_a_singular_and_of_a_wide_model():
    singular = facts(model_of([[lag(1, 5), tf([0], [1])], [lag(2, 3), tf([0], [1])]]), 1)
    assert (singular.relative_gains, singular.zeros, singular.condition_number) == (
        None,
        None,
        math.inf,
    )
    wide = facts(model_of([[lag(1, 5), lag(2, 3)]]), 1)
    np.testing.assert_allclose(wide.relative_gains, [[0.2, 0.8]])


@pytest.mark.parametrize(("gain", "stable"), [(0.9, True), (1.1, False)])
def test_a_loop_is_judged_at_its_analysers_interval(gain, stable):
    """The plant settles between reports, so each error is -gain times the last."""
    keys = {"gain": (gain,), "integral_time_s": (0.0,), "problem": {"update_every_s": (15.0,)}}
    law = design("pid", model_of(lag(1, 2)), 1, **keys)
    assert ClosedLoop(law).stable
    assert refusal(law) is None if stable else "update_every" in refusal(law)


def test_no_offset_is_found_on_a_level_with_two_valves():
    level = model_of([[tf([0.1], [1, 0], 1), tf([-0.05], [4, 1, 0], 3)]])
    assert ClosedLoop(design("dmc", level, 1)).offset < 1e-5


def test_a_proportional_loop_on_a_level_has_an_offset_after_a_load():
    keys = {"gain": (4.0,), "integral_time_s": (0.0,), "cv_span": (10.0,), "mv_span": (20.0,)}
    law = design("pid", model_of(tf([0.02], [1, 0], 1)), 1, **keys)
    assert ClosedLoop(law).offset == pytest.approx(20 / 4 / 10)  # it takes that to move the MV
