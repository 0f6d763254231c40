"""Known nonlinear plants come back out of `identify`, and linear ones are not called nonlinear."""

import json
import tomllib

import numpy as np
import pytest

import steadyloop as sl
from controller.config.load import load_loops
from controller.errors import InputError
from controller.models.transforms import Table
from tests.support.plant_tests import identified, noise, prbs, response, run, steps, write_csv

LEVELS = [50, 60, 70, 80, 90, 80, 70, 60, 50, 40, 30, 20, 10, 20, 30, 40, 50]
STAIRS = np.repeat(np.array(LEVELS, float), 30)
LAG = ([1], [8, 1], 2.5)
QUICK = ("--form", "first-order")  # where the choice of form is not the subject
LOOP = """\
# The plant's own notes.
[loop.heater]
period = "1 s"
cv.y = { range = [-500, 500] } # the outlet
mv.u = { limits = [0, 100] }
dv.d = { range = [0, 5] }
law = { type = "imc" }

# A neighbour.
[loop.other]
period = "1 s"
cv.y = { range = [0, 1] }
mv.u = { limits = [0, 1] }
"""


def valve(u):
    """Equal percentage, with a rangeability of 30."""
    return 100 * 30 ** (u / 100 - 1)


def behind_valve():
    return {"u": STAIRS, "y": 20 + response(valve(STAIRS), *LAG) + noise(len(STAIRS), 0.2)}


def before_sensor():
    return {"u": STAIRS, "y": valve(50 + response(STAIRS, *LAG)) + noise(len(STAIRS), 0.2)}


def heater(flow, u, seed=0):
    """Its gain is 0.5 / flow, its lag 8 / flow and its dead time 3 / flow."""
    y = [0.5 * u[0] / flow[0]]
    for k in np.arange(0, len(u) - 1, 0.1):
        now = flow[int(k + 1e-6)]
        held = u[max(int(k + 0.05 - 3 / now), 0)]
        y.append(y[-1] + (0.5 * held / now - y[-1]) * (1 - np.exp(-0.1 * now / 8)))
    return {"u": u, "d": flow, "y": np.array(y[::10]) + noise(len(u), 0.1, seed)}


def at_three_flows():
    record = heater(np.repeat([1, 0.5, 2.0], 300), 40 + 5 * prbs(900, 8))
    return record | {"d": record["d"] + noise(900, 0.005, 1)}


def into(folder, record, *options, text=None):
    """The loop's table afterwards, and the JSON."""
    path = folder / "plant.toml"
    if text or not path.exists():
        path.write_text(text or LOOP)
    found = identified(folder, "--into", path, "--loop", "heater", *QUICK, *options, **record)
    return tomllib.loads(path.read_text())["loop"]["heater"], found


def assert_is_lag(channel):
    assert channel["lags_s"][0] == pytest.approx(8, rel=0.05)
    assert channel["delay_s"] + sum(channel["lags_s"][1:]) == pytest.approx(2.5, abs=0.3)


def test_a_valves_curve_is_found_with_the_dynamics_and_is_written_for_its_whole_travel(tmp_path):
    loop, found = into(
        tmp_path, behind_valve(), "--transform", "u", "--report", tmp_path / "r.html"
    )
    (channel,), (u, linear) = found["channels"], np.array(found["transforms"]["u"]).T
    assert channel["gain"] * (linear - linear[0]) == pytest.approx(valve(u) - valve(10), abs=0.3)
    assert_is_lag(channel)
    assert (found["fit"]["y"] > 98, found["nonlinear"]) == (True, {})
    written = loop["mv"]["u"]["transform"]
    assert (written[0][0], written[1:-1], written[-1][0]) == (0, found["transforms"]["u"], 100)
    assert "# the outlet" in (tmp_path / "plant.toml").read_text()
    assert "Linear value of u" in (tmp_path / "r.html").read_text()


def test_a_sensors_curve_is_found_from_python_and_makes_a_loop():
    fit = sl.identify(before_sensor(), mv="u", cv="y", period="1 s", transform="y")
    (channel,) = fit.to_dict()["channels"]
    assert_is_lag(channel)
    u = np.linspace(20, 85, 14)
    linear = Table(tuple(map(tuple, fit.transform("y")))).forward_all(valve(u))
    assert (linear - linear[6]) / channel["gain"] == pytest.approx(u - 50, abs=1.5)
    cv = {"range": (0, 100), "transform": fit.transform("y", (0, 100))}
    assert sl.Loop(fit.model, period="1 s", cv={"y": cv}, mv={"u": {"limits": (0, 100)}}, law="imc")


