"""A reload of a loop that is held at a limit, far from its setpoints."""

import numpy as np
import pytest

from controller.config.loops import build_loop
from controller.loop.handover import reconfigured
from controller.loop.inputs import Action
from tests.loop.test_model_watch import Rig as WatchedRig
from tests.loop.test_model_watch import column
from tests.support.linear_plant import LinearPlant
from tests.support.loops import Bench


def configured(law, cvs="yz", mvs="uv", dv=False, **keys):
    model = {cv: row | ({"d": "1 / (5s + 1)"} if dv else {}) for cv, row in column().items()}
    definition = {
        "period": "1 s",
        "start_in": "auto",
        "cv": {name: {"range": [0, 100], "setpoint": 50} for name in cvs},
        "mv": {name: {"limits": [45, 50.6 if name == "u" else 55]} for name in mvs},
        "dv": {"d": {}} if dv else {},
        "model": {"time_unit": "s", **model},
        "law": law,
    }
    return build_loop("loop", definition | keys)


@pytest.mark.parametrize(
    "law",
    [
        {"type": "dmc"},
        {"type": "imc"},
        {"type": "imc", "filter_time": "50 s"},
        {"type": "factorised_imc"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "change", [{"cvs": "zy"}, {"mvs": "vu"}, {"cvs": "zy", "mvs": "vu"}, {"dv": True}], ids=str
)
def test_the_free_mv_stays_where_it_is(law, change):
    before, after = configured(law), configured(law, **change)
    bench = Bench(before.loop.spec, before.loop.law, cv=50.0, mv=50.0)
    plant = LinearPlant(before.model, 1.0, np.full(2, 50.0), np.full(2, 50.0), [])
    bench.command(Action.SETPOINT, "y", 60.0)
    for _ in range(600):
        result = bench.scan()
        bench.cv = plant.advance(np.array(bench.mv), np.zeros(0))[-1].tolist()
    assert result.limit == ("high", "")

    cvs, mvs = (slice(None, None, -1 if key in change else 1) for key in ("cvs", "mvs"))
    bench.loop, bench.state = after.loop, reconfigured(after.loop, bench.loop, bench.state)
    held, bench.dv, bench._written = bench.mv, [3.0] * len(after.loop.spec.dvs), ()
    bench.cv, bench.mv = bench.cv[cvs], bench.mv[mvs]
    for _ in range(60):
        bench.scan()
        assert bench.mv[mvs] == pytest.approx(held, abs=1e-3)  # 0.01 % of v's span
        bench.cv = plant.advance(np.array(bench.mv[mvs]), np.zeros(0))[-1].tolist()[cvs]


def test_the_model_alarm_outlasts_a_reordering():
    rig = WatchedRig(column(), column(0.5)).run(50).move(53)
    (message,), loop = rig.alarms, configured({"type": "imc"}, cvs="zy").loop
    rig.loop, rig.state, rig.cv = loop, reconfigured(loop, rig.loop, rig.state), rig.cv[::-1]
    assert message in [alarm.message for alarm in rig.scan().alarms]
