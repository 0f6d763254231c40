"""Operators move zones and MV limits, within the outer limits that an engineer sets."""

import math

import pytest

from controller.config.load import load
from controller.errors import InputError
from controller.security.users import Role, User
from tests.support.station import head, loop_text, rig

KIM = User("kim", Role.OPERATOR)
ZONE = "zone = [30, inf], outer_limits = [20, inf]"
LIMITS = "range = [0, 100], limits = [5, 60], outer_limits = [2, 70]"


def text(zone=ZONE, limits=LIMITS, law="dmc"):
    loop = loop_text(start_in="auto").replace('"imc", filter_time = "3 s"', f'"{law}"')
    loop = loop.replace("setpoint = 50", f"setpoint = 50, {zone}")
    return head() + loop.replace("limits = [5, 95]", limits)


async def test_an_operator_moves_limits_only_within_the_outer_ones(tmp_path):
    async with rig(tmp_path, text()) as r:
        worker = await r.worker()
        for name, value, status in [
            ("flow.u.HighLimit", 70.5, "BadOutOfRange"),
            ("flow.u.LowLimit", 1, "BadOutOfRange"),
            ("flow.y.ZoneLow", 19, "BadOutOfRange"),
            ("flow.y.ZoneLow", -math.inf, "BadOutOfRange"),
            ("flow.u.OuterHigh", 80, "BadUserAccessDenied"),
            ("flow.y.OuterLow", 10, "BadUserAccessDenied"),
            ("flow.u.MaxRate", 1, "BadUserAccessDenied"),
            ("flow.y.SetpointHigh", 95, "BadUserAccessDenied"),
            ("flow.u.HighLimit", 70, "Good"),
            ("flow.y.ZoneLow", 20, "Good"),
            ("flow.y.ZoneHigh", 95, "Good"),
            ("flow.y.ZoneHigh", math.inf, "Good"),
            ("flow.y.Setpoint", 90, "Good"),
        ]:
            assert await r.write(name, value, KIM) == status, (name, value)
        assert await r.write("flow.u.LowLimit", 6, User("lee", Role.VIEWER)) != "Good"
        assert r.station.tags.find("flow.u.HighLimit").range == (2, 70)
        assert (await worker.scan(times=30)).output == pytest.approx((70,))


async def test_an_engineer_moves_the_outer_limits_and_they_outlast_a_restart(tmp_path):
    async with rig(tmp_path, text()) as r:
        assert await r.write("flow.u.HighLimit", 80) == "BadOutOfRange"
        assert await r.write("flow.u.OuterHigh", 59) == "BadOutOfRange"
        assert "move it first" in r.read("flow.LastRefusal")
        assert await r.write("flow.u.OuterHigh", 101) == "BadOutOfRange"
        assert await r.write("flow.u.OuterHigh", 80) == "Good"
        assert await r.write("flow.u.HighLimit", 80, KIM) == "Good"
        await r.stop()
        await r.start()
        assert (r.read("flow.u.OuterHigh"), r.read("flow.u.HighLimit")) == (80, 80)
        # A file that draws the outer limit in does not leave the operator's limit beyond it.
        await r.stop()
        r.edit("[2, 70]", "[2, 65]")
        await r.start()
        assert (r.read("flow.u.OuterHigh"), r.read("flow.u.HighLimit")) == (65, 60)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"zone": "outer_limits = [20, 80]"}, "cv.y.zone: missing"),
        ({"zone": "zone = [30, inf], outer_limits = [20, 80]"}, "must enclose the zone"),
        ({"zone": "zone = [30, 70], outer_limits = [-5, 80]"}, "not within the range"),
        ({"limits": "limits = [5, 60], outer_limits = [10, 60]"}, "must enclose the limits"),
        ({"limits": "limits = [5, 60], outer_limits = [0, 70]"}, "add range"),
        ({"law": "imc"}, "outer_limits: imc cannot do this"),
    ],
)
def test_outer_limits_that_do_not_fit_are_refused(tmp_path, change, said):
    (path := tmp_path / "service.toml").write_text(text(**change))
    with pytest.raises(InputError, match=said):
        load(path)
