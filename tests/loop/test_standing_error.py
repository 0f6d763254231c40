"""A loop that is steady away from its setpoint stays steady when auto is only interrupted."""

import json
from functools import partial

import numpy as np
import pytest

from controller.loop.handover import resumed, with_other_sensors
from controller.loop.inputs import CANNOT_RISE, Action, Reading
from controller.loop.snapshot import restore, snapshot
from controller.standby.replicas import replica_of, taken_over
from tests.support.cases import WOOD_BERRY, design, lag, model_of
from tests.support.rig import CV_REST, MV_REST, Rig

LAG = model_of(lag(2, 10, 2))
PROPORTIONAL = [
    ("pid", LAG, {"gain": (1.0,), "integral_time_s": (0.0,)}),
    ("smith", LAG, {"gain": (1.0,), "zero": (1.0,)}),
]
SHORT_OF_MVS = ("dmc", model_of([[lag(2, 10, 2)], [lag(1, 3, 1)]]), {})


class Paired(Rig):
    """A standby sees every scan's readings, and nothing of the writes."""

    standby = None
    windup = ()

    def step(self, inputs):
        inputs = inputs._replace(windup=self.windup)
        remote = tuple(enumerate(self.state.requests.setpoint))
        held = inputs._replace(written=(), commands=(), hold="b", remote=remote, mirrored=True)
        self.standby, _ = self.loop.step(self.standby or self.loop.initial_state(), held)
        return super().step(inputs)

    def settle(self):
        self.command(Action.SETPOINT, "y1", CV_REST + 8)
        self.run(400)
        assert abs(self.cv[0] - CV_REST - 8) > 0.5

    def take_over(self):
        copy = replica_of(self.loop.spec, self.state, "a", 1)
        self.state, self._written = taken_over(self.loop, self.standby, copy, 2.0, True), ()

    def restart(self):
        stored = restore(json.loads(json.dumps(snapshot(self.state))))
        self.state, self._written = resumed(self.loop, stored, 100.0), ()

    def largest_move(self):
        before = np.array(self.mv) - MV_REST
        moved = np.abs(self.run(40)[1] - before).max()
        assert self.result.mode == "auto"
        return moved


def steady(name, model, keys, **changes):
    rig = Paired(design(name, model, 1.0, **keys), resume_within_s=200.0, **changes)
    rig.settle()
    return rig


@pytest.mark.parametrize("case", [*PROPORTIONAL, SHORT_OF_MVS], ids=lambda case: case[0])
def test_a_takeover_keeps_an_offset(case):
    rig = steady(*case)
    rig.take_over()
    assert rig.largest_move() < 1e-4


@pytest.mark.parametrize("name", ["imc", "dmc", "factorised_imc", "ogunnaike_ray", "pid"])
def test_a_takeover_with_one_mv_at_its_limit_leaves_the_other_alone(name):
    rig = steady(name, WOOD_BERRY, {}, mv={"limits": (0, MV_REST + 0.6)})
    rig.run(600)
    assert rig.result.limit == ("high", "")
    rig.take_over()
    assert rig.largest_move() < 1e-4


def test_nor_does_one_with_an_mv_held_by_its_windup_flag():
    rig = Paired(design("dmc", WOOD_BERRY, 1.0))
    rig.windup = (CANNOT_RISE, 0)
    rig.settle()
    rig.take_over()
    assert rig.largest_move() < 1e-4


@pytest.mark.parametrize("case", PROPORTIONAL, ids=lambda case: case[0])
@pytest.mark.parametrize("waits", [0, 5])
def test_a_long_restart_keeps_an_offset_also_behind_the_plants_watchdog(case, waits):
    rig = steady(*case)
    rig.restart()
    for _ in range(waits):
        rig.scan(denied="no permissive")
    assert rig.largest_move() < 1e-4


def test_another_sensor_with_the_same_reading_keeps_an_offset():
    rig = steady(*PROPORTIONAL[0])
    rig.state = with_other_sensors(rig.loop, rig.state)
    assert rig.largest_move() < 1e-4


@pytest.mark.parametrize(("share", "answered"), [(2.0, 1.0), (0.0, 0.0), (-1.0, 0.0)])
def test_only_what_is_left_of_the_old_error_counts_as_answered(share, answered):
    rig = steady(*PROPORTIONAL[0])
    before, error = rig.mv[0], CV_REST + 8 - rig.cv[0]
    rig.restart()
    rig.command(Action.SETPOINT, "y1", rig.cv[0] + share * error)
    rig.scan(3, denied="no permissive")
    assert rig.scan().output[0] - before == pytest.approx((share - answered) * error, abs=1e-6)


def test_a_standby_takes_over_around_an_mv_that_is_not_available():
    rig = Paired(design("dmc", WOOD_BERRY, 1.0))
    rig.inputs = partial(rig.inputs, available=(Reading(0.0), Reading(1.0)))
    rig.settle()
    rig.take_over()
    assert rig.largest_move() < 1e-4
    assert rig.result.write == (False, True)
