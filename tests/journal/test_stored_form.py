"""Scans and snapshots keep their stored form, and those of an earlier release are understood."""

import json
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.config.loops import build_loop
from controller.journal import blocks
from controller.journal.codec import decode_inputs, decode_scan, encode_scan, pack, to_json, unpack
from controller.journal.database import open_for_writing
from controller.journal.history import History
from controller.journal.replay import replay
from controller.journal.restore import restored
from controller.loop.handover import resumed
from controller.loop.inputs import Command, Reading, ScanInputs, Written
from controller.loop.result import Alarm, Counters, Progress, ScanResult
from controller.loop.snapshot import restore, snapshot
from controller.loop.stored import field_defaults, field_names
from tests.released.support import RELEASES, copy_of_data
from tests.support.loops import Bench

STORED_BY_POSITION = {
    ScanInputs: "cv mv dv written windup missed commands fault denied hold remote detached mirrored"
    " available rate_share",
    ScanResult: "requested mode reason setpoint cv cv_fault applied manual output write limit"
    " given_up out_of_service prediction_error alarms refused counters test withdrawn",
    Reading: "value status stamp",
    Written: "value status",
    Command: "id action signal value",
    Alarm: "kind signal message",
    Counters: "scans overruns in_auto at_limit",
    Progress: "name phase tick ticks outcome",
}


@pytest.mark.parametrize("kind", STORED_BY_POSITION)
def test_fields_keep_their_places_and_new_ones_have_defaults(kind):
    stored = tuple(STORED_BY_POSITION[kind].split())
    assert field_names(kind)[: len(stored)] == stored
    assert set(field_names(kind)[len(stored) :]) <= field_defaults(kind).keys()


def test_availability_and_held_alarms_are_stored_and_come_back_as_they_were():
    bench = Bench()
    bench.scan()
    inputs = bench.inputs(available=(Reading(0.0),), mv=(Reading(63.0, "Good [High]"),))
    result = bench.step(inputs)
    assert repr(decode_scan(0, encode_scan(1.0, inputs, result))[2:]) == repr((inputs, result))
    again = restore(json.loads(to_json(snapshot(bench.state))))
    assert again.latch.alarms
    assert repr(again._replace(tracking=None)) == repr(bench.state._replace(tracking=None))


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.floats(), st.text(st.characters()) | st.just("null"), st.booleans(), st.booleans())
def test_any_number_and_text_are_stored_as_the_standard_library_reads_them(
    number, text, was_written, is_scheduled
):
    bench = Bench()
    bench.scan()
    written = (Written(number) if was_written else None,)
    inputs = bench.inputs()._replace(cv=(Reading(number, text),), written=written)
    result = bench.step(bench.inputs())._replace(prediction_error=(0.0,))
    result = result._replace(operating_point=number if is_scheduled else None)
    line = encode_scan(1.0, inputs, result)
    assert "\n" not in line
    assert to_json(decode_scan(0, unpack(pack(line)))[2:]) == to_json((inputs, result))
    assert to_json(decode_inputs(line)) == to_json((1.0, inputs))


@pytest.fixture
def data(tmp_path):
    return copy_of_data(RELEASES[0] / "service", tmp_path)


def test_opening_a_released_journal_raises_its_version(data):
    with closing(open_for_writing(data / blocks.FILE, blocks.SCHEMA, "NORMAL")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
        assert db.execute("SELECT count(*) FROM segments").fetchone()[0]


def rewritten(data, change):
    """Applies `change` to each scan of the last segment of a loop that ends on the move in auto."""
    with closing(sqlite3.connect(data / blocks.FILE)) as db, db:
        blocks.seal(db)
    with History(data) as history:
        for name in history.loops():
            segment = history.segments(name)[-1].id
            scans = list(history.scans(segment))
            outputs = {s.result.output for s in scans[-3:] if s.result.mode == "auto"}
            if len(scans) > 8 and len(outputs) == 3 and len(scans[0].result.cv) == 1:
                config = build_loop(name, history.opening(segment).definition)
                break
        else:
            raise AssertionError("no such loop")
    with closing(sqlite3.connect(data / blocks.FILE)) as db, db:
        query = "SELECT id, scans FROM blocks WHERE segment = ?"
        for id, packed in db.execute(query, (segment,)).fetchall():
            lines = [json.loads(line) for line in unpack(packed).split("\n")]
            for line in lines:
                change(*line[1:])
            text = "\n".join(map(to_json, lines))
            db.execute("UPDATE blocks SET scans = ? WHERE id = ?", (pack(text), id))
    return config, scans


def replayed(data, config):
    with History(data) as history:
        return replay(history, config.name, 1e-9, lambda share: None)


def forced(inputs, result):
    inputs[0][0][1] = "GoodLocalOverride"  # which the release took as good


def test_replay_says_where_an_earlier_release_acted_on_a_forced_value(data):
    config, scans = rewritten(data, forced)
    outcome = replayed(data, config)
    assert (outcome.difference, outcome.revised) == ("", len(scans))
    assert "earlier release, and this one takes a forced value as bad data" in outcome.revision


def test_an_earlier_release_is_no_excuse_for_any_other_difference(data):
    def moved(inputs, result):
        result[8][0] += 1

    outcome = replayed(data, rewritten(data, moved)[0])
    assert "the output of" in outcome.difference
    assert not outcome.revised


def test_an_earlier_release_may_round_differently_without_a_tolerance(data):
    def rounded(inputs, result):
        result[8][0] += 1e-12

    config, scans = rewritten(data, rounded)
    with History(data) as history:
        outcome = replay(history, config.name, 0.0, lambda share: None)
    assert (outcome.difference, outcome.revised) == ("", 0)
    assert outcome.rounded >= len(scans)


def test_a_restart_after_such_scans_holds_the_mv_where_the_earlier_release_left_it(data):
    config, scans = rewritten(data, forced)
    state = resumed(config.loop, restored(data, [config])[config.name].state, 2.0)
    _, _, inputs, last = scans[-1]
    found = inputs._replace(mv=tuple(map(Reading, last.output)), written=(), commands=())
    for _ in range(3):
        state, result = config.loop.step(state, found)
    assert result.mode == "manual"
    assert result.output == pytest.approx(last.output)


@pytest.mark.parametrize("grown", [lambda inputs: inputs, lambda inputs: inputs[3][0]])
def test_inputs_with_a_later_releases_field_are_refused_and_not_cut_short(grown):
    inputs = ScanInputs((Reading(1.0),), (Reading(2.0),), written=(Written(2.0),))
    stored = json.loads(to_json(inputs))
    assert decode_inputs(to_json([1.0, stored, []])) == (1.0, inputs)
    grown(stored).append(0)
    with pytest.raises(TypeError):
        decode_inputs(to_json([1.0, stored, []]))
