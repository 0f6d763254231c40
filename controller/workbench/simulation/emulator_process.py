"""Runs the emulator as a child process that cannot be left behind."""

import contextlib
import re
import subprocess
import sys
from collections.abc import Iterator

from controller.errors import InputError, SteadyloopError


@contextlib.contextmanager
def running_emulator(plant: str, *options: str, port: int = 0) -> Iterator[str]:
    """Yields its endpoint. Port 0 is any free one."""
    command = [sys.executable, "-P", "-m", "plant_emulator", *options, "--port", str(port)]
    with subprocess.Popen(
        # Its standard input closes however this process ends, even by kill -9.
        [*command, "--exit-with-stdin", "--", plant],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,  # so that Ctrl-C stops its user first
    ) as process:
        try:
            yield _endpoint(process)
        finally:
            process.terminate()
            try:
                process.wait(3)
            except subprocess.TimeoutExpired:
                process.kill()


def _endpoint(process: subprocess.Popen[str]) -> str:
    said = []
    for line in process.stdout or ():
        if serving := re.match(r"Serving .* at (opc\.tcp://\S+)", line):
            return serving[1]
        said.append(line.removeprefix("Error: ").rstrip())
    failure = InputError if process.wait() == InputError.exit_code else SteadyloopError
    raise failure("the emulator did not start: " + "\n".join(said))
