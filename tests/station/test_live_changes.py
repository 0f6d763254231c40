"""A change alters only what was asked, is judged against the live state, and is audited."""

import math
import re

import pytest

from controller.config.examples import example
from controller.journal.ledger import read_events
from controller.laws.catalogue import LAWS
from tests.support.station import head, rig, until

SLOW = """
[loop.flow]
period = "5 s"
start_in = "auto"
cv.y = { tag = "Y", range = [0, 100], setpoint = 50 }
mv.u = { tag = "U", limits = [0, 100] }
model = { time_unit = "s", y.u = "2 exp(-23s) / ((60s + 1)(15s + 1))" }
law = { type = "dmc" }
"""
SCHEDULED = (
    re.sub("model = .*", 'schedule.on = "y"', SLOW)
    + """
[[loop.flow.schedule.point]]
at = 20
model = { time_unit = "s", y.u = "2 exp(-23s) / ((60s + 1)(15s + 1))" }
[[loop.flow.schedule.point]]
at = 80
model = { time_unit = "s", y.u = "2.2 exp(-23s) / ((60s + 1)(15s + 1))" }
"""
)
REDEFINED = {
    ("stc", "flow.Tuning.input_weight"): {"flow.Tuning.setpoint_weight"},
    ("mac", "flow.Tuning.lq_weight"): {"flow.Tuning.prediction_horizon"},
    ("smith", "flow.Tuning.decouple"): {"flow.Tuning.gain"},
    ("ogunnaike_ray", "flow.Tuning.decouple"): {"flow.Tuning.gain"},
}


def settings(r, loop="flow"):
    """What each tag of the loop's tuning and limits shows. NaN would not equal itself."""
    tags = r.station.tags.of(loop).values()
    return {t.name: str(t.read()) for t in tags if t.role == "engineer" and t.type is not str}


def changed(before, after):
    return {name for name in before if before[name] != after[name]}


async def rows(r):
    await r.station.flush()
    return [(e.subject, e.old, e.new) for e in reversed(read_events(r.data, kinds=["write"]))]


async def first_move(r):
    worker = await r.worker()
    await worker.scan(times=3)
    assert await r.write("flow.y.Setpoint", 55) == "Good"
    return (await worker.scan()).output[0] - 50


async def test_more_move_suppression_makes_a_smaller_first_move(tmp_path):
    moves = []
    for factor in (1, 2):
        (folder := tmp_path / str(factor)).mkdir()
        async with rig(folder, head() + SLOW) as r:
            filter_s, tag = r.read("flow.Tuning.filter_time"), "flow.Tuning.move_suppression"
            assert await r.write(tag, factor * r.read(tag)) == "Good"
            assert r.read("flow.Tuning.filter_time") == filter_s > 0
            moves.append(await first_move(r))
    assert 0 < moves[1] < moves[0]


@pytest.mark.parametrize("law", LAWS)
async def test_a_write_changes_its_own_tag_alone_and_writing_back_changes_nothing(tmp_path, law):
    async with rig(tmp_path, head() + SLOW.replace('"dmc"', f'"{law}"')) as r:
        before, config, taken = settings(r), r.station.loops["flow"].config, 0
        for name in before.keys() - {"flow.Revert", "flow.PlantTest.Finish"}:
            shown = r.read(name)
            if not math.isnan(shown):
                assert await r.write(name, shown) == "Good", name
                assert r.station.loops["flow"].config.definition == config.definition, name
            if isinstance(shown, bool):
                other = not shown
            else:
                other = shown + 1 if isinstance(shown, int) else 0.9 * shown
                other = other if other and math.isfinite(other) else 1.0
            if await r.write(name, other) == "Good":
                taken += ".Tuning." in name
                assert changed(before, settings(r)) - REDEFINED.get((law, name), set()) == {name}
                assert await r.write("flow.Revert", True) == "Good"
            assert settings(r) == before
        assert taken >= 2


async def test_a_self_tuners_new_weight_leaves_no_offset_and_says_how(tmp_path):
    async with rig(tmp_path, head() + SLOW.replace('"dmc"', '"stc"')) as r:
        assert await r.write("flow.Tuning.input_weight", 1) == "Good"
        # R(1) = P(1) + Q(1) / gain
        assert r.read("flow.Tuning.setpoint_weight") == pytest.approx(1 + 1 / 2)
        assert (await rows(r))[-1] == ("flow.law.setpoint_weight", "1.0", "1.5")


async def test_a_redefined_default_can_be_written_back_to_what_it_was(tmp_path):
    async with rig(tmp_path, head() + SLOW.replace('"dmc"', '"stc"')) as r:
        was = r.read("flow.Tuning.setpoint_weight")
        assert await r.write("flow.Tuning.input_weight", 1) == "Good"
        assert await r.write("flow.Tuning.setpoint_weight", was) == "Good"
        assert r.read("flow.Tuning.setpoint_weight") == was


