"""An alarm is raised while its cause lasts, and only evidence clears it."""

import json
import math
import tomllib

import numpy as np
import pytest

from controller.config.examples import example
from controller.config.loops import build_loop
from controller.loop.handover import reconfigured, resumed, with_other_sensors
from controller.loop.inputs import NO_READING, Action, Reading, Written
from controller.loop.loop import Loop
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from tests.emulator.bench import Bench as Emulator
from tests.loop.test_model_watch import configured, lag
from tests.support.loops import Bench, IntegralLaw, cv_spec, loop_spec, mv_spec


def kinds(result):
    return {(alarm.kind.value, alarm.signal) for alarm in result.alarms}


def link_loss(bench):
    blind = {"cv": (NO_READING,) * len(bench.cv), "mv": (NO_READING,) * len(bench.mv)}
    return [bench.scan(fault="no link", written=(), **blind) for _ in range(6)]


def restart(bench):
    stored = restore(json.loads(json.dumps(snapshot(bench.state))))
    bench.state, bench._written = resumed(bench.loop, stored, 100.0), ()
    return link_loss(bench)


def reload(bench):
    bench.state = with_other_sensors(bench.loop, reconfigured(bench.loop, bench.loop, bench.state))
    return []


def frozen(bench, k):
    return {}


def stale(bench, k):
    return {"cv": (Reading(350 + k % 2, stamp=7.0),)}


def failed(bench, k):
    return {"cv": (Reading(math.nan, "BadSensorFailure"),)}


def stuck(bench, k):
    bench.command(Action.MANUAL, "u", 70.0)
    return {"mv": (Reading(63.0),)}


def refused(bench, k):
    return {"written": tuple(w and Written(w.value, "BadNotWritable") for w in bench._written)}


@pytest.mark.parametrize("interruption", [link_loss, restart, reload])
@pytest.mark.parametrize(
    ("fault", "checks", "alarm"),
    [
        (frozen, {"frozen_ticks": 10}, ("signal", "y")),
        (frozen, {"update_ticks": 5}, ("signal", "y")),
        (stale, {"stale_ticks": 10}, ("signal", "y")),
        (failed, {}, ("signal", "y")),
        (stuck, {}, ("readback", "u")),
        (refused, {}, ("write", "u")),
    ],
)
def test_an_alarm_outlasts_an_interruption_and_clears_with_its_cause(
    fault, checks, alarm, interruption
):
    bench = Bench(loop_spec(cv=checks, start_in=Mode.MANUAL))
    results = [bench.scan(**fault(bench, k)) for k in range(15)][-1:]
    results += interruption(bench)
    results += [bench.scan(**fault(bench, k)) for k in range(15)]
    assert all(alarm in kinds(result) for result in results)
    for k in range(3):
        result = bench.scan(cv=(Reading(352.0 + k, stamp=8.0 + k),))
    assert not result.alarms


def test_a_restart_does_not_put_a_frozen_optional_sensor_back_in_control():
    cvs = cv_spec("y", frozen_ticks=10, optional=True, setpoint=360), cv_spec("z")
    bench = Bench(loop_spec(cvs=cvs, mvs=(mv_spec("u"), mv_spec("v")), resume_within_s=500))
    held = bench.scan(20).output
    restart(bench)
    assert bench.scan(5).output == held


def test_an_alarm_goes_with_its_signal():
    bench = Bench(loop_spec(dv={}))
    assert kinds(bench.scan(dv=(NO_READING,))) == {("signal", "d")}
    previous, bench.loop, bench.dv = bench.loop, Loop(loop_spec(), IntegralLaw()), []
    bench.state = reconfigured(bench.loop, previous, bench.state)
    assert kinds(link_loss(bench)[0]) == {("plant", "")}


def out_of_cascade(seed, **mv):
    """Two feeds to one CV under dmc. From scan 20 to 400, v's PID ignores its setpoint, and its
    read-back is a flow that wanders. Returns each scan's result, read-backs and CV."""
    definition = {
        "period": "1 s",
        "start_in": "auto",
        "cv": {"y": {"range": [0, 100], "setpoint": 50}},
        "mv": {"u": {"limits": [0, 100]}, "v": {"limits": [0, 100], "readback": "flow", **mv}},
        "model": {"time_unit": "s", "y": {"u": "1 / (8s + 1)", "v": "1 / (8s + 1)"}},
        "law": {"type": "dmc"},
    }
    loop, random = build_loop("loop", definition).loop, np.random.default_rng(seed)
    bench, decay, scans = Bench(loop.spec, loop.law, cv=50.0, mv=50.0), math.exp(-1 / 8), []
    period, flow = random.uniform(60, 300), 50.0
    for k in range(450):
        ignored = 20 <= k < 400
        if k == 22:
            bench.command(Action.SETPOINT, "y", 70.0)
        flags = {"available": (Reading(1.0), Reading(float(not ignored)))} if mv else {}
        result = bench.scan(**flags)
        if ignored:
            flow += 0.05 * random.standard_normal()
            bench.mv[1] = flow + 4 * math.sin(2 * math.pi * (k - 20) / period)
        bench.cv[0] = decay * bench.cv[0] + (1 - decay) * (sum(bench.mv) - 50)
        scans.append((result, tuple(bench.mv), bench.cv[0]))
    return scans


