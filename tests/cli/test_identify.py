"""What `identify` prints and writes goes into a configuration as it is."""

import json
import subprocess
import sys

import numpy as np
import pytest

from controller.config.load import load_loops
from controller.errors import InputError
from controller.models.responses import step_response
from controller.models.transfer import ZERO, TransferFunction
from tests.support.plant_tests import noise, prbs, response, run, write_csv

SIGNALS = ("--mv", "Heater 1", "--cv", "3")
QUICK = (*SIGNALS, "--form", "first-order")  # where the file is the subject, and not the fit
TRUE = TransferFunction((2.0,), (120.0, 1.0), 20.4)
CONFIG = """\
# The oven
[loop.oven]
period = "12 s"  # slow enough

[loop.oven.cv]
Temperature = { tag = "TI-4.PV", range = [0, 200] }

[loop.oven.mv]
Heater_1 = { tag = "Oven.Power", limits = [0, 100] }
"""
MODEL = """
[loop.oven.model]  # from the data sheet
time_unit = "min"
Temperature.Heater_1 = "1 / (s + 1)"  # a guess

# Calm for now
[loop.oven.law]
type = "imc"
"""


@pytest.fixture
def data(tmp_path):
    u = prbs(400, 12)
    y = response(u, TRUE.num, TRUE.den, TRUE.delay_s, period=6) + noise(400, 0.01)
    columns = {"Time (min)": 0.1 * np.arange(400), "Heater 1 (%)": u, "Température [°C]": y}
    return write_csv(tmp_path / "test.csv", **columns)


def assert_true_model(path, tolerance=0.02):
    model = load_loops(path)["oven"].model
    found, true = (step_response(each, 12, 60) for each in (model.from_mv[0][0], TRUE))
    assert found == pytest.approx(true, abs=tolerance)
    return model


@pytest.mark.parametrize("unit", ["s", "min"])
def test_the_printed_table_pastes_into_a_configuration(data, tmp_path, unit):
    table, config = tmp_path / "model.toml", tmp_path / "oven.toml"
    printed = run(data, *SIGNALS, "--loop", "oven", "--model-unit", unit, "--output", table)
    assert table.read_text() in printed
    config.write_text(CONFIG + table.read_text())
    assert_true_model(config)


@pytest.mark.parametrize("method", ["correlation", "arx"])
def test_a_response_series_is_written_at_the_loops_period(data, tmp_path, method):
    config = tmp_path / "oven.toml"
    config.write_text(CONFIG + MODEL)
    run(data, *SIGNALS, "--series", method, "--into", config)
    assert assert_true_model(config, tolerance=0.06).from_mv[0][0].period_s == 12


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_into_changes_one_entry_and_nothing_else(data, tmp_path, line_end):
    config = tmp_path / "oven.toml"
    before = (CONFIG + MODEL).replace("\n", line_end)
    config.write_bytes(before.encode())
    entry = json.loads(run(data, *QUICK, "--into", config, "--json"))["channels"][0]["model"]
    assert config.read_bytes().decode() == before.replace("1 / (s + 1)", entry)
    assert_true_model(config)


@pytest.mark.parametrize(
    "rest",
    [
        "",
        '[loop.oven.law]\ntype = "imc"\n[loop.oven.model]\n',
        '[loop.oven.model.Temperature]\nHeater_1 = "3"\n',
        '[loop.oven.model]\n"Temperature.Heater_1" = "3"\n',
        '[loop.oven.model]\nTemperature = { Heater_1 = "3" }\n',
        '[station]\nsecurity = "none"\n[loop.oven.law]\ntype = "imc"\n',
    ],
)
def test_into_copes_with_any_state_of_the_model_table(data, tmp_path, rest):
    config = tmp_path / "oven.toml"
    config.write_text(CONFIG + "[loop.oven.dv]\nDoor = {}\nFan = {}\n" + rest)
    found = json.loads(run(data, *QUICK, "--into", config, "--json"))
    assert assert_true_model(config).from_dv == ((ZERO, ZERO),)
    assert "Temperature.Door, Temperature.Fan: not identified" in found["warnings"][0]


