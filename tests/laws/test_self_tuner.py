from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.laws.analysis import ClosedLoop
from controller.laws.interface import DesignError, Sample
from controller.laws.keys import Filter
from controller.laws.stc.estimator import Estimator
from controller.models.sampling import arma
from tests.support import cases
from tests.support.cases import design, lag, limits_at, model_of, run, tf
from tests.support.rig import Rig
from tests.support.tank import Tank

MODEL = model_of(lag(1, 10, 2))
CLASSIC = {"output_weight": Filter((4.0, -3.0)), "input_weight": Filter((1.0, -1.0))}


def stc(model=MODEL, **keys):
    return design("stc", model, 1.0, cv_span=(100.0,), mv_span=(100.0,), **keys)


class Trial:
    """MODEL with another gain, at MV 63 and CV 350, in plain floats so that long runs are quick."""

    def __init__(self, law, gain=1.0, noise=0.0):
        self.law, self.gain, self.noise = law, gain, noise
        self.state, self.level, self.moves = None, 0.0, [0.0] * 3
        self.random = np.random.default_rng(3)

    def sample(self, setpoint=0.0, fresh=True):
        cv = 350 + self.level + self.noise * self.random.standard_normal(1)
        mv = np.array([63 + self.moves[-1]])
        return Sample(cv, np.array([fresh]), np.array([350.0 + setpoint]), mv, np.zeros(0))

    def run(self, scans, setpoint=0.0, load=0.0, fresh=True):
        """Returns the true CVs and the MVs, as deviations."""
        limits, pole, levels = limits_at(np.zeros(1), 1, 0, 100), np.exp(-0.1), []
        for _ in range(scans):
            sample = self.sample(setpoint, fresh)
            self.state = self.law.observe(self.state or self.law.start(sample), sample)
            self.moves.append(float(self.law.decide(self.state, limits).mv[0]) - 63)
            self.level += (1 - pole) * (self.gain * self.moves[-3] + load - self.level)
            levels.append(self.level)
        return np.array(levels), np.array(self.moves[-scans:])

    def train(self):
        """Returns the error of the last of some steps."""
        for setpoint in (0, 3, 0, 3, 0, 3):
            levels, _ = self.run(100, setpoint)
        return np.abs(levels - 3).sum()

    @property
    def learned_gain(self):
        return self.law.predictor.gain_ratio(self.state["theta"])

    @property
    def covariance(self):
        return (self.state["upper"] * self.state["diagonal"]) @ self.state["upper"].T


def test_the_ud_estimator_equals_weighted_least_squares():
    random = np.random.default_rng(0)
    x, y = random.standard_normal((40, 4)), random.standard_normal(40)
    estimator = Estimator(np.full(4, 1e6), 0.95, np.zeros((0, 4)), np.zeros(0))
    estimate = estimator.first(np.zeros(4))
    for row, value in zip(x, y, strict=True):
        estimate = estimator.update(estimate, row, value - estimate.theta @ row)
    weights = 0.95 ** np.arange(39, -1, -1)
    information = (x.T * weights) @ x
    # The prior, of weight 1e-6, is all that differs.
    np.testing.assert_allclose(
        estimate.theta, np.linalg.solve(information, x.T @ (weights * y)), atol=1e-6
    )
    covariance = (estimate.upper * estimate.diagonal) @ estimate.upper.T
    np.testing.assert_allclose(covariance, np.linalg.inv(information), atol=1e-6)


def test_the_response_is_b_r_over_p_b_plus_q_a_with_rational_weights():
    p, q = Filter((3.0, -1.5), (1.0, -0.2)), Filter((0.6, -0.3), (1.0, -0.5))
    r = Filter((0.9, 0.3), (1.0, -0.4))
    law = design(
        "stc", cases.MP, 4, output_weight=p, input_weight=q, setpoint_weight=r, noise_order=2
    )
    a, b, delay = (
        np.polynomial.Polynomial(x) if np.ndim(x) else x for x in arma(cases.MP.from_mv[0][0], 4)
    )
    (pn, pd), (qn, qd), (rn, rd) = ([np.polynomial.Polynomial(x) for x in f] for f in (p, q, r))
    expected = lfilter(
        (b * rn * pd * qd).coef, ((pn * qd * b + qn * pd * a) * rd).coef, np.ones(30)
    )
    found = run(law, 30 + delay, setpoint=1).y[::5, 0]
    np.testing.assert_allclose(found[delay + 1 :], expected, atol=1e-9)


