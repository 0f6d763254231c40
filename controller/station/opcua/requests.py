"""A client's reads, writes, browsing and method calls, carried out as its user."""

from typing import TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer

from controller.loop.requests import Refusal
from controller.security.users import User
from controller.station.opcua.events import alarm_id
from controller.station.opcua.history import HistoryReader
from controller.station.opcua.nodes import Nodes, access_level, standard_id, status_code
from controller.station.station import Station
from controller.station.time_slices import in_slices

MAX_ITEMS = 10_000  # in one request, as the server advertises
# An answer is encoded in one go, and nothing else runs meanwhile.
MAX_MESSAGE_BYTES = 16 * 1024**2
MAX_REFERENCES = 50_000
MAX_PATH = 16  # steps in a browse path
_ACKNOWLEDGE = standard_id(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)

T = TypeVar("T")


class Requests:
    def __init__(self, server: InternalServer, nodes: Nodes, station: Station) -> None:
        self._server = server
        self._nodes = nodes
        self._station = station
        self.history = HistoryReader(nodes, station)

    def read(self, user: User, items: list[ua.ReadValueId]) -> list[ua.DataValue]:
        """All as of one moment. What is asked for twice is worked out once."""
        distinct = {(item.NodeId, item.AttributeId): item for item in items}
        found = {key: self._read(user, item) for key, item in distinct.items()}
        values = [found[item.NodeId, item.AttributeId] for item in items]
        contents = (value.Value.Value for value in values if value.Value)
        if sum(len(c) for c in contents if isinstance(c, str | bytes)) > MAX_MESSAGE_BYTES:
            raise ServiceError(ua.StatusCodes.BadResponseTooLarge)
        return values

    async def write(self, user: User, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        writes = [
            (
                self._nodes.name_of(item.NodeId) or item.NodeId.to_string(),
                item.Value.Value.Value if item.Value.Value else None,
            )
            for item in items
        ]
        malformed = [self._malformed(item) for item in items]
        sound = []
        async for write, refusal in in_slices(zip(writes, malformed, strict=True)):
            if refusal:
                self._station.commands.refused(user, *write, refusal)
            else:
                sound.append(write)
        outcomes = iter(await self._station.write_all(user, sound))
        return [_status(refusal or next(outcomes)) for refusal in malformed]

    async def browse(self, items: list[ua.BrowseDescription]) -> list[ua.BrowseResult]:
        results, room = [], MAX_REFERENCES
        async for item in in_slices(items):
            if room > 0:
                results += self._server.view_service.browse(
                    ua.BrowseParameters(NodesToBrowse=[item])
                )
                room -= len(results[-1].References)
            else:
                results.append(ua.BrowseResult(status_code("BadNoContinuationPoints")))
        return results

    def translate(self, path: ua.BrowsePath) -> ua.BrowsePathResult:
        if not 0 < (steps := len(path.RelativePath.Elements or ())) <= MAX_PATH:
            status = "BadQueryTooComplex" if steps else "BadNothingToDo"
            return ua.BrowsePathResult(status_code(status))
        return self._server.view_service.translate_browsepaths_to_nodeids([path])[0]

    async def call(self, user: User, item: ua.CallMethodRequest) -> ua.CallMethodResult:
        if item.MethodId != _ACKNOWLEDGE:
            return (await self._server.method_service.call([item]))[0]
        id = alarm_id(item.InputArguments[0].Value if item.InputArguments else None)
        refusal = await self._station.write(user, "Station.AcknowledgeAlarm", id)
        return ua.CallMethodResult(_status(refusal))

    def _read(self, user: User, item: ua.ReadValueId) -> ua.DataValue:
        """A tag's value needs no node."""
        name = self._nodes.name_of(item.NodeId)
        if name and (tag := self._station.tags.find(name)):
            if item.AttributeId == ua.AttributeIds.Value:
                return self._nodes.value(name)
            if item.AttributeId == ua.AttributeIds.UserAccessLevel:
                writable = tag.role is not None and user.may(tag.role)
                return ua.DataValue(access_level(writable, self._nodes.has_history(name)))
        return self._server.aspace.read_attribute_value(item.NodeId, item.AttributeId)

    def _malformed(self, item: ua.WriteValue) -> Refusal | None:
        standard = self._nodes.name_of(item.NodeId) is None and item.NodeId in self._nodes
        if standard or item.AttributeId != ua.AttributeIds.Value:
            return Refusal("BadUserAccessDenied", "only the value of a tag can be written")
        if item.IndexRange:
            return Refusal("BadIndexRangeNoData", "a tag is not an array")
        if item.Value.StatusCode is not None and not item.Value.StatusCode.is_good():
            return Refusal("BadWriteNotSupported", "a value must be written with a Good status")
        return None


def _status(refusal: Refusal | None) -> ua.StatusCode:
    return status_code(refusal.status if refusal else "Good")


def within_limit(items: list[T] | None) -> list[T]:
    if len(items or ()) > MAX_ITEMS:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)
    return items or []
