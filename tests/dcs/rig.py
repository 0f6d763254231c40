"""A real station and a real worker in one event loop, with a plant that is a table in memory."""

import asyncio
import math
import time
from contextlib import asynccontextmanager

from controller.journal.ledger import read_events
from controller.link import link, server
from controller.link.driver import NOT_SENT, TagInfo
from controller.link.numbers import NUMBER_TYPES
from controller.loop.inputs import Reading
from controller.scan import dcs
from controller.scan.worker import Worker
from controller.station import faceplates
from tests.support.station import head, loop_text, rig, until

BOTH_WAYS = """
[loop.flow.from_plant]
RequestedMode = "Request"
"y.Setpoint" = "SP"

[loop.flow.to_plant]
RequestedMode = "Request"
"y.Setpoint" = "SP"
Mode = "State"
ModeReason = "Reason"
FromPlant.Refused = "Refused"
Period = "Period"
"""
ONE_WAY = BOTH_WAYS.partition("[loop.flow.to_plant]")[0]


def text(maps=BOTH_WAYS, start_in="auto", extra="", top=None):
    """Only a permissive trips it, so that a busy machine cannot."""
    keys = f'permissive = "Permit"\non_bad_measurement = {{ coast_for = "1 h" }}\n{extra}'
    loop = loop_text(start_in=start_in, period="50 ms", extra=keys).replace("exp(-1s)", "1")
    return (top or head()) + loop + maps


class Plant(dict):
    """Any tag exists, and is a Double that holds 0 unless it is given."""

    def __init__(self, types=(), **values):
        super().__init__({"flow.Y": 50, "flow.U": 50, "Permit": 1, "SP": 50, "Request": 3} | values)
        self.types, self.statuses = dict(types), {}
        self.up, self.connections, self.most_connections = True, [], math.inf
        self.polls, self.writes = 0, []
        self.store = lambda tag, value: self.__setitem__(tag, value)
        self.display_answers = asyncio.Event()
        self.display_answers.set()

    def __missing__(self, tag):
        return 0

    async def polled(self, times=8):
        wanted = self.polls + times
        await until(lambda: self.polls >= wanted)

    async def outage(self, **changes):
        self.up = False
        await until(lambda: not self.connections)
        self.update(changes)
        self.up = True
        await self.polled()


class Connection:
    fault, certificate, warning, level = "", b"", "", 255.0

    def __init__(self, plant):
        self.plant, self.types = plant, {}

    async def open(self, on_closed):
        self.plant.connections.append(self)
        del self.plant.connections[: -min(self.plant.most_connections, 99)]
        await self.keep_alive()

    async def close(self):
        self.abort()

    def abort(self):
        if self in self.plant.connections:
            self.plant.connections.remove(self)

    async def keep_alive(self):
        if not (self.plant.up and self in self.plant.connections):
            raise ConnectionResetError

    async def read(self, tags):
        await self.keep_alive()
        plant = self.plant
        plant.polls += "flow.Y" not in tags and len(tags) > 1
        return [Reading(float(plant[tag]), plant.statuses.get(tag, "Good")) for tag in tags]

    async def learn_types(self, tags):
        self.types |= {tag: NUMBER_TYPES[self.plant.types.get(tag, "Double")] for tag in tags}
        return {}

    async def write(self, values, statuses, send_by, timeout_s):
        await self.keep_alive()
        if time.monotonic() > send_by:
            statuses.update(dict.fromkeys(values, NOT_SENT))
            return
        if "flow.U" not in values:
            await self.plant.display_answers.wait()
        for tag, value in values.items():
            self.plant.writes.append((tag, value))
            statuses[tag] = self.plant.statuses.get(tag, "Good")
            if statuses[tag] == "Good":
                self.plant.store(tag, value)

    async def describe(self, tags):
        return [TagInfo() for _ in tags]

    def explain(self, error):
        return ""


def connect(monkeypatch, plant):
    monkeypatch.setitem(link.DRIVERS, "opc.tcp", lambda *_: Connection(plant))
    return plant


def hurry(monkeypatch):
    monkeypatch.setattr(dcs, "POLL_S", 0.01)
    monkeypatch.setattr(dcs, "WAIT_S", 30)
    monkeypatch.setattr(faceplates, "UPDATE_S", 0.01)
    monkeypatch.setattr(server, "FIRST_RETRY_S", 0.01)


class Service:
    def __init__(self, station_rig):
        self.rig, self.read, self.write = station_rig, station_rig.read, station_rig.write

    async def start_worker(self):
        self._stop, self.worker = asyncio.Event(), Worker(0, self.rig.socket)
        self._task = asyncio.create_task(self.worker.run(self._stop))
        await until(lambda: self.rig.station.loops["flow"].record)

    async def stop_worker(self):
        self._stop.set()
        await self._task

    async def restart(self, meanwhile=lambda: None):
        await self.stop_worker()
        await until(lambda: not self.rig.station.fleet.workers)
        await self.rig.stop()
        meanwhile()
        await self.rig.start()
        await self.start_worker()

    async def shows(self, name, value):
        await until(lambda: self.read(f"flow.{name}") == value)

    async def audit(self, *kinds):
        await self.rig.station.flush()
        rows = reversed(read_events(self.rig.data, kinds=kinds or ("write", "refusal")))
        return [(r.kind, r.subject, r.new) for r in rows if r.user.startswith("plant ")]

    def alarm(self, kind):
        listed = self.rig.station.alarms.listed("flow")
        return "\n".join(a.message for a in listed if a.active and a.kind == kind)


@asynccontextmanager
async def service(folder, config):
    async with rig(folder, config) as station_rig:
        running = Service(station_rig)
        await running.start_worker()
        try:
            yield running
        finally:
            await running.stop_worker()
