"""The site's tags as OPC UA nodes, made on demand and served straight from the plant.

Adding nodes through asyncua costs about a millisecond each, and 2,000 copies have 70,000 tags.
This leans on asyncua's internals, which is why its version is pinned.
"""

import asyncio
from datetime import UTC, datetime
from functools import cache
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService, AttributeValue, NodeData

from plant_emulator.arrays import part_of
from plant_emulator.errors import Refused
from plant_emulator.instruments import Reading
from plant_emulator.site import ADVANCE_TO, ServerFaults, Site
from plant_emulator.tags import Kind, Tag
from plant_emulator.wire import ClientRead, NumberWrite, stamped_number

NAMESPACE = "urn:steadyloop:emulator"

_Ids = ua.ObjectIds
_Attribute = ua.AttributeIds
_Type = ua.VariantType
_TYPES = {
    Kind.NUMBER: _Type.Double,
    Kind.SWITCH: _Type.Boolean,
    Kind.COUNTER: _Type.UInt32,
    Kind.STATUS: _Type.String,
    Kind.ARRAY: _Type.Double,
    Kind.TEXT: _Type.String,
}
_VALUE, _NUMBER = _Attribute.Value, Kind.NUMBER  # looking up a member is slow
_ADMIN = User(role=UserRole.Admin)


def _standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


@cache
def _status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(ua.StatusCodes, name))


def _properties(tag: Tag) -> dict[str, tuple[int, object]]:
    """Data type and value by browse name."""
    properties: dict[str, tuple[int, object]] = {}
    if tag.signal and tag.signal.unit:
        unit = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(tag.signal.unit))
        properties["EngineeringUnits"] = (_Ids.EUInformation, unit)
    if tag.signal and tag.signal.limits:
        properties["EURange"] = (_Ids.Range, ua.Range(*map(ua.Double, tag.signal.limits)))
    return properties


class TagService(AttributeService):
    """Reads and writes for the site's namespace; the standard nodes stay with asyncua."""

    def __init__(self, space: AddressSpace, site: Site, index: int, faults: ServerFaults) -> None:
        super().__init__(space)
        self._site, self._index = site, index
        level = space[_standard(_Ids.Server_ServiceLevel)].attributes[_Attribute.Value]
        level.value_callback = lambda *_: ua.DataValue(
            ua.Variant(round(faults.service_level), _Type.Byte)
        )
        self._published: dict[ua.NodeId, tuple[str, object]] = {}
        self._publishing = asyncio.Lock()
        space._nodes = _Nodes(space._nodes, site, index, self)

    def _tag_name(self, node: ua.NodeId) -> str:
        name = node.Identifier
        return name if node.NamespaceIndex == self._index and isinstance(name, str) else ""

    def _part(self, name: str, index_range: str) -> Reading:
        try:
            part = part_of(index_range)
        except Refused as refusal:
            return Reading(None, refusal.status, self._site.now.stamp)
        if array := self._site.arrays.get(name):
            return array.read(self._site.now, part)
        value, status, stamp = self._site.read(name)
        numbers = value[part] if isinstance(value, list) else []
        return Reading(numbers, status if numbers else "BadIndexRangeNoData", stamp)

    def _data_value(
        self,
        name: str,
        tag: Tag,
        served: datetime,
        index_range: str | None = None,
        encoded: bool = False,
    ) -> Any:
        value, status, stamp = (
            self._part(name, index_range) if index_range else self._site.read(name)
        )
        code = _status(status)
        if encoded and tag.kind is _NUMBER and status == "Good" and type(value) is float:
            return stamped_number(value, code.value, stamp, served)
        variant = ua.Variant() if code.is_bad() else ua.Variant(value, _TYPES[tag.kind])
        return ua.DataValue(variant, code, stamp, served)  # type: ignore[arg-type]

    def read_one(self, node: ua.NodeId, attribute: ua.AttributeIds) -> ua.DataValue:
        item = ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute))
        return self.read(ua.ReadParameters(NodesToRead=[item]))[0]

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        self._site.tick()
        served = datetime.now(UTC)
        results, encoded = [], type(params) is ClientRead
        for item in params.NodesToRead:
            name = self._tag_name(item.NodeId)
            found = self._site.find(name)
            if found and item.AttributeId == _VALUE:
                results.append(self._data_value(name, found[1], served, item.IndexRange, encoded))
            elif found and item.AttributeId in _QUICK_ATTRIBUTES:
                results.append(ua.DataValue(_variable_attributes(found[1])[item.AttributeId]))
            else:
                attribute: Any = item.AttributeId
                results.append(self._aspace.read_attribute_value(item.NodeId, attribute))
        return results

    async def write(self, params: ua.WriteParameters, user: User = _ADMIN) -> list[ua.StatusCode]:
        if user.role == UserRole.Admin:  # the server itself: no client is ever given this role
            return await super().write(params, user)
        self._site.tick()
        results = []
        for item in params.NodesToWrite:
            try:
                name = self._write_one(item)
            except Refused as refusal:
                results.append(_status(refusal.status))
                continue
            if name == ADVANCE_TO:
                await self._site.step()
            results.append(_status("Good"))
        await self.publish()
        return results

    def _write_one(self, item: ua.WriteValue | NumberWrite) -> str:
        if isinstance(item, NumberWrite):
            if self._site.find(name := self._tag_name(item.node)):
                self._site.write(name, item.number)
                return name
            item = ua.WriteValue(item.node)
        name = self._tag_name(item.NodeId)
        if not self._site.find(name) and item.NodeId not in self._aspace:
            raise Refused("BadNodeIdUnknown", "there is no such node")
        if not self._site.find(name) or item.AttributeId != _Attribute.Value:
            raise Refused("BadNotWritable", "only the values of tags can be written")
        if item.Value.StatusCode and not item.Value.StatusCode.is_good():
            raise Refused("BadWriteNotSupported", "write a value with no status of its own")
        value = item.Value.Value.Value if item.Value.Value else None
        if not item.IndexRange:
            self._site.write(name, value)
        elif array := self._site.arrays.get(name):
            array.write(self._site.now, part_of(item.IndexRange), value)
        else:
            raise Refused("BadWriteNotSupported", "write this tag whole")
        return name

    async def publish(self) -> None:
        """Tell subscribers of the tags whose value or status has changed."""
        async with self._publishing:
            self._site.tick()
            served = datetime.now(UTC)
            published, self._published = self._published, {}
            for node in {node for node, _ in self._aspace._handle_to_attribute_map.values()}:
                name = self._tag_name(node)
                if found := self._site.find(name):
                    data = self._data_value(name, found[1], served)
                    self._published[node] = shown = (repr(data.Value), data.StatusCode)
                    if shown != published.get(node):
                        listeners = self._aspace[node].attributes[_Attribute.Value]
                        for handle, notify in list(listeners.datachange_callbacks.items()):
                            await notify(handle, data)


