"""Sends the next requests before the last has been answered, to a device that allows it."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from controller.link.modbus.blocks import Block
from controller.link.modbus.connection import Refusal, TooLate


async def for_each(
    blocks: Sequence[Block], serve: Callable[[Block], Awaitable[object]], at_once: int
) -> None:
    """Begins them in order. After a failure it begins no more, and raises only when those under
    way have ended, so that no write that was sent passes for unsent."""
    waiting = deque(blocks)

    async def work() -> None:
        try:
            while waiting:
                await serve(waiting.popleft())
        finally:
            waiting.clear()

    if (count := min(at_once, len(blocks))) < 2:
        await work()
        return
    ends = await asyncio.gather(*(work() for _ in range(count)), return_exceptions=True)
    if errors := [end for end in ends if end is not None]:
        # A lost reply leaves an outcome unknown, which neither of these may hide.
        raise min(errors, key=lambda error: isinstance(error, Refusal | TooLate))
