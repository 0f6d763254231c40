"""The service against an OPC UA stack that shares no code with its own."""

import asyncio
import contextlib
import itertools
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from asyncua.server import binary_server_asyncio

from controller.journal.ledger import read_events
from controller.security.certificates import create
from controller.security.users import Role, Users
from controller.station.opcua.server import serve_opcua
from tests.support.configs import steadyloop
from tests.support.emulator import tags, unhurried_plant
from tests.support.service import free_port, service, wait_until
from tests.support.station import head, loop_text, rig

pytestmark = pytest.mark.tier2

HERE = Path(__file__).parent
PASSWORD = "tall green kettle"
ON_NODE = """
[station]
security = "none"

[plant.plc]
endpoint = "opc.tcp://127.0.0.1:{port}"
namespace = "urn:example:plc"
user = "apc"
password_file = "plc.password"
timeout = "20 s"
heartbeat = "Watchdog"
permissive = "Permissive"

[loop.heat]
period = "0.25 s"
start_in = "auto"
on_bad_measurement = {{ coast_for = "1 min" }}
cv.T = {{ tag = "Temperature", range = [0, 100], setpoint = 60 }}
mv.Q = {{ tag = "Heater", limits = [0, 1000], max_rate = "80 per s" }}
model = {{ time_unit = "s", T.Q = "0.1 / (0.6s + 1)" }}
law = {{ type = "imc", filter_time = "0.6 s" }}

[loop.flow]
period = "0.25 s"
start_in = "auto"
on_bad_measurement = {{ coast_for = "1 min" }}
cv.F = {{ tag = "Flow", range = [0, 1000], setpoint = 300 }}
mv.V = {{ tag = "Valve", limits = [0, 100] }}
model = {{ time_unit = "s", F.V = "12 / (0.7s + 1)" }}
law = {{ type = "imc", filter_time = "0.6 s" }}
"""


@contextlib.contextmanager
def node(script, folder, *arguments, **env):
    """Yields a function that sends the script a line and returns its answer."""
    assert (HERE / "node_modules").is_dir(), "node-opcua is not installed: run .ci/tools"
    command = ["node", HERE / script, folder, *map(str, arguments)]
    env = os.environ | {"XDG_CONFIG_HOME": str(folder)} | env
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env) as process:

        def ask(**settings):
            print(json.dumps(settings) if settings else "", file=process.stdin, flush=True)
            for line in process.stdout:
                if line.startswith("ANSWER "):
                    return json.loads(line.removeprefix("ANSWER "))
                print(line, end="")
            raise AssertionError(f"{script} ended with {process.wait()}")

        try:
            yield ask
        finally:
            process.kill()


def identity(folder):
    certificate, _ = create(folder / "pki", "station", (), 30, None)
    (folder / "pki/trusted").mkdir(exist_ok=True)
    return certificate.with_suffix(".der")


def test_loops_close_on_its_encrypted_server_with_its_types_and_limits(tmp_path):
    port, password = free_port(), tmp_path / "plc.password"
    text = ON_NODE.format(port=port)
    (config := tmp_path / "check.toml").write_text(text)
    with node("plant.js", tmp_path / "plc", port, identity(tmp_path), PLC_PASSWORD=PASSWORD) as ask:
        certificate = ask()["certificate"]

        def check():
            outcome = steadyloop("check", config, "--online")
            return outcome.code, outcome.out + outcome.err

        password.write_text("not the password")
        code, said = check()
        assert code != 0
        assert "not trusted" in said
        shutil.copy(certificate, tmp_path / "pki/trusted")
        code, said = check()
        assert code != 0
        assert "password" in said
        password.write_text(PASSWORD)
        code, said = check()
        assert code == 0, said
        assert not any(ask()["written"].values())

        def settled():
            now = ask()["tags"]
            # At rest these inputs, and no others, give 60 degrees and a flow of 300.
            return abs(now["Heater"] - 600) <= 1 and abs(now["Valve"] - 30) < 0.1

        with service(tmp_path, text) as running:
            wait_until(settled, lambda: f"no steady state: {ask()['tags']}")
            wait_until(lambda: abs(ask()["tags"]["Temperature"] - 60) < 0.15, "60 degrees")
            wait_until(lambda: abs(ask()["tags"]["Flow"] - 300) < 1.5, "a flow of 300")
            assert running.stop() == 0
        written = ask()["written"]
    assert max(abs(b - a) for a, b in itertools.pairwise([500, *written["Heater"]])) == 20
    assert set(written["Watchdog"]) == {False, True}
    assert PASSWORD not in running.log()


