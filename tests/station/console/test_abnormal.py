"""What counts as abnormal, and what an operator is told after a trip."""

import random
from itertools import pairwise

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.loop.inputs import Reading, Written
from tests.support.hand_console import ZONED, hand_console
from tests.support.station import loop_text

AUTO = loop_text(start_in="auto")
SPARE = (
    AUTO.replace('"imc", filter_time = "3 s"', '"dmc"')
    .replace("model = {", 'model = { y.v = "1 / (4s + 1)",')
    .replace("mv.u =", 'mv.v = { tag = "flow.V", limits = [0, 50], optional = true }\nmv.u =')
)
AT_LIMIT = {"mv": (Reading(95.0),)}


async def reasons(c):
    """By kind. The overview, the loop's page and the metrics must agree."""
    page, loop = await c.api("loops?only=abnormal"), await c.get()
    found = {each["kind"]: each["text"] for each in loop["abnormal_reasons"]}
    assert page["abnormal"] == loop["abnormal"] == bool(found)
    assert [row["abnormal_reasons"] for row in page["loops"]] == [loop["abnormal_reasons"]][
        : len(found)
    ]
    families = {f.name: f.samples for f in text_string_to_metric_families(await c.text("/metrics"))}
    assert [sample.value for sample in families["steadyloop_loop_abnormal"]] == [bool(found)]
    assert {s.labels["kind"] for s in families["steadyloop_loop_abnormal_reason"]} == found.keys()
    return found


async def test_a_limit_is_abnormal_only_while_it_costs_the_setpoint(tmp_path):
    async with hand_console(tmp_path, AUTO) as c:
        result = await c.worker.scan(cv=49.9, times=20, **AT_LIMIT)
        assert (result.limit, await reasons(c)) == (("high",), {})
        await c.worker.scan(cv=30.0, times=4, **AT_LIMIT)
        assert await reasons(c) == {}
        await c.worker.scan(cv=30.0, **AT_LIMIT)
        assert await reasons(c) == {"setpoint": "y below setpoint, with u at its high limit"}
        await c.worker.scan(times=9)
        assert "setpoint" in await reasons(c)
        await c.worker.scan()
        assert await reasons(c) == {}


async def test_outside_auto_a_zone_still_counts_but_a_setpoint_and_a_limit_do_not(tmp_path):
    zoned = ZONED.replace("flow", "level")
    async with hand_console(tmp_path, AUTO + zoned) as c:
        for name, in_manual in (("flow", []), ("level", ["y below zone"])):
            await c.worker.scan(name, cv=10.0, times=20, **AT_LIMIT)
            (reason,) = (await c.get(loop=name))["abnormal_reasons"]
            assert reason["text"].endswith(", with u at its high limit")
            await c.running.write(f"{name}.RequestedMode", "manual")
            await c.worker.scan(name, cv=10.0, **AT_LIMIT)
            found = (await c.get(loop=name))["abnormal_reasons"]
            assert [reason["text"] for reason in found] == in_manual


async def test_the_limit_that_costs_a_cv_its_zone_comes_before_those_that_cost_money(tmp_path):
    text = ZONED.replace("model = {", 'model = { y.v = "0", z.u = "0", z.v = "1 / (4s + 1)",')
    more = 'cv.z = { tag = "flow.Z", range = [0, 100], zone = [0, 100] }\n'
    more += 'mv.v = { tag = "flow.V", limits = [50, 60], cost = 9 }\n'
    async with hand_console(tmp_path, text.replace("model =", more + "model =")) as c:
        cvs, mvs = (Reading(10.0), Reading(50.0)), (Reading(95.0), Reading(50.0))
        await c.worker.scan(cv=cvs, mv=mvs, times=6)
        limits = [(each["signal"], each["holds_back"]) for each in (await c.get())["limits"]]
    assert limits == [("u", ["y"]), ("v", [])]


async def test_a_step_that_the_loop_can_follow_is_normal_even_with_a_spare_mv_at_a_limit(tmp_path):
    async with hand_console(tmp_path, SPARE) as c:
        mvs = Reading(50.0), Reading(50.0)
        await c.worker.scan(mv=mvs)
        await c.running.write("flow.y.Setpoint", 60)
        result = await c.worker.scan(mv=mvs, times=8)
        assert (result.limit[0], await reasons(c)) == ("high", {})
        await c.running.write("flow.u.HighLimit", 55)
        await c.worker.scan(mv=mvs, times=5)
        assert (await reasons(c))["setpoint"].startswith("y below setpoint")
        await c.running.write("flow.v.InService", False)
        await c.worker.scan(mv=mvs)
        assert (await reasons(c))["service"] == "out of service: v"


