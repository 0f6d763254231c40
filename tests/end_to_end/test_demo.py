import os
import pty
import re
import shlex
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from controller.cli.demo import command
from controller.demo.demo import _free_ports
from controller.errors import InputError
from tests.support.demo import demo
from tests.support.service import free_port, is_alive, live_processes, wait_until


def children(process):
    return [pid for pid, parent in live_processes().items() if parent == process.pid]


def command_line(pid):
    if (path := Path(f"/proc/{pid}/cmdline")).exists():
        return path.read_text()
    return subprocess.check_output(["ps", "-ww", "-o", "args=", "-p", str(pid)], text=True)


def line_matching(process, pattern):
    return next(match for line in process.stdout if (match := re.search(pattern, line)))


def test_the_column_follows_the_demo_then_the_user_and_ctrl_c_leaves_nothing(tmp_path):
    pipe = subprocess.PIPE
    options = {"stdout": pipe, "stderr": pipe, "text": True}
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,  # so it must find another
        demo(tmp_path, plant_port=taken.getsockname()[1], **options) as process,
    ):
        line_matching(process, r"Console: +http://127\.0\.0\.1:\d+")
        advice = line_matching(process, r".* set composition\.xD\.Setpoint 95\.3 .*")[0]
        line_matching(process, r"auto  xD 96\.[89]\d \(setpoint 97\)")
        subprocess.run(shlex.split(advice), check=True)
        line_matching(process, r"xD 95\.\d+ \(setpoint 95\.3\)")
        started = children(process)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == ""
    assert (process.returncode, len(started)) == (0, 3)
    assert not any(map(is_alive, started))
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_gets_a_plot_and_the_duration_ends_it(tmp_path):
    screen, terminal = pty.openpty()
    with demo(tmp_path, "blending-tank", "--duration", "3 s", stdout=terminal) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError), os.fdopen(screen, "rb", 0) as output:
            while chunk := output.read(4096):
                shown += chunk
        assert process.wait() == 0
    assert "blend: auto at" in shown.decode()
    assert "Concentration   - setpoint" in shown.decode()


def test_the_demo_outlives_its_station(tmp_path):
    ports = {name: free_port() for name in ("console", "opcua", "plant")}
    options = [f"--{name}-port={port}" for name, port in ports.items()]
    with demo(tmp_path, *options, stdout=subprocess.PIPE, text=True) as process:
        line_matching(process, "Console: .*:{console}$".format(**ports))
        line_matching(process, r":{opcua} \(operators\), .*:{plant} \(plant".format(**ports))
        line_matching(process, r"\(setpoint 97\)")
        for pid in children(process):
            if "controller.station" in command_line(pid):
                os.kill(pid, signal.SIGKILL)
        line_matching(process, "The station is away")
        line_matching(process, r"auto  xD .* \(setpoint 9[67]")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def test_a_killed_demo_leaves_no_process(tmp_path):
    with demo(tmp_path, stdout=subprocess.PIPE, text=True) as process:
        started = wait_until(lambda: (found := children(process))[2:] and found, "its children")
    wait_until(lambda: not any(map(is_alive, started)), "their end")


def test_a_port_that_was_asked_for_has_no_substitute():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"--console-port {port}: address already in use"):
            _free_ports({"console": port})


def test_a_duration_without_a_unit_is_refused():
    error = CliRunner().invoke(command, ["--duration", "30"]).exception
    assert str(error).startswith("--duration: 30 has no unit")
