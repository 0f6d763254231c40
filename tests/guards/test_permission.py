"""What gives a loop leave to write, and the mode that results."""

import math
from dataclasses import replace

import pytest
from msgspec.structs import astuple

from controller.config.loops import build_loop
from controller.config.settings import Availability, LoopTags, MvTags, PlantSettings
from controller.link.ports import CLEAR, Interlock, Move, Port, availability
from controller.loop.inputs import (
    AT_HIGH,
    AT_LOW,
    CANNOT_FALL,
    CANNOT_RISE,
    FLAG_UNREAD,
    NO_READING,
    Interlocks,
    Reading,
    ScanInputs,
    Written,
)
from controller.loop.measurements import Fault, Health, Observation
from controller.loop.modes import UNSOLVED, settle
from controller.loop.requests import Requests
from controller.loop.spec import Mode
from controller.scan.handshake import Handshake
from tests.support.loops import loop_spec
from tests.support.scanning import loop_config

OFF, MANUAL, SHADOW, AUTO = Mode
BAD = Reading(1.0, "BadSensorFailure")
PLANT = PlantSettings(name="plc", endpoint="", secure=False, plant_heartbeat_timeout_s=10)
SEEN = {"Y": Reading(1.0), "U": Reading(2.0), "D": Reading(3.0)}


def port(permissive=None, max_step=math.inf, **mv):
    tags = LoopTags(
        plant="plc", cv=("Y",), mv=(MvTags(tag="U", **mv),), dv=("D",), permissive=permissive
    )
    return Port(replace(loop_config(mv={"max_step": max_step}, dv={}), tags=tags))


@pytest.mark.parametrize("whose", ["plant", "loop"])
@pytest.mark.parametrize(
    ("reading", "fault", "denied"),
    [
        (Reading(1.0), "", ""),
        (Reading(0.0), "", "is false"),
        (Reading(math.nan), "not a finite number", ""),
        (Reading(math.inf), "not a finite number", ""),
        (BAD, "BadSensorFailure", ""),
        (Reading(1.0, "UncertainLastUsableValue"), "Uncertain", ""),
        (None, "BadNoCommunication", ""),
    ],
)
def test_only_a_good_and_true_permissive_gives_leave(whose, reading, fault, denied):
    readings = SEEN | ({"OK": reading} if reading else {})
    if whose == "plant":
        interlock = Handshake(replace(PLANT, permissive="OK")).judge(readings, 0.0)
        inputs = port().inputs(readings, interlock=interlock)
    else:
        inputs = port("OK").inputs(readings)
    assert (bool(inputs.fault), bool(inputs.denied)) == (bool(fault), bool(denied))
    assert fault in inputs.fault
    assert denied in inputs.denied


def test_a_loops_own_permissive_does_not_lift_the_plants_interlock():
    inputs = port("OK").inputs(SEEN | {"OK": Reading(1.0)}, interlock=Interlock("lost", "no"))
    assert (inputs.fault, inputs.denied) == ("lost", "no")


def test_the_plant_is_trusted_only_while_its_heartbeat_changes():
    handshake = Handshake(replace(PLANT, plant_heartbeat="HB", permissive="OK"))

    def fault(reading, now):
        readings = {"OK": Reading(0.0)} | ({"HB": reading} if reading else {})
        interlock = handshake.judge(readings, now)
        assert interlock.denied
        return interlock.fault

    assert "not changed yet" in fault(Reading(1.0), 0)
    assert "not changed yet" in fault(Reading(math.nan), 1)
    assert "not changed yet" in fault(Reading(1.0), 2)
    assert not fault(Reading(2.0), 3)
    assert not fault(Reading(2.0), 13)
    assert "stopped" in fault(Reading(2.0), 13.5)
    assert "stopped" in fault(Reading(math.inf), 14)
    assert "BadSensorFailure" in fault(BAD, 15)
    assert "BadNoCommunication" in fault(None, 15)
    handshake.reconfigure(handshake.settings, 16)
    assert "stopped" in fault(Reading(2.0), 16)
    # A newly named one has one timeout in which to show its first change.
    handshake.reconfigure(replace(PLANT, permissive="OK"), 20)
    handshake.reconfigure(replace(PLANT, plant_heartbeat="HB", permissive="OK"), 20)
    assert not fault(Reading(7.0), 30)
    assert "stopped" in fault(Reading(7.0), 31)


