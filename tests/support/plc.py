"""A real OPC UA server with the habits of PLCs in the field, and none of the emulator's code.

It is strict about types, refuses any write that carries a timestamp, and can limit
the size of requests. Each test gets fresh tags behind its own proxy; the server itself is shared.
"""

import asyncio
import functools
import threading
import time
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import UserRole
from asyncua.server.address_space import AttributeService

from controller.config.settings import PlantSettings
from tests.support.proxy import proxy

NAMESPACE = "urn:test:plc"
_IDS, _ATTRIBUTE = ua.ObjectIds, ua.AttributeIds


@dataclass
class Tag:
    value: object
    type: str = "Double"
    status: int = 0
    stamp: datetime | None = None
    access: int = 3  # 1 is read, 2 is write
    user_access: int = 3
    declared: str | None = None  # a DataType other than the value's own
    store: object = None  # turns what is written into what is kept; None refuses it


class Plc:
    def __init__(self, network, tags):
        self.network = network
        self.tags = {n: replace(t) if isinstance(t, Tag) else Tag(t) for n, t in tags.items()}
        self.namespaces = ["http://opcfoundation.org/UA/", "urn:test:other", NAMESPACE]
        self.state, self.service_level = 0, 255  # None for a server that lacks the node
        # Index ranges are "honoured"; "strict", refused past the end; "unwritable"; or "ignored".
        self.ranges = "honoured"
        self.max_items = 0
        self.states_limit = True
        self.reads = []  # the number of tags in each request for values
        self.writes = []  # (time, {tag: value}) for each request

    def settings(self, **changes):
        usual = {"name": "plc", "secure": False, "namespace": NAMESPACE, "timeout_s": 20}
        return PlantSettings(endpoint=self.network.endpoint, **(usual | changes))

    def written(self, name):
        return [values[name] for _, values in self.writes if name in values]

    def find(self, node):
        ours = node.NamespaceIndex == self.namespaces.index(NAMESPACE)
        return self.tags.get(node.Identifier) if ours else None

    def admit(self, items):
        if 0 < self.max_items < len(items):
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)


class _Service(AttributeService):
    plc = None

    def read(self, params):
        items = params.NodesToRead
        if self.plc and any(item.NodeId.NamespaceIndex for item in items):
            self.plc.admit(items)
            if items[0].AttributeId == _ATTRIBUTE.Value:
                self.plc.reads.append(len(items))
        return [self._part(self._read(i.NodeId, i.AttributeId), i.IndexRange) for i in items]

    def _part(self, data, index_range):
        if not index_range or self.plc.ranges == "ignored" or data.StatusCode.is_bad():
            return data
        whole, part = data.Value.Value, _slice(index_range)
        needed = part.stop if self.plc.ranges == "strict" else part.start + 1
        if not isinstance(whole, list) or len(whole) < needed:
            return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
        return replace(data, Value=ua.Variant(whole[part], data.Value.VariantType))

    def _read(self, node, attribute):
        plc = self.plc
        if plc and node == ua.NodeId(_IDS.Server_NamespaceArray):
            return ua.DataValue(ua.Variant(plc.namespaces))
        if plc and node.Identifier in (_IDS.Server_ServerStatus_State, _IDS.Server_ServiceLevel):
            is_level = node.Identifier == _IDS.Server_ServiceLevel
            value, kind = (plc.service_level, "Byte") if is_level else (plc.state, "Int32")
            if value is None:
                return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown))
            return ua.DataValue(ua.Variant(value, ua.VariantType[kind]))
        if plc and node.Identifier in (
            _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        ):
            return ua.DataValue(ua.Variant(plc.max_items * plc.states_limit, ua.VariantType.UInt32))
        if not (tag := plc and plc.find(node)):
            return self._aspace.read_attribute_value(node, attribute)
        if attribute == _ATTRIBUTE.Value:
            value = tag.value() if callable(tag.value) else tag.value
            variant = ua.Variant(value, ua.VariantType[tag.type])
            return ua.DataValue(variant, ua.StatusCode(tag.status), tag.stamp, datetime.now())
        facts = {
            _ATTRIBUTE.DataType: ua.NodeId(getattr(_IDS, tag.declared or tag.type)),
            _ATTRIBUTE.ValueRank: 1 if isinstance(tag.value, list) else -1,
            _ATTRIBUTE.AccessLevel: tag.access,
            _ATTRIBUTE.UserAccessLevel: tag.user_access,
        }
        return ua.DataValue(ua.Variant(facts[attribute]))

    async def write(self, params, user=None):
        if user is None or user.role is UserRole.Admin:
            return await super().write(params)
        items = params.NodesToWrite
        self.plc.admit(items)
        statuses = [ua.StatusCode(getattr(ua.StatusCodes, self._write(item))) for item in items]
        values = {_spelled(item): item.Value.Value.Value for item in items}
        self.plc.writes.append((time.monotonic(), values))
        return statuses

    def _write(self, item):
        tag, data = self.plc.find(item.NodeId), item.Value
        if tag is None:
            return "BadNodeIdUnknown"
        if data.SourceTimestamp or data.ServerTimestamp:
            return "BadWriteNotSupported"
        if not tag.access & 2:
            return "BadNotWritable"
        if data.Value.VariantType.name != tag.type:
            return "BadTypeMismatch"
        value = tag.store(data.Value.Value) if tag.store else data.Value.Value
        if value is None:
            return "BadOutOfRange"
        if not item.IndexRange or self.plc.ranges == "ignored":
            tag.value = value
        elif self.plc.ranges == "unwritable":
            return "BadWriteNotSupported"
        elif len(tag.value[_slice(item.IndexRange)]) != len(value):
            return "BadIndexRangeNoData"
        else:
            tag.value[_slice(item.IndexRange)] = value
        return "Good"


def _slice(index_range):
    first, _, last = index_range.partition(":")
    assert not last or int(last) > int(first)  # Part 4, 7.27
    return slice(int(first), int(last or first) + 1)


def _spelled(item):
    name = item.NodeId.Identifier
    return f"{name}[{item.IndexRange}]" if item.IndexRange else name


@functools.cache
def _server():
    """In a thread of its own, so that it answers while a test stalls its event loop."""

    async def start():
        server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.iserver.attribute_service = _Service(server.iserver.aspace)
        await server.start()
        return server

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return asyncio.run_coroutine_threadsafe(start(), loop).result()


@asynccontextmanager
async def plc(**tags):
    """Tags are Tag objects, or plain numbers for Doubles. One at a time."""
    server = _server()
    await until(lambda: not server.bserver.clients)  # or the last test's write could land here
    async with proxy(server.bserver.port) as network:
        running = server.iserver.attribute_service.plc = Plc(network, tags)
        yield running


@contextmanager
def stating(**limits):
    """New connections are told these TransportLimits, and are closed if they pass them."""
    listener = _server().bserver
    usual, listener.limits = listener.limits, replace(listener.limits, **limits)
    try:
        yield
    finally:
        listener.limits = usual


async def until(condition, timeout=60):
    """Poll until `condition()` is true, and return its value."""
    async with asyncio.timeout(timeout):
        while not (value := condition()):
            await asyncio.sleep(0.005)
    return value
