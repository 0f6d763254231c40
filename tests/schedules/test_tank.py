"""The scheduled example on the emulator's nonlinear tank, offline and as a service."""

import asyncio
import signal
import tomllib

import numpy as np
import pytest

from controller.config.examples import example
from controller.config.loops import build_loop
from controller.config.operating_point import plain_at
from controller.loop.inputs import Reading, ScanInputs
from tests.emulator.bench import Bench
from tests.support.configs import steadyloop
from tests.support.emulator import emulator, tags
from tests.support.service import service
from tests.support.station import head

FLOWS = (0.5, 0.8, 0.35, 0.25, 0.18)


def tank(feedforward=True):
    table = tomllib.loads(example("blending-tank-scheduled", start_in="auto"))["loop"]["blend"]
    for point in () if feedforward else table["schedule"]["point"]:
        point["model"]["Concentration"]["Flow1"] = "0"
    return build_loop("blend", table)


def throughput_trial(config):
    """The true error every 6 s, in a row for each quarter of an hour. Each flow lasts for two, and
    in the second the lean stream is richer by 1 kg/m3."""
    plant, state, errors = Bench("blending-tank", noise=1), config.loop.initial_state(), []
    for flow in FLOWS:
        for lean in (20, 21):
            plant["Tank.Flow1"], plant["Tank.Concentration1"] = flow, lean
            for _ in range(30):
                read = [(Reading(plant[f"Tank.{t}"]),) for t in ("Concentration", "Flow2", "Flow1")]
                state, result = config.loop.step(state, ScanInputs(*read))
                plant["Tank.Flow2"] = result.output[0]
                for _ in range(5):
                    plant.at(6.0 * (len(errors) + 1))
                    errors.append(plant["Tank.Concentration.True"] - 30.1)
    return np.abs(errors).reshape(2 * len(FLOWS), -1)


@pytest.mark.parametrize("feedforward", [True, pytest.param(False, marks=pytest.mark.tier2)])
def test_the_example_holds_the_tank_at_every_throughput_without_cycling(feedforward):
    errors = throughput_trial(tank(feedforward))
    assert 6 * errors.sum() <= 2500
    assert 6 * errors.sum() == pytest.approx(830 if feedforward else 2000, rel=0.05)  # the docs
    # In the last five minutes at each flow, it is within three times the sensor's noise.
    assert errors[1::2, -50:].max() < 0.3


@pytest.mark.tier2
def test_one_model_for_every_throughput_cycles():
    errors = throughput_trial(plain_at(tank(), 0.5))
    assert errors[-1, -50:].max() > 3
    assert 6 * errors.sum() == pytest.approx(11_300, rel=0.05)


LIVE = """
[loop.blend]
period = "0.1 s"
start_in = "auto"
resume_within = "1 h"
on_bad_measurement = { coast_for = "1 min" }
cv.C = { tag = "Tank.Concentration", range = [15, 55], setpoint = 30.1 }
mv.F2 = { tag = "Tank.Flow2", limits = [0.05, 0.7] }
dv.Lean = { value = "1000 * q", inputs = { q = "Tank.Flow1" }, range = [0, 2000] }
model = { time_unit = "s", C.F2 = "26 / (54s + 1)", C.Lean = "0" }
law = { type = "pid" }
schedule.on = "Lean"
schedule.point = [
    { at = 500, model = {} },
    { at = 800, model = { time_unit = "s", C.F2 = "16 / (250s + 1)" } },
]
"""


@pytest.mark.tier2
async def test_a_service_follows_a_calculated_signal_through_a_retune_and_a_kill(tmp_path):
    with (
        emulator("blending-tank") as plant,
        service(tmp_path, head(plant_port=plant.port) + LIVE) as s,
    ):
        async with s.operator() as t, tags(plant.endpoint) as tank_tags:
            await t.wait_for("blend.Schedule.Value", 500)
            await tank_tags.write("Tank.Flow1", 0.625)
            await t.wait_for("blend.Schedule.Value", 625)
            await t.write("blend.Tuning.Point2.integral_time", 77.0)
            await tank_tags.write("Tank.Flow1", 0.75)
            await t.wait_for("blend.Schedule.Value", 750)
        status = await asyncio.to_thread(steadyloop, "status", "--endpoint", s.endpoint)
        assert "scheduled at Lean = 750" in status.out
        s.stop(signal.SIGKILL)
        s.start()
        async with s.operator() as t:
            await t.wait_for("blend.Mode", "auto")
            await t.wait_for("blend.Schedule.Value", 750)
            assert await t.read("blend.Tuning.Point2.integral_time") == 77
        assert s.stop() == 0
    assert "reproduced exactly" in steadyloop("replay", s.config).out
