import asyncio
import json
import math
import random
import re
import resource
import sqlite3
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from controller.cli.main import steadyloop
from controller.config.load import load
from controller.config.loops import build_loop
from controller.errors import InputError, SteadyloopError
from controller.ipc.messages import Checkpoint, Record, Scanned
from controller.journal import codec, writer
from controller.journal.capacity import bytes_per_second
from controller.journal.history import History
from controller.journal.ledger import Event, Ledger, read_events
from controller.journal.replay import replay
from controller.journal.restore import restored
from controller.loop.handover import reconfigured
from controller.loop.inputs import Action, Command, Reading, ScanInputs, Written
from controller.loop.snapshot import snapshot
from tests.support import configs, random_scans
from tests.support.station import head, loop_text


class Run:
    """A loop in auto on a noisy lag, journalled as a worker would."""

    def __init__(self, folder, **settings):
        (folder / "a.toml").write_text(head() + loop_text(start_in="auto"))
        config = load(folder / "a.toml")
        self.config, self.settings = config.loops["flow"], replace(config.station, **settings)
        self.data = self.settings.data
        self.journal = writer.Journal(self.settings, lambda _: self.config.definition)
        self.state, self.random = self.config.loop.initial_state(), random.Random(1)
        self.time, self.y, self.u = 1.8e9, 50.0, 50.0

    def scan(self, times, checkpoint=True, forge=lambda result: result):
        if checkpoint:
            stored = snapshot(self.state)
            self.journal.add(Checkpoint("flow", self.time, self.config.definition, stored))
        for _ in range(times):
            self.time += 1
            self.y += 0.2 * (self.u - self.y) + self.random.gauss(0, 0.1)
            inputs = ScanInputs((Reading(self.y),), (Reading(self.u),))
            self.state, result = self.config.loop.step(self.state, inputs)
            self.u = result.output[0]
            self.journal.add(
                Scanned("rig", self.time, (Record("flow", inputs, forge(result)),), 0, 0)
            )

    def replayed(self):
        with History(self.data) as history:
            return replay(history, "flow", 0.0, lambda _: None)


