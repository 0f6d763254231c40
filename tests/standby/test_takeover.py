"""The rules of a takeover, without etcd or a clock."""

import math
from dataclasses import replace

import pytest

from controller.config.settings import FenceSettings, StandbySettings, Unit
from controller.ipc.messages import Synced
from controller.link.driver import Doubles
from controller.link.ports import Move
from controller.loop.inputs import Action, Reading
from controller.loop.spec import Mode
from controller.standby.fence import Fence
from controller.standby.mirror import Term
from controller.standby.records import Claim, RecordError, Replica, decoded, encoded
from controller.standby.replicas import replica_of, taken_over
from controller.standby.unit_state import UnitState
from plant_emulator.handshake import Handshake
from tests.support.loops import Bench, loop_spec

FENCE = FenceSettings(name="f", plant="p", tag="fence", echo="echo", mvs=("u", "v"))
SETTINGS = StandbySettings(host="b", hosts=("a", "b"), etcd=(), lease_s=2)


def new_unit(fence=FENCE, period_s=0.1):
    return UnitState(SETTINGS, Unit(loops=("x",), plant="p", period_s=period_s, fence=fence), 0.0)


def echo(*numbers):
    reading = Doubles(math.nan, "BadTypeMismatch")
    reading.numbers = numbers
    return {"echo": reading}


def sent_over_etcd(rig, host="a", epoch=7):
    return decoded(Replica, "copy/x", encoded(replica_of(rig.loop.spec, rig.state, host, epoch)))


def test_the_echo_tells_each_owner_whether_the_plant_took_its_messages():
    plant, old, new = Handshake(1.0), Fence(FENCE), Fence(FENCE)

    def scan(fence, epoch):
        fence.read_echo(echo(plant.epoch, plant.sequence, 0, 0), 0.0)
        verdict = fence.overtaken(epoch), fence.ignored
        message = fence.message(epoch, [Move("v", 3.0)]).array
        assert math.isnan(message[2])
        assert message[3] == 3.0
        return *verdict, plant.pass_fence(*message[:2])

    assert [scan(old, 5) for _ in range(3)] == [(False, False, True)] * 3
    assert scan(new, 9) == (False, False, True)
    assert scan(old, 5) == (True, False, False)


def test_an_echo_may_be_one_message_behind_and_no_more():
    fence, ignored = Fence(FENCE), []
    for _ in range(3):
        fence.message(5, [])
        fence.read_echo(echo(5, 1, 0, 0), 0.0)
        ignored.append(fence.ignored)
    assert ignored == [False, False, True]


@pytest.mark.parametrize(
    "readings",
    [{}, {"echo": Reading(1.0)}, echo(1, 1, 0), echo(math.nan, 1, 0, 0), echo(1, math.inf, 0, 0)],
)
def test_an_unusable_echo_proves_nothing(readings):
    fence = Fence(FENCE)
    fence.read_echo(readings, 0.0)
    assert fence.fault
    assert fence.ignored


@pytest.mark.parametrize(
    ("contract", "numbers", "remedy"),
    [
        (1, (-2, 5, 1, 0), "set contract = 2"),
        (2, (5, 1, 0, 0, 0), "set contract = 1"),
        (2, (-2, 5, 1, 0), "list every MV"),
    ],
)
def test_an_echo_of_another_layout_is_named_even_if_its_length_fits(contract, numbers, remedy):
    fence = Fence(replace(FENCE, contract=contract))
    fence.read_echo(echo(*numbers), 0.0)
    assert fence.mismatched
    assert remedy in fence.fault


def test_an_owner_counts_as_silent_only_for_as_long_as_the_standby_was_watching():
    unit = new_unit()
    unit.owner = Term(Claim("a", 0, ("x",), 0), 7, 1)
    silent = []
    for now, readings in ((0, echo(7, 3, 0, 0)), (1, {}), (5, echo(7, 3, 0, 0))):
        unit.fence.read_echo(readings, now)
        silent.append(unit.owner_is_silent)
    for now in (6.9, 7.0):
        unit.fence.read_echo(echo(7, 3, 0, 0), now)
        silent.append(unit.owner_is_silent)
    assert silent == [False, False, False, False, True]


@pytest.mark.parametrize("ready", [True, False])
def test_an_owner_that_was_never_echoed_is_replaced_only_if_it_has_lost_the_plant(ready):
    unit = new_unit()
    unit.owner, unit.owner_is_ready = Term(Claim("a", 0, ("x",), 0), 7, 1), ready
    for now in (0, 3):
        unit.read_echo(echo(5, 3, 0, 0), now)
    assert unit.owner_is_silent is not ready


