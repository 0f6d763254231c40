"""A loop with transforms, on a plant that is linear only between the transformed values."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.config.loops import build_loop
from controller.errors import InputError
from controller.laws.catalogue import LAWS
from controller.laws.steady_state import Constraint
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action, Reading
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from controller.standby.replicas import replica_of, taken_over
from tests.support.loops import Bench

VALVE = [[0, 3.3], [50, 18.3], [100, 100]]
CLOSING = [[0, 100], [50, 18.3], [100, 3.3]]
POLE = math.exp(-1 / 10)
either_valve = pytest.mark.parametrize(
    "valve", [pytest.param(VALVE, marks=pytest.mark.tier2), CLOSING], ids=["rising", "falling"]
)


def through(table, value):
    return float(np.interp(value, *zip(*table, strict=True)))


def definition(law="imc", cv=None, mv=None, dv=None, gain=0.05):
    model = {"u": f"{gain} exp(-2s) / (10s + 1)"} | (
        {"d": "0.2 exp(-2s) / (10s + 1)"} if dv else {}
    )
    return {
        "period": "1 s",
        "start_in": "auto",
        "resume_within": "1 min",
        "cv": {"y": {"range": [0.01, 50], "setpoint": 1, "transform": "log"} | (cv or {})},
        "mv": {"u": {"limits": [0, 100], "transform": VALVE} | (mv or {})},
        "dv": {"d": dv} if dv else {},
        "model": {"time_unit": "s", "y": model},
        "law": {"type": law},
    }


class Plant(Bench):
    """log y answers the valve's table and the root of d. With `linear`, it is its own model."""

    def __init__(self, table, valve=VALVE, gain=0.05, linear=False):
        self.loop = build_loop("loop", table).loop
        start = (0.0, 18.3, 2.0) if linear else (1.0, 50.0, 4.0)
        super().__init__(self.loop.spec, self.loop.law, *start)
        self.loop = build_loop("loop", table).loop
        self.valve, self.gain, self.linear = valve, gain, linear
        self.level, self.pipe, self.seen = 0.0, [0.0, 0.0], []

    def step(self, inputs):
        result = super().step(inputs)
        flow = self.mv[0] if self.linear else through(self.valve, self.mv[0])
        load = sum((d if self.linear else math.sqrt(d)) - 2 for d in self.dv)
        self.pipe.append(self.gain * (flow - 18.3) + 0.2 * load)
        self.level = POLE * self.level + (1 - POLE) * self.pipe.pop(0)
        self.cv[0] = self.level if self.linear else math.exp(self.level)
        self.seen.append(self.cv[0])
        return result


@either_valve
@pytest.mark.parametrize("law", LAWS)
def test_every_law_moves_as_it_would_on_the_linear_plant(law, valve):
    curved = Plant(
        definition(law, mv={"transform": valve}, dv={"range": [0, 25], "transform": "sqrt"}), valve
    )
    plain = {"transform": None}
    cv = plain | {"range": [math.log(0.01), math.log(50)], "setpoint": 0}
    table = definition(law, cv, plain | {"limits": [3.3, 100]}, {"range": [0, 5]})
    linear = Plant(table, linear=True)
    for setpoint, load in ((1, 4), (8, 4), (0.7, 4), (0.7, 2.5), (0.1, 2.5), (2, 2.5)):
        curved.command(Action.SETPOINT, "y", setpoint)
        linear.command(Action.SETPOINT, "y", math.log(setpoint))
        curved.dv[0], linear.dv[0] = load, math.sqrt(load)
        result = curved.scan(60)
        linear.scan(60)
    assert result.mode is Mode.AUTO
    assert result.setpoint == (2,)
    assert [through(valve, u) for u in curved.writes] == pytest.approx(linear.writes, abs=1e-5)
    assert (0 if valve is VALVE else 100) in curved.writes  # the limit itself, to the last digit


