"""What is refused in a schedule, and what `check` says of one."""

import pytest
import tomlkit

from controller.config.loops import build_loop
from controller.errors import InputError
from controller.workbench.review import review
from tests.schedules.rig import definition, point, scheduled
from tests.support.configs import saved, steadyloop
from tests.support.station import head

LAG = "1 exp(-20s) / (50s + 1)"
SERIES = {"step_response": [0, 0.5, 0.8, 1, 1, 1]}


def two(first, second, **keys):
    return definition(points=[point(1, first), point(2, second)], **keys)


def without(table, key):
    return {name: value for name, value in table.items() if name != key}


REFUSED = [
    (definition(on="Flwo"), 'schedule.on: "Flwo" is not a CV, MV or DV of this loop; did you mean'),
    (definition(dv={"Flow": {"measured": False}}), "schedule.on: Flow is not measured"),
    (definition(points=[]), "schedule.point: is empty"),
    (definition(points=range(1, 22)), "schedule.point: has 21 points, and the limit is 20"),
    (definition(points=(1.0, 2.0, 1.0)), "schedule.point[3].at: another point is at 1 too"),
    (definition(points=[point(float("nan"), LAG)]), "schedule.point[1].at: "),
    (definition(points=[{"at": 1}]), "schedule.point[1].model: missing"),
    (definition(points=[{"at": 1, "model": {}}]), "schedule.point[1].model.Temp: missing"),
    (definition(schedule={"on": "Flow", "point": point(1, LAG)}), "schedule.point: must be a list"),
    (definition(schedule=3), "schedule: must be a table"),
    (two(LAG, "-1 / (9s + 1)"), "schedule: the gain of Temp.Valve reaches zero near Flow = 1."),
    (two(LAG, "0"), "schedule: the gain of Temp.Valve reaches zero near Flow = 2"),
    (two(LAG, "1 / s"), "schedule.point[2].model.Temp.Valve: integrates at some points and not"),
    (two(LAG, "1 / (9s - 1)"), "schedule.point[2].model.Temp.Valve: is stable at some points"),
    (two(LAG, SERIES), "schedule.point[2].model.Temp.Valve: is a measured series"),
    (two(LAG, "1e12 / (50s + 1)"), "designs, and the limit is 100"),
    (two(LAG, "1 / (50s +"), "schedule.point[2].model.Temp.Valve: "),
    (
        definition(points=[point(1, LAG, type="dmc")]),
        "schedule.point[1].law.type: must be the loop's own, imc",
    ),
    (
        definition(points=[point(1, LAG, filter="9 s")]),
        "schedule.point[1].law.filter: unknown key; did you mean filter_time?",
    ),
    (
        definition(points=[point(2, LAG), point(1, LAG, output_weight=0)]),
        "schedule.point[2].law.output_weight: at Flow = 1, is 0 for every CV",
    ),
    (two("1 / s", "2 / s", law="smith"), "schedule.point[1]: at Flow = 1, "),
    (without(definition(), "law"), "law: missing; auto needs a law"),
    (
        without(definition(points=[point(1, LAG, gain=1)], start_in="off"), "law"),
        "schedule.point[1].law: needs the loop's own law table",
    ),
]


@pytest.mark.parametrize(("table", "words"), REFUSED, ids=[words[:50] for _, words in REFUSED])
def test_a_slip_is_refused_with_its_place(table, words):
    with pytest.raises(InputError) as refused:
        build_loop("heater", table)
    (problem,) = refused.value.problems
    assert problem.startswith("loop.heater.")
    assert words in problem


def test_the_same_series_at_every_point_is_accepted():
    config = scheduled(points=[point(1, LAG, SERIES), point(2, f"2 {LAG[2:]}", SERIES)])
    assert config.schedule.model_at(1.5).from_dv == config.model.from_dv


def file_of(folder, table):
    for kind in ("cv", "mv", "dv"):
        table[kind] = {name: keys | {"tag": name} for name, keys in table[kind].items()}
    return saved(folder, head() + tomlkit.dumps({"loop": {"heater": table}}))


def test_check_judges_every_point_and_between_them(tmp_path):
    path = file_of(tmp_path, definition({"type": "pid", "gain": 0.8, "integral_time": "80 s"}))
    found = steadyloop("check", path, "--json").json["loops"]["heater"]
    points, between = found["schedule"]["points"], found["schedule"]["between"]
    assert [each["at"] for each in points] == [0.5, 1, 2]
    assert 0.5 < between[0]["at"] < 1 < between[1]["at"] < 2
    # One PI, on a plant whose gain halves from each point to the next.
    margins = [each["gain_margin"] for each in points]
    assert margins[0] < between[0]["gain_margin"] < margins[1] < margins[2]
    assert found["gain_margin"] == margins[0]
    text = steadyloop("check", path).out
    assert all(words in text for words in ("At Flow = 0.5: law", "At Flow = 2: model", "between"))


def test_a_loop_that_is_unstable_only_between_its_points_does_not_run(tmp_path):
    # A PI that cancels the lag. Each end is stable, but halfway the dead time is still long while
    # the reset is already quick.
    ends = [
        point(1, "1 exp(-400s) / (50s + 1)", gain=0.1, integral_time="50 s"),
        point(2, "1 / (50s + 1)", gain=4, integral_time="50 s"),
    ]
    path = file_of(tmp_path, definition("pid", ends))
    checked = steadyloop("check", path, "--json")
    found = checked.json["loops"]["heater"]
    assert [each["stable"] for each in found["schedule"]["points"]] == [True, True]
    assert found["stable"] is False
    for done in (checked, steadyloop("run", path)):
        assert done.code == 2
        assert "between the points at 1 and 2, the loop is unstable" in done.err


def test_an_unstable_point_is_named():
    found = review(scheduled({"type": "pid", "gain": 3, "integral_time": "80 s"}))
    assert found["refusal"].startswith("at Flow = 0.5, the loop is unstable on its own model")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            definition("pid", (1.0, 50.0)),
            "Flow runs from 0 to 5, and never reaches the point at 50",
        ),
        (definition("pid", model=point(0, LAG)["model"]), "its own model is not used"),
        (definition("pid", (0.4, 1.0)), "a gain more than doubles"),
        (definition("pid", (1.0,)), "its schedule has one point"),
        (definition({"type": "pid", "gain": 1.3, "integral_time": "80 s"}), "at Flow = 0.5, Ms is"),
        (without(definition(start_in="manual"), "law"), "it has no law"),
    ],
    ids=["units", "own model", "far apart", "one point", "fragile", "no law"],
)
def test_check_warns_once(table, words):
    warnings = review(build_loop("heater", table))["warnings"]
    assert sum(words in warning for warning in warnings) == 1
