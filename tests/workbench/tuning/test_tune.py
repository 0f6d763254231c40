import tomllib
from itertools import product

import numpy as np
import pytest

from controller.config.examples import example
from controller.laws.catalogue import LAWS
from controller.workbench.tuning import tuner
from tests.support.configs import bare_loop, saved, steadyloop
from tests.support.tuning import WOOD_BERRY, scaled, scenario, simulated, tuned

LAG = "2 exp(-3s) / (10s + 1)"
STEP_AND_LOAD = (0, "setpoint.y1 = 1"), (40, "input_load.u1 = 0.5")
CORNERS = list(product((0.8, 1.2), repeat=2))


def short(folder, **keys):
    return "--scenario", scenario(folder, 80, *STEP_AND_LOAD, **keys)


@pytest.mark.parametrize(
    "law", [pytest.param(law, marks=[pytest.mark.tier2] * (law == "stc")) for law in LAWS]
)
def test_every_law_is_tuned_and_its_figures_are_those_of_simulate(tmp_path, law):
    result = tuned(tmp_path, bare_loop(LAG, f'type = "{law}"'), *short(tmp_path))
    assert result["law"]["type"] == law
    assert result["peak_sensitivity"] <= 1.6
    assert result["noise_gain"] <= 10
    assert not result["start"]["feasible"] or result["worst_error"] < result["start"]["worst_error"]
    run = simulated(tmp_path, *short(tmp_path))
    assert (run["error"], run["effort"]) == pytest.approx((result["error"], result["effort"]))
    plants = (scaled([[LAG]], *factors) for factors in CORNERS)
    errors = [simulated(tmp_path, *short(tmp_path, plant=plant))["error"] for plant in plants]
    assert max(errors) == pytest.approx(result["worst_error"])


def test_a_pi_is_as_good_as_the_best_of_a_grid_within_the_same_peak_sensitivity(tmp_path):
    """The grid has its own plant, PI and Ms: y(k) = a y(k-1) + b u(k-4), at sample times."""
    a, gain, reset = np.exp(-0.1), *np.meshgrid(np.linspace(0.3, 1.3, 60), np.linspace(4, 16, 60))
    b, z = 2 * (1 - a), np.exp(1j * np.linspace(0.01, np.pi, 600))[:, None, None]

    def judged(gain, reset):
        loop = gain * (1 + 1 / (reset * (1 - 1 / z))) * b / z**4 / (1 - a / z)
        y, total, error, inputs = 0 * gain, 0, 0, [0, 0, 0]
        for k in range(80):
            total = total + 1 - y
            inputs.append(gain * (1 - y + total / reset) + 0.5 * (k >= 40))
            y = a * y + b * inputs[-4]
            error = error + abs(1 - y)
        return error, np.abs(1 / (1 + loop)).max(axis=0)

    errors, peaks = judged(gain, reset)
    law = tuned(tmp_path, bare_loop(LAG, 'type = "pid"'), *short(tmp_path), "--mismatch", 0)["law"]
    error, peak = judged(law["gain"], float(law["integral_time"].removesuffix(" min")))
    assert peak <= 1.601
    assert error <= 1.005 * errors[peaks <= 1.6].min()


def test_tuning_for_mismatch_pays_when_the_model_is_wrong(tmp_path):
    def worst_after(mismatch):
        free = "--max-sensitivity", "inf", "--max-effort", "inf", "--mismatch", mismatch
        tuned(tmp_path, bare_loop(LAG, 'type = "factorised_imc"'), *short(tmp_path), *free)
        files = (short(tmp_path, plant=scaled([[LAG]], *factors)) for factors in CORNERS)
        return max(
            steadyloop("simulate", tmp_path / "tuned.toml", "--json", *f).json["error"]
            for f in files
        )

    assert worst_after(0.2) < worst_after(0) / 2


def test_each_input_is_also_wrong_on_its_own(tmp_path):
    events = (0, "setpoint.y1 = 1"), (40, "setpoint.y2 = 1")
    text = bare_loop(WOOD_BERRY, 'type = "pid"')
    result = tuned(tmp_path, text, "--scenario", scenario(tmp_path, 80, *events))
    errors = {plant["plant"]: plant["error"] for plant in result["plants"]}
    assert len(errors) == 13
    file = scenario(tmp_path, 80, *events, plant=scaled(WOOD_BERRY, 1.2, 0.8, inputs=[1]))
    expected = simulated(tmp_path, "--scenario", file)["error"]
    assert errors["u2's gains x 1.2 and delays x 0.8"] == pytest.approx(expected)


