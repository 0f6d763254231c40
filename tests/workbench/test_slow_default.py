"""A default tuning that leaves most of the plant's speed unused points to `tune`."""

import pytest

from tests.support.configs import bare_loop, saved, steadyloop
from tests.support.tuning import scenario

LONG_LAG = "18 exp(-4s) / ((2000s + 1)(4s + 1))"


@pytest.mark.parametrize(
    ("model", "law", "is_slow"),
    [
        (LONG_LAG, 'type = "imc"', True),
        (LONG_LAG, 'type = "dmc"', True),
        (LONG_LAG, 'type = "imc"; filter_time = "600 min"', False),
        ("2 exp(-3s) / (60s + 1)", 'type = "imc"', False),
    ],
)
def test_check_and_simulate_point_to_tune(tmp_path, model, law, is_slow):
    path, events = (
        saved(tmp_path, bare_loop(model, law)),
        scenario(tmp_path, 20, (0, "setpoint.y1 = 1")),
    )
    for done in steadyloop("check", path), steadyloop("simulate", path, "--scenario", events):
        assert ("`steadyloop tune` finds a faster one" in done.out + done.err) == is_slow
