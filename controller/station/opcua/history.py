"""HistoryRead of raw values (OPC UA Part 11), from the journal."""

import asyncio
import math
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.errors import SteadyloopError
from controller.journal.export import reporting_damage, series
from controller.journal.history import History
from controller.station.opcua.nodes import Nodes, status_code
from controller.station.station import Station
from controller.station.tags import Tag

MAX_NODES = 100  # in one request
MAX_VALUES = 5000  # in one answer, shared among its nodes
_TICK_S = 1e-6  # the resolution of a client's times
_POINT = struct.Struct("<ddI??")


class _Query(NamedTuple):
    """What is left to read. It is its own continuation point, so the server keeps nothing."""

    start: float  # included
    end: float  # not included
    most: int  # values in a page; 0 leaves it to the server
    backwards: bool
    bounds: bool


class HistoryReader:
    def __init__(self, nodes: Nodes, station: Station) -> None:
        self._nodes = nodes
        self._station = station
        self._one_at_a_time = asyncio.Lock()  # more threads would starve the event loop

    async def read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        items = params.NodesToRead or []
        if not 0 < len(items) <= MAX_NODES:
            codes = ua.StatusCodes
            raise ServiceError(codes.BadTooManyOperations if items else codes.BadNothingToDo)
        if params.ReleaseContinuationPoints:
            return [ua.HistoryReadResult() for _ in items]
        room = MAX_VALUES // len(items)
        return [await self._read(item, params.HistoryReadDetails, room) for item in items]

    async def _read(
        self, item: ua.HistoryReadValueId, details: object, room: int
    ) -> ua.HistoryReadResult:
        name = self._nodes.name_of(item.NodeId) or ""
        tag = self._station.tags.find(name)
        if item.NodeId not in self._nodes:
            return _refused("BadNodeIdUnknown")
        if not (tag and self._nodes.has_history(name)):
            return _refused("BadHistoryOperationUnsupported")
        point = item.ContinuationPoint
        query = _resumed(point) if point else _asked(details)
        if isinstance(query, str):
            return _refused(query)
        async with self._one_at_a_time:
            try:
                return await asyncio.to_thread(_page, self._station.settings.data, tag, query, room)
            except SteadyloopError:
                return _refused("BadDataLost")


def _asked(details: object) -> _Query | str:
    """The query, or the status that refuses it."""
    if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
        return "BadHistoryOperationUnsupported"
    start, end, count = _time(details.StartTime), _time(details.EndTime), details.NumValuesPerNode
    if start is not None and end is not None:
        end = end + _TICK_S if end == start else end
    elif count and start is not None:
        end = math.inf
    elif count and end is not None:
        start, end = end, -math.inf
    else:
        return "BadHistoryOperationInvalid"
    return _Query(start, end, count, end < start, details.ReturnBounds)


def _resumed(point: bytes) -> _Query | str:
    if len(point) == _POINT.size:
        query = _Query(*_POINT.unpack(point))
        if all(map(_is_date, query[: 1 if math.isinf(query.end) else 2])):
            return query
    return "BadContinuationPointInvalid"


def _is_date(time: float) -> bool:
    return ua.get_win_epoch().timestamp() < time <= datetime(9999, 12, 31, tzinfo=UTC).timestamp()


def _time(given: datetime | None) -> float | None:
    """OPC UA's earliest date stands for none, and its latest for ever."""
    if given is None or given.year <= 1601:
        return None
    return min(given.replace(tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)).timestamp()


def _page(folder: Path, tag: Tag, query: _Query, room: int) -> ua.HistoryReadResult:
    size = min(query.most or room, room)
    with reporting_damage(folder), History(folder) as history:
        found = list(islice(_values(history, tag, query), size + 1))
    point = None
    if len(found) > size:
        # A bound may lie past the end.
        start = (max if query.backwards else min)(found.pop()[0], query.end)
        point = _POINT.pack(*query._replace(start=start))
    status = status_code("Good" if found else "GoodNoData")
    data = ua.HistoryData([_data_value(tag, time, cell) for time, cell in found])
    return ua.HistoryReadResult(status, point, data)


def _values(history: History, tag: Tag, query: _Query) -> Iterator[tuple[float, str | None]]:
    """Times and cells. None stands for a bound that the journal does not have."""
    start, end, _, backwards, bounds = query
    loop, _, column = tag.name.partition(".")

    def onwards(time: float, backwards: bool) -> Iterator[tuple[float, str | None]]:
        for at, cells in series(history, loop, time, backwards):
            # As the tag does, the output shows the applied value while nothing is written.
            spare = column.removesuffix("Output") + "Applied" if column.endswith(".Output") else ""
            yield at, cells.get(column) or cells.get(spare, "")

    if bounds and start != end:
        before = next(onwards(start, not backwards), (start, None))
        if before[0] != start or before[1] is None:
            yield before
    inside = onwards(start, backwards)
    yield from takewhile(lambda value: value[0] > end if backwards else value[0] < end, inside)
    if bounds and math.isfinite(end):
        yield next(onwards(end, backwards), (end, None))


def _data_value(tag: Tag, time: float, cell: str | None) -> ua.DataValue:
    if cell is None or (tag.type is float and not cell):
        value, status = ua.Variant(), "BadBoundNotFound" if cell is None else "Bad"
    else:
        value, status = ua.Variant(tag.type(cell)), "Good"
    at = ua.DateTime.fromtimestamp(time, UTC)
    return ua.DataValue(value, status_code(status), SourceTimestamp=at, ServerTimestamp=at)


def _refused(status: str) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(status_code(status))
