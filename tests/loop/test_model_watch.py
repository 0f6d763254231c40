"""Real laws on a plant that differs from their model. Times are periods."""

import json
import math

import numpy as np
import pytest

from controller.config.loops import build_loop
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action
from controller.loop.result import AlarmKind
from controller.loop.snapshot import restore, snapshot
from tests.support import ageing
from tests.support.linear_plant import LinearPlant
from tests.support.loops import Bench
from tests.support.recorder import Recorder

WOOD_BERRY = {
    "y": {"u": (12.8, 1, 16.7), "v": (-18.9, 3, 21)},
    "z": {"u": (6.6, 7, 10.9), "v": (-19.4, 3, 14.4)},
}


def lag(gain=1.0, delay=3.0, lag=10.0):
    return {"y": {"u": f"{2 * gain} exp(-{delay}s) / ({lag}s + 1)"}}


def long_delay(gain=1.0, delay=20.0):
    return lag(gain, delay, 3)


def ramp(gain=1.0, delay=3.0):
    return {"y": {"u": f"{0.1 * gain} exp(-{delay}s) / s"}}


def column(gain=1.0, stretch=1.0, steam=1.0):
    return {
        cv: {
            mv: f"{k * gain * (steam if mv == 'v' else 1):.5f} exp(-{d * stretch:.3f}s)/({t}s+1)"
            for mv, (k, d, t) in row.items()
        }
        for cv, row in WOOD_BERRY.items()
    }


def configured(model, law=None, start_in="auto", **cv):
    definition = {
        "period": "1 s",
        "start_in": start_in,
        "cv": {name: {"range": [0, 100], "setpoint": 50, **cv} for name in model},
        "mv": {name: {"limits": [20, 80]} for name in model["y"]},
        "model": {"time_unit": "s", **model},
    }
    return build_loop("loop", definition | ({"law": law} if law else {}))


class Rig(Bench):
    def __init__(self, model, plant, law=None, start_in="auto", noise=0.05, seed=0):
        law = law or ({"type": "imc", "filter_time": "12 s"} if start_in == "auto" else None)
        loop = configured(model, law, start_in).loop
        super().__init__(loop.spec, loop.law, cv=50.0, mv=50.0)
        self.loop, self.noise, self.random = loop, noise, np.random.default_rng(seed)
        self.true_cv = np.array(self.cv)
        self.input_load = self.output_load = 0.0
        self.seen = set()
        self.become(plant)

    def become(self, plant):
        """The new plant is at rest wherever the old one has settled."""
        at = np.add(self.mv, self.input_load)
        self.plant = LinearPlant(configured(plant, None, "off").model, 1.0, self.true_cv, at, [])

    def run(self, scans):
        for _ in range(scans):
            noise = self.noise * self.random.standard_normal(len(self.cv))
            self.cv = (self.true_cv + self.output_load + noise).tolist()
            self.result = self.scan()
            self.seen.update(self.alarms)
            self.true_cv = self.plant.advance(np.add(self.mv, self.input_load), np.zeros(0))[-1]
        return self

    def move(self, *values, wait=200, action=Action.SETPOINT, signal="y"):
        for value in values:
            self.command(action, signal, value)
            self.run(wait)
        return self

    @property
    def alarms(self):
        return [alarm.message for alarm in self.result.alarms if alarm.kind is AlarmKind.MODEL]


@pytest.mark.parametrize("law", ["imc", "dmc", "pid"])
@pytest.mark.parametrize("gain", [0.5, 2.0])
def test_a_changed_gain_alarms_at_one_setpoint_change_and_clears_when_it_is_back(law, gain):
    rig = Rig(lag(), lag(gain), {"type": law}).run(50).move(53)
    (message,) = rig.alarms
    assert float(message.split("with ")[1].split()[0]) == pytest.approx(gain, rel=0.1)
    rig.become(lag())
    assert rig.run(100).alarms, "a quiet plant proves nothing"
    assert not rig.move(50).alarms


@pytest.mark.parametrize(
    ("model", "plant", "words"),
    [
        (lag(), lag(delay=10), "later"),
        (long_delay(), long_delay(delay=5), "sooner"),
        (long_delay(), long_delay(0.5), "gain"),
        (column(), column(0.5), "gain"),
        (column(), column(2), "gain"),
        (ramp(), ramp(0.5), "gain"),
        (ramp(), ramp(2), "gain"),
    ],
)
def test_a_much_changed_plant_is_named(model, plant, words):
    (message,) = Rig(model, plant).run(50).move(53).alarms
    assert words in message