def test_a_scalar_input_weight_leaves_no_offset_unless_r_is_given():
    assert run(stc(input_weight=Filter((0.5,))), 200, setpoint=1).y_end == pytest.approx(1)
    law = stc(input_weight=Filter((0.5,)), setpoint_weight=Filter((1.0,)))
    assert run(law, 200, setpoint=1).y_end == pytest.approx(1 / 1.5)


@pytest.mark.parametrize("gain", [0.33, 2.0, 3.5])
def test_learns_a_wrong_gain_through_noise_and_controls_better_for_it(gain):
    trial = Trial(stc(), gain, noise=0.05)
    assert trial.train() < 0.9 * Trial(stc(adapt=False), gain, noise=0.05).train()
    assert trial.learned_gain == pytest.approx(gain, rel=0.2)


def test_tunes_itself_out_of_an_oscillation_with_no_setpoint_change():
    assert np.ptp(Trial(stc(adapt=False), 6.0, noise=0.05).run(800)[0][-100:]) > 10
    assert np.ptp(Trial(stc(), 6.0, noise=0.05).run(800)[0][-100:]) < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_tunes_itself_out_of_an_oscillation_that_the_rate_limit_keeps_small(seed):
    """A sensor freezes in mid-move, and teaches nonsense in the scans before that is noticed."""
    draw, lags, delayed = np.random.default_rng(seed), np.exp([-0.3, -3.0]), [50.0] * 2
    law, limit = stc(model_of([[tf([1], [10 / 9, 11 / 3, 1], 4 / 3)]])), 3.6
    mv = slow = cv = reading = 50.0
    state, mvs = None, []
    for scan in range(400):
        episode, age = divmod(scan, 50)
        if age in (0, 25) and episode < 3:
            setpoint = draw.uniform(45, 55)
        frozen = episode < 3 and 2 <= age < 20
        reading = reading if frozen else cv + 0.02 * draw.standard_normal()
        closed, fresh = not (frozen and age > 12), not (frozen and age > 9)
        values = ([reading], [fresh], [setpoint], [mv], [])
        sample = Sample(*map(np.array, values), closed)
        state = law.observe(state or law.start(sample), sample)
        if closed:
            mv = float(np.clip(law.wanted(state)[0], mv - limit, mv + limit))
        mvs.append(mv)
        delayed = [delayed[1], mv]
        slow = lags[0] * slow + (1 - lags[0]) * delayed[0]
        cv = lags[1] * cv + (1 - lags[1]) * slow
    assert np.ptp(mvs[-20:]) < limit / 2
    assert cv == pytest.approx(setpoint, abs=0.1)


@pytest.mark.parametrize("found_bad", [True, False])
def test_what_a_repeated_reading_taught_is_undone_only_if_the_sensor_turns_out_bad(found_bad):
    law = stc(model_of([[tf([1], [3, 1], 1)]]))

    def after(state, cv, mv, fresh=True):
        sample = Sample(*map(np.array, ([cv], [fresh], [60.0], [mv], [])))
        return law.observe(state or law.start(sample), sample)

    state = after(after(None, 50.01, 50.0), 50.0, 50.0)
    before = state["theta"]
    for scan in range(8):
        state = after(state, 50.0, 52.0 + 2 * scan)
    taught = state["theta"]
    assert np.abs(taught - before).max() > 0.05
    state = state if found_bad else after(state, 50.5, 66.0)
    kept = before if found_bad else state["theta"]
    assert after(state, 50.0, 66.0, fresh=False)["theta"].tolist() == kept.tolist()


def test_loads_and_noise_teach_it_nothing():
    trial = Trial(stc(), noise=0.05)
    for load in (0, 3, -3, 3, 0):
        trial.run(100, load=load)
    assert trial.learned_gain == 1


@pytest.mark.parametrize("weight", [1.0, 0.2, 0.01])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_load_after_a_setpoint_step_is_met_as_it_would_be_without_adaptation(weight, noise):
    keys = CLASSIC | {"input_weight": Filter((weight, -weight)), "offset_time_s": 16.0}
    moves = []
    for adapt in (True, False):
        trial = Trial(stc(adapt=adapt, **keys), noise=noise)
        trial.run(60, setpoint=5)
        moves.append(trial.run(150, setpoint=5, load=5)[1])
    np.testing.assert_allclose(*moves, atol=0.25)  # a twentieth of the load


