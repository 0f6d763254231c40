"""The two nonlinear tanks, under configurations that only `excite`, `identify` and `tune` made.

The emulator's plants run in memory, with their noise. `excite` makes each plan, and the plan is
played straight onto the plant. Errors are integrals of the true CV's distance from its setpoint.
"""

import numpy as np
import pytest

import steadyloop as sl
from controller.config.examples import example
from controller.config.load import load_loops
from controller.excite.proposal import propose
from controller.excite.request import read_request
from controller.excite.situation import Situation
from controller.workbench.excitation.dither import models_of
from tests.emulator.bench import Bench
from tests.support.configs import saved, steadyloop
from tests.support.plant_tests import write_csv

BLEND = """\
[loop.blend]
period = "30 s"
cv.Concentration = { range = [15, 55], setpoint = 30.1, setpoint_limits = [27, 36] }
mv.Flow2 = { limits = [0.05, 0.7] }
dv.Flow1 = { range = [0, 2] }
"""
PH = """\
[loop.neutralise]
period = "10 s"
cv.pH = { range = [2, 12], setpoint = 7, setpoint_limits = [5, 10] }
mv.Base = { limits = [5, 30] }
dv.Buffer = { range = [0, 2] }
"""
SUBSTEPS = 5


class Plant:
    """One loop's signals on an emulated tank."""

    def __init__(self, name, path, seed=0):
        (self.config,) = load_loops(path).values()
        self.path, self.spec = path, self.config.loop.spec
        self.bench, self.time_s = Bench(name, noise=1, seed=seed), 0.0
        (self.cv,), (self.mv,), self.dvs = self.spec.names

    def read(self, *names):
        return {name: self.bench[f"Tank.{name}"] for name in names}

    def hold(self, seconds, **inputs):
        """Returns the true CV at the end."""
        for name, value in inputs.items():
            self.bench[f"Tank.{name}"] = value
        self.time_s += seconds
        return self.bench.at(self.time_s)[f"Tank.{self.cv}.True"]

    def excite(self, signal="prbs", **options):
        """The record's columns."""
        unset = dict.fromkeys(("settling_time", "switching_time", "duration"))
        request = read_request(self.config, signal=signal, mv=(), **unset | options)
        start, period_s = self.read(self.cv, self.mv), self.spec.period_s
        plan = propose("test", request, Situation(self.spec, start), models_of(self.config)).plan
        rows = []
        for tick in range(plan.ticks(period_s)):
            move = {self.mv: start[self.mv] + plan.offset(self.mv, tick, period_s)}
            rows.append({"time_s": self.time_s} | self.read(self.cv, *self.dvs) | move)
            assert plan.bands[self.cv][0] < rows[-1][self.cv] < plan.bands[self.cv][1]
            self.hold(period_s, **move)
        return {name: [row[name] for row in rows] for name in rows[0]}

    def identify(self, record, *options):
        data = write_csv(self.path.with_name("test.csv"), **record)
        signals = ["--mv", self.mv, "--cv", self.cv]
        outcome = steadyloop("identify", data, *signals, "--into", self.path, "--json", *options)
        assert outcome.code == 0, outcome.err
        return outcome.json


def trial(name, path, stages):
    """Each stage is its minutes, a setpoint and the plant's DVs. Returns each one's error, and how
    far the true CV swings to both sides of the setpoint in its last third, as a cycle would."""
    plant = Plant(name, path, seed=1)
    (loop,) = sl.load(path).loops.values()
    controller, period_s = loop.controller(mv=plant.read(plant.mv)), plant.spec.period_s
    errors, swings = [], []
    for minutes, setpoint, inputs in stages:
        plant.hold(0, **inputs)
        true = []
        for _ in range(round(60 * minutes / period_s)):
            readings = {"cv": plant.read(plant.cv), "dv": plant.read(*plant.dvs)}
            moves = controller.step(**readings, setpoint={plant.cv: setpoint})
            true += [plant.hold(period_s / SUBSTEPS, **moves) for _ in range(SUBSTEPS)]
        assert controller.mode == "auto"
        off = np.array(true) - setpoint
        errors.append(np.abs(off).sum() * period_s / SUBSTEPS)
        late = off[-len(off) // 3 :]
        swings.append(min(late.max(), -late.min()))
    return errors, swings


def tune(path, *options):
    outcome = steadyloop("tune", path, "--output", path, *options)
    assert outcome.code == 0, outcome.err


def throughput_trial(path):
    flows = (0.5, 0.8, 0.35, 0.25, 0.18)
    stages = [(15, 30.1, {"Flow1": f, "Concentration1": c}) for f in flows for c in (20, 21)]
    return trial("blending-tank", path, stages)


def ph_trial(path):
    stages = [(15, setpoint, {}) for setpoint in (6, 7, 8.2, 9.5, 7)]
    return trial("ph-tank", path, [*stages, (20, 7, {"Buffer": 0.1})])


def assert_meets_the_ph_targets(path):
    (*setpoints, buffer_loss), swings = ph_trial(path)
    assert sum(setpoints) <= 300
    assert buffer_loss <= 60
    assert max(swings) < 0.03  # three times the noise


def test_the_ph_example_follows_its_setpoints_and_rides_out_the_loss_of_buffer(tmp_path):
    assert_meets_the_ph_targets(saved(tmp_path, example("ph-tank")))


@pytest.mark.tier2
def test_the_ph_tank_meets_its_targets_from_stairs_and_a_test_at_each_buffer_flow(tmp_path):
    path = saved(tmp_path, PH)
    plant = Plant("ph-tank", path)
    stairs = plant.excite(
        "stairs", amplitude=["12..18.5"], stairs=13, band=["5..10"], settling_time="6 min"
    )
    assert "--transform pH" in plant.identify(stairs)["nonlinear"]["pH"]
    plant.identify(stairs, "--transform", "pH")
    for buffer, base in ((0.55, 15.55), (0.25, 16.1), (0.1, 16.37)):  # each holds pH 7
        plant = Plant("ph-tank", path)
        plant.hold(900, Buffer=buffer, Base=base)
        record = plant.excite(amplitude=[str(buffer / 2)], band=["1.5"], settling_time="6 min")
        plant.identify(record, "--schedule-on", "Buffer", "--at", buffer)
    tune(path, "--max-sensitivity", "1.8", "--max-effort", "inf")  # its defaults give 377
    assert_meets_the_ph_targets(path)


@pytest.mark.tier2
def test_the_blending_tank_holds_at_every_throughput_from_a_test_at_each(tmp_path):
    path = saved(tmp_path, BLEND)
    plant, records = Plant("blending-tank", path), []
    for flow, settling in ((0.8, 16), (0.5, 5), (0.3, 2), (0.18, 2)):
        plant.hold(240 * settling, Flow1=flow, Flow2=0.508 * flow)  # the ratio that holds 30.1
        size, settles = str(0.04 * flow), f"{settling} min"
        records.append(plant.excite(amplitude=[size], band=["3"], settling_time=settles))
    joined = {name: np.concatenate([each[name] for each in records]) for name in records[0]}
    points = plant.identify(joined, "--schedule-on", "Flow1")["schedule"]["points"]
    assert [point["at"] for point in points] == [0.18, 0.3, 0.5, 0.8]
    tune(path)
    errors, swings = throughput_trial(path)
    assert sum(errors) <= 2500
    assert max(swings) < 0.3  # three times the noise
