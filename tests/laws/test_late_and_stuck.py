"""imc and dmc behind an actuator that is late, slow or stuck."""

import json
from functools import cache

import numpy as np
import pytest

from controller.loop.inputs import Action, Reading
from controller.loop.snapshot import restore, snapshot
from tests.support.cases import design, lag, model_of, tf
from tests.support.rig import CV_REST, MV_REST, Rig

STEP = 4.0
MODELS = {
    "double": model_of([[lag(2, 8, 1), lag(-1, 10, 3)], [lag(0.8, 6, 4), lag(-2.5, 7, 2.5)]]),
    "level": model_of(tf([0.1], [2, 1, 0], 1)),
    "spare": model_of([[lag(2, 8, 1), lag(1, 10, 3)]]),
}


@cache
def law(name, model):
    cvs, mvs = len(MODELS[model].cvs), len(MODELS[model].mvs)
    return design(name, MODELS[model], 1.0, cv_span=(100.0,) * cvs, mv_span=(100.0,) * mvs)


class Plc(Rig):
    """`valve` takes the first MV's writes so far and its position, and gives the next position.
    `shown` takes a position to its read-back. The first setpoint has just been raised."""

    def __init__(self, name, model, valve, shown=float, **mv):
        super().__init__(law(name, model), mv={"separate_readback": True, **mv})
        self.valve, self.shown = valve, shown
        self.asked, self.position, self.clamped = [MV_REST] * 3, MV_REST, []
        self.command(Action.SETPOINT, "y1", CV_REST + STEP)

    def inputs(self, **changes):
        readings = self.shown(self.position), *self.mv[1:]
        return super().inputs(mv=tuple(map(Reading, readings)), **changes)

    def tick(self):
        self.asked.append(self.mv[0])
        self.position = self.mv[0] = self.valve(self.asked, self.position)
        self.clamped.append(self.state.measurements.actuators[0].clamped)
        super().tick()


def late(scans):
    return lambda asked, _: asked[-1 - scans]


def every(scans):
    return lambda asked, position: position if len(asked) % scans else asked[-1]


def stuck(_, position):
    return position


@pytest.mark.parametrize("model", ["double", "level"])
@pytest.mark.parametrize("valve", [late(1), late(2), every(3), every(6)])
def test_a_late_write_is_not_made_twice(model, valve):
    cvs, mvs = Plc("imc", model, valve).run(250)
    assert cvs[-30:, 0] == pytest.approx(STEP, abs=0.01)
    assert np.ptp(mvs[-30:], axis=0).max() < 0.01


def test_a_float_copy_of_a_double_write_counts_as_a_copy():
    plc = Plc("imc", "double", late(2), lambda position: float(np.float32(position)))
    assert np.ptp(plc.run(150)[1][-30:], axis=0).max() < 0.01


def test_a_late_plc_that_stops_winds_nothing_up():
    plc = Plc("imc", "double", late(2))
    plc.run(5)
    plc.valve = stuck
    plc.run(30)
    assert plc.state.tracking.recent[-1].mv[0] == plc.position


def test_what_is_known_of_an_actuator_survives_a_snapshot():
    plc = Plc("imc", "double", late(2))
    plc.run(8)
    was = plc.state.measurements.actuators[0]
    now = restore(json.loads(json.dumps(snapshot(plc.state)))).measurements.actuators[0]
    assert now.state == "late"
    assert (now.timing, now.pending) == (was.timing, was.pending)


@pytest.mark.parametrize(
    ("valve", "shown"),
    [
        (lambda asked, at: at + np.clip(asked[-1] - at, -0.12, 0.12), round),
        (every(9), float),
        (lambda asked, at: asked[-1] if abs(asked[-1] - at) > 2 else at, float),
    ],
    ids=["slow and coarse", "every ninth scan", "sticky"],
)
def test_a_valve_that_gets_there_is_not_taken_for_clamped(valve, shown):
    plc = Plc("dmc", "spare", valve, shown)
    plc.run(150)
    assert not any(plc.clamped)


def test_a_valve_that_pauses_for_long_is_taken_for_clamped_only_once():
    plc = Plc("dmc", "spare", every(25))
    plc.command(Action.SETPOINT, "y1", CV_REST + 12 * STEP)  # more than the other MV makes up for
    plc.run(25)
    assert any(plc.clamped)
    plc.command(Action.SETPOINT, "y1", CV_REST + 20 * STEP)
    plc.run(75)
    assert not any(plc.clamped[25:])


def test_a_stuck_valve_is_recognised_although_a_rate_limit_keeps_the_writes_near():
    plc = Plc("dmc", "spare", stuck, max_step=1.0)
    plc.command(Action.SETPOINT, "y1", CV_REST + 4 * STEP)
    plc.run(20)
    assert plc.clamped[-1]


def test_a_spare_mv_takes_over_from_a_stuck_one_with_a_noisy_readback():
    noise = np.random.default_rng(0)
    plc = Plc("dmc", "spare", stuck, lambda position: position + 0.05 * noise.normal())
    cvs, _ = plc.run(150)
    # It may be thought to have moved by its tolerance of 0.5, which is worth 1 at the CV.
    assert cvs[-100:] == pytest.approx(STEP, abs=0.5)
    assert plc.state.measurements.actuators[0].bias == 0
    plc.valve = late(0)
    plc.command(Action.SETPOINT, "y1", CV_REST)
    plc.run(10)
    assert not plc.clamped[-1]
