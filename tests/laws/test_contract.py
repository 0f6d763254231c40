"""What every law in the catalogue must do, with its default tuning, inside the real loop."""

import copy
import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from msgspec.structs import astuple

from controller.laws.analysis import ClosedLoop, refusal
from controller.laws.catalogue import LAWS
from controller.laws.interface import DesignError, Sample
from controller.loop.handover import reconfigured
from controller.loop.inputs import Action
from controller.loop.loop import Loop
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from controller.models.transfer import ZERO, PulseResponse
from tests.support.cases import design, lag, limits_at, model_of, run, tf
from tests.support.rig import CV_REST, MV_REST, Rig

SINGLE = model_of(tf([2], [16, 10, 1], 2.5), lag(1.5, 8, 4))
DOUBLE = model_of(
    [[lag(2, 8, 1), lag(-1, 10, 3)], [lag(0.8, 6, 4), lag(-2.5, 7, 2.5)]],
    [[lag(1.5, 8, 4)], [lag(1, 7, 5)]],
)
SINGLE_LOOP_ONLY = {"inferential", "mac", "stc"}
# The keys of a second design to retune to. A new law needs an entry.
RETUNED = {
    "imc": lambda n: {"filter_time_s": (9.0,) * n},
    "dmc": lambda n: {"move_suppression": (3.0,) * n},
    "factorised_imc": lambda n: {"filter_time_s": (9.0,) * n},
    "inferential": lambda n: {"filter_time_s": (5.0,), "filter_order": 3},
    "mac": lambda n: {"filter_time_s": 9.0, "prediction_horizon": 4},
    "pid": lambda n: {"gain": (0.3, -0.2)[:n], "derivative_time_s": (1.0,) * n},
    "smith": lambda n: {"gain": (0.4, -0.3)[:n]},
    "ogunnaike_ray": lambda n: {"gain": (0.4, -0.3)[:n], "derivative_time_s": (1.0,) * n},
    "stc": lambda n: {"offset_time_s": 15.0, "forgetting": 0.9},
}
SETTLED = 150  # scans
STILL = 1e-4 * 100  # 0.01 % of an MV's span

CASES = [(name, 1, ()) for name in LAWS]
CASES += [(name, 2, ()) for name in LAWS if name not in SINGLE_LOOP_ONLY]
CASES += [("mac", 1, (("lq_weight", 0.02),)), ("ogunnaike_ray", 2, (("decouple", True),))]


@cache
def law_of(name, size, keys, retuned=False, model=None, every=0.0):
    keys = dict(keys)
    if retuned:
        keys = RETUNED[name](size) if not keys else keys | _slower(name)
    spans = {"cv_span": (500.0,) * size, "mv_span": (100.0,) * size}
    model = model or (SINGLE, DOUBLE)[size - 1]
    return design(name, model, 1.0, problem={"update_every_s": (every,) * size}, **spans, **keys)


def _slower(name):
    return {"filter_time_s": 9.0} if name == "mac" else {"gain": (0.8, 0.8)}


@pytest.fixture(params=CASES, ids=lambda c: f"{c[0]}-{c[1]}" + "".join(f"-{k}" for k, _ in c[2]))
def case(request):
    return request.param


@pytest.fixture
def law(case):
    return law_of(*case)


def stepped(law, size=4.0, **options):
    """A rig whose first setpoint has just been raised."""
    rig = Rig(law, **options)
    rig.command(Action.SETPOINT, "y1", CV_REST + size)
    return rig


def assert_settled(cvs, first=4.0, within=0.02):
    wanted = np.zeros(cvs.shape[1])
    wanted[0] = first
    assert np.abs(cvs[-10:] - wanted).max() < within


def scaled(model, gain, delay):
    def wrong(c):
        return replace(c, num=tuple(gain * n for n in c.num), delay_s=delay * c.delay_s)

    return replace(model, from_mv=tuple(tuple(map(wrong, row)) for row in model.from_mv))


def test_the_default_design_may_run_and_is_calm(law):
    assert refusal(law) is None
    assert ClosedLoop(law).peak_sensitivity <= 2.0


def test_the_worked_out_tuning_gives_the_same_law_again(case, law):
    again = LAWS[case[0]].design(law.problem, law.tuning)
    np.testing.assert_allclose(stepped(again).run(30)[1], stepped(law).run(30)[1], atol=1e-9)


