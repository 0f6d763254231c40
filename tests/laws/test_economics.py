"""`dmc` as an optimiser: costs, ideal values, targets, shadow prices and reasons."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller.config.load import load_loops
from controller.config.loops import build_loop
from controller.errors import InputError
from controller.laws.predictive.law import PredictiveLaw
from controller.laws.steady_state import Constraint, Purpose, Reason
from controller.loop.handover import reconfigured
from controller.loop.inputs import NO_READING, Action, Reading
from controller.workbench.review import review
from tests.support import shell, units
from tests.support.configs import saved
from tests.support.linear_plant import LinearPlant
from tests.support.loops import Bench

# Feed earns and steam costs. Holding Purity takes a unit of steam for two of feed.
STILL = """
period = "1 s"
start_in = "auto"
cv.Purity = { range = [-50, 50], setpoint = 0, optional = true }
cv.Flooding = { range = [-50, 50], zone = [-inf, 6], optional = true }
mv.Feed = { limits = [-10, 10], cost = -3, optional = true }
mv.Steam = { limits = [-10, 10], cost = 2, optional = true }
model.time_unit = "s"
model.Purity.Feed = "-1 exp(-2s) / (8s + 1)"
model.Purity.Steam = "2 exp(-1s) / (5s + 1)"
model.Flooding.Feed = "0.5 exp(-1s) / (4s + 1)"
model.Flooding.Steam = "2 / (3s + 1)"
law.type = "dmc"
"""
TANK = """
period = "1 s"
start_in = "auto"
cv.Level = { range = [-50, 50], setpoint = 0 }
mv.In = { limits = [-10, 10], cost = -1 }
mv.Out = { limits = [-10, 3] }
model.time_unit = "s"
model.Level.In = "0.1 exp(-2s) / s"
model.Level.Out = "-0.2 exp(-1s) / (s (3s + 1))"
law.type = "dmc"
"""


def with_keys(table, changes):
    """`changes` are by path, as in {"mv.Feed.cost": 1}. None removes a key."""
    table = tomllib.loads(table) if isinstance(table, str) else table
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        table = table | {head: with_keys(table[head], {rest: value}) if rest else value}
    return {key: value for key, value in table.items() if value is not None}


class Unit(Bench):
    """A configured loop on its own model, or on `plant`, from rest at 0."""

    def __init__(self, table, changes=None, plant=None):
        self.config = build_loop("unit", with_keys(table, changes or {}))
        loop = self.config.loop
        super().__init__(loop.spec, loop.law, 0.0, 0.0, 0.0)
        self.plant = LinearPlant(plant or self.config.model, loop.spec.period_s)
        self.loads, self.dv = np.zeros(len(self.dv)), [NO_READING.value] * len(self.dv)
        self.dead, self.stuck, self.true, self.ticks = set(), {}, self.cv, 0

    def run(self, scans):
        """The true CVs and the MVs, after each scan."""
        history = []
        for _ in range(scans):
            readings = []
            for i, cv in enumerate(self.loop.spec.cvs):
                sample, age = divmod(self.ticks, cv.update_ticks or 1)
                self.cv[i] = self.cv[i] if age else self.true[i]
                good = Reading(self.cv[i], stamp=sample + 1.0)
                readings.append(NO_READING if cv.name in self.dead else good)
            self.result = self.step(self.inputs(cv=tuple(readings)))
            self.mv = [self.stuck.get(j, mv) for j, mv in enumerate(self.mv)]
            self.true = self.plant.advance(np.array(self.mv), self.loads)[-1].tolist()
            self.ticks += 1
            history.append((self.true, list(self.mv)))
        return tuple(map(np.array, zip(*history, strict=True)))

    def change(self, changes):
        was = self.loop
        self.config = build_loop("unit", with_keys(self.config.definition, changes))
        self.loop = self.config.loop
        self.state = reconfigured(self.loop, was, self.state)


@pytest.fixture
def last(monkeypatch):
    """Gives the steady state behind the latest decision."""
    decide, seen = PredictiveLaw.decide, []

    def watched(law, state, limits):
        seen[:] = law, state, limits
        return decide(law, state, limits)

    monkeypatch.setattr(PredictiveLaw, "decide", watched)
    return lambda: seen[0].steady_state(*seen[1:])


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.tier2] * (s >= 2)) for s in range(11)]
)
def test_reaches_the_linear_programs_optimum_and_prices_within_the_limits(seed):
    score = units.score(seed)
    assert score.cost_gap < 0.01
    assert score.excess < 0.02
    assert score.price_error < 1e-6


def test_says_where_it_is_going_and_why_before_it_gets_there(last):
    unit = Unit(STILL)
    unit.run(1)
    steady = last()
    # Along Feed = 2 Steam, Flooding is 1.5 Feed and the cost -2 Feed.
    assert_allclose(steady.target, [0, 6, 4, 2], atol=1e-5)
    assert steady.constraint == (Constraint.SETPOINT, Constraint.HIGH, "", "")
    assert_allclose(steady.shadow_price, [-7 / 3, 4 / 3, 0, 0], atol=1e-9)
    assert steady.reason[0] == Reason(1, Purpose.COST, "", "Flooding", Constraint.HIGH, 6)
    assert (steady.cost_rate, steady.target_cost_rate) == (0, pytest.approx(-8, abs=1e-4))

    cvs, _ = unit.run(150)
    assert cvs[:, 1].max() < 6.01
    assert_allclose(unit.mv, [4, 2], atol=0.005)
    assert last().cost_rate == pytest.approx(-8, abs=0.01)
    assert last().reason == (
        Reason(0, Purpose.COST, "", "Flooding", Constraint.HIGH, 6),
        Reason(0, Purpose.COST, "", "Flooding", Constraint.HIGH, 6),
    )


@pytest.mark.parametrize("time_s", [20, 80])
def test_the_move_to_the_optimum_takes_about_optimise_time(time_s):
    _, mvs = Unit(STILL, {"law.optimise_time": f"{time_s} s"}).run(2 * time_s)
    assert 0.75 * time_s <= np.argmax(mvs[:, 0] > 0.632 * 4) <= 1.25 * time_s


def test_a_cost_on_a_cv_counts_even_if_it_is_only_measured():
    changes = {"cv.Flooding.zone": [-np.inf, np.inf], "cv.Flooding.cost": 2}
    unit = Unit(STILL, changes)
    unit.run(200)
    assert_allclose(unit.mv, [-10, -5], atol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {"mv.Feed.cost": 3},
        {"cv.Flooding.cost": 5},
        {"mv.Feed.cost": None, "mv.Steam.cost": None, "mv.Feed.ideal": -4},
        {"mv.Feed.ideal": -4, "mv.Feed.ideal_priority": 1},
        {"cv.Flooding.zone": [-np.inf, np.inf]},
        {"cv.Purity.zone": [-1, 1], "cv.Purity.priority": 2, "cv.Purity.zone_priority": 1},
    ],
)
def test_a_live_change_keeps_the_tuning_and_makes_no_bump(changes):
    unit = Unit(STILL)
    tuning, before = unit.loop.law.tuning, unit.run(150)[1][-1]
    unit.change(changes)
    assert unit.loop.law.tuning == tuning
    _, mvs = unit.run(120)
    # One period at the pace, and as much again to keep Purity at its setpoint meanwhile.
    assert (
        np.abs(mvs[0] - before).max()
        <= 0.01 + np.abs(mvs[-1] - before).max() * 2.5 / tuning.optimise_time_s
    )


def test_costs_come_before_ideal_values_unless_those_have_a_priority(last):
    unit = Unit(STILL, {"mv.Steam.ideal": 1})
    unit.run(150)
    assert unit.mv[1] == pytest.approx(2, abs=0.01)
    unit.change({"mv.Steam.ideal_priority": 2})
    unit.run(250)
    assert_allclose(unit.mv, [2, 1], atol=0.01)
    assert last().constraint[3] is Constraint.IDEAL
    assert last().shadow_price[3] == pytest.approx(4)


def test_an_ideal_value_uses_the_freedom_that_costs_leave():
    # These costs cancel along Feed = 2 Steam.
    unit = Unit(STILL, {"mv.Feed.cost": -1, "mv.Steam.ideal": -3})
    unit.run(150)
    assert_allclose(unit.mv, [-6, -3], atol=0.01)


def test_a_setpoint_gives_way_gently_to_an_ideal_value_that_outranks_it(last):
    changes = {"cv.Purity.priority": 2, "cv.Flooding.zone": [-50, 50]}
    for mv in ("Feed", "Steam"):
        changes |= {f"mv.{mv}.ideal": 3, f"mv.{mv}.ideal_priority": 1}
    _, mvs = Unit(STILL, changes).run(150)
    assert_allclose(mvs[-1], 3, atol=0.01)
    assert mvs.max() < 3.05
    assert mvs[0].max() < 0.4
    assert last().yielding == ("Purity",)


def test_a_zone_beside_a_setpoint_has_its_own_priority(last):
    """Flooding's limit outranks Purity's setpoint, but not Purity's own limit."""
    purity = {"zone": [-2, 2], "zone_priority": 1, "priority": 3}
    changes = {f"cv.Purity.{key}": value for key, value in purity.items()}
    changes |= {"cv.Flooding.priority": 2, "mv.Feed.limits": [0, 10]}
    unit = Unit(STILL, changes | {"cv.Flooding.zone": [-np.inf, -1]})
    unit.run(80)
    assert_allclose(unit.true, [-1, -1], atol=0.01)
    assert (last().yielding, unit.result.given_up) == (("Purity",), ())
    assert last().reason[1][1:3] == (Purpose.HIGH, "Flooding")
    unit.change({"cv.Flooding.zone": [-np.inf, -5]})
    cvs, _ = unit.run(80)
    assert_allclose(unit.true, [-2, -2], atol=0.01)
    assert cvs[:, 0].min() > -2.04
    assert (last().constraint[0], unit.result.given_up) == (Constraint.LOW, ("Flooding high",))