def test_into_pairs_columns_by_tag_or_as_told(data, tmp_path):
    config = tmp_path / "oven.toml"
    config.write_text(CONFIG.replace("Temperature", "T").replace("Heater_1", "Q"))
    data.write_text(data.read_text().replace("Température [°C]", "TI-4.PV"))
    with pytest.raises(InputError, match=r'--mv "Q=Heater 1 \(%\)"'):
        run(data, *SIGNALS, "--into", config)
    run(data, "--mv", "Q=2", "--cv", "3", "--into", config)
    assert_true_model(config)


def test_into_leaves_a_file_alone_rather_than_break_it(data, tmp_path):
    config = tmp_path / "oven.toml"
    config.write_text(before := CONFIG + "Untested = { limits = [0, 1] }\n")
    with pytest.raises(InputError, match=r"(?s)is unchanged.*Temperature\.Untested"):
        run(data, *QUICK, "--into", config)
    with pytest.raises(InputError, match="use --into"):
        run(data, *SIGNALS, "--output", config)
    assert config.read_text() == before


def test_the_report_plots_every_view_and_shows_headers_as_text(data, tmp_path):
    data.write_text(data.read_text().replace("Température", "<b>T</b>"))
    run(data, *QUICK, "--report", tmp_path / "report.html")
    body = (tmp_path / "report.html").read_text().rpartition("<body>")[2]
    assert body.count("Plotly.newPlot") == 3
    assert all(f'"name":"{name}"' in body for name in ("data", "model", "cross-correlation"))
    assert "<b>" not in body


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--period", "9"], "has no unit"),
        (["--period", "0 s"], "too short"),
        (["--period", "9 s", "--time", "1"], "not both"),
        (["--time-unit", "weeks"], "not a unit"),
        (["--dv", "2"], "two roles"),
        (["--cut", "5 min"], "10 min..15 min"),
        (["--cut", "2 h.."], "no rows lie"),
        (["--cut", ".."], "leave no values"),
        (["--zero", "T.Q"], "Temperature.Heater_1"),
        (["--sign", "up"], "one of"),
        (["--form", "third"], "first-order"),
        (["--loop", "a.b"], "not a name"),
        (["--report", "no/such/folder.html"], "no folder"),
    ],
)
def test_bad_options_are_named(data, options, cause):
    with pytest.raises(InputError, match=cause):
        run(data, *SIGNALS, *options)


def test_no_output_replaces_the_data(data):
    with pytest.raises(InputError, match="also the data file"):
        run(data, *SIGNALS, "--output", data)


def test_the_real_command_prints_json_alone(data):
    command = [sys.executable, "-m", "controller", "identify", data, *SIGNALS, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    found = json.loads(done.stdout)
    (channel,) = found["channels"]
    assert (channel["cv"], channel["mv"]) == ("Température [°C]", "Heater 1 (%)")
    assert [channel["gain"], *channel["lags_s"], channel["delay_s"]] == pytest.approx(
        [2, 120, 20.4], rel=0.02
    )
    assert found["fit"][channel["cv"]] > 98
    assert (found["warnings"], done.stderr) == ([], "")


def test_into_keeps_the_entry_of_an_input_that_never_moved(tmp_path):
    u = prbs(200, 10)
    data = write_csv(
        tmp_path / "a.csv", time_s=range(200), u=u, v=0 * u, y=response(u, [2], [9, 1])
    )
    config = tmp_path / "a.toml"
    config.write_text(
        '[loop.a]\nperiod = "1 s"\ncv.y = { range = [0, 9] }\n'
        "mv.u = { limits = [0, 9] }\nmv.v = { limits = [0, 9] }\n"
        '[loop.a.model]\ntime_unit = "s"\ny.u = "7 / (s + 1)"\ny.v = "3 / (5s + 1)"\n'
    )
    found = run(data, "--mv", "u", "--mv", "v", "--cv", "y", "--into", config, "--json")
    assert "y.v: not tested, or too weakly, so left" in found
    assert '"3 / (5s + 1)"' in config.read_text()
    assert '"7 / (s + 1)"' not in config.read_text()
