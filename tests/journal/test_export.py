import csv
import io
import sqlite3
import time
from contextlib import closing

import pytest
from click.testing import CliRunner

from controller.cli.export import command
from controller.errors import InputError, SteadyloopError
from controller.journal import export
from controller.journal.ledger import Event, Ledger
from controller.journal.times import parse_time
from tests.support.recorded import START, checkpoint, record, scanned


def run(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def rows(*arguments):
    return list(csv.DictReader(io.StringIO(run(*arguments).stdout)))


async def test_a_row_holds_the_scan_and_leaves_a_bad_value_empty(tmp_path):
    await record(tmp_path, [scanned(START, 0.1 + 0.2)], [scanned(START + 1, None, reason="=1+1")])
    good, bad = rows(tmp_path)
    assert good == {
        "time": "2023-11-14T22:14:00.000Z",
        "Mode": "auto",
        "RequestedMode": "auto",
        "ModeReason": "",
        "y.Value": "0.30000000000000004",
        "y.Setpoint": "350.0",
        "y.Status": "Good",
        "u.Output": "64.0",
        "u.Applied": "63.0",
        "u.Limit": "",
    }
    assert (bad["y.Value"], bad["y.Status"], bad["ModeReason"]) == ("", "has status Bad", "'=1+1")


async def test_every_scan_in_the_range_comes_once_and_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "BLOCKS_PER_PIECE", 2)
    scans = [scanned(START + k, float(k)) for k in range(700)]
    await record(tmp_path, scans[:650], scans[650:])
    found = rows(tmp_path, "--from", START + 5, "--to", "2023-11-14T23:25:00+01:00")
    assert [float(row["y.Value"]) for row in found] == list(range(5, 661))
    assert len(rows(tmp_path)) == 700


async def test_a_signal_added_later_gets_a_column_of_its_own(tmp_path):
    later = [checkpoint(START + 1, cv=("z", "y")), scanned(START + 1, 7.0, 2.0)]
    await record(tmp_path, [scanned(START, 1.0), *later])
    found = [(row["y.Value"], row["z.Value"]) for row in rows(tmp_path)]
    assert found == [("1.0", ""), ("2.0", "7.0")]


async def test_the_audit_trail_and_the_alarms_are_exported_apart_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "EVENTS_PER_PIECE", 2)
    ledger = Ledger(tmp_path)
    typed = ["-1.5", "=cmd|' /c calc'!A0", 'a,"b"\nc', "-2+3"]
    writes = [Event(START, "refusal", "loop", "loop.y.Setpoint", "ann", "1", new) for new in typed]
    await ledger.commit(events=[*writes, Event(START, "alarm", "loop", message="y is bad")])
    await ledger.database.close()
    audit = rows(tmp_path, "--what", "audit")
    assert [row["new"] for row in audit] == ["-1.5", f"'{typed[1]}", r'a,"b"\nc', "'-2+3"]
    assert [row["message"] for row in rows(tmp_path, "--what", "alarms")] == ["y is bad"]


async def test_no_control_character_reaches_an_export(tmp_path):
    ledger = Ledger(tmp_path)
    typed = "\x1b[2J\x00\x07\t\x7f\x9b\u202eü"
    await ledger.commit(events=[Event(START, "refusal", "", typed, "ann", "", f"1{typed}", typed)])
    await ledger.database.close()
    (row,) = rows(tmp_path, "--what", "audit")
    assert "".join(row.values()).isprintable()
    assert row["subject"] == r"\x1b[2J\x00\x07\t\x7f\x9b\u202eü"


async def test_a_configuration_leads_to_its_data_folder(tmp_path):
    await record(tmp_path / "kept", [scanned(START, 1.0)])
    config = tmp_path / "plant.toml"
    config.write_text('[station]\nsecurity = "none"\ndata = "kept"\n')
    run(config, "--output", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().count(b"\r\n") == 2
    assert "no scans for this time" in run(config, "--from", "1 h ago").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "pick one with --loop: loop, other"),
        (["--loop", "othre"], 'did you mean "other"'),
        (["--what", "audit", "--loop", "othre"], 'did you mean "other"'),
        (["--what", "alarms", "--loop", ""], "is not a loop in the journal"),
        (["--from", "yesterday"], '--from: "yesterday" is not a time'),
        (["--from", "1 h ago", "--to", "2 h ago"], "--from is later than --to"),
        (["--loop", "loop", "-o", "missing/out.csv"], "there is no folder"),
        (["--loop", "loop", "-o", "journal.db"], "one of the service's own files"),
    ],
)
async def test_bad_arguments_are_refused_with_the_fix(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    await record(tmp_path, [scanned(START, 1.0), scanned(START, 1.0, loop="other")])
    with pytest.raises(InputError, match=message):
        run(tmp_path, *arguments)


async def test_a_damaged_journal_is_reported_and_leaves_no_partial_file(tmp_path):
    await record(tmp_path, [scanned(START, 1.0)])
    with closing(sqlite3.connect(tmp_path / "journal.db")) as db, db:
        db.execute("UPDATE blocks SET scans = x'00'")
    with pytest.raises(SteadyloopError, match="the journal is damaged"):
        run(tmp_path, "-o", tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


@pytest.fixture
def in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("in_berlin")
@pytest.mark.parametrize(
    "text", ["2023-11-14 23:14", "2023-11-14T22:14:00Z", "1700000040", "1 h ago", "60 min"]
)
def test_a_time_may_be_local_utc_unix_or_relative(text):
    assert parse_time(text, START + 3600, "--from") == START


@pytest.mark.usefixtures("in_berlin")
@pytest.mark.parametrize("text", ["2023-10-29 02:30", "2023", "nan", "", "9999-01-01", "1/2/2023"])
def test_an_ambiguous_or_absurd_time_is_refused(text):
    with pytest.raises(InputError, match="--from"):
        parse_time(text, START, "--from")
