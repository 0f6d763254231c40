"""One session with an OPC UA server, and what was learned of the server in it."""

import asyncio
import contextlib
import os
import socket
import struct
import time
from collections.abc import Callable, Sequence

from asyncua import ua
from asyncua.client.ua_client import UaClientState
from asyncua.common.utils import Buffer

from controller.config.settings import PlantSettings
from controller.errors import InputError, SteadyloopError
from controller.link.driver import NOT_SENT, TagInfo, Values
from controller.link.numbers import DOUBLE, NUMBER_TYPES, NumberType
from controller.link.opcua import nodes, wire
from controller.loop.inputs import Reading, is_good
from controller.security.session import PasswordEncryptingClient, secure
from controller.text import read_text

# Short, because a PLC has few sessions to give and keeps an abandoned one this long.
SESSION_TIMEOUT_S = 10.0
MAX_ITEMS = 10_000  # per request, where the server states no limit

_CODES, _ATTRIBUTES = ua.StatusCodes, ua.AttributeIds
_TOO_LARGE = {
    _CODES.BadTooManyOperations,
    _CODES.BadRequestTooLarge,
    _CODES.BadResponseTooLarge,
    _CODES.BadEncodingLimitsExceeded,
}
_WRITE_REFUSED = {_CODES.BadUserAccessDenied, _CODES.BadNotWritable, _CODES.BadWriteNotSupported}
_STATE_NAMES: dict[float, str] = {state.value: state.name for state in ua.ServerState}
_LEVEL_NAMES: dict[float, str] = {0: " (maintenance)", 1: " (no data)"}