def test_no_move_when_started_at_rest_away_from_zero(law):
    rig = Rig(law)
    assert np.abs(rig.run(50)[1]).max() < 1e-6
    assert rig.result.mode is Mode.AUTO


def test_the_response_does_not_depend_on_the_operating_point(law):
    setpoint = [4.0, 0.0][: len(law.problem.model.cvs)]
    np.testing.assert_allclose(
        stepped(law).run(40)[1], run(law, 40, setpoint=setpoint).u, atol=1e-6
    )


@pytest.mark.parametrize(("gain", "delay"), [(1, 1), (1.3, 1.3), (0.7, 0.7)])
def test_no_offset_after_a_setpoint_step_and_loads_on_a_wrong_model(law, gain, delay):
    rig = stepped(law, plant=scaled(law.problem.model, gain, delay))
    assert_settled(rig.run(SETTLED)[0])
    rig.input_load, rig.output_load, rig.dv = 1.0, -0.5, [11.0]
    assert_settled(rig.run(SETTLED + 50)[0])


def test_feedforward_lessens_the_error_from_a_measured_disturbance(case, law):
    errors = []
    for measured in (True, False):
        rig = Rig(
            law if measured else law_of(*case, model=_without_dv_effect(law)), law.problem.model
        )
        rig.run(1)
        rig.dv = [12.0]
        errors.append(np.abs(rig.run(100)[0]).sum())
    if case[0] == "pid":  # the baseline has none
        assert errors[0] == errors[1]
    else:
        assert errors[0] < 0.7 * errors[1]


def _without_dv_effect(law):
    model = law.problem.model
    return replace(model, from_dv=((tf([0], [1]),),) * len(model.cvs))


def test_no_move_on_entering_auto_after_the_mv_was_moved_in_manual(law):
    plant = scaled(law.problem.model, 1.3, 1.0)
    rig = Rig(law, plant, start_in=Mode.MANUAL, track_setpoint=True)
    rig.run(5)
    rig.command(Action.MANUAL, "u1", MV_REST + 10)
    rig.output_load = 3.0
    before = rig.run(200)[1][-1]
    assert before[0] == 10
    rig.request(Mode.AUTO)
    assert np.abs(rig.run(40)[1] - before).max() < STILL
    assert rig.result.mode is Mode.AUTO


def test_auto_after_shadow_responds_as_a_fresh_start_does(law):
    rig = stepped(law, start_in=Mode.SHADOW)
    assert not rig.run(100)[1].any()
    assert rig.result.output[0] != MV_REST
    rig.request(Mode.AUTO)
    np.testing.assert_allclose(rig.run(40)[1], stepped(law).run(40)[1], atol=1e-6)


def test_no_wind_up_behind_a_clamp_in_the_plant(law):
    free = stepped(law).run(SETTLED)[0]
    rig = stepped(law, mv={"separate_readback": True})
    rig.clamp = (MV_REST - 0.1, MV_REST + 0.1)
    rig.run(100)
    rig.clamp = (-np.inf, np.inf)
    cvs, _ = rig.run(SETTLED)
    # A hundredth of the step. An integrator wound up for 100 scans overshoots by several steps.
    assert cvs[:, 0].max() < free[:, 0].max() + 0.04
    assert_settled(cvs)


def test_leaves_a_limit_as_soon_as_the_setpoint_is_in_reach(law):
    rig = stepped(law, 50.0, mv={"limits": (MV_REST - 3, MV_REST + 3), "max_step": 0.5})
    _, mvs = rig.run(200)
    assert mvs[-1, 0] == pytest.approx(3, abs=1e-3)
    assert np.abs(np.diff(mvs, axis=0)).max() <= 0.5 + 1e-9
    rig.command(Action.SETPOINT, "y1", CV_REST)
    cvs, mvs = rig.run(SETTLED)
    assert mvs[12, 0] < 2.5
    assert cvs[:, 0].min() > -1
    assert_settled(cvs, 0.0)


def test_an_mv_found_outside_its_limits_ramps_back_within_its_rate(law):
    _, mvs = Rig(law, mv={"limits": (0, MV_REST - 5), "max_step": 1.0}).run(12)
    np.testing.assert_allclose(mvs[:5, 0], [-1, -2, -3, -4, -5])
    assert mvs[5:].max() <= -5 + 1e-9