@pytest.mark.parametrize("given", ["{ y = 1, z = 2 }", "{ y = [1, 2], z = [1, 2] }"])
async def test_a_signals_tuning_stays_with_it_when_the_signals_are_reordered(tmp_path, given):
    line = 'cv.{} = {{ tag = "{}", range = [0, 100], setpoint = 50 }}\n'
    y, z = line.format("y", "Y"), line.format("z", "Z")
    text = SLOW.replace(y, y + z).replace('"dmc"', f'"dmc", output_weight = {given}')
    text = text.replace('time_unit = "s"', 'time_unit = "s", z.u = "1 / (30s + 1)"')
    async with rig(tmp_path, head() + text) as r:
        assert await r.write("flow.Tuning.output_weight.y", 9) == "Good"
        r.edit(y + z, z + y)
        r.edit('start_in = "auto"', 'start_in = "off"')
        assert await r.write("Station.Reload", True) == "Good"
        assert (r.read("flow.Tuning.output_weight.y"), r.alarms("flow")) == (9, set())


async def test_a_tuning_change_stays_one_key_through_a_new_model_and_a_restart(tmp_path):
    async with rig(tmp_path, head() + SLOW) as r:
        assert await r.write("flow.Tuning.move_suppression", 3) == "Good"
        filter_s = r.read("flow.Tuning.filter_time")
        r.edit("23s", "46s")
        assert await r.write("Station.Reload", True) == "Good"
        longer_s = r.read("flow.Tuning.filter_time")
        assert longer_s > filter_s  # the file's default follows its model
        await r.stop(killed=True)
        await r.start()
        assert r.read("flow.Tuning.filter_time") == longer_s
        assert r.read("flow.Tuning.move_suppression") == 3
        assert r.read("flow.OnlineChanges") == "law.move_suppression"


@pytest.mark.parametrize("text", [SLOW, SCHEDULED], ids=["one model", "scheduled"])
async def test_copying_a_change_into_the_file_warns_of_the_defaults_that_then_shift(tmp_path, text):
    async with rig(tmp_path, head() + text) as r:
        assert await r.write("flow.Tuning.move_suppression", 3) == "Good"
        r.edit('"dmc"', '"dmc", move_suppression = 3')
        assert await r.write("Station.Reload", True) == "Good"
        assert 'law.filter_time went from "28 s" to "0 s"' in r.read("flow.Alarms")


async def test_a_key_written_back_to_the_files_value_is_no_online_change(tmp_path):
    async with rig(tmp_path) as r:
        for tag, away in (("u.HighLimit", 60), ("u.MaxRate", 1), ("Tuning.filter_time", 9)):
            home = r.read(f"flow.{tag}")
            assert await r.write(f"flow.{tag}", away) == "Good"
            assert r.read("flow.OnlineChanges")
            assert await r.write(f"flow.{tag}", home) == "Good"
            assert r.read("flow.OnlineChanges") == ""


async def reconfigured(r, how):
    if how == "reload":
        assert await r.write("Station.Reload", True) == "Good"
    else:
        await r.stop()
        await r.start()


@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_each_end_of_a_limit_is_its_own_key(tmp_path, how):
    async with rig(tmp_path) as r:
        assert await r.write("flow.u.HighLimit", 55) == "Good"
        assert await r.write("flow.y.SetpointLow", 40) == "Good"
        r.edit("[5, 95]", "[10, 95]")
        r.edit("[10, 90]", "[10, 85]")
        await reconfigured(r, how)
        assert (r.read("flow.u.LowLimit"), r.read("flow.u.HighLimit")) == (10, 55)
        assert (r.read("flow.y.SetpointLow"), r.read("flow.y.SetpointHigh")) == (40, 85)
        assert "changes" not in r.alarms()


@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_an_online_change_that_gives_way_is_alarmed_and_audited(tmp_path, how):
    async with rig(tmp_path) as r:
        assert await r.write("flow.u.HighLimit", 55) == "Good"
        r.edit("[5, 95]", "[5, 80]")
        await reconfigured(r, how)
        assert r.read("flow.u.HighLimit") == 80
        assert "mv.u.limits went from [5,55.0] to [5,80]" in r.read("flow.Alarms")
        assert ("flow.mv.u.limits", "[5,55.0]", "[5,80]") in await rows(r)


async def test_a_change_that_no_longer_fits_takes_no_other_with_it(tmp_path):
    async with rig(tmp_path) as r:
        for tag, value in (("u.HighLimit", 55), ("u.MaxRate", 1), ("y.SetpointLow", 45)):
            assert await r.write(f"flow.{tag}", value) == "Good"
        r.edit("setpoint = 50, setpoint_limits = [10, 90]", "setpoint_limits = [10, 40]")
        assert await r.write("Station.Reload", True) == "BadConfigurationError"
        await reconfigured(r, "restart")
        assert (r.read("flow.u.HighLimit"), r.read("flow.u.MaxRate")) == (55, 1)
        assert r.read("flow.y.SetpointLow") == 10
        assert "cv.y.setpoint_limits went from" in r.read("flow.Alarms")


