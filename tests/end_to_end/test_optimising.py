"""Follows docs/optimising.md, and checks the figures on that page."""

import asyncio
import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import steadyloop as sl
from controller.config.examples import example
from tests.support.configs import saved, steadyloop
from tests.support.emulator import emulator
from tests.support.service import service
from tests.support.shell import CASES, CHANNELS, UNCERTAINTY

PAGE = (Path(__file__).parents[2] / "docs/optimising.md").read_text()
NUMBER = r"-?\d+(?:\.\d+)?(?:e-\d+)?"


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.S)[1]


def gains_of(case):
    return np.array(CHANNELS)[:, :, 0] + np.array(UNCERTAINTY) * CASES[case][0]


def optimum(case, lowest_bottoms=-0.5):
    gains = gains_of(case)
    per_mv, loaded = gains[:, :3], gains[:, 3:] @ CASES[case][1]
    bottoms = -per_mv[6:], loaded[6:] - lowest_bottoms
    return linprog([0, 0, 1], *bottoms, per_mv[:2], -loaded[:2], bounds=(-0.5, 0.5))


def test_the_offline_commands_print_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loads.toml").write_text(block("toml"))
    for command in re.findall(r"^steadyloop ((?:init|check|simulate) .*)", PAGE, re.M):
        code, printed, _ = steadyloop(*command.split())
        assert code == 0
    shown, printed = block("text"), printed[printed.index("At the end") :]
    assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
    printed, shown = (list(map(float, re.findall(NUMBER, text))) for text in (printed, shown))
    assert printed == pytest.approx(shown, abs=0.001)
    assert "Duty: kept steady to save cost" in Path("loads.html").read_text()


@pytest.mark.tier2
@pytest.mark.parametrize("case", CASES)
def test_each_case_ends_as_the_table_says(case, tmp_path):
    loop = sl.load(saved(tmp_path, example("shell-fractionator"))).loops["fractionator"]
    cvs, inputs = loop.model.cvs, [*loop.model.mvs, *loop.model.dvs]
    plant = {
        cv: {
            name: f"{gain} exp(-{delay}s) / ({lag}s + 1)"
            for name, gain, (_, delay, lag) in zip(inputs, gains, row, strict=True)
        }
        for cv, gains, row in zip(cvs, gains_of(case), CHANNELS, strict=True)
    }
    loads = {"at": "0 min", "dv": dict(zip(inputs[3:], CASES[case][1], strict=True))}
    scenario = {"duration": "1000 min", "plant": {"time_unit": "min", **plant}, "event": [loads]}
    run = sl.simulate(loop, scenario)

    row = re.search(rf"^\| {case} \|(.*)", PAGE, re.M)[1]
    least, duty, error, largest, lowest = map(float, re.findall(NUMBER, row))
    assert least == pytest.approx(optimum(case).fun, abs=5e-4)
    assert (duty, lowest) == pytest.approx((run.mv["Duty"][-1], min(run.cv["Bottoms"])), abs=0.001)
    assert error == pytest.approx(run.errors["TopEnd"] + run.errors["SideEnd"], abs=0.1)
    assert largest == pytest.approx(max(abs(run.cv["TopEnd"])), abs=0.01)
    limited = [name for name, held in run.explanation["constraint"].items() if "limit" in held]
    assert limited == re.findall(r"`(\w+)`", row)


@pytest.mark.tier2
async def test_a_case_runs_live_takes_new_prices_and_replays_exactly(tmp_path):
    best, relaxed = optimum(1), optimum(1, lowest_bottoms=-0.6)
    price = -best.ineqlin.marginals[0]
    with emulator("shell-fractionator-case-1", "--lock-step", "--noise", 0) as plant:
        text = example(
            "shell-fractionator", endpoint=plant.endpoint, lock_step=True, start_in="auto"
        )
        with service(tmp_path, text) as running:
            async with running.operator() as operator:

                async def reaches(tag, value, within=1e-3):
                    await operator.wait_for(f"fractionator.{tag}", pytest.approx(value, abs=within))

                await operator.wait_for("fractionator.Scans", lambda scans: scans > 500, 300)
                await reaches("Duty.Applied", best.fun, 0.005)
                await reaches("CostRate", best.fun, 0.005)
                await reaches("UpperReflux.Estimate", 0.5, 0.02)
                await reaches("Bottoms.ShadowPrice", price)
                assert await operator.read("fractionator.Bottoms.Constraint") == "low limit"

                await operator.write("fractionator.Duty.Cost", 2.0)
                await reaches("Bottoms.ShadowPrice", 2 * price)
                await operator.write("fractionator.Bottoms.ZoneLow", -0.6)
                await reaches("Duty.Target", relaxed.fun)
                assert f"doubles, to {2 * price:.2f}" in PAGE
                assert f"falls by {best.fun - relaxed.fun:.3f}" in PAGE

            status = await in_thread("status", "--endpoint", running.endpoint)
            assert re.search(r"Duty: .* save cost.* Bottoms .* low limit of -0.6\n", status)
            status = json.loads(await in_thread("status", "--json", "--endpoint", running.endpoint))
            loop = status["loops"]["fractionator"]
            assert loop["cv"]["Bottoms"]["shadow_price"] == pytest.approx(2 * price, abs=1e-3)
            assert (loop["cv"]["TopTemp"]["setpoint"], loop["yielding"]) == (None, "")
            assert loop["dv"]["UpperReflux"]["status"] == "Good"
            assert running.stop() == 0

    code, replayed, _ = steadyloop("replay", running.config)
    assert (code, replayed.strip().endswith("reproduced exactly")) == (0, True)
    *_, last = csv.DictReader(io.StringIO(steadyloop("export", running.config)[1]))
    assert float(last["Duty.Target"]) == pytest.approx(relaxed.fun, abs=1e-3)
    assert "low limit of -0.6" in last["Duty.Why"]


async def in_thread(*arguments):
    """The command runs an event loop of its own."""
    code, printed, _ = await asyncio.to_thread(steadyloop, *arguments)
    assert code == 0
    return printed
