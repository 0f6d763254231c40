"""From a plant that nobody has a model of to a loop in auto, by the commands alone."""

import json
import shlex
import subprocess
import sys
from statistics import fmean
from typing import NamedTuple

import pytest

from tests.support.emulator import emulator, tags
from tests.support.service import Service

HEAD = """
[plant.site]
endpoint = "{endpoint}"
security = "none"
namespace = "urn:steadyloop:emulator"
heartbeat = "{prefix}.Watchdog"
permissive = "{prefix}.Permissive"
clock = "plant"

[loop.job]
"""


class Job(NamedTuple):
    """Only what the plant's engineer would know: tags, ranges, and roughly how slow it is."""

    prefix: str
    loop: str
    settling_time: str
    settling_scans: int
    mv: str
    setpoints: dict[str, float]  # the first is a step
    tolerance: float  # a twentieth of the step


JOBS = {
    "blending-tank": Job(
        "Tank",
        """period = "30 s"
        cv.Concentration = { tag = "Tank.Concentration", range = [15, 55] }
        mv.Flow2 = { tag = "Tank.Flow2", limits = [0.05, 0.7] }
        """,
        "4 min",
        8,
        "Flow2",
        {"Concentration": 33.0},
        0.15,
    ),
    "wood-berry": Job(
        "Column",
        """period = "1 min"
        cv.xD = { tag = "Column.xD", range = [80, 100] }
        cv.xB = { tag = "Column.xB", range = [-10, 10] }
        mv.Reflux = { tag = "Column.Reflux", limits = [1.2, 2.7], max_rate = "0.2 per min" }
        mv.Steam = { tag = "Column.Steam", limits = [1.1, 2.3], max_rate = "0.2 per min" }
        """,
        "1 h",
        60,
        "Reflux",
        {"xD": 97.0, "xB": 0.5},
        0.04,
    ),
}


def steadyloop(folder, *arguments):
    command = [sys.executable, "-m", "controller", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


async def scans_later(station, count):
    start = await station.read("job.Scans")
    await station.wait_for("job.Scans", lambda scans: scans >= start + count, timeout=300)


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name", ["blending-tank", pytest.param("wood-berry", marks=pytest.mark.tier2)]
)
async def test_excite_identify_tune_shadow_auto_and_a_step_that_settles(name, tmp_path):
    job = JOBS[name]
    with emulator(name, "--lock-step", "--seed", 1) as plant:
        service = Service(
            tmp_path, HEAD.format(endpoint=plant.endpoint, prefix=job.prefix) + job.loop
        )
        config = service.config.name
        said = steadyloop(tmp_path, "excite", config, "--settling-time", job.settling_time, "--yes")
        _, *identify = shlex.split(said.splitlines()[-1])
        found = json.loads(steadyloop(tmp_path, *identify, "--json"))
        assert not any(channel["undetermined"] for channel in found["channels"])
        steadyloop(tmp_path, "tune", config, "--output", config)
        service.start()
        try:
            async with service.operator() as station, tags(plant.endpoint) as site:
                await commission(job, station, site)
        finally:
            assert service.stop() == 0


async def commission(job, station, site):
    valve = f"{job.prefix}.{job.mv}.Applied"
    rest = await site.read(valve)
    await station.write("job.RequestedMode", "shadow")
    for cv, setpoint in job.setpoints.items():
        await station.write(f"job.{cv}.Setpoint", setpoint)
    await station.wait_for("job.Mode", "shadow")
    await scans_later(station, 5)
    assert await station.read(f"job.{job.mv}.Output") > rest
    assert await site.read(valve) == rest

    await station.write("job.RequestedMode", "auto")
    await station.wait_for("job.Mode", "auto")
    await scans_later(station, 3 * job.settling_scans)
    errors = {cv: [] for cv in job.setpoints}
    for _ in range(20):
        await scans_later(station, 1)
        for cv, setpoint in job.setpoints.items():
            errors[cv].append(await site.read(f"{job.prefix}.{cv}.True") - setpoint)
    for cv, error in errors.items():
        assert fmean(map(abs, error)) < job.tolerance, cv
    assert await station.read("job.Mode") == "auto"
    assert await station.read("job.Alarms.Active") == 0, await station.read("job.Alarms")
