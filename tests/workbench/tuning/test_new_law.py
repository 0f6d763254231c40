"""A law that is only listed in the catalogue can be configured and tuned."""

import json
import subprocess
import sys

from tests.support.configs import bare_loop, saved
from tests.support.tuning import scenario

# The schema is built from the catalogue on import, so this needs a process of its own.
WITH_A_NEW_LAW = """
import runpy
from controller.laws.catalogue import LAWS
LAWS["novel"] = LAWS["pid"]
runpy.run_module("controller", run_name="__main__")
"""


def test_tune_searches_the_keys_that_a_new_law_declares(tmp_path):
    path = saved(tmp_path, bare_loop("2 exp(-3s) / (10s + 1)", 'type = "novel"\ngain = 0.1'))
    events = scenario(tmp_path, 80, (0, "setpoint.y1 = 1"))
    words = ["tune", path, "--output", path, "--scenario", events, "--mismatch", "0", "--json"]
    done = subprocess.run([sys.executable, "-c", WITH_A_NEW_LAW, *words], capture_output=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["law"].keys() >= {"gain", "integral_time"}
    assert result["peak_sensitivity"] <= 1.6
    assert result["error"] < result["start"]["error"] / 2
