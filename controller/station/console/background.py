"""Slow reads, kept off the event loop and bounded in number."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from controller.station.console.wire import RefusedError

T = TypeVar("T")


class BoundedExecutor:
    """It has one thread, since more would leave the station's event loop less CPU time."""

    def __init__(self, name: str, slots: int) -> None:
        self._name = name
        self._free = slots
        self._thread = ThreadPoolExecutor(1, name)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Hold a slot for as long as a request uses `run`."""
        if not self._free:
            raise RefusedError(503, f"the station is busy with other {self._name}; try again")
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def once(self, work: Callable[[], T]) -> T:
        with self.slot():
            return await self.run(work)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
