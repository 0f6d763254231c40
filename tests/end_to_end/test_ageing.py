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


def command(*arguments):
    outcome = steadyloop(*arguments)
    print(outcome.out, outcome.err)
    assert outcome.code == 0
    return outcome


async def read(running, tag):
    async with running.operator() as station:
        return await station.read(f"heater.{tag}")


async def steps(running, most, until_flagged=False):
    """Unit steps, five minutes apart, once the plant has aged. Returns their journal's rows."""
    async with running.operator() as station:

        async def scan(due):
            await station.wait_for("heater.Scans", lambda scans: scans >= due, timeout=300)
            return await station.read("heater.Scans")

        last = first = await scan(125)
        for _ in range(most):
            setpoint = await station.read("heater.Temp.Setpoint")
            await station.write("heater.Temp.Setpoint", 101 - setpoint)
            last = await scan(last + 60)
            if until_flagged and "no longer fits" in await station.read("heater.Alarms"):
                break
    return slice(first, last)


@pytest.mark.tier2
@pytest.mark.timeout(900)
def test_an_aged_plant_is_flagged_tested_refitted_and_assessed_in_auto(tmp_path):
    files = saved(tmp_path, PLANT, "heater.toml"), "--script", saved(tmp_path, SCRIPT, "age.toml")
    with (
        emulator(*files, "--lock-step", "--speed", 800, "--seed", 1) as plant,
        service(tmp_path, CONFIG.replace("opc.tcp://127.0.0.1:4840", plant.endpoint)) as running,
    ):
        config, new = running.config, tmp_path / "refitted.toml"
        before = asyncio.run(steps(running, 12, until_flagged=True))
        assert "run `steadyloop refit`" in command("status", "--config", config, "--json").out
        test = "--in-auto", "--amplitude", "Temp=0.5", "--duration", "1 h", "--yes"
        command("excite", config, *test, "--output", tmp_path / "test.csv")
        filed = asyncio.run(read(running, "Tuning.Model"))
        command("refit", config, "--output", new)
        assert asyncio.run(read(running, "Tuning.Model")) == filed
        applied = command("apply", new).out
        assert 'model.Temp.Steam: from "exp(-14s) / (21.3s + 1)" to "1.' in applied
        assert "To undo it" in applied
        after = asyncio.run(steps(running, 6))
        assert asyncio.run(read(running, "Alarms.Active")) == 0
        assert "To undo it" not in command("apply", config, "--back").out
        assert asyncio.run(read(running, "Tuning.Model")) == filed
        assert "no earlier model" in steadyloop("apply", config, "--back").err

    series = read_series(tmp_path / "data", "heater")
    assert series.in_mode(Mode.AUTO)[5:].all()
    assert 0 < series.testing.sum() * 5 <= 7200
    old, refitted = (sl.load(path).loops["heater"] for path in (config, new))
    loops = old, refitted, old.replace(model=AGED)
    was, now, best = (sl.simulate(loop, STEP).error for loop in loops)
    assert now <= 1.2 * best < 0.7 * was

    (start, end), (since, until) = (series.time[rows][[0, -1]].round() for rows in (before, after))
    times = "--from", f"{since:.0f}", "--to", f"{until:.0f}", "--against", f"{start:.0f}..{end:.0f}"
    (loop,) = (command("assess", config, *times, "--json")).json["loops"]
    assert (
        loop["mv"]["Steam"]["travel_per_hour"]
        < 0.6 * loop["against"]["mv"]["Steam"]["travel_per_hour"]
    )
    command("assess", config, *times)
    audit = (command("export", config, "--what", "audit")).out
    assert audit.count("heater.model.Temp.Steam") == 2