@pytest.mark.parametrize(
    ("keys", "noise", "scans"),
    [
        ({}, 0.05, 100_000),
        (CLASSIC, 0.0, 3000),
        (CLASSIC | {"covariance": 100.0}, 0.05, 3000),
        (CLASSIC | {"noise_order": 1}, 0.05, 3000),
    ],
    ids=["default", "classic", "classic with noise", "classic with a noise model"],
)
def test_no_burst_after_a_long_quiet_spell(keys, noise, scans):
    """Unbounded, the covariance would grow by 0.98 ** -scans, which is 1e26 after 3,000."""
    trial = Trial(stc(forgetting=0.98, **keys), noise=noise)
    trial.run(1)
    first = np.trace(trial.covariance)
    trial.train()
    trial.run(100)
    quiet, _ = trial.run(scans)
    assert np.abs(quiet).max() < 0.5
    assert np.trace(trial.covariance) <= len(trial.state["theta"]) * first
    assert trial.learned_gain > 0
    levels, _ = trial.run(100, setpoint=3)
    assert levels.min() > -0.3
    assert levels.max() < 4.5
    assert levels[-20:].mean() == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("keys", [{}, CLASSIC])
def test_the_gain_keeps_its_sign_when_the_valve_does_nothing_or_the_opposite(keys):
    for gain in (0.0, -0.3):
        trial = Trial(stc(**keys), gain, noise=0.05)
        trial.train()
        assert trial.learned_gain >= 0.1 - 1e-6


@pytest.mark.parametrize("keys", [{"adapt": False}, {"covariance": 0.0}, {"dead_zone": 5.0}])
def test_nothing_is_learned_when_switched_off_or_within_the_dead_zone(keys):
    trial = Trial(stc(**keys), 2.0)
    trial.train()
    np.testing.assert_array_equal(trial.state["theta"], trial.law.predictor.prior)


def test_nothing_is_learned_from_a_missing_cv_or_the_jump_after_it():
    trial = Trial(stc(**CLASSIC), 2.0)
    trial.run(5)
    trial.run(30, setpoint=3, fresh=False)
    trial.run(2, setpoint=3)
    np.testing.assert_array_equal(trial.state["theta"], trial.law.predictor.prior)


def test_a_noise_model_reaches_minimum_variance_on_coloured_noise():
    """y(k) = 0.9 y(k-1) + u(k-1) + e(k) - 0.7 e(k-1), whose least variance is that of e."""
    model = model_of(lag(10, -1 / np.log(0.9)))
    keys = {"input_weight": Filter((0.0,)), "covariance": 1.0, "forgetting": 1.0}
    noise = np.random.default_rng(5).standard_normal(3001)
    variances = []
    for law in (stc(model, noise_order=1, **keys), stc(model, adapt=False, **keys)):
        y, u, state, outputs = np.zeros(1), np.zeros(1), None, []
        for k in range(3000):
            sample = Sample(y, np.ones(1, dtype=bool), np.zeros(1), u, np.zeros(0))
            state = law.observe(state or law.start(sample), sample)
            u = law.decide(state, limits_at(u, 1)).mv
            y = 0.9 * y + u + noise[k + 1] - 0.7 * noise[k]
            outputs.append(y[0])
        variances.append(np.var(outputs[1000:]) / np.var(noise[1001:]))
    assert variances[0] == pytest.approx(1, abs=0.02)
    assert variances[1] == pytest.approx(1.49, abs=0.06)


def test_estimates_survive_a_restart_at_another_operating_point():
    trial = Trial(stc(), 2.0)
    trial.train()
    learned = trial.learned_gain
    trial.state = trial.law.start(trial.sample(3), trial.state)
    assert trial.learned_gain == learned
    assert np.ptp(trial.run(50, setpoint=3)[1]) < 1e-3


