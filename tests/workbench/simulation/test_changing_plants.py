"""Plants that an event changes, or that follow a schedule."""

import numpy as np
import pytest

import steadyloop as sl

SIGNALS = {
    "period": "1 s",
    "cv": {"y": {"range": (-50, 50), "setpoint": 0}},
    "mv": {"u": {"limits": (-100, 100)}},
    "dv": {"flow": {"range": (0, 30)}},
}
FIRST, SECOND = "2 exp(-2s) / (5s + 1)", "4 exp(-4.5s) / (9s + 1)"


def model(**row):
    return {"time_unit": "s", "y": row}


def scheduled():
    points = [{"at": at, "model": model(u=u, flow="0")} for at, u in ((1, FIRST), (2, SECOND))]
    return sl.Loop(**SIGNALS, law="imc", schedule={"on": "flow", "point": points})


def plain(entry=FIRST, law="imc"):
    return sl.Loop(model(u=entry, flow="0"), **SIGNALS, law=law)


def run(loop, *events, **keys):
    return sl.simulate(loop, {"duration": "500 s", "event": list(events), **keys})


@pytest.mark.parametrize(
    "entry",
    [SECOND, "0.5 / ((3s + 1)(2s + 1))", "3", {"step_response": [0, 1, 2, 2.5]}],
)
def test_a_plant_at_rest_stays_there_when_it_changes(entry):
    result = run(
        plain(law={"type": "pid", "gain": 0.1, "integral_time": "5 s"}),
        {"at": "0 s", "setpoint": {"y": 6}},
        {"at": "450 s", "plant": model(u=entry)},
    )
    assert result.cv["y"][440:] == pytest.approx(6, abs=1e-4)
    assert result.mv["u"][440:] == pytest.approx(3, abs=1e-4)


def test_a_response_under_way_goes_on_with_the_new_gain_and_lag():
    # The MV has no effect to speak of, so the CV shows the DV's entry alone.
    loop = plain("1e-9 / (s + 1)", {"type": "pid", "gain": 1e-3})
    result = run(
        loop,
        {"at": "0 s", "dv": {"flow": 16}},
        {"at": "100 s", "plant": model(flow="3 / (200s + 1)")},
        plant=model(flow="1 / (100s + 1)"),
    )
    t = result.time_s
    later = 1 - np.exp(-1) + 3 * np.exp(-1) * (1 - np.exp(-(t - 100) / 200))
    expected = np.where(t <= 100, 1 - np.exp(-t / 100), later)
    # The change is timed to within one scan, in which the CV moves by 0.006.
    assert result.cv["y"] == pytest.approx(expected, abs=0.006)


def test_a_scheduled_plant_is_each_points_model_in_turn():
    result = run(
        scheduled(),
        {"at": "0 s", "setpoint": {"y": 2}},
        {"at": "200 s", "dv": {"flow": 2}},
        {"at": "300 s", "setpoint": {"y": 4}},
    )
    step = {"at": "0 s", "setpoint": {"y": 2}}
    first, second = (run(plain(entry), step).cv["y"] for entry in (FIRST, SECOND))
    assert result.cv["y"][:300] == pytest.approx(first[:300], abs=1e-6)
    assert result.cv["y"][300:] == pytest.approx(2 + second[:200], abs=1e-6)
    assert result.mv["u"][-1] == pytest.approx(2 / 2 + 2 / 4)


def test_a_plant_scheduled_on_its_cv_needs_the_integral_of_its_inverse_gain():
    gains = ((0, "1 / (9s + 1)"), (10, "4 / (9s + 1)"))
    points = [{"at": at, "model": model(u=u, flow="0")} for at, u in gains]
    law = {"type": "imc", "filter_time": "40 s"}
    loop = sl.Loop(**SIGNALS, law=law, schedule={"on": "y", "point": points})
    result = run(loop, {"at": "0 s", "setpoint": {"y": 10}})
    assert result.mv["u"][-1] == pytest.approx(10 * (1 - 1 / 4) / np.log(4), rel=0.02)


def test_the_scenarios_own_entries_hold_at_every_point():
    step = {"at": "0 s", "setpoint": {"y": 3}}
    result = run(scheduled(), step, initial={"flow": 2}, plant=model(u="3 exp(-4s) / (9s + 1)"))
    assert result.mv["u"][-1] == pytest.approx(1)


def test_the_report_says_what_the_plant_is_and_when_it_changes():
    page = run(scheduled(), {"at": "9 s", "plant": model(u=SECOND)})._report().html()
    assert "on the scheduled model" in page
    assert "at 9 s: the plant changes in y.u" in page


def test_a_plain_loop_beside_a_scheduled_one_is_said_to_run_on_another_plant():
    assert "the models differ" in sl.compare([scheduled(), plain()]).warnings[0]


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        ({"plant": model(v="1")}, {}, r"event.*plant\.y\.v"),
        ({"plant": {"y": {"u": FIRST}}}, {}, "time_unit"),
        ({"plant": model(u="1")}, {"emulator": "wood-berry"}, "an event cannot change"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(event, keys, message):
    with pytest.raises(sl.InputError, match=message):
        run(plain(), {"at": "1 s", **event}, **keys)