@pytest.mark.tier2
def test_a_plant_that_turns_back_gets_a_monotonic_curve_and_a_warning(tmp_path):
    y = response(-((STAIRS - 70) ** 2) / 50, *LAG) + noise(len(STAIRS), 0.2)
    found = identified(tmp_path, *QUICK, "--transform", "u", u=STAIRS, y=y)
    assert (np.diff(found["transforms"]["u"], axis=0) > 0).all()
    assert found["channels"][0]["gain"] > 0
    plain = identified(tmp_path, *QUICK, u=STAIRS, y=y)  # The way down mirrors the way up.
    assert plain["doubts"] == ["the gain of y.u is undetermined"]
    assert any("vanishes where u is between" in warning for warning in found["warnings"])


def test_points_are_fitted_where_the_signal_rests_and_replace_the_note(tmp_path):
    loop, _ = into(tmp_path, at_three_flows(), "--force")
    assert "--schedule-on d" in loop["nonlinear"]["y"]
    report = tmp_path / "r.html"
    loop, found = into(tmp_path, at_three_flows(), "--schedule-on", "d", "--report", report)
    points = found["schedule"]["points"]
    assert [point["at"] for point in points] == pytest.approx([0.5, 1, 2], abs=0.01)
    for point in points:
        channel = point["channels"][0]
        found_there = channel["gain"], sum(channel["lags_s"]), channel["delay_s"]
        assert np.array(found_there) * point["at"] == pytest.approx([0.5, 8, 3], rel=0.08)
    assert "nonlinear" not in loop
    text = (tmp_path / "plant.toml").read_text()
    assert text.rindex("[[loop.heater.schedule.point]]") < text.index("[loop.other]")
    assert load_loops(tmp_path / "plant.toml")["heater"].schedule.on == "d"
    assert "u to y: gain" in report.read_text()
    with pytest.raises(InputError, match="would hide this model"):
        into(tmp_path, at_three_flows())
    with pytest.raises(InputError, match="remove the schedule"):
        into(tmp_path, at_three_flows(), "--transform", "y")


@pytest.mark.tier2
def test_points_are_fitted_along_a_signal_that_drifts():
    record = heater(np.geomspace(0.5, 2, 1200), 40 + 5 * prbs(1200, 8))
    fit = sl.identify(record, mv="u", cv="y", period="1 s", schedule_on="d", form="first-order")
    points = fit.to_dict()["schedule"]["points"]
    assert len(points) == 5
    gains = [point["channels"][0]["gain"] * point["at"] for point in points]
    assert gains == pytest.approx([0.5] * 5, rel=0.15)  # as far as the flow strays in a band
    signals = {"cv": {"y": {"range": (0, 99)}}, "mv": {"u": {"limits": (0, 99)}}}
    assert sl.Loop(period="1 s", dv={"d": {}}, schedule=fit.schedule, law="imc", **signals)


def test_stairs_give_points_along_the_mv_itself(tmp_path):
    points = identified(tmp_path, *QUICK, "--schedule-on", "u", **behind_valve())["schedule"][
        "points"
    ]
    assert len(points) >= 3
    for point in points:
        slope = valve(point["at"]) * np.log(30) / 100
        assert point["channels"][0]["gain"] == pytest.approx(slope, rel=0.2)


def test_points_are_stored_one_at_a_time_and_one_is_replaced_where_it_stands(tmp_path):
    def store(flow, at, *options):
        record = heater(np.full(150, flow), 40 + 5 * prbs(150, 8))
        return into(tmp_path, record, "--at", at, *options)

    store(2.0, 2, "--schedule-on", "d")
    _, found = store(1.0, 0.5)
    assert any("--at is 0.5, but the record has d from 1" in each for each in found["warnings"])
    path = tmp_path / "plant.toml"
    path.write_text(path.read_text().replace("at = 0.5\n", 'at = 0.5\nlaw.filter_time = "9 s"\n'))
    loop, _ = store(0.5, 0.5)
    assert [point.get("law") for point in loop["schedule"]["point"]] == [
        None,
        {"filter_time": "9 s"},
    ]
    gains = [model.from_mv[0][0].num[-1] for model in load_loops(path)["heater"].schedule.models]
    assert gains == pytest.approx([1, 0.25], rel=0.05)