def test_in_lock_step_the_heartbeat_has_one_timeout_for_its_first_change():
    handshake = Handshake(replace(PLANT, plant_heartbeat="HB", lock_step=True))
    assert handshake.judge({"HB": Reading(1.0)}, 10) == CLEAR
    assert "stopped" in handshake.judge({"HB": Reading(1.0)}, 10.5).fault


def test_each_tag_reaches_its_own_input_and_one_that_was_not_read_is_bad():
    wired = port("OK", readback="RB", windup_low="LO", available=Availability(tag="AV"))
    assert set(wired.read_tags) == {"Y", "RB", "D", "LO", "AV", "OK"}
    assert wired.write_tags == ("U",)
    written, commands = (Written(4.0),), ("a command",)
    assert port().inputs(SEEN, written, 2, commands) == ScanInputs(
        (SEEN["Y"],), (SEEN["U"],), (SEEN["D"],), written, missed=2, commands=commands
    )
    blind = port().inputs({})
    assert {r.status for r in (*blind.cv, *blind.mv, *blind.dv)} == {"BadNoCommunication"}
    assert (blind.missed, CLEAR) == (0, (blind.fault, blind.denied))
    assert port().written({"U": Written(4.0)}) == written


@pytest.mark.parametrize(
    ("keys", "readings", "flags"),
    [
        ({"windup_low": "F"}, {"F": Reading(1.0)}, CANNOT_FALL),
        ({"windup_high": "F"}, {"F": Reading(1.0)}, CANNOT_RISE),
        ({"windup_high": "F"}, {"F": Reading(0.0)}, 0),
        ({"windup_high": "F"}, {"F": BAD}, FLAG_UNREAD),
        ({"windup_high": "F"}, {"F": Reading(math.nan)}, FLAG_UNREAD),
        ({"windup_high": "F"}, {}, FLAG_UNREAD),
        ({}, {"U": Reading(2.0, "Good" + AT_LOW)}, CANNOT_FALL),
        ({}, {"U": Reading(2.0, "Good" + AT_HIGH)}, CANNOT_RISE),
    ],
)
def test_wind_up_comes_from_flags_and_from_limit_bits(keys, readings, flags):
    assert port(**keys).inputs(SEEN | readings).windup == (flags,)


@pytest.mark.parametrize(
    ("states", "reading", "available"),
    [
        ((), Reading(1.0), 1.0),
        ((), Reading(0.0), 0.0),
        ((0, 4), Reading(0.0), 1.0),
        ((0, 4), Reading(1.0), 0.0),
        ((), BAD, math.nan),
        ((), Reading(math.inf), math.nan),
        ((), None, math.nan),
    ],
)
def test_an_mv_is_available_only_on_a_good_reading_that_says_so(states, reading, available):
    wired = port(available=Availability(tag="AV", states=states))
    (found,) = wired.inputs(SEEN | ({"AV": reading} if reading else {})).available
    assert found.value == pytest.approx(available, nan_ok=True)
    assert found.status == (reading.status if reading else "BadNoCommunication")


def test_a_plant_without_a_handshake_and_an_mv_without_a_flag_stand_in_nobodys_way():
    assert Handshake(PLANT).judge({}, 0.0) == CLEAR
    assert availability(None, {}) == Reading(1.0)


