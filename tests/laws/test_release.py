"""imc and dmc are no bolder when something that held them lets go than after a setpoint step."""

from dataclasses import replace

import numpy as np
import pytest

from controller.loop.handover import reconfigured
from controller.loop.inputs import CANNOT_RISE, Action
from controller.loop.loop import Loop
from controller.loop.spec import Mode
from tests.support.cases import design, lag, model_of, tf
from tests.support.rig import CV_REST, MV_REST, Rig

both = pytest.mark.parametrize("name", ["imc", "dmc"])

SINGLE = model_of(tf([2], [16, 10, 1], 2.5))
DOUBLE = model_of([[lag(2, 8, 1), lag(-1, 10, 3)], [lag(0.8, 6, 4), lag(-2.5, 7, 2.5)]])
SPARE_MV = model_of([[lag(2, 8, 1), lag(1, 10, 3)]])
HELD = MV_REST + 0.5  # of the 2.4 that the step needs from the first MV of DOUBLE


class Held(Rig):
    """Its first setpoint has just been raised."""

    def __init__(self, law, **mv):
        super().__init__(law, mv=mv)
        self.windup, self.first_clamp = (), np.inf
        self.command(Action.SETPOINT, "y1", CV_REST + 4)

    def inputs(self, **changes):
        return super().inputs(windup=self.windup, **changes)

    def tick(self):
        self.mv[0] = min(self.mv[0], self.first_clamp)
        super().tick()

    def limit_first_mv(self, high):
        first, *others = self.loop.spec.mvs
        spec = replace(self.loop.spec, mvs=(replace(first, limits=(0, high)), *others))
        loop = Loop(spec, self.loop.law)
        self.state, self.loop = reconfigured(loop, self.loop, self.state), loop


def assert_eased(rig, within=1.1):
    """Unfiltered, the first move is several times a setpoint step's."""
    before = np.array(rig.mv) - MV_REST
    cvs, mvs = rig.run(120)
    free = Held(rig.loop.law).run(120)[1]
    largest = [
        np.abs(np.diff(np.vstack(u), axis=0)).max() for u in ((before, mvs), (0 * before, free))
    ]
    assert largest[0] < within * largest[1]
    assert cvs[:, 0].max() < 4.05
    assert cvs[-1, 0] == pytest.approx(4, abs=1e-3)


@both
@pytest.mark.parametrize("model", [SINGLE, DOUBLE], ids=["single", "double"])
def test_when_the_limits_are_widened(name, model):
    rig = Held(design(name, model, 1.0))
    rig.limit_first_mv(HELD)
    rig.run(80)
    rig.limit_first_mv(100)
    assert_eased(rig)


@both
def test_when_one_mv_s_wind_up_flag_clears(name):
    rig = Held(design(name, DOUBLE, 1.0))
    rig.windup = (CANNOT_RISE, 0)
    rig.run(80)
    rig.windup = (0, 0)
    assert_eased(rig)


@both
def test_when_one_mv_returns_to_service(name):
    rig = Held(design(name, DOUBLE, 1.0), optional=True)
    rig.command(Action.IN_SERVICE, "u1", False)
    assert not rig.run(80)[1][:, 0].any()
    rig.command(Action.IN_SERVICE, "u1", True)
    assert_eased(rig)


@both
def test_when_the_plant_s_clamp_on_one_mv_lifts(name):
    rig = Held(design(name, DOUBLE, 1.0), separate_readback=True)
    rig.first_clamp = HELD
    rig.run(80)
    rig.first_clamp = np.inf
    assert_eased(rig, within=2)  # the other MV learns of it a scan late


def test_a_spare_mv_takes_over_from_a_stuck_one():
    """A plan that counts on the first MV moves the second the other way, and the CV with it."""
    rig = Held(design("dmc", SPARE_MV, 1.0), separate_readback=True)
    rig.first_clamp = MV_REST
    cvs, _ = rig.run(120)
    assert cvs.min() > -1
    assert cvs[-20:] == pytest.approx(4, abs=0.01)


@both
def test_a_clamp_in_the_plant_ends_in_the_same_compromise_as_a_limit(name):
    law = design(name, DOUBLE, 1.0, filter_time_s=(3.0, 12.0))
    clamped, limited = Held(law, separate_readback=True), Held(law)
    clamped.first_clamp = HELD
    limited.limit_first_mv(HELD)
    assert clamped.run(200)[1][-1] == pytest.approx(limited.run(200)[1][-1], abs=0.02)


def test_a_valve_that_is_merely_slow_is_not_taken_for_clamped():
    rig = Held(design("imc", DOUBLE, 1.0), separate_readback=True)
    for _ in range(15):
        rig.first_clamp = rig.mv[0] + 0.05
        rig.run(1)
        assert not rig.state.tracking.recent[-1].clamped
    assert rig.state.measurements.actuators[0].held_back


@pytest.mark.parametrize("weight", [0.5, 3.0, 6.0])
@pytest.mark.parametrize("compensated", [True, False])
def test_a_position_weight_makes_no_bump_after_a_long_time_in_manual(weight, compensated):
    keys = {"prediction_horizon": 10, "control_horizon": 10, "filter_time_s": (10.0,)}
    law = design(
        "imc", SINGLE, 1.0, input_weight=((weight,),), offset_compensator=compensated, **keys
    )
    rig = Rig(law, start_in=Mode.MANUAL, track_setpoint=True)
    rig.run(5)
    rig.command(Action.MANUAL, "u1", MV_REST + 10)
    rig.run(200)
    rig.request(Mode.AUTO)
    assert rig.run(20)[1] == pytest.approx(10, abs=1e-6)
