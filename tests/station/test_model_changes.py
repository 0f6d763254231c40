"""An engineer gives a running loop another model with its tuning, and can go back."""

import json

import pytest

from controller.journal.ledger import read_events
from tests.support.station import head, loop_text, rig
from tests.support.station import other_model as other

MODEL, PREVIOUS = "flow.Tuning.Model", "flow.Tuning.PreviousModel"
AUTO = head() + loop_text(start_in="auto")


def in_use(r):
    shown = json.loads(r.read(MODEL))
    return shown["model"]["y"]["u"].split()[0], r.read("flow.Tuning.filter_time")


async def rows(r):
    await r.station.flush()
    return {e.subject: (e.old, e.new) for e in reversed(read_events(r.data, kinds=["write"]))}


async def test_it_is_audited_outlasts_a_restart_and_going_back_restores_online_tuning(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        assert await r.write("flow.Tuning.filter_time", 5) == "Good"
        assert await r.write("flow.u.HighLimit", 80) == "Good"
        assert await r.write(MODEL, other(2, "8 s")) == "Good"
        audit = await rows(r)
        assert audit["flow.model.y.u"] == ('"exp(-1s) / (4s + 1)"', '"2 exp(-2s) / (4s + 1)"')
        assert audit["flow.law.filter_time"] == ('"5 s"', '"8 s"')
        await r.stop(killed=True)
        await r.start()
        worker = await r.worker()
        await worker.scan()
        assert worker.configs["flow"].model.from_mv[0][0].delay_s == 2
        assert (in_use(r), r.read("flow.u.HighLimit")) == (("2", 8), 80)
        assert await r.write("flow.Tuning.filter_time", 9) == "Good"
        assert in_use(r) == ("2", 9)
        assert await r.write(MODEL, back := r.read(PREVIOUS)) == "Good"
        assert (in_use(r), r.read(PREVIOUS)) == (("exp(-1s)", 5), "")
        assert await r.write(MODEL, back) == "BadOutOfRange"


async def test_its_range_outlasts_a_restart_and_goes_back_with_it(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        assert await r.write(MODEL, other(2, model_range={"u": [40, 30]})) == "BadOutOfRange"
        assert await r.write(MODEL, other(2, model_range={"u": [30, 40]})) == "Good"
        await r.stop(killed=True)
        await r.start()
        worker = await r.worker()
        await worker.scan()
        assert worker.configs["flow"].loop.spec.mvs[0].model_range == (30, 40)
        assert await r.write(MODEL, r.read(PREVIOUS)) == "Good"
        assert "model_range" not in r.read(MODEL)


async def test_going_back_to_the_file_leaves_no_change_and_so_does_revert(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        assert await r.write(MODEL, r.read(MODEL)) == "Good"
        assert r.read("flow.OnlineChanges") == r.read(PREVIOUS) == ""
        for tag, value in ((MODEL, lambda: r.read(PREVIOUS)), ("flow.Revert", lambda: True)):
            assert await r.write(MODEL, other(2)) == "Good"
            assert r.read("flow.OnlineChanges") == "model"
            assert await r.write(tag, value()) == "Good"
            assert (in_use(r), r.read("flow.OnlineChanges")) == (("exp(-1s)", 3), "")


@pytest.mark.parametrize(
    ("edit", "then", "alarm"),
    [
        (('"3 s"', '"6 s"'), ("2", 6), ""),
        (("[5, 95]", "[5, 90]"), ("2", 8), ""),
        (('"1 s"', '"0.5 s"'), ("exp(-1s)", 3), "no longer"),
        (
            ("exp(-1s) /", "3 exp(-1s) /"),
            ("3", 3),
            'no longer in use; law.filter_time went from "8',
        ),
        (
            ("range = [0, 100]", 'range = [0, 100], transform = "sqrt"'),
            ("exp(-1s)", 3),
            "no longer",
        ),
    ],
)
async def test_the_file_wins_where_it_is_edited(tmp_path, edit, then, alarm):
    async with rig(tmp_path, AUTO) as r:
        assert await r.write(MODEL, other(2, "8 s")) == "Good"
        r.edit(*edit)
        assert await r.write("Station.Reload", True) == "Good"
        assert in_use(r) == then
        said = [each.message for each in r.station.alarms.listed("flow") if each.kind == "changes"]
        assert alarm in "".join(said) if alarm else not said


async def test_what_does_not_suit_the_loop_is_refused_and_changes_nothing(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        before = r.read(MODEL)
        for text, words in [
            ("gain = 2", "must be JSON"),
            ("[" * 100_000, "must be JSON"),
            (" " * 400_001, "longer than"),
            (other(2, model=None), "must be JSON"),
            (other(2, version=2), "upgrade"),
            (other(2, modle={}), "did you mean"),
            (other(2, replaces="0"), "has changed since"),
            (other(2, transforms={"y": "log"}), "other transforms"),
            (other(2, period_s=2), "another period"),
            (other(2, signals=["u", "y"]), "another order"),
            (other(2, law={"type": "pid"}), "type of law"),
            (other(2, law=5), "type of law"),
            (other(2, model={"time_unit": "s", "z": {"u": "1"}}), "model.z"),
            (other(2, model=[1]), "model"),
            (other("x"), "model.y.u"),
            (other(2, "-1 s"), "filter_time"),
        ]:
            assert await r.write(MODEL, text) == "BadOutOfRange", words
            assert words in r.read("flow.LastRefusal")
        assert (r.read(MODEL), r.read("flow.OnlineChanges")) == (before, "")


async def test_an_edit_while_stopped_is_audited_though_nobody_had_changed_the_loop(tmp_path):
    async with rig(tmp_path, AUTO) as r:
        await r.stop()
        r.edit('"3 s"', '"6 s"')
        await r.start()
        assert await rows(r) == {"flow.law.filter_time": ('"3 s"', '"6 s"')}
