"""The emulator, and machines that run the real station and worker, all in one event loop."""

import asyncio
import gc
import json
import os
import time
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from controller.ipc.channel import private_socket_path
from controller.scan.worker import Worker
from plant_emulator.clock import Clock
from plant_emulator.plant_file import find_plant
from plant_emulator.server import serving
from plant_emulator.site import Site
from plant_emulator.unit import Options
from tests.soak.walk.virtual_time import Process
from tests.support.station import Rig

_SERVING_AFTER_S = 0.2  # a station serves its workers first, and its operators next


class Plant:
    def __init__(self, seed, fenced):
        self.writes = []  # (time, MV, value, permitted, accepted), until they are judged
        options = Options(seed, fenced=fenced, write_log=self)
        plant = find_plant(str(Path(__file__).with_name("plant.toml")))
        self._site = Site(plant, options, Clock(None, lock_step=False))

    @asynccontextmanager
    async def served(self):
        try:
            async with serving(self._site, "127.0.0.1", 0, None) as endpoint:
                yield int(endpoint.rpartition(":")[2])
        except ExceptionGroup as group:  # the server's task group wraps what the walk raises
            raise group.exceptions[0]  # noqa: B904

    def record(self, _time_s, tag, value, permitted, accepted, _epoch):
        self.writes.append((time.monotonic(), tag.removeprefix("Rig."), value, permitted, accepted))

    def set(self, tag, value):
        self._site.tick()
        self._site.write(f"Rig.{tag}", value)


class Host:
    """`link` is its proxy to the plant, and `gate` its way to etcd, if it has a standby."""

    def __init__(self, name, folder, link, gate):
        self.name, self.link, self.gate = name, link, gate
        self.processes = {}  # those that run: "station" and "worker"
        self.disturbed_at = 0.0
        self._stack = ExitStack()
        (folder / name).mkdir()
        self._rig = Rig(folder / name, None, workers=1)
        self.file = self._rig.path
        self._alarms = []

    @property
    def serving(self):
        return "station" in self.processes

    async def start(self):
        self._rig.socket = self._stack.enter_context(private_socket_path())
        await self.start_part("station", restarted=False)
        await self.start_part("worker")

    async def start_part(self, part, restarted=True):
        self.processes[part] = process = Process(f"{part} of {self.name}")
        await process.start(self._station(restarted) if part == "station" else self._worker())
        await asyncio.sleep(_SERVING_AFTER_S * (part == "station"))
        self.disturbed_at = time.monotonic()

    async def end(self, cleanly=False):
        if cleanly and "worker" in self.processes:
            self._stop.set()
            await asyncio.wait([self._working])
            await asyncio.sleep(0.02)
        for part in ("worker", "station"):
            if part in self.processes:
                await self.end_part(part, cleanly)
        self._stack.close()

    async def end_part(self, part, cleanly=False):
        self.alarms()
        await self.processes.pop(part).kill()
        if part == "station":
            await self._rig.stop(killed=not cleanly)
            for file in self._rig.data.glob("*.db*"):  # the system stamps them by the real clock
                os.utime(file, (time.time(), time.time()))
        gc.unfreeze()  # a worker freezes all that exists, as its process would end with it
        self.disturbed_at = time.monotonic()

    async def write(self, tag, value):
        """The name of the status. Whatever it sets going belongs to the station's process."""
        os.environ["STEADYLOOP_HOST"] = self.name
        return await self.processes["station"].call(self._rig.write(tag, value))

    def read(self, tag):
        return self._rig.read(tag)

    def owns(self):
        return self.serving and json.loads(self.read("Station.Units"))[0]["here"]

    def settings(self):
        """The value of each tag that an engineer or an operator sets, and no scan does."""
        station = self._rig.station
        return {
            name: tag.read()
            for loop in station.loops
            for name, tag in station.tags.of(loop).items()
            if tag.role and not name.endswith((".Manual", ".Owner"))
        }

    def scans(self, loop):
        """Whether the station shows the loop as a scan since the last disturbance has left it."""
        if len(self.processes) < 2:
            return False
        age_s = time.time() - self._rig.station.loops[loop].time
        return age_s < time.monotonic() - self.disturbed_at

    def alarms(self):
        """Those listed now, or when the station was last up."""
        if self.serving:
            self._alarms = self._rig.station.alarms.listed()
        return self._alarms

    async def _station(self, restarted):
        os.environ["STEADYLOOP_HOST"] = self.name
        await self._rig.start(restarted)
        if standby := self._rig.station.standby:
            self._following = asyncio.create_task(standby.follow())

    async def _worker(self):
        self._stop = asyncio.Event()
        self._working = asyncio.create_task(Worker(0, self._rig.socket).run(self._stop))
