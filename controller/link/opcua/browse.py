"""Lists a server's variables, spelled as a configuration names them."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from controller.link.opcua import nodes, wire
from controller.link.opcua.driver import OpcUaDriver
from controller.link.opcua.requests import Items

MAX_NODES = 200_000  # that one listing visits
PAGE = 1000  # of one node's children
_NODES_PER_BROWSE = 50
_IDS, _ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
_SHOWN = (*nodes.DESCRIBED_BY, _ATTRIBUTES.Value)


class Entry(NamedTuple):
    tag: str  # bare if it is a string id in the listing's namespace
    node_id: str  # in full
    path: str  # the names on the way to it
    type: str
    value: Any
    status: str
    access: str  # of this user


class Listing(NamedTuple):
    namespace: str | None
    tags: list[Entry]
    matching: int  # of which `tags` are the first
    complete: bool  # whether the whole server was searched


async def browse(
    driver: OpcUaDriver, namespace: str | None, wanted: Callable[[str], object], limit: int
) -> Listing:
    """`wanted` is asked about each variable's id and path. Without a `namespace`, the one with
    the most string ids is taken."""
    variables, complete = await _Walk(driver).variables()
    namespaces = driver.namespaces
    if namespace is None:
        named = Counter(n.NamespaceIndex for n in variables if isinstance(n.Identifier, str))
        indexes = (index for index, _ in named.most_common() if index < len(namespaces))
        namespace = next((namespaces[index] for index in indexes), None)
    tags = {nodes.tag_of(node, namespace, namespaces): node for node in variables}
    found = [(tag, node) for tag, node in tags.items() if wanted(tag) or wanted(variables[node])]
    found.sort(key=lambda pair: variables[pair[1]])
    shown, size = found[:limit], len(_SHOWN)
    items = (wire.read_item(nodeid_to_binary(node), a) for _, node in shown for a in _SHOWN)
    data = await driver.requests.data_values(Items(items))
    entries = [
        Entry(
            tag,
            nodes.tag_of(node, None, namespaces),
            variables[node],
            *_facts(data[at : at + size]),
        )
        for at, (tag, node) in zip(range(0, len(data), size), shown, strict=True)
    ]
    return Listing(namespace, entries, len(found), complete)


class _Walk:
    def __init__(self, driver: OpcUaDriver) -> None:
        self._client = driver.client.uaclient
        self._batch = _NODES_PER_BROWSE

    async def variables(self) -> tuple[dict[ua.NodeId, str], bool]:
        """Those under Objects with their paths, and whether that is all of them."""
        paths = {ua.NodeId(ua.Int32(_IDS.ObjectsFolder)): ""}
        waiting, found, done = list(paths), {}, 0
        while done < len(waiting) and len(paths) < MAX_NODES:
            parents = waiting[done : done + self._batch]
            children = await self._children(parents)
            if children is None:
                self._batch = (len(parents) + 1) // 2
                continue
            done += len(parents)
            for parent, references in zip(parents, children, strict=True):
                for reference in filter(_is_the_plants, references):
                    target = reference.NodeId
                    node = ua.NodeId(target.Identifier, target.NamespaceIndex)
                    if node not in paths:
                        paths[node] = f"{paths[parent]}/{reference.BrowseName.Name}".lstrip("/")
                        waiting.append(node)
                        if reference.NodeClass == ua.NodeClass.Variable:
                            found[node] = paths[node]
        return found, done == len(waiting)

    async def _children(
        self, parents: Sequence[ua.NodeId]
    ) -> list[list[ua.ReferenceDescription]] | None:
        """None if the server cannot take so many nodes at once."""
        request = ua.BrowseParameters(NodesToBrowse=[_below(node) for node in parents])
        request.RequestedMaxReferencesPerNode = ua.UInt32(PAGE)
        try:
            results = await self._client.browse(request)
        except ua.UaStatusCodeError:
            if len(parents) == 1:
                raise
            return None
        children = [await self._all_pages(result) for result in results]
        starved = ua.StatusCodes.BadNoContinuationPoints
        if len(parents) > 1 and any(result.StatusCode.value == starved for result in results):
            return None
        return children

    async def _all_pages(self, page: ua.BrowseResult) -> list[ua.ReferenceDescription]:
        references = list(page.References or ())
        while page.ContinuationPoint and page.References and len(references) < MAX_NODES:
            more = ua.BrowseNextParameters(False, [page.ContinuationPoint])
            (page,) = await self._client.browse_next(more)
            references += page.References or ()
        return references


def _below(node: ua.NodeId) -> ua.BrowseDescription:
    return ua.BrowseDescription(
        NodeId=node,
        BrowseDirection=ua.BrowseDirection.Forward,
        ReferenceTypeId=ua.NodeId(ua.Int32(_IDS.HierarchicalReferences)),
        NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
        ResultMask=ua.UInt32(ua.BrowseResultMask.All),
    )


def _is_the_plants(reference: ua.ReferenceDescription) -> bool:
    """Not the Server object, another server's node, or a standard property such as EURange."""
    is_property = reference.ReferenceTypeId == ua.NodeId(ua.Int32(_IDS.HasProperty))
    if is_property and not reference.BrowseName.NamespaceIndex:
        return False
    return bool(reference.NodeId.NamespaceIndex) and not getattr(reference.NodeId, "ServerIndex", 0)


def _facts(attributes: Sequence[ua.DataValue]) -> tuple[str, Any, str, str]:
    """Type, value, status and access, from the attributes in `_SHOWN`."""
    declared, data = nodes.value_of(attributes[0]), attributes[-1]
    value, status = nodes.value_of(data), (data.StatusCode or ua.StatusCode()).name
    kind = "?"
    if value is not None and data.Value:
        kind = data.Value.VariantType.name
    elif isinstance(declared, ua.NodeId) and not declared.NamespaceIndex:
        kind = ua.ObjectIdNames.get(declared.Identifier, kind)  # type: ignore[arg-type]
    info, inner = nodes.rights(*attributes[1:-1]), value
    kind += "[]" if info.is_array and not isinstance(value, list) else ""
    while isinstance(inner, list):
        kind, inner = f"{kind}[{len(inner)}]", inner[0] if inner else None
    rights = {"read": info.readable, "write": info.writable and info.user_may_write}
    access = "-".join(name for name, has in rights.items() if has) or "none"
    return kind, _plain(value), status, access


def _plain(value: object) -> Any:
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, ua.LocalizedText):
        return value.Text
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)
