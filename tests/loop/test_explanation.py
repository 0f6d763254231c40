"""What a loop says of its moves. Targets and prices are worked out by hand from the gains."""

import json
import math

import pytest

from controller.config.loops import build_loop
from controller.journal.codec import decode_scan, encode_scan, to_json
from controller.loop.explanation import targets_of
from controller.loop.inputs import CANNOT_FALL, Action, Reading
from controller.loop.outlook import basis_of
from controller.loop.result import ScanResult
from controller.loop.spec import Mode
from controller.loop.stored import field_names
from controller.standby.replicas import replica_of, requests_from
from tests.support.loops import Bench


class Heater(Bench):
    """Every signal stands at 50. A unit of Steam raises each CV by 2, and one of Gas by 1."""

    def __init__(self, cv, mv, mode="auto"):
        gains = {"Steam": "2 / (5s + 1)", "Gas": "1 / (5s + 1)"}
        table = {
            "period": "1 s",
            "start_in": mode,
            "cv": {name: {"range": [0, 200], **keys} for name, keys in cv.items()},
            "mv": {name: {"limits": [0, 100], **keys} for name, keys in mv.items()},
            "model": {"time_unit": "s", **{name: {u: gains[u] for u in mv} for name in cv}},
            "law": {"type": "dmc"},
        }
        loop = build_loop("heater", table).loop
        super().__init__(loop.spec, loop.law, cv=50.0, mv=50.0)

    def explained(self, **changes):
        inputs = self.inputs(**changes)
        self.result = self.step(inputs)
        self.steady = self.loop.outlook.steady_state(basis_of(self.state), inputs, self.result)
        return targets_of(*self.loop.spec.names[:2], self.result, self.steady)


ABOVE_40 = {"T": {"zone": [40, math.inf]}}
AT_50, AT_60 = ({"T": {"setpoint": value}} for value in (50, 60))
DEAR = {"Steam": {"cost": 3}}


@pytest.mark.parametrize(
    ("cv", "mv", "target", "why"),
    [
        (ABOVE_40, DEAR, 45, "lowered to save cost until T reaches its low limit of 40"),
        (
            ABOVE_40,
            {"Steam": {"cost": 3, "limits": [48, 100]}},
            48,
            "lowered to save cost until it reaches its low limit of 48",
        ),
        (
            {"T": {"zone": [50, math.inf]}},
            DEAR,
            50,
            "kept steady to save cost; going further would take T past its low limit of 50",
        ),
        (
            ABOVE_40,
            {"Steam": {"cost": 3, "limits": [50, 100]}},
            50,
            "kept at its low limit of 50 to save cost",
        ),
        (ABOVE_40, {"Steam": {}}, 50, "kept steady, because nothing needs it to move"),
        (ABOVE_40, {"Steam": {"ideal": 70}}, 70, "raised toward its ideal value of 70"),
        (ABOVE_40, {"Steam": {"ideal": 50}}, 50, "kept at its ideal value of 50"),
        ({"T": {"zone": [60, 80]}}, {"Steam": {}}, 55, "raised to hold T at its low limit of 60"),
        (AT_60, {"Steam": {}}, 55, "raised to hold T at its setpoint of 60"),
        (AT_50, {"Steam": {}}, 50, "kept steady to hold T at its setpoint of 50"),
        (
            AT_60,
            {"Steam": {"limits": [0, 52]}},
            52,
            "raised to bring T nearer its setpoint, until Steam reaches its high limit of 52",
        ),
        (
            AT_60,
            {"Steam": {"limits": [0, 50]}},
            50,
            "kept at its high limit of 50 to keep T nearer its setpoint, which cannot be held",
        ),
        (
            {"T": {"zone": [60, 80]}},
            {"Steam": {"limits": [0, 50]}},
            50,
            "kept at its high limit of 50 to keep T nearer its low limit, which cannot be held",
        ),
    ],
)
def test_each_mv_has_a_target_and_a_sentence_in_auto_and_in_shadow(cv, mv, target, why):
    for mode, lead in (("auto", ""), ("shadow", "in auto it would be ")):
        steam = Heater(cv, mv, mode).explained()["Steam"]
        assert (steam.target, steam.why) == (pytest.approx(target, abs=1e-3), lead + why)


