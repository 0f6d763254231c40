"""What the unit view asks of the API, with a station in this process and scans made by hand."""

import asyncio
import threading
from functools import partial

import numpy as np
import pytest
import tomlkit
from scipy.optimize import linprog

from benchmarks.problems import sparse_unit
from controller.loop.inputs import Reading
from controller.loop.outlook import Outlook
from tests.support.hand_console import ZONED, hand_console
from tests.support.sized_unit import unit_tables
from tests.support.station import loop_text, until

CVS, MVS = 7, 4


async def scan_unit(c):
    await c.worker.scan("unit", cv=(Reading(0.0),) * CVS, mv=(Reading(0.0),) * MVS)


@pytest.fixture
def console(tmp_path):
    return partial(hand_console, tmp_path)


def unit_text(**costs):
    loop = unit_tables(CVS, MVS)[0]
    for name, cost in costs.items():
        loop["mv"][name]["cost"] = cost
    return loop, tomlkit.dumps({"loop": {"unit": loop}})


def optimum(loop, setpoint=0.0):
    """Of the unit at rest at 0, by scipy's linear program. Its first CV has the setpoint."""
    gain = sparse_unit(MVS, CVS).gain
    low, high = np.array([cv["zone"] for cv in loop["cv"].values() if "zone" in cv]).T
    mvs = loop["mv"].values()
    rows, room = np.vstack((gain[1:], -gain[1:])), np.concatenate((high, -low))
    limits = [mv["limits"] for mv in mvs]
    best = linprog([mv["cost"] for mv in mvs], rows, room, gain[:1], [setpoint], limits)
    return best, np.concatenate((gain @ best.x, best.x))


def targets(preview, when):
    return [row[when]["target"] for row in preview["targets"]]


async def test_a_preview_is_the_linear_programs_optimum_and_changes_nothing(console):
    # One scan takes only a part of so small a saving.
    loop, text = unit_text(u3=1e-4)
    async with console(text) as c:
        await scan_unit(c)
        best, before = optimum(loop)
        for tag, value, kind, name, key, new in (
            ("y2.ZoneHigh", 0.2, "cv", "y2", "zone", [-1, 0.2]),
            ("y2.ZoneLow", -0.2, "cv", "y2", "zone", [-0.2, 1]),
            ("u1.LowLimit", 0.1, "mv", "u1", "limits", [0.1, 1]),
            ("u3.Cost", -3, "mv", "u3", "cost", -3),
            ("y0.Setpoint", 0.4, "cv", "y0", "setpoint", 0.4),
        ):
            edited = unit_text(u3=1e-4)[0]
            edited[kind][name][key] = new
            cheapest, after = optimum(edited, edited["cv"]["y0"]["setpoint"])
            status, preview = await c.post("preview", f"unit.{tag}", value)
            assert status == 200, preview
            assert targets(preview, "before") == pytest.approx(before, abs=1e-4)
            assert targets(preview, "after") == pytest.approx(after, abs=1e-4), tag
            rates = {"before": best.fun, "after": cheapest.fun}
            assert preview["cost_rate"] == pytest.approx(rates, abs=1e-4)
        assert c.running.read("unit.OnlineChanges") == ""
        assert c.running.read("unit.y0.Setpoint") == 0


async def test_limits_are_ranked_by_the_linear_programs_prices(console):
    loop, text = unit_text()
    best = optimum(loop)[0]
    names = [f"y{i}" for i in range(1, CVS)]
    ends = [(name, f"{end} limit") for end in ("high", "low") for name in names]
    per_percent = dict(zip(ends, -best.ineqlin.marginals * 0.4, strict=True))
    for end, prices in (("low", best.lower.marginals), ("high", -best.upper.marginals)):
        per_percent |= {(f"u{j}", f"{end} limit"): p * 0.04 for j, p in enumerate(prices)}
    wanted = sorted((item for item in per_percent.items() if item[1]), key=lambda item: -item[1])
    async with console(text) as c:
        await scan_unit(c)
        limits = (await c.get(loop="unit"))["limits"]
    assert len(limits) > 1
    assert [(each["signal"], each["constraint"]) for each in limits] == [key for key, _ in wanted]
    assert [each["cost_per_percent"] for each in limits] == pytest.approx([p for _, p in wanted])


async def test_a_tightened_limit_is_marked_priced_and_holds_its_mv(console):
    async with console(ZONED) as c:
        assert await c.running.write("flow.y.ZoneLow", 45) == "Good"
        assert await c.running.write("flow.u.HighLimit", 90) == "Good"
        assert await c.running.write("flow.y.ZoneHigh", 70) == "Good"
        await c.worker.scan()
        loop = await c.get("?omit=settings")
    low, high = loop["limits"]
    assert (low["signal"], low["file"], low["tighter"], low["active"]) == ("y", 40, True, True)
    assert low["cost_of_tightening"] == pytest.approx(2 * 5)  # the gain is 1
    assert (high["signal"], high["tighter"], high["active"]) == ("u", True, False)
    (cv,), (mv,) = loop["cv"], loop["mv"]
    assert mv["held_by"] == [{"signal": "y", "constraint": "low limit"}]
    assert cv["tags"]["ZoneHigh"] == {"value": 70, "role": "engineer", "file": 60}
    assert "file" not in mv["tags"]["LowLimit"]
    assert "settings" not in loop


@pytest.mark.parametrize(
    ("value", "status", "condition", "abnormal"),
    [
        (50.0, "Good", "going to low limit", False),
        (39.8, "Good", "at low limit", False),
        (37.0, "Good", "below zone", True),
        (50.0, "Bad", "bad", True),
    ],
)
async def test_riding_a_limit_is_normal_and_leaving_a_zone_is_not(
    console, value, status, condition, abnormal
):
    async with console(ZONED) as c:
        await c.worker.scan(cv=value, status=status, times=5)
        (cv,) = (await c.get())["cv"]
    assert (cv["condition"], cv["abnormal"]) == (condition, abnormal)


