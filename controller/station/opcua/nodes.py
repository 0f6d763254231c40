"""The tags as OPC UA nodes, each made when a client first touches it.

Two thousand loops have some 150,000 nodes. Made in advance they would take minutes and gigabytes.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData

from controller.journal.export import stored_columns
from controller.journal.extremes import encode_layout
from controller.loop.inputs import split_status
from controller.station.station import Station
from controller.station.tags import STATION_FOLDER, Tag, folder_of

MAX_UNWATCHED = 5000  # nodes kept although nobody subscribes to them

_Id, _Attribute, _Type = ua.ObjectIds, ua.AttributeIds, ua.VariantType
_VARIANTS = {float: _Type.Double, int: _Type.UInt64, bool: _Type.Boolean, str: _Type.String}
_PROPERTIES = {"EURange": _Id.Range, "EngineeringUnits": _Id.EUInformation}


def standard_id(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def access_level(writable: bool, history: bool) -> ua.Variant:
    return ua.Variant(0b001 | 0b010 * writable | 0b100 * history, _Type.Byte)


def status_code(name: str) -> ua.StatusCode:
    """A name that OPC UA does not know keeps its severity."""
    name, limit_bits = split_status(name)
    severity = next((word for word in ("Good", "Uncertain") if name.startswith(word)), "Bad")
    code = getattr(ua.StatusCodes, name.partition(" ")[0], getattr(ua.StatusCodes, severity))
    return ua.StatusCode(code | limit_bits)


class Nodes(dict[ua.NodeId, NodeData]):
    """Replaces the address space's table of nodes. The standard nodes are copied into it."""

    def __init__(self, standard: dict[ua.NodeId, NodeData], station: Station, namespace: int):
        super().__init__(standard)
        self._station = station
        self._namespace = namespace
        self._made: dict[str, dict[str, NodeData]] = defaultdict(dict)  # by folder and name
        self._trees: dict[str, dict[str, list[str]]] = {}  # by folder: each node's children
        self._made_since_sweep = 0
        self._objects = standard[standard_id(_Id.ObjectsFolder)]
        self._standard_references = list(self._objects.references)
        self._listed = False

    def get(self, key: ua.NodeId, default: Any = None) -> Any:
        if (name := self.name_of(key)) is not None:
            return self._node(name) or default
        node = super().get(key, default)
        if node is self._objects and not self._listed:
            self._list_folders()
        return node

    def __getitem__(self, key: ua.NodeId) -> NodeData:
        node: NodeData | None = self.get(key)
        if node is None:
            raise KeyError(key)
        return node

    def __contains__(self, key: Any) -> bool:
        return self.get(key) is not None

    def name_of(self, node: ua.NodeId) -> str | None:
        ours = node.NamespaceIndex == self._namespace and isinstance(node.Identifier, str)
        return str(node.Identifier) if ours else None

    def id_of(self, name: str) -> ua.NodeId:
        return ua.NodeId(ua.String(name), ua.Int16(self._namespace))

    def value(self, name: str) -> ua.DataValue:
        tag = self._station.tags.find(name)
        if tag is None:
            return ua.DataValue(StatusCode=status_code("BadNodeIdUnknown"))
        view, now = self._station.loops.get(folder_of(name)), time.time()
        status = status_code(tag.status())
        scanned = view.time if view and view.time and not tag.role else now
        return ua.DataValue(
            ua.Variant() if status.is_bad() else ua.Variant(tag.read(), _VARIANTS[tag.type]),
            status,
            SourceTimestamp=ua.DateTime.fromtimestamp(scanned, UTC),
            ServerTimestamp=ua.DateTime.fromtimestamp(now, UTC),
        )

    def has_history(self, name: str) -> bool:
        loop, _, column = name.partition(".")
        view = self._station.loops.get(loop)
        return view is not None and column in stored_columns(encode_layout(view.config.definition))

    def has_nodes(self, folder: str) -> bool:
        return folder in self._made

    def watched(self, folder: str) -> Iterator[AttributeValue]:
        """The values in a folder that someone subscribes to."""
        for node in list(self._made.get(folder, {}).values()):
            value = node.attributes.get(_Attribute.Value)
            if value and value.datachange_callbacks:
                yield value

    def renew(self, folder: str) -> None:
        """After a change of configuration. Subscriptions carry over to the new nodes."""
        self._listed = False
        self._trees.pop(folder, None)
        for name, old in self._made.pop(folder, {}).items():
            if _is_watched(old):
                new = self._node(name) or old
                for attribute, was in old.attributes.items():
                    kept = new.attributes.setdefault(attribute, was)
                    kept.datachange_callbacks = was.datachange_callbacks
                self._made[folder][name] = new

    def _node(self, name: str) -> NodeData | None:
        folder = folder_of(name)
        if node := self._made.get(folder, {}).get(name):
            return node
        if name not in self._tree(folder):
            return None
        if self._made_since_sweep >= MAX_UNWATCHED:
            self._sweep()
        self._made_since_sweep += 1
        node = self._made[folder][name] = self._make(name)
        return node

    def _sweep(self) -> None:
        self._made_since_sweep = 0
        self._trees.clear()
        for folder, nodes in list(self._made.items()):
            self._made[folder] = {name: node for name, node in nodes.items() if _is_watched(node)}
            if not self._made[folder]:
                del self._made[folder]

    def _tree(self, folder: str) -> dict[str, list[str]]:
        if folder in self._trees:
            return self._trees[folder]
        tree: dict[str, list[str]] = {}

        def add(name: str) -> None:
            if name not in tree:
                tree[name] = []
                if parent := name.rpartition(".")[0]:
                    add(parent)
                    tree[parent].append(name)

        for tag in self._station.tags.of(folder).values():
            for name in (tag.name, *(f"{tag.name}.{key}" for key in _properties(tag))):
                add(name)
        if tree:
            self._trees[folder] = tree
        return tree

    def _list_folders(self) -> None:
        self._listed = True
        folders = [self._reference(name, name) for name in (STATION_FOLDER, *self._station.loops)]
        self._objects.references = self._standard_references + folders

    def _kind(self, name: str) -> tuple[int, int]:
        """The node's type, and how its parent refers to it."""
        parent, _, last = name.rpartition(".")
        if tag := parent and self._station.tags.find(name):
            analog = "EURange" in _properties(tag)
            return _Id.AnalogItemType if analog else _Id.BaseDataVariableType, _Id.HasComponent
        if last in _PROPERTIES and self._station.tags.find(parent):
            return _Id.PropertyType, _Id.HasProperty
        return _Id.FolderType, _Id.Organizes

    def _reference(self, target: str, child: str) -> ua.ReferenceDescription:
        """A reference to `target`, which is either `child` itself or its parent."""
        kind, last = self._kind(target)[0], target.rpartition(".")[2]
        return ua.ReferenceDescription(
            ReferenceTypeId=standard_id(self._kind(child)[1]),
            IsForward=target == child,
            NodeId=self.id_of(target) if target else self._objects.nodeid,
            BrowseName=ua.QualifiedName(
                last or "Objects", self._namespace if last and kind != _Id.PropertyType else 0
            ),
            DisplayName=ua.LocalizedText(last or "Objects"),
            NodeClass=ua.NodeClass.Object if kind == _Id.FolderType else ua.NodeClass.Variable,
            TypeDefinition=standard_id(kind),
        )

    def _make(self, name: str) -> NodeData:
        node, own = NodeData(self.id_of(name)), self._reference(name, name)
        parent, _, last = name.rpartition(".")
        tag = self._station.tags.find(name)
        attributes: dict[ua.AttributeIds, Any] = {
            _Attribute.NodeId: node.nodeid,
            _Attribute.NodeClass: ua.Variant(own.NodeClass, _Type.Int32),
            _Attribute.BrowseName: own.BrowseName,
            _Attribute.DisplayName: own.DisplayName,
            _Attribute.Description: ua.LocalizedText(tag.help if tag else ""),
            _Attribute.WriteMask: ua.Variant(0, _Type.UInt32),
            _Attribute.UserWriteMask: ua.Variant(0, _Type.UInt32),
        }
        if tag:
            kind, writable = _VARIANTS[tag.type].value, tag.role is not None
            attributes |= _variable(None, kind, writable, self.has_history(name))
        elif own.NodeClass is ua.NodeClass.Variable and (owner := self._station.tags.find(parent)):
            attributes |= _variable(_properties(owner)[last], _PROPERTIES[last])
        else:
            attributes[_Attribute.EventNotifier] = ua.Variant(0, _Type.Byte)
        node.attributes = {key: AttributeValue(ua.DataValue(v)) for key, v in attributes.items()}
        if tag:
            node.attributes[_Attribute.Value].value_callback = lambda *_: self.value(name)
        node.references = [
            self._type_reference(self._kind(name)[0]),
            self._reference(parent, name),
            *(self._reference(child, child) for child in self._tree(folder_of(name))[name]),
        ]
        return node

    def _type_reference(self, kind: int) -> ua.ReferenceDescription:
        name, folder = ua.ObjectIdNames[kind], kind == _Id.FolderType
        return ua.ReferenceDescription(
            ReferenceTypeId=standard_id(_Id.HasTypeDefinition),
            IsForward=True,
            NodeId=standard_id(kind),
            BrowseName=ua.QualifiedName(name),
            DisplayName=ua.LocalizedText(name),
            NodeClass=ua.NodeClass.ObjectType if folder else ua.NodeClass.VariableType,
        )


def _is_watched(node: NodeData) -> bool:
    return any(attribute.datachange_callbacks for attribute in node.attributes.values())


def _properties(tag: Tag) -> dict[str, Any]:
    properties: dict[str, Any] = {}
    if tag.range and tag.type is not bool and all(map(math.isfinite, tag.range)):
        properties["EURange"] = ua.Range(*map(float, tag.range))
    if tag.unit:
        unit = ua.LocalizedText(tag.unit)
        properties["EngineeringUnits"] = ua.EUInformation(
            UnitId=-1, DisplayName=unit, Description=unit
        )
    return properties


def _variable(
    value: Any, data_type: int, writable: bool = False, history: bool = False
) -> dict[ua.AttributeIds, Any]:
    access = access_level(writable, history)
    return {
        _Attribute.Value: value,
        _Attribute.DataType: standard_id(data_type),
        _Attribute.ValueRank: ua.Variant(ua.ValueRank.Scalar, _Type.Int32),
        _Attribute.ArrayDimensions: ua.Variant(None, _Type.UInt32, is_array=True),
        _Attribute.AccessLevel: access,
        _Attribute.UserAccessLevel: access,
        _Attribute.MinimumSamplingInterval: 0.0,
        _Attribute.Historizing: history,
    }