def test_one_changed_channel_of_four_alarms_after_three_moves():
    plant = column()
    plant["z"]["u"] = "0"
    assert "3 moves" in Rig(column(), plant).run(50).move(53, 50, 53, wait=300).alarms[0]


@pytest.mark.parametrize(("gain", "alarms"), [(1.2, 0), (2, 1), (0, 1), (-1, 1)])
def test_manual_moves_test_the_model_even_without_a_law(gain, alarms):
    rig = Rig(lag(), lag(gain), start_in="manual").run(50)
    assert len(rig.move(53, action=Action.MANUAL, signal="u").alarms) == alarms


@pytest.mark.parametrize(
    ("model", "plant"),
    [
        *((lag(), lag(g, 3 * d, 10 * t)) for g, d, t in [(1.2, 0.8, 0.8), (0.8, 1.2, 1.2)]),
        (lag(), lag(1.2, 3.6)),
        (long_delay(), long_delay(1.2, 24)),
        (long_delay(), long_delay(0.8, 16)),
        (column(), column(1.2, 1.2)),
        (column(), column(0.8, 0.8)),
        (column(), column(1.2, steam=0.8 / 1.2)),
        (ramp(), ramp(1.2, 3.6)),
    ],
)
def test_a_fifth_off_is_no_alarm(model, plant):
    assert not Rig(model, plant).run(50).move(53, 50, 47, 50).seen


@pytest.mark.parametrize("plant", [lag(), ramp(), column()])
@pytest.mark.parametrize("load", ["input_load", "output_load"])
def test_load_steps_are_no_alarm(plant, load):
    rig = Rig(plant, plant).run(50)
    for size in [1, -1] * 8:
        setattr(rig, load, size)
        rig.run(80)
    assert not rig.seen


@pytest.mark.parametrize("after", [-10, 15, 25, 35])
@pytest.mark.parametrize("size", [-3, 3])
def test_a_load_close_to_a_setpoint_change_is_no_alarm(after, size):
    rig = Rig(lag(), lag()).run(50)
    for scan in range(-10, 150):
        rig.input_load = size * (scan >= after)
        if scan == 0:
            rig.command(Action.SETPOINT, "y", 53)
        rig.run(1)
    assert not rig.seen


def restless(plant):
    rig = Rig(lag(), plant).run(50)
    for size in (1, 0, -1, 0):
        rig.input_load = size
        rig.run(90)
    return rig


def test_where_loads_are_common_one_at_the_moment_of_a_move_is_no_alarm():
    rig = restless(lag())
    rig.input_load = 1.5  # By itself this doubles the response.
    assert not rig.move(53, 50, 53).seen


def test_where_loads_are_common_a_changed_gain_alarms_at_the_second_move():
    rig = restless(lag(2)).move(53, wait=100)
    assert not rig.seen
    assert "gain" in rig.move(50, wait=100).alarms[0]


def test_one_earlier_load_does_not_delay_the_alarm():
    rig = Rig(lag(), lag(2)).run(200)
    rig.input_load = 1
    assert rig.run(200).move(53).alarms


def test_moves_that_loads_spoil_in_unlike_ways_are_no_alarm():
    rig = Rig(lag(), lag()).run(50)
    for setpoint, load in [(53, 3), (50, 6), (53, 9), (50, 12)]:
        rig.move(setpoint, wait=20).input_load = load
        rig.run(200)
    assert not rig.seen


@pytest.mark.parametrize(("centre", "alarms"), [(55, 1), (45, 1), (50, 0)])
def test_a_cv_with_a_zone_alarms_if_it_oscillates_at_an_edge(centre, alarms):
    definition = dict(configured(lag(), {"type": "dmc"}).definition)
    definition["cv"] = {"y": {"range": [0, 100], "zone": [45, 55]}}
    loop = build_loop("loop", definition).loop
    bench = Bench(loop.spec, loop.law, cv=float(centre), mv=50.0)
    bench.loop = loop
    for scan in range(300):
        bench.cv = [centre + math.sin(scan / 4)]
        result = bench.scan()
    assert sum("oscillating" in alarm.message for alarm in result.alarms) == alarms


@pytest.mark.parametrize("noise", [0, 1])
def test_neither_quiet_nor_noise_nor_a_move_lost_in_noise_is_an_alarm(noise):
    assert not Rig(lag(), lag(), noise=noise).run(3000).move(50.2, 50, 50.01, 50).seen


