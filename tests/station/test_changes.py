import asyncio
import math

import pytest

from controller.config.examples import example
from controller.ipc.messages import Order, StateRequest
from controller.journal.ledger import read_events
from controller.laws.catalogue import LAWS
from tests.support.station import head, loop_text, rig, until

AUTO = head() + loop_text(start_in="auto")


async def test_tuning_is_changed_without_a_bump(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        worker = await r.worker()
        await worker.scan(times=5)
        assert await r.write("flow.Tuning.filter_time", 10) == "Good"
        assert r.read("flow.Tuning.filter_time") == 10
        result = await worker.scan()
        assert worker.configs["flow"].loop.law.tuning.filter_time_s == (10,)
        assert (result.mode, result.output[0]) == ("auto", pytest.approx(50))


async def test_a_bad_change_is_refused_and_the_old_stays(tmp_path):
    async with rig(tmp_path, AUTO.replace('"imc", filter_time = "3 s"', '"pid"')) as r:
        before = r.station.loops["flow"].config
        for name, value, why in [
            ("flow.Tuning.gain", 500, "unstable"),
            ("flow.Tuning.integral_time", -1, "integral_time"),
            ("flow.Tuning.gain", math.inf, "gain"),
            ("flow.u.HighLimit", 96, "95"),
            ("flow.u.LowLimit", 95, "limits"),
            ("flow.u.MaxRate", 0, "max_rate"),
            ("flow.y.SetpointHigh", 40, "move it first"),
        ]:
            assert await r.write(name, value) == "BadOutOfRange", name
            assert why in r.read("flow.LastRefusal")
        assert r.station.loops["flow"].config is before


async def test_narrowed_limits_bind_keep_the_design_and_can_be_widened_again(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        worker = await r.worker()
        tuning = r.station.loops["flow"].config.loop.law.tuning
        assert await r.write("flow.u.HighLimit", 52) == "Good"
        assert await r.write("flow.u.MaxRate", 0.5) == "Good"
        await r.write("flow.y.Setpoint", 90)
        assert (await worker.scan()).output == pytest.approx((50.5,))
        assert (await worker.scan(times=9)).output == pytest.approx((52,))
        assert r.read("flow.u.ActiveLimit") == "high"
        assert r.station.loops["flow"].config.loop.law.tuning == tuning
        assert await r.write("flow.u.HighLimit", 95) == "Good"
        assert await r.write("flow.u.MaxRate", math.inf) == "Good"
        assert (await worker.scan()).output[0] > 53


@pytest.mark.parametrize("law", LAWS)
async def test_every_tuning_tag_of_every_law_takes_back_what_it_shows(tmp_path, law):
    text = example("wood-berry") if law in ("imc", "dmc", "ogunnaike_ray") else AUTO
    text = text.replace('"imc"', f'"{law}"').replace(', filter_time = "3 s"', "")
    text = text.replace("\nfilter_time", "\n# filter_time")
    async with rig(tmp_path, text) as r:
        (loop,) = r.station.loops
        names = [
            name for name in r.station.tags.of(loop) if ".Tuning." in name and "Model" not in name
        ]
        shown = {name: r.read(name) for name in names if r.read(name) > 0}
        assert shown
        for name, value in shown.items():
            assert await r.write(name, value) == "Good", r.read("Station.LastRefusal")
            assert r.read(name) == pytest.approx(value)
            assert await r.write(f"{loop}.Revert", True) == "Good"


async def test_online_changes_stand_until_the_file_changes_the_same_key(tmp_path):
    async with rig(tmp_path) as r:
        await r.write("flow.Tuning.filter_time", 10)
        await r.write("flow.u.HighLimit", 80)
        await r.stop(killed=True)
        r.edit('period = "1 s"', 'period = "2 s"')
        await r.start()
        assert (r.read("flow.Tuning.filter_time"), r.read("flow.u.HighLimit")) == (10, 80)
        r.edit('"3 s"', '"6 s"')
        assert await r.write("Station.Reload", True) == "Good"
        assert (r.read("flow.Tuning.filter_time"), r.read("flow.u.HighLimit")) == (6, 80)
        assert r.read("flow.OnlineChanges") == "mv.u.limits"
        audited = {e.subject: (e.old, e.new) for e in read_events(r.data, kinds=["write"])}
        assert audited["flow.law.filter_time"] == ('"10 s"', '"6 s"')


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[loop.flow]", "[loop.flow"),
        ('"imc", filter_time = "3 s"', '"pid", gain = 500'),
        (":1", ":2"),
    ],
)
async def test_a_bad_reload_is_refused_with_an_alarm(tmp_path, old, new):
    async with rig(tmp_path) as r:
        before, text = r.station.loops["flow"].config, r.path.read_text()
        r.edit(old, new)
        assert await r.write("Station.Reload", True) == "BadConfigurationError"
        assert (r.station.loops["flow"].config, r.alarms()) == (before, {"reload"})
        r.path.write_text(text)
        assert await r.write("Station.Reload", True) == "Good"
        assert not r.alarms()


async def test_a_reload_adds_removes_and_reshapes_loops(tmp_path):
    async with rig(tmp_path, head() + loop_text() + loop_text("old")) as r:
        worker = await r.worker()
        await worker.scan()
        await r.write("old.y.Setpoint", 60)
        renamed = loop_text().replace("cv.y", "cv.z").replace("y.u", "z.u")
        r.path.write_text(head() + renamed + loop_text("new"))
        assert await r.write("Station.Reload", True) == "Good"
        await until(lambda: worker.configs.keys() == {"flow", "new"})
        await worker.scan(cv=51.0)
        assert r.read("flow.z.Value") == 51
        assert await r.write("flow.y.Setpoint", 60) == "BadNodeIdUnknown"
        assert await r.write("old.y.Setpoint", 60) == "BadNodeIdUnknown"


async def test_a_reload_cannot_join_loops_that_run_on_different_workers(tmp_path):
    async with rig(tmp_path, head() + loop_text() + loop_text("other"), workers=2) as r:
        workers = [await r.worker(0), await r.worker(1)]
        await until(lambda: [len(worker.configs) for worker in workers] == [1, 1])
        r.edit("other.U", "flow.U")
        r.edit('start_in = "manual"', 'start_in = "off"')
        assert await r.write("Station.Reload", True) == "BadConfigurationError"
        assert "restart the service" in r.read("Station.LastRefusal")


async def test_an_order_never_overtakes_the_change_that_allows_it(tmp_path, monkeypatch):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        placements, disk = r.station.starts.placements, asyncio.Event()

        async def slowly(views):
            await disk.wait()
            return await placements(views)

        monkeypatch.setattr(r.station.starts, "placements", slowly)
        assert await r.write("flow.y.SetpointHigh", 99) == "Good"
        assert await r.write("flow.y.Setpoint", 95) == "Good"
        r.station.fleet.workers[0].channel.send(StateRequest("flow"))  # behind any order
        await until(lambda: any(isinstance(m, StateRequest) for m in worker.heard))
        assert not any(isinstance(message, Order) for message in worker.heard)
        disk.set()
        assert (await worker.scan()).setpoint == (95,)


@pytest.mark.parametrize("by_reload", [True, False])
async def test_limits_in_the_file_never_move_an_operators_setpoint_silently(tmp_path, by_reload):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        assert await r.write("flow.y.Setpoint", 85) == "Good"
        await worker.scan()
        r.edit("[10, 90]", "[10, 80]")
        if by_reload:
            assert await r.write("Station.Reload", True) == "Good"
        else:
            await r.stop()
            await r.start()
            await r.worker()
        await until(lambda: r.read("flow.y.Setpoint") == 80)  # with no further scan
        assert "flow.y.Setpoint = 85.0 has given way" in r.read("flow.Alarms")


@pytest.mark.parametrize(
    ("edit", "setpoint"), [(("setpoint = 50", "setpoint = 60"), 60), (("[10, 90]", "[10, 80]"), 80)]
)
async def test_a_reload_also_overrules_a_setpoint_that_no_scan_has_taken(tmp_path, edit, setpoint):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        assert await r.write("flow.y.Setpoint", 85) == "Good"
        r.edit(*edit)
        assert await r.write("Station.Reload", True) == "Good"
        assert r.read("flow.y.Setpoint") == setpoint
        assert (await worker.scan()).setpoint == (setpoint,)


async def test_an_alarm_for_a_change_that_gave_way_outlasts_the_next_such_alarm(tmp_path):
    async with rig(tmp_path) as r:
        for tag, value, old, new in (
            ("flow.u.HighLimit", 55, "[5, 95]", "[5, 90]"),
            ("flow.y.SetpointLow", 30, "[10, 90]", "[20, 90]"),
        ):
            assert await r.write(tag, value) == "Good"
            r.edit(old, new)
            assert await r.write("Station.Reload", True) == "Good"
        assert "mv.u.limits went from" in r.read("flow.Alarms")
        assert "cv.y.setpoint_limits went from" in r.read("flow.Alarms")
