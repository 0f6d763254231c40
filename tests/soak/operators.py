"""Clients that come and go all through the wall-clock soak, whatever else is happening."""

import asyncio
import json
import random
import urllib.request
from collections import Counter
from http.client import HTTPException
from urllib.error import HTTPError

from asyncua import ua

from tests.soak.engineering import tuning_tag
from tests.soak.judge import require
from tests.soak.tanks import TANKS

PAUSE_S = 2.0  # between visits, on average
ROUTES = ("", "/trend", "/forecast")


class Operators:
    def __init__(self, service, seed):
        self.done = Counter()
        self.busy = asyncio.Lock()  # hold it to keep them from tuning
        self._service, self._rng = service, random.Random(seed)
        self._filed = {}  # by tuning tag: its value at the start
        self._possible = {}  # by tuning tag: the value last acknowledged, and any unanswered

    async def come_and_go(self):
        while True:
            await asyncio.sleep(self._rng.uniform(0, 2 * PAUSE_S))
            loop = self._rng.choice(list(TANKS))
            try:
                await self._visit(loop)
                await asyncio.to_thread(self._browse, loop)
            except HTTPError as error:
                require(error.code == 503, f"{error.url} answered {error.code}: {error.read()}")
            except (OSError, HTTPException, ua.UaError):  # the station may have been killed
                self.done["visits cut short"] += 1

    async def _visit(self, loop):
        async with self._service.operator() as desk:
            self.done["OPC UA sessions"] += 1
            subscription = await desk.client.create_subscription(100)
            watched = ("Scans", "Mode", "Concentration.Value", "Flow2.Output")
            await subscription.subscribe_data_change([desk.node(f"{loop}.{t}") for t in watched])
            if not self.busy.locked():
                async with self.busy:
                    await self._tune(desk, loop)
            if self._rng.random() < 0.3:  # with its session and subscription left open
                desk.client.disconnect_socket()

    async def _tune(self, desk, loop):
        key, calmer = tuning_tag(TANKS[loop].law, point=2 * TANKS[loop].scheduled)
        shown = await desk.read(tag := f"{loop}.{key}")
        possible = self._possible.setdefault(tag, {shown})
        require(shown in possible, f"{tag} is {shown}, and the acknowledged {possible} is lost")
        value = round(self._filed.setdefault(tag, shown) * self._rng.uniform(1, calmer), 6)
        possible.add(value)
        try:
            await desk.write(tag, value)
        except ua.uaerrors.BadOutOfRange:
            require(False, f"{tag} = {value} was refused: {await desk.read('Station.LastRefusal')}")
        self._possible[tag] = {value}
        self.done["tuning writes"] += 1

    def _browse(self, loop):
        for route in ("status", "alarms", f"loops/{loop}{self._rng.choice(ROUTES)}"):
            with urllib.request.urlopen(f"{self._service.console}/api/{route}", timeout=60) as page:
                json.load(page)
            self.done["console requests"] += 1

    def summary(self):
        return ", ".join(f"{count} {what}" for what, count in sorted(self.done.items()))
