"""From a tag as it is written in a configuration to a node of one server, and its attributes."""

import base64
import re
from collections.abc import Sequence
from urllib.parse import unquote

from asyncua import ua

from controller.link.driver import TagInfo
from controller.link.numbers import NUMBER_TYPES, NumberType

_IDS, _ATTRIBUTES = ua.ObjectIds, ua.AttributeIds
NAMESPACES = f"ns=0;i={_IDS.Server_NamespaceArray}"
STATE_AND_LEVEL = f"ns=0;i={_IDS.Server_ServerStatus_State}", f"ns=0;i={_IDS.Server_ServiceLevel}"
OPERATION_LIMITS = (
    f"ns=0;i={_IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead}",
    f"ns=0;i={_IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite}",
)
DATA_TYPES: dict[object, NumberType] = {
    ua.NodeId(getattr(_IDS, name)): kind for name, kind in NUMBER_TYPES.items()
}
ANY_NUMBER = [ua.NodeId(ua.Int32(number)) for number in (_IDS.BaseDataType, _IDS.Number)]
DESCRIBED_BY = [_ATTRIBUTES[n] for n in ("DataType", "ValueRank", "AccessLevel", "UserAccessLevel")]

_NODE_ID = re.compile(r"(?:ns=(\d+);|nsu=(.+?);)?([isgb]=.+)", re.DOTALL)
_BARE = re.compile(r"(?!(?i:nsu?)\s*=|[isgb]=).+", re.DOTALL)
_FIX = 'write it like "ns=3;i=7" or "nsu=urn:plc;s=Name"'
_READ, _WRITE = 1, 2  # bits of AccessLevel


def node_id(tag: str, namespace: str | None, namespaces: Sequence[str]) -> ua.NodeId:
    """`namespace` is the plant's, `namespaces` the server's. Raises ValueError, with the fix."""
    match = _NODE_ID.fullmatch(tag)
    index, uri, identifier = match.groups() if match else (None, None, f"s={tag}")
    if index is None:
        uri = uri or namespace
        if uri is None:
            raise ValueError(f"it names no namespace, and the plant has none; {_FIX}")
        uri = uri if uri in namespaces else unquote(uri)
        if uri not in namespaces:
            raise ValueError(f"the server has no namespace {uri}; it has {', '.join(namespaces)}")
        index = namespaces.index(uri)
    if int(index) > 0xFFFF:
        raise ValueError(f"its namespace index is too large; {_FIX}")
    if identifier.startswith("s="):  # the library's parser would stop at a semicolon
        return ua.NodeId(ua.String(identifier[2:]), ua.Int16(int(index)), ua.NodeIdType.String)
    try:
        node = ua.NodeId.from_string(f"ns={index};{identifier}")
    except ua.UaError:
        raise ValueError(f"it is not a node id; {_FIX}") from None
    if isinstance(node.Identifier, int) and not 0 <= node.Identifier < 2**32:
        raise ValueError(f"its number is out of range; {_FIX}")
    return node


def tag_of(node: ua.NodeId, namespace: str | None, namespaces: Sequence[str]) -> str:
    """The reverse of `node_id`: bare where that is not ambiguous, and otherwise by URI."""
    index, name = node.NamespaceIndex, node.Identifier
    uri = namespaces[index] if index < len(namespaces) else ""
    if isinstance(name, str) and uri == namespace and _BARE.fullmatch(name):
        return name
    if isinstance(name, bytes):
        identifier = f"b={base64.b64encode(name).decode()}"
    else:
        identifier = (
            f"{'s' if isinstance(name, str) else 'i' if isinstance(name, int) else 'g'}={name}"
        )
    return f"nsu={uri.replace(';', '%3B')};{identifier}" if uri else f"ns={index};{identifier}"


def described(
    tag: str, namespace: str | None, namespaces: Sequence[str], *attributes: ua.DataValue
) -> TagInfo:
    """From the node's attributes, in the order of `DESCRIBED_BY`."""
    try:
        node_id(tag, namespace, namespaces)
    except ValueError as error:
        return TagInfo(str(error))
    status = (attributes[0].StatusCode or ua.StatusCode()).name
    if status in ("BadNodeIdUnknown", "BadNodeIdInvalid"):
        return TagInfo(
            "the server has no such tag; check its spelling and namespace with `steadyloop browse`"
        )
    if status == "BadAttributeIdInvalid":
        return TagInfo("it is a folder or an object; name the variable inside it")
    if status.startswith("Bad"):
        return TagInfo(
            f"its type cannot be read ({status}); check this user's rights on the server"
        )
    return rights(*attributes[1:])


def rights(*attributes: ua.DataValue) -> TagInfo:
    """From the last three of `DESCRIBED_BY`."""
    # An attribute that the server does not show counts as a scalar's rank, or as every right.
    rank, anyone, user = (n if isinstance(n, int) else -1 for n in map(value_of, attributes))
    readable = bool(anyone & user & _READ)
    return TagInfo("", rank >= 0, readable, bool(anyone & _WRITE), bool(user & _WRITE))


def value_of(data: ua.DataValue) -> object:
    return data.Value.Value if data.Value else None
