"""A CV and a DV that are calculated, from readings by tag as a plant link gives them."""

import json
import math

import pytest

import steadyloop as sl
from controller.config.loops import build_loop
from controller.errors import InputError
from controller.journal.codec import decode_scan, encode_scan, to_json
from controller.link.ports import CLEAR, Interlock, Port
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Reading
from controller.loop.snapshot import restore, snapshot
from controller.loop.spec import Mode

RATIO = {"value": "steam / feed", "inputs": {"steam": "FT1", "feed": "FT2"}, "range": [0, 5]}
DUTY = {"value": "flow * (hot - 20)", "inputs": {"flow": "FT3", "hot": "TT1"}}


def definition(cv=None, dv=None):
    return {
        "period": "1 s",
        "start_in": "auto",
        "resume_within": "1 min",
        "cv": {"Ratio": RATIO | {"setpoint": 2} | (cv or {})},
        "mv": {"u": {"tag": "FV1", "limits": [0, 100]}},
        "dv": {"Duty": DUTY | (dv or {})},
        "model": {"time_unit": "s", "Ratio": {"u": "0.1 / (5s + 1)", "Duty": "0.01 / (5s + 1)"}},
        "law": {"type": "imc"},
    }


class Plant:
    """Every reading has a new timestamp, and wavers in its last digits, unless it is given."""

    def __init__(self, cv=None, dv=None):
        self.config = build_loop("loop", definition(cv, dv))
        self.state, self.lines = self.config.loop.initial_state(), []
        self.values = {"FT1": 8.0, "FT2": 4.0, "FT3": 2.0, "TT1": 70.0, "FV1": 50.0}

    def scan(self, times=1, interlock=CLEAR, **given):
        port = Port(self.config)
        for _ in range(times):
            tick = len(self.lines) + 1
            readings = {t: Reading(v + 1e-12 * tick, stamp=tick) for t, v in self.values.items()}
            readings |= {t: r(tick) if callable(r) else r for t, r in given.items()}
            readings = {tag: readings[tag] for tag in port.read_tags}
            self.inputs = port.inputs(readings, interlock=interlock)
            self.state, result = self.config.loop.step(self.state, self.inputs)
            self.values |= {move.tag: move.value for move in port.moves(result)}
            self.lines.append(encode_scan(tick, self.inputs, result))
        return result


def test_the_loop_controls_and_feeds_forward_the_calculated_values():
    plant = Plant()
    assert plant.scan(3).cv == pytest.approx((2,))
    assert plant.inputs.dv[0].value == pytest.approx(100)
    plant.values["TT1"] = 80  # 20 more duty, which 2 less of the valve cancel
    assert plant.scan().output[0] < 49.9


@pytest.mark.parametrize(
    ("reading", "reason"),
    [
        (Reading(4, "BadSensorFailure"), "has a bad input: feed (FT2) has status BadSensorFailure"),
        (Reading(4, "GoodLocalOverride"), "has a bad input: feed (FT2) is forced"),
        (Reading(math.inf), "has a bad input: feed (FT2) is not a finite number"),
        (lambda k: Reading(k * 1e-320, stamp=k), "is not a finite number, with steam = 8, feed = "),
        (lambda k: Reading(1 + k * 1e-12, stamp=k), "reads 8, outside its range of 0 to 5"),
        (lambda tick: Reading(4, stamp=tick), "has a bad input: feed (FT2) is frozen at 4"),
        (lambda tick: Reading(4 + tick * 1e-9), "has a bad input: feed (FT2) is stale"),
    ],
)
def test_a_bad_input_trips_the_loop_and_is_named(reading, reason):
    plant = Plant({"frozen_after": "3 s", "stale_after": "3 s"})
    plant.scan(5)
    result = plant.scan(10, FT2=reading)
    assert result.mode is Mode.MANUAL
    assert f"Ratio {reason}" in result.reason
    assert plant.values["FV1"] == pytest.approx(50)
    assert [alarm.kind for alarm in plant.scan(2).alarms] == ["trip"]


def test_a_bad_input_of_a_dv_stops_only_its_feedforward():
    plant = Plant()
    plant.scan(2)
    result = plant.scan(10, TT1=Reading(900, "UncertainLastUsableValue"))
    assert (result.mode, result.output) == (Mode.AUTO, pytest.approx((50,)))
    assert result.alarms[0].message.startswith("Duty has a bad input: hot (TT1) has status Unc")
    assert plant.inputs.dv[0].status == "UncertainLastUsableValue"


def test_a_result_that_stands_still_is_not_frozen_while_its_inputs_move():
    plant = Plant({"value": "min(2, steam * feed)", "frozen_after": "3 s"})
    assert plant.scan(20).alarms == ()


def test_an_input_can_be_a_constant_or_have_a_range():
    inputs = {"steam": {"tag": "FT1", "range": [1, 9]}, "feed": {"tag": "FT2", "constant": True}}
    plant = Plant({"inputs": inputs, "frozen_after": "3 s", "stale_after": "3 s"})
    assert plant.scan(20, FT2=Reading(4, "GoodLocalOverride")).alarms == ()
    assert "steam (FT1) reads 10, outside its range" in plant.scan(FT1=Reading(10)).cv_fault[0]
    assert "steam (FT1) is frozen" in plant.scan(5, FT1=lambda k: Reading(8, stamp=k)).cv_fault[0]


