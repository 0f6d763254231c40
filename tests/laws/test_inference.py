"""DVs that nobody measures, inferred from the CVs."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from controller.laws.analysis import ClosedLoop, margins_of, refusal
from controller.laws.catalogue import LAWS
from controller.laws.interface import DesignError, Sample
from controller.laws.predictive.inference import MAX_STATES, riccati
from controller.models.transfer import ZERO
from tests.support.cases import WOOD_BERRY_WITH_FEED, design, lag, limits_at, model_of, tf
from tests.support.linear_plant import LinearPlant
from tests.support.shell import CASES, shell

# y1 is an analyser, far behind the load. y2 is a temperature, which shows the load at once.
COLUMN = model_of([[lag(2, 10, 20)], [lag(1, 5, 1)]], [[lag(1.5, 10, 30)], [lag(1, 4)]])
LEVEL = model_of(tf([0.01], [1, 0], 3), tf([0.02], [5, 1, 0], 1))
LEVEL_AND_PURITY = model_of(
    [[tf([0.01], [1, 0], 1), ZERO], [ZERO, lag(2, 10, 5)]],
    [[tf([0.02], [1, 0])], [lag(1, 15, 40)]],
)


@cache
def law_for(law_type, model, measured=False, period=1.0, every=(), **keys):
    cvs, mvs, dvs = len(model.cvs), len(model.mvs), len(model.dvs)
    held = 2 if cvs == 7 else mvs
    problem = {
        "zoned": (False,) * held + (True,) * (cvs - held),
        "update_every_s": every,
        "dv_measured": (measured,) * dvs,
        "dv_span": (1.0,) * dvs,
    }
    return design(law_type, model, period, problem=problem, **keys)


class Trial:
    """A law on a plant away from zero, whose loads the law is never shown."""

    def __init__(self, law, plant=None):
        model = law.problem.model
        self.law, self.plant = law, LinearPlant(plant or model, law.problem.period_s, 50.0, 20.0)
        self.cv, self.mv, self.setpoint = self.plant.cv, self.plant.mv, self.plant.cv
        self.read, self.scans, self.state = self.cv, 0, None

    def run(self, scans, loads=1.0, fresh=lambda scan: True, closed=True):
        """The CVs and the MVs, less their values at rest."""
        law, cvs, mvs, dvs = self.law, [], [], self.plant.dv
        for _ in range(scans):
            new = np.full(len(self.cv), fresh(self.scans))
            self.read = np.where(new, self.cv, self.read)
            sample = Sample(self.read, new, self.setpoint, self.mv, dvs, closed)
            self.state = law.observe(self.state or law.start(sample), sample)
            if closed:
                self.mv = law.decide(self.state, limits_at(self.mv, len(self.cv))).mv
            self.cv = self.plant.advance(self.mv, dvs + loads)[-1]
            self.scans += 1
            cvs.append(self.cv - 50)
            mvs.append(self.mv - 20)
        return np.array(cvs), np.array(mvs)

    @property
    def loads(self):
        return self.law.inferred(self.state)


def test_doubling_agrees_with_scipy():
    random = np.random.default_rng(0)
    a, c, b = (random.normal(0, 0.5, shape) for shape in ((6, 6), (2, 6), (6, 3)))
    expected = solve_discrete_are(a.T, c.T, b @ b.T, np.eye(2))
    np.testing.assert_allclose(riccati(a, c, b @ b.T, 4000), expected, rtol=1e-8)


def test_a_temperature_corrects_the_analyser_s_cv_before_the_analyser_sees_the_load():
    cvs, mvs = Trial(law_for("dmc", COLUMN)).run(150)
    blind_cvs, blind_mvs = Trial(law_for("dmc", COLUMN, measured=True)).run(150)
    assert np.abs(blind_mvs[:30]).max() < 1e-3
    assert mvs[25, 0] == pytest.approx(-1.5 / 2, rel=0.15)
    assert np.abs(cvs[:, 0]).sum() < np.abs(blind_cvs[:, 0]).sum() / 5


@pytest.mark.parametrize("law_type", ["imc", "dmc"])
@pytest.mark.parametrize(
    "model", [WOOD_BERRY_WITH_FEED, LEVEL, LEVEL_AND_PURITY], ids=["column", "level", "both"]
)
def test_the_estimate_finds_the_load_and_a_wrong_model_leaves_no_offset(law_type, model):
    law = law_for(law_type, model)
    assert refusal(law) is None
    assert margins_of(ClosedLoop(law)).gain > 2
    exact = Trial(law)
    exact.run(300, loads=0.7)
    # A hundredth is put down to the CVs' own biases.
    assert exact.loads == pytest.approx([0.7], rel=0.015)

    def scaled(rows, factors):
        return tuple(
            tuple(replace(c, num=tuple(k * n for n in c.num)) for c in row)
            for row, k in zip(rows, factors, strict=False)
        )

    plant = replace(
        model, from_mv=scaled(model.from_mv, (1.2, 0.9)), from_dv=scaled(model.from_dv, (0.6, 1.5))
    )
    assert np.abs(Trial(law, plant).run(600)[0][-1]).max() < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_the_default_on_a_random_plant_is_robust_and_beats_a_bias(seed):
    random = np.random.default_rng(seed)

    def channel(least_delay):
        gain = random.choice([-1, 1]) * random.uniform(0.5, 2)
        return lag(gain, random.uniform(4, 20), least_delay + random.uniform(0, 5))

    delays = 12, 0, 0  # an analyser, and two temperatures
    model = model_of([[channel(d)] for d in delays], [[channel(d)] for d in delays])
    laws = [law_for("dmc", model, measured) for measured in (False, True)]
    assert margins_of(ClosedLoop(laws[0])).gain > 2
    inferred, biased = (np.abs(Trial(law).run(200)[0][:, 0]).sum() for law in laws)
    assert inferred < 0.7 * biased


def test_a_level_warns_a_slow_cv_of_the_load():
    errors = [
        np.abs(Trial(law_for("imc", LEVEL_AND_PURITY, measured)).run(200)[0][:, 1]).sum()
        for measured in (False, True)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_two_loads_on_the_shell_fractionator_cost_a_fraction_of_the_error_of_a_bias():
    inferring, biased = (law_for("dmc", shell(), measured, 2.0) for measured in (False, True))
    trial = Trial(inferring)
    error = np.abs(trial.run(150, CASES[1][1])[0][:, :2]).sum()
    assert trial.loads == pytest.approx(CASES[1][1], abs=0.02)
    assert error < np.abs(Trial(biased).run(150, CASES[1][1])[0][:, :2]).sum() / 4
    assert all(ClosedLoop(inferring, shell(case)).stable for case in (2, 3))


def test_an_analyser_that_reports_seldom_leaves_no_offset():
    law = law_for("dmc", COLUMN, every=(10.0, 0.0))
    assert refusal(law) is None
    plant = replace(COLUMN, from_dv=((lag(2.5, 10, 30),), (lag(1, 4),)))
    cvs, _ = Trial(law, plant).run(2000, fresh=lambda scan: [scan % 10 == 0, True])
    assert abs(cvs[-1, 0]) < 1e-4


def test_an_analyser_alone_can_find_the_load():
    trial = Trial(law_for("imc", model_of(lag(2, 20, 4), lag(1, 20, 4)), every=(8.0,)))
    cvs, _ = trial.run(500, fresh=lambda scan: scan % 8 == 0)
    assert abs(cvs[-1, 0]) < 1e-4
    assert trial.loads == pytest.approx([1], rel=0.05)


def test_with_the_analyser_lost_the_temperature_still_holds_its_cv():
    trial = Trial(law_for("dmc", COLUMN))
    trial.run(20, loads=0.0)
    cvs, _ = trial.run(200, fresh=lambda scan: [False, True])
    assert abs(cvs[-1, 0]) < 0.03 * 1.5  # of the load's effect
    assert abs(trial.run(300)[0][-1, 0]) < 1e-5


def test_a_cv_that_returns_with_another_reading_is_not_taken_for_a_load():
    trial = Trial(law_for("dmc", COLUMN))
    trial.run(20, loads=0.0)
    trial.run(20, loads=0.0, fresh=lambda scan: [True, False])
    trial.plant.cv = trial.plant.cv + np.array([0, 5])
    trial.run(1, loads=0.0, fresh=lambda scan: [True, False])
    trial.run(20, loads=0.0)
    assert abs(trial.loads[0]) < 1e-6


def test_a_load_that_comes_while_nothing_is_read_is_found_afterwards():
    trial = Trial(law_for("dmc", COLUMN))
    trial.run(5, loads=0.0)
    trial.run(15, fresh=lambda scan: False)
    cvs, _ = trial.run(300)
    assert trial.loads == pytest.approx([1], rel=0.02)
    assert abs(cvs[-1, 0]) < 1e-5


def test_the_estimate_stays_bounded_whichever_cvs_are_read():
    random = np.random.default_rng(3)
    trial = Trial(law_for("dmc", shell(), False, 2.0))
    for _ in range(6):
        chance = random.choice([0, 0.5, 1], 7)
        loads = random.uniform(-0.5, 0.5, 2)
        trial.run(60, loads, lambda _, chance=chance: random.random(7) < chance, closed=False)
        assert np.abs(trial.loads).max() < 1.5


def test_the_estimate_survives_a_retune_a_restart_and_pickling():
    trial = Trial(law_for("dmc", COLUMN))
    _, before = trial.run(200)
    found, retuned = trial.loads, law_for("dmc", COLUMN, inference_time_s=(40.0, 20.0))
    trial.state, trial.law = retuned.adopt(trial.law, trial.state), retuned
    assert np.abs(trial.run(20)[1] - before[-1]).max() < 2e-3
    trial.law = pickle.loads(pickle.dumps(retuned))
    sample = Sample(trial.cv, np.ones(2, dtype=bool), trial.setpoint, trial.mv, np.zeros(1))
    trial.state = trial.law.start(sample, trial.state)
    assert np.abs(trial.run(20)[1] - before[-1]).max() < 2e-3
    assert trial.loads == pytest.approx(found, abs=2e-3)
    assert law_for("dmc", COLUMN, measured=True).adopt(trial.law, trial.state) is None


def test_the_analysis_finds_the_gain_at_which_quick_inference_turns_unstable():
    model = model_of(lag(2, 20, 4), lag(1, 20, 4))
    law = law_for("imc", model, inference_time_s=(2.0,))
    margin = margins_of(ClosedLoop(law)).gain
    assert margin < margins_of(ClosedLoop(law_for("imc", model, measured=True))).gain / 2
    for factor, grows in ((0.95, False), (1.05, True)):
        plant = replace(model, from_mv=((lag(2 * margin * factor, 20, 4),),))
        cvs = np.abs(Trial(law, plant).run(400)[0])
        assert (cvs[300:].max() > cvs[100:200].max()) == grows


def test_units_change_nothing():
    in_ppm = model_of([[lag(2e6, 10, 20)], [lag(1, 5, 1)]], [[lag(1.5e3, 10, 30)], [lag(1e-3, 4)]])
    problem = {"zoned": (False, True), "dv_measured": (False,), "dv_span": (1e3,)}
    scaled = Trial(design("dmc", in_ppm, 1.0, cv_span=(1e6, 1.0), problem=problem))
    expected = Trial(law_for("dmc", COLUMN)).run(60)[1]
    np.testing.assert_allclose(scaled.run(60, loads=1e3)[1], expected, atol=0.01)


def test_a_measured_dv_beside_an_unmeasured_one_is_not_taken_for_it():
    model = model_of([[lag(2, 10, 2)]], [[lag(1, 8, 6), lag(1, 4)]])
    law = design("imc", model, 1.0, problem={"dv_measured": (True, False)})
    plant, state, at_rest = LinearPlant(model, 1.0), None, np.zeros(1)
    for scan in range(50):
        # Whatever stands in the unmeasured DV's place is ignored.
        cv = plant.advance(at_rest, np.array([scan > 0, 0.0]))[-1]
        sample = Sample(cv, np.ones(1, dtype=bool), cv, at_rest, np.array([scan > 0, scan * 9.0]))
        state = law.observe(state or law.start(sample), sample)
    assert abs(law.inferred(state)[0]) < 1e-9


def test_a_load_with_no_model_yet_changes_no_move():
    model, plant = (model_of(lag(2, 20, 4), load) for load in (ZERO, lag(1, 5)))
    trials = [Trial(law_for("imc", model, measured), plant) for measured in (False, True)]
    np.testing.assert_allclose(trials[0].run(40)[1], trials[1].run(40)[1], atol=1e-12)


@pytest.mark.parametrize("law_type", sorted(set(LAWS) - {"imc", "dmc"}))
def test_other_laws_refuse_an_unmeasured_dv(law_type):
    with pytest.raises(DesignError, match=r'cannot infer d1.*type = "dmc"'):
        law_for(law_type, model_of(lag(2, 20, 4), lag(1, 20, 4)))


@pytest.mark.parametrize(
    ("load", "measured", "keys", "message"),
    [
        (lag(1, 5, MAX_STATES), False, {}, f"the limit is {MAX_STATES}; use a longer period"),
        (lag(1, 5), True, {"inference_time_s": (5.0,)}, "measured = false"),
    ],
)
def test_what_cannot_be_inferred_is_refused(load, measured, keys, message):
    with pytest.raises(DesignError, match=message):
        law_for("imc", model_of(lag(2, 20, 4), load), measured, **keys)
