"""Values to the plant, and that they cannot disturb control."""

import math

import pytest

from controller.config.settings import MappedTag
from controller.ipc.messages import Shown
from controller.link.mapped import decoded, encoded
from controller.link.numbers import NUMBER_TYPES
from controller.loop.scale import Scale
from tests.dcs.rig import hurry, service, text
from tests.support.plc import NAMESPACE, Tag, plc
from tests.support.station import head, until


async def test_a_display_that_hangs_or_is_refused_leaves_control_alone(tmp_path, plant):
    plant.statuses["Reason"] = "BadNotWritable"
    plant.display_answers.clear()
    async with service(tmp_path, text()) as s:
        await until(lambda: len(plant.writes) > 5)
        assert {tag for tag, _ in plant.writes} == {"flow.U"}
        plant.display_answers.set()
        await until(lambda: "to Reason failed with BadNotWritable" in s.alarm("dcs"))
        assert (s.read("flow.Mode"), s.read("flow.ModeReason")) == ("auto", "")
        assert s.rig.alarms() - {"overrun"} == {"dcs"}
    assert plant["State"] == 0  # the service has stopped


async def test_a_device_with_room_for_one_connection_is_left_to_the_scans(tmp_path, plant):
    plant.most_connections = 1
    async with service(tmp_path, text()) as s:
        await until(lambda: "no connection" in s.alarm("dcs"))
        plant.writes.clear()
        await until(lambda: sum(tag == "flow.U" for tag, _ in plant.writes) > 5)


async def test_strings_flags_targets_and_a_summary_on_an_opc_ua_server(tmp_path, monkeypatch):
    hurry(monkeypatch)
    maps = """
    [loop.flow.from_plant]
    RequestedMode = "Request"
    [loop.flow.to_plant]
    RequestedMode = "Request"
    Mode = "On"
    ModeReason = { tag = "Reason", max_length = 14 }
    "y.Target" = { tag = "Target", if_unknown = -1 }
    "y.Prediction" = "Expected"
    "y.Constraint" = "Held"
    Alarms = "Alarm"
    """
    tags = {"flow.Y": 50.0, "flow.U": 50.0, "Permit": Tag(True, "Boolean"), "Expected": 0.0}
    tags |= {
        "Request": Tag("", "String"),
        "Reason": Tag("?", "String"),
        "On": Tag(False, "Boolean"),
    }
    tags |= {"Target": Tag(0.0, "Float"), "Held": Tag(0, "Byte"), "Alarm": Tag(0, "Int16")}
    async with plc(**tags) as server:
        top = head(plant_port=server.network.endpoint.rpartition(":")[2].strip("/"))
        top = top.replace("urn:steadyloop:emulator", NAMESPACE) + 'timeout = "20 s"\n'
        config = text(maps, top=top).replace('"imc", filter_time = "3 s"', '"dmc"')

        async def holds(**wanted):
            await until(lambda: all(server.tags[n].value == v for n, v in wanted.items()))

        async with service(tmp_path, config.replace("4s + 1", "0.2s + 1")) as s:
            await holds(Request="auto", On=True, Reason="", Target=50, Expected=50, Held=3)
            server.tags["Permit"].value = False
            await holds(On=False, Reason="the permissive", Target=-1, Alarm=900)
            server.tags["Request"].value = "Shadow "
            await s.shows("Mode", "shadow")


@pytest.mark.parametrize(
    ("kind", "number", "raw"),
    [
        ("Int16", 2.6, 3),
        ("Int16", math.inf, 32767),
        ("UInt16", 65537, 1),  # a count
        ("Double", -math.inf, -1e30),
        ("Boolean", 900.0, 1),
        ("Float", math.nan, None),
    ],
)
def test_a_number_is_fitted_to_the_tag(kind, number, raw):
    assert encoded(MappedTag(name="x", tag="t"), NUMBER_TYPES[kind], Shown(number)) == raw


def test_what_does_not_fit_is_not_wrapped_and_scales_are_undone():
    entry = MappedTag(name="x", tag="t", scale=Scale(0, 27648, 0, 25))
    with pytest.raises(ValueError, match="cannot hold 33177"):
        encoded(entry, NUMBER_TYPES["Int16"], Shown(30.0))
    assert encoded(entry, NUMBER_TYPES["Int16"], Shown(12.5)) == 13824
    assert decoded(entry, NUMBER_TYPES["Int16"], 13824.0) == 12.5
    assert decoded(MappedTag(name="x", tag="t"), NUMBER_TYPES["Float"], 3e38) == math.inf
