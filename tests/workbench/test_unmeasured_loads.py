"""The loop of docs/unmeasured-loads.md, through the commands and the loop's own step."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from controller.config.examples import example
from controller.config.load import load_loops
from controller.loop.handover import resumed
from controller.loop.inputs import NO_READING
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode
from tests.support.configs import edited, saved, steadyloop
from tests.support.linear_plant import LinearPlant
from tests.support.loops import Bench
from tests.support.tuning import scenario

PAGE = (Path(__file__).parents[2] / "docs" / "unmeasured-loads.md").read_text()
COLUMN = re.search(r"```toml\n(.*?)```", PAGE, re.S)[1]


def simulated(folder, text, events):
    done = steadyloop("simulate", saved(folder, text), "--scenario", events, "--json")
    assert (done.code, done.err) == (0, "")
    return done.json


def test_a_scenario_moves_the_load_unseen_and_the_loop_infers_it(tmp_path):
    events = scenario(tmp_path, 300, (10, "dv.Feed = 11"))
    measured = edited(COLUMN, "measured = false, ", "")
    unmodelled = re.sub(r'(\.Feed = )".*"', r'\1"0"', COLUMN)
    inferred, fed_forward = (simulated(tmp_path, text, events) for text in (COLUMN, measured))
    plant = re.findall(r'.*\.Feed = ".*\n', COLUMN)
    events = scenario(
        tmp_path, 300, (10, "dv.Feed = 11"), head='[plant]\ntime_unit = "min"\n' + "".join(plant)
    )
    assert fed_forward["error"] < inferred["error"]
    assert inferred["error"] < simulated(tmp_path, unmodelled, events)["error"] / 4


def test_check_shows_the_inference_and_warns_of_a_load_with_no_model(tmp_path):
    text = re.sub(r'(\.UpperReflux = )".*"', r'\1"0"', example("shell-fractionator"))
    done = steadyloop("check", saved(tmp_path, text))
    assert done.code == 0
    assert "inference_time" in done.out
    assert "UpperReflux is not measured and moves no CV" in done.out + done.err


def test_the_load_has_no_alarm_and_its_estimate_outlives_a_restart(tmp_path):
    text = edited(
        COLUMN,
        ', update_every = "10 min"',
        "",
        "law.",
        'start_in = "auto"\nresume_within = "1 d"\nlaw.',
    )
    config = load_loops(saved(tmp_path, text))["column"]
    loop, plant = config.loop, LinearPlant(config.model, 60.0, [5, 100], 20, 10)
    bench = Bench(loop.spec, loop.law, 5.0, 20.0, 10.0)
    bench.loop, bench.cv = loop, [5.0, 100.0]

    def run(scans):
        for _ in range(scans):
            result = bench.step(bench.inputs(dv=(NO_READING,)))
            assert (result.mode, result.alarms) == (Mode.AUTO, ())
            bench.cv = plant.advance(np.array(bench.mv), np.array([11.0]))[-1].tolist()
        return loop.law.inferred(bench.state.tracking.state)[0], bench.mv[0]

    found = run(200)
    assert found == pytest.approx((1, 20 + 1.5 / 0.4), rel=0.03)
    for downtime_s in (120, 7200):
        stored = json.loads(json.dumps(snapshot(bench.state)))
        bench.state = resumed(loop, restore(stored), downtime_s)
        assert run(10) == pytest.approx(found, rel=1e-3)


def test_identify_keeps_the_model_of_the_load(tmp_path):
    path = saved(tmp_path, COLUMN)
    reflux = 20 + 2 * (np.arange(200) // 30 % 2)
    plant = LinearPlant(load_loops(path)["column"].model, 60.0, [5, 100], 20, 10)
    tray = [100, *(plant.advance(np.array([u]), plant.dv)[-1, 1] for u in reflux)]
    rows = (f"{60 * k},{u},{y}" for k, (u, y) in enumerate(zip(reflux, tray, strict=False)))
    data = saved(tmp_path, "\n".join(["time_s,Reflux,Tray", *rows]), "test.csv")
    done = steadyloop("identify", data, "--mv", "Reflux", "--cv", "Tray", "--into", path)
    assert done.code == 0, done.err
    assert 'Tray.Feed = "4 / (4s + 1)"' in path.read_text()


@pytest.mark.tier2
def test_a_scenario_moves_the_emulator_s_dv_of_the_same_name(tmp_path):
    text, event = example("shell-fractionator"), (2, "dv.UpperReflux = 0.5")
    on_model = simulated(tmp_path, text, scenario(tmp_path, 60, event))
    emulated = scenario(tmp_path, 60, event, head='emulator = "shell-fractionator"')
    assert simulated(tmp_path, text, emulated)["effort"] == pytest.approx(on_model["effort"])
    assert on_model["effort"] > 0.1
