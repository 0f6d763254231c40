"""One connection to a server, and what was learned of the server on it."""

import asyncio
import contextlib
import math
import os
import socket
import struct
import time
from collections.abc import Iterable, Sequence

from asyncua import ua
from asyncua.common.utils import Buffer

from controller.config.settings import PlantSettings
from controller.errors import InputError, SteadyloopError
from controller.link import wire
from controller.link.numbers import DOUBLE, NUMBER_TYPES, NumberType, fitted
from controller.link.ports import Move
from controller.link.tags import UnknownNamespace, node_id, standard_node
from controller.loop.inputs import Reading, Written, is_good
from controller.security.session import PasswordEncryptingClient, secure
from controller.text import read_text

NOT_SENT = "BadRequestCancelledByClient"
# Short, because a PLC has few sessions to give and keeps an abandoned one this long.
SESSION_TIMEOUT_S = 10.0
# In lock-step the plant waits for its controller, so a slow reply is no fault.
LOCK_STEP_TIMEOUT_S = 30.0
CLOSE_WITHIN_S = 1.0
MAX_ITEMS = 10_000  # per request, where the server states no limit

_IDS, _CODES = ua.ObjectIds, ua.StatusCodes
_TOO_LARGE = {
    _CODES.BadTooManyOperations,
    _CODES.BadRequestTooLarge,
    _CODES.BadResponseTooLarge,
    _CODES.BadEncodingLimitsExceeded,
}
_WRITE_REFUSED = {_CODES.BadUserAccessDenied, _CODES.BadNotWritable, _CODES.BadWriteNotSupported}
_ANY_NUMBER = (standard_node(_IDS.BaseDataType), standard_node(_IDS.Number))
_UNKNOWN = "BadNodeIdUnknown"
_NO_NODE = ua.NodeId()  # stands in for a tag whose namespace the server lacks
_STATE_AND_LEVEL = [
    wire.read_item(standard_node(node))
    for node in (_IDS.Server_ServerStatus_State, _IDS.Server_ServiceLevel)
]
_STATE_NAMES: dict[float, str] = {state.value: state.name for state in ua.ServerState}
_LEVEL_NAMES: dict[float, str] = {0: " (maintenance)", 1: " (no data)"}
_PASSWORD_IN_CLEAR = (
    "the password is sent in clear, as the server offers no way to encrypt it without security; "
    'use security = "sign-and-encrypt"'
)


