"""A scheduled law on a plant that changes with its flow."""

import math
import pickle
import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.config.loops import build_loop
from controller.config.refusals import loop_refusal
from controller.laws.catalogue import LAWS
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action, Reading, ScanInputs
from controller.loop.result import AlarmKind
from controller.loop.snapshot import restore, snapshot
from tests.schedules.rig import (
    LAW_TYPES,
    Heater,
    Run,
    definition,
    heater_at,
    plain,
    point,
    scheduled,
    text_of,
)
from tests.support.linear_plant import LinearPlant

JUMPS = (2, 0.5, 1.3, 0.3, 3, 0.77, *np.linspace(0.4, 2.2, 25))
OTHER_FORMS = (
    # The first three rest away from their setpoints.
    {"type": "pid", "gain": 1, "integral_time": "0 s"},
    {"type": "imc", "input_weight": 0.3, "offset_compensator": False},
    {"type": "stc", "input_weight": 1, "setpoint_weight": 1, "adapt": False},
    {"type": "stc", "offset_time": "0 s"},
    {"type": "mac", "lq_weight": 0.1},
    {"type": "imc", "series_length": 60},
)
BAD = Reading(math.nan, "BadSensorFailure")


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.tier2) for case in cases]


def settled(config, flow=1.0, plant=None, scans=250):
    """Away from where it started, so that its model's states are not all zero."""
    run = Run(config, plant, flow)
    run.scan(2)
    run.setpoint(55).scan(scans)
    return run


def test_every_law_is_among_those_tried():
    assert {LAWS[name].build for name in LAW_TYPES} == {law.build for law in LAWS.values()}


@pytest.mark.parametrize("law", [*LAW_TYPES, *OTHER_FORMS], ids=str)
def test_a_change_of_the_signal_alone_moves_no_mv(law):
    run = settled(scheduled(law)).through(JUMPS)
    assert run.valves[-1] > 41
    assert run.travel(len(JUMPS)) < 1e-7


@pytest.mark.parametrize("law", LAW_TYPES)
def test_nor_does_it_take_an_mv_off_its_limit(law):
    run = settled(scheduled(law, mv={"Valve": {"limits": [0, 42]}}), scans=150).through(JUMPS)
    assert run.valves[-len(JUMPS) :] == pytest.approx([42] * len(JUMPS))


@pytest.mark.parametrize("law", ["imc", "factorised_imc", "mac", "smith", "stc"])
def test_no_mv_moves_either_where_the_order_of_the_model_changes(law):
    entries = "1 exp(-20s)", "0.7 exp(-30s) / (40s + 1)", "0.5 (5s + 1) exp(-30s) / (20s + 1)^2"
    points = [point(at, entry) for at, entry in zip((0.5, 1, 2), entries, strict=True)]
    run = settled(scheduled(law, points), plant=Heater(lambda _: (0.7, 40, 30)))
    assert run.through(JUMPS).travel(len(JUMPS)) < 1e-6


class Level:
    """It drains at a rate that a valve at 45 makes up for, whatever the flow."""

    def __init__(self):
        self.temp, self.flow = 50.0, 1.0

    def advance(self, valve):
        self.temp += 0.02 / self.flow * (valve - 45)


@pytest.mark.parametrize("law", ["imc", "dmc", "pid", "stc"])
def test_a_level_under_a_load_stays_at_rest_as_its_slope_changes(law):
    points = [point(at, f"{0.002 / at} / s") for at in (0.5, 2)]
    run = settled(scheduled(law, points), plant=Level(), scans=600).through(JUMPS)
    assert run.valves[-1] == pytest.approx(45, abs=1e-3)
    assert run.travel(len(JUMPS)) < 1e-3
    assert run.results[-1].alarms == ()


