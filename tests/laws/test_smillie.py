"""Reproduces the tables of docs/smillie.md, and checks them against theory where there is any."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import steadyloop as sl
from tests.support import tank

PAGE = Path(__file__).parents[2] / "docs" / "smillie.md"


def table_under(heading):
    """Its cells after the first, by that first."""
    section = PAGE.read_text().split(f"### {heading}\n")[1].split("\n#")[0]
    rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line[:2] == "| "]
    return {label: cells for label, *cells in rows[1:]}


DEADBEAT = {"type": "imc", "filter_time": "0 s", "prediction_horizon": 1, "control_horizon": 1}
TANK_LAWS = {
    "Deadbeat IMC": (DEADBEAT, None),
    "Classic self-tuner": ({"type": "stc", "input_weight": 0}, None),
    "Default self-tuner": ({"type": "stc"}, None),
    "Scheduled IMC, on the level": (DEADBEAT, "level"),
    "Scheduled IMC, on the concentration": (DEADBEAT, "y"),
}
TANK_RUNS = ((0.4, 1), (0.4, 4), (0.6, -1), (0.6, -4))


def tank_loop(plant, law, on):
    def model(level):
        gain, lag_s = plant.linearised(level)
        return {"time_unit": "s", "y": {"u": f"{gain} / ({lag_s}s + 1)", "level": "0"}}

    points = [
        {"at": level if on == "level" else plant.cv_at_rest(level), "model": model(level)}
        for level in (0.3, 0.4, 0.5, 0.6, 0.7)
    ]
    return sl.Loop(
        None if on else model(plant.level),
        period="30 s",
        cv={"y": {"range": (-15, 15), "setpoint": 0}},
        mv={"u": {"limits": (tank.CLOSED, 25)}},
        dv={"level": {"range": (0, 1.5)}},
        law=law,
        schedule=on and {"on": on, "point": points},
    )


def tank_scores(label, level, setpoint, delayed):
    """The error and the effort, or None if it cycles."""
    plant, y, u = tank.Tank(level, delayed), [0.0], [0.0]
    controller = tank_loop(plant, *TANK_LAWS[label]).controller(mv={"u": 0})
    for _ in range(100):
        u += controller.step(
            {"y": y[-1]}, setpoint={"y": setpoint}, dv={"level": plant.level}
        ).values()
        y += plant.advance(u[-1:], None)[:, 0].tolist()
    assert controller.mode == "auto"
    if np.ptp(y[-100:]) > 0.1:
        return None
    assert y[-1] == pytest.approx(setpoint, abs=0.01)
    error = np.abs(np.subtract(y[1:], setpoint)).sum() * tank.PERIOD / 5
    return error, np.abs(np.diff(u)).sum() * tank.PERIOD


@pytest.mark.parametrize("label", TANK_LAWS)
@pytest.mark.parametrize(
    ("heading", "delayed"),
    [
        ("Measured at the tank", False),
        pytest.param("Measured down the pipe", True, marks=pytest.mark.tier2),
    ],
)
def test_the_four_tank_runs_are_as_the_page_says(heading, delayed, label):
    for cell, run in zip(table_under(heading)[label], TANK_RUNS, strict=True):
        scores = tank_scores(label, *run, delayed)
        assert (scores is None) == (cell == "cycles")
        if scores:
            error, effort = map(float, cell.rstrip(")").split(" ("))
            assert scores == (pytest.approx(error, abs=0.006), pytest.approx(effort, abs=0.06))


def sampled_lag(b, pole):
    return f"{b / (1 - pole)} / ({-1 / math.log(pole)}s + 1)"


PLANTS = {
    "Unbalanced Wood-Berry": {
        "y1": {"u1": "12.8 exp(-3s) / (16.7s + 1)", "u2": "-18.9 exp(-1s) / (21s + 1)"},
        "y2": {"u1": "6.6 exp(-7s) / (10.9s + 1)", "u2": "-19.4 exp(-3s) / (14.4s + 1)"},
    },
    "An inverse response": {
        "y1": {"u1": sampled_lag(0.6, 0.4), "u2": sampled_lag(0.5, 0.5)},
        "y2": {"u1": sampled_lag(0.6, 0.5), "u2": sampled_lag(0.6, 0.4)},
    },
}
WEIGHTS = {f"Weights {a} to {b}": (a, b) for a, b in ((1, 30), (1, 1), (30, 1))}


@cache
def stepped(plant, factor, cv="y1"):
    law = {"type": "factorised_imc", "ringing": True}
    if factor in WEIGHTS:
        law = {"type": "imc", "prediction_horizon": 60, "control_horizon": 30, "move_weight": 0.001}
        law["output_weight"] = dict(zip(("y1", "y2"), WEIGHTS[factor], strict=True))
    loop = sl.Loop(
        sl.Model(PLANTS[plant], time_unit="min"),
        period="1 min",
        cv={name: {"range": (-100, 100), "setpoint": 0} for name in ("y1", "y2")},
        mv={name: {"limits": (-1000, 1000)} for name in ("u1", "u2")},
        law=law | {"filter_time": "0 s"},
    )
    return sl.simulate(loop, {"duration": "60 min", "event": [{"at": "0 s", "setpoint": {cv: 1}}]})


@pytest.mark.parametrize("factor", ["Diagonal", *WEIGHTS])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_trade_between_the_cvs_is_as_the_page_says(plant, factor):
    run = stepped(plant, factor)
    first, second = run.cv.values()
    arrives = np.flatnonzero(np.abs(first - 1) > 0.02)[-1] + 1
    found = [arrives, first.min(), run.errors["y1"], np.abs(second).max(), run.errors["y2"]]
    assert run.warnings == []
    assert found == pytest.approx(list(map(float, table_under(plant)[factor])), abs=0.006)


def test_the_steam_that_hurries_xd_upsets_xb_by_the_ratio_of_their_first_responses():
    ratio = 19.4 * math.expm1(-1 / 14.4) / (18.9 * math.expm1(-1 / 21))
    run = stepped("Unbalanced Wood-Berry", "Weights 30 to 1")
    assert run.cv["y2"][4] == pytest.approx(ratio, rel=0.005)


@pytest.mark.parametrize("cv", ["y1", "y2"])
@pytest.mark.parametrize("factor", WEIGHTS)
def test_the_weighted_error_is_the_least_that_the_zero_allows(factor, cv):
    """No MV moves the CVs in the zero's direction at z, which bounds the sum of squared errors."""
    z = (0.6 * 0.5 - math.sqrt(0.3) * 0.4) / (0.6 - math.sqrt(0.3))
    direction, weights = np.array([1 / (z - 0.5), -1 / (z - 0.4)]), np.array(WEIGHTS[factor])
    step = np.array([cv == "y1", cv == "y2"], dtype=float)
    least = (z + 1) / (z - 1) * (direction @ step) ** 2 / np.sum((direction / weights) ** 2)
    errors = np.column_stack([*stepped("An inverse response", factor, cv).cv.values()])[1:] - step
    assert z == pytest.approx(1.5477, abs=1e-4)
    assert np.sum((weights * errors) ** 2) == pytest.approx(least, rel=1e-3)