async def test_a_noisy_cv_that_its_optimiser_holds_at_a_limit_never_flickers(tmp_path):
    noise, value, valve, states = random.Random(1), 50.0, 50.0, []
    async with hand_console(tmp_path, ZONED) as c:
        deviations = c.running.station.loops["flow"].deviations
        # The noise is twice the margin. The second load is more than the valve can make up for.
        for load in [0] * 120 + [-70] * 30 + [0] * 50:
            result = await c.worker.scan(cv=value + noise.gauss(0, 1))
            value, valve = value + 0.2212 * (valve + load - value), result.output[0]
            states.append(bool(deviations.found))
            if len(states) in (120, 200):
                assert (value, await reasons(c)) == (pytest.approx(40, abs=2), {})
            if len(states) == 150:
                assert await reasons(c) == {"zone": "y below zone, with u at its high limit"}
    assert sum(was != now for was, now in pairwise(states)) == 2


async def test_a_trips_advice_follows_its_cause(tmp_path):
    async with hand_console(tmp_path, AUTO) as c:
        await c.worker.scan()
        assert (await c.get())["trip"] is None
        await c.worker.scan(status="BadSensorFailure", times=5)
        dead = (await c.get())["trip"]
        assert dead["failed"] == "y has status BadSensorFailure (plant tag flow.Y)."
        assert dead["held"] == "Manual holds u at 50 %."
        assert dead["action"] == "Have the signal y checked. Until then, set the outputs by hand."
        assert (dead["possible"], dead["resume"][:8]) == (False, "Not yet.")
        assert (await c.api("loops?search=Tripped"))["matched"] == 1
        assert [a["plant_tags"] for a in (await c.api("alarms"))["alarms"]] == [["flow.Y"]] * 2

        await c.worker.scan(fault="no link to plant rig")
        cut_off = (await c.get())["trip"]
        assert "At present no link to plant rig" in cut_off["resume"]
        assert cut_off["held"].startswith("No write reaches u")
        assert "the plant's own controls" in cut_off["action"]

        await c.worker.scan(hold="waiting: its inner loop valve is not in auto")
        master = (await c.get())["trip"]
        assert (master["failed"], master["possible"]) == (dead["failed"], False)

        await c.worker.scan()
        mended = (await c.get())["trip"]
        assert mended["failed"] == f"{dead['failed']} That has since cleared."
        assert mended["resume"].startswith("Now.")
        assert (await reasons(c))["trip"].endswith("; auto is possible again")


_NOT_AVAILABLE = AUTO.replace("limits = [5, 95]", 'limits = [5, 95], available = "flow.Cas"')
_READ_BACK = AUTO.replace("limits = [5, 95]", 'limits = [5, 95], readback = "flow.Pos"')


@pytest.mark.parametrize(
    ("text", "fault", "named"),
    [
        (_READ_BACK, {"mv": (Reading(50.0, "Bad"),)}, "(plant tag flow.Pos)"),
        (_READ_BACK, {"written": (Written(50.0, "BadNotWritable"),)}, "(plant tag flow.U)"),
        (_NOT_AVAILABLE, {"available": (Reading(0.0),)}, "(plant tag flow.Cas)"),
        (AUTO, {"denied": "the permissive Run is false"}, "Run is false"),
        (AUTO, {"fault": "the plant's heartbeat Beat has stopped"}, "Beat has stopped"),
    ],
    ids=["read-back", "write", "available", "permissive", "heartbeat"],
)
async def test_auto_is_said_to_be_possible_exactly_when_it_is(tmp_path, text, fault, named):
    async with hand_console(tmp_path, text) as c:
        await c.worker.scan()
        for inputs, possible in ((fault, False), ({"written": (Written(50.0),)}, True)):
            await c.worker.scan(times=6, **inputs)
            trip = (await c.get())["trip"]
            assert (named in trip["failed"], trip["possible"]) == (True, possible), trip
            await c.running.write("flow.RequestedMode", "auto")
            assert ((await c.worker.scan(times=6, **inputs)).mode == "auto") == possible
