"""The link's protocol is enough for a plant that is not OPC UA: here, a table of registers."""

import math
import time

import pytest

from controller.config.settings import PlantSettings
from controller.ipc.messages import LinkState
from controller.link import link
from controller.link.driver import NOT_SENT, TagInfo
from controller.link.numbers import NUMBER_TYPES
from controller.link.survey import survey
from controller.loop.inputs import Reading
from tests.support.loops import IntegralLaw
from tests.support.plc import until
from tests.support.scanning import in_auto, loop_config, scanning

PLANT = PlantSettings(name="plc", endpoint="memory://", secure=False, heartbeat="40002")


class Busy(Exception):
    pass


class Registers:
    """As in Modbus, 3xxxx can only be read. Register 30001 follows 40001 at once."""

    fault, level, certificate, warning = "", 255, b"", ""

    def __init__(self, table):
        self.table, self.types = table, {}

    async def open(self, on_closed):
        self.table["connections"] += 1

    async def close(self):
        pass

    def abort(self):
        pass

    async def keep_alive(self):
        pass

    async def read(self, tags):
        if self.table.pop("busy", False):
            raise Busy
        self.table["30001"] = self.table["40001"]
        missing = Reading(math.nan, "BadNodeIdUnknown")
        return [Reading(float(self.table[tag])) if tag in self.table else missing for tag in tags]

    async def learn_types(self, tags):
        self.types |= {tag: NUMBER_TYPES["UInt16"] for tag in tags if tag in self.table}
        return {tag: "BadNodeIdUnknown" for tag in tags if tag not in self.table}

    async def write(self, values, statuses, send_by, timeout_s):
        in_time = time.monotonic() <= send_by
        self.table.update(values if in_time else {})
        statuses.update(dict.fromkeys(values, "Good" if in_time else NOT_SENT))

    async def describe(self, tags):
        return [
            TagInfo("no such register" * (tag not in self.table), writable=tag.startswith("4"))
            for tag in tags
        ]

    def explain(self, error):
        return "the device is busy" * isinstance(error, Busy)


@pytest.fixture
def table(monkeypatch):
    table = {"30001": 50, "40001": 50, "40002": 65535, "connections": 0}
    monkeypatch.setitem(link.DRIVERS, "memory", lambda settings, timeout_s: Registers(table))
    return table


async def test_a_worker_controls_through_another_driver_and_reconnects(table):
    loop = loop_config(y="30001", u="40001", law=IntegralLaw(0.7), cv={"setpoint": 60.0})
    async with scanning() as desk:
        desk.assign(PLANT, loop)
        await until(lambda: table["30001"] == 60)
        table["busy"] = True
        await until(lambda: LinkState("plc", False, "the device is busy") in desk.messages)
        await desk.next(in_auto)
    assert table["connections"] == 2
    assert type(table["40001"]) is int
    assert 0 < table["40002"] < len(desk.records())  # the heartbeat has wrapped in its type


async def test_tags_are_checked_through_another_driver(table):
    loops = [
        loop_config("a", "39999", "30001"),
        loop_config("b", "30001", "40001", mv={"limits": (-5, 100)}),
    ]
    problems = {f.key: f.problem.partition(";")[0] for f in await survey(PLANT, loops) if f.problem}
    assert problems == {
        "loop.a.cv.y.tag": "no such register",
        "loop.a.mv.u.tag": "it is read-only",
        "loop.b.mv.u.tag": "its type UInt16 cannot hold -5 to 100",
    }