@pytest.mark.parametrize("aim", [{}, {"cv.Level.setpoint": None, "cv.Level.zone": [-2, 2]}])
def test_throughput_rises_until_the_level_could_no_longer_be_held(aim, last):
    unit = Unit(TANK, aim)
    levels, _ = unit.run(400)
    assert_allclose(unit.mv, [6, 3], atol=0.01)
    assert np.abs(levels).max() < 2.04
    assert_allclose(last().shadow_price, [0, 0, 2], atol=1e-9)
    assert last().reason[0][1:] == (Purpose.COST, "", "Out", Constraint.HIGH, 3)


def test_a_level_stops_at_its_limit_when_its_setpoint_lies_beyond(last):
    unit = Unit(TANK, {"cv.Level.zone": [-2, 2], "mv.In.cost": None})
    unit.command(Action.SETPOINT, "Level", 5.0)
    levels, _ = unit.run(120)
    assert (levels.max(), levels[-1, 0]) == pytest.approx((2, 2), abs=0.04)
    assert (last().target[0], last().constraint[0]) == (2, Constraint.HIGH)
    assert last().yielding == ("Level",)


def test_a_limit_that_an_analyser_reports_is_held_on_a_wrong_model():
    model = build_loop("plant", with_keys(STILL, {"model.Flooding.Steam": "2.5 / (3s + 1)"})).model
    unit = Unit(STILL, {"cv.Flooding.update_every": "5 s"}, plant=model)
    cvs, _ = unit.run(300)
    assert_allclose(unit.true, [0, 6], atol=0.01)
    assert cvs[:, 1].max() < 6.3