def test_the_same_input_gives_the_same_file_and_tuning_it_again_loses_nothing(tmp_path):
    text = bare_loop(LAG, 'type = "smith"')
    first = tuned(tmp_path, text, *short(tmp_path))
    written = (tmp_path / "tuned.toml").read_text()
    assert tuned(tmp_path, text, *short(tmp_path)) == first
    again = tuned(tmp_path, written, *short(tmp_path))
    assert again["start"]["worst_error"] == first["worst_error"] >= again["worst_error"]


def test_the_trade_off_runs_from_robust_and_slow_to_fragile_and_fast(tmp_path):
    rows = tuned(tmp_path, bare_loop(LAG, 'type = "inferential"'), *short(tmp_path))["trade_off"]
    assert len(rows) == 5
    assert (np.diff([row["peak_sensitivity"] for row in rows]) > 0).all()
    assert (np.diff([row["error"] for row in rows]) < 0).all()
    assert [row["feasible"] for row in rows] == [True, True, True, False, False]


def test_a_loop_too_large_for_any_step_still_gets_a_speed_near_its_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(tuner, "_LINEAR_WORK", 1e-9)
    loop = bare_loop(LAG, 'type = "inferential"')
    for bound in (1.35, 1.5):
        result = tuned(tmp_path, loop, *short(tmp_path), "--max-sensitivity", str(bound))
        assert bound - 0.06 < result["peak_sensitivity"] <= bound


def test_by_default_noise_moves_the_valve_less_than_with_no_bound(tmp_path):
    def travel(*options):
        tuned(
            tmp_path, bare_loop("1 / (60s + 1)", 'type = "inferential"'), *short(tmp_path), *options
        )
        quiet = scenario(tmp_path, 2000, head="noise.y1 = 0.1")
        return np.std(simulated(tmp_path, "--scenario", quiet)["mv"]["u1"])

    # Ten times the noise, and three standard errors of a deviation from 2,000 samples.
    assert travel() < 10 * 0.1 * 1.05 < travel("--max-effort", "inf") / 2


def test_the_effort_bound_holds_with_noise_and_a_rate_limit(tmp_path):
    noisy = short(tmp_path, head="noise.y1 = 0.05")
    text = bare_loop(LAG, 'type = "pid"', mv='max_rate = "0.05 per min"')
    tuned(tmp_path, text, *noisy, "--max-effort", 2, "--mismatch", 0)
    assert 1.8 < simulated(tmp_path, *noisy)["effort"] <= 2


@pytest.mark.parametrize(
    ("model", "law", "cv"),
    [
        pytest.param("0.2 exp(-2s) / s", "imc", "", id="integrator"),
        pytest.param(LAG, "pid", 'update_every = "8 min"', id="analyser"),
        pytest.param("{ step_response = [0, 0, 0.4, 0.7, 0.9, 1, 1] }", "mac", "", id="series"),
        pytest.param(LAG, "dmc", "zone = [-5, 5]", id="zone", marks=pytest.mark.tier2),
        pytest.param(
            [[LAG, "1 exp(-1s) / (4s + 1)"]], "dmc", "", id="spare MV", marks=pytest.mark.tier2
        ),
    ],
)
def test_other_kinds_of_loop_improve_on_their_defaults(tmp_path, model, law, cv):
    result = tuned(tmp_path, bare_loop(model, f'type = "{law}"', cv=cv), "--max-sensitivity", 1.8)
    assert result["worst_error"] < 0.98 * result["start"]["worst_error"]
    simulated(tmp_path)


def test_an_unstable_start_is_no_obstacle(tmp_path):
    text = bare_loop(LAG, 'type = "pid"; gain = -40; integral_time = "1 min"')
    result = tuned(tmp_path, text, *short(tmp_path))
    assert result["start"]["peak_sensitivity"] is None
    assert result["law"]["gain"] > 0


@pytest.mark.tier2
def test_both_loops_of_a_cascade_are_tuned_in_place_and_pass_check(tmp_path):
    path = saved(tmp_path, example("unstable"))
    inner = steadyloop(
        "tune", path, "-o", path, "--loop", "inner", "--max-sensitivity", "inf", "--mismatch", 0.05
    )
    assert inner.code == 0, inner.err
    assert "the model of loop outer has inner closed inside it" in inner.err
    assert 'integral_time = "0' in inner.out or "integral_time" not in inner.out
    assert steadyloop("tune", path, "-o", path).code == 0
    assert steadyloop("check", path).code == 0