@either_valve
@pytest.mark.parametrize("law", ["imc", "dmc", "mac", "pid"])
def test_the_rate_is_exact_in_engineering_units(law, valve):
    mv = {"transform": valve, "max_rate": "0.25 per s", "limits": [10, 90]}
    plant = Plant(definition(law, mv=mv), valve)
    for setpoint in (45, 0.3):
        plant.command(Action.SETPOINT, "y", setpoint)
        for _ in range(30):
            plant.scan(12)
            if plan := plant.loop.forecast(plant.state):
                assert np.abs(np.diff(plan.mv[:, 0])).max() <= 0.25 * (1 + 1e-5)
                assert 10 - 1e-6 <= plan.mv.min() <= plan.mv.max() <= 90 + 1e-6
                assert plan.cv[0, 0] == pytest.approx(plant.cv[0], rel=0.02)
    assert np.abs(np.diff(plant.writes)).max() == pytest.approx(0.25, abs=1e-12)
    assert 10 <= min(plant.writes) < 10 + 1e-9
    assert 90 - 1e-9 < max(plant.writes) <= 90


def test_a_read_back_outside_the_domain_is_no_fault():
    plant = Plant(definition(mv={"transform": "sqrt"}, gain=0.3))
    plant.mv[0] = -0.2
    result = plant.scan(5)
    assert (result.mode, result.alarms) == (Mode.AUTO, ())
    assert all(0 <= u < 5 for u in plant.writes)


def test_the_prediction_error_is_in_engineering_units():
    plant = Plant(definition(cv={"setpoint": 8}))
    errors = [plant.scan().prediction_error[0] for _ in range(200)]
    assert max(map(abs, errors)) < 1e-9  # across an eightfold change
    assert plant.scan(cv=(Reading(10.0),)).prediction_error[0] == pytest.approx(2, abs=1e-4)
    assert plant.scan(cv=(Reading(0, "Bad"),)).prediction_error[0] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(("gain", "alarmed"), [(0.05, False), (0.02, True)])
def test_the_model_watch_judges_the_transformed_model(gain, alarmed):
    plant = Plant(definition(), gain=gain)
    for setpoint in (1, 3, 0.8, 3, 0.8):
        plant.command(Action.SETPOINT, "y", setpoint)
        result = plant.scan(150)
    assert any("no longer fits" in alarm.message for alarm in result.alarms) == alarmed


def test_after_a_long_failure_a_dv_is_still_fed_forward_at_its_own_level():
    plant = Plant(definition(dv={"range": [0, 25], "transform": "sqrt"}))
    plant.scan(5)
    plant.dv[0] = 16
    plant.scan(150, dv=(Reading(0, "Bad"),))
    plant.scan(50)
    plant.dv[0] = 9
    plant.scan(80)
    never_failed = Plant(definition(dv={"range": [0, 25], "transform": "sqrt"}))
    never_failed.dv[0] = 16
    never_failed.level, never_failed.pipe = 0.4, [0.4, 0.4]
    never_failed.scan(205)
    never_failed.dv[0] = 9
    never_failed.scan(80)
    assert plant.writes[-80:] == pytest.approx(never_failed.writes[-80:], abs=1e-3)


@pytest.mark.parametrize("law", LAWS)
def test_a_reload_that_changes_the_transforms_makes_no_bump(law):
    plant = Plant(definition(law, cv={"setpoint": 3}))
    plant.scan(400)
    stood = plant.mv[0]
    for cv, mv, gain in (("sqrt", "sqrt", 1), (None, None, 0.25), ("log", VALVE, 0.05)):
        table = definition(law, {"transform": cv, "setpoint": 3}, {"transform": mv}, gain=gain)
        loop = build_loop("loop", table).loop
        plant.loop, plant.state = loop, reconfigured(loop, plant.loop, plant.state)
        result = plant.scan(20)
        assert (result.mode, result.alarms) == (Mode.AUTO, ())
        assert plant.writes[-20:] == pytest.approx([stood] * 20, abs=1e-3)


