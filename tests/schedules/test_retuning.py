"""A scheduled loop's tags, and live changes of its tuning."""

import math

import pytest

from controller.laws.keys import keys_of
from controller.loop.inputs import Reading
from tests.station.test_live_changes import changed, rows, settings
from tests.support.station import head, rig

HEATER = """
[loop.flow]
period = "10 s"
start_in = "auto"
cv.y = { tag = "Y", range = [0, 100], setpoint = 50 }
mv.u = { tag = "U", limits = [0, 100] }
dv.F = { tag = "F", range = [0, 5], unit = "L/s" }
law = { type = "dmc" }
schedule.on = "F"
[[loop.flow.schedule.point]]
at = 1
model = { time_unit = "s", y.u = "0.5 exp(-30s) / (40s + 1)", y.F = "0" }
law = { filter_time = "25 s" }
[[loop.flow.schedule.point]]
at = 0.5
model = { time_unit = "s", y.u = "1 exp(-60s) / (80s + 1)", y.F = "0" }
"""


def tunings(r):
    """Each design's keys, by its value of the signal."""
    law = r.station.loops["flow"].config.loop.law
    fields = [field for field, _ in keys_of(type(law.tuning)).values()]
    pairs = zip(law.grid, law.designs, strict=True)
    return {at: {field: getattr(each.tuning, field) for field in fields} for at, each in pairs}


async def test_the_tags_show_the_value_in_force_and_each_points_tuning(tmp_path):
    async with rig(tmp_path, head() + HEATER) as r:
        worker = await r.worker()
        for flow, shown in ((Reading(0.7), 0.7), (Reading(0, "Bad"), 0.7), (Reading(3.0), 1.0)):
            await worker.scan(dv=(flow,))
            assert r.read("flow.Schedule.Value") == shown
            assert ("signal" in r.alarms()) == (flow.status == "Bad")
        assert [r.read(f"flow.Schedule.{tag}") for tag in ("On", "Point1")] == ["F", 0.5]
        assert r.read("flow.Tuning.Point2.filter_time") == 25
        assert math.isnan(r.read("flow.Tuning.filter_time"))  # the points differ


@pytest.mark.parametrize("tag", ["Tuning.Point1.move_suppression", "Tuning.move_suppression"])
async def test_a_write_changes_that_key_alone_at_and_between_the_points(tmp_path, tag):
    async with rig(tmp_path, head() + HEATER) as r:
        before, shown = tunings(r), settings(r)
        assert await r.write(f"flow.{tag}", 3) == "Good"
        after = tunings(r)
        for at in before:
            assert after[at] | {"move_suppression": 0} == before[at] | {"move_suppression": 0}
        values = [after[at]["move_suppression"][0] for at in sorted(after)]
        if "Point1" in tag:
            assert changed(shown, settings(r)) == {f"flow.{tag}"}
            assert (values[0], values[-1]) == (3, before[1]["move_suppression"][0])
            assert values == sorted(set(values), reverse=True)
            assert r.read("flow.OnlineChanges") == "schedule.point.0.5.law.move_suppression"
        else:
            assert set(values) == {3}
        assert [subject for subject, _, _ in await rows(r)] == [f"flow.{tag}"]
        assert await r.write("flow.Revert", True) == "Good"
        assert tunings(r) == before


async def test_writing_the_files_value_back_leaves_no_change(tmp_path):
    async with rig(tmp_path, head() + HEATER) as r:
        for seconds in (40, 25):
            assert await r.write("flow.Tuning.Point2.filter_time", seconds) == "Good"
        assert r.read("flow.OnlineChanges") == ""


async def test_a_tuning_that_is_unstable_at_one_point_is_refused(tmp_path):
    text = HEATER.replace('"dmc"', '"pid"').replace('law = { filter_time = "25 s" }', "")
    async with rig(tmp_path, head() + text) as r:
        assert await r.write("flow.Tuning.Point2.gain", 3) == "Good"
        assert await r.write("flow.Tuning.gain", 3) != "Good"
        assert "at F = 0.5, the loop is unstable" in r.read("flow.LastRefusal")


async def test_a_change_lasts_through_a_restart_and_gives_way_with_its_point(tmp_path):
    async with rig(tmp_path, head() + HEATER) as r:
        assert await r.write("flow.Tuning.filter_time", 90) == "Good"
        await r.stop(killed=True)
        await r.start()
        assert r.read("flow.Tuning.filter_time") == 90
        r.edit("at = 1", "at = 1.1")
        assert await r.write("Station.Reload", True) == "Good"
        assert [r.read(f"flow.Tuning.Point{n}.filter_time") for n in (1, 2)] == [90, 25]
        assert "changes" in {alarm.kind for alarm in r.station.alarms.listed("flow")}


async def test_a_change_gives_way_when_the_file_gains_a_schedule(tmp_path):
    loop, _, schedule = HEATER.partition('schedule.on = "F"')
    own = 'model = { time_unit = "s", y.u = "1 / (40s + 1)", y.F = "0" }\n'
    async with rig(tmp_path, head() + loop + own) as r:
        assert await r.write("flow.Tuning.filter_time", 7) == "Good"
        r.edit(own, f'schedule.on = "F"{schedule}')
        assert await r.write("Station.Reload", True) == "Good"
        assert (r.read("flow.OnlineChanges"), r.read("flow.Tuning.Point2.filter_time")) == ("", 25)
        assert "changes" in {alarm.kind for alarm in r.station.alarms.listed("flow")}


async def test_a_new_model_at_a_point_can_be_applied_tuned_and_taken_back(tmp_path):
    async with rig(tmp_path, head() + HEATER) as r:
        filed = r.read(tag := "flow.Tuning.Model")
        assert await r.write("flow.Tuning.Point1.move_suppression", 3) == "Good"
        before = tunings(r)
        assert await r.write(tag, filed.replace('"at": 0.5', '"at": 0.6')) == "BadOutOfRange"
        assert await r.write(tag, filed.replace("1 exp(-60s)", "1.5 exp(-70s)")) == "Good"
        assert r.station.loops["flow"].config.schedule.models[0].from_mv[0][0].delay_s == 70
        assert await r.write("flow.Tuning.Point2.filter_time", 30) == "Good"
        assert await r.write(tag, r.read("flow.Tuning.PreviousModel")) == "Good"
        assert tunings(r) == before
        assert await r.write("flow.Tuning.Point1.filter_time", 50) == "Good"
        assert r.read("flow.Tuning.Point1.move_suppression") == 3