def test_its_server_is_not_trusted_while_it_says_that_it_is_unfit(tmp_path):
    port = free_port()
    (tmp_path / "plc.password").write_text(PASSWORD)
    text = ON_NODE.format(port=port)
    (config := tmp_path / "check.toml").write_text(text)
    with node("plant.js", tmp_path / "plc", port, identity(tmp_path), PLC_PASSWORD=PASSWORD) as ask:
        shutil.copy(ask(state="Running", level=1)["certificate"], tmp_path / "pki/trusted")
        outcome = steadyloop("check", config, "--online")
        assert (outcome.code, "ServiceLevel is 1" in outcome.err) == (1, True)
        ask(state="Running", level=255)
        with service(tmp_path, text) as running:
            wait_until(lambda: ask()["written"]["Heater"], "a first write")
            ask(state="CommunicationFault", level=255)
            wait_until(lambda: "state is CommunicationFault" in running.log(), "the fault")
            written = ask()["written"]
            ask(state="Running", level=0)
            wait_until(lambda: "ServiceLevel is 0" in running.log(), "the next fault")
            assert ask(state="Running", level=255)["written"] == written
            wait_until(lambda: ask()["written"] != written, "control to go on")


async def test_its_encrypted_client_browses_writes_subscribes_and_acknowledges(tmp_path):
    station = identity(tmp_path)
    Users(tmp_path / "users.toml").add("anna", Role.OPERATOR, PASSWORD)
    with unhurried_plant() as plant:
        text = head(plant_port=plant.port, security="sign-and-encrypt", lock_step=True)
        text += loop_text(period="0.2 s", prefix="Plant")
        text = text.replace('filter_time = "3 s"', 'filter_time = "1 s"')
        with service(tmp_path, text) as running:
            arguments = (tmp_path / "hmi", running.endpoint, station, tmp_path / "pki/trusted")
            with node("operator.js", *arguments, ANNA_PASSWORD=PASSWORD) as ask:
                assert "BadUserAccessDenied" in ask()
                assert ask() == [10, 90]
                statuses = [
                    "Good",
                    "BadOutOfRange",
                    "BadUserAccessDenied",
                    "BadNotWritable",
                    "Good",
                ]
                assert ask() == statuses
                values = ask()
                assert values[0] == pytest.approx(50, abs=0.2)
                assert any(51 < value < 54 for value in values)
                async with tags(plant.endpoint) as field:
                    assert await field.read("Plant.Y.True") > 54
                    await field.write("Plant.Y.Fault.Status", "BadSensorFailure")
                trip = ask()
                assert "BadSensorFailure" in trip["message"]
                shown = [trip[key] for key in ("source", "severity", "active", "acknowledged")]
                assert shown == ["flow", 900, True, False]
                assert ask() == "Good"
    events = read_events(tmp_path / "data", kinds=("write", "refusal", "acknowledged"))
    audited = {(event.kind, event.user, event.new) for event in events}
    assert {("write", "anna", "55.0"), ("refusal", "anna", "500.0")} <= audited
    assert "acknowledged" in {kind for kind, user, _ in audited if user == "anna"}


async def test_its_deadbands_and_event_filters_are_honoured(tmp_path, monkeypatch):
    monkeypatch.setattr(binary_server_asyncio, "UaProcessor", binary_server_asyncio.UaProcessor)
    port, bad = free_port(), "BadSensorFailure"
    async with (
        rig(tmp_path, head(port) + loop_text(start_in="off", period="1 h")) as r,
        asyncio.TaskGroup() as tasks,
        serve_opcua(r.station, tasks),
    ):
        worker = await r.worker()
        await worker.scan(cv=50.0)
        with node("subscriber.js", tmp_path, f"opc.tcp://127.0.0.1:{port}") as ask:

            async def seen_once(name, last):
                async with asyncio.timeout(60):
                    while (seen := await asyncio.to_thread(ask))[name][-1:] != [last]:
                        await asyncio.sleep(0.02)
                return seen

            await seen_once("all", 50)
            for value in range(51, 59):
                await worker.scan(cv=float(value))
                await seen_once("all", value)
            await worker.scan(status=bad)
            await seen_once("like", "signal y")
            await asyncio.to_thread(ask, refresh=True)
            await seen_once("none", "RefreshEndEventType")
            await worker.scan(cv=58.0)
            seen = await seen_once("like", "signal y")
    assert seen["absolute"] == [50, 53, 56, bad, 58]
    assert seen["percent"] == [50, 54, 58, bad, 58]
    assert seen["text"] == "BadFilterNotAllowed"
    start, end = "RefreshStartEventType", "RefreshEndEventType"
    assert seen["none"] == [start, end]
    assert seen["active"] == ["signal y", start, "signal y", end]
    assert seen["ofType"] == seen["like"] == [*seen["active"], "signal y"]
