"""`steadyloop run` as processes: what happens when each of them dies, hangs or is told to stop."""

import os
import signal
import socket
import subprocess
import sys

import pytest

from controller.config.examples import example
from controller.config.load import load
from controller.ipc.channel import private_socket_path
from controller.parallel import LEAST_SHARE, cores
from controller.supervisor.child import Child
from controller.supervisor.supervisor import worker_count
from tests.support.emulator import emulator, tags
from tests.support.service import Service, is_alive, service, wait_until

CONFIG = """
[station]
security = "none"
workers = 2

[plant.process]
endpoint = "{endpoint}"
security = "none"
namespace = "urn:steadyloop:emulator"
timeout = "20 s"
"""
LOOP = """
[loop.l{n}]
plant = "process"
period = "100 ms"
start_in = "auto"
resume_within = "10 min"
on_bad_measurement = {{ coast_for = "10 min" }}
cv.y = {{ tag = "Plant{n}.Y", range = [0, 100], setpoint = 50 }}
mv.u = {{ tag = "Plant{n}.U", limits = [0, 100] }}
model = {{ time_unit = "s", y.u = "exp(-0.1s) / (0.4s + 1)" }}
law = {{ type = "imc", filter_time = "0.3 s" }}
"""


@pytest.fixture(scope="module")
def plant():
    with emulator("short-lag", "--copies", 3, "--speed", 600) as running:
        yield running


def config(plant, loops=2):
    loops = (LOOP.format(n=n) for n in range(1, loops + 1))
    return CONFIG.format(endpoint=plant.endpoint) + "".join(loops)


def run(path):
    command = [sys.executable, "-m", "controller", "run", str(path)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


async def rejects_a_load(plant, load):
    async with tags(plant.endpoint) as field:
        for n in (1, 2):
            await field.write(f"Plant{n}.U.Load", load)
        for n in (1, 2):
            await field.wait_for(f"Plant{n}.U", lambda u: abs(u + load - 55) < 0.2)


async def test_each_process_is_restarted_alone_while_the_others_control_on(plant, tmp_path):
    with service(tmp_path, config(plant)) as running:
        first = running.pids()
        async with running.operator() as operator:
            for name in ("l1", "l2"):
                await operator.write(f"{name}.y.Setpoint", 55.0)
        await rejects_a_load(plant, 0.0)

        os.kill(first["worker-0"], signal.SIGKILL)
        await rejects_a_load(plant, 3.0)
        second = running.pids()
        os.kill(first["station"], signal.SIGKILL)
        await rejects_a_load(plant, -3.0)
        wait_until(lambda: running.pids() != second, "a new station")
        last = running.pids()
        assert {name for name in first if first[name] != second[name]} == {"worker-0"}
        assert {name for name in first if second[name] != last[name]} == {"station"}

        running.reload(config(plant, loops=3))  # held until the new station can take it
        wait_until(lambda: any(e["loops"] == 2 for e in running.events("loops assigned")), "l3")
        assert running.stop(signal.SIGINT) == 0
        assert "Traceback" not in running.log()


def test_a_second_start_is_refused_and_nothing_outlives_a_kill(plant, tmp_path):
    with service(tmp_path, config(plant)) as running:
        second = run(running.config)
        assert second.returncode == 1
        assert f"running on {tmp_path / 'data'} (process {running.process.pid})" in second.stderr
        if sys.platform == "linux":  # even a child that cannot act
            os.kill(running.pids()["worker-1"], signal.SIGSTOP)
        assert running.stop(signal.SIGKILL) == -signal.SIGKILL


def test_systemd_is_told_of_readiness_life_and_the_stop(plant, tmp_path):
    with private_socket_path() as path, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(path))
        systemd.settimeout(120)
        running = Service(tmp_path, config(plant))
        command = [sys.executable, "-m", "controller", "run", str(running.config)]
        with subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": str(path)}) as process:
            try:
                while systemd.recv(100) != b"READY=1":
                    pass
                socket.create_connection(("127.0.0.1", running.endpoint.rpartition(":")[2])).close()
                assert systemd.recv(100) == b"WATCHDOG=1"
            finally:
                process.terminate()
            while systemd.recv(100) != b"STOPPING=1":
                pass
    assert process.returncode == 0


