"""From a plant that nobody has a model of to a loop in auto, by the commands alone.

A sample of `python -m benchmarks.afternoon`.
"""

import asyncio
from statistics import fmean

import numpy as np
import pytest

from benchmarks.afternoon.cases import PASSED, Case, cases_of, fault_of, tuned
from benchmarks.afternoon.commands import NOWHERE, Commands
from benchmarks.afternoon.plants import PLANTS, job_of
from controller.workbench.tuning import tuner
from tests.support.emulator import emulator, tags
from tests.support.service import service


@pytest.mark.tier2
@pytest.mark.timeout(900)
def test_a_column_rejects_loads_about_as_well_as_on_its_true_model(tmp_path, monkeypatch):
    monkeypatch.setattr(tuner, "_LINEAR_WORK", 1.5)  # a shorter search, for both loops alike
    monkeypatch.setattr(tuner, "_REFINING_WORK", 0.0)
    (case,) = cases_of(job_of("wood-berry"), [1], Commands(tmp_path))
    assert (case.verdict, case.warnings) == (PASSED, []), case.fault


def test_the_study_tells_a_sound_loop_from_one_that_swings_or_stands_off():
    job, scans = job_of("mp"), np.arange(200)

    def fault(errors, left=None):
        return fault_of(job, {"errors": errors[:, None], "left": left})

    assert not fault(10 * 0.9**scans)
    assert "swings" in fault(3 * np.sin(scans))
    assert "offset" in fault(1 + 10 * 0.9**scans)
    assert "left auto" in fault(0 * scans, left="")
    routine = {"tune": {"said": ['loop job had no law, so it is given type = "imc"']}}
    assert Case("mp", 1, routine, fault="swings").verdict == "failed silently"
    assert all(job_of(name).loads for name in PLANTS)


@pytest.mark.timeout(900)
def test_excite_identify_tune_shadow_auto_and_a_step_that_settles(tmp_path):
    case = tuned(job_of("blending-tank"), 1, Commands(tmp_path))
    assert (case.fault, case.warnings) == ("", [])
    with emulator("blending-tank", "--lock-step", "--seed", 1) as plant:
        text = case.stages["tune"]["file"].replace(NOWHERE, plant.endpoint)
        with service(tmp_path, text) as running:
            asyncio.run(commission(running, plant.endpoint))
            assert running.stop() == 0


async def scans_later(station, count):
    start = await station.read("job.Scans")
    await station.wait_for("job.Scans", lambda scans: scans >= start + count, timeout=300)


async def commission(running, endpoint):
    async with running.operator() as station, tags(endpoint) as site:
        rest = await site.read("Tank.Flow2.Applied")
        await station.write("job.RequestedMode", "shadow")
        await station.write("job.Concentration.Setpoint", 33.0)
        await station.wait_for("job.Mode", "shadow")
        await scans_later(station, 5)
        assert await station.read("job.Flow2.Output") > rest
        assert await site.read("Tank.Flow2.Applied") == rest

        await station.write("job.RequestedMode", "auto")
        await station.wait_for("job.Mode", "auto")
        await scans_later(station, 24)
        errors = []
        for _ in range(20):
            await scans_later(station, 1)
            errors.append(await site.read("Tank.Concentration.True") - 33)
        assert fmean(map(abs, errors)) < 0.15  # a twentieth of the step
        assert await station.read("job.Mode") == "auto"
        assert await station.read("job.Alarms.Active") == 0, await station.read("job.Alarms")
