"""A calculated CV and DV, with transforms, on the emulator's column."""

import asyncio
import csv
import io
import json
import math
import subprocess
import sys

import pytest

from tests.support.configs import SERVICE, edited, saved, steadyloop
from tests.support.emulator import emulator, tags
from tests.support.service import free_port, service, wait_until

CONFIG = (
    SERVICE
    + """
[loop.top]
period = "1 min"
start_in = "auto"
mv.R = { tag = "Column.Reflux", limits = [1.5, 2.4], transform = "sqrt" }
law = { type = "imc", filter_time = "5 min" }
[loop.top.cv.Impurity]
value = "100 - purity"
inputs = { purity = "Column.xD" }
range = [0.1, 20]
setpoint = 3
transform = "log"
[loop.top.dv.Bottoms]
value = "feed * share / 100"
inputs = { feed = "Column.Feed", share = "Column.xB" }
[loop.top.model]
time_unit = "min"
Impurity.R = "-10 exp(-1s) / (16.7s + 1)"
Impurity.Bottoms = "0"
"""
)


def simulated(folder, scenario, config=CONFIG):
    path = saved(folder, f'emulator = "wood-berry"\n{scenario}', "scenario.toml")
    return steadyloop("simulate", saved(folder, config), "--scenario", path, "--json")


@pytest.mark.tier2
def test_the_service_moves_as_simulated_shows_the_values_and_replays(tmp_path):
    expected, log = simulated(tmp_path, 'duration = "20 min"').json, tmp_path / "writes"

    def moves():
        writes = map(json.loads, log.read_text().split("\n")[:-1])
        return [write["value"] for write in writes if write["tag"] == "Column.Reflux"]

    async def operate(running, plant):
        async with running.operator() as station, tags(plant.endpoint) as column:
            await station.wait_for("top.Impurity.Value", lambda value: abs(value - 3) < 1e-6)
            bottoms = 2.45 * await column.read("Column.xB.True") / 100
            assert await station.read("top.Bottoms.Value") == pytest.approx(bottoms, rel=1e-4)

            # Were it fed forward, the new expression would look like a large step.
            running.reload(edited(fed_forward, '/ 100"', '/ 100 + 7"'))
            await station.wait_for("top.Bottoms.Value", lambda value: value > 7)
            count = len(moves())
            await asyncio.to_thread(wait_until, lambda: len(moves()) > count + 20, "20 scans")
            assert max(moves()[count - 20 :]) - min(moves()[count - 20 :]) < 1e-4

            await column.write("Column.xD.Fault.Status", "BadSensorFailure")
            await station.wait_for("top.Mode", "manual")
            assert "purity (Column.xD) has status BadSens" in await station.read("top.ModeReason")
            assert not (await station.read_data("top.Impurity.Value")).StatusCode.is_good()

    options = "--lock-step", "--speed", 6000, "--noise", 0, "--write-log", log
    with emulator("wood-berry", *options) as plant:
        live = edited(CONFIG, "opc.tcp://127.0.0.1:4840", plant.endpoint)
        live = edited(live, "heartbeat", 'clock = "plant"\nheartbeat')
        fed_forward = edited(live, 'Bottoms = "0"', 'Bottoms = "0.1 / (9s + 1)"')
        with service(tmp_path, live) as running:
            asyncio.run(operate(running, plant))
    assert moves()[:20] == pytest.approx(expected["mv"]["R"], abs=1e-9)
    replay = steadyloop("replay", running.config)
    assert replay.code == 0, replay.err
    rows = list(csv.DictReader(io.StringIO(steadyloop("export", running.config).out)))
    for name, values in (expected["cv"] | expected["dv"]).items():
        assert [float(row[f"{name}.Value"]) for row in rows[:20]] == pytest.approx(values)


def test_on_the_emulator_a_calculated_cv_is_controlled_and_takes_a_load(tmp_path):
    load = 'event = [{ at = "20 min", output_load = { Impurity = 0.5 } }]'
    run = simulated(tmp_path, f'duration = "22 min"\n{load}').json
    impurity = run["cv"]["Impurity"]
    assert (impurity[0], run["dv"]["Bottoms"][0]) == pytest.approx((3.75, 2.45 * 0.5 / 100))
    assert impurity[20] == pytest.approx(3, abs=0.05)
    assert impurity[21] - impurity[20] == pytest.approx(0.5, abs=0.02)


@pytest.mark.tier2
@pytest.mark.parametrize(
    ("event", "tag", "words"),
    [
        ("dv = { Bottoms = 1 }", "Column.xB", "Bottoms is calculated"),
        ("setpoint = { Impurity = 3 }", "xB", 'no tag "xB" that can serve as an input of Bottoms'),
    ],
)
def test_what_the_emulator_cannot_do_is_refused(tmp_path, event, tag, words):
    scenario = f'duration = "2 min"\nevent = [{{ at = "0 s", {event} }}]'
    outcome = simulated(tmp_path, scenario, edited(CONFIG, "Column.xB", tag))
    assert (outcome.code, words in outcome.err) == (2, True)


@pytest.mark.tier2
def test_check_online_surveys_each_input(tmp_path):
    with emulator("wood-berry", "--lock-step", "--noise", 0) as plant:
        live = edited(CONFIG, "opc.tcp://127.0.0.1:4840", plant.endpoint, "Column.xB", "Nowhere")
        outcome = steadyloop("check", saved(tmp_path, live), "--online", "--json")
    found = {each["key"].removeprefix("loop.top."): each for each in outcome.json["tags"]}
    assert found["cv.Impurity.inputs.purity"]["value"] == 96.25
    assert math.isclose(found["cv.Impurity.value"]["value"], 3.75)
    assert found["dv.Bottoms.inputs.share"]["problem"]
    assert "share (Nowhere)" in found["dv.Bottoms.value"]["warning"]
    assert outcome.code != 0


@pytest.mark.tier2
def test_a_plant_test_records_the_calculated_values(tmp_path):
    with emulator("wood-berry", "--lock-step", "--noise", 0) as plant:
        live = edited(CONFIG, "opc.tcp://127.0.0.1:4840", plant.endpoint, '"auto"', '"off"')
        live = edited(live, "heartbeat", 'clock = "plant"\nheartbeat', "4841", str(free_port()))
        path = saved(tmp_path, edited(live, 'console = "http://127.0.0.1:8080"\n', ""))
        options = "--signal", "step", "--amplitude", "0.05", "--yes", "--output", tmp_path / "t.csv"
        command = [sys.executable, "-m", "controller", "excite", path, *options]
        done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader(io.StringIO((tmp_path / "t.csv").read_text())))
    impurity = [float(row["Impurity"]) for row in rows]
    assert (impurity[0], min(impurity)) == pytest.approx((3.75, 3.75 - 12.8 * 0.05), abs=0.03)
    assert float(rows[0]["Bottoms"]) == pytest.approx(2.45 * 0.5 / 100)
