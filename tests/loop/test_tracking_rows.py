"""A retune rebuilds a law from the latest samples."""

from controller.config.loops import build_loop
from controller.loop import tracking
from controller.loop.measurements import no_measurements
from controller.loop.tracking import RECENT_SAMPLES, Tracking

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