def test_a_limit_counts_while_its_sensor_is_dead_but_not_once_it_is_withdrawn(last):
    unit = Unit(STILL)
    unit.run(5)
    unit.dead = {"Flooding"}
    unit.run(200)
    assert unit.result.out_of_service == ("Flooding",)
    assert unit.true[1] == pytest.approx(6, abs=0.01)
    unit.command(Action.IN_SERVICE, "Flooding", False)
    unit.run(150)
    assert_allclose(unit.mv, [10, 5], atol=0.01)
    assert last().constraint[1] is Constraint.HELD


def test_costs_do_not_run_away_with_a_setpoint_whose_sensor_is_dead():
    unit = Unit(STILL)
    unit.run(5)
    unit.dead = {"Purity"}
    assert np.abs(unit.run(200)[0][:, 0]).max() < 0.6
    assert_allclose(unit.mv, [4, 2], atol=0.01)


@pytest.mark.parametrize("withdrawn", [True, False])
def test_the_others_do_not_count_on_an_mv_that_is_withdrawn_or_clamped(withdrawn, last):
    unit = Unit(STILL, {"mv.Steam.readback": "Steam.PV", "mv.Steam.tag": "Steam.OP"})
    if withdrawn:
        unit.command(Action.IN_SERVICE, "Steam", False)
    else:
        unit.stuck = {1: 0.0}
    unit.run(150)
    assert_allclose(unit.true, 0, atol=0.01)
    assert last().constraint[3] is Constraint.HELD
    unit.stuck = {}
    unit.command(Action.IN_SERVICE, "Steam", True)
    unit.run(200)
    assert_allclose(unit.mv, [4, 2], atol=0.01)


