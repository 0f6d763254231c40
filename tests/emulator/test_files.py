import math
import re
from pathlib import Path

import pytest

from plant_emulator.catalogue import BUILT_IN
from plant_emulator.errors import BadInput
from plant_emulator.plant_file import find_plant, read_plant
from plant_emulator.script import read_script
from tests.emulator.bench import Bench

DOCS = Path(__file__).parents[2] / "docs"


def example(page):
    return re.search(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "file.toml"
    path.write_bytes(text.encode(encoding))
    return path


def test_the_manual_lists_every_plant_and_its_tags_at_their_true_values():
    manual = (DOCS / "emulator-plants.md").read_text()
    assert [name for name in BUILT_IN if f"`{name}`" not in manual] == []
    for name, section in re.findall(r"## `(.*?)`(.*?)(?=\n##)", manual, re.DOTALL):
        bench, rows = Bench(name), re.findall(r"\| `(\S+)` \| [CMD]V \| (\S+) \|", section)
        assert len(rows) == len(bench.plant.cvs + bench.plant.mvs + bench.plant.dvs)
        for tag, value in rows:
            assert bench[tag] == pytest.approx(float(value), rel=2e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_manuals_plant_runs_however_windows_saved_it(tmp_path, encoding):
    text = example("emulator.md").replace('"bar"', '"\u00b0C"').replace("\n", "\r\n")
    bench = Bench(saved(tmp_path, text, encoding))
    bench["Boiler.Steam"] = 31
    assert bench.at(120)["Boiler.Level"] == pytest.approx(50 - 0.05 * 120)
    assert bench["Boiler.Pressure"] == pytest.approx(40 - 0.3 * (1 - 3 * math.exp(-2)))
    assert (bench.plant.cvs[1].unit, bench.plant.watchdog_s) == ("\u00b0C", 30)


def test_all_of_a_plant_files_errors_come_at_once_each_with_its_key(tmp_path):
    text = """
        watchdog = 5
        [cv]
        Y = { inital = 1, noise = nan }
        [mv]
        U = { limits = [10, 20] }
        Watchdog = {}
        [model]
        Y.U = "1/2s"
    """
    with pytest.raises(BadInput) as error:
        read_plant(saved(tmp_path, text))
    found = dict(line.split(": ", 2)[1:] for line in str(error.value).splitlines())
    assert found.keys() == {
        *("watchdog", "cv.Y.inital", "cv.Y.noise", "mv.U.limits", "mv.Watchdog"),
        *("model.time_unit", "model.Y.U", "model.Y.Watchdog"),
    }
    assert found["cv.Y.inital"] == "unknown key; did you mean initial? (line 4)"
    lines = {key: re.search(r"\(line (\d+)\)$", message)[1] for key, message in found.items()}
    assert [lines[key] for key in ("watchdog", "mv.Watchdog", "model.Y.U")] == ["2", "7", "9"]
    assert lines["model.time_unit"] == "8"  # a missing key is placed at its table


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("version = 2", "newer Steadyloop"),
        ("[cv", "not valid TOML"),
        ("", r"add a \[cv\] table"),
        ("cv = 3\nmodel = []", "write a table"),
        ("a." * 2000 + "b = 1", "nested deeper"),
        ("```toml\n[cv]\n```", "remove the ``` lines"),
        ("[loop.a]", "controller's configuration"),
        ("#" * 5_000_000, "larger than 4 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_an_unusable_plant_file_is_named(tmp_path, text, advice):
    with pytest.raises(BadInput, match=f"file.toml: .*{advice}"):
        read_plant(saved(tmp_path, text))


def test_a_wrong_plant_name_or_path_gets_help(tmp_path):
    with pytest.raises(BadInput, match="did you mean wood-berry"):
        find_plant("woodbery")
    for path in (tmp_path, tmp_path / "missing.toml"):
        with pytest.raises(BadInput, match="a file that can be read"):
            find_plant(str(path))


def scripted(tmp_path, text):
    return Bench(script=read_script(saved(tmp_path, text), Bench().site))


def test_the_manuals_script_acts_at_its_own_times_even_when_nobody_looks(tmp_path):
    bench = scripted(tmp_path, example("emulator-faults.md"))
    expected = 0.5 + 0.35 * 4.9 * (1 - math.exp(-(19 - 3.4) / 13.2))
    assert bench.at(29 * 60)["Column.xB"] == pytest.approx(expected, abs=1e-9)
    statuses = [bench.at(60 * t).site.read("Column.xD").status for t in (29.9, 30, 34.9, 35)]
    assert statuses == ["Good", "BadSensorFailure", "BadSensorFailure", "Good"]


def test_back_to_back_faults_leave_no_gap_in_whatever_order_they_are_written(tmp_path):
    event = '[[event]]\nat = "{} s"\nfor = "5 s"\nset.Column.xD.Fault.NaN = true\n'
    bench = scripted(tmp_path, event.format(10) + event.format(5))
    is_nan = [math.isnan(bench.at(t)["Column.xD"]) for t in (4, 5, 10, 15)]
    assert is_nan == [False, True, True, False]


@pytest.mark.parametrize(
    ("event", "advice"),
    [
        ('at = 5\nset = { "Column.Feed" = 1 }', "a number and a unit"),
        ('at = "5 s"', "give at"),
        ('at = "5 s"\nset = { "Column.xD.Fault.Freez" = true }', "mean Column.xD.Fault.Freeze"),
        ('at = "5 s"\nset = { "Column.xD.Fault.Freeze" = 1 }', "true or false"),
        ('at = "5 s"\nset = { "Column.xD" = 1 }', "read-only"),
        ('at = "5 s"\nset = { "Column.Feed" = 99 }', "from 0 to 5"),
        ('at = "5 s"\nset = { "Clock.AdvanceTo" = 99 }', "cannot move it"),
    ],
)
def test_a_mistake_in_a_script_is_found_before_the_start(tmp_path, event, advice):
    with pytest.raises(BadInput, match=f"event 1: .*{advice}"):
        scripted(tmp_path, f"[[event]]\n{event}")


def test_all_of_a_scripts_errors_come_at_once_each_with_its_line(tmp_path):
    text = """[[event]]
        at = '''
        5 s'''
        set = { "Column.Feed" = 99 }
        [[event]]
        fro = "5 s"
        [event.set]
        Column.Feed = 1
        Column.Fed = 1
    """
    with pytest.raises(BadInput) as error:
        scripted(tmp_path, text)
    assert set(re.findall(r"toml: (event \d: \S+): .*line (\d+)", str(error.value))) == {
        ("event 1: set.Column.Feed", "4"),
        ("event 2: at", "5"),
        ("event 2: fro", "6"),
        ("event 2: set.Column.Fed", "9"),
    }
