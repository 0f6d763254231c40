"""A worker that stands by for a cascade and then takes it over. The test plays etcd's part."""

import math
import time

import pytest

from controller.config.load import load
from controller.ipc.messages import Order, Placement, Synced
from controller.link.driver import Doubles
from controller.link.ports import CLEAR, Move
from controller.loop.inputs import Action, Command, Reading
from controller.loop.spec import Mode
from controller.loop.stages import finished
from controller.scan.hot_standby import HotStandby
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner
from controller.standby.mirror import Term
from controller.standby.records import Claim, Replica, Tuning, fingerprint

# The master's model remembers a move for minutes. The inner loop lives with an offset.
CASCADE = """
[station]
security = "none"

[plant.plc]
endpoint = "opc.tcp://127.0.0.1:4840"
security = "none"
namespace = "urn:test"

[loop.outer]
period = "1 s"
start_in = "START"
cv.T = { tag = "T", range = [0, 100], setpoint = 55 }
mv.F = { cascade = "inner.F", limits = [0, 100] }
model = { time_unit = "s", T.F = "exp(-30s) / (200s + 1)" }
law = { type = "imc", filter_time = "50 s" }

[loop.inner]
period = "1 s"
start_in = "START"
cv.F = { tag = "F", range = [0, 100], setpoint = 30 }
mv.V = { tag = "V", limits = [0, 100] }
model = { time_unit = "s", F.V = "1 / (s + 1)" }
law = { type = "pid", gain = 0.5, integral_time = "0 s" }

[standby]
etcd = ["http://127.0.0.1:2379"]
lease = "10 min"
host.b = {}

[standby.fence.valve]
tag = "Fence"
echo = "Echo"
mvs = ["V"]
"""
AT_REST = {"T": Reading(55.0), "F": Reading(40.0), "V": Reading(50.0)}


class Host:
    def __init__(self, config):
        outbox = Outbox(lambda: None)
        self.runners = {
            name: Runner(Placement(config.loops[name]), outbox, None) for name in ("outer", "inner")
        }
        for runner in self.runners.values():
            runner.unit = tuple(self.runners)
            runner.start(0.0, 0.0)
        self.redundancy = HotStandby(config.standby, 0, outbox, self.runners)
        self.redundancy.task.cancel()  # before it has run, so that nothing connects
        self.redundancy.reconfigure()
        for name in self.runners:
            self.redundancy.receive(Synced(name, "", "", False))
        (self.unit,) = self.redundancy._units.values()

    def hear(self, inner_setpoint):
        setpoints = {"outer": {"T": 55.0}, "inner": {"F": inner_setpoint}}
        self.unit.shared_at = time.monotonic()
        self.unit.stored = {
            loop: Replica("a", 7, Mode.AUTO, 0, Mode.AUTO, "", Mode.OFF, setpoint, {}, [], 0)
            for loop, setpoint in setpoints.items()
        }

    def scan(self, times=1, echo=None):
        """Returns the master's last result."""
        runners, readings = list(self.runners.values()), dict(AT_REST)
        if echo:
            readings["Echo"] = Doubles(math.nan, "BadTypeMismatch")
            readings["Echo"].numbers = echo
        for _ in range(times):
            holds, _ = self.redundancy.begin(runners, readings, CLEAR, 1.0)
            master, _ = (
                finished(r.scan(1.0, AT_REST, CLEAR, 0, (), self.runners, hold=holds.get(r.name)))
                for r in runners
            )
        return master.result

    def win(self):
        self.hear(45.0)
        self.scan(2)
        self.unit.epoch, self.unit.controlled_at = 8, time.monotonic()

    def take_over(self):
        """Returns the master's first move."""
        self.unit.epoch, self.unit.controlled_at = 8, time.monotonic()
        result = self.scan()
        assert result.mode is Mode.AUTO
        return result.output[0] - result.applied[0]


@pytest.fixture(params=["off", "auto"])
async def standby(request, tmp_path, monkeypatch):
    monkeypatch.setenv("STEADYLOOP_HOST", "b")
    (tmp_path / "pair.toml").write_text(CASCADE.replace("START", request.param))
    return Host(load(tmp_path / "pair.toml"))


@pytest.mark.parametrize("before", [0, 1, 5])
@pytest.mark.parametrize("after", [0, 1, 2, 5])
async def test_the_first_news_of_an_inner_setpoint_is_no_move(standby, before, after):
    if before:
        standby.scan(before)
    standby.hear(45.0)
    if after:
        standby.scan(after)
    assert standby.take_over() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("silent_s", "taken_back"), [(0, True), (3600, False)])
async def test_a_later_change_is_a_move_unless_it_may_be_old(standby, silent_s, taken_back):
    standby.hear(45.0)
    standby.scan(5)
    standby.unit.shared_at -= silent_s
    standby.scan()
    standby.hear(50.0)
    standby.scan(5)
    assert (standby.take_over() < -1e-9) is taken_back


@pytest.mark.parametrize("silent_s", [0, 3600])
async def test_an_inner_loops_offset_is_not_answered_again(standby, silent_s):
    standby.hear(45.0)
    standby.scan(5)
    standby.unit.shared_at -= silent_s
    standby.scan()
    standby.take_over()
    assert standby.runners["inner"].state.sent == pytest.approx((AT_REST["V"].value,))


