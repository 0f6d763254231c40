"""The benchmarks still run, and still refuse unfair work. No test here looks at a speed."""

import re
from dataclasses import replace

import pytest
from click.testing import CliRunner

from benchmarks import __main__ as command
from benchmarks import capacity, lateness, release, scale, steps
from benchmarks.peers import tag_by_tag
from benchmarks.peers.bare_dmc import BareDmc
from benchmarks.problems import WOOD_BERRY, coupled, sparse_unit
from benchmarks.report import Row, Unsound, verdict
from benchmarks.rig import running_singles, single_loops, single_plants
from plant_emulator.catalogue import BUILT_IN
from plant_emulator.clock import Clock
from plant_emulator.registers import Registers
from plant_emulator.site import Site
from plant_emulator.unit import Options
from tests.support.emulator import tags


@pytest.mark.parametrize("problem", [WOOD_BERRY, coupled(4)], ids=["wood-berry", "4x4"])
def test_the_bare_peer_makes_the_same_moves_at_active_limits(problem):
    found = steps.race(problem, BareDmc(problem), scans=60, rounds=2)
    assert found.difference < 1e-6
    assert found.at_limit > 0.2


def test_the_large_unit_is_as_the_docs_describe_it():
    unit = sparse_unit(40, 80)
    cvs = unit.loop()["cv"].values()
    assert (unit.gain != 0).mean() == pytest.approx(0.15, abs=0.01)
    assert (unit.lag.min(), unit.lag.max(), unit.delay.max()) == (8, 50, 15)
    assert sum("setpoint" in cv for cv in cvs) == 13
    assert [sum(cv.get("priority") == rank for cv in cvs) for rank in (1, 2, 3)] == [23, 22, 22]


def test_a_race_runs_the_source_that_it_was_given(tmp_path):
    unit = sparse_unit(3, 6)
    (cost,) = release.raced([release.TODAY], unit.loop(), unit, scans=20, rounds=1)
    assert (len(cost.steps_s), cost.error > 0) == (20, True)
    with pytest.raises(Unsound, match="in place of"):
        release.raced([tmp_path], unit.loop(), unit, scans=1, rounds=1)


def test_a_peer_that_solves_another_problem_is_refused():
    other = BareDmc(replace(WOOD_BERRY, move_suppression=0.02))
    with pytest.raises(Unsound, match="moves differ"):
        steps.race(WOOD_BERRY, other, scans=60, rounds=1)


@pytest.mark.parametrize("most", [3, 45, 99, 100, 170, 900])
def test_the_search_reports_a_count_that_held_and_is_near_the_most(most):
    assert most / 1.1 <= capacity.largest(lambda count: count <= most, 100, 1.1) <= most


def test_a_lost_tick_is_as_late_as_the_next_scan():
    ticks = [(7, 100.002), (8, 100.1), (10, 100.33)]
    assert lateness.lateness(ticks, 0.1) == pytest.approx([0.002, 0, 0.13, 0.03])


def test_the_table_reports_a_miss_and_a_row_that_could_not_be_measured(monkeypatch):
    def unsound(quick):
        raise Unsound("no peer")

    monkeypatch.setitem(command.ROWS, "loops", lambda _: [Row("a", "1", "2", "3", verdict(False))])
    monkeypatch.setitem(command.ROWS, "scale", unsound)
    result = CliRunner().invoke(command.main, ["--quick", "loops", "scale"])
    assert "| a | 1 | 2 | 3 | **missed** |\n| scale | not measured: no peer |" in result.stdout
    assert result.exit_code == 1


async def test_the_script_controls_the_plant():
    with single_plants(2, 0.1) as endpoint:
        await tag_by_tag.holds(endpoint, 2, period_s=0.1, seconds=0.1)
        async with tags(endpoint) as plant:
            assert await plant.read("Plant2.U.Applied") > 55


@pytest.mark.parametrize("kind", ["arrays", "modbus"])
def test_each_kind_of_tag_reaches_the_loops_own_copy(kind):
    site = Site(BUILT_IN["long-lag"](), Options(), Clock(None, True), copies=3)
    names = {str(entry): entry.name for entry in Registers(site).entries}
    for name, array in site.arrays.items():
        names |= {f"{name}[{k}]": f"{u.prefix}.{name[7:]}" for k, u in enumerate(array.units)}
    used, singles = (
        re.findall(r'(?:tag|readback) = "(.*?)"', single_loops(3, 1.0, each))
        for each in (kind, "single")
    )
    assert [names[tag] for tag in used] == singles != []


def test_the_rig_measures_the_real_service(monkeypatch):
    monkeypatch.setattr("benchmarks.rig.STATION_BEHIND_S", 60)
    monkeypatch.setattr("benchmarks.rig.SETTLE_S", 120)
    monkeypatch.setattr(lateness, "PERIOD_S", 0.25)
    coast = 'on_bad_measurement = { coast_for = "1 min" }\n'  # through a busy machine's stalls
    loops = single_loops(2, 0.25).replace("resume_within", f"{coast}resume_within")
    monkeypatch.setattr("benchmarks.rig.single_loops", lambda *_: loops)
    with running_singles(2, 0.25) as rig:
        row = lateness.pressed(rig, seconds=2)
        endurance = scale.endured(rig, seconds=1)
        assert rig.mean_tick_s(0) > 0
    assert "OPC UA" in row.work
    assert "console" in row.work
    assert endurance.sound
    assert endurance.peak_bytes > 0
