"""DMC: the classic law, the constrained solution, and zones by priority."""

import numpy as np
import pytest
from msgspec.structs import astuple
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import LinearConstraint, minimize

from controller.laws.analysis.verdict import refusal
from controller.laws.interface import Sample
from controller.loop.inputs import Action
from tests.support import cases
from tests.support.cases import assert_figures, design, lag, limits_at, model_of, run, tf
from tests.support.linear_plant import LinearPlant
from tests.support.rig import CV_REST
from tests.support.rig import Rig as LoopRig

INF = np.inf
# One MV raises both CVs.
SHARED_MV = model_of([[lag(1, 5, 1)], [lag(2, 8, 2.5)]])


class Rig:
    """A dmc loop on its own model, whose limits may change as it runs."""

    def __init__(self, model, zones=None, priority=(), plant=None, **keys):
        cvs = len(model.cvs)
        zones = zones or [None] * cvs
        problem = {"zoned": tuple(zone is not None for zone in zones), "priority": priority}
        self.law = design("dmc", model, 1, problem=problem, **keys)
        self.zones = np.array([zone or (-INF, INF) for zone in zones], dtype=float)
        self.plant, self.state = LinearPlant(plant or model, 1), None
        self.cv, self.mv = np.zeros(cvs), np.zeros(len(model.mvs))

    def run(self, scans, setpoint=0.0, in_service=True, input_load=0.0, **limits):
        """Returns the CVs at each scan."""
        in_service, history = np.full(len(self.cv), in_service), []
        for _ in range(scans):
            wanted = np.full(len(self.cv), setpoint, dtype=float)
            sample = Sample(self.cv, in_service, wanted, self.mv, np.zeros(0))
            self.state = self.law.observe(self.state or self.law.start(sample), sample)
            self.limits = limits_at(self.mv, len(self.cv), **limits)._replace(
                zone_low=self.zones[:, 0], zone_high=self.zones[:, 1], cv_in_service=in_service
            )
            self.mv, self.given_up, self.steady = astuple(self.law.decide(self.state, self.limits))
            assert np.isfinite(self.mv).all()
            self.cv = self.plant.advance(self.mv + input_load, np.zeros(0))[-1]
            history.append(self.cv)
        return np.array(history)


def test_reproduces_the_reference_case():
    law = design(
        "dmc", cases.MP, 4, prediction_horizon=10, control_horizon=3, move_suppression=(0.1,)
    )
    moves = [0.8614, 1.2089, 1.2739, 1.2194]
    assert_figures(run(law, 100, setpoint=1), u=moves, error=12.306, effort=6.257, y_end=1)


def test_without_move_suppression_it_is_imc_without_a_filter():
    horizons = {"prediction_horizon": 10, "control_horizon": 3}
    dmc = design("dmc", cases.MP, 4, move_suppression=(0,), **horizons)
    imc = design("imc", cases.MP, 4, filter_time_s=(0,), **horizons)
    assert_allclose(run(dmc, 30, load=1).u, run(imc, 30, load=1).u, atol=1e-9)


def test_the_constrained_moves_match_a_textbook_program_solved_by_scipy():
    points, moves, suppression, low, high, step = 30, 5, 0.01, -0.05, 0.17, 0.04
    setpoint, first = np.array([1.0, 0.0]), (1, 3)
    law = design(
        "dmc",
        cases.WOOD_BERRY,
        1,
        prediction_horizon=points,
        control_horizon=moves,
        move_suppression=(suppression,) * 2,
        output_weight=((1, 1),),
    )
    found = run(law, 25, setpoint=setpoint, low=low, high=high, max_step=step).u

    since = np.arange(80) - np.array([[1, 3], [7, 3]])[..., None]
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    steps = gains[..., None] * (1 - np.exp(-np.maximum(since, 0) / lags[..., None]))
    ahead = [np.arange(1, points + 1) + delay for delay in first]
    dynamic = np.block(
        [
            [toeplitz(s, np.zeros(moves))[t] for s in row]
            for row, t in zip(steps, ahead, strict=True)
        ]
    )
    hessian = dynamic.T @ dynamic
    hessian += suppression * np.diag(np.diag(hessian))
    totals = np.kron(np.eye(2), np.tri(moves))
    made = np.diff(found, axis=0, prepend=0)
    for k in range(len(found)):
        free = np.concatenate(
            [
                sum((made[m] @ steps[i][:, t + k - m] for m in range(k)), np.zeros(points))
                for i, t in enumerate(ahead)
            ]
        )
        pull = dynamic.T @ (np.repeat(setpoint, points) - free)
        now = np.repeat(made[:k].sum(axis=0), moves)
        best = minimize(
            lambda x, pull=pull: (1e-3 * x @ (hessian @ x / 2 - pull), 1e-3 * (hessian @ x - pull)),
            np.zeros(2 * moves),
            jac=True,
            method="SLSQP",
            bounds=[(-step, step)] * 2 * moves,
            constraints=LinearConstraint(totals, low - now, high - now),
            options={"ftol": 1e-16, "maxiter": 500},
        )
        assert_allclose(made[k], best.x[::moves], atol=1e-6)
    assert np.abs(made).max() == pytest.approx(step)
    assert found.max() == pytest.approx(high)