class Session:
    """Any method that talks to the server may raise OSError or UaError; then close the session."""

    def __init__(self, settings: PlantSettings) -> None:
        self._settings = settings
        self.timeout_s = max(settings.timeout_s, LOCK_STEP_TIMEOUT_S * settings.lock_step)
        # The library's own probe is put off for good: it gives up sooner than `timeout_s`.
        self.client = PasswordEncryptingClient(
            settings.endpoint, self.timeout_s, watchdog_intervall=1e9
        )
        self.client.name = self.client.description = "Steadyloop"
        if not settings.lock_step:
            self.client.session_timeout = round(1000 * max(SESSION_TIMEOUT_S, 3 * self.timeout_s))
        self.namespaces: list[str] = []
        self.types: dict[str, NumberType] = {}
        self.fault = ""  # why the server's values are not to be trusted, as of the last read
        self._read_limit = self._write_limit = MAX_ITEMS
        self._read_items: dict[str, bytes] = {}
        self._write_prefixes: dict[str, bytes] = {}

    @property
    def certificate(self) -> bytes:
        """The server's, in DER, if the connection relies on it."""
        presented = self.client.security_policy.peer_certificate
        return presented if presented and self._settings.secure else b""

    @property
    def warning(self) -> str:
        return _PASSWORD_IN_CLEAR if self.client.password_in_clear else ""

    async def open(self) -> None:
        settings, client = self._settings, self.client
        if settings.secure:
            if not (settings.certificate and settings.private_key and settings.trusted):
                raise InputError("sign-and-encrypt needs a certificate, a private_key and trusted")
            await secure(client, settings.certificate, settings.private_key, settings.trusted)
        if settings.user:
            client.set_user(settings.user)
            client.set_password(_password(settings))
        await client.connect()
        await self.refresh_namespaces()
        self._read_limit = await self._limit(
            _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
        )
        self._write_limit = await self._limit(
            _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite
        )

    async def close(self, politely: bool) -> None:
        """A polite close gives the server its session back."""
        if not politely:
            self.cut()
        try:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self.client.disconnect(), CLOSE_WITHIN_S)
        finally:
            self.cut()

    def cut(self) -> None:
        """Reset the connection, so that a write still queued on this machine never leaves it."""
        protocol = self.client.uaclient.protocol
        if protocol and (transport := protocol.transport):
            with contextlib.suppress(OSError):
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            transport.abort()

    async def refresh_namespaces(self) -> None:
        """A server may add namespaces, or reorder them, while it runs."""
        item = wire.read_item(standard_node(_IDS.Server_NamespaceArray))
        found = wire.data_value(await self._ask(wire.read_request([item]), 1))
        namespaces = found.Value.Value if found.Value else None
        if not isinstance(namespaces, list):
            raise SteadyloopError("the server does not let this user read its namespaces")
        if namespaces != self.namespaces:
            self.namespaces = namespaces
            for learned in (self.types, self._read_items, self._write_prefixes):
                learned.clear()

    def node(self, tag: str) -> ua.NodeId:
        try:
            return node_id(tag, self._settings.namespace, self.namespaces)
        except (UnknownNamespace, ValueError):
            return _NO_NODE

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        known = self._read_items
        items = [known.get(tag) or self._read_item(tag) for tag in tags] + _STATE_AND_LEVEL
        readings: list[Reading] = []
        while batch := items[len(readings) : len(readings) + self._read_limit]:
            try:
                data = await self._ask(wire.read_request(batch), len(batch))
            except ua.UaStatusCodeError as error:
                self._read_limit = _halved(len(batch), error)
            else:
                readings += wire.readings(data, len(batch))
        level, state = readings.pop(), readings.pop()
        self.fault = _server_fault(state, level, self._settings.min_service_level)
        return dict(zip(tags, readings, strict=True))

    async def attribute(self, tags: Sequence[str], which: ua.AttributeIds) -> list[ua.DataValue]:
        """The slow and general way to read."""
        nodes = [self.node(tag) for tag in tags]
        values: list[ua.DataValue] = []
        # In small pieces, as decoding holds up the scans of other plants.
        while batch := nodes[len(values) : len(values) + min(self._read_limit, 200)]:
            try:
                values += await self.client.uaclient.read_attributes(batch, which)
            except ua.UaStatusCodeError as error:
                self._read_limit = _halved(len(batch), error)
        return values

    async def learn_types(self, tags: Iterable[str]) -> dict[str, str]:
        """Fills `types`. Returns a status for each tag that cannot hold a number."""
        new = [tag for tag in tags if tag not in self.types]
        lacking = {}
        for tag, declared in zip(
            new, await self.attribute(new, ua.AttributeIds.DataType), strict=True
        ):
            if declared.StatusCode and declared.StatusCode.is_bad():
                lacking[tag] = wire.status_name(declared.StatusCode.value)
            elif kind := await self._number_type(tag, declared.Value and declared.Value.Value):
                self.types[tag] = kind
                self._write_prefixes[tag] = wire.write_prefix(self.node(tag), kind)
            else:
                lacking[tag] = "BadTypeMismatch"
        return lacking

    async def write(
        self,
        moves: Sequence[Move],
        outcomes: dict[str, Written],
        send_by: float = math.inf,
        timeout_s: float | None = None,
    ) -> None:
        """Fills `outcomes` as they become known. Nothing leaves after monotonic time `send_by`."""
        lacking = await self.learn_types(move.tag for move in moves)
        queue: list[tuple[str, float, bytes]] = []
        for tag, value, limits, reach, array in moves:
            if array:
                queue.append((tag, value, wire.array_item(self.node(tag), array)))
            elif (kind := self.types.get(tag)) is None:
                outcomes[tag] = Written(value, lacking.get(tag, _UNKNOWN))
            elif (number := fitted(kind, value, limits, reach)) is None:
                outcomes[tag] = Written(value, "BadOutOfRange")
            else:
                item = self._write_prefixes[tag] + kind.layout.pack(number)
                queue.append((tag, float(number), item))

        while batch := queue[: self._write_limit]:
            request = wire.write_request([item for _, _, item in batch])
            try:
                if time.monotonic() > send_by:
                    statuses = [NOT_SENT] * len(batch)
                else:
                    data = await self._ask(request, len(batch), timeout_s)
                    statuses = wire.statuses(data, len(batch))
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_REFUSED:
                    self._write_limit = _halved(len(batch), error)
                    continue
                statuses = [wire.status_name(error.code)] * len(batch)
            for (tag, number, _), status in zip(batch, statuses, strict=True):
                outcomes[tag] = Written(number, status)
                if status == "BadTypeMismatch":  # the PLC's program may have been changed
                    self.types.pop(tag, None)
            del queue[: len(batch)]

    async def _ask(
        self, request: wire.Request, items: int, timeout_s: float | None = None
    ) -> bytes:
        """Sends before it first yields, so nothing comes between a caller's checks and the wire."""
        protocol, timeout_s = self.client.uaclient.protocol, timeout_s or self.timeout_s
        if protocol is None:
            raise ConnectionError("the connection is closed")
        reply: asyncio.Future[Buffer] = protocol._send_request(request, min(timeout_s, 86400))
        # Unlike asyncio.timeout, this lets a reply count that came while the process was paused.
        timer = asyncio.get_running_loop().call_later(timeout_s, _expire, reply)
        try:
            return wire.results(await reply, items)
        finally:
            timer.cancel()

    def _read_item(self, tag: str) -> bytes:
        item = self._read_items[tag] = wire.read_item(self.node(tag))
        return item

    async def _limit(self, node: int) -> int:
        data = await self._ask(wire.read_request([wire.read_item(standard_node(node))]), 1)
        limit = wire.readings(data, 1)[0].value
        return int(limit) if 1 <= limit < MAX_ITEMS else MAX_ITEMS

    async def _number_type(self, tag: str, declared: object) -> NumberType | None:
        for kind in NUMBER_TYPES.values():
            if declared == standard_node(kind.id):
                return kind
        # A subtype such as Duration, or an abstract type: the value shows how it is encoded.
        held = (await self.attribute([tag], ua.AttributeIds.Value))[0].Value
        if held is None or held.Value is None:
            return DOUBLE if declared in _ANY_NUMBER else None
        return NUMBER_TYPES.get(held.VariantType.value)


