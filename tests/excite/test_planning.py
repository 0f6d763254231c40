"""From options to a plan, with no plant."""

import json
import tomllib

import numpy as np
import pytest
from scipy import signal

from controller.config.examples import example
from controller.config.loops import build_loop
from controller.errors import InputError
from controller.excite.proposal import propose
from controller.excite.request import read_request
from controller.excite.situation import Situation
from controller.loop.plan import SIGNS, parse_plan
from controller.workbench.excitation.dither import models_of
from controller.workbench.excitation.patterns import prbs
from tests.support.configs import COLUMN, saved, steadyloop

MODELLED = tomllib.loads(COLUMN)["loop"]["composition"]
BARE = {key: value for key, value in MODELLED.items() if key not in ("model", "law")}
REST = {"xD": 96.25, "xB": 0.5, "R": 1.95, "S": 1.71}


def proposal(definition=BARE, start=REST, **options):
    loop = build_loop("composition", definition)
    defaults = {"signal": "prbs", "mv": (), "amplitude": (), "band": (), "duration": None}
    defaults |= {"switching_time": None, "settling_time": None if loop.model else "1 h"}
    request = read_request(loop, **defaults | options)
    return propose("name", request, Situation(loop.loop.spec, start), models_of(loop))


def course(plan, mv):
    return np.array([plan.offset(mv, tick, 60.0) for tick in range(plan.ticks(60.0))])


@pytest.mark.parametrize("order", range(3, 11))
def test_a_prbs_has_the_two_valued_correlation_of_a_maximal_length_sequence(order):
    length = 2**order - 1
    first, second = (np.array([SIGNS[s] for s in pattern]) for pattern in prbs(length, 2))
    assert [first @ np.roll(first, lag) for lag in range(length)] == [length] + [-1] * (length - 1)
    assert first @ second == -1


def test_mvs_are_uncorrelated_over_a_whole_settling_time():
    plan = proposal().plan
    reflux, steam = (course(plan, mv) / plan.moves[mv].amplitude for mv in "RS")
    correlation = [reflux @ np.roll(steam, lag) / (reflux @ reflux) for lag in range(-60, 61)]
    assert max(map(abs, correlation)) < 0.2
    assert parse_plan(plan.text()) == plan


@pytest.mark.parametrize(("kind", "held"), [("step", 60), ("pulse", 15)])
def test_steps_and_pulses_take_turns_and_let_the_plant_settle(kind, held):
    plan = proposal(signal=kind, amplitude=["R=0.1", "S=-5%"]).plan
    reflux, steam = course(plan, "R"), course(plan, "S")
    assert (reflux.max(), steam.min()) == pytest.approx((0.1, -0.04))
    first, second = np.flatnonzero(reflux), np.flatnonzero(steam)
    assert (len(first), len(second), first[0]) == (held, held, 15)
    assert min(second[0] - first[-1], len(steam) - second[-1]) > 60


def test_a_default_step_goes_down_from_the_high_limit():
    assert proposal(signal="step", start=REST | {"R": 2.4}).plan.moves["R"].amplitude < 0


def test_bands_are_widths_shares_or_ends_and_default_to_a_tenth_of_the_range():
    assert proposal().plan.bands == {"xD": (94.25, 98.25), "xB": (0.0, 1.5)}
    assert proposal(band=["xD=95..97", "2%"]).plan.bands == {"xD": (95, 97), "xB": (0.3, 0.7)}


def test_a_duration_and_a_switching_time_are_kept():
    plan = proposal(mv=["S"], duration="2 h", switching_time="3 min").plan
    assert (list(plan.moves), np.count_nonzero(course(plan, "S"))) == (["S"], 120)


def test_a_model_gives_the_timing_and_keeps_default_moves_inside_the_band():
    plan, expected, warnings = proposal(MODELLED, mv=["S"], signal="step")
    assert plan.switch_s == 87 * 60  # the slowest channel: a delay of 3 min, and 4 lags of 21
    _, response = signal.step(([-19.4], [14.4, 1]), T=[0, 87])
    lowest = 0.5 + plan.moves["S"].amplitude * response[-1]
    assert expected["xB"][0] == pytest.approx(lowest, abs=0.002)
    assert 0.15 <= lowest < 0.2  # 70 % of the way to the band's edge at 0
    assert not warnings
    assert "xB will leave" in proposal(MODELLED, mv=["S"], amplitude=["0.05"]).warnings[0]


def test_stairs_walk_each_mv_in_turn_through_its_limits_and_take_each_stair_both_ways():
    plan = proposal(signal="stairs").plan
    reflux, steam = course(plan, "R"), course(plan, "S")
    assert (1.95 + reflux.min(), 1.95 + reflux.max()) == pytest.approx((1.518, 2.382))
    moves = np.diff(reflux)[np.flatnonzero(np.diff(reflux))]
    assert moves == pytest.approx([0.108] * 4 + [-0.108] * 8 + [0.108] * 4)
    assert set(np.diff(np.flatnonzero(np.diff(reflux)))) == {60}
    assert np.flatnonzero(steam)[0] - np.flatnonzero(reflux)[-1] > 60
    assert parse_plan(plan.text()) == plan


