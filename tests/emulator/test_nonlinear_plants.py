"""Each plant against its published figures, and against SciPy on equations written afresh."""

import math
import random

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from plant_emulator.catalogue import BUILT_IN
from plant_emulator.processes.neutralisation import ph_of
from plant_emulator.processes.tank import volume_at
from tests.emulator.bench import Bench


@pytest.mark.parametrize(
    ("level", "flow", "concentration", "volume"),
    [
        (0.4, 0.25398, 30.1056, 0.04038),
        (0.44, 0.29078, 31.0315, 0.05278),
        (0.6, 0.42344, 33.7563, 0.11877),
    ],
)
def test_tank_settles_at_its_published_steady_states(level, flow, concentration, volume):
    bench = Bench("blending-tank")
    bench["Tank.Flow2"] = flow
    assert bench.at(7000)["Tank.Level"] == pytest.approx(level, abs=1e-5)
    assert bench["Tank.Concentration"] == pytest.approx(concentration, abs=1e-3)
    assert volume_at(level) == pytest.approx(volume, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "gain", "lag_s", "delay_s"),
    [("blending-tank", 26.39, 53.6, 13.33), ("blending-tank-high", 17.59, 128.6, 10.89)],
)
def test_tank_follows_its_linear_model_for_a_small_step(name, gain, lag_s, delay_s):
    bench = Bench(name)
    rest = bench["Tank.Concentration"]
    bench["Tank.Flow2"] += 1e-5
    for time_s in (10, 20, 60, 500):
        expected = gain * (1 - math.exp(-max(time_s - delay_s, 0) / lag_s))
        found = (bench.at(time_s)["Tank.Concentration"] - rest) / 1e-5
        assert found == pytest.approx(expected, abs=0.01)


def tank_in_level_form(_, state, q2, q1, c1, c2):
    level, concentration = state
    radius = 0.02 + 0.7 * min(level, 0.5)
    volume = math.pi * ((radius**3 - 0.02**3) / 2.1 + radius**2 * max(level - 0.5, 0))
    outflow = math.pi * 0.02**2 * math.sqrt(0.9 * level)
    return [
        ((q1 + q2) / 1000 - outflow) / (math.pi * radius**2),
        (q1 * (c1 - concentration) + q2 * (c2 - concentration)) / 1000 / volume,
    ]


@pytest.mark.parametrize("delayed", [True, False])
def test_tank_matches_an_independent_solution_across_cone_and_cylinder(delayed):
    plant = BUILT_IN["blending-tank" if delayed else "blending-tank-no-delay"]()
    process, draw = plant.new_process(), random.Random(2)
    state, levels = [0.4, plant.cvs[0].initial], []
    for k in range(30):
        inputs = [draw.uniform(0, 0.9), draw.uniform(0.4, 0.6), draw.uniform(15, 25), 50]
        start, end = 30.7 * k, 30.7 * (k + 1)
        process.set_inputs(start, inputs)
        solution = solve_ivp(
            tank_in_level_form, (start, end), state, "DOP853",
            args=inputs, rtol=1e-11, atol=1e-12, dense_output=True,
        )  # fmt: skip
        state = solution.y[:, -1]
        levels.append(state[0])
        seen_at = end - delayed * 8 / math.sqrt(0.9 * state[0])
        expected = (solution.sol(seen_at)[1], state[0])
        assert process.outputs(end) == pytest.approx(expected, abs=1e-5)
    assert min(levels) < 0.5 < max(levels)


def test_tank_runs_dry_and_refills_with_the_new_blend():
    bench = Bench("blending-tank")
    bench["Tank.Flow1"] = bench["Tank.Flow2"] = 0
    for time_s in range(0, 900, 7):
        assert bench.at(time_s)["Tank.Concentration"] == pytest.approx(30.1056, abs=1e-3)
    assert bench["Tank.Level"] == pytest.approx(0, abs=1e-9)
    bench["Tank.Flow2"] = 0.1
    for time_s in range(900, 1100):
        assert 30.1 < bench.at(time_s)["Tank.Concentration"] < 50 + 1e-9
    assert bench["Tank.Concentration"] == pytest.approx(50)
    assert bench["Tank.Level"] == pytest.approx((1e-4 / (math.pi * 0.02**2)) ** 2 / 0.9)


def test_tank_overflows_and_drains_as_soon_as_the_valve_closes():
    bench = Bench("blending-tank")
    bench["Tank.Flow2"] = 1.5
    assert bench.at(5000)["Tank.Level"] == pytest.approx(1.5)
    assert bench["Tank.Concentration"] == pytest.approx((0.5 * 20 + 1.5 * 50) / 2)
    bench["Tank.Flow2"] = 0
    assert bench.at(5010)["Tank.Level"] < 1.48


def ph_by_polynomial(wa, wb):
    """The charge balance, multiplied out to a quartic in the hydrogen ions' concentration."""
    k1, k2, h = 10**-6.35, 10**-10.25, np.polynomial.Polynomial([0, 1e-7])
    balance = (wa * h + 1e-14 - h**2) * (h**2 + k1 * h + k1 * k2) + wb * h * k1 * (h + 2 * k2)
    return 7 - math.log10(balance.roots().real.max())


def ph_tank_equations(_, state, base, acid, buffer):
    level, wa, wb, reading = state
    return [
        (base + acid + buffer - 4.59 * (level + 11.5) ** 0.607) / 207,
        (acid * (3e-3 - wa) + buffer * (-3e-2 - wa) + base * (-3.05e-3 - wa)) / (207 * level),
        (acid * -wb + buffer * (3e-2 - wb) + base * (5e-5 - wb)) / (207 * level),
        (ph_by_polynomial(wa, wb) - reading) / 15,
    ]