def test_a_limit_is_priced_at_what_a_unit_of_room_would_save():
    heater = Heater(ABOVE_40, DEAR)
    # A degree less takes half a unit of Steam, at 3 an hour.
    assert heater.explained()["T"][:3] == (40, "low limit", pytest.approx(1.5))
    assert heater.result.cost_rate == 150


def test_a_setpoint_that_yields_to_a_limit_is_named():
    cvs = {"T": {"setpoint": 70, "priority": 2}, "Wall": {"zone": [-math.inf, 56]}}
    heater = Heater(cvs, {"Steam": {}})
    found = heater.explained()
    assert (heater.steady.yielding, found["T"].target) == (("T",), pytest.approx(56))
    assert found["Steam"].why == (
        "raised to bring T nearer its setpoint, until Wall reaches its high limit of 56"
    )


@pytest.mark.parametrize("cv", [ABOVE_40, AT_60])
def test_outside_auto_there_is_no_target_and_the_sentence_says_why(cv):
    heater = Heater(cv, {"Steam": {}})
    heater.explained()
    lost = heater.explained(fault="no link")["Steam"]
    assert lost.why == "not moved at this scan (coasting: no link)"
    for mode in (Mode.MANUAL, Mode.OFF):
        heater.request(mode)
        steam = heater.explained()["Steam"]
        assert steam.why.endswith((f"the loop is in {mode}", f"the loop is {mode}"))
        assert math.isnan(steam.target)
        assert math.isnan(steam.shadow_price)


def test_the_cost_is_known_in_manual_but_not_from_a_bad_reading():
    heater = Heater({"T": {"zone": [40, 80], "cost": -1}}, DEAR, "manual")
    assert heater.scan().cost_rate == 3 * 50 - 50
    assert math.isnan(heater.scan(cv=(Reading(50.0, "Bad"),)).cost_rate)


@pytest.mark.parametrize(("cv", "mv"), [(ABOVE_40, DEAR), ({"T": {"setpoint": 40}}, {"Steam": {}})])
def test_a_wind_up_flag_is_not_passed_off_as_a_limit(cv, mv):
    steam = Heater(cv, mv).explained(windup=(CANNOT_FALL,))["Steam"]
    assert (steam.target, steam.constraint) == (50, "held")
    assert steam.why == "held, because the plant will not move it as asked"


def test_an_mv_out_of_service_says_so_and_the_other_takes_its_work():
    heater = Heater(AT_60, {"Steam": {"optional": True}, "Gas": {}})
    heater.command(Action.IN_SERVICE, "Steam", False)
    found = heater.explained()
    assert found["Steam"].why == "not moved, because it is out of service"
    assert found["Gas"].target == pytest.approx(60)


def test_a_move_away_from_the_target_is_owned_up_to():
    heater = Heater(ABOVE_40, DEAR)
    heater.explained()
    away = heater.result._replace(output=(51.0,))
    why = targets_of(["T"], ["Steam"], away, heater.steady)["Steam"].why
    assert why.startswith("raised for now to steady the CVs, then lowered to save cost")


def test_the_journal_keeps_a_steady_state_exactly_and_a_plain_loop_stores_none():
    for cv, mv, is_stored in ((ABOVE_40, DEAR, True), (AT_60, {"Steam": {}}, False)):
        heater = Heater(cv, mv)
        inputs = heater.inputs()
        result = heater.step(inputs)
        line = encode_scan(0.0, inputs, result)
        again = decode_scan(1, line).result
        assert (to_json(again), again.steady_state) == (to_json(result), result.steady_state)
        stored = field_names(ScanResult)[: len(json.loads(line)[2])]
        assert ("steady_state" in stored) == is_stored


def test_a_standby_takes_over_the_setpoint_of_a_cv_that_also_has_a_zone():
    heater = Heater({"T": {"setpoint": 50, "zone": [40, math.inf]}}, {"Steam": {}})
    own = heater.state.requests
    heater.command(Action.SETPOINT, "T", 65.0)
    heater.scan()
    replica = replica_of(heater.loop.spec, heater.state, "a", 1)
    assert requests_from(replica, heater.loop, own).setpoint == (65,)