@pytest.mark.parametrize(
    ("cv", "law"), [("", "imc"), pytest.param("zone = [-1, 1]", "dmc", marks=pytest.mark.tier2)]
)
def test_a_loop_with_a_model_and_no_law_gets_one(tmp_path, cv, law):
    text = bare_loop(LAG, "", cv=cv).replace("[loop.loop.law]", "")
    result = tuned(tmp_path, text)
    assert result["warnings"] == [f'loop loop had no law, so it is given type = "{law}"']
    assert (
        tomllib.loads((tmp_path / "tuned.toml").read_text())["loop"]["loop"]["law"] == result["law"]
    )


def test_a_starter_file_is_tuned_with_a_report_and_still_passes_check(tmp_path):
    path, report = saved(tmp_path, example("blending-tank")), tmp_path / "report.html"
    (tmp_path / "elsewhere").mkdir()
    new = tmp_path / "elsewhere" / "new.toml"
    done = steadyloop("tune", path, "--output", new, "--report", report)
    assert done.code == 0
    assert "Speed against robustness" in done.out
    assert "relative paths" in done.err
    assert "tuned, on the worst plant" in report.read_text()
    assert steadyloop("check", new).code == 0


def test_bounds_that_cannot_be_met_are_reported_and_nothing_is_written(tmp_path):
    """On an unstable plant the Nyquist curve must go round -1, and with this dead time it can only
    do so closely."""
    path = saved(tmp_path, bare_loop("1 exp(-4s) / (10s - 1)", 'type = "pid"; gain = 2'))
    done = steadyloop(
        "tune", path, "-o", tmp_path / "new.toml", "--json", "--mismatch", 0.05, *short(tmp_path)
    )
    assert done.code == 1
    assert "no setting of pid was found" in done.err
    assert "allow --max-sensitivity" in done.err
    assert done.json["feasible"] is False
    assert not (tmp_path / "new.toml").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--mismatch", 20), "0.2 is 20 %"),
        (("--mismatch", "nan"), "--mismatch"),
        (("--max-sensitivity", 1), "must be above 1"),
        (("--max-sensitivity", "nan"), "must be above 1"),
        (("--max-effort", 0), "must be above 0"),
        (("--output", "."), "is a folder"),
        (("--output", "missing/new.toml"), "there is no folder"),
        (("--report", "plant.toml"), "already uses that file"),
        (("--scenario", "scenario.toml"), "leaves no error to lower"),
        (("--scenario", "long.toml"), "tune takes at most 100,000"),
        (("--loop", "other"), "--loop"),
    ],
)
def test_bad_input_is_refused_before_any_search(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, bare_loop(LAG, 'type = "imc"'))
    saved(tmp_path, 'duration = "200000 min"', "long.toml")
    scenario(tmp_path, 10)
    done = steadyloop("tune", "plant.toml", "--output", "new.toml", *options)
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert not (tmp_path / "new.toml").exists()


def test_a_dead_time_of_thousands_of_periods_is_refused_with_the_remedy(tmp_path):
    path = saved(tmp_path, bare_loop("exp(-1200s) / (100s + 1)", 'type = "imc"'))
    done = steadyloop("tune", path, "--output", tmp_path / "new.toml")
    assert (done.code, "1,200 periods" in done.err, "lengthen" in done.err) == (2, True, True)


def test_a_self_tuner_that_is_tuned_for_a_setpoint_stays_calm_under_a_load(tmp_path):
    step = "--scenario", scenario(tmp_path, 60, (0, "setpoint.y1 = 10"))
    result = tuned(tmp_path, bare_loop(LAG, 'type = "stc"'), *step, "--mismatch", 0)
    assert "has no load" in result["warnings"][0]
    # The MV needs 50 for the step. A burst takes it to its limits.
    assert np.abs(simulated(tmp_path)["mv"]["u1"]).max() < 200


def test_loops_that_start_in_auto_are_given_their_laws_one_by_one(tmp_path):
    def lawless(name):
        return bare_loop(LAG, 'start_in = "auto"', name=name).replace(f"[loop.{name}.law]", "")

    first = tuned(tmp_path, lawless("a") + lawless("b"), "--loop", "a", *short(tmp_path))
    assert "loop b starts in auto and has no law yet: tune it before `run`" in first["warnings"]
    assert "needs a law" in steadyloop("simulate", tmp_path / "tuned.toml", "--loop", "a").err
    tuned(tmp_path, (tmp_path / "tuned.toml").read_text(), "--loop", "b", *short(tmp_path))
    assert simulated(tmp_path, "--loop", "a", *short(tmp_path))["error"] == first["error"]
    loops = tomllib.loads((tmp_path / "tuned.toml").read_text())["loop"].values()
    assert [(loop["start_in"], loop["law"]["type"]) for loop in loops] == [("auto", "imc")] * 2