# What a controller asks of every tag as it connects; answered without making the node.
_QUICK_ATTRIBUTES = (
    _Attribute.DataType,
    _Attribute.ValueRank,
    _Attribute.AccessLevel,
    _Attribute.UserAccessLevel,
)


def _variable_attributes(tag: Tag) -> dict[int, ua.Variant]:
    return _attributes_of(_TYPES[tag.kind].value, tag.kind is Kind.ARRAY, tag.write is not None)


@cache
def _attributes_of(data_type: int, array: bool, writable: bool) -> dict[int, ua.Variant]:
    access = ua.Variant(3 if writable else 1, _Type.Byte)
    return {
        _Attribute.DataType: ua.Variant(_standard(data_type), _Type.NodeId),
        _Attribute.ValueRank: ua.Variant(1 if array else -1, _Type.Int32),
        _Attribute.ArrayDimensions: ua.Variant([0] if array else None, _Type.UInt32, is_array=True),
        _Attribute.AccessLevel: access,
        _Attribute.UserAccessLevel: access,
        _Attribute.MinimumSamplingInterval: ua.Variant(0.0, _Type.Double),
        _Attribute.Historizing: ua.Variant(False, _Type.Boolean),
    }


class _Nodes(dict[ua.NodeId, NodeData]):
    """asyncua's table of nodes, which here makes a folder, tag or property when first asked."""

    def __init__(
        self, standard: dict[ua.NodeId, NodeData], site: Site, index: int, service: TagService
    ) -> None:
        super().__init__(standard)
        self._site, self._index, self._service = site, index, service
        objects = self[_standard(_Ids.ObjectsFolder)]
        objects.references += [self._reference(name, name) for name in site.folders()]

    def __missing__(self, node: ua.NodeId) -> NodeData:
        name = node.Identifier
        if node.NamespaceIndex != self._index or not isinstance(name, str):
            raise KeyError(node)
        data = self[node] = self._make(name)
        return data

    def get(self, node: ua.NodeId, default: Any = None) -> Any:
        try:
            return self[node]
        except KeyError:
            return default

    def __contains__(self, node: object) -> bool:
        return isinstance(node, ua.NodeId) and self.get(node) is not None

    def _id(self, name: str) -> ua.NodeId:
        return ua.NodeId(name, self._index)  # type: ignore[arg-type]

    def _children(self, name: str) -> list[str]:
        below = self._site.names(name.partition(".")[0])
        rests = (each[len(name) + 1 :] for each in below if each.startswith(f"{name}."))
        children = list(dict.fromkeys(rest.partition(".")[0] for rest in rests))
        if found := self._site.find(name):
            children += _properties(found[1])
        return [f"{name}.{child}" for child in children]

    def _property(self, name: str) -> tuple[int, object] | None:
        parent, _, leaf = name.rpartition(".")
        found = self._site.find(parent)
        return _properties(found[1]).get(leaf) if found else None

    def _reference(self, child: str, target: str) -> ua.ReferenceDescription:
        """The link between `child` and its parent, pointing at whichever of them is `target`."""
        link = _Ids.HasComponent if self._site.find(child) else _Ids.Organizes
        if self._property(child):
            link = _Ids.HasProperty
        if self._property(target):
            node_class, definition = ua.NodeClass.Variable, _Ids.PropertyType
        elif self._site.find(target):
            node_class, definition = ua.NodeClass.Variable, _Ids.BaseDataVariableType
        else:
            node_class, definition = ua.NodeClass.Object, _Ids.FolderType
        leaf = target.rpartition(".")[2] or "Objects"
        namespace = self._index if target and not self._property(target) else 0
        node: Any = self._id(target) if target else _standard(_Ids.ObjectsFolder)
        return ua.ReferenceDescription(
            ReferenceTypeId=_standard(link),
            IsForward=child == target,
            NodeId=node,
            BrowseName=ua.QualifiedName(leaf, namespace),
            DisplayName=ua.LocalizedText(leaf),
            NodeClass=node_class,
            TypeDefinition=_standard(definition),
        )

    def _make(self, name: str) -> NodeData:
        found, own_property, children = (
            self._site.find(name),
            self._property(name),
            self._children(name),
        )
        if not (found or own_property or children):
            raise KeyError(name)
        itself = self._reference(name, name)
        attributes: dict[int, ua.Variant] = {
            _Attribute.NodeId: ua.Variant(itself.NodeId, _Type.NodeId),
            _Attribute.NodeClass: ua.Variant(itself.NodeClass, _Type.Int32),
            _Attribute.BrowseName: ua.Variant(itself.BrowseName, _Type.QualifiedName),
            _Attribute.DisplayName: ua.Variant(itself.DisplayName, _Type.LocalizedText),
            _Attribute.Description: ua.Variant(ua.LocalizedText(name), _Type.LocalizedText),
            _Attribute.WriteMask: ua.Variant(0, _Type.UInt32),
            _Attribute.UserWriteMask: ua.Variant(0, _Type.UInt32),
        }
        if found:
            attributes |= _variable_attributes(found[1]) | {_Attribute.Value: ua.Variant()}
        elif own_property:
            attributes |= _attributes_of(own_property[0], False, False)
            attributes[_Attribute.Value] = ua.Variant(own_property[1])
        else:
            attributes[_Attribute.EventNotifier] = ua.Variant(0, _Type.Byte)
        data = NodeData(self._id(name))
        for attribute, value in attributes.items():
            data.attributes[_Attribute(attribute)] = AttributeValue(ua.DataValue(value))
        if found:
            data.attributes[_Attribute.Value].value_callback = self._service.read_one
        data.references = [
            self._reference(name, name.rpartition(".")[0]),
            self._definition(itself.TypeDefinition),
            *(self._reference(child, child) for child in children),
        ]
        return data

    def _definition(self, definition: Any) -> ua.ReferenceDescription:
        name = ua.ObjectIdNames[definition.Identifier]
        folder = definition.Identifier == _Ids.FolderType
        return ua.ReferenceDescription(
            ReferenceTypeId=_standard(_Ids.HasTypeDefinition),
            IsForward=True,
            NodeId=definition,
            BrowseName=ua.QualifiedName(name),
            DisplayName=ua.LocalizedText(name),
            NodeClass=ua.NodeClass.ObjectType if folder else ua.NodeClass.VariableType,
        )