def test_a_cv_inside_its_zone_asks_for_no_move():
    rig = Rig(model_of(lag(1, 5, 1)), [(-1, 1)])
    rig.run(60, input_load=0.9)
    assert (rig.mv[0], rig.given_up) == (0, ())


@pytest.mark.parametrize("gain", [1, 1.3])
def test_a_zone_stops_a_setpoint_of_the_same_priority_exactly_at_its_limit(gain):
    plant = model_of([[lag(gain, 5, 1)], [lag(2 * gain, 8, 2.5)]])
    rig = Rig(SHARED_MV, [None, (-1, 1)], plant=plant)
    cvs = rig.run(150, setpoint=5)
    assert_allclose(rig.cv, [0.5, 1], atol=1e-4)
    assert cvs[:, 1].max() < (1.01 if gain == 1 else 1.2)
    assert rig.given_up == ()


def test_a_setpoint_of_higher_priority_overrules_a_zone_and_names_it():
    rig = Rig(SHARED_MV, [None, (-1, 1)], priority=(1, 2))
    rig.run(150, setpoint=-5)
    assert rig.cv[0] == pytest.approx(-5, abs=1e-4)
    assert rig.given_up == ("y2 low",)


@pytest.mark.parametrize("weights", [(1, 1), (1e-3, 1e3), (1e3, 1e-3)])
@pytest.mark.parametrize(
    ("priority", "settled", "given_up"), [((1, 2), [2, 4], "y2 high"), ((2, 1), [0.5, 1], "y1 low")]
)
def test_priority_decides_between_zones_whatever_the_weights(weights, priority, settled, given_up):
    rig = Rig(SHARED_MV, [(2, 3), (-1, 1)], priority, output_weight=(weights,))
    rig.run(300)
    assert_allclose(rig.cv, settled, atol=1e-3)
    assert rig.given_up == (given_up,)


def test_a_zone_beyond_the_mvs_reach_is_named_until_it_can_be_met():
    rig = Rig(model_of(lag(1, 5, 1)), [(2, 3)])
    rig.run(60, high=1, max_step=0.1)
    assert (rig.mv[0], rig.given_up) == (pytest.approx(1), ("y1 low",))
    rig.run(100, high=5, max_step=0.1)
    assert 2 - 1e-3 < rig.cv[0] < 3
    assert rig.given_up == ()


def test_a_surge_level_is_kept_in_its_zone_or_named_when_the_valve_is_too_small():
    rig = Rig(model_of(tf([-0.1], [1, 0], 1)), [(-5, 5)])
    assert refusal(rig.law) is None
    assert rig.run(400, input_load=-0.5, high=1).max() < 5.05
    assert (rig.mv[0], rig.given_up) == (pytest.approx(0.5, abs=0.01), ())
    rig.run(100, input_load=-2, high=1)
    assert (rig.mv[0], rig.given_up) == (pytest.approx(1), ("y1 high",))


def test_more_setpoints_than_mvs_settle_at_the_weighted_compromise():
    rig = Rig(SHARED_MV, output_weight=((1, 1),))
    rig.run(200, setpoint=[1, 1])
    # Least squares in the steady state gives 3/5; the transient weighs a little too.
    assert rig.mv[0] == pytest.approx(0.6, abs=0.15)


def test_a_spare_mv_takes_over_from_one_that_is_out_of_service():
    rig = Rig(model_of([[lag(1, 5, 1), lag(-2, 9, 3)]]))
    rig.run(80, setpoint=1)
    stuck = rig.mv[0]
    rig.run(120, setpoint=2, low=[stuck, -INF], high=[stuck, INF])
    assert (rig.mv[0], rig.cv[0]) == (stuck, pytest.approx(2, abs=1e-4))
    rig.run(1, setpoint=2)
    assert rig.mv[0] == pytest.approx(stuck, abs=1e-3)


def test_a_cv_out_of_service_is_let_go_and_taken_up_again():
    rig = Rig(cases.WOOD_BERRY)
    rig.run(250, setpoint=[1, 0], in_service=[True, False], low=[-INF, 0], high=[INF, 0])
    assert_allclose(rig.cv, [1, 6.6 / 12.8], atol=1e-4)
    rig.run(250, setpoint=[1, 0])
    assert_allclose(rig.cv, [1, 0], atol=1e-4)
    held = rig.mv
    rig.run(3, setpoint=[5, 5], in_service=False)
    assert_allclose(rig.mv, held)


def test_a_failed_solve_leaves_no_trace_in_the_next():
    rig = Rig(cases.WOOD_BERRY, [None, (-0.1, 0.1)])
    rig.run(5, setpoint=3, high=0.1, max_step=0.02)
    broken = {"estimate": rig.state["estimate"] * np.nan}
    assert np.isnan(rig.law.decide(broken, rig.limits).mv).all()
    assert rig.law.decide(rig.state, rig.limits).mv.tolist() == rig.mv.tolist()