def test_a_gap_in_the_cvs_at_rest_moves_nothing(law):
    rig = stepped(law, coast_ticks=50)
    rig.input_load = 1.0
    before = rig.run(2 * SETTLED)[1][-1]
    during, after = rig.run(30, blind=True)[1], rig.run(30)[1]
    assert np.abs(np.vstack((during, after)) - before).max() < STILL
    assert rig.result.mode is Mode.AUTO


def test_rides_out_a_gap_in_the_cvs_during_a_step(case, law):
    free = stepped(law).run(SETTLED)[0]
    rig = stepped(law, coast_ticks=50)
    parts = [rig.run(3), rig.run(20, blind=True), rig.run(SETTLED)]
    cvs, mvs = (np.vstack(signal) for signal in zip(*parts, strict=True))
    if case[0] == "pid":  # with no model to go by, it stands still
        assert (mvs[3:23] == mvs[2]).all()
    else:
        np.testing.assert_allclose(cvs[:SETTLED], free, atol=1e-6)
    assert_settled(cvs)


@pytest.mark.parametrize("gain", [1.0, 1.3])
def test_stable_on_an_analyser_that_reports_every_15_scans(case, gain):
    law = law_of(*case, every=15.0)
    assert refusal(law) is None
    rig = stepped(law, plant=scaled(law.problem.model, gain, 1.0), cv={"update_ticks": 15})
    rig.input_load = 1.0
    assert_settled(rig.run(500)[0], within=0.05)


def test_missed_scans_cause_no_burst(law):
    free = stepped(law).run(SETTLED)
    rig = stepped(law)
    parts = [rig.run(8), rig.run(1, missed=3), rig.run(4), rig.run(1, missed=3), rig.run(SETTLED)]
    cvs, mvs = (np.vstack(signal) for signal in zip(*parts, strict=True))
    assert np.abs(mvs).max() <= 1.2 * np.abs(free[1]).max()
    assert_settled(cvs)


def test_a_restored_snapshot_and_a_pickled_law_carry_on_bit_for_bit(law):
    rig = stepped(law, plant=scaled(law.problem.model, 1.3, 1.0))
    rig.run(12)
    twin = copy.deepcopy(rig)
    twin.loop = pickle.loads(pickle.dumps(rig.loop))
    twin.state = restore(json.loads(json.dumps(snapshot(rig.state))))
    np.testing.assert_array_equal(twin.run(30)[1], rig.run(30)[1])


def retune(rig, law):
    loop = Loop(rig.loop.spec, law)
    rig.state, rig.loop = reconfigured(loop, rig.loop, rig.state), loop


@pytest.mark.parametrize("change", ["keys", "model", "type"])
def test_a_retune_at_rest_under_load_moves_nothing(case, law, change):
    rig = stepped(law, plant=scaled(law.problem.model, 1.2, 1.0))
    rig.input_load = 1.0
    before = rig.run(2 * SETTLED)[1][-1]
    if change == "keys":
        retune(rig, law_of(*case, retuned=True))
    elif change == "model":
        retune(rig, law_of(*case, model=scaled(law.problem.model, 1.2, 1.4)))
    else:
        first = Rig(law_of("smith" if case[0] == "pid" else "pid", case[1], ()))
        retune(rig, first.loop.law)
        rig.run(3)
        retune(rig, law)
    assert np.abs(rig.run(40)[1] - before).max() < STILL


def test_a_retune_during_a_step_makes_no_kick(case, law):
    rig = stepped(law)
    _, before = rig.run(6)
    retune(rig, law_of(*case, retuned=True))
    cvs, mvs = rig.run(2 * SETTLED)
    assert np.abs(mvs[0] - before[-1]).max() < 0.6 * np.abs(before).max()
    assert_settled(cvs)


def test_no_call_changes_its_arguments(law):
    model = law.problem.model
    cv, mv = np.full(len(model.cvs), CV_REST), np.full(len(model.mvs), MV_REST)
    fresh = np.ones(len(cv), dtype=bool)
    sample = Sample(cv, fresh, cv + 4, mv, np.ones(1))
    limits = limits_at(mv, len(cv), 0, 100, 0.2)
    for array in (*astuple(sample)[:5], *astuple(limits)[:8]):
        array.flags.writeable = False
    state = law.start(sample)
    for k in range(10):
        for array in state.values():
            array.flags.writeable = False
        law.start(sample, state)
        law.adopt(law, state)
        if k:
            moved = law.decide(state, limits).mv
            law.forecast(state, limits)
            np.testing.assert_array_equal(law.decide(state, limits).mv, moved)
            assert (limits.next_low - 1e-9 <= moved).all()
            assert (moved <= limits.next_high + 1e-9).all()
        state = law.observe(state, sample._replace(mv=mv + k, closed=k < 8))