@pytest.mark.parametrize(("shared_at", "mode"), [(600, Mode.AUTO), (100, Mode.MANUAL)])
def test_auto_is_not_taken_over_from_an_owner_that_had_long_been_without_etcd(shared_at, mode):
    owner, standby, unit = Bench(), Bench(), new_unit()
    owner.request("auto")
    owner.scan(3)
    standby.scan(3, hold="standby")
    unit.shared_at = shared_at
    for now in (599, 600):
        unit.read_echo(echo(7, now, 0, 0), now)
    inherited = unit.inherited(sent_over_etcd(owner), 602)
    standby.state = taken_over(standby.loop, standby.state, *inherited)
    assert standby.scan().mode == mode


@pytest.mark.parametrize(("gap_s", "written"), [(3, True), (3600, False)])
def test_naming_an_owner_after_an_outage_does_not_write_an_old_manual_value(gap_s, written):
    owner, standby, unit = Bench(), Bench(), new_unit(fence=None)
    owner.request("manual")
    owner.command(Action.MANUAL, "u", 12.0)
    owner.scan(3)
    (found,) = standby.scan(3, hold="standby").applied
    unit.controlled_at, unit.chosen = 0, True
    inherited = unit.inherited(sent_over_etcd(owner), gap_s)
    standby.state = taken_over(standby.loop, standby.state, *inherited)
    result = standby.scan(3)
    assert (result.mode, result.applied) == (Mode.MANUAL, (12.0 if written else found,))


def test_a_unit_lost_and_won_again_between_two_scans_is_taken_over_afresh():
    unit = new_unit(period_s=60)
    unit.epoch, unit.controlling = 7, True
    unit.stand_down("")
    unit.epoch = 9
    unit.syncs["x"].receive(Synced("x", "", "", False), is_owner=True)
    assert (unit.may_write(True), unit.controlling) == (True, False)


def test_a_replica_from_a_restored_etcd_does_not_replace_a_newer_one():
    unit = new_unit()
    bench = Bench()
    name, own = bench.loop.spec.name, sent_over_etcd(bench, epoch=20)
    for epoch, taken in ((7, False), (20, True), (21, True)):
        unit.replicas, unit.stored = {name: own}, {name: own._replace(epoch=epoch, trip="theirs")}
        assert (unit.update_replica(bench.loop.spec, bench.state).trip == "theirs") is taken


@pytest.mark.parametrize(
    ("hot", "within_s", "mode"),
    [(True, 0, Mode.AUTO), (False, 0, Mode.MANUAL), (False, 200, Mode.AUTO)],
)
def test_after_an_outage_auto_resumes_only_within_the_window(hot, within_s, mode):
    owner, standby = (Bench(loop_spec(resume_within_s=within_s)) for _ in "ab")
    owner.request("auto")
    owner.command(Action.SETPOINT, "y", 360.0)
    owner.scan(3)
    standby.scan(3, hold="standby")
    standby.state = taken_over(standby.loop, standby.state, sent_over_etcd(owner), 100, hot)
    result = standby.scan()
    assert (result.mode, result.setpoint) == (mode, (360.0,))


def test_a_trip_is_taken_over_as_a_trip():
    owner, standby = Bench(), Bench()
    owner.request("auto")
    owner.scan(2)
    owner.scan(denied="the permissive is false")
    standby.scan(hold="standby")
    standby.state = taken_over(standby.loop, standby.state, sent_over_etcd(owner), 1, True)
    result = standby.scan()
    assert (result.requested, result.mode, any(result.write)) == (Mode.AUTO, Mode.OFF, False)
    assert "permissive" in result.reason


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 2}', "upgrade this host"),
        ("[", "damaged"),
        (encoded(Claim("a", 0, ["x"], "0")), "damaged"),
        ('{"version": 1}', "damaged"),
    ],
)
def test_a_record_that_cannot_be_read_is_named(text, message):
    with pytest.raises(RecordError, match=f"owner/x.*{message}"):
        decoded(Claim, "owner/x", text)


@pytest.mark.parametrize(
    ("mode", "tracking", "now", "relayed"),
    [
        ("auto", False, 101, True),
        ("manual", True, 101, True),
        ("manual", False, 101, False),
        ("auto", False, 103, False),
    ],
)
def test_a_setpoint_counts_as_followed_only_on_fresh_word(mode, tracking, now, relayed):
    owner, unit = Bench(loop_spec(cv={"setpoint": 350}, track_setpoint=tracking)), new_unit()
    owner.request(mode)
    owner.scan(3)
    unit.stored, unit.shared_at = {"x": sent_over_etcd(owner)}, 100
    assert unit.knows_setpoints("x", now) is relayed
