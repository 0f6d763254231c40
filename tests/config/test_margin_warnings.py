"""`check` warns of a gain margin under 1.5."""

import math

import pytest

from controller.config.loops import build_loop
from controller.workbench.review import review
from tests.support.configs import bare_loop, saved, steadyloop

PROPORTIONAL = 'type = "pid"; integral_time = "0 s"; derivative_time = "0 s"; gain = '


def margin_warnings(folder, model, law):
    outcome = steadyloop("check", saved(folder, bare_loop(model, law)), "--json")
    return [text for text in outcome.json["loops"]["loop"]["warnings"] if "gain margin" in text]


@pytest.mark.parametrize(("gain", "expected"), [(1.3, []), (1.6, ["the gain margin is 1.25"])])
def test_a_gain_that_may_rise_by_less_than_half(tmp_path, gain, expected):
    # The loop is gain / (z - 1), which is stable up to a gain of 2.
    found = margin_warnings(tmp_path, "1 / s", f"{PROPORTIONAL}{gain}")
    assert [text.partition(":")[0] for text in found] == expected


def test_an_unstable_plant_that_is_barely_held(tmp_path):
    (text,) = margin_warnings(tmp_path, "1 / (20s - 1)", f"{PROPORTIONAL}1.25")
    assert "unstable if a gain falls to 0.8 times" in text


@pytest.mark.parametrize(("gains", "count"), [((1, 1.1, 1.2), 1), ((-1, 0.2, 1.2), 0)])
def test_spare_mvs_that_differ_little_have_a_narrow_margin_in_one_channel(tmp_path, gains, count):
    # Where the two CVs answer the MVs nearly alike, one wrong gain reverses their difference.
    model = [[f"{gain} exp(-s) / (5s + 1)" for gain in row] for row in ((1, 1, 1), gains)]
    found = margin_warnings(tmp_path, model, 'type = "dmc"')
    assert ["alone is under 1.5" in text for text in found] == [True] * count


@pytest.mark.parametrize(
    ("zone", "cost", "warned"),
    [([0, math.inf], -1, True), ([-math.inf, 9], 1, True), ([-math.inf, 9], -1, False)],
)
def test_a_cost_that_may_drive_its_cv_out_of_range_is_named(zone, cost, warned):
    loop = {
        "period": "1 s",
        "cv": {"y": {"range": [0, 10], "zone": zone, "cost": cost}},
        "mv": {"u": {"limits": [0, 100]}},
        "model": {"time_unit": "s", "y": {"u": "1 / (9s + 1)"}},
        "law": {"type": "dmc"},
    }
    assert ("out of its range" in str(review(build_loop("loop", loop))["warnings"])) == warned
