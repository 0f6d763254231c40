import math

import pytest

from tests.support.configs import COLUMN, bare_loop, edited, saved, steadyloop
from tests.support.emulator import emulator
from tests.support.service import free_port


def test_the_column_is_described_with_its_published_figures(tmp_path):
    guarded = edited(COLUMN, "heartbeat =", 'plant_heartbeat = "Column.Heartbeat"\nheartbeat =')
    path = saved(tmp_path, guarded)
    review = steadyloop("check", path, "--json").json["loops"]["composition"]
    assert review["model"]["xD.S"] == "-18.9 exp(-3s) / (21s + 1)"
    assert (review["delays"], review["output_delays"]) == ([[1, 3], [7, 3]], [1, 3])
    assert review["relative_gains"][0][0] == pytest.approx(2.009, abs=5e-4)
    assert review["law"]["filter_time"] == "5 min"
    outcome = steadyloop("check", path)
    assert (outcome.code, outcome.err) == (0, "")
    for words in ("2.009", "Ms", "gain margin", "delay margin", "Zeros", "is valid"):
        assert words in outcome.out


def test_margins_match_the_closed_form_of_a_sampled_integrator(tmp_path):
    # The loop is 0.5 / (z - 1), so its pole is 0.5, and S = (z - 1) / (z - 0.5) peaks at z = -1.
    law = 'type = "pid"; gain = 0.5; integral_time = "0 s"; derivative_time = "0 s"'
    outcome = steadyloop("check", saved(tmp_path, bare_loop("1 / s", law)), "--json")
    review = outcome.json["loops"]["loop"]
    crossover = 2 * math.asin(0.25)
    assert review["largest_pole"] == pytest.approx(0.5)
    assert review["peak_sensitivity"] == pytest.approx(4 / 3)
    assert review["gain_margin"] == pytest.approx(4)
    assert review["delay_margin_s"] == pytest.approx(30 * (math.pi / crossover - 1), rel=1e-3)
    assert outcome.code == 2  # described, but the service could not run it
    assert "station: missing" in outcome.err


def test_an_inverse_response_is_given_the_period_that_hides_it(tmp_path):
    text = bare_loop("(1 - 10s) / ((10s + 1)(s + 1))", 'type = "imc"', period="4 min")
    out = steadyloop("check", saved(tmp_path, text)).out
    assert "1.69" in out  # the published zero at this period
    assert "drops out at periods above 12.37 min" in out


def test_a_loop_that_is_unstable_on_its_own_model_fails_the_check(tmp_path):
    law = 'filter_time = "0 s"\nseries_length = 30\nprediction_horizon = 1\ncontrol_horizon = 1'
    outcome = steadyloop("check", saved(tmp_path, edited(COLUMN, 'filter_time = "5 min"', law)))
    assert outcome.code == 2
    assert "UNSTABLE; the largest pole is 1.0102" in outcome.out
    assert "series_length" in outcome.err


def test_json_stands_alone_even_for_a_bad_file(tmp_path):
    outcome = steadyloop("check", saved(tmp_path, edited(COLUMN, "period", "perod")), "--json")
    assert outcome.code == 2
    assert "did you mean period?" in outcome.json["errors"][0]


def test_online_reports_every_wrong_tag_and_writes_none(tmp_path):
    with emulator("wood-berry", "--write-log", tmp_path / "writes") as plant:
        text = edited(COLUMN, "opc.tcp://127.0.0.1:4840", plant.endpoint)
        good = steadyloop("check", saved(tmp_path, text), "--online")
        text = edited(text, "Column.xB", "Column.xb", "Column.Steam", "Column.Steam.Applied")
        bad = steadyloop("check", saved(tmp_path, text), "--online")
    assert (good.code, bad.code) == (0, 2)
    assert "as are its 7 tags" in good.out
    assert 'cv.xB.tag: "Column.xb"' in bad.err
    assert 'mv.S.tag: "Column.Steam.Applied": it is read-only' in bad.err
    assert "Column." not in (tmp_path / "writes").read_text()


def test_online_with_no_server_is_a_failure_but_not_bad_input(tmp_path):
    text = edited(COLUMN, ":4840", f":{free_port()}")
    outcome = steadyloop("check", saved(tmp_path, text), "--online")
    assert outcome.code == 1
    assert "is the server running?" in outcome.err