@pytest.mark.parametrize("law", ["imc", "mac", "pid"])
@pytest.mark.parametrize(("on", "ends"), [("Temp", (48, 58)), ("Valve", (35, 60))])
def test_a_loop_scheduled_on_its_own_signal_settles_and_then_rests(law, on, ends):
    points = [point(at, text_of(k, 40, 30)) for at, k in zip(ends, (0.4, 0.9), strict=True)]
    run = settled(scheduled(law, points, on), plant=Heater(lambda _: (0.6, 40, 30)))
    assert run.error(20) + run.travel(20) < 1e-6
    expected = 55 if on == "Temp" else 40 + 5 / 0.6
    assert run.results[-1].operating_point == pytest.approx(expected)


@pytest.mark.parametrize("law", ["imc", "pid", "mac"])
def test_at_a_point_and_beyond_the_ends_it_moves_like_the_plain_loop(law):
    for flow, at in ((1.0, 1.0), (0.1, 0.5), (4.0, 2.0)):
        plants = [Heater(lambda _, at=at: heater_at(at)) for _ in range(2)]
        own = settled(scheduled(law), flow, plants[0], scans=30)
        other = settled(plain(law, text_of(*heater_at(at))), flow, plants[1], scans=30)
        assert own.valves == pytest.approx(other.valves, abs=1e-9)
        assert own.results[-1].operating_point == at


def test_the_first_move_follows_the_signal_without_steps():
    config, flows = scheduled("pid"), np.geomspace(0.5, 2, 120)
    first = [settled(config, flow, scans=1).travel(1) for flow in flows]
    assert first[-1] > 2 * first[0]
    # The flow rises by 1.2 % each time.
    assert np.abs(np.diff(np.log(first))).max() < 0.025


def errors(config, at, flow, scans=60):
    """After a setpoint step, and after a load."""
    run = settled(config, flow, Heater(at), scans)
    tracking, run.plant.load = run.error(scans), 3.0
    run.scan(scans)
    return np.array([tracking, run.error(scans)])


def worst_between_points(law, seed, flows):
    """Gain, lag and dead time each go with a random power of the flow."""
    rng = np.random.default_rng(seed)
    base, powers = rng.uniform([0.5, 20, 5], [2, 120, 60]), rng.uniform(-1.3, 1.3, 3)

    def at(flow):
        return base * flow**powers

    config = scheduled(law, [point(flow, text_of(*at(flow))) for flow in (0.6, 1.0, 1.6)])
    assert loop_refusal(config) == ""
    return max(
        (errors(config, at, flow) / errors(plain(law, text_of(*at(flow))), at, flow)).max()
        for flow in rng.uniform(0.6, 1.6, flows)
    )


@pytest.mark.parametrize(("seed", "law"), list(enumerate(LAW_TYPES)))
def test_between_points_it_does_nearly_as_well_as_a_loop_made_for_that_value(law, seed):
    assert worst_between_points(law, seed, flows=2) <= 1.25


@pytest.mark.tier2
@pytest.mark.parametrize("law", LAW_TYPES)
def test_it_does_so_on_other_random_plants_too(law):
    assert max(worst_between_points(law, seed, flows=3) for seed in range(10, 14)) <= 1.25


@pytest.mark.tier2
def test_a_bold_tuning_on_a_long_dead_time_gets_the_designs_that_it_needs():
    def at(flow):
        return 1 / flow, 30 / flow, 300 / flow

    law = {"type": "imc", "filter_time": "20 s"}
    config = scheduled(law, [point(flow, text_of(*at(flow))) for flow in (0.7, 1)])
    assert loop_refusal(config) == ""
    own, best = (errors(c, at, 0.77, 150) for c in (config, plain(law, text_of(*at(0.77)))))
    assert (own / best).max() <= 1.25


@pytest.mark.parametrize("law", ["imc", "mac", "pid"])
def test_a_noisy_signal_does_not_shake_a_busy_valve(law):
    def travel(noise):
        run, rng = Run(scheduled(law)), np.random.default_rng(0)
        for scan in range(160):
            if scan % 40 == 20:
                run.setpoint(55 if scan % 80 == 20 else 50)
            run.scan(flow=Reading(1 + noise * rng.normal()))
        return run.travel(160)

    # Followed as it is read, this noise makes IMC's valve travel nearly three times as far.
    assert travel(0.03) < 1.2 * travel(0.0)