def _server_fault(state: Reading, level: Reading, min_level: int) -> str:
    """A server that has lost its source of data may go on serving its last values as Good.

    One that does not show its State or its ServiceLevel is taken at its word.
    """
    if state.value != ua.ServerState.Running and is_good(state.status):
        return f"its server's state is {_STATE_NAMES.get(state.value, state.value)}, not Running"
    if level.value < min_level and is_good(level.status):
        shown = f"{level.value:g}{_LEVEL_NAMES.get(level.value, '')}"
        return f"its server's ServiceLevel is {shown}, below the min_service_level of {min_level}"
    return ""


def _expire(reply: asyncio.Future[Buffer]) -> None:
    if not reply.done():
        reply.set_exception(TimeoutError())


def _halved(size: int, error: ua.UaStatusCodeError) -> int:
    """Some servers enforce a limit that they do not state. Raises any other error."""
    if error.code not in _TOO_LARGE or size == 1:
        raise error
    return (size + 1) // 2


def _password(settings: PlantSettings) -> str:
    if settings.password_file:
        return read_text(settings.password_file).rstrip("\n")
    if settings.password_env and settings.password_env not in os.environ:
        raise InputError(f"the variable {settings.password_env} is not set; put the password in it")
    return os.environ.get(settings.password_env or "", "")
