"""Lets a long request share the station's one event loop with the workers and other clients."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

SLICE_S = 0.01
PAUSE_S = 0.001  # more than one turn of the event loop, since most answers need several

T = TypeVar("T")


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a pause whenever the caller has worked on them for a whole slice."""
    due = time.thread_time() + SLICE_S
    for item in items:
        yield item
        if time.thread_time() > due:
            await asyncio.sleep(PAUSE_S)
            due = time.thread_time() + SLICE_S
