"""Serves a connection's writes beside its other requests, and within the client's timeout.

asyncua serves them one by one. A client's keep-alive would wait behind a slow design, and the
client would hang up without ever learning whether its write was taken.
"""

import asyncio
import time
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

from controller.station.deadline import request_deadline
from controller.station.opcua.nodes import standard_id

HOLD_UP_S = 0.2  # how long a write keeps the requests behind it waiting
MAX_WRITES_UNDER_WAY = 8
SHARE_OF_TIMEOUT = 0.8  # the rest is for storing the change, and for the answer's way back
MAX_REQUEST_BYTES = 4 * 1024**2  # a request is decoded in one go, at about a second for each MiB
MAX_UNSENT_BYTES = 64 * 1024**2  # answers that wait for a client that has stopped reading
_WRITE = standard_id(ua.ObjectIds.WriteRequest_Encoding_DefaultBinary)
_BROWSE_NEXT = standard_id(ua.ObjectIds.BrowseNextRequest_Encoding_DefaultBinary)


class Processor(UaProcessor):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._writes: set[asyncio.Task[None]] = set()
        self._in_order = asyncio.Lock()

    async def process_message(self, seqhdr: ua.SequenceHeader, body: Buffer) -> Any:
        serve: Any = super().process_message
        await asyncio.sleep(0)  # or a queue of requests would be served without a pause
        if self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self._transport.abort()
            return False
        head = body.copy()
        if nodeid_from_binary(head) != _WRITE:
            return await serve(seqhdr, body)
        timeout_s = struct_from_binary(ua.RequestHeader, head).TimeoutHint / 1000
        due = asyncio.get_running_loop().time() + SHARE_OF_TIMEOUT * timeout_s

        async def write() -> None:
            request_deadline.set(due if timeout_s else None)
            async with self._in_order:
                await serve(seqhdr, body)

        task = asyncio.create_task(write())
        self._writes.add(task)
        task.add_done_callback(self._writes.discard)
        crowded = len(self._writes) >= MAX_WRITES_UNDER_WAY
        await asyncio.wait([task], timeout=None if crowded else HOLD_UP_S)
        return True

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if len(body) > MAX_REQUEST_BYTES:
            raise ServiceError(ua.StatusCodes.BadRequestTooLarge)
        if typeid == _BROWSE_NEXT:  # asyncua has no such service
            if not (self.session and self.session.is_activated()):
                raise ServiceError(ua.StatusCodes.BadSessionNotActivated)
            self.session_last_activity = time.monotonic()
            self.session.touch()
            response = ua.BrowseNextResponse()
            asked = struct_from_binary(ua.BrowseNextParameters, body)
            response.Parameters.Results = await self.session.browse_next(asked)
            send: Any = self.send_response
            send(requesthdr.RequestHandle, seqhdr, response)
            return True
        serve: Any = super()._process_message
        return await serve(typeid, requesthdr, seqhdr, body)

    async def close(self) -> None:
        """A write that has begun is finished. One that is still queued is dropped."""
        for task in self._writes:
            task.cancel()
        await super().close()  # type: ignore[no-untyped-call]