def test_a_calculated_signal_gets_its_inputs_as_they_were_read():
    def ratio(a, b):
        return {"value": "a / b", "inputs": {"a": a, "b": b}, "range": [0, 9]}

    loop = {"period": "1 s", "mv": {"u": {"tag": "U", "limits": [0, 1]}}}
    loop |= {"cv": {"y": ratio("D", "U")}, "dv": {"d": ratio("U", "Y"), "e": ratio("Y", "lost")}}
    inputs = Port(build_loop("loop", loop)).inputs(SEEN)
    (y, u, d), (cv,), (known, unknown) = SEEN.values(), inputs.cv, inputs.dv
    assert inputs.sources == ((d, u), (u, y), (y, NO_READING))
    assert (cv, known, unknown.status) == (Reading(1.5), Reading(2.0), NO_READING.status)


def test_a_move_carries_the_bounds_that_rounding_must_keep():
    class Result:
        write, output, applied = (True,), (11.0,), (10.0,)

    for share, reach in (((), (8, 12)), ((0.5,), (9, 11))):
        (move,) = port(max_step=2.0).moves(Result, share)
        assert move == Move("U", 11.0, (0, 100), pytest.approx(reach))
        assert move.reach[1] > reach[1]
    Result.write = (False,)
    assert port().moves(Result) == []


def settled(requested=AUTO, was=AUTO, bad_for=0, trip="", unsolved=0, coast=3, **given):
    """The mode, whether the loop has tripped, and the reason."""
    requests = Requests(requested, (), (), trip=trip, fallback=given.pop("fallback", MANUAL))
    health = Health(Fault("bad", bad_for) if bad_for else None)
    seen = Observation(*[()] * 7, missed=given.pop("missed", 0), fault=given.pop("fault", ""))
    interlocks = Interlocks("", "", (), False, 0)._replace(**given)
    spec = loop_spec(coast_ticks=coast)
    outcome = settle(spec, requests, was, health, unsolved, seen, interlocks)
    after, mode, reason, waiting = astuple(outcome)
    assert waiting == (mode is OFF and interlocks.wait_ticks > seen.missed)
    assert after.requested is requested
    assert not after.trip or (after.target, after.trip) == (mode, reason) or waiting
    return mode, bool(after.trip), reason


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, (AUTO, False, "")),
        ({"requested": SHADOW, "denied": "no"}, (SHADOW, False, "")),
        ({"hold": "standby", "denied": "no"}, (OFF, False, "standby")),
        ({"denied": "no"}, (OFF, True, "no")),
        ({"requested": MANUAL, "denied": "no"}, (OFF, True, "no")),
        ({"trip": "bad", "denied": "no"}, (OFF, True, "bad; then no")),
        ({"trip": "bad"}, (MANUAL, True, "bad")),
        ({"trip": "bad", "fallback": OFF}, (OFF, True, "bad")),
        ({"trip": "old", "bad_for": 9}, (MANUAL, True, "old")),
        ({"requested": MANUAL, "bad_for": 9}, (MANUAL, False, "")),
        ({"bad_for": 3}, (AUTO, False, "coasting: bad")),
        ({"bad_for": 4}, (MANUAL, True, "bad")),
        ({"bad_for": 1, "was": MANUAL}, (MANUAL, False, "waiting: bad")),
        ({"bad_for": 1, "was": SHADOW}, (OFF, False, "waiting: bad")),
        ({"unsolved": 3}, (AUTO, False, "")),
        ({"unsolved": 4}, (MANUAL, True, UNSOLVED)),
        ({"unsolved": 1, "coast": 0}, (AUTO, False, "")),
        ({"unsolved": 2, "coast": 0}, (MANUAL, True, UNSOLVED)),
        ({"wait_ticks": 1, "denied": "no"}, (OFF, False, "waiting: no")),
        ({"wait_ticks": 1, "fault": "lost"}, (OFF, False, "waiting: lost")),
        ({"wait_ticks": 1, "bad_for": 9}, (OFF, False, "waiting: bad")),
        ({"wait_ticks": 1, "denied": "no", "trip": "bad"}, (OFF, True, "bad")),
        ({"wait_ticks": 1, "missed": 1, "denied": "no"}, (OFF, True, "no")),
    ],
    ids=str,
)
def test_the_mode_follows_the_request_unless_something_stands_in_its_way(given, expected):
    assert settled(**given) == expected
