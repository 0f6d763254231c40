"""Tells subscribers of changed values and of alarms. With no subscriber it does nothing."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import structlog
from asyncua import ua

from controller.station.alarms import Alarm
from controller.station.opcua.events import alarm_event
from controller.station.opcua.nodes import Nodes
from controller.station.opcua.subscriptions import Subscriptions
from controller.station.station import Station
from controller.station.time_slices import in_slices

REST_S = 0.02  # between rounds, so that a fast lock-step run does not send every scan
MAX_WAITING_EVENTS = 10_000

log = structlog.get_logger()


class Publisher:
    def __init__(self, subscriptions: Subscriptions, nodes: Nodes, station: Station) -> None:
        self._subscriptions = subscriptions
        self._nodes = nodes
        self._changed: set[str] = set()
        # It starts with the alarms from before the server was up, for ConditionRefresh.
        self._alarms = deque(station.alarms.listed(), MAX_WAITING_EVENTS)
        self._wake = asyncio.Event()
        self._wake.set()
        station.value_listeners.append(self._value_changed)
        station.layout_listeners += [nodes.renew, self._value_changed]
        station.alarms.listeners.append(self._alarm_changed)

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            changed, self._changed = self._changed, set()
            for folder in changed:
                with _logging_failure():
                    await self._publish(folder)
                await asyncio.sleep(0)
            while self._alarms:
                with _logging_failure():
                    event = alarm_event(self._alarms.popleft(), self._nodes)
                    await self._subscriptions.report(event)
                await asyncio.sleep(0)
            await asyncio.sleep(REST_S)

    def _value_changed(self, folder: str) -> None:
        if self._nodes.has_nodes(folder):
            self._changed.add(folder)
            self._wake.set()

    def _alarm_changed(self, alarm: Alarm) -> None:
        self._alarms.append(alarm)
        self._wake.set()

    async def _publish(self, folder: str) -> None:
        async for watched in in_slices(self._nodes.watched(folder)):
            read = watched.value_callback
            value = read(ua.NodeId(), ua.AttributeIds.Value) if read else watched.value
            for handle, notify in list(watched.datachange_callbacks.items()):
                await notify(handle, value)


@contextmanager
def _logging_failure() -> Iterator[None]:
    """The station must outlive a notification that cannot be made."""
    try:
        yield
    except Exception:
        log.exception("subscribers could not be notified")
