"""The console of a station in the test's own process, whose scans are made by hand."""

from contextlib import asynccontextmanager
from unittest.mock import patch

import aiohttp

from controller.ipc.messages import LinkState
from controller.station import view
from controller.station.console import overview
from controller.station.console.server import serve_console
from tests.support.service import free_port
from tests.support.station import head, loop_text, rig, until

ZONED = loop_text(start_in="auto").replace('"imc", filter_time = "3 s"', '"dmc"')
ZONED = ZONED.replace("setpoint = 50, setpoint_limits = [10, 90]", "zone = [40, 60]")
ZONED = ZONED.replace("limits = [5, 95]", "limits = [5, 95], cost = 2")


class Console:
    def __init__(self, running, worker, http):
        self.running, self.worker, self.http = running, worker, http

    async def get(self, path="", loop="flow"):
        async with self.http.get(f"/api/loops/{loop}{path}") as response:
            return await response.json()

    async def post(self, route, tag, value, **more):
        body = {"tag": tag, "value": value, **more}
        async with self.http.post(f"/api/{route}", json=body) as response:
            return response.status, await response.json()

    async def text(self, path):
        async with self.http.get(path) as response:
            return await response.text()

    async def api(self, path):
        async with self.http.get(f"/api/{path}") as response:
            return await response.json()


@asynccontextmanager
async def hand_console(folder, loops, lock_step=False, address=None):
    address = address or f"http://127.0.0.1:{free_port()}"
    text = head(station=f'console = "{address}"', lock_step=lock_step) + loops
    with patch.object(view, "SILENT_S", 600), patch.object(overview, "RANKING_S", -1):
        async with (
            rig(folder, text) as running,
            serve_console(running.station),
            aiohttp.ClientSession(address) as http,
        ):
            worker = await running.worker()
            worker.channel.send(LinkState("rig", True))
            await until(lambda: running.read("Station.Plants.rig.Connected"))
            console = Console(running, worker, http)
            console.address = address
            yield console