@pytest.mark.parametrize("law", ["imc", "dmc", "smith", "pid"])
def test_a_table_redrawn_in_a_transient_does_not_repeat_the_moves(law):
    """Twice the linear values and half the gain describe the same plant."""
    table = definition(law, cv={"setpoint": 3})
    steady, reloaded = Plant(table), Plant(table)
    steady.scan(120)
    reloaded.scan(12)
    doubled = {"transform": [[u, 2 * flow + 7] for u, flow in VALVE]}
    loop = build_loop("loop", definition(law, {"setpoint": 3}, doubled, gain=0.025)).loop
    reloaded.loop, reloaded.state = loop, reconfigured(loop, reloaded.loop, reloaded.state)
    reloaded.scan(108)
    moves = np.abs(np.diff([50, *reloaded.writes]))
    assert moves[12:].max() <= moves[:12].max() / 2
    assert max(reloaded.seen) <= max(steady.seen) + 0.05
    assert reloaded.cv[0] == pytest.approx(3, abs=0.01)


def test_a_schedule_follows_a_transformed_signal_in_engineering_units():
    dv = {"range": [0, 25], "transform": [[0, 5], [25, 0]]}
    table, at_four = definition(dv=dv), definition(dv=dv)
    points = [{"at": at, "model": definition(dv=dv, gain=0.2 / at)["model"]} for at in (1, 4, 16)]
    table["schedule"] = {"on": "d", "point": points}
    del table["model"]
    scheduled, fixed = Plant(table), Plant(at_four)
    for plant in (scheduled, fixed):
        plant.scan(5)
        plant.command(Action.SETPOINT, "y", 3)
        plant.scan(60)
    assert scheduled.scan().operating_point == 4
    assert scheduled.writes[:-1] == pytest.approx(fixed.writes, abs=1e-6)


def test_a_restart_in_a_transient_carries_on():
    steady, restarted = Plant(definition(cv={"setpoint": 8})), Plant(definition(cv={"setpoint": 8}))
    steady.scan(60)
    restarted.scan(6)
    restarted.state = resumed(restarted.loop, restore(snapshot(restarted.state)), 1.0)
    restarted.scan(54)
    assert restarted.writes == pytest.approx(steady.writes, abs=1e-6)


def test_a_standby_takes_over_in_a_transient_without_a_bump():
    owner = Plant(definition(cv={"setpoint": 8}))
    loop, state = owner.loop, owner.loop.initial_state()
    for _ in range(25):
        inputs = owner.inputs()
        state, _ = loop.step(state, inputs._replace(written=(), hold="standby", mirrored=True))
        owner.step(inputs)
    state = taken_over(loop, state, replica_of(loop.spec, owner.state, "a", 1), 0.0, hot=True)
    _, result = loop.step(state, owner.inputs(written=()))
    assert result.write == (True,)
    assert result.output[0] == pytest.approx(owner.scan().output[0], abs=0.5)


def test_a_falling_table_reverses_what_a_cascade_is_told():
    assert build_loop("loop", definition()).loop.spec.cvs[0].gain_signs == (1,)
    falling = definition(mv={"transform": CLOSING})
    assert build_loop("loop", falling).loop.spec.cvs[0].gain_signs == (-1,)


@pytest.mark.parametrize("falls", [False, True])
def test_targets_and_prices_are_in_engineering_units(falls):
    """The valve earns 2 an hour for each unit, until y = 5 at 50 + 50 * (ln 5 / 0.05) / 81.7."""
    sign = -1 if falls else 1
    levels = np.geomspace(0.01, 50, 150).tolist() if falls else []
    table = [[y, -math.log(y)] for y in sorted({0.01, 1, 5, 50, *levels[1:-1]})] if falls else "log"
    cv = {"setpoint": None, "zone": [0.5, 5], "transform": table}
    valve = [[u, sign * flow] for u, flow in VALVE]
    plant = Plant(definition("dmc", cv, {"cost": -2, "transform": valve}))
    steady = plant.scan(300).steady_state
    per_log = 50 / 0.05 / 81.7
    assert steady.target == (5, pytest.approx(50 + per_log * math.log(5), abs=1e-3))
    assert plant.cv[0] == pytest.approx(5, abs=1e-3)
    assert steady.constraint == (Constraint.HIGH, Constraint.NONE)
    assert steady.shadow_price[0] == pytest.approx(2 * per_log / 5, rel=0.02 if falls else 1e-6)
    assert steady.target_cost_rate == pytest.approx(-2 * steady.target[1])
    assert steady.reason[0][3:] == ("y", Constraint.HIGH, 5)