@pytest.mark.parametrize(
    ("reach", "levels"),
    [
        ("1.95..2.25", [1, 2, 3, 2, 1]),
        ("1.75..2.05", [1, 0, -1, -2, -1]),
        ("1.65..1.96", [-1, -2, -3, -2, -1]),
    ],
)
def test_stairs_keep_to_the_ends_that_are_given(reach, levels):
    plan = proposal(signal="stairs", mv=["R"], amplitude=[reach], stairs=3).plan
    assert course(plan, "R")[15:-60:60] == pytest.approx(0.1 * np.array(levels))


def test_only_a_plan_with_stairs_needs_the_newer_version():
    plans = (json.loads(proposal(signal=kind).plan.text()) for kind in ("prbs", "stairs"))
    older, newer = plans
    assert (older["version"], newer["version"]) == (1, 2)
    with pytest.raises(ValueError, match="in version 2"):
        parse_plan(json.dumps(newer | {"version": 1}))


def test_default_stairs_are_narrowed_to_the_bands_and_say_so():
    plan, expected, (warning,) = proposal(MODELLED, mv=["S"], signal="stairs")
    assert plan.bands["xB"][0] < expected["xB"][0] < expected["xB"][1] < plan.bands["xB"][1]
    assert "wider --band" in warning


def test_the_expected_reach_goes_through_the_transforms():
    (definition,) = tomllib.loads(example("ph-tank"))["loop"].values()
    options = {"signal": "stairs", "amplitude": ["12.64..17.01"], "switching_time": "20 min"}
    start = {"pH": 7, "Base": 15.55}
    low, high = proposal(definition, start, **options).expected["pH"]
    (usual,) = (point for point in definition.pop("schedule")["point"] if point["at"] == 0.55)
    found = proposal(definition | {"model": usual["model"]}, start, **options)
    assert found.expected["pH"] == pytest.approx((6, 9), abs=0.01)  # two points of its table
    # With its schedule, the plan allows for the point at which the gain is highest.
    assert low < 4
    assert high > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "stairs", "amplitude": ["R=1.4..2"]}, "outside its limits of 1.5 to 2.4"),
        ({"signal": "stairs", "amplitude": ["R=2..2.2"]}, "R is at 1.95, outside 2 to 2.2"),
        ({"signal": "stairs", "amplitude": ["R=2.2..1.8"]}, "neither a width"),
        ({"signal": "stairs", "switching_time": "1 min"}, "takes 2 min"),
        ({"signal": "stairs", "stairs": 1}, "between 2 and 50"),
        ({"stairs": 5}, "is for --signal stairs"),
        ({"amplitude": ["R=0.46"]}, "outside its limits of 1.5 to 2.4"),
        ({"amplitude": ["R=0.3"], "switching_time": "2 min"}, "takes 6 min"),
        ({"band": ["xD=90..95"]}, "xD is at 96.25, outside its band"),
        ({"amplitude": ["0.1"]}, "name each"),
        ({"amplitude": ["R=0,1"]}, "decimals with a point"),
        ({"amplitude": ["R=nan"]}, "not a usable number"),
        ({"amplitude": ["R=0"]}, "zero"),
        ({"amplitude": ["R=1e-300"]}, "too small"),
        ({"amplitude": ["R=0.1", "R=0.2"]}, "twice"),
        ({"amplitude": ["S=0.1"], "mv": ["R"]}, "not a tested MV"),
        ({"mv": ["Q"]}, "not an MV"),
        ({"band": ["xD=-1"]}, "neither a width"),
        ({"settling_time": None}, "give a rough guess"),
        ({"settling_time": "20"}, "no unit"),
        ({"settling_time": "0 s"}, "between the loop's period"),
        ({"settling_time": "29 d"}, "at most 30 days"),
        ({"duration": "20 min"}, "must lie between 70 min and"),
        ({"duration": "2 h", "signal": "step"}, "--switching-time"),
    ],
)
def test_a_bad_request_is_refused_with_the_fix(options, message):
    with pytest.raises(InputError, match=message):
        proposal(**options)


@pytest.mark.parametrize(
    ("output", "message"),
    [("plant.toml", "never overwritten"), (".", "is a folder"), ("no/test.csv", "no folder")],
)
def test_an_unusable_output_is_refused_before_anything_else(output, message, tmp_path):
    outcome = steadyloop("excite", saved(tmp_path, COLUMN), "-o", tmp_path / output)
    assert (outcome.code, message in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("keys", "band"),
    [
        ({"zone": [90, np.inf]}, (90, 98.25)),
        ({"zone": [-np.inf, np.inf]}, (94.25, 98.25)),
        ({"zone": [85, 97], "setpoint": 96}, (94.25, 97)),
    ],
)
def test_the_usual_band_stands_where_a_zone_is_open_or_lies_around_a_setpoint(keys, band):
    cvs = BARE["cv"] | {"xD": {"tag": "xD", "range": [80, 100], **keys}}
    plan = proposal(BARE | {"cv": cvs}).plan
    assert tuple(plan.bands["xD"]) == band
    assert parse_plan(plan.text()) == plan


def test_given_only_bands_a_prbs_sizes_itself_and_runs_longer_for_that():
    plain, sized = proposal().plan, proposal(band=["2%"]).plan
    assert (plain.start_at, sized.start_at) == (1, 0.01)
    assert sized.moves["R"].pattern == (2 * plain.moves["R"].pattern)[: 31 + 12]
    assert proposal(band=["2%"], amplitude=["1%"]).plan.start_at == 1
    assert proposal(MODELLED, band=["2%"]).plan.start_at == 1