def test_a_port_in_use_ends_the_service_with_a_message_before_any_write(plant, tmp_path):
    stopped = Service(tmp_path, config(plant))
    port = int(stopped.endpoint.rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)):
        done = run(stopped.config)
    assert done.returncode == 1
    assert any(line.startswith("error: ") and str(port) in line for line in done.stderr.split("\n"))
    assert "Traceback" not in done.stderr
    assert "link up" not in done.stderr


def test_a_loop_that_is_unstable_on_its_model_is_refused(plant, tmp_path):
    text = config(plant).replace('"imc", filter_time = "0.3 s"', '"pid", gain = 50')
    done = run(Service(tmp_path, text).config)
    assert done.returncode == 2
    assert "loop.l1.law" in done.stderr
    assert "unstable" in done.stderr
    assert not (tmp_path / "data").exists()


@pytest.mark.skipif(cores() < 2 or sys.platform != "linux", reason="it takes a spare core")
def test_the_worker_that_a_large_file_starts_early_runs_its_loops_or_ends_with_a_refusal(tmp_path):
    count = 2 * LEAST_SHARE
    with emulator("long-lag", "--copies", count) as plant:
        loops = "".join(LOOP.format(n=n) for n in range(1, count + 1)).replace("100 ms", "1 s")
        text = CONFIG.format(endpoint=plant.endpoint) + loops
        # A process left behind would keep the pipe open, and `run` would time out.
        done = run(Service(tmp_path, text.replace('"0.3 s"', '"soon"', 1)).config)
        assert (done.returncode, "Traceback" in done.stderr) == (2, False)
        with service(tmp_path, text) as running:
            wait_until(lambda: len(running.events("link up")) == 2, "both workers' first scans")
            assert sum(event["loops"] for event in running.events("loops assigned")) == count
            assert not running.events("process ended; restarting it")


def test_a_hung_process_is_killed_and_started_again(tmp_path):
    child = Child("worker", "controller.scan", [str(tmp_path / "absent.sock"), "0"], 5.0)
    try:
        wait_until(lambda: child.tend(0) or child.ready, "the first beat")
        pid = child.pid
        os.kill(pid, signal.SIGSTOP)
        assert wait_until(lambda: child.tend(1.0), "the kill") == -signal.SIGKILL
        assert not is_alive(pid)
        assert wait_until(lambda: child.tend(0) or child.pid, "the restart") != pid
    finally:
        child.signal(signal.SIGKILL)
        child.await_exit(0)


def test_workers_are_added_for_load_and_never_beyond_the_cores(plant, tmp_path):
    def count(text, cores):
        return worker_count(load(Service(tmp_path, text).config), cores)

    many = config(plant, loops=100).replace("workers = 2", "").replace("100 ms", "10 ms")
    assert count(example("wood-berry"), cores=8) == 1
    assert (count(many, cores=8), count(many, cores=2)) == (3, 2)
    assert count(config(plant), cores=1) == 2


async def test_after_a_kill_the_loops_control_on_with_their_cached_designs(plant, tmp_path):
    with service(tmp_path, config(plant).replace("setpoint = 50", "setpoint = 55")) as running:
        wait_until(lambda: running.events("designs cached"), "the cache")
        running.stop(signal.SIGKILL)
        running.start()
        await rejects_a_load(plant, 3.0)
        (event,) = wait_until(lambda: running.events("cached designs in use"), "the log")
        assert event["loops"] == 2
        running.stop()
    replay = [sys.executable, "-m", "controller", "replay", str(running.config)]
    assert subprocess.run(replay, capture_output=True, timeout=200).returncode == 0
