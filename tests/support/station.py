"""A real station in the test's own process, with the test playing its workers scan by scan."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, asynccontextmanager

from asyncua import ua

from controller.ipc import channel
from controller.ipc.messages import (
    Assign,
    Checkpoint,
    Hello,
    Order,
    Record,
    Scanned,
    StateReply,
    StateRequest,
)
from controller.loop.handover import reconfigured, resumed
from controller.loop.inputs import Reading, ScanInputs
from controller.loop.outlook import basis_of
from controller.loop.snapshot import snapshot
from controller.security.users import ANONYMOUS
from controller.station.main import close_station, open_station

HEAD = """
[station]
opcua = "opc.tcp://127.0.0.1:{port}"
security = "{security}"
{station}

[plant.rig]
endpoint = "opc.tcp://127.0.0.1:{plant_port}"
security = "none"
namespace = "urn:steadyloop:emulator"
"""
LOOP = """
[loop.{name}]
period = "{period}"
start_in = "{start_in}"
{extra}
cv.y = {{ tag = "{prefix}.Y", range = [0, 100], setpoint = 50, setpoint_limits = [10, 90] }}
mv.u = {{ tag = "{prefix}.U", unit = "%", limits = [5, 95] }}
model = {{ time_unit = "s", y.u = "exp(-1s) / (4s + 1)" }}
law = {{ type = "imc", filter_time = "3 s" }}
"""


def head(port=1, plant_port=1, security="none", station="", lock_step=False):
    text = HEAD.format(port=port, plant_port=plant_port, security=security, station=station)
    return text + 'clock = "plant"\n' * lock_step


def loop_text(name="flow", start_in="manual", extra="", period="1 s", prefix=None):
    return LOOP.format(
        name=name, start_in=start_in, extra=extra, period=period, prefix=prefix or name
    )


def other_model(gain, filter_time="3 s", **fields):
    """A value for that loop's Tuning.Model."""
    model = {"time_unit": "s", "y": {"u": f"{gain} exp(-2s) / (4s + 1)"}}
    return json.dumps({"model": model, "law": {"type": "imc", "filter_time": filter_time}} | fields)


async def until(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.005)
    return value


async def until_service_level(tags, expected):
    level = tags.client.get_node(ua.ObjectIds.Server_ServiceLevel)
    async with asyncio.timeout(60):
        while await level.read_value() != expected:
            await asyncio.sleep(0.05)


class HandWorker:
    """Speaks the worker's side of the protocol, and scans only when told to."""

    def __init__(self, number=0):
        self.number = number
        self.configs, self.states, self.mv, self.orders = {}, {}, {}, {}
        self.downtime_s = 0.0
        self.assignments = 0
        self.heard = []

    async def connect(self, rig):
        self.station = rig.station
        self.channel = await channel.connect(rig.socket)
        running = {name: config.definition for name, config in self.configs.items()}
        self.channel.send(Hello(self.number, running))
        for name in self.configs:
            self.checkpoint(name, after_gap=True)
        before, self._task = self.assignments, asyncio.create_task(self._listen())
        await until(lambda: self.assignments > before)
        return self

    async def disconnect(self):
        self._task.cancel()
        self.channel.close()
        await until(lambda: self.number not in self.station.fleet.workers)

    def checkpoint(self, name, after_gap=False):
        stored = snapshot(self.states[name])
        definition = self.configs[name].definition
        self.channel.send(Checkpoint(name, time.time(), definition, stored, after_gap))

    async def scan(self, name="flow", times=1, cv=50.0, status="Good", **inputs):
        """Waits for the station's pending orders to arrive, and for it to see the result."""
        view = self.station.loops[name]
        await until(lambda: name in self.configs and view.worker is not None)
        await until(lambda: self.configs[name].definition == view.config.definition)
        last = self.states[name].requests.last_command
        waiting = self.orders.setdefault(name, {})
        await until(
            lambda: all(o.command.id in waiting or o.command.id <= last for o in view.pending)
        )
        for _ in range(times):
            commands = tuple(order.command for _, order in sorted(waiting.items()))
            waiting.clear()
            readings = cv if isinstance(cv, tuple) else (Reading(cv, status),)
            given = ScanInputs(
                readings, (Reading(self.mv.get(name, 50.0)),), commands=commands
            )._replace(**inputs)
            self.states[name], result = self.configs[name].loop.step(self.states[name], given)
            if result.write[0]:
                self.mv[name] = result.output[0]
            now = time.time()
            record = Record(name, given, result, basis_of(self.states[name]))
            self.channel.send(Scanned("rig", now, (record,), 0.0, 0.0))
        await until(lambda: view.time == now)
        return result

    async def _listen(self):
        while True:
            try:
                message = await self.channel.receive()
            except ConnectionError:
                return
            self.heard.append(message)
            if isinstance(message, Order):
                self.orders.setdefault(message.loop, {})[message.command.id] = message
            elif isinstance(message, StateRequest):
                self.channel.send(StateReply(message.loop, time.time(), self.states[message.loop]))
            elif isinstance(message, Assign):
                self._assign(message)

    def _assign(self, message):
        for name in message.removed:
            del self.configs[name], self.states[name]
        for config, state, *_ in message.loops:
            name, loop = config.name, config.loop
            if name in self.configs:
                state = reconfigured(loop, self.configs[name].loop, self.states[name])
            else:
                state = resumed(loop, state, self.downtime_s) if state else loop.initial_state()
            self.configs[name], self.states[name] = config, state
            self.checkpoint(name)
        self.assignments += 1


class Rig:
    def __init__(self, folder, socket, workers):
        self.path, self.data = folder / "service.toml", folder / "data"
        self.socket, self.workers = socket, workers
        self._run = 0
        self._stack = AsyncExitStack()

    async def start(self, restarted=False):
        self._run += not restarted
        station = self.station = await open_station(
            self.path, self.data, f"run {self._run}", self.workers, restarted
        )
        for duty in (station.keep_books(), station.keep_watch(), station.fleet.keep_assigned()):
            self._stack.callback(asyncio.create_task(duty).cancel)
        self._stack.callback((await channel.serve(self.socket, station.fleet.serve)).close)

    async def stop(self, killed=False):
        """Killed, it stores nothing that it had not stored already."""
        await self._stack.aclose()
        for worker in list(self.station.fleet.workers.values()):
            worker.channel.close()
        if killed:
            await self.station.journal.database.close()
            await self.station.ledger.database.close()
        else:
            await close_station(self.station)

    async def worker(self, number=0, downtime_s=0.0):
        worker = HandWorker(number)
        worker.downtime_s = downtime_s
        return await worker.connect(self)

    def edit(self, old, new):
        assert old in self.path.read_text()
        self.path.write_text(self.path.read_text().replace(old, new))

    def read(self, name):
        return self.station.tags.find(name).read()

    async def write(self, name, value, user=ANONYMOUS):
        """The name of the status."""
        refusal = await self.station.write(user, name, value)
        return refusal.status if refusal else "Good"

    def alarms(self, loop=None):
        return {alarm.kind for alarm in self.station.alarms.listed(loop) if alarm.active}


@asynccontextmanager
async def rig(folder, text=None, workers=1):
    (folder / "service.toml").write_text(text or head() + loop_text())
    with channel.private_socket_path() as socket:
        running = Rig(folder, socket, workers)
        await running.start()
        try:
            yield running
        finally:
            await running.stop()
