"""What the standby's parts use of their own host's station."""

import asyncio
from collections.abc import Mapping
from typing import Protocol

from controller.journal.ledger import Event, Ledger
from controller.station.alarms import Alarms
from controller.station.changes import Changes, Source
from controller.station.fleet import Fleet
from controller.station.view import LoopView


class LocalStation(Protocol):
    alarms: Alarms
    fleet: Fleet
    ledger: Ledger
    loops: dict[str, LoopView]
    reconfiguring: asyncio.Lock

    @property
    def sources(self) -> Mapping[str, Source]: ...

    async def replace_changes(self, loop: str, changes: Changes, events: list[Event]) -> None: ...

    def touch(self, folder: str) -> None: ...