async def test_a_preview_names_what_would_be_given_up_even_in_manual(console):
    async with console(ZONED.replace('"auto"', '"manual"')) as c:
        await c.worker.scan()
        _, preview = await c.post("preview", "flow.u.HighLimit", 30)
        assert targets(preview, "after") == pytest.approx([30, 30])
        assert preview["targets"][0]["abnormal"] == "low limit given up"
        _, preview = await c.post("preview", "flow.y.ZoneLow", "-inf")
        assert targets(preview, "after") == pytest.approx([5, 5])
        assert preview["changes"] == [{"key": "cv.y.zone", "old": [40, 60], "new": ["-inf", 60]}]
        for tag, value, status in (
            ("flow.u.HighLimit", 2, 422),
            ("flow.y.Setpoint", 50, 409),
            ("flow.y.Value", 50, 422),
            ("flow.z.Setpoint", 50, 404),
            ("flow.RequestedMode", "off", 400),
            ("Station.Reload", True, 400),
        ):
            assert (await c.post("preview", tag, value))[0] == status, tag


async def test_a_slow_preview_holds_up_neither_scans_nor_changes(console, monkeypatch):
    began, go_on = threading.Event(), threading.Event()

    def slowly(*_):
        began.set()
        go_on.wait(60)

    monkeypatch.setattr(Outlook, "destination", slowly)
    async with console(ZONED) as c:
        await c.worker.scan()
        preview = asyncio.create_task(c.post("preview", "flow.u.Cost", 3))
        await until(began.is_set)
        assert (await c.post("write", "flow.u.HighLimit", 80))[0] == 200
        await c.worker.scan()
        assert (await c.get())["scans"] == 2
        assert not preview.done()
        go_on.set()
        assert (await preview)[0] == 200


async def test_a_write_applies_only_to_the_value_that_was_seen(console):
    async with console(loop_text()) as c:
        await c.worker.scan()
        for tag, old in (("flow.y.Setpoint", 50), ("flow.u.HighLimit", 95)):
            # Both saw the same value, and the second is judged only after the first is made.
            both = (c.post("write", tag, value, expect={tag: old}) for value in (60, 70))
            answers = sorted(await asyncio.gather(*both), key=lambda answer: answer[0])
            assert [status for status, _ in answers] == [200, 409]
            assert answers[1][1]["changed"] == {tag: c.running.read(tag)}
        assert (await c.post("write", "flow.y.Setpoint", 55, expect=[]))[0] == 400


async def test_revert_lists_each_change_and_a_setpoint_that_it_would_move(console):
    async with console(loop_text()) as c:
        await c.worker.scan()
        await c.running.write("flow.y.SetpointHigh", 99)
        await c.running.write("flow.Tuning.filter_time", 8)
        _, earlier = await c.post("preview", "flow.Revert", True)
        await c.running.write("flow.y.Setpoint", 95)
        assert (await c.post("write", "flow.Revert", True, expect=earlier["expect"]))[0] == 409

        _, preview = await c.post("preview", "flow.Revert", True)
        changes = {change["key"]: (change["old"], change["new"]) for change in preview["changes"]}
        assert changes.keys() == {"cv.y.setpoint_limits", "law.filter_time", "y.Setpoint"}
        assert changes["y.Setpoint"] == (95, 90)
        differing = {
            each["tag"]: each["file"] for each in (await c.get())["settings"] if "file" in each
        }
        assert differing == {"flow.y.SetpointHigh": 90, "flow.Tuning.filter_time": 3}
        await c.running.write("flow.Tuning.filter_time", 9)
        assert (await c.post("write", "flow.Revert", True, expect=preview["expect"]))[0] == 409
        _, preview = await c.post("preview", "flow.Revert", True)
        assert (await c.post("write", "flow.Revert", True, expect=preview["expect"]))[0] == 200


async def test_a_dropped_command_is_reported_even_after_its_alarm_has_gone(console):
    async with console(loop_text()) as c:
        await c.worker.scan()
        await c.post("write", "flow.u.Manual", 60)
        assert (await c.get())["pending"] == ["flow.u.Manual"]
        await c.worker.scan(denied="the permissive is off")
        await c.running.write("flow.Acknowledge", True)
        loop = await c.get()
    assert loop["pending"] == []
    assert loop["dropped"]["flow.u.Manual"]["message"].endswith("the permissive is off")


@pytest.mark.parametrize("points", [10, 600])  # from the roll-up, and from the scans
async def test_a_trend_has_targets_and_inferred_loads_of_the_signals_asked_for(console, points):
    text = ZONED.replace(
        "model = {", 'dv.d = { measured = false, range = [-9, 9] }\nmodel = { y.d = "1 / (2s + 1)",'
    )
    async with console(text) as c:
        await c.worker.scan()
        result = await c.worker.scan(cv=52.0, times=170)
        await c.running.station.flush(seal=True)
        trend = await c.get(f"/trend?signals=u,d&points={points}")
        plan = await c.get("/forecast?signals=y")
        assert "no signal named" in (await c.get("/trend?signals=z"))["error"]
    assert trend["cv"] == plan["mv"] == {}
    assert len(plan["cv"]["y"]) == len(plan["time"]) > 1
    target, load = trend["mv"]["u"]["target"], trend["dv"]["d"]["value"]
    assert (max(target["high"]), min(target["low"])) == pytest.approx((40, 5))
    assert load["low"][-1] <= result.estimate[0] <= load["high"][-1]
    assert result.estimate[0] > 1
