"""The numbers of ModeReason, from reasons that a real loop gives. PLC programs depend on them."""

import math

import pytest

from controller.loop import reasons
from controller.loop.inputs import Reading, Written
from controller.station.codes import reason_number
from tests.support.station import head, loop_text, rig

REFUSED = {"written": (Written(50.0, "BadNotWritable"),)}


@pytest.mark.parametrize(
    ("scans", "inputs", "number"),
    [
        (1, {}, 0),
        (1, {"status": "BadSensorFailure"}, 4),
        (6, {"fault": "no link to plant rig: the connection was lost"}, 11),
        (1, {"denied": "the permissive P is false"}, 12),
        (6, {"cv": math.nan}, 13),
        (6, REFUSED, 14),
        (1, {"available": (Reading(0.0),)}, 15),
    ],
)
async def test_each_cause_has_its_number(tmp_path, scans, inputs, number):
    async with rig(tmp_path, head() + loop_text(start_in="auto")) as r:
        view = r.station.loops["flow"]
        assert reason_number(view) == 1
        worker = await r.worker()
        await worker.scan(status="BadSensorFailure")
        assert reason_number(view) == 3
        await worker.scan(times=2)
        await worker.scan(times=scans, **inputs)
        assert reason_number(view) == number, view.reason
        if not number:
            await r.stop()
            await r.start()
            await (await r.worker(downtime_s=60)).scan()
            assert reason_number(r.station.loops["flow"]) == 16


@pytest.mark.parametrize(
    ("trip", "number"),
    [
        (reasons.WRITE_FAILED("owner", "BadRestarting"), 14),
        (reasons.NO_LINK("the permissive", "refused"), 11),
        (reasons.THEN_DENIED("owner is frozen", reasons.PERMISSIVE("P", "is false")), 12),
        (reasons.NONE_IN_SERVICE("MV", ": owner has status BadRestarting"), 15),
        ("owner has status BadRestarting", 13),
        ("the owner took over", 10),
    ],
)
def test_the_names_in_a_reason_do_not_change_its_number(trip, number):
    assert reasons.number_of(trip, trip, ["owner"]) == number
