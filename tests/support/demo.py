"""`steadyloop demo` as a process, kept off its usual ports, which may be anybody's."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.service import free_port

_ON_OTHER_PORTS = """
import runpy, sys
from controller.demo import demo
demo.USUAL_PORTS = {ports}
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""
_SHAPING_THE_RUN = ("PYTHONPATH", "FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE")


@contextmanager
def demo(folder, *arguments, python=sys.executable, plant_port=None, **options):
    """Runs the `steadyloop` program that is installed beside `python`."""
    ports = {"plant": plant_port or free_port(), "opcua": free_port(), "console": free_port()}
    program = Path(python).with_name("steadyloop")
    line = [python, "-c", _ON_OTHER_PORTS.format(ports=ports), program, "demo", *arguments]
    env = {name: value for name, value in os.environ.items() if name not in _SHAPING_THE_RUN}
    env |= {"TMPDIR": str(folder), "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(line, cwd=folder, env=env, **options) as process:
        try:
            yield process
        finally:
            process.kill()
