"""A station runs for years: what a client or a change has finished with must be freed."""

import asyncio
import gc
import logging
import weakref

import pytest
from asyncua.server import binary_server_asyncio

from controller.caching import RECENT
from controller.station.opcua.server import serve_opcua
from tests.support.emulator import tags
from tests.support.service import NAMESPACE, free_port
from tests.support.station import head, loop_text, rig

MODEL = 'model = { time_unit = "s", y.u = "exp(-1s) / (4s + 1)" }'
SCHEDULE = """
schedule.on = "y"
schedule.point = [
    { at = 40, model = { time_unit = "s", y.u = "exp(-1s) / (4s + 1)" } },
    { at = 60, model = { time_unit = "s", y.u = "1.1 exp(-1s) / (4s + 1)" } },
]
"""


async def test_a_subscription_that_has_ended_leaves_no_logger(tmp_path, monkeypatch):
    monkeypatch.setattr(binary_server_asyncio, "UaProcessor", binary_server_asyncio.UaProcessor)
    port, loggers = free_port(), []
    async with (
        rig(tmp_path, head(port) + loop_text()) as r,
        serve_opcua(r.station, asyncio),
        tags(f"opc.tcp://127.0.0.1:{port}", NAMESPACE) as desk,
    ):
        for _ in range(3):
            await (await desk.client.create_subscription(100)).delete()
            loggers.append(set(logging.root.manager.loggerDict))
    assert loggers[0] == loggers[-1]


@pytest.mark.parametrize("model", [MODEL, SCHEDULE], ids=["plain", "scheduled"])
async def test_a_design_that_tuning_has_replaced_is_freed(tmp_path, model):
    async with rig(tmp_path, head() + loop_text(start_in="auto").replace(MODEL, model)) as r:
        worker, designs = await r.worker(), []
        for count in range(RECENT + 3):
            assert await r.write("flow.Tuning.filter_time", 3.123 + count) == "Good"
            await worker.scan()
            worker.heard.clear()
            if not designs:
                laws = [
                    each.loop.law
                    for each in (r.station.loops["flow"].config, *worker.configs.values())
                ]
                laws += [design for law in laws for design in getattr(law, "designs", ())]
                designs = [weakref.ref(law) for law in laws]
                del laws
        gc.collect()
        assert [design() for design in designs] == [None] * len(designs)
