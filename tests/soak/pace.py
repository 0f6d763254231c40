"""Lets many tasks act on a plant in lock-step, each between two scans of its choosing."""

import asyncio
import struct

from asyncua import ua

from tests.support.proxy import Proxy

PATIENCE_S = 600


class Turnstile(Proxy):
    """Holds the service's requests to advance the clock, so the soak acts between two scans."""

    def __init__(self, port, register=None):
        """Over Modbus, `register` is the address of the clock."""
        super().__init__(port)
        self._mark = struct.pack(">BHH", 16, register, 4) if register else b"Clock.AdvanceTo"
        self._passes = 0
        self._held, self._opened = asyncio.Event(), asyncio.Event()

    async def admit(self, request):
        if self._mark in request:
            while not self._passes:
                self._opened.clear()
                self._held.set()
                await self._opened.wait()
            self._passes -= 1

    def open(self, passes=-1):
        """By default, for good."""
        self._passes = passes
        self._held.clear()
        self._opened.set()

    async def step(self, scans):
        self.open(scans)
        await asyncio.wait_for(self._held.wait(), PATIENCE_S)


class Pace:
    """Scans are made only while every task waits in `run`."""

    def __init__(self, turnstile, scans, between_scans):
        self.scans = scans
        self._turnstile, self._between_scans = turnstile, between_scans
        self._due = {}  # by a waiting task's future: the scan that it waits for
        self._changed = asyncio.Event()

    async def run(self, scans):
        self._due[done := asyncio.get_running_loop().create_future()] = self.scans + scans
        self._changed.set()
        await done

    async def together(self, jobs):
        """Returns once all have ended. The first failure ends them all."""
        tasks = {asyncio.create_task(job) for job in jobs}
        for task in tasks:
            task.add_done_callback(lambda _: self._changed.set())
        try:
            while tasks:
                await self._changed.wait()
                self._changed.clear()
                for task in [task for task in tasks if task.done()]:
                    tasks.remove(task)
                    task.result()
                if tasks and len(self._due) == len(tasks):
                    await self._advance()
        finally:
            for task in tasks:
                task.cancel()

    async def _advance(self):
        next_stop = min(self._due.values())
        await self._turnstile.step(next_stop - self.scans)
        self.scans = next_stop
        self._between_scans()
        for done in [done for done, scan in self._due.items() if scan == next_stop]:
            del self._due[done]
            done.set_result(None)


class Batched:
    """A session whose reads, and whose writes, share a request when they are made together."""

    def __init__(self, tags):
        self._tags, self._waiting = tags, {}

    async def read(self, *names):
        """One value for one name, and otherwise a list."""
        found = await self._join(self._read, names)
        for data in found:
            data.StatusCode.check()
        return [data.Value.Value for data in found] if names[1:] else found[0].Value.Value

    async def write(self, values):
        for status in await self._join(self._write, values.items()):
            status.check()

    async def _join(self, send, items):
        if send not in self._waiting:
            self._waiting[send] = [], asyncio.create_task(self._send(send))
        batch, sending = self._waiting[send]
        first = len(batch)
        batch += items
        return (await asyncio.shield(sending))[first : first + len(items)]

    async def _send(self, send):
        await asyncio.sleep(0)  # for the others to join
        return await send(self._waiting.pop(send)[0])

    async def _read(self, names):
        return await self._tags.client.read_attributes(map(self._tags.node, names))

    async def _write(self, items):
        nodes = [self._tags.node(name) for name, _ in items]
        values = [ua.Variant(value) for _, value in items]
        return await self._tags.client.write_values(nodes, values, raise_on_partial_error=False)
