"""One session with an OPC UA server, and what was learned of the server in it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from asyncua import ua
from asyncua.client.ua_client import UaClientState
from asyncua.ua.ua_binary import nodeid_to_binary

from controller.config.settings import PlantSettings
from controller.errors import SteadyloopError
from controller.link.driver import FULL_SERVICE, NOT_SENT, TagInfo, Values
from controller.link.numbers import DOUBLE, NUMBER_TYPES, NumberType
from controller.link.opcua import arrays, nodes, wire
from controller.link.opcua.client import PlantClient
from controller.link.opcua.plans import ReadPlan, WriteItem, write_plan
from controller.link.opcua.requests import MAX_ITEMS, Items, Requests
from controller.loop.inputs import GOOD, Reading, is_good

T = TypeVar("T")

_MAX_PLANS = 64
_ATTRIBUTES = ua.AttributeIds
_UNSUPPORTED = "BadWriteNotSupported"
_STATE_NAMES: dict[float, str] = {state.value: state.name for state in ua.ServerState}
_LEVEL_NAMES: dict[float, str] = {0: " (maintenance)", 1: " (no data)"}


class OpcUaDriver:
    """Implements `Driver`."""

    def __init__(self, settings: PlantSettings, timeout_s: float) -> None:
        self.types: dict[str, NumberType] = {}
        self.fault, self.certificate, self.warning = "", b"", ""
        self.level = FULL_SERVICE
        self.client = PlantClient(settings, timeout_s)
        self.requests = Requests(self.client, timeout_s)
        self.namespaces: list[str] = []
        self._settings = settings
        self._nodes: dict[str, bytes] = {}
        self._reads: dict[tuple[str, ...], ReadPlan] = {}
        self._writes: dict[tuple[str, ...], list[WriteItem]] = {}
        self._arrays = arrays.Arrays(self.requests, self._node, self._forget_plans)

    async def open(self, on_closed: Callable[[], None]) -> None:
        client = self.client
        await client.log_in()
        self.warning = client.warning
        if self._settings.secure:
            self.certificate = client.security_policy.peer_certificate or b""
        client.uaclient._add_state_listener(
            lambda state: on_closed() if state is UaClientState.DISCONNECTED else None
        )
        await self.keep_alive()
        self.requests.read_limit, self.requests.write_limit = (
            int(limit.value) if 1 <= limit.value < MAX_ITEMS else MAX_ITEMS
            for limit in await self.read(nodes.OPERATION_LIMITS)
        )

    async def close(self) -> None:
        await self.client.disconnect()

    def abort(self) -> None:
        self.client.abort()

    async def keep_alive(self) -> None:
        """Reads the namespaces, since a server may add to them or reorder them while it runs."""
        (found,) = await self._attribute([nodes.NAMESPACES], _ATTRIBUTES.Value)
        if not isinstance(namespaces := nodes.value_of(found), list):
            raise SteadyloopError("the server does not let this user read its namespaces")
        if namespaces != self.namespaces:
            self.namespaces = namespaces
            self.types.clear()
            self._nodes.clear()
            self._forget_plans()
            self._arrays = arrays.Arrays(self.requests, self._node, self._forget_plans)
        await self._arrays.review()

    async def read(self, tags: Sequence[str]) -> list[Reading]:
        key = (*tags, *nodes.STATE_AND_LEVEL)
        if not (plan := self._reads.get(key)):
            plan = ReadPlan(
                key, await self._elements(tags), self._node, self.requests.longest_array
            )
            _keep(self._reads, key, plan)
        results = await self.requests.readings(plan.items)
        if overshot := plan.overshot(results):
            for array in overshot:
                array.reads_ranges = False
            self._forget_plans()
            return await self.read(tags)
        readings = plan.readings(results)
        level, state = readings.pop(), readings.pop()
        self.level = level.value if is_good(level.status) else FULL_SERVICE
        self.fault = _server_fault(state, self.level, self._settings.min_service_level)
        return readings

    async def learn_types(self, tags: Sequence[str]) -> dict[str, str]:
        elements = await self._elements(tags)
        owners = _owners(tags, elements)
        names = list(dict.fromkeys(owners))
        kinds: dict[str, NumberType | str] = {}
        for name, data in zip(
            names, await self._attribute(names, _ATTRIBUTES.DataType), strict=True
        ):
            if data.StatusCode and data.StatusCode.is_bad():
                kinds[name] = wire.status_name(data.StatusCode.value)
            else:
                kinds[name] = await self._number_type(name, nodes.value_of(data)) or wire.MISMATCH
        found = {tag: kinds[owner] for tag, owner in zip(tags, owners, strict=True)}
        # An element beyond the end would spoil its neighbours' write, or lengthen the array.
        indexed = [tag for tag in tags if tag in elements]
        for tag, reading in zip(indexed, await self.read(indexed) if indexed else (), strict=True):
            if reading.status in (arrays.NO_ELEMENT, wire.MISMATCH):
                found[tag] = reading.status
        if learned := {tag: kind for tag, kind in found.items() if not isinstance(kind, str)}:
            self.types |= learned
            self._writes.clear()
        return {tag: status for tag, status in found.items() if isinstance(status, str)}

    async def write(
        self, values: Values, statuses: dict[str, str], send_by: float, timeout_s: float
    ) -> None:
        key = tuple(values)
        if not (plan := self._writes.get(key)):
            plan = self._write_plan(values, key, self.requests.longest_array)
            _keep(self._writes, key, plan)
        failed = await self._write(plan, values, statuses, send_by, timeout_s)
        if not failed:
            return
        if refusing := [
            i.ranged for i in failed if i.ranged and statuses[i.tags[0]] == _UNSUPPORTED
        ]:
            await self._arrays.write_whole(list(dict.fromkeys(refusing)))
        # One at a time, so that an element that the server refuses troubles only its own loop.
        again = (i for i in failed if i.ranged and (i.tags[1:] or i.ranged in refusing))
        if tags := [tag for item in again for tag in item.tags if tag in self.types]:
            await self._write(
                self._write_plan(values, tags, 1), values, statuses, send_by, timeout_s
            )
        for tag in (tag for item in failed for tag in item.tags):
            if statuses[tag] in (wire.MISMATCH, arrays.NO_ELEMENT):
                self.types.pop(tag, None)  # the PLC's program may have been changed

    async def describe(self, tags: Sequence[str]) -> list[TagInfo]:
        elements = await self._elements(tags)
        owners = _owners(tags, elements)
        names = list(dict.fromkeys(owners))
        columns = [await self._attribute(names, which) for which in nodes.DESCRIBED_BY]
        info = {
            name: nodes.described(name, self._settings.namespace, self.namespaces, *attributes)
            for name, *attributes in zip(names, *columns, strict=True)
        }
        used = list(dict.fromkeys(elements[tag].array for tag in tags if tag in elements))
        wholes = dict(zip(used, await self._arrays.wholes(used), strict=True))
        return [
            arrays.described(elements[tag], info[owner], wholes[elements[tag].array])
            if tag in elements
            else info[tag]
            for tag, owner in zip(tags, owners, strict=True)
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

    def _write_plan(self, values: Values, tags: Sequence[str], longest: int) -> list[WriteItem]:
        numbers = (tag for tag in tags if not isinstance(values[tag], tuple | str))
        types = {tag: self.types[tag] for tag in numbers}
        elements = {
            tag: self._arrays.elements[tag] for tag in types if tag in self._arrays.elements
        }
        return write_plan(tags, elements, types, self._node, longest)

    async def _write(
        self,
        plan: Sequence[WriteItem],
        values: Values,
        statuses: dict[str, str],
        send_by: float,
        timeout_s: float,
    ) -> list[WriteItem]:
        """Returns the items that the server refused."""
        sent, encoded, value_of = [], [], values.__getitem__
        for item in plan:
            tags, prefix, pack, _ = item
            if prefix:
                sent.append(item)
                encoded.append(prefix + pack(*map(value_of, tags)))
            else:
                statuses.update(dict.fromkeys(tags, _UNSUPPORTED))
        answers: list[str] = []
        failed = []
        try:
            await self.requests.write(encoded, answers, send_by, timeout_s)
        finally:
            for item, status in zip(sent, answers, strict=False):
                for tag in item.tags:
                    statuses[tag] = status
                if status != GOOD and status != NOT_SENT and not is_good(status):
                    failed.append(item)
        return failed

    async def _attribute(self, tags: Sequence[str], which: ua.AttributeIds) -> list[ua.DataValue]:
        items = Items(wire.read_item(self._node(tag), which) for tag in tags)
        return await self.requests.data_values(items)

    async def _elements(self, tags: Sequence[str]) -> Mapping[str, arrays.Element]:
        """At least those among these tags."""
        asked = None
        while asked is not self._arrays:  # the namespaces may change meanwhile
            asked = self._arrays
            await asked.resolve(tags)
        return self._arrays.elements

    def _node(self, tag: str) -> bytes:
        if tag not in self._nodes:
            try:
                node = nodes.node_id(tag, self._settings.namespace, self.namespaces)
            except ValueError:
                node = ua.NodeId()  # the null id, which the server answers as unknown
            self._nodes[tag] = nodeid_to_binary(node)
        return self._nodes[tag]

    def _forget_plans(self) -> None:
        self._reads.clear()
        self._writes.clear()

    async def _number_type(self, tag: str, declared: object) -> NumberType | None:
        if kind := nodes.DATA_TYPES.get(declared):
            return kind
        # A subtype such as Duration, or an abstract type: the value shows how it is encoded.
        held = (await self._attribute([tag], _ATTRIBUTES.Value))[0].Value
        if held is None or held.Value is None:
            return DOUBLE if declared in nodes.ANY_NUMBER else None
        return NUMBER_TYPES.get(held.VariantType.name)


def _owners(tags: Sequence[str], elements: Mapping[str, arrays.Element]) -> list[str]:
    """For each tag, the one that names its node."""
    return [elements[tag].array.tag if tag in elements else tag for tag in tags]


def _keep(plans: dict[tuple[str, ...], T], key: tuple[str, ...], plan: T) -> None:
    if len(plans) >= _MAX_PLANS:  # loops of many periods and modes coincide in many ways
        del plans[next(iter(plans))]
    plans[key] = plan


def _server_fault(state: Reading, level: float, min_level: int) -> str:
    """A server that lacks these nodes is taken to be fit."""
    if state.value != ua.ServerState.Running and is_good(state.status):
        return f"its server's state is {_STATE_NAMES.get(state.value, state.value)}, not Running"
    if level < min_level:
        shown = f"{level:g}{_LEVEL_NAMES.get(level, '')}"
        return f"its server's ServiceLevel is {shown}, below the min_service_level of {min_level}"
    return ""