def test_accept_override_holds_for_every_input():
    assert Plant({"accept_override": True}).scan(9, FT2=Reading(4, "GoodEdited")).alarms == ()


def test_a_lost_link_is_not_blamed_on_an_input():
    assert Plant().scan(interlock=Interlock("the link is down")).cv_fault == ("the link is down",)


def test_a_fast_input_does_not_renew_an_analysers_sample():
    plant, fresh = Plant({"update_every": "10 s"}), []
    for _ in range(45):
        result = plant.scan(FT1=lambda tick: Reading(8 + tick // 10 / 100, stamp=tick // 10))
        fresh += [len(plant.lines)] * plant.state.measurements.cv[0].fresh
        assert result.alarms == ()
    assert fresh == [1, 10, 20, 30, 40]
    result = plant.scan(10, FT1=Reading(8.04, stamp=4))
    assert result.cv_fault == ("has a bad input: steam (FT1) is overdue for a sample",)


def test_a_frozen_input_is_still_frozen_after_a_restart_and_a_reload():
    plant, stuck = Plant(dv={"frozen_after": "5 s"}), lambda tick: Reading(70, stamp=tick)
    alarms = plant.scan(8, TT1=stuck).alarms
    stored = restore(json.loads(to_json(snapshot(plant.state))))
    plant.state = resumed(plant.config.loop, stored, 2.0)
    assert plant.scan(TT1=stuck).alarms == alarms != ()
    table = definition(dv={"frozen_after": "5 s"})
    table["dv"]["New"], table["model"]["Ratio"]["New"] = {"tag": "FT3"}, "0"
    was, plant.config = plant.config, build_loop("loop", table)
    plant.state = reconfigured(plant.config.loop, was.loop, plant.state)
    assert plant.scan(TT1=stuck).alarms == alarms


def test_the_journal_holds_the_raw_readings_and_replays_from_them():
    plant = Plant({"frozen_after": "3 s"})
    plant.values["FT1"] = 8.5
    plant.scan(5)
    plant.scan(5, FT2=lambda tick: Reading(4, stamp=tick))
    state = plant.config.loop.initial_state()
    for line in plant.lines:
        scan = decode_scan(0, line)
        assert scan.inputs.sources[0][0].value == pytest.approx(8.5)
        state, result = plant.config.loop.step(state, scan.inputs._replace(cv=(Reading(0),)))
        assert to_json(result) == to_json(scan.result)


@pytest.mark.parametrize(
    ("keys", "differs"),
    [
        ({"value": "(a)/b", "inputs": {"b": "FT2", "a": "FT1"}}, False),
        ({"value": "1.1 * steam / feed"}, True),
        ({"inputs": {"steam": "FT1", "feed": "FT9"}}, True),
        ({"value": None, "inputs": None, "tag": "FT1"}, True),
    ],
)
def test_another_calculation_counts_as_another_sensor(keys, differs):
    assert Plant(keys).config.swaps_a_sensor_of(Plant().config) == differs


def test_the_python_controller_takes_the_inputs_or_the_value():
    loop = sl.Loop(**definition())
    by_inputs, by_value = loop.controller(), loop.controller()
    for steam, hot in ((8, 70), (9, 70), (9, 75)):
        cv, dv = {"Ratio": {"steam": steam, "feed": 4}}, {"Duty": {"flow": 2, "hot": hot}}
        moves = by_value.step({"Ratio": steam / 4}, dv={"Duty": 2 * (hot - 20)})
        assert by_inputs.step(cv, dv=dv) == moves
    assert moves["u"] < 50
    by_inputs.step({"Ratio": {"steam": 8}}, dv=dv)
    assert "feed (FT2) has status BadNoData" in by_inputs.reason
    with pytest.raises(InputError, match=r'cv\.Ratio: "fed" .* did you mean "feed"'):
        by_inputs.step({"Ratio": {"fed": 4}})


def test_on_the_models_plant_a_calculated_signal_is_an_ordinary_one():
    plain = {"value": None, "inputs": None}
    runs = [sl.simulate(sl.Loop(**table)) for table in (definition(), definition(plain, plain))]
    assert runs[0].error == runs[1].error > 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"value": "steam / fed"}, 'value: at character 9: "fed" is not known'),
        ({"value": "steam"}, "value: does not use feed"),
        ({"value": 3}, "value: must be text"),
        ({"value": None}, "value: missing"),
        ({"inputs": None}, "inputs: missing"),
        ({"inputs": {}}, "inputs: needs 1 to 20 entries"),
        ({"inputs": {f"x{k}": "T" for k in range(21)}}, "inputs: needs 1 to 20 entries"),
        ({"inputs": ["FT1"]}, "inputs: must be a table"),
        ({"inputs": {"feed-rate": "T"}}, "inputs.feed-rate: cannot stand in an expression"),
        ({"inputs": {"min": "T"}}, "inputs.min: cannot stand in an expression"),
        ({"inputs": {"steam": 4}}, "inputs.steam: must be text"),
        ({"inputs": {"steam": {"range": [0, 1]}}}, "inputs.steam.tag: missing"),
        ({"tag": "FT1"}, "tag: a calculated signal has only its inputs' tags"),
    ],
)
def test_a_bad_calculation_is_refused_with_its_place(keys, words):
    with pytest.raises(InputError) as refusal:
        build_loop("loop", definition(keys))
    (problem,) = refusal.value.problems
    assert problem.startswith(f"loop.loop.cv.Ratio.{words}")