def collinear_unit():
    """Two limits at an angle of 1 %, whose crossing is the optimum."""
    return units.Unit(
        gain=np.array([[1, 1.01], [1.01, 1]]),
        lag=np.full((2, 2), 10.0),
        delay=np.full((2, 2), 2),
        zone=np.array([[-np.inf, -np.inf], [0.5, 0.5]]),
        limits=np.array([[-1.0, -1], [1, 1]]),
        cv_cost=np.zeros(2),
        mv_cost=np.array([-1.0, -1]),
        priority=(1, 1),
        cv_span=np.full(2, 10.0),
    )


def test_noise_does_not_send_the_targets_from_corner_to_corner():
    unit, noise = collinear_unit(), 0.05
    _, mvs, steady = unit.run(unit.law(), 400, noise)
    targets = np.array([each.target[2:] for each in steady])
    # A fifth of that noise on one limit sends the linear program a quarter of the span away.
    nudged = replace(unit, zone=np.add(unit.zone, [[0, 0], [noise / 5, 0]]))
    assert abs(nudged.optimum().mv - unit.optimum().mv).max() > 0.45
    assert np.abs(np.diff(targets[50:], axis=0)).max() < 0.25
    assert np.abs(np.diff(mvs[50:], axis=0)).max() < 0.05


def test_a_cost_waits_for_a_setpoint_when_a_limit_is_in_its_way():
    # Feed must rise as Steam falls, and Flooding shows that at once, though little of it lasts.
    model = {
        "time_unit": "s",
        "Purity": {"Feed": "1 / (8s + 1)", "Steam": "1 exp(-1s) / (5s + 1)"},
        "Flooding": {"Feed": "1.02 / (4s + 1)", "Steam": "1 exp(-2s) / (6s + 1)"},
    }
    wide = {"mv.Feed.limits": [-50, 50], "mv.Steam.limits": [-50, 50]}
    cv, mv = Unit(STILL, wide | {"model": model, "cv.Flooding.zone": [-np.inf, 0.3]}).run(300)
    assert np.abs(cv[:, 0]).max() < 1.2  # 2.4 at the full pace
    assert cv[:, 1].max() < 0.31
    assert_allclose(mv[-1], [15, -15], atol=0.1)


def test_costs_that_cancel_move_nothing():
    # In floating point, 3 * 0.1 is a little more than 0.3.
    changes = {"cv.Flooding.cost": -3, "model.Flooding.Feed": "0.1 / (4s + 1)"}
    _, mv = Unit(STILL, changes | {"mv.Feed.cost": 0.3, "mv.Steam.cost": 6}).run(10)
    assert_allclose(mv, 0, atol=1e-9)


@pytest.mark.parametrize("table", [STILL, TANK], ids=["lag", "level"])
def test_the_setpoint_is_published_exactly_after_its_filter_has_all_but_arrived(table):
    unit = Unit(table, {"law.filter_time": "1 s"})
    unit.true = [1.0] * len(unit.true)  # so the filter starts away from the setpoint
    unit.run(40)
    steady = unit.result.steady_state
    assert (steady.target[0], steady.constraint[0]) == (0, Constraint.SETPOINT)


@pytest.mark.parametrize(
    ("changes", "purpose", "serves"),
    [
        ({"cv.Flooding.zone": None, "cv.Flooding.setpoint": 20}, Purpose.SETPOINT, "Flooding"),
        ({"cv.Flooding.zone": [-50, 50], "mv.Steam.ideal": 8}, Purpose.IDEAL, "Steam"),
    ],
)
def test_an_mv_at_its_limit_names_what_it_holds_back_through_another(changes, purpose, serves):
    # Feed does not touch Flooding, but Steam can rise only as far as Feed keeps Purity.
    free = {"mv.Feed.cost": None, "mv.Steam.cost": None, "model.Flooding.Feed": "0"}
    ranked = {"cv.Purity.zone": [-1, 1], "cv.Flooding.priority": 2, "law.optimise_time": "3 s"}
    unit = Unit(STILL, free | ranked | changes)
    unit.run(70)
    reason = unit.result.steady_state.reason[0]
    assert reason == Reason(0, purpose, serves, "Feed", Constraint.HIGH, 10)


def test_an_mv_that_rests_short_of_its_ideal_value_names_the_limit_in_its_way():
    free = {"mv.Feed.cost": None, "mv.Steam.cost": None, "law.optimise_time": "3 s"}
    unit = Unit(STILL, free | {"mv.Feed.ideal": 9})
    unit.run(70)
    reason = unit.result.steady_state.reason[0]
    assert reason == Reason(0, Purpose.IDEAL, "Feed", "Flooding", Constraint.HIGH, 6)