def test_a_zone_that_is_given_up_is_named_by_its_engineering_end():
    cv = {"setpoint": None, "zone": [40, 45], "transform": [[0, 0], [50, -50]]}
    plant = Plant(definition("dmc", cv, {"limits": [0, 60]}, gain=-0.05))
    result = plant.scan(3)
    assert result.given_up == ("y low",)
    assert result.steady_state.constraint[1] is Constraint.HIGH
    assert result.steady_state.target[1] == 60


def _shared_load(transforms, costs, ideal=None):
    """Three MVs whose linear values add up to one CV. Returns where they come to rest."""
    names = ["a", "b", "c"]
    mvs = {
        name: {"limits": [1, 100], "transform": transform, "cost": cost}
        for name, transform, cost in zip(names, transforms, costs, strict=True)
    }
    mvs["a"]["ideal"] = ideal
    table = definition("dmc", {"transform": None, "setpoint": 10}) | {"mv": mvs}
    table["model"]["y"] = dict.fromkeys(names, "1 / (10s + 1)")
    loop = build_loop("loop", table).loop
    bench, curves = Bench(loop.spec, loop.law, 10.0, 30.0), [mv.transform for mv in loop.spec.mvs]
    total, trace = sum(curve.forward(30) for curve in curves), []
    for _ in range(150):
        trace.append(bench.scan().steady_state.target[1:])
        moved = sum(curve.forward(u) for curve, u in zip(curves, bench.mv, strict=True)) - total
        bench.cv[0] = POLE * bench.cv[0] + (1 - POLE) * (10 + moved)
    assert np.ptp(trace[-20:], axis=0).max() < 0.02  # no chatter
    return bench.mv


@pytest.mark.parametrize("ideal", [pytest.param(None, marks=pytest.mark.tier2), 80])
def test_the_cheapest_point_is_found_between_the_corners(ideal):
    costs = np.array([1, 2, 3])
    held = {"type": "eq", "fun": lambda u: np.sqrt(u).sum() - 3 * math.sqrt(30)}
    best = minimize(costs.dot, [30.0] * 3, bounds=[(1, 100)] * 3, constraints=held, tol=1e-12)
    assert _shared_load(["sqrt"] * 3, costs.tolist(), ideal) == pytest.approx(best.x, abs=0.1)


def test_the_cheapest_point_is_found_at_the_corner_of_a_table():
    """`a` is the cheapest up to 40 and the dearest beyond, and `b` beats `c` throughout."""
    straight = [[0, 0], [100, 100]]
    transforms = [[[0, 0], [40, 40], [100, 46]], straight, straight]
    assert _shared_load(transforms, [1, 2, 3]) == pytest.approx([40, 49, 1], abs=0.1)