def test_a_loop_that_has_gone_unstable_alarms_with_no_move_and_clears_once_calm():
    rig = Rig(lag(), lag(2, 5), {"type": "imc", "filter_time": "2 s"}).run(500)
    assert "oscillating" in rig.alarms[0]
    rig.mv, rig.true_cv = [50.0], np.array([50.0])
    rig.become(lag())
    assert not rig.run(300).alarms


def test_prediction_error_is_nil_for_a_true_model_and_shows_a_load_then_forgets_it():
    rig = Rig(column(), column(), noise=0).run(20).move(55, wait=15)
    assert rig.true_cv[0] > 52
    assert rig.result.prediction_error == pytest.approx((0, 0), abs=1e-9)
    rig.output_load = 2
    assert rig.run(1).result.prediction_error == pytest.approx((2, 2))
    assert rig.run(200).result.prediction_error == pytest.approx((0, 0), abs=1e-3)


@pytest.mark.parametrize(
    "model", ["0.1 exp(-2s) / (s (5s + 1))", "1 exp(-1s) / (20s - 1)", "0.01 / s^2"]
)
def test_a_model_that_ramps_or_runs_away_still_predicts(model):
    plant = {"y": {"u": model}}
    rig = Rig(plant, plant, start_in="manual", noise=0).run(20)
    rig.move(51, wait=40, action=Action.MANUAL, signal="u")
    assert rig.true_cv[0] > 53
    assert rig.result.prediction_error[0] == pytest.approx(0, abs=0.02)


def test_a_measured_series_beside_an_integrator_predicts_too():
    plant = {"y": {"u": "0.1 / s", "v": {"pulse_response": [0, 0.5, 1, 0.5]}}}
    rig = Rig(plant, plant, start_in="manual", noise=0).run(20)
    rig.move(52, wait=6, action=Action.MANUAL, signal="v")
    assert rig.true_cv[0] == pytest.approx(54)
    assert rig.result.prediction_error[0] == pytest.approx(0, abs=0.2)


def test_lost_ticks_keep_the_model_in_step():
    rig = Rig(lag(), lag(), start_in="manual", noise=0).run(20)
    rig.move(55, wait=5, action=Action.MANUAL, signal="u")
    for _ in range(4):
        rig.cv = rig.plant.advance(np.array(rig.mv), np.zeros(0))[-1].tolist()
    assert rig.scan(missed=4).prediction_error[0] == pytest.approx(0, abs=1e-9)


def test_without_a_model_there_is_no_prediction():
    assert math.isnan(Bench().scan().prediction_error[0])


def test_a_snapshot_in_mid_trial_changes_nothing():
    rigs = [Rig(lag(), lag(2)).run(50).move(53, wait=20) for _ in range(2)]
    rigs[1].state = restore(json.loads(json.dumps(snapshot(rigs[1].state))))
    one, other = (rig.run(40).result for rig in rigs)
    assert one.alarms
    assert (one.alarms, one.prediction_error) == (other.alarms, other.prediction_error)


def test_the_alarm_outlasts_a_retune_and_a_restart_but_not_a_new_model():
    rig = Rig(lag(), lag(2)).run(50).move(53)
    for model, alarms in ((lag(), 1), (lag(2), 0)):
        loop = configured(model, {"type": "imc", "filter_time": "20 s"}).loop
        rig.state = resumed(loop, reconfigured(loop, rig.loop, rig.state), downtime_s=5)
        rig.loop = loop
        assert len(rig.run(5).alarms) == alarms


def small_steps(plant, seed):
    """An hour with six unit steps, under a load of nearly a third of their size."""
    loop = Recorder(ageing.LOOP, plant, noise=0.02, load=ageing.LOAD, seed=seed)
    return loop.run(20).steps("y", [51, 50] * 3, scans=115)


@pytest.mark.parametrize("seed", range(2))
def test_a_gain_and_a_delay_that_drift_together_alarm_though_loads_blur_each_move(seed):
    loop = small_steps(ageing.AGED, seed)
    assert loop.results[-1].alarms[0].message.endswith("run `steadyloop refit`")
    assert not small_steps(ageing.plant(1.2, 1.2), seed).model_alarms


def test_that_alarm_outlasts_a_restart_and_clears_once_the_plant_is_back():
    loop = small_steps(ageing.AGED, 1)
    stored = restore(json.loads(json.dumps(snapshot(loop.state))))
    assert stored.watch.averages == loop.state.watch.averages
    loop.state = resumed(loop.loop, stored, downtime_s=5)
    assert "keeps answering" in loop.run(20).results[-1].alarms[-1].message
    loop.state = loop.state._replace(requests=stored.requests)
    assert not loop.become(ageing.plant()).steps("y", [55], scans=40).results[-1].alarms