async def test_a_change_made_while_the_standby_was_paused_is_no_move(standby):
    """On waking it may hear from etcd before it scans, and so never seem uninformed."""
    standby.hear(45.0)
    standby.scan(5)
    standby.unit.scanned_at -= 3600
    standby.hear(50.0)
    standby.scan(5)
    assert standby.take_over() == pytest.approx(0, abs=1e-9)


async def test_a_new_owner_writes_nothing_until_its_station_has_applied_the_changes(standby):
    record = Tuning("a", 1, {}, {"mv.V.limits.high": 55})
    standby.unit.syncs["inner"].see(record)
    standby.win()
    result = standby.scan(3)
    assert (result.mode, "station" in result.reason) == (Mode.OFF, True)
    standby.redundancy.receive(
        Synced("inner", fingerprint(record.filed, record.changes), "", False)
    )
    assert standby.scan().mode is Mode.AUTO


async def test_a_new_owner_does_not_start_on_settings_that_are_about_to_be_replaced(standby):
    standby.win()
    old = standby.runners["inner"]
    new = standby.runners["inner"] = Runner(old.placement, Outbox(lambda: None), old)
    standby.redundancy.reconfigure()
    standby.redundancy.begin([old], AT_REST, CLEAR, 1.0)
    assert not standby.unit.controlling
    new.start(1.0, 0.0)
    assert not standby.unit.behind
    assert standby.scan(2).mode is Mode.AUTO


async def test_changes_that_vanish_with_etcd_before_they_were_applied_stop_the_loop(standby):
    standby.unit.syncs["outer"].see(Tuning("a", 1, {}, {"mv.F.limits.high": 55}))
    standby.unit.syncs["outer"].see(None)
    standby.win()
    result = standby.scan(3)
    assert (result.mode, "etcd lost" in result.reason) == (Mode.OFF, True)


async def test_a_loss_stops_the_loop_even_if_the_station_moves_on_before_the_first_scan(standby):
    standby.redundancy.receive(Synced("outer", "", "a limit is lacking", False))
    standby.win()
    standby.unit.orders = [Order("outer", Command(5, Action.MODE, "", "auto"), math.inf)]
    standby.redundancy.receive(Synced("outer", "", "", False))
    result = standby.scan(3)
    assert (result.mode, result.reason) == (Mode.OFF, "a limit is lacking")
    assert not standby.runners["outer"].orders


@pytest.mark.parametrize(
    ("sequence", "own_writes", "others_epoch", "mode"),
    [(9, False, 7, "auto"), (9.5, False, 7, "off"), (9.5, True, 7, "off"), (9.5, True, 6, "auto")],
)
async def test_only_the_host_that_has_the_unshared_writes_resumes(
    standby, sequence, own_writes, others_epoch, mode
):
    standby.redundancy.receive(Synced("inner", "", "", own_writes))
    standby.unit.others_epoch = others_epoch
    standby.win()
    assert standby.scan(3, echo=(7, sequence, 50)).mode == mode


@pytest.mark.parametrize(("unshared", "sequence"), [(False, 1), (True, 1.5)])
async def test_the_sequence_tells_the_plant_of_unshared_writes(standby, unshared, sequence):
    standby.redundancy.receive(Synced("inner", "", "", unshared))
    standby.win()
    standby.scan(echo=(7, 9, 50))
    inner = standby.runners["inner"]
    (message,), *_ = standby.redundancy.route("plc", {inner: [Move("V", 51.0)]})
    assert message.array == (8, sequence, 51)


@pytest.mark.parametrize(
    ("host", "released", "echoed", "contested"),
    [("a", False, 7, True), ("a", True, 7, False), ("b", False, 7, False), ("b", False, 5, True)],
)
async def test_a_new_owner_is_contested_until_it_is_echoed_unless_the_last_has_stopped(
    standby, host, released, echoed, contested
):
    unit = standby.unit
    standby.scan(echo=(echoed, 9, 50))
    unit.newest, unit.released = Term(Claim(host, 0, ["inner"], 0), 7, 1), released
    standby.redundancy._election._win(unit, Term(Claim("b", 0, ["inner"], 0), 8, 2))
    standby.scan(echo=(echoed, 10, 50))
    assert unit.status(True).contested is contested
    standby.scan(echo=(8, 0, 50))
    assert not unit.status(True).contested


async def test_nothing_is_sent_to_a_plc_that_has_changed_its_contract(standby):
    standby.win()
    standby.scan(echo=(-2, 7, 9))
    inner, moves = standby.runners["inner"], [Move("V", 51.0)]
    assert standby.redundancy.route("plc", {inner: moves})[0] == []
    assert "no echo" in standby.redundancy.outcomes({inner: moves}, {})["V"].status


async def test_only_a_host_that_controls_speaks_to_the_plants_operators(standby):
    def owns(*echo):
        reading = Doubles(math.nan, "BadTypeMismatch")
        reading.numbers = echo
        return standby.redundancy.owns("outer", {"Echo": reading})

    standby.win()
    assert not owns(7, 1, 50)
    standby.scan(echo=(7, 1, 50))
    assert owns(8, 1, 50)
    assert not owns(9, 1, 50)  # it has no etcd, and has yet to scan again
    assert not owns()
    standby.unit.scanned_at -= 600  # the process was paused
    assert not owns(8, 1, 50)
