"""The arrays agree with the scans as `History` decodes them, one by one."""

import math
import sqlite3

import numpy as np
import pytest

from controller.errors import InputError, SteadyloopError
from controller.journal.history import History
from controller.journal.series import CONSTRAINTS, LIMITS, MODES, read_series
from controller.loop.spec import Mode
from tests.support.recorded import START, checkpoint, record, scanned
from tests.support.recorder import Recorder

UNIT = {
    "period": "1 s",
    "start_in": "auto",
    "cv": {"y": {"range": [0, 100], "zone": [45, 52]}},
    "mv": {"u": {"limits": [20, 80], "cost": -2, "max_rate": "0.1/s"}},
    "dv": {"feed": {"range": [0, 100]}},
    "model": {"time_unit": "s", "y": {"u": "2 exp(-3s) / (10s + 1)", "feed": "1 / (5s + 1)"}},
    "law": {"type": "dmc"},
}


def test_every_column_of_an_optimising_loop(tmp_path):
    plant = Recorder(UNIT, noise=0.05).run(100)
    plant.command("mode", "", "manual").run(20).store(tmp_path)
    series = read_series(tmp_path, "loop")
    with History(tmp_path) as history:
        scans = list(history.between("loop"))
    results = [scan.result for scan in scans]
    assert series.time.tolist() == [scan.time for scan in scans]
    for name in ("cv", "setpoint", "prediction_error", "applied", "output", "cost_rate"):
        np.testing.assert_array_equal(getattr(series, name), [getattr(r, name) for r in results])
    assert series.dv[:, 0].tolist() == [scan.inputs.dv[0].value for scan in scans]
    assert [MODES[code] for code in series.mode] == [r.mode for r in results]
    assert [LIMITS[code] for code in series.limit[:, 0]] == [r.limit[0] for r in results]
    steady = results[90].steady_state
    assert tuple(CONSTRAINTS[code] for code in series.constraint[90]) == steady.constraint
    assert tuple(series.shadow_price[90]) == steady.shadow_price != (0, 0)
    assert series.stretches(series.in_mode(Mode.AUTO)) == [slice(0, 100)]
    assert series.definitions == ((0, UNIT),)


async def test_outages_bad_readings_and_a_signal_that_was_added(tmp_path):
    sealed = [checkpoint(START), *(scanned(START + k, None if k == 5 else k) for k in range(70))]
    sealed += [checkpoint(START + 70), scanned(START + 71, 71, reason="NaN, \ud800\n]")]
    recent = [checkpoint(START + 99, cv=("z", "y")), scanned(START + 99, -1, 99)]
    await record(tmp_path, sealed, recent)
    series = read_series(tmp_path, "loop", START + 3)
    assert series.names.cv == ("z", "y")
    expected = [[math.nan, math.nan if k == 5 else k] for k in (*range(3, 70), 71)] + [[-1, 99]]
    np.testing.assert_array_equal(series.cv, expected)
    assert series.stretches() == [slice(0, 68), slice(68, 69)]
    assert [row for row, _ in series.definitions] == [0, 68]
    assert read_series(tmp_path, "loop", end=START + 1).cv.tolist() == [[0], [1]]
    with pytest.raises(InputError, match="runs from 2023-11-14T22:14"):
        read_series(tmp_path, "loop", START + 100)
    with sqlite3.connect(tmp_path / "journal.db") as db:
        db.execute("UPDATE recent SET scan = '[1, [], []]'")
    db.close()
    with pytest.raises(SteadyloopError, match="damaged"):
        read_series(tmp_path, "loop")