@contextmanager
def no_room():
    """The kernel refuses this process any write to a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def cli_replay(*arguments):
    return CliRunner().invoke(steadyloop, ["replay", *map(str, arguments)], catch_exceptions=False)


def test_every_input_comes_back_exactly(tmp_path):
    inputs = ScanInputs(
        cv=(Reading(math.nan, "BadSensorFailure", 1.8e9 + 1e-6),),
        mv=(Reading(-0.0),),
        written=(Written(0.1 + 0.2, "BadTimeout"),),
        windup=(2,),
        missed=3,
        commands=(Command(2**52, Action.SETPOINT, "y", 500.0),),
        fault='two\nlines "ü"',
        remote=((0, 5e-324),),
    )
    run = Run(tmp_path)
    result = run.config.loop.step(run.state, inputs)[1]
    line = codec.encode_scan(1.5, inputs, result)
    assert "\n" not in line
    assert repr(codec.decode_scan(7, line)) == repr(codec.Scan(1.5, 7, inputs, result))


async def test_replay_follows_the_order_of_scans_although_the_clock_steps_back(tmp_path):
    run = Run(tmp_path)
    run.scan(100)
    run.time -= 3600
    run.scan(100, checkpoint=False)
    await run.journal.flush(seal=True)
    run.scan(50, checkpoint=False)
    await run.journal.flush()
    assert "flow: 250 scans, 250 with a move, reproduced exactly" in cli_replay(run.data).output
    assert json.loads(cli_replay(tmp_path / "a.toml", "--json").stdout)["loops"]["flow"]["scans"]


async def test_replay_names_the_first_difference_down_to_the_last_bit(tmp_path):
    run = Run(tmp_path)
    run.scan(70)
    run.scan(5, forge=lambda r: r._replace(output=(math.nextafter(r.output[0], 100),)))
    await run.journal.flush()
    with pytest.raises(SteadyloopError, match=r"flow: scan 71 at 2027-.*the output of u is"):
        cli_replay(run.data)
    assert "75 scans" in cli_replay(run.data, "--tolerance", "1e-9").output


async def test_replay_reports_damage_and_never_passes_on_nothing(tmp_path):
    run = Run(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        cli_replay(tmp_path)
    await run.journal.open()
    with pytest.raises(InputError, match="no scan"):
        cli_replay(run.data)
    run.scan(10)
    await run.journal.flush(seal=True)
    with closing(sqlite3.connect(run.data / "journal.db")) as db, db:
        db.execute("UPDATE blocks SET scans = substr(scans, 1, 40)")
    with pytest.raises(SteadyloopError, match="checksum"):
        cli_replay(run.data)


async def test_the_file_stays_flat_at_its_limit_and_keeps_the_newest(tmp_path):
    limit = 256 * 1024
    run, sizes = Run(tmp_path, max_journal_bytes=limit), []
    for _ in range(120):
        run.scan(80)
        await run.journal.flush()
        with History(run.data) as history:
            sizes.append(history.db.execute("PRAGMA page_count").fetchone()[0] * 4096)
    assert limit / 2 < max(sizes[-20:]) <= max(sizes) <= limit * 1.05
    outcome = run.replayed()
    assert 500 < outcome.scans < 120 * 80 / 2
    assert not outcome.difference
    assert restored(run.data, [run.config])["flow"].scanned_at == run.time


async def test_a_lowered_limit_is_reached_in_small_steps_that_a_start_does_not_wait_for(tmp_path):
    run, path = Run(tmp_path), tmp_path / "data/journal.db"
    run.scan(10)
    await run.journal.flush(seal=True)
    with closing(sqlite3.connect(path)) as db, db:
        copied = "loop, time, stored, after_gap, layout, randomblob(16000)"
        for _ in range(11):  # 2,048 segments, 33 MB
            db.execute(f"INSERT INTO segments SELECT NULL, {copied} FROM segments")
    await run.journal.database.close()

    def megabytes(pages):
        with closing(sqlite3.connect(path)) as db:
            return db.execute(f"PRAGMA {pages}").fetchone()[0] * 4096 / 1e6

    run, sizes = Run(tmp_path, max_journal_bytes=8_000_000), [megabytes("page_count")]
    await run.journal.open()
    run.scan(1)
    for _ in range(20):
        sizes.append(megabytes("page_count"))
        assert sizes[-2] - sizes[-1] < 5
        # Giving pages back takes time in proportion to the list of free ones.
        assert megabytes("freelist_count") < 5
        run.scan(1, checkpoint=False)
        await run.journal.flush()
    assert sizes[0] > 30
    assert 6 < sizes[-1] <= 8
    await run.journal.flush(seal=True)
    assert restored(run.data, [run.config])["flow"].scanned_at == run.time


async def test_a_command_waits_for_only_a_part_of_the_ledgers_pruning(tmp_path):
    run, now = Run(tmp_path, max_journal_bytes=2**20, retention_s=3600), time.time()
    ledger = Ledger(run.data)
    await ledger.open()
    with closing(sqlite3.connect(run.data / "ledger.db")) as db:
        rows = [(now - 7200, "write")] * 12_000 + [(now, "alarm"), (now, "login")] * 7_000
        with db:
            db.executemany(
                "INSERT INTO events VALUES (?, ?, '', '', '', '', '', '', NULL, NULL)", rows
            )
        counts, more = [len(rows)], True
        while more:
            more = await ledger.prune(run.settings)
            counts += db.execute("SELECT count(*) FROM events").fetchone()
    assert counts == [26_000, 21_000, 16_000, 11_000, 6_000, 2_000]


async def test_old_history_goes_but_never_a_loops_last_state(tmp_path):
    run = Run(tmp_path, retention_s=-1)
    for _ in range(3):
        run.scan(10)
    await run.journal.flush(seal=True)
    assert run.replayed().scans == 10


async def test_a_full_disk_leaves_a_marked_gap_and_the_journal_recovers(tmp_path):
    run = Run(tmp_path)
    run.scan(10)
    await run.journal.flush()
    run.scan(10, checkpoint=False)
    with no_room():
        await run.journal.flush()
    assert "cannot be written" in run.journal.database.trouble
    run.scan(10, checkpoint=False)
    await run.journal.flush()
    assert not run.journal.database.trouble
    assert restored(run.data, [run.config])["flow"].trouble
    run.scan(10)
    await run.journal.flush()
    outcome = run.replayed()
    assert (outcome.scans, outcome.gaps, outcome.skipped, outcome.difference) == (20, 1, 10, "")


async def test_both_files_can_still_be_read_on_a_full_disk(tmp_path):
    run = Run(tmp_path)
    run.scan(10)
    await run.journal.flush()
    ledger = Ledger(run.data)
    await ledger.commit({("order", "a"): 1})
    await ledger.database.close()
    await run.journal.database.close()
    with no_room():
        ledger = Ledger(run.data)
        await ledger.open()
        found = restored(run.data, [run.config])["flow"]
    assert (ledger.facts("order"), found.scanned_at) == ({"a": 1}, run.time)


async def test_a_slow_disk_costs_records_and_not_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING", 20)
    run = Run(tmp_path)
    run.scan(10)
    await run.journal.flush()
    run.scan(25, checkpoint=False)
    await run.journal.flush()
    outcome = run.replayed()
    assert (run.journal.dropped, outcome.scans, outcome.skipped) == (21, 10, 4)


async def test_a_flood_of_alarms_does_not_push_out_the_audit_trail(tmp_path):
    run, now = Run(tmp_path, max_journal_bytes=2**20, retention_s=3600), time.time()
    ledger = Ledger(run.data)
    writes = [Event(now - 7200, "write", new="old"), Event(now, "write", new="kept")]
    await ledger.commit(events=writes + [Event(now, "alarm")] * 1500)
    await ledger.prune(run.settings)
    assert [event.new for event in read_events(run.data, kinds=["write"])] == ["kept"]
    assert len(read_events(run.data, kinds=["alarm"], limit=5000)) == 1000


async def test_the_estimate_of_growth_is_near_what_the_file_takes(tmp_path):
    run = Run(tmp_path)
    for _ in range(50):
        run.scan(60)
    await run.journal.flush(seal=True)
    await run.journal.database.close()
    estimate = 3000 * bytes_per_second(run.config.loop)
    with closing(sqlite3.connect(run.data / "journal.db")) as db:
        db.execute("VACUUM")  # its free pages would be used again
    # The docs promise no better than a factor of two.
    assert estimate / 2 < (run.data / "journal.db").stat().st_size < 2 * estimate


def test_check_says_when_the_size_limit_will_cut_the_retention_short(tmp_path):
    def warning(station, loops):
        text = head(station=station) + 'plant_heartbeat = "Heartbeat"\n'  # or it warns of that too
        text += "".join(loop_text(f"f{n}") for n in range(loops))
        outcome = configs.steadyloop("check", configs.saved(tmp_path, text))
        assert outcome.code == 0
        return outcome.err

    assert warning("", 1) == ""
    advice = re.search(r'only about 11 d .* retention of 30 d; raise it to (".*")', warning("", 20))
    assert warning(f"max_journal_size = {advice[1]}", 20) == ""
    assert warning('retention = "11 d"', 20) == ""


async def test_a_fact_is_not_overwritten_by_a_commit_that_began_before_it_was_stored(tmp_path):
    ledger = Ledger(tmp_path)
    storing = asyncio.create_task(ledger.commit({("order", "a"): 2}))
    await asyncio.sleep(0)
    ledger.remember({("order", "a"): None})  # an earlier order for the same tag has failed
    await asyncio.gather(storing, ledger.commit())
    await ledger.database.close()
    again = Ledger(tmp_path)
    await again.open()
    await again.database.close()
    assert again.fact("order", "a") == ledger.fact("order", "a") == 2


async def test_a_law_changed_over_a_restart_knows_the_moves_that_are_under_way(tmp_path):
    run = Run(tmp_path)
    for scans in (60, 60, 30, 0):  # a clean stop ends with a checkpoint
        run.scan(scans)
    await run.journal.flush()
    await run.journal.database.close()
    changes = {"law": {"type": "dmc"}, "resume_within": "1 min"}
    changed = build_loop("flow", {**run.config.definition, **changes})
    as_by_reload = reconfigured(changed.loop, run.config.loop, run.state)
    state = restored(run.data, [changed])["flow"].state
    assert codec.to_json(snapshot(state)) == codec.to_json(snapshot(as_by_reload))


async def test_a_sensor_swapped_over_a_restart_is_no_disturbance(tmp_path):
    run = Run(tmp_path)
    run.scan(10)
    await run.journal.flush()
    await run.journal.database.close()
    cv = {"y": run.config.definition["cv"]["y"] | {"tag": "spare"}}
    swapped = build_loop("flow", {**run.config.definition, "cv": cv})
    assert restored(run.data, [run.config])["flow"].state.tracking.running
    assert not restored(run.data, [swapped])["flow"].state.tracking.running


async def test_loops_restored_together_each_get_their_own_state_though_one_is_damaged(tmp_path):
    run, expected = Run(tmp_path), {}
    broken, *sound = loops = random_scans.configs()
    for seed, config in enumerate(loops):
        opening = snapshot(config.loop.initial_state())
        run.journal.add(Checkpoint(config.name, 0.0, config.definition, opening))
        for at, scan in enumerate(random_scans.scans(config.loop, seed, 40 + 7 * seed)):
            inputs, expected[config.name], result = scan
            run.journal.add(Scanned("rig", at, (Record(config.name, inputs, result),), 0, 0))
    await run.journal.flush()
    with closing(sqlite3.connect(run.data / "journal.db")) as db, db:
        db.execute("UPDATE recent SET scan = '[1,' WHERE loop = ? AND time = 20", (broken.name,))
    found = restored(run.data, [*loops, run.config])
    assert "cannot be used" in found[broken.name].trouble
    assert found[run.config.name] == (None, 0.0, "")  # it has never run
    for config in sound:
        ours, theirs = found[config.name].state, expected[config.name]
        assert codec.to_json(snapshot(ours)) == codec.to_json(snapshot(theirs))
        assert ours.tracking.rows() == theirs.tracking.rows()


async def test_what_a_crash_left_can_be_sealed_after_the_loops_have_started(tmp_path, monkeypatch):
    def unsealed():
        with History(run.data) as history:
            return history.db.execute("SELECT count(*) FROM recent").fetchone()[0]

    run = Run(tmp_path)
    run.scan(5)
    await run.journal.flush()
    now = time.monotonic()
    monkeypatch.setattr(writer, "time", SimpleNamespace(time=time.time, monotonic=lambda: now))
    await run.journal.open(seal_later=True)
    assert unsealed() == 5
    now += writer.FIRST_SEAL_S + 1
    await run.journal.flush()
    assert unsealed() == 0