async def test_a_cascades_limits_are_judged_against_each_other_as_they_run(tmp_path):
    text = example("unstable").replace("limits = [30, 70]", "limits = [30, 70]\nrange = [0, 100]")
    async with rig(tmp_path, text) as r:
        (mv,) = r.station.loops["outer"].spec.mvs
        high = f"outer.{mv.name}.HighLimit"
        assert await r.write("inner.Y.SetpointHigh", 75) == "Good"
        assert await r.write(high, 76) == "BadOutOfRange"
        assert await r.write("inner.Y.SetpointHigh", 69) == "BadOutOfRange"
        assert await r.write(high, 60) == "Good"
        assert await r.write("inner.Y.SetpointHigh", 60) == "Good"
        assert await r.write("outer.Revert", True) == "BadOutOfRange"
        await reconfigured(r, "restart")
        assert (r.read(high), r.read("inner.Y.SetpointHigh")) == (60, 60)


async def test_setpoint_limits_are_judged_against_the_live_setpoint(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        assert await r.write("flow.y.Setpoint", 70) == "Good"
        assert await r.write("flow.y.SetpointLow", 60) == "Good"
        assert await r.write("flow.y.SetpointLow", 71) == "BadOutOfRange"
        assert (await worker.scan()).setpoint == (70,)
        # Even a loop that has lost its state starts within them.
        assert r.station.loops["flow"].config.loop.initial_state().requests.setpoint == (60,)


@pytest.mark.parametrize("how", ["reload", "restart"])
@pytest.mark.parametrize(
    ("old", "new", "moved_to"),
    [("setpoint = 50", "setpoint = 60", "60.0"), ("[10, 90]", "[10, 80]", "80.0")],
)
async def test_a_setpoint_that_the_file_moves_is_audited_from_its_live_value(
    tmp_path, how, old, new, moved_to
):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        assert await r.write("flow.y.Setpoint", 85) == "Good"
        await worker.scan()
        r.edit(old, new)
        await reconfigured(r, how)
        about = [row[1:] for row in await rows(r) if row[0].lower().endswith(".setpoint")]
        assert about == [("50.0", "85.0"), ("85.0", moved_to)]


async def test_a_new_setpoint_in_the_file_that_online_limits_shut_out_is_alarmed(tmp_path):
    async with rig(tmp_path) as r:
        assert await r.write("flow.y.SetpointHigh", 60) == "Good"
        r.edit("setpoint = 50", "setpoint = 70")
        await reconfigured(r, "reload")
        assert r.read("flow.y.Setpoint") == 60
        assert "setpoint of y, 70, has given way" in r.read("flow.Alarms")


async def test_revert_audits_each_key_and_the_setpoint_that_it_moves(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        for tag, value in (("y.SetpointHigh", 99), ("y.Setpoint", 95), ("Tuning.filter_time", 9)):
            assert await r.write(f"flow.{tag}", value) == "Good"
        await worker.scan()
        assert await r.write("flow.Revert", True) == "Good"
        await until(lambda: r.read("flow.y.Setpoint") == 90)
        assert set((await rows(r))[3:]) == {
            ("flow.Revert", "", ""),
            ("flow.cv.y.setpoint_limits", "[10.0,99.0]", "[10.0,90.0]"),
            ("flow.law.filter_time", '"9 s"', '"3 s"'),
            ("flow.y.Setpoint", "95.0", "90.0"),
        }


async def test_economics_are_changed_live_and_leave_the_tuning_alone(tmp_path):
    async with rig(tmp_path, head() + SLOW) as r:
        tuning = r.station.loops["flow"].config.loop.law.tuning
        writes = {"u.Cost": -2, "u.Ideal": 40, "y.ZoneHigh": 60, "y.Priority": 2}
        for tag, value in writes.items():
            assert await r.write(f"flow.{tag}", value) == "Good", r.read("flow.LastRefusal")
        (cv,), (mv,) = r.station.loops["flow"].spec.cvs, r.station.loops["flow"].spec.mvs
        assert (mv.cost, mv.ideal, cv.zone, cv.priority) == (-2, 40, (-math.inf, 60), 2)
        assert r.station.loops["flow"].config.loop.law.tuning == tuning
        assert await r.write("flow.u.Ideal", 400) == "BadOutOfRange"
        assert await r.write("flow.u.Ideal", math.inf) == "Good"
        assert r.station.loops["flow"].spec.mvs[0].ideal is None


async def test_a_law_that_cannot_use_a_key_has_no_tag_for_it(tmp_path):
    async with rig(tmp_path) as r:
        assert await r.write("flow.u.Cost", 1) == "BadNodeIdUnknown"
