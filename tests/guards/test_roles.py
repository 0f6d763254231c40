"""Who may write which tag."""

from types import SimpleNamespace

import pytest

from controller.loop.requests import Refusal
from controller.security.users import Role, User
from tests.support.station import head, loop_text, rig

LEAST_ROLE = {
    "flow.RequestedMode": (Role.OPERATOR, "manual"),
    "flow.y.Setpoint": (Role.OPERATOR, 51),
    "flow.u.Manual": (Role.OPERATOR, 51),
    "flow.y.InService": (Role.OPERATOR, True),
    "flow.u.InService": (Role.OPERATOR, True),
    "flow.Acknowledge": (Role.OPERATOR, True),
    "flow.PlantTest.Abort": (Role.OPERATOR, False),
    "Station.Acknowledge": (Role.OPERATOR, True),
    "Station.AcknowledgeAlarm": (Role.OPERATOR, 1),
    "Station.AcknowledgeUpTo": (Role.OPERATOR, 1),
    "flow.PlantTest.Start": (Role.ENGINEER, "{}"),
    "flow.PlantTest.Finish": (Role.ENGINEER, False),
    "flow.Revert": (Role.ENGINEER, False),
    "Station.Reload": (Role.ENGINEER, False),
}


@pytest.mark.parametrize("role", Role)
async def test_every_tag_is_refused_below_its_role(tmp_path, role):
    """A writable tag that is not listed changes the loop's configuration, and is an engineer's."""
    user, rank = User("kim", role), list(Role).index
    async with rig(tmp_path, head() + loop_text().replace('"imc"', '"dmc"')) as r:
        tags = {**r.station.tags.of("flow"), **r.station.tags.of("Station")}
        assert LEAST_ROLE.keys() <= tags.keys()
        for name, tag in tags.items():
            least, value = LEAST_ROLE.get(name, (Role.ENGINEER, tag.read()))
            status = await r.write(name, value, user)
            if tag.effect is None:
                assert status == "BadNotWritable", name
            else:
                assert (status == "BadUserAccessDenied") == (rank(role) < rank(least)), name
        assert await r.write("flow.Nothing", 1, user) == "BadNodeIdUnknown"
        assert (
            await r.write("flow.y.Setpoint", "x", User("kim", Role.OPERATOR)) == "BadTypeMismatch"
        )


async def test_past_the_rate_limit_only_a_stop_from_an_operator_is_taken(tmp_path, monkeypatch):
    async with rig(tmp_path) as r:
        monkeypatch.setattr(r.station.commands._writes, "take", lambda name: name != "kim")
        for role, name, value, status in [
            (Role.VIEWER, "flow.RequestedMode", "off", "BadTooManyOperations"),
            (Role.OPERATOR, "flow.RequestedMode", "auto", "BadTooManyOperations"),
            (Role.OPERATOR, "flow.y.Setpoint", 51, "BadTooManyOperations"),
            (Role.ENGINEER, "flow.u.HighLimit", 60, "BadTooManyOperations"),
            (Role.ENGINEER, "flow.Mode", "off", "BadTooManyOperations"),
            (Role.ENGINEER, "flow.Nothing", "off", "BadTooManyOperations"),
            (Role.OPERATOR, "flow.PlantTest.Abort", True, "BadTooManyOperations"),  # none runs
            (Role.OPERATOR, "flow.RequestedMode", "off", "Good"),
        ]:
            assert await r.write(name, value, User("kim", role)) == status, (role, name)


async def test_a_host_that_does_not_own_a_loop_takes_only_acknowledgements(tmp_path):
    async with rig(tmp_path) as r:
        elsewhere = {"flow": Refusal("BadInvalidState", "another host owns it")}
        r.station.commands.shared = SimpleNamespace(objection=elsewhere.get)
        assert await r.write("flow.y.Setpoint", 51) == "BadInvalidState"
        assert await r.write("flow.u.HighLimit", 60) == "BadInvalidState"
        assert await r.write("flow.Acknowledge", True) == "Good"