def test_an_impossible_solve_and_one_with_nan_leave_no_trace(law):
    rig = stepped(law)
    rig.run(3)
    state, mv, cvs = rig.state.tracking.state, np.array(rig.mv), len(rig.cv)
    limits = limits_at(mv, cvs, 0, 100, 0.05)
    fresh = law.decide(state, limits).mv
    pinned = law.decide(state, limits_at(mv, cvs, mv - 5, mv - 5, 1.0)).mv
    np.testing.assert_allclose(pinned, mv - 1, atol=1e-9)
    with np.errstate(invalid="ignore"):
        law.decide({name: array * np.nan for name, array in state.items()}, limits)
    np.testing.assert_array_equal(law.decide(state, limits).mv, fresh)


def test_a_forecast_begins_with_the_move_that_is_made(law):
    rig = stepped(law)
    rig.run(2)
    forecast = rig.loop.forecast(rig.state)
    if forecast is None:
        assert type(law).forecast.__qualname__ == "Law.forecast"
    else:
        np.testing.assert_allclose(forecast.mv[0], rig.result.output, atol=1e-6)
        np.testing.assert_allclose(forecast.cv[0], rig.cv, atol=1e-6)


@pytest.mark.parametrize("name", LAWS)
def test_runs_on_a_measured_series(name):
    step = 2 * (1 - np.exp(-np.maximum(np.arange(41) - 2, 0) / 6))
    step[3:] += 0.002 * np.random.default_rng(0).standard_normal(38)
    law = law_of(name, 1, (), model=model_of(PulseResponse(tuple(np.diff(step)), 1.0)))
    assert refusal(law) is None
    cvs, _ = stepped(law, plant=model_of(lag(2, 6, 2))).run(SETTLED)
    assert cvs.max() < 1.1 * 4
    assert_settled(cvs)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    "channels",
    [
        tf([0], [1]),
        tf([5, 0], [8, 6, 1]),
        tf([0.2], [1, 1.9, -0.2], 4),
        tf([1], [1, 0, 1]),
        [[lag(1, 5), lag(2, 4)], [lag(2, 3), lag(4, 6)]],
    ],
    ids=["zero", "no gain", "unstable", "undamped", "singular"],
)
def test_a_model_that_cannot_be_controlled_is_refused_with_a_reason(name, channels):
    try:
        reason = refusal(design(name, model_of(channels), 1.0))
    except DesignError as error:
        reason = str(error)
    assert reason
    assert len(reason) > 40


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {}) for name in LAWS if name not in SINGLE_LOOP_ONLY),
        ("imc", {"input_weight": ((0.5, 0.5),)}),
        ("imc", {"prediction_horizon": 1, "control_horizon": 1}),
        ("smith", {"decouple": True}),
    ],
)
@pytest.mark.parametrize(
    "channels",
    [
        [[lag(1, 5, 1), lag(2, 5, 1)], [lag(2, 5, 1), lag(4, 5, 1)]],
        [[lag(1, 5), lag(2, 4)], [ZERO, ZERO]],
        [[lag(1, 5), ZERO], [lag(2, 3, 2), ZERO]],
        [[lag(1, 5), lag(2, 4)], [tf([3, 0], [8, 6, 1]), ZERO]],
    ],
    ids=["in proportion", "a CV unmoved", "an MV unused", "no lasting effect"],
)
def test_a_singular_model_is_refused_but_runs_so_that_one_can_see_why(name, keys, channels):
    law = design(name, model_of(channels), 1.0, **keys)
    assert "singular" in refusal(law)
    rig = Rig(law)
    assert np.abs(rig.run(3)[1]).max() < 1e-6
    rig.command(Action.SETPOINT, "y1", CV_REST + 4)
    assert rig.run(15)[1].any()
    assert rig.result.mode is Mode.AUTO


@pytest.mark.parametrize("name", LAWS)
def test_an_absurd_dead_time_is_refused_at_once(name):
    with pytest.raises(DesignError, match="longer period"):
        design(name, model_of(lag(1, 10, 1e9)), 1.0)
