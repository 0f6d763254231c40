"""Targets and reasons in the tags, the API's view of a loop, and the export."""

import csv
import io
import math

import pytest

from controller.journal.export import scans_csv
from controller.station.console.views import detail
from tests.support.station import head, loop_text, rig

PLAIN = head() + loop_text(start_in="auto").replace('"imc", filter_time = "3 s"', '"dmc"')
ZONED = PLAIN.replace("setpoint = 50,", "setpoint = 50, zone = [40, inf],")


async def test_a_plain_loop_explains_itself_when_asked_and_across_a_change(tmp_path):
    async with rig(tmp_path, PLAIN) as running:
        worker = await running.worker()
        assert running.read("flow.u.Why") == "unknown, because the loop is not being scanned"
        await running.write("flow.y.Setpoint", 60.0)
        await worker.scan()
        assert await running.write("flow.u.HighLimit", 55.0) == "Good"
        assert running.read("flow.u.Why") == "raised to hold y at its setpoint of 60"
        assert running.read("flow.u.Target") == pytest.approx(60)

        await worker.scan()
        assert (running.read("flow.u.Target"), running.read("flow.Yielding")) == (55, "y")
        assert running.read("flow.u.Constraint") == "high limit"
        assert detail(running.station, running.station.loops["flow"])["yielding"] == ("y",)


async def test_a_cv_with_a_setpoint_and_a_zone_shows_both(tmp_path):
    async with rig(tmp_path, ZONED) as running:
        await (await running.worker()).scan(cv=52.0)
        loop = detail(running.station, running.station.loops["flow"])
    (cv,), (mv,) = loop["cv"], loop["mv"]
    assert (cv["setpoint"], cv["zone"], cv["deviation"]) == (50, [40, None], 2)
    assert (cv["target"], cv["constraint"]) == (50, "setpoint")
    assert mv["why"] == "lowered to hold y at its setpoint of 50"


async def test_an_export_gains_its_columns_at_the_end_when_a_cost_is_given_live(tmp_path):
    async with rig(tmp_path, PLAIN) as running:
        worker = await running.worker()
        await worker.scan()
        assert await running.write("flow.u.Cost", 2.0) == "Good"
        await worker.scan()
    before, after = csv.DictReader(
        io.StringIO("".join(scans_csv(running.data, "flow", 0, math.inf)))
    )
    assert list(after)[7:11] == ["u.Output", "u.Applied", "u.Limit", "y.Target"]
    assert (before["u.Why"], before["CostRate"]) == ("", "")
    # Raising the setpoint by one would take one more of u.
    assert (float(after["CostRate"]), float(after["y.ShadowPrice"])) == pytest.approx((100, -2))
    assert after["u.Why"].startswith("kept steady to hold y")


async def test_a_signal_named_like_a_tag_of_the_loop_keeps_its_folder(tmp_path):
    text = PLAIN.replace("cv.y", "cv.CostRate").replace("y.u", "CostRate.u")
    async with rig(tmp_path, text) as running:
        await (await running.worker()).scan()
        assert running.read("flow.CostRate.Value") == 50
        assert running.station.tags.find("flow.CostRate") is None


async def test_a_law_without_targets_has_no_such_tags(tmp_path):
    async with rig(tmp_path) as running:
        assert not any(name.endswith(("Why", "Target")) for name in running.station.tags.of("flow"))