def test_a_curve_is_not_written_beside_an_entry_that_it_would_make_wrong(tmp_path):
    text = LOOP.replace("law =", 'model = { y.u = "1", y.d = "3" }\nlaw =')
    with pytest.raises(InputError, match=r"y\.d would be wrong behind the new transform"):
        into(tmp_path, before_sensor(), "--transform", "y", text=text)
    assert (tmp_path / "plant.toml").read_text() == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--transform", "u"], "takes 2 levels"),
        (["--transform", "w"], "not an MV, CV or DV"),
        (["--transform", "y", "--schedule-on", "d"], "fit it first"),
        (["--schedule-on", "d", "--series", "arx"], "needs transfer functions"),
        (["--schedule-on", "d"], "no two operating points"),
        (["--at", "1"], "no schedule yet"),
        (["--at", "nan"], "must be a number"),
        (["--at", "1", "--schedule-on", "w"], "not a CV, MV or DV"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_and_changes_nothing(tmp_path, options, message):
    u = steps(100, (20, 1), (60, 0))
    record = {"u": u, "d": 1 + noise(100, 0.01), "y": response(u, *LAG)}
    with pytest.raises(InputError, match=message):
        into(tmp_path, record, *options)
    assert (tmp_path / "plant.toml").read_text() == LOOP


def test_the_output_with_a_curve_is_toml_and_may_be_written_again(tmp_path):
    data, output = write_csv(tmp_path / "t.csv", **before_sensor()), tmp_path / "model.toml"
    options = [data, "--mv", "u", "--cv", "y", "--period", "1 s", "--output", output, *QUICK]
    found = json.loads(run(*options, "--transform", "y", "--json"))
    table = tomllib.loads(output.read_text())["loop"]["NAME"]
    assert table["cv"]["y"]["transform"] == found["transforms"]["y"]
    run(*options)


@pytest.mark.parametrize(("record", "advice"), [(behind_valve, "u"), (before_sensor, "y")])
def test_a_plain_fit_names_the_signal_that_needs_a_curve(tmp_path, record, advice):
    found = identified(tmp_path, **record())
    assert f"Try identify --transform {advice}" in found["nonlinear"]["y"]
    assert found["nonlinear"]["y"] in found["warnings"]


def test_three_clean_steps_are_enough_to_show_a_valves_curve(tmp_path):
    u = 50 + steps(300, (30, 20), (120, 40), (210, -20))
    found = identified(tmp_path, *QUICK, u=u, y=response(valve(u), *LAG) + noise(300, 0.5))
    assert "--transform" in found["nonlinear"]["y"]


def linear_record(seed):
    """Stairs, steps or random levels, with a wandering load, an upset or a drift."""
    draw, rows = np.random.default_rng(seed), len(STAIRS)
    u = [
        STAIRS,
        10 * steps(rows, (40, 1), (200, 3), (350, -1)),
        np.repeat(draw.uniform(0, 80, 34), 15),
    ][seed % 3]
    lags = draw.uniform(0.5, [20, 5, 3])
    den = np.poly(-1 / lags) * lags.prod()
    y = response(u, [draw.choice([0, 0, -6, 12]), 1], den, draw.integers(0, 8))
    size = y.std() * draw.choice([0.02, 0.1, 0.4])
    loads = [noise(rows, size, seed, 0.99), steps(rows, (draw.integers(rows), 2 * size))]
    loads += [np.linspace(0, 3 * size, rows), np.zeros(rows)]
    record = {"u": u, "y": y + loads[seed % 4] + noise(rows, size / 5, seed + 1)}
    if seed % 5 == 0:
        record["d"] = noise(rows, 1, seed + 2, 0.98)
        record["y"] += y.std() / 2 * response(record["d"], *LAG)
    return record


@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=[pytest.mark.tier2] * (n != 1)) for n in (0, 1, 2, 13, 34, 109)],
)
def test_a_linear_plant_is_not_called_nonlinear_for_its_disturbances(tmp_path, seed):
    assert identified(tmp_path, **linear_record(seed))["nonlinear"] == {}
