"""The model between a schedule's points, and the loop that is made from it."""

import numpy as np
import pytest

from controller.config.operating_point import plain_at
from controller.models.responses import leading_gain, step_response
from controller.models.sampling import poles
from tests.schedules.rig import heater_at, point, scheduled


def channel_at(config, value):
    return config.schedule.model_at(value).from_mv[0][0]


def shape_at(config, value):
    channel = channel_at(config, value)
    return leading_gain(channel), float(-1 / poles(channel)[0]), channel.delay_s


def test_halfway_between_two_points_gain_lag_and_dead_time_are_their_geometric_means():
    config = scheduled(
        points=[point(1, "-2 exp(-10s) / (90s + 1)"), point(3, "-8 exp(-40s) / (10s + 1)")]
    )
    assert shape_at(config, 2) == pytest.approx((-4, 30, 20))


def test_three_points_follow_a_plant_that_goes_with_the_inverse_of_its_flow():
    config = scheduled()
    for flow in np.linspace(0.5, 2, 31):
        assert shape_at(config, flow) == pytest.approx(heater_at(flow), rel=0.05)


def test_the_model_is_held_beyond_the_ends_and_the_points_may_come_in_any_order():
    config = scheduled(points=(2.0, 0.5, 1.0))
    assert config.schedule == scheduled().schedule
    assert shape_at(config, -7) == pytest.approx(heater_at(0.5))
    assert shape_at(config, 1e9) == pytest.approx(heater_at(2))


def test_a_model_never_overshoots_its_neighbours():
    gains = {1: 1, 2: 1, 2.1: 9, 5: 8}
    config = scheduled(points=[point(at, f"{k} / (50s + 1)") for at, k in gains.items()])
    found = np.array([shape_at(config, at)[0] for at in np.linspace(1, 5, 401)])
    assert found[:101] == pytest.approx(1)
    assert (found[110:] > 8 - 1e-9).all() and found.max() < 9 + 1e-9  # noqa: PT018


def test_between_models_of_different_orders_the_response_lies_between_theirs():
    config = scheduled(points=[point(1, "1 / (20s + 1)"), point(2, "1 exp(-9s) / (30s + 1)^2")])
    quick, between, slow = (step_response(channel_at(config, at), 1, 300) for at in (1, 1.5, 2))
    assert (slow <= between).all()
    assert (between <= quick).all()


def test_a_loads_entry_may_change_sign_or_be_zero_at_a_point():
    entry, loads = "1 / (20s + 1)", ("2 exp(-8s) / (9s + 1)", "0", "-2 exp(-8s) / (9s + 1)")
    config = scheduled(points=[point(at, entry, load) for at, load in enumerate(loads)])
    (channel,) = config.schedule.model_at(1.5).from_dv[0]
    assert (leading_gain(channel), channel.delay_s, *poles(channel)) == pytest.approx(
        (-1, 8, -1 / 9)
    )


def test_a_point_gives_only_what_differs_from_the_loops_own_model():
    own = {"time_unit": "min", "Temp": {"Valve": "1 / (s + 1)", "Flow": "3 / (2s + 1)"}}
    other = {"at": 2, "model": {"time_unit": "s", "Temp.Valve": "4 / (60s + 1)"}}
    config = scheduled(points=[{"at": 1, "model": {}}, other], model=own)
    assert shape_at(config, 1.5) == pytest.approx((2, 60, 0))
    assert leading_gain(config.schedule.model_at(1.5).from_dv[0][0]) == 3


def test_a_key_runs_from_one_points_value_to_the_next_over_the_loops_own():
    entry = "1 exp(-20s) / (50s + 1)"
    points = [point(1, entry, filter_time="20 s"), point(3, entry), point(5, entry, move_weight=2)]
    config = scheduled({"type": "imc", "filter_time": "80 s"}, points)
    times = [plain_at(config, at).given_tuning.filter_time_s[0] for at in (0, 1, 2, 3, 4)]
    assert times == pytest.approx([20, 20, 40, 80, 80])
    default = plain_at(config, 3).loop.law.tuning.move_weight[0]
    assert plain_at(config, 2).given_tuning.move_weight is None
    assert plain_at(config, 4).given_tuning.move_weight[0] == pytest.approx((2 * default) ** 0.5)
