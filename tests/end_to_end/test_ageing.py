"""docs/keeping-a-model-true.md, with its own files, through the real commands in lock-step."""

import asyncio
import re
from pathlib import Path

import pytest

import steadyloop as sl
from controller.journal.series import read_series
from controller.loop.spec import Mode
from tests.support.configs import saved, steadyloop
from tests.support.emulator import emulator
from tests.support.service import service

PAGE = Path(__file__).parents[2] / "docs/keeping-a-model-true.md"
PLANT, SCRIPT, CONFIG = re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.S)
AGED = {"time_unit": "s", "Temp": {"Steam": "1.6 exp(-21s) / (21.3s + 1)"}}
STEP = {"duration": "10 min", "plant": AGED, "event": [{"at": "0 s", "setpoint": {"Temp": 51}}]}


async def command(*arguments):
    outcome = await asyncio.to_thread(steadyloop, *arguments)
    assert outcome.code == 0, outcome.out + outcome.err
    return outcome


async def steps(station, until):
    """Unit steps, five minutes apart. Returns how many were made, and the journal's times."""
    count, first = 0, await station.read("heater.Scans")
    while not await until(count):
        count += 1
        await station.write("heater.Temp.Setpoint", 50.0 + count % 2)
        due = await station.read("heater.Scans") + 60
        await station.wait_for("heater.Scans", lambda scans, due=due: scans >= due, timeout=300)
    return count, slice(first, await station.read("heater.Scans"))


@pytest.mark.tier2
@pytest.mark.timeout(900)
async def test_an_aged_plant_is_flagged_tested_refitted_and_assessed_in_auto(tmp_path):
    files = saved(tmp_path, PLANT, "heater.toml"), "--script", saved(tmp_path, SCRIPT, "age.toml")
    with (
        emulator(*files, "--lock-step", "--speed", 400, "--seed", 1) as plant,
        service(tmp_path, CONFIG.replace("opc.tcp://127.0.0.1:4840", plant.endpoint)) as running,
    ):
        config, new = running.config, tmp_path / "refitted.toml"
        async with running.operator() as station:

            async def flagged(count):
                assert count <= 12, "an hour has passed"
                return "steadyloop refit`" in await station.read("heater.Alarms")

            async def eight(count):
                return count == 8

            await station.wait_for("heater.Scans", lambda scans: scans >= 130, timeout=300)
            _, before = await steps(station, flagged)
            await command("excite", config, "--in-auto", "--amplitude", "Temp=0.5", "--duration",
                          "100 min", "--yes", "--output", tmp_path / "test.csv")  # fmt: skip
            filed = await station.read("heater.Tuning.Model")
            await command("refit", config, "--output", new)
            assert await station.read("heater.Tuning.Model") == filed
            await command("apply", new)
            await station.wait_for("heater.Alarms.Active", 0)
            _, after = await steps(station, eight)
            await command("apply", config, "--back")
            assert await station.read("heater.Tuning.Model") == filed
            assert (await asyncio.to_thread(steadyloop, "apply", config, "--back")).code == 2

    series = read_series(tmp_path / "data", "heater")
    assert series.in_mode(Mode.AUTO)[5:].all()
    assert 0 < series.testing.sum() * 5 <= 7200
    old, refitted = (sl.load(path).loops["heater"] for path in (config, new))
    loops = old, refitted, old.replace(model=AGED)
    was, now, best = (sl.simulate(loop, STEP).error for loop in loops)
    assert now <= 1.2 * best < 0.7 * was

    (start, end), (since, until) = (series.time[rows][[0, -1]].round() for rows in (before, after))
    times = "--from", f"{since:.0f}", "--to", f"{until:.0f}", "--against", f"{start:.0f}..{end:.0f}"
    (loop,) = (await command("assess", config, *times, "--json")).json["loops"]
    assert (
        loop["mv"]["Steam"]["travel_per_hour"]
        < 0.6 * loop["against"]["mv"]["Steam"]["travel_per_hour"]
    )
    audit = (await command("export", config, "--what", "audit")).out
    assert audit.count("heater.model.Temp.Steam") == 2
    await command("replay", config)
