import numpy as np
import pandas as pd
import pytest

import steadyloop as sl
from tests.support.api import LAG, step_test
from tests.support.configs import steadyloop

DATA = step_test()
SIGNALS = pd.DataFrame(DATA).drop(columns="time")
SECONDS = pd.to_timedelta(DATA["time"], unit="s")
# Oslo's clocks go back 30 s into this record.
AUTUMN = (pd.Timestamp("2024-10-27 00:59:30Z") + SECONDS).tz_convert("Europe/Oslo")


def identified(data, **keys):
    return sl.identify(data, **{"mv": ["u"], "cv": ["y"], "form": "first-order"} | keys)


@pytest.fixture(scope="module")
def expected():
    return identified(DATA)


def test_the_plant_of_a_clean_test_is_recovered():
    assert sl.identify(step_test(0), mv="u", cv="y").model.entries == {"y": {"u": LAG}}


def test_a_frame_a_path_and_the_command_give_the_same_numbers(tmp_path):
    frame, path = pd.DataFrame(DATA), tmp_path / "test.csv"
    frame["d"] = np.sign(np.sin(frame.time / 7))
    frame["y"] += 0.5 * frame.d.shift(2, fill_value=0)
    frame.to_csv(path, index=False)
    flags = ["--mv", "u", "--cv", "y", "--dv", "d", "--cut", "80 s..1 h", "--sign", "y.u=+"]
    flags += ["--form", "first-order", "--model-unit", "min"]
    printed = steadyloop("identify", path, *flags, "--json").json
    keys = {
        "dv": "d",
        "cut": [(pd.Timedelta("80s"), "1 h")],
        "sign": {"y.u": "+"},
        "model_unit": "min",
    }
    for data in (frame, path):
        fit = identified(data, **keys)
        assert fit.to_dict() == printed
    assert (fit.fit, fit.warnings) == (printed["fit"], printed["warnings"])
    assert list(fit.model.entries["y"].values()) == [c["model"] for c in printed["channels"]]
    assert (fit.model.dvs, fit.model.time_unit) == (("d",), "min")


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (SIGNALS.set_axis(pd.Timestamp("2024-03-01 23:59:30") + SECONDS), {}),
        (SIGNALS.set_axis(AUTUMN), {}),
        (SIGNALS.set_axis(AUTUMN.tz_localize(None)), {"time_zone": "Europe/Oslo"}),
        (SIGNALS.set_axis(pd.period_range("2024-01-01", periods=90, freq="s")), {}),
        (SIGNALS.set_axis(SECONDS), {}),
        (SIGNALS.set_axis(SECONDS), {"time_unit": "min"}),
        (SIGNALS.set_axis(pd.Index(DATA["time"] / 60, name="Time (min)")), {}),
        (SIGNALS.set_axis(DATA["time"] * 1000), {"time_unit": "ms"}),
        (dict(SIGNALS.set_axis(SECONDS)), {}),
        (SIGNALS, {"time_unit": "s"}),
        (SIGNALS, {"period": pd.Timedelta("1s")}),
        (SIGNALS, {"time": DATA["time"]}),
        (SIGNALS.assign(stamp=AUTUMN), {}),
        (SIGNALS.assign(age=SECONDS), {"time": "age"}),
        (SIGNALS.set_axis(SECONDS).assign(saved=AUTUMN[::-1])[["saved", "u", "y"]], {}),
        (pd.DataFrame(DATA).set_axis(np.arange(90) * 3), {}),
        (pd.DataFrame(DATA).convert_dtypes()[::-1], {}),
        (
            pd.DataFrame(DATA).set_axis([0, 1, 2], axis=1),
            {"time": 0, "mv": {"u": 1}, "cv": {"y": 2}},
        ),
        (pd.DataFrame(DATA).melt("time", var_name="tag"), {}),
        ({name: values.tolist() for name, values in DATA.items()}, {}),
    ],
)
def test_every_way_to_give_the_times_gives_the_same_model(expected, data, keys):
    fit = identified(data, **keys)
    assert (fit.model, fit.warnings) == (expected.model, expected.warnings)


def test_an_index_of_plain_numbers_is_taken_as_seconds_with_a_warning(expected):
    fit = identified(SIGNALS.set_axis(DATA["time"]))
    assert fit.model == expected.model
    assert "The index was taken as the time" in fit.warnings[0]


def test_missing_values_are_dropped_with_a_warning():
    holes = np.isin(np.arange(90), [30, 31])
    fits = [
        identified(DATA | {"y": y})
        for y in (
            np.where(holes, np.nan, DATA["y"]),
            np.ma.array(DATA["y"], mask=holes),
            pd.Series(DATA["y"], dtype="Float64").mask(holes),
        )
    ]
    for fit in fits:
        assert fit.model == fits[0].model
        assert fit.warnings[0].startswith("Dropped 2 cells of y")


def test_a_series_remembers_its_period():
    model = identified(DATA, series="arx", loop_period="2 s").model
    assert sum(model.entries["y"]["u"]["pulse_response"]) == pytest.approx(1.7, rel=0.03)
    with pytest.raises(sl.InputError, match="a term every 2 s"):
        model.to_control("1 s")


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (SIGNALS, {}, "no column is plainly the time"),
        (DATA, {"mv": ["valve"]}, "has no column 'valve'"),
        (DATA, {"mv": ["y"]}, "two roles"),
        (DATA, {"cv": []}, "cv: is empty"),
        (DATA | {"u": np.ones(90)}, {}, "too little excitation"),
        (DATA | {"u": DATA["u"][:50]}, {}, r"'u' has the shape \(50,\)"),
        (DATA | {"u": np.ones((90, 2))}, {}, r"'u' has the shape \(90, 2\)"),
        (DATA | {"y": ["none"] * 90}, {}, "holds too few numbers"),
        (pd.DataFrame(DATA)[:3], {}, "has 3 rows"),
        ({"u": SIGNALS.u, "y": SIGNALS.y[::-1]}, {}, "different indexes"),
        (pd.DataFrame(), {}, "has 0 rows"),
        (DATA, {"series": "fir"}, "--series"),
        (DATA, {"period": 1}, "has no unit"),
        (np.ones((90, 3)), {}, "not ndarray"),
        ("absent.csv", {}, "no such file"),
    ],
)
def test_bad_data_is_refused(data, keys, message):
    with pytest.raises(sl.InputError, match=message):
        identified(data, **keys)