def test_a_level_that_is_only_measured_is_warned_of_and_slows_nothing():
    level = {"cv.Flooding.zone": [-np.inf, np.inf], "model.Flooding.Feed": "0.001 / s"}
    unit = Unit(STILL, level | {"model.Flooding.Steam": "0", "cv.Purity.setpoint": 5})
    found = review(unit.config)
    assert found["gain_margin"] > 1.5
    assert any("Flooding integrates and is only measured" in each for each in found["warnings"])
    assert unit.run(40)[0][-1, 0] == pytest.approx(5, abs=0.1)


def test_check_names_nearly_collinear_gains():
    def warnings(gain):
        changes = {"model.Flooding.Feed": f"{gain} / (4s + 1)"}
        found = review(build_loop("unit", with_keys(STILL, changes)))["warnings"]
        return [warning.split(" in ")[0] for warning in found if "collinear" in warning]

    assert warnings(-1.03) == ["Purity and Flooding answer the MVs", "Feed and Steam move the CVs"]
    assert warnings(-1) == warnings(0.5) == []


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        (TANK, "setpoint = 0", "zone = [0, inf], cost = -1", "cv.Level.cost: .*unbounded"),
        (TANK, "cost = -1", "ideal = 11", "mv.In.ideal: 11 is outside"),
        (TANK, "setpoint = 0", "setpoint = 0, zone = [1, 2]", "cv.Level.setpoint: 0 is outside"),
    ],
)
def test_an_unbounded_or_contradictory_objective_is_refused(tmp_path, table, old, new, message):
    with pytest.raises(InputError, match=message):
        load_loops(saved(tmp_path, "[loop.unit]" + table.replace(old, new)))


def test_an_operator_may_narrow_a_limit_past_an_ideal_value(last):
    unit = Unit(TANK, {"mv.In.cost": None, "mv.In.ideal": 4})
    unit.run(1)
    unit.change({"mv.In.limits": [-10, 2], "mv.In.range": [-10, 10]})
    unit.run(300)
    assert_allclose(unit.mv, [2, 1], atol=0.01)
    assert last().constraint[1] is Constraint.HIGH


def shell_loop():
    """One configuration for all five cases, with default tuning."""
    wide = {"range": [-10, 10]}
    cvs = {f"y{i}": wide | {"zone": [-np.inf, np.inf]} for i in range(1, 8)}
    cvs["y1"] = wide | {"setpoint": 0, "priority": 2, "zone": [-0.5, 0.5], "zone_priority": 1}
    cvs["y2"] = wide | {"setpoint": 0, "priority": 2}
    cvs["y7"] = wide | {"zone": [-0.5, np.inf]}
    mv = {"limits": [-0.5, 0.5], "max_rate": "0.05 per s"}
    model = {
        cv: {
            name: f"{gain} exp(-{delay}s) / ({lag}s + 1)"
            for name, (gain, delay, lag) in zip(("u1", "u2", "u3", "d1", "d2"), row, strict=True)
        }
        for cv, row in zip(cvs, shell.CHANNELS, strict=True)
    }
    return {
        "period": "2 s",
        "start_in": "auto",
        "cv": cvs,
        "mv": {"u1": mv, "u2": mv, "u3": mv | {"cost": 1}},
        "dv": {dv: {"measured": False, "range": [-0.5, 0.5]} for dv in ("d1", "d2")},
        "model": model | {"time_unit": "s"},
        "law": {"type": "dmc"},
    }


@pytest.mark.tier2
def test_the_shell_problem_is_solved_in_all_five_cases(last):
    # From the linear program on each case's true gains.
    optima = {1: -0.218, 2: 0.078, 3: -0.215, 4: -0.249, 5: 0.039}
    error = 0.0
    for case, optimum in optima.items():
        unit = Unit(shell_loop(), plant=shell.shell(case))
        unit.loads = np.array(shell.CASES[case][1])
        cvs, mvs = unit.run(500)
        assert mvs[-1, 2] == pytest.approx(optimum, abs=0.005)
        assert_allclose(cvs[-1, :2], 0, atol=0.005)
        assert np.abs(cvs[:, 0]).max() <= 0.5
        assert cvs[:, 6].min() >= -0.51
        assert last().reason[2].until == ("y7" if case in (1, 4) else "u1")
        error += 2 * np.abs(cvs[:, :2]).sum()
    assert error <= 160