@pytest.mark.parametrize("seed", range(6))
def test_a_wandering_readback_keeps_its_alarm_until_the_mv_follows_again(seed):
    alarmed = [("readback", "v") in kinds(result) for result, *_ in out_of_cascade(seed)]
    assert all(alarmed[alarmed.index(True) : 400])
    assert alarmed.index(True) < 40
    assert not alarmed[-1]


def test_an_mv_that_is_not_available_is_left_out_of_the_plan_and_returns_without_a_bump():
    scans = out_of_cascade(0, available="mode")
    assert {(r.mode, r.write, r.out_of_service) for r, *_ in scans[20:400]} == {
        (Mode.AUTO, (True, False), ("v",))
    }
    assert max(abs(cv - 70) for *_, cv in scans[100:]) < 1.0
    (_, before, _), (back, _, _) = scans[399:401]
    assert (back.write, back.alarms) == ((True, True), ())
    assert back.output == pytest.approx(before, abs=0.5)


def test_a_slow_valves_alarm_clears_once_it_has_arrived():
    bench, position, alarmed = Bench(loop_spec(start_in=Mode.MANUAL)), 63.0, []
    random = np.random.default_rng(0)
    bench.scan()
    bench.command(Action.MANUAL, "u", 73.0)
    for _ in range(50):
        alarmed.append(bool(bench.scan(mv=(Reading(position + random.normal(0, 0.05)),)).alarms))
        position += 0.3 * (73 - position)
    assert alarmed[5]
    assert not any(alarmed[35:])


def oscillating(result):
    return any("oscillating" in alarm.message for alarm in result.alarms)


def test_the_blending_tanks_limit_cycle_alarms_though_its_peaks_alternate():
    definition = tomllib.loads(example("blending-tank", start_in="auto"))["loop"]["blend"]
    loop, plant, seen = build_loop("blend", definition).loop, Emulator("blending-tank", noise=1), []
    bench = Bench(loop.spec, loop.law, mv=plant["Tank.Flow2"])
    bench.loop, plant["Tank.Flow1"] = loop, 0.25
    for scan in range(1, 241):
        bench.cv = [plant["Tank.Concentration"]]
        seen.append((bench.cv[0], oscillating(bench.scan())))
        plant["Tank.Flow2"] = bench.mv[0]
        plant.at(30 * scan)
    values, alarmed = zip(*seen[120:], strict=True)
    assert max(values) - min(values) > 8
    assert all(alarmed)


def watched():
    loop = configured(lag(), {"type": "imc"}).loop
    bench = Bench(loop.spec, loop.law, cv=50.0, mv=50.0)
    bench.loop = loop
    return bench


def shown(bench, errors):
    return [oscillating(bench.scan(cv=(Reading(50 + error),))) for error in errors]


TIME = np.arange(1500)
RANDOM = np.random.default_rng(1)
SWINGS = {
    "alternating": np.sin(TIME * math.pi / 6) * np.where(TIME // 12 % 2, 1, 2),
    "in threes": np.sin(TIME * math.pi / 6) * (1 + TIME // 12 % 3 / 2),
    "slow": np.sign(np.sin(TIME / 12)),
    "off the setpoint": 4 + np.sin(TIME / 3),
    "large and ragged": np.sin(np.cumsum(RANDOM.uniform(0, 1, 1500)))
    * RANDOM.uniform(6, 14, 150).repeat(10),
}


@pytest.mark.parametrize("swings", SWINGS)
def test_any_sustained_swing_alarms_until_it_stops(swings):
    bench = watched()
    alarmed = shown(bench, SWINGS[swings])
    assert all(alarmed[min(alarmed.index(True), 1200) :])
    assert not shown(bench, np.zeros(400))[-1]


@pytest.mark.parametrize("interruption", [link_loss, restart, reload, "setpoint", "manual"])
def test_an_oscillation_alarm_stays_while_the_swings_go_on(interruption):
    bench, swings = watched(), 2 * np.sin(TIME[:150] / 3)
    assert shown(bench, swings)[-1]
    if interruption == "setpoint":
        bench.command(Action.SETPOINT, "y", 55.0)
    elif interruption == "manual":
        bench.request("manual")
    else:
        assert all(map(oscillating, interruption(bench)))
    assert all(shown(bench, [*swings, *swings]))