class OpcUaDriver:
    """Implements `Driver`."""

    def __init__(self, settings: PlantSettings, timeout_s: float) -> None:
        self.types: dict[str, NumberType] = {}
        self.fault, self.certificate, self.warning = "", b"", ""
        self._settings, self._timeout_s = settings, timeout_s
        # The library's own keep-alive is off, as it gives up sooner than `timeout_s`.
        self._client = PasswordEncryptingClient(
            settings.endpoint, timeout_s, watchdog_intervall=1e9
        )
        self._client.name = self._client.description = "Steadyloop"
        if not settings.lock_step:
            self._client.session_timeout = round(1000 * max(SESSION_TIMEOUT_S, 3 * timeout_s))
        self._namespaces: list[str] = []
        self._read_limit = self._write_limit = MAX_ITEMS
        self._read_items: dict[str, bytes] = {}
        self._write_prefixes: dict[str, bytes] = {}

    async def open(self, on_closed: Callable[[], None]) -> None:
        settings, client = self._settings, self._client
        if settings.secure:
            if not (settings.certificate and settings.private_key and settings.trusted):
                raise InputError("sign-and-encrypt needs a certificate, a private_key and trusted")
            await secure(client, settings.certificate, settings.private_key, settings.trusted)
            self.certificate = client.security_policy.peer_certificate or b""
        if settings.user:
            client.set_user(settings.user)
            client.set_password(_password(settings))
        await client.connect()
        self.warning = client.warning
        client.uaclient._add_state_listener(
            lambda state: on_closed() if state is UaClientState.DISCONNECTED else None
        )
        await self.keep_alive()
        self._read_limit, self._write_limit = (
            int(limit.value) if 1 <= limit.value < MAX_ITEMS else MAX_ITEMS
            for limit in await self.read(nodes.OPERATION_LIMITS)
        )

    async def close(self) -> None:
        await self._client.disconnect()

    def abort(self) -> None:
        protocol = self._client.uaclient.protocol
        if protocol and (transport := protocol.transport):
            with contextlib.suppress(OSError):
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            transport.abort()

    async def keep_alive(self) -> None:
        """Reads the namespaces, since a server may add to them or reorder them while it runs."""
        request = wire.read_request([self._read_item(nodes.NAMESPACES)])
        namespaces = nodes.value_of(wire.data_value(await self._send(request, 1, self._timeout_s)))
        if not isinstance(namespaces, list):
            raise SteadyloopError("the server does not let this user read its namespaces")
        if namespaces != self._namespaces:
            self._namespaces = namespaces
            for learned in (self.types, self._read_items, self._write_prefixes):
                learned.clear()

    async def read(self, tags: Sequence[str]) -> list[Reading]:
        known = self._read_items
        items = [known.get(tag) or self._read_item(tag) for tag in (*tags, *nodes.STATE_AND_LEVEL)]
        readings: list[Reading] = []
        while batch := items[len(readings) : len(readings) + self._read_limit]:
            try:
                data = await self._send(wire.read_request(batch), len(batch), self._timeout_s)
                readings += wire.readings(data, len(batch))
            except ua.UaStatusCodeError as error:
                self._read_limit = _halved(len(batch), error)
        level, state = readings.pop(), readings.pop()
        self.fault = _server_fault(state, level, self._settings.min_service_level)
        return readings

    async def learn_types(self, tags: Sequence[str]) -> dict[str, str]:
        lacking = {}
        for tag, found in zip(tags, await self._attribute(tags, _ATTRIBUTES.DataType), strict=True):
            if found.StatusCode and found.StatusCode.is_bad():
                lacking[tag] = wire.status_name(found.StatusCode.value)
            elif kind := await self._number_type(tag, nodes.value_of(found)):
                self.types[tag] = kind
                self._write_prefixes[tag] = wire.write_prefix(self._node(tag), kind)
            else:
                lacking[tag] = "BadTypeMismatch"
        return lacking

    async def write(
        self, values: Values, statuses: dict[str, str], send_by: float, timeout_s: float
    ) -> None:
        tags = list(values)
        items = [
            wire.array_item(self._node(tag), value)
            if isinstance(value, tuple)
            else self._write_prefixes[tag] + self.types[tag].layout.pack(value)
            for tag, value in values.items()
        ]
        while batch := items[: self._write_limit]:
            request, answers = wire.write_request(batch), [NOT_SENT] * len(batch)
            try:
                if time.monotonic() <= send_by:
                    data = await self._send(request, len(batch), timeout_s)
                    answers = wire.statuses(data, len(batch))
            except ua.UaStatusCodeError as error:
                if error.code not in _WRITE_REFUSED:
                    self._write_limit = _halved(len(batch), error)
                    continue
                answers = [wire.status_name(error.code)] * len(batch)
            for tag, status in zip(tags, answers, strict=False):
                statuses[tag] = status
                if status == "BadTypeMismatch":  # the PLC's program may have been changed
                    self.types.pop(tag, None)
            del tags[: len(batch)], items[: len(batch)]

    async def describe(self, tags: Sequence[str]) -> list[TagInfo]:
        columns = [await self._attribute(tags, which) for which in nodes.DESCRIBED_BY]
        return [
            nodes.described(tag, self._settings.namespace, self._namespaces, *attributes)
            for tag, *attributes in zip(tags, *columns, strict=True)
        ]

    async def alternatives(self, tag: str) -> dict[str, float]:
        return {}  # the server knows its types

    def explain(self, error: Exception) -> str:
        if isinstance(error, ua.UaStatusCodeError):
            answer = f"the server answered {ua.StatusCode(error.code).name}"
            if "Identity" in answer or "UserAccess" in answer:
                return f"{answer}; check the user and password"
            if "Certificate" in answer or "Security" in answer:
                return f"{answer}; check `security`, and that it trusts this client"
            return answer
        if "No matching endpoints" in str(error):
            return "the server has no endpoint with this `security`"
        return str(error) if isinstance(error, ua.UaError) else ""

    async def _send(self, request: wire.Request, items: int, timeout_s: float) -> bytes:
        """Sends before it first yields, so nothing comes between a caller's checks and the wire."""
        protocol = self._client.uaclient.protocol
        if protocol is None:
            raise ConnectionError("the connection is closed")
        reply: asyncio.Future[Buffer] = protocol._send_request(request, min(timeout_s, 86400))
        # Unlike asyncio.timeout, this lets a reply count that came while the process was paused.
        timer = asyncio.get_running_loop().call_later(timeout_s, _expire, reply)
        try:
            return wire.results(await reply, items)
        finally:
            timer.cancel()

    async def _attribute(self, tags: Sequence[str], which: ua.AttributeIds) -> list[ua.DataValue]:
        """Through asyncua, in small requests, as its slow decoding holds up other plants' scans."""
        ids = [self._node(tag) for tag in tags]
        values: list[ua.DataValue] = []
        while batch := ids[len(values) : len(values) + min(self._read_limit, 200)]:
            try:
                values += await self._client.uaclient.read_attributes(batch, which)
            except ua.UaStatusCodeError as error:
                self._read_limit = _halved(len(batch), error)
        return values

    def _node(self, tag: str) -> ua.NodeId:
        try:
            return nodes.node_id(tag, self._settings.namespace, self._namespaces)
        except ValueError:
            return ua.NodeId()  # the null id, which the server answers as unknown

    def _read_item(self, tag: str) -> bytes:
        item = self._read_items[tag] = wire.read_item(self._node(tag))
        return item

    async def _number_type(self, tag: str, declared: object) -> NumberType | None:
        if kind := nodes.DATA_TYPES.get(declared):
            return kind
        # A subtype such as Duration, or an abstract type: the value shows how it is encoded.
        held = (await self._attribute([tag], _ATTRIBUTES.Value))[0].Value
        if held is None or held.Value is None:
            return DOUBLE if declared in nodes.ANY_NUMBER else None
        return NUMBER_TYPES.get(held.VariantType.name)


def _server_fault(state: Reading, level: Reading, min_level: int) -> str:
    """A server that lacks these nodes is taken to be fit."""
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
