"""The samples that a law is shown, of which the latest serve a retune."""

import numpy as np
import pytest

from controller.config.loops import build_loop
from controller.loop import tracking
from controller.loop.measurements import no_measurements
from controller.loop.tracking import RECENT_SAMPLES, Row, Tracking

LOOP = {
    "period": "1 s",
    "cv": {"y": {"range": [0, 100]}},
    "mv": {"u": {"limits": [0, 100]}},
    "model": {"time_unit": "s", "y": {"u": "1 / (10s + 1)"}},
    "law": {"type": "imc"},
}


def test_exactly_the_latest_samples_are_kept_in_order():
    loop = build_loop("loop", LOOP).loop
    measurements = no_measurements(loop.spec)
    rows = [
        tracking.row_of(measurements, (float(k),), (), ("",)) for k in range(2 * RECENT_SAMPLES)
    ]
    kept = tracking.catch_up(loop.law, Tracking(), rows[0], 0)
    for count, row in enumerate(rows, 1):
        kept = tracking.observe(loop.law, kept, row)
        assert list(kept.rows()) == rows[:count][-RECENT_SAMPLES:]
    assert len(kept.older) * len(kept.recent) == RECENT_SAMPLES  # and no more are stored


@pytest.mark.parametrize("law", ["imc", "dmc"])
def test_plain_numbers_give_a_law_the_bits_that_a_sample_would(law):
    paths = {"u": "2 exp(-2s) / (9s + 1)", "v": "1 / (7s + 1)", "d": "1 / (5s + 1)"}
    table = LOOP | {
        "cv": dict.fromkeys("yz", LOOP["cv"]["y"]),
        "mv": dict.fromkeys("uv", LOOP["mv"]["u"]),
        "dv": {"d": {"range": [0, 100]}},
        "model": {"time_unit": "s", "y": paths, "z": paths | {"v": "-3 / (4s + 1)"}},
        "law": {"type": law},
    }
    law, random, kept = build_loop("loop", table).loop.law, np.random.default_rng(1), Tracking()
    for _ in range(300):
        cv, setpoint, mv, dv = (tuple(random.uniform(0, 100, n).tolist()) for n in (2, 2, 2, 1))
        stale, is_open, inhibited, idle, clamped = (random.random(5) < 0.1).tolist()
        flags = not is_open, inhibited, (0,) * idle, (1,) * clamped
        row = Row(cv, (True, not stale), setpoint, mv, dv, *flags)
        kept = tracking.catch_up(law, kept, row, 0)
        expected, kept = law.observe(kept.state, row.sample()), tracking.observe(law, kept, row)
        assert kept.state.keys() == expected.keys()
        assert kept.state["estimate"].tobytes() == expected["estimate"].tobytes()
    assert law.observe_numbers(kept.state, cv + setpoint + mv + dv)
