"""A scan's requests to its plant: one at a time, and each waited for only as long as the scan can.

A request that takes longer stays in flight until the link's own timeout.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from controller.link.link import Link, LinkDown
from controller.link.ports import Move
from controller.loop.inputs import Reading, Written

NO_ANSWER = "BadTimeout"
_SLOW = "its server is not answering within the period"


class Exchange:
    def __init__(self, link: Link) -> None:
        self.link = link
        self._request: asyncio.Task[Any] | None = None
        self._given_up = False

    async def read(self, tags: Sequence[str], wait_s: float, period_s: float) -> dict[str, Reading]:
        """Raises LinkDown."""
        if self.link.driver is None:
            raise LinkDown(self.link.reason)
        # After a late reply, wait only briefly for that request, so that the scans keep time.
        briefly = self._given_up or self.link.settings.backups
        if not await self._done(min(wait_s, period_s / 3) if briefly else wait_s, period_s):
            self._given_up = True
            raise LinkDown(_SLOW)
        request = asyncio.create_task(self.link.read(tags))
        self._request = request
        request.add_done_callback(_ignore_failure)
        self._given_up = not await self._done(wait_s, period_s)
        if self._given_up:
            raise LinkDown(_SLOW)
        return request.result()

    async def write(
        self,
        moves: Sequence[Move],
        send_by: float,
        wait_s: float,
        report: Callable[[dict[str, Written]], None],
    ) -> None:
        """Only straight after a read that succeeded. A late answer is reported a second time."""

        async def send() -> None:
            report(await self.link.write(moves, send_by))

        self._request = asyncio.create_task(send())
        if not await self._idle(wait_s):
            report({move.tag: Written(move.value, NO_ANSWER) for move in moves})

    async def _done(self, within_s: float, period_s: float) -> bool:
        """A redundant server gets a moment more, to take over from one that is late."""
        if await self._idle(within_s):
            return True
        return self.link.give_up() and await self._idle(min(within_s, period_s / 3))

    async def _idle(self, within_s: float) -> bool:
        if self._request and not self._request.done():
            await asyncio.wait([self._request], timeout=max(within_s, 0.0))
        return self._request is None or self._request.done()


def _ignore_failure(request: asyncio.Task[Any]) -> None:
    """The link reports it, so a read that nobody waits for any more need not."""
    if not request.cancelled():
        request.exception()