@pytest.mark.tier2
@pytest.mark.parametrize("seed", range(5))
def test_a_random_unit_rests_where_slsqp_finds_nothing_cheaper(seed):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.3, 1.5, (2, 3)) * rng.choice([1, 1, -1], (2, 3))
    bent, falling = [[0, 0], [30, 6], [60, 9], [100, 11]], [[0, 11], [30, 5], [60, 2], [100, 0]]
    curves = [
        ("sqrt", math.sqrt),
        ("log", math.log),
        *((table, partial(through, table)) for table in (bent, falling)),
    ]
    transforms, functions = zip(*(curves[k] for k in rng.integers(0, 4, 3)), strict=True)
    costs, cv_cost = rng.uniform(0.5, 3, 3).tolist(), float(rng.uniform(0, 3))
    table = definition("dmc", {"range": [1e-6, 1e6], "setpoint": None, "zone": [0.2, 8]})
    table["cv"] = {
        "x": {"range": [-50, 50], "setpoint": 0},
        "y": table["cv"]["y"] | {"cost": cv_cost},
    }
    table["mv"] = {
        name: {"limits": [1, 100], "transform": transform, "cost": cost}
        for name, transform, cost in zip("abc", transforms, costs, strict=True)
    }
    for cv, row in zip("xy", gains, strict=True):
        table["model"][cv] = {
            mv: f"{gain} / (10s + 1)" for mv, gain in zip("abc", row, strict=True)
        }

    def settled(mv):
        return gains @ [f(u) - f(40) for f, u in zip(functions, mv, strict=True)]

    def cost(mv):
        return np.dot(costs, mv) + cv_cost * math.exp(settled(mv)[1])

    loop, level = build_loop("loop", table).loop, np.zeros(2)
    bench = Bench(loop.spec, loop.law, mv=40.0)
    for _ in range(250):
        bench.cv = [level[0], math.exp(level[1])]
        bench.scan()
        level = POLE * level + (1 - POLE) * settled(bench.mv)
    held = [
        {"type": "eq", "fun": lambda mv: settled(mv)[0]},
        {"type": "ineq", "fun": lambda mv: [1, -1] * (settled(mv)[1] - np.log([0.2, 8]))},
    ]
    best = minimize(cost, bench.mv, bounds=[(1, 100)] * 3, constraints=held, tol=1e-10)
    assert level[0] == pytest.approx(0, abs=1e-6)
    assert cost(bench.mv) == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("mv", {"transform": [[0, 0], [50, 9], [100, 8]]}, "point 3, [100, 8], is not monotonic"),
        ("mv", {"transform": [[0, 0], [50, 0], [100, 8]]}, "point 2, [50, 0], is not monotonic"),
        ("mv", {"transform": [[0, 0], [0, 1], [100, 8]]}, "point 2, [0, 1], is not monotonic"),
        ("mv", {"transform": [[10, 0], [100, 8]]}, "the table runs from 10 to 100"),
        ("mv", {"transform": [[0, 0]]}, "2 to 200 points"),
        ("mv", {"transform": [[k, k] for k in range(201)]}, "2 to 200 points"),
        ("mv", {"transform": [[0, 0], [100, math.nan]]}, "point 2: must be a finite number"),
        ("mv", {"transform": [[0, 0], 100]}, "point 2: must be [signal, linear value]"),
        ("mv", {"transform": "log"}, "log needs values above 0, but the signal's range, 0 to"),
        ("mv", {"transform": "sqrt", "range": [-5, 105]}, "sqrt needs values of 0 or more"),
        ("mv", {"transform": "logit"}, "above 0 and below 100"),
        ("mv", {"transform": "sqr"}, 'did you mean "sqrt"'),
        ("mv", {"transform": True}, 'must be "log"'),
        ("cv", {"transform": "logit", "range": [0.1, 1]}, "above 0 and below 1,"),
        ("cv", {"transform": "logit", "range": [0.1, 1.05]}, "{ logit = [0, 100] }"),
        ("cv", {"transform": "logit", "range": [0.1, 0.9], "unit": "%"}, "{ logit = [0, 100] }"),
        ("cv", {"transform": {"logit": [0, 14]}}, "above 0 and below 14"),
        ("dv", {"transform": "log", "measured": False}, "no known value to transform"),
    ],
)
def test_a_bad_transform_is_refused_with_its_place(kind, keys, words):
    with pytest.raises(InputError) as refusal:
        build_loop("loop", definition("dmc", **{kind: keys}))
    place = f"loop.loop.{kind}.{ {'cv': 'y', 'mv': 'u', 'dv': 'd'}[kind] }.transform: "
    assert any(p.startswith(place) and words in p for p in refusal.value.problems)


def test_a_dv_needs_a_range_for_its_transform():
    with pytest.raises(InputError, match=r"dv\.d\.range: missing; a transform needs"):
        build_loop("loop", definition(dv={"transform": "log"}))


@pytest.mark.parametrize(("ends", "middle"), [([0.01, 0.99], 0.5), ([1, 99], 50)])
def test_logit_takes_a_fraction_or_a_percentage(ends, middle):
    cv = {"transform": "logit", "range": ends, "setpoint": middle}
    assert build_loop("loop", definition(cv=cv)).loop.spec.cvs[0].linear(middle) == 0
