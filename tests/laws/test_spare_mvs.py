"""`dmc` with more MVs than setpoints: no MV works against another, and priorities hold."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller.config.loops import build_loop
from controller.laws.analysis import ClosedLoop, refusal
from controller.laws.analysis.margins import margins_of
from controller.workbench.review import review
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario_file import read_scenario
from tests.laws.test_random_plants import random_channel
from tests.support.cases import design, model_of, run, tf

FILES = Path(__file__).with_name("spare_mvs")
QUICK_PLANTS, PLANTS = 6, 107


def configured(name, **mv_keys):
    (table,) = tomllib.loads((FILES / f"{name}.toml").read_text())["loop"].values()
    table["mv"] = {mv: keys | mv_keys for mv, keys in table["mv"].items()}
    return build_loop(name, table)


def simulated(name, **mv_keys):
    loops = [configured(name, **mv_keys)]
    return simulate(loops, read_scenario(FILES / f"{name}.scenario.toml", loops))


def test_two_feeds_to_one_level_both_come_back_to_where_they_were():
    found = simulated("two-feeds")
    assert found.cv["y"][-1] == pytest.approx(51, abs=1e-3)
    assert_allclose([found.mv["u"][-1], found.mv["v"][-1]], 50, atol=0.5)


def test_two_mvs_do_not_fly_apart_when_one_gain_is_wrong():
    found = simulated("two-lags")
    assert found.cv["y"][-1] == pytest.approx(51, abs=1e-3)
    # Either MV alone would need a move of 1 or less.
    assert_allclose([found.mv["u"][-1], found.mv["v"][-1]], 50.5, atol=0.5)


def test_two_mvs_do_not_cycle_when_the_model_is_wrong():
    found = simulated("spare-cycle")
    assert max(np.ptp(mv[-200:]) for mv in found.mv.values()) < 1  # the noise alone gives 0.6


def spare_plant(seed, units=True):
    """One to three CVs, some of them levels, and one or two MVs more."""
    random = np.random.default_rng([PLANTS, seed])
    cvs = random.integers(1, 4)
    mvs = cvs + random.integers(1, 3)
    cv_span, mv_span = (10 ** (units * random.uniform(-3, 3, count)) for count in (cvs, mvs))
    gains = random.uniform(0.3, 2, (cvs, mvs)) * random.choice([-1, 1], (cvs, mvs))
    rows = []
    for row in gains * cv_span[:, None] / mv_span:
        channels = [random_channel(random, gain) for gain in row]
        if random.random() < 0.25:
            channels = [tf(np.multiply(c.num, 0.03), (*c.den, 0), c.delay_s) for c in channels]
        rows.append(channels)
    law = design("dmc", model_of(rows), 1.0, cv_span=tuple(cv_span), mv_span=tuple(mv_span))
    return law, cv_span, mv_span


@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=[pytest.mark.tier2] * (s >= QUICK_PLANTS)) for s in range(PLANTS)],
)
def test_the_defaults_have_a_gain_margin_of_at_least_one_and_a_half(seed):
    law, _, _ = spare_plant(seed)
    assert refusal(law) is None
    assert margins_of(ClosedLoop(law)).gain >= 1.5


def test_a_design_is_not_refused_for_its_units():
    assert refusal(configured("units-refused").loop.law) is None


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_change_the_moves(seed):
    def moves(units):
        law, cv_span, mv_span = spare_plant(seed, units)
        return run(law, 40, setpoint=0.01 * cv_span).u / mv_span

    plain = moves(units=False)
    # The defaults are rounded to three digits.
    assert_allclose(moves(units=True), plain, atol=0.02 * np.abs(plain).max())


def test_a_setpoint_of_low_priority_does_not_take_a_cv_past_its_limit_on_the_way():
    found = simulated("priority")
    assert found.cv["y7"].min() > -0.505
    # With y1 and y2 at 0, u1 reaches its high limit at this duty.
    assert_allclose([found.cv[cv][-1] for cv in ("y1", "y2", "duty")], [0, 0, -0.3179], atol=0.01)


def test_heating_and_cooling_close_when_they_are_not_needed():
    found = simulated("split-range", ideal=0)
    heat, cool = found.mv["heat"], found.mv["cool"]
    # Before each setpoint change, and at the end: 50, 10, 50 and 20 degrees, from 20 unheated.
    ends = [299, 599, 899, 1199]
    assert_allclose(heat[ends], [50, 0, 50, 0], atol=1)
    assert_allclose(cool[ends], [0, 100 / 3, 0, 0], atol=1)


def test_check_names_spare_mvs_that_have_nowhere_to_rest():
    (warning,) = review(configured("split-range"))["warnings"]
    assert "where heat, cool should rest" in warning
    assert not review(configured("split-range", ideal=0))["warnings"]
    assert not review(configured("split-range", cost=1))["warnings"]
