"""Keeps a slow change from being made after its client has stopped waiting for the answer."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar

# Of the request being served, on the event loop's clock. None if its client waits for ever.
request_deadline: ContextVar[float | None] = ContextVar("request_deadline", default=None)


class DeadlineExceeded(Exception):
    """Nothing was changed."""


@asynccontextmanager
async def before_deadline() -> AsyncIterator[None]:
    """For work that changes nothing yet. Raises DeadlineExceeded once the answer is due."""
    try:
        async with asyncio.timeout_at(request_deadline.get()):
            yield
    except TimeoutError:
        raise DeadlineExceeded(
            "the design was not ready within the client's timeout, so nothing was changed; "
            "write it again, or give the client a longer timeout"
        ) from None