@pytest.mark.parametrize("seed", range(25))
def test_always_gives_a_move_within_its_limits(seed):
    random = np.random.default_rng(seed)
    cvs, mvs = random.integers(1, 5, 2)
    rows = [
        [lag(random.normal(), *random.uniform((1, 0), (30, 8))) for _ in range(mvs)]
        for _ in range(cvs)
    ]
    zones = [(low, low + 0.2) if low < 1 else None for low in random.normal(0, 2, cvs)]
    rig = Rig(model_of(rows), zones, tuple(random.integers(1, 4, cvs).tolist()))
    for _ in range(5):
        low = random.uniform(-2, 1, mvs)
        high = low + random.choice([0, 0.5, 3], mvs)
        step = random.choice([0.01, 0.3, INF])
        rig.run(
            8,
            random.normal(0, 3, cvs),
            random.random(cvs) < 0.8,
            0,
            low=low,
            high=high,
            max_step=step,
        )
        assert (rig.limits.next_low <= rig.mv).all()
        assert (rig.mv <= rig.limits.next_high).all()


def test_a_cv_found_outside_its_zone_returns_in_one_to_three_filter_times_and_stays():
    rig = Rig(model_of(lag(1, 60, 2)), [(1, 2)], filter_time_s=(20,))
    cvs = rig.run(200)[:, 0]
    assert 20 < np.argmax(cvs >= 1) < 60
    assert_allclose(cvs[60:], 1.5, atol=0.501)


def test_a_cv_brought_back_does_not_drift_on_across_its_zone():
    rig = Rig(model_of(lag(1.5, 20, 3)), [(4, 15)])
    assert 4 <= rig.run(200)[-1, 0] < 8  # by less than it was outside


def test_a_dv_that_keeps_a_cv_within_its_zone_asks_for_no_move():
    law = design("dmc", model_of(lag(1, 5, 1), lag(1, 8, 2)), 1, problem={"zoned": (True,)})
    rig = LoopRig(law, cv={"zone": (CV_REST - 1, CV_REST + 1)})
    rig.run(1)
    rig.dv[0] += 0.9
    assert_allclose(rig.run(60)[1], 0, atol=1e-9)


def test_a_cv_that_returns_to_service_is_eased_to_its_setpoint():
    law = design("dmc", cases.WOOD_BERRY, 1)
    fresh, returned = LoopRig(law, cv={"optional": True}), LoopRig(law, cv={"optional": True})
    returned.run(1)
    returned.command(Action.IN_SERVICE, "y1", False)
    returned.command(Action.SETPOINT, "y1", CV_REST + 1)
    assert_allclose(returned.run(60)[1], 0, atol=1e-9)
    returned.command(Action.IN_SERVICE, "y1", True)
    fresh.command(Action.SETPOINT, "y1", CV_REST + 1)
    assert abs(returned.run(1)[1]).max() < 2 * abs(fresh.run(1)[1]).max()
    assert_allclose(returned.run(200)[0][-1], [1, 0], atol=1e-3)


def test_does_not_put_off_the_way_into_zones_that_can_all_be_met():
    rows = [
        [lag(-1.0118, 2.0525, 0.2943), lag(0.9063, 16.1168, 1.4102)],
        [lag(-0.4453, 6.197, 1.8754), lag(1.4043, 2.2783, 4.303)],
        [lag(-1.4644, 8.2006, 1.0093), lag(0.4627, 5.0649, 0.1229)],
    ]
    low = np.array([0.9954, 0.2141, 1.1162])
    rig = Rig(model_of(rows), list(zip(low, low + 0.3, strict=True)), (2, 3, 1))
    rig.run(250, low=-2, high=2, max_step=0.5)
    assert_allclose(rig.cv, low + 0.15, atol=0.151)


def test_a_level_does_not_run_away_for_a_setpoint_that_is_out_of_reach():
    level = [tf([0.05], [2, 1, 0], 2), tf([-0.1], [2, 1, 0], 1)]
    model = model_of([[lag(2, 8, 1), lag(1, 10, 3)], level, [lag(0.1, 8, 1), lag(0.1, 10, 3)]])
    rig = Rig(model, zones=[None, None, (-2, 2)], prediction_horizon=30)
    # A level at rest needs u1 = 2 u2, and the zone's edge then gives u2 = 20 / 3.
    assert_allclose(rig.run(300, setpoint=[150, 0, 0])[-1], [100 / 3, 0, 2], atol=0.02)


def test_the_units_of_a_cv_that_is_out_of_service_do_not_matter():
    def response(unit):
        rows = [[lag(unit, 6, 2), lag(unit / 2, 9, 4)], [lag(0.3, 7, 2), lag(1.5, 11, 4)]]
        problem = {"priority": (2, 1, 2)}
        model = model_of([*rows, [lag(-1.2, 10, 1), lag(-0.5, 10, 3)]])
        rig = Rig(model)
        rig.law = design("dmc", model, 1, cv_span=(unit, 1, 1), problem=problem)
        return rig.run(100, setpoint=[0, 1, 1], in_service=[False, True, True])[:, 1:]

    assert_allclose(response(1e6), response(1), atol=1e-3)
    assert_allclose(response(1)[-1], 1, atol=1e-3)