@pytest.mark.parametrize("scans", [2, 3, 6])
def test_nor_does_noise_from_a_transmitter_that_is_slower_than_the_loop(scans):
    def travel(noise):
        run, flows = Run(scheduled()), 1 + noise * np.random.default_rng(0).normal(size=160)
        for scan in range(160):
            if scan % 40 == 20:
                run.setpoint(55 if scan % 80 == 20 else 50)
            run.scan(flow=Reading(flows[scan // scans]))
        return run.travel(160)

    assert travel(0.03) < 1.3 * travel(0.0)


def test_wild_readings_of_a_signal_without_a_range_are_soon_forgotten():
    run = Run(scheduled(dv={"Flow": {}}))
    for flow in (1, 9999, 1, 9999):
        run.scan(flow=Reading(flow))
    assert run.scan(30).operating_point == pytest.approx(1, abs=0.1)


def test_a_clean_signal_is_followed_at_once_and_a_noisy_one_when_it_really_moves():
    run, rng = Run(scheduled()), np.random.default_rng(0)
    for run.plant.flow in (0.8, 1.9, 1.9, 0.6, 0.6):
        assert run.scan().operating_point == run.plant.flow
    noisy = [run.scan(flow=Reading(1 + 0.02 * rng.normal())).operating_point for _ in range(100)]
    assert np.std(noisy[50:]) < 0.007
    assert run.scan(flow=Reading(1.8)).operating_point > 1.65


@pytest.mark.parametrize("bad", [BAD, Reading(99.0)], ids=["status", "range"])
def test_a_bad_signal_holds_the_last_design_with_an_alarm(bad):
    good, blind = (settled(scheduled(), 0.7, scans=5) for _ in range(2))
    good.setpoint(58).scan(30)
    result = blind.setpoint(58).scan(30, flow=bad)
    assert (blind.valves, result.mode, result.operating_point) == (good.valves, "auto", 0.7)
    assert "Flow cannot be used, so the schedule holds its design for 0.7" in [
        alarm.message for alarm in result.alarms
    ]
    assert blind.scan().alarms == ()


def test_a_signal_that_was_never_read_gets_the_design_for_the_highest_gain():
    result = Run(scheduled()).scan(3, flow=BAD)
    assert (result.mode, result.operating_point) == ("auto", 0.5)
    assert "Flow schedule" in [alarm.signal for alarm in result.alarms]


def model_alarms(run):
    return {a.message for r in run.results for a in r.alarms if a.kind is AlarmKind.MODEL}


def stepped_at(flows, config, plant=None):
    run = Run(config, plant)
    for n, flow in enumerate(flows):
        run.through([flow] * 15).setpoint(54 if n % 2 else 50).through([flow] * 3)
        run.through([flow * 1.15] * 50)
    return run


def test_the_model_watch_follows_the_schedule():
    flows = (1, 0.5, 1.7, 0.6, 1.5)
    assert model_alarms(stepped_at(flows, scheduled())) == set()
    # The same moves under a model that does not follow.
    assert model_alarms(stepped_at(flows, plain("imc", text_of(*heater_at(0.5)))))


def test_the_model_watch_finds_a_wrong_gain_between_the_points():
    plant = Heater(lambda flow: (1.1 / flow, *heater_at(flow)[1:]))
    (message,) = list(model_alarms(stepped_at([0.7] * 4, scheduled(), plant)))[:1]
    assert "times the model's gain" in message


@pytest.mark.parametrize("law", ["imc", "mac"])
def test_the_forecast_starts_with_the_move_made_and_comes_true(law):
    run = settled(scheduled(law), 0.72, scans=2)
    forecast = run.loop.forecast(run.state)
    assert forecast.mv[0, 0] == pytest.approx(run.valves[-1])
    run.scan(20)
    assert 55 - np.array(run.errors[-21:]) == pytest.approx(forecast.cv[:21, 0], abs=0.3)


@pytest.mark.parametrize("flow", [1.6, *slow(0.7)])
def test_the_optimiser_goes_to_the_limit_that_the_gain_at_that_flow_allows(flow):
    keys = {
        "cv": {"Temp": {"range": [0, 100], "zone": [40, 56]}},
        "mv": {"Valve": {"limits": [0, 100], "cost": -1}},
    }
    run = Run(scheduled("dmc", **keys), flow=flow)
    valve = 40 + 6 / heater_at(flow)[0]
    assert run.scan().steady_state.target == pytest.approx((56, valve), rel=0.04)
    run.scan(200)
    assert (run.plant.temp, run.valves[-1]) == pytest.approx((56, valve), abs=0.02)


def test_an_unmeasured_load_is_inferred_between_the_points():
    table = definition(points=(0.5, 0.8, 1.2))
    table["dv"]["Fouling"] = {"measured": False}
    for each in table["schedule"]["point"]:
        each["model"]["Temp"]["Fouling"] = each["model"]["Temp"]["Valve"]
    loop, plant, valve = build_loop("heater", table).loop, Heater(), 40.0
    state, plant.load = loop.initial_state(), 4.0
    for plant.flow in [0.9] * 150 + [0.6, 1.1, 0.7]:
        readings = Reading(plant.flow), Reading(math.nan)
        state, result = loop.step(
            state, ScanInputs((Reading(plant.temp),), (Reading(valve),), readings)
        )
        plant.advance(valve := result.output[0])
    assert (result.estimate[1], valve) == pytest.approx((4, 36), abs=0.1)


@pytest.mark.parametrize("law", ["imc", "smith", "stc"])
def test_a_stored_state_and_a_pickled_loop_go_on_exactly_alike(law):
    run = settled(scheduled(law), 0.7, scans=4)
    state, loop = restore(snapshot(run.state)), pickle.loads(pickle.dumps(run.loop))
    run.through(JUMPS)
    for inputs, result in list(zip(run.inputs, run.results, strict=True))[-len(JUMPS) :]:
        state, again = loop.step(state, inputs)
        assert repr(again) == repr(result)


def test_after_a_restart_a_bad_signal_still_holds_the_last_design():
    run = settled(scheduled(resume_within="1 h"), 1.4)
    run.state = resumed(run.loop, restore(snapshot(run.state)), downtime_s=1000.0)
    result = run.scan(5, flow=BAD)
    assert (result.mode, result.operating_point, run.travel(5) < 1e-7) == ("auto", 1.4, True)


RELOADS = {
    "tuning": lambda: scheduled({"type": "imc", "filter_time": "30 s"}),
    "points": lambda: scheduled(points=(0.4, 0.9)),
    "law": lambda: scheduled("pid"),
    "signal": lambda: scheduled(
        points=[point(t, text_of(t / 70, 50, 40)) for t in (40, 60)], on="Temp"
    ),
    "plain": lambda: plain("imc", text_of(*heater_at(0.7))),
}


@pytest.mark.parametrize("change", RELOADS)
def test_a_reload_to_or_from_another_schedule_makes_no_bump(change):
    first, second = scheduled().loop, RELOADS[change]().loop
    run = settled(scheduled(), 0.7)
    for old, new in ((first, second), (second, first)):
        run.loop, run.state = new, reconfigured(new, old, run.state)
        assert (run.scan(10).mode, run.travel(10) < 1e-6) == ("auto", True)
    run.setpoint(52).scan(100)
    assert run.error(5) < 0.01


def test_a_reload_while_the_signal_is_bad_keeps_the_value_that_was_held():
    run, loop = settled(scheduled(), 1.4), scheduled(points=(0.4, 1.0, 2.0)).loop
    run.scan(120, flow=BAD)
    run.loop, run.state = loop, reconfigured(loop, run.loop, run.state)
    assert run.scan(flow=BAD).operating_point == 1.4


def test_a_schedule_of_one_point_is_the_plain_loop():
    one, other = scheduled(points=(1.0,)), plain("imc", text_of(*heater_at(1)))
    assert settled(one, 0.8, scans=20).valves == settled(other, 0.8, scans=20).valves


def test_a_schedule_of_one_point_is_simulated_as_the_plain_loop():
    table, model = definition(points=(1.0,)), point(1, text_of(*heater_at(1)))["model"]
    one = sl.Loop(**table)
    del table["schedule"]
    scenario = {"duration": "300 s", "event": [{"at": "0 s", "setpoint": {"Temp": 55}}]}
    assert sl.simulate(one, scenario).error == sl.simulate(sl.Loop(model, **table), scenario).error


def test_the_return_to_auto_is_bumpless_after_the_flow_changed_in_manual():
    run = settled(scheduled(), 0.6)
    run.command(Action.MODE, "", "manual").through([0.9, 1.4, 1.8])
    assert run.command(Action.MODE, "", "auto").scan(10).mode == "auto"
    assert run.travel(13) < 1e-7


WOOD_BERRY = """
period = "1 min"
start_in = "auto"
cv = { xD = { range = [0, 100], setpoint = 51 }, xB = { range = [0, 100], setpoint = 50 } }
mv = { R = { limits = [0, 100] }, S = { limits = [0, 100] } }
dv.Feed = { range = [0, 5] }
[model]
time_unit = "min"
xD = { R = "12.8 exp(-s) / (16.7s + 1)", S = "-18.9 exp(-3s) / (21s + 1)", Feed = "0" }
xB = { R = "6.6 exp(-7s) / (10.9s + 1)", S = "-19.4 exp(-3s) / (14.4s + 1)", Feed = "0" }
[schedule]
on = "Feed"
[[schedule.point]]
at = 1
model = {}
[[schedule.point]]
at = 2
model = { time_unit = "min", xD.R = "16 exp(-2s) / (12s + 1)", xB.R = "4 exp(-4s) / (9s + 1)" }
"""


@pytest.mark.parametrize("law", ["dmc", "ogunnaike_ray", *slow("imc", "factorised_imc", "pid")])
def test_a_column_settles_between_the_points_and_rests_as_its_feed_changes(law):
    config = build_loop("column", tomllib.loads(WOOD_BERRY) | {"law": {"type": law}})
    plant = LinearPlant(config.schedule.model_at(1.4), 60.0, cv=50.0, mv=40.0)
    state, cv, mv, moves = config.loop.initial_state(), plant.cv, plant.mv, []
    for feed in [1.4] * 500 + [2, 1, 1.7, 1.1]:
        readings = (tuple(map(Reading, values)) for values in (cv, mv, [feed]))
        state, result = config.loop.step(state, ScanInputs(*readings))
        moves.append(np.abs(result.output - mv).max())
        mv = np.array(result.output)
        cv = plant.advance(mv, np.zeros(1))[-1]
    assert cv == pytest.approx([51, 50], abs=1e-3)
    assert max(moves[-4:]) < 1e-4 * max(moves)


@pytest.mark.parametrize("law", ["imc", "smith"])
def test_a_standby_that_only_watched_takes_over_without_a_bump(law):
    owner = settled(scheduled(law), 0.6).through(JUMPS)
    state, watched = owner.loop.initial_state(), {"hold": "another host owns it", "mirrored": True}
    for inputs in owner.inputs:
        state, result = owner.loop.step(state, inputs._replace(**watched))
        assert not any(result.write)
    owner.state = state
    assert (owner.scan(10).mode, owner.travel(10) < 1e-6) == ("auto", True)
    assert owner.results[-1].operating_point == 2