def test_ph_tank_matches_an_independent_solution_from_its_published_rest_state():
    process = BUILT_IN["ph-tank"]().new_process()
    ph, level = process.outputs(0)
    assert (ph, level) == pytest.approx((7.0, 14.0), rel=0.01)
    state = [level, (16.6 * 3 - 0.55 * 30 - 15.55 * 3.05) / 32.7e3, 17.2775 / 32.7e3, ph]
    for k, inputs in enumerate([(19, 16.6, 0.55), (14, 17, 0.1), (17, 15, 1)]):
        process.set_inputs(90.5 * k, inputs)
        solution = solve_ivp(
            ph_tank_equations, (0, 90.5), state, "LSODA",
            args=inputs, rtol=1e-8, atol=1e-12, dense_output=True,
        )  # fmt: skip
        state = solution.y[:, -1]
        expected = (solution.sol(80.5)[3], state[0])
        assert process.outputs(90.5 * (k + 1)) == pytest.approx(expected, abs=1e-4)


def test_ph_tank_has_its_published_gains():
    def curve(buffer):
        base = np.linspace(9, 23, 1401)
        flows = np.array([base, 0 * base + 16.6, 0 * base + buffer])
        mixed = np.array([[-3.05e-3, 3e-3, -3e-2], [5e-5, 0, 3e-2]]) @ flows / flows.sum(axis=0)
        ph = np.array([ph_of(*invariants) for invariants in mixed.T])
        return ph, np.gradient(ph, base)

    ph, gain = curve(0.55)
    between = gain[(ph > 4) & (ph < 10)]
    assert (between.min(), between.max()) == pytest.approx((0.16, 2.9), rel=0.04)
    assert np.interp(7, ph, gain) == pytest.approx(0.5, rel=0.1)
    assert np.interp(7, *curve(0.1)) == pytest.approx(2.3, rel=0.04)


def test_ph_tank_drains_no_lower_than_its_outlet():
    bench = Bench("ph-tank")
    bench["Tank.Base"], bench["Tank.Acid"], bench["Tank.Buffer"] = 5, 0, 0
    assert bench.at(600)["Tank.Level"] == 1
    assert bench["Tank.pH"] == pytest.approx(ph_by_polynomial(-3.05e-3, 5e-5), abs=1e-3)


NOMINAL = (2.70629, 3.20629, 1.0, 0.5)


def column_stage_by_stage(_, x, reflux, boilup, feed, z):
    y = 1.5 * x / (1 + 0.5 * x)
    change = np.empty(41)
    change[0] = (reflux + feed) * x[1] - boilup * y[0] - (reflux + feed - boilup) * x[0]
    for i in range(1, 40):
        from_above = reflux + feed * (i < 20)
        leaving = reflux + feed * (i <= 20)
        change[i] = from_above * x[i + 1] - leaving * x[i] + boilup * (y[i - 1] - y[i])
    change[20] += feed * z
    change[40] = boilup * (y[39] - x[40])
    return change / 0.5


def test_column_matches_an_independent_solution_through_large_moves():
    process = BUILT_IN["binary-column"]().new_process()
    guess = np.linspace(0.01, 0.99, 41)
    state = fsolve(lambda x: column_stage_by_stage(0, x, *NOMINAL), guess, xtol=1e-13)
    assert process.outputs(0) == pytest.approx((0.99, 0.01), abs=1e-6)
    moves = [(2.8, 3.2, 1, 0.5), (2.5, 3.3, 1.2, 0.55), (5.5, 6, 2, 0.4), (2.7, 3.2, 0.8, 0.5)]
    for k, inputs in enumerate(moves):
        process.set_inputs(k * 601.5, inputs)
        state = solve_ivp(
            column_stage_by_stage, (0, 601.5 / 60), state, "LSODA",
            args=inputs, rtol=1e-11, atol=1e-13,
        ).y[:, -1]  # fmt: skip
        assert process.outputs((k + 1) * 601.5) == pytest.approx(state[[-1, 0]], abs=1e-7)


def test_column_has_its_published_gains_and_slowest_lag():
    gains = []
    for mv in ("Column.Reflux", "Column.Boilup"):
        bench = Bench("binary-column")
        rest = np.array([bench["Column.xD"], bench["Column.xB"]])
        bench[mv] += 1e-7
        first, second, third = (
            (np.array([bench.at(60 * t)["Column.xD"], bench["Column.xB"]]) - rest) / 1e-7
            for t in (150, 225, 300)
        )
        decay = (third - second) / (second - first)  # only the slowest mode is left
        assert -75 / np.log(decay) == pytest.approx([194, 194], abs=0.5)
        gains.append(third + (third - second) * decay / (1 - decay))
    assert np.array(gains) == pytest.approx(
        np.array([[0.8754, 1.0846], [-0.8618, -1.0982]]), abs=2e-4
    )
    assert (gains * np.linalg.inv(gains).T)[0, 0] == pytest.approx(35.9, abs=0.2)


@pytest.mark.parametrize(("reflux", "boilup", "feed"), [(6, 1, 2), (1, 6, 0), (6, 6, 2)])
def test_column_stays_physical_at_the_ends_of_its_travel(reflux, boilup, feed):
    bench = Bench("binary-column")
    bench["Column.Reflux"], bench["Column.Boilup"], bench["Column.Feed"] = reflux, boilup, feed
    bench["Column.FeedComposition"] = 0
    assert 0 <= bench.at(3000)["Column.xB"] <= bench["Column.xD"] <= 1