@pytest.mark.parametrize(
    "keys",
    [
        {"adapt": False},
        {"forgetting": 0.9, "covariance": 5.0},
        {"output_weight": Filter((3.0, -2.0), (1.0, -0.3)), "noise_order": 1},
        CLASSIC,
        {"input_weight": Filter((0.8,))},
    ],
)
def test_estimates_survive_a_retune_that_moves_nothing(keys):
    trial = Trial(stc(), 2.0)
    trial.train()
    before = trial.run(200, setpoint=3, load=1)[1][-1]
    for law in (stc(**keys), trial.law):
        trial.state, trial.law = law.adopt(trial.law, trial.state), law
        assert np.abs(trial.run(30, setpoint=3, load=1)[1] - before).max() < 1e-3
        assert trial.learned_gain == pytest.approx(2, rel=0.1)


def test_the_classic_form_enters_auto_without_a_move_from_another_operating_point():
    law = stc(input_weight=Filter((0.5,)), adapt=False)
    sample = Trial(law).sample()
    state = law.start(sample)
    moved = sample._replace(cv=sample.cv + 17, setpoint=sample.cv + 17, mv=sample.mv + 10)
    for k in range(120):
        state = law.observe(state, moved._replace(closed=k >= 100))
    assert law.decide(state, limits_at(moved.mv, 1)).mv == pytest.approx(73, abs=1e-4)


class TankInItsOwnUnits:
    """Flow in m3/s and concentration in kg/m3, at a level of 0.4 m."""

    FLOW, CONCENTRATION = 0.00025398, 30.1056

    def __init__(self):
        self._tank = Tank(0.4, transport_delay=True)
        self.cv, self.mv = np.array([self.CONCENTRATION]), np.array([self.FLOW])

    def advance(self, mv, dv):
        return self._tank.advance(5 * (mv / self.FLOW - 1), dv) + self.CONCENTRATION


@pytest.mark.parametrize("setpoint", [27.0, 31.0, 34.0])
def test_the_default_holds_the_noisy_tank_in_its_own_units(setpoint):
    law = design("stc", model_of(lag(26386, 53.56)), 30, cv_span=(30.0,), mv_span=(0.0015,))
    result = run(
        law, 150, plant=TankInItsOwnUnits(), setpoint=setpoint, noise=0.1, low=0, high=0.0015
    )
    assert result.y[-250:].mean() == pytest.approx(setpoint, abs=0.05)
    assert result.y[-250:].std() < 0.1


def test_the_default_holds_a_level_against_an_inflow():
    law = stc(model_of(tf([0.05], [1, 0], 2)))
    assert ClosedLoop(law).stable
    assert run(law, 600, setpoint=1, input_load=2).y_end == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"output_weight": Filter((0.0,))}, "output_weight"),
        ({"output_weight": Filter((1.0, -1.0))}, "output_weight"),
        ({"input_weight": Filter((1.0,), (1.0, -1.0))}, "input_weight"),
        ({"setpoint_weight": Filter((1.0,), (0.0,))}, "setpoint_weight"),
        ({"input_weight": Filter((np.exp(-0.1) - 1,))}, "input_weight"),
    ],
)
def test_a_weight_that_cannot_work_is_refused_by_name(keys, key):
    with pytest.raises(DesignError) as refused:
        stc(**keys)
    assert refused.value.key == key


def test_too_many_parameters_are_refused():
    slow = replace(MODEL, from_mv=((lag(1, 10, 300),),))
    with pytest.raises(DesignError, match="lengthen the period"):
        stc(slow)


LEVEL = model_of(tf([0.08], [2, 1, 0], 2), tf([0.05], [2, 1, 0], 3))


@pytest.mark.parametrize("gap", [{"blind": True}, {"missed": 7}])
def test_a_level_that_is_at_rest_under_a_load_stays_so_while_it_is_not_measured(gap):
    rig = Rig(stc(LEVEL, adapt=False), coast_ticks=20)
    rig.input_load = 5.0
    rig.run(400)
    assert np.vstack((rig.run(10, **gap)[1], rig.run(30)[1])) == pytest.approx(-5, abs=1e-3)


@pytest.mark.parametrize("keys", [{}, {"setpoint_weight": Filter((0.3,), (1.0, -0.7))}])
def test_a_dv_leaves_a_level_no_offset(keys):
    rig = Rig(stc(LEVEL, adapt=False, **keys))
    rig.run(1)
    rig.dv[0] += 5
    assert rig.run(400)[0][-1] == pytest.approx(0, abs=1e-3)
