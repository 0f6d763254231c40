"""`steadyloop excite` as a process, judged by what the emulator saw."""

import csv
import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from itertools import groupby, pairwise

import pytest

from controller.config.load import load
from controller.excite.record import latest_scan
from controller.supervisor.instance import is_running
from tests.support.configs import steadyloop
from tests.support.emulator import emulator, tags
from tests.support.service import Service, service, wait_until

CONFIG = """
[plant.rig]
endpoint = "{endpoint}"
security = "none"
namespace = "urn:steadyloop:emulator"
clock = "plant"

[loop.flow]
period = "1 min"
start_in = "{start_in}"
cv.y = {{ tag = "Plant.Y", range = [0, 100], setpoint = 50 }}
mv.u = {{ tag = "Plant.U", readback = "Plant.U.Applied", limits = [5, 95], max_rate = "2 per min" }}
model = {{ time_unit = "min", y.u = "exp(-1s) / (4s + 1)" }}
law = {{ type = "imc" }}
"""
STEP = ("--signal", "step", "--amplitude", "4")
ENDLESS = (*STEP, "--switching-time", "10 d", "--yes")


def excite(running, *options, stdin=subprocess.DEVNULL):
    return subprocess.Popen(
        [sys.executable, "-m", "controller", "excite", running.config, *options],
        cwd=running.folder,
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finished(process):
    said = process.communicate(timeout=200)[0]
    assert "Traceback" not in said, said
    return process.returncode, said


def record(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def writes(log):
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A running service, whose loop is off between the tests."""
    folder = tmp_path_factory.mktemp("site")
    options = ("--lock-step", "--speed", 6000, "--noise", 0, "--write-log", folder / "writes")
    with (
        emulator("short-lag", *options) as plant,
        service(folder, CONFIG.format(endpoint=plant.endpoint, start_in="off")) as running,
    ):
        running.plant, running.write_log = plant, folder / "writes"
        yield running


def test_nothing_moves_until_someone_agrees(site):
    before = writes(site.write_log)
    code, said = finished(excite(site, *STEP))
    assert (code, "50 to 54" in said, "add --yes" in said) == (2, True, True)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\n")
    code, said = finished(excite(site, *STEP, stdin=terminal))
    os.close(keyboard)
    os.close(terminal)
    assert (code, "not confirmed" in said) == (1, True)
    assert writes(site.write_log) == before


def test_the_record_holds_what_the_plant_got_and_did_and_the_journal_replays(site):
    before = len(writes(site.write_log))
    code, said = finished(excite(site, *STEP, "--yes", "-o", "step.csv"))
    assert code == 0, said
    assert "steadyloop identify step.csv --mv u --cv y --into" in said
    rows, seen = record(site.folder / "step.csv"), writes(site.write_log)[before:]
    assert [(float(row["time_s"]), float(row["u"])) for row in rows[:-1]] == [
        (write["time_s"] - seen[0]["time_s"], write["value"]) for write in seen
    ]
    assert [u for u, _ in groupby(row["u"] for row in rows)] == ["50", "52", "54", "52", "50"]
    # The first move, of 2, is on row 10; a delay of 1 min, then 1 min of a lag of 4 min.
    moved = [float(row["y"]) - float(rows[10]["y"]) for row in rows[11:13]]
    assert moved == pytest.approx([0, 2 * (1 - 2.718282**-0.25)], abs=1e-3)
    assert steadyloop("replay", site.config).code == 0


def test_stairs_reach_the_plant_level_by_level_and_replay(site):
    stairs = ("--signal", "stairs", "--amplitude", "48..54", "--stairs", "3", "--yes")
    code, said = finished(excite(site, *stairs, "--switching-time", "4 min", "-o", "stairs.csv"))
    assert code == 0, said
    levels = [float(u) for u, _ in groupby(row["u"] for row in record(site.folder / "stairs.csv"))]
    assert levels == [50, 52, 54, 52, 50, 48, 50]
    assert steadyloop("replay", site.config).code == 0


def test_the_next_command_for_a_scheduled_loop_stores_the_point_that_was_tested(site):
    assert finished(excite(site, *STEP, "--yes", "-o", "point.csv"))[0] == 0
    points = ", ".join(f"{{ at = {at}, model = {{}} }}" for at in (20, 80))
    schedule = f'schedule = {{ on = "u", point = [{points}] }}\nlaw ='
    path = site.folder / "scheduled.toml"
    path.write_text(site.config.read_text().replace("law =", schedule))
    said = steadyloop("excite", path, "--recover", "-o", site.folder / "again.csv").out
    assert said.endswith(" --at 50\n")
    assert steadyloop(*shlex.split(said.splitlines()[-1])[1:]).code == 0
    assert load(path).loops["flow"].schedule.points == (20, 50, 80)


async def test_a_failed_sensor_aborts_and_leaves_empty_cells(site):
    process = excite(site, *ENDLESS, "-o", "failed.csv")
    async with tags(site.plant.endpoint) as plant:
        await plant.wait_for("Plant.U.Applied", 54, timeout=120)
        await plant.write("Plant.Y.Fault.Status", "BadSensorFailure")
        code, said = finished(process)
        await plant.write("Plant.Y.Fault.Status", "Good")
        assert await plant.read("Plant.U.Applied") == 50
    assert (code, "aborted: y has status BadSensorFailure" in said) == (1, True), said
    rows = record(site.folder / "failed.csv")
    assert [row["y"] == "" for row in rows] == [False] * (len(rows) - 6) + [True] * 6


async def test_ctrl_c_puts_the_mv_back_at_its_rate_and_saves_the_record(site):
    process = excite(site, *ENDLESS, "-o", "interrupted.csv")
    async with tags(site.plant.endpoint) as plant:
        await plant.wait_for("Plant.U.Applied", 54, timeout=120)
    process.send_signal(signal.SIGINT)
    code, said = finished(process)
    assert (code, "an operator aborted it" in said) == (1, True), said
    values = [write["value"] for write in writes(site.write_log)]
    assert (values[-1], max(abs(b - a) for a, b in pairwise(values))) == (50, 2)
    assert record(site.folder / "interrupted.csv")[-1]["u"] == "50"


async def test_a_loop_in_auto_is_refused(site):
    async with site.operator() as station:
        await station.write("flow.RequestedMode", "auto")
        await station.wait_for("flow.Mode", "auto")
    code, said = finished(excite(site, "--yes"))
    assert (code, "is in auto" in said) == (2, True)


def journalled_setpoint(site):
    _, scan = latest_scan(site.folder / "data", "flow")
    return scan.result.setpoint[0]


async def test_a_test_in_auto_ends_when_its_grades_are_good_and_replays(site):
    async with site.operator() as station:
        await station.write("flow.RequestedMode", "auto")
        await station.wait_for("flow.Mode", "auto")
        await station.write("flow.y.Setpoint", 51.0)
        await station.wait_for("flow.y.Value", lambda y: abs(y - 51) < 0.01)
        # The plan is made from the journal, which is a moment behind the tags.
        wait_until(lambda: journalled_setpoint(site) == 51, "the journal")
        options = ("--in-auto", "--amplitude", "y=1.5", "--switching-time", "20 min", "--json")
        options += ("--duration", "14 d")
        before = await station.read("flow.PlantTest.Name")
        plan = steadyloop("excite", site.config, *options, "--dry-run").json["plan"]
        assert plan["cv"]["y"]["expected"] == pytest.approx([49.5, 52.5], abs=0.1)
        assert await station.read("flow.PlantTest.Name") == before

        more = ("--until", "good", "--yes", "-o", "auto.csv")
        code, said = finished(excite(site, *options, *more))
        assert code == 0, said
        assert (await station.read("flow.Mode"), await station.read("flow.y.Setpoint")) == (
            "auto",
            51,
        )
    found = json.loads(said.splitlines()[-1])
    assert (found["test"]["state"], found["test"]["progress"] < 90) == ("complete", True)
    (channel,) = found["grades"]
    assert (channel["grade"], channel["gain"]) == ("good", pytest.approx(1, rel=0.02))
    rows = record(site.folder / "auto.csv")
    assert {row["y.setpoint"] for row in rows} == {"51"}
    # Without noise the grades can be good before the dither has gone both ways.
    assert {row["y.dither"].lstrip("-") for row in rows} == {"0", "1.5"}
    assert steadyloop("replay", site.config).code == 0


async def test_its_own_service_outlives_a_killed_client_until_the_mv_is_back(tmp_path):
    log = tmp_path / "writes"
    with emulator("short-lag", "--lock-step", "--speed", 6000, "--write-log", log) as plant:
        own = Service(tmp_path, CONFIG.format(endpoint=plant.endpoint, start_in="auto"))
        process = excite(own, *ENDLESS)
        try:
            wait_until(lambda: any(write["value"] == 54 for write in writes(log)), "a move", 200)
        finally:
            process.kill()
            process.communicate()
        async with own.operator() as station:
            start = await station.read("flow.Scans")
            await station.wait_for("flow.Scans", lambda scans: scans > start + 300)
            await station.write("flow.PlantTest.Abort", True)
        wait_until(lambda: not is_running(tmp_path / "data"), "the service's end")
    # Auto would have answered the noise.
    assert [u for u, _ in groupby(write["value"] for write in writes(log))] == [50, 52, 54, 52, 50]
    outcome = steadyloop("excite", own.config, "--recover", "-o", tmp_path / "found.csv")
    assert (outcome.code, "an operator aborted it" in outcome.out) == (0, True)
    assert len(record(tmp_path / "found.csv")) == len(writes(log)) + 1
