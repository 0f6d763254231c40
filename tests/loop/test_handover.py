import json

import pytest

from controller.config.loops import build_loop
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Action, Reading
from controller.loop.loop import Loop
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from tests.support.loops import Bench, IntegralLaw, cv_spec, loop_spec, mv_spec
from tests.support.rig import Rig


def restart(bench, downtime_s):
    stored = restore(json.loads(json.dumps(snapshot(bench.state))))
    bench.state = resumed(bench.loop, stored, downtime_s)


def swap(bench, spec, gain=0.1):
    previous, bench.loop = bench.loop, Loop(spec, IntegralLaw(gain))
    bench.state = reconfigured(bench.loop, previous, bench.state)


def test_a_snapshot_carries_on_exactly():
    bench = Bench(loop_spec(cv={"setpoint": 360.1}, dv={}))
    bench.scan(3)
    bench.scan(cv=(Reading(float("nan")),))
    stored = restore(json.loads(json.dumps(snapshot(bench.state))))
    inputs = bench.inputs(missed=2)
    state, result = bench.loop.step(stored, inputs)
    assert repr(result) == repr(bench.step(inputs))
    assert json.dumps(snapshot(state)) == json.dumps(snapshot(bench.state))


@pytest.mark.parametrize(("change", "named"), [({"version": 3}, "3"), ({"requests": 3}, "damaged")])
def test_a_newer_or_damaged_snapshot_is_refused(change, named):
    with pytest.raises(ValueError, match=named):
        restore(snapshot(Bench().state) | change)


@pytest.mark.parametrize(
    ("window", "downtime", "mode"),
    [(60, 10, Mode.AUTO), (60, 61, Mode.MANUAL), (0, 1, Mode.MANUAL), (60, -5, Mode.MANUAL)],
)
def test_auto_resumes_only_within_the_window_and_keeps_its_setpoint(window, downtime, mode):
    bench = Bench(loop_spec(cv={"setpoint": 300}, resume_within_s=window))
    bench.command(Action.SETPOINT, "y", 350.0)
    bench.scan()
    restart(bench, downtime)
    result = bench.scan()
    assert (result.mode, result.setpoint, result.output) == (mode, (350.0,), (63.0,))
    assert ("resume_within" in result.reason) == (mode is Mode.MANUAL)


@pytest.mark.parametrize(("outage", "mode"), [(9, Mode.AUTO), (11, Mode.MANUAL)])
def test_waiting_for_the_plant_uses_up_the_window(outage, mode):
    bench = Bench(loop_spec(resume_within_s=20))
    bench.scan()
    restart(bench, 10)
    bench.scan(outage, fault="the link is down")
    assert bench.scan().mode is mode


def test_restarting_again_does_not_renew_the_window():
    bench = Bench(loop_spec(resume_within_s=20))
    bench.scan()
    restart(bench, 15)
    bench.scan(fault="the link is down")
    restart(bench, 15)
    assert bench.scan().mode is Mode.MANUAL


@pytest.mark.parametrize(
    ("downtime", "found_at", "output"),
    [(5, 64.0, 65.0), (5, 65.0, 66.0), (5, 30.0, 30.0), (3600, 64.0, 64.0)],
)
def test_a_manual_ramp_goes_on_only_if_recent_and_undisturbed(downtime, found_at, output):
    bench = Bench(loop_spec(mv={"max_step": 1}, start_in=Mode.MANUAL))
    bench.command(Action.MANUAL, "u", 70.0)
    bench.scan(2)
    restart(bench, downtime)
    bench.mv = [found_at]
    assert bench.scan(written=()).output == (output,)


def test_a_retune_keeps_the_mode_and_the_operators_setpoint():
    bench = Bench(loop_spec(cv={"setpoint": 300}))
    bench.command(Action.SETPOINT, "y", 360.0)
    bench.scan(3)
    swap(bench, bench.loop.spec, gain=0.2)
    assert bench.scan().output == (68.0,)


def test_a_changed_configured_setpoint_wins():
    bench = Bench(loop_spec(cv={"setpoint": 300}))
    bench.command(Action.SETPOINT, "y", 360.0)
    bench.scan()
    swap(bench, loop_spec(cv={"setpoint": 310}))
    assert bench.scan().setpoint == (310,)


def test_adding_signals_starts_the_law_afresh_without_a_move():
    bench = Bench()
    bench.scan(3)
    swap(bench, loop_spec(cvs=(cv_spec("z"), cv_spec("y")), mvs=(mv_spec("v"), mv_spec("u"))))
    bench.cv, bench.mv = [10.0, 350.0], [20.0, 63.0]
    result = bench.scan(written=())
    assert (result.mode, result.output) == (Mode.AUTO, (20.0, 63.0))


@pytest.mark.parametrize("lost", [0, 2, 6])
@pytest.mark.parametrize("law", ["imc", "dmc", "smith", "mac", "stc"])
def test_a_restart_inside_the_dead_time_does_not_repeat_the_move(law, lost):
    definition = {
        "period": "1 s",
        "cv": {"y": {"range": [0, 500]}},
        "mv": {"u": {"limits": [0, 100]}},
        "dv": {"d": {}},
        "model": {"time_unit": "s", "y": {"u": "2 exp(-12s) / (4s + 1)", "d": "1 / (9s + 1)"}},
        "law": {"type": law},
    }
    rig = Rig(build_loop("loop", definition).loop.law, resume_within_s=60)
    rig.run(2)
    rig.command(Action.SETPOINT, "y", 360.0)
    rig.run(8)
    restart(rig, lost + 2)
    for _ in range(lost + 1):
        rig.tick()
    cvs, _ = rig.run(300)
    # Started afresh, a law sees the whole error again, and overshoots by what is on its way.
    assert (cvs.max(), cvs[-1, 0]) == pytest.approx((10, 10), abs=0.5)
