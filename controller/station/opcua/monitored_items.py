"""What a subscriber watches, and which changes it is told of (OPC UA part 4, 5.13.1 and 7.22).

asyncua's own items accept any filter and fail on it later, and measure a deadband from the last
sample, which hides a slow drift.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; `ua` has a subclass

from controller.station.opcua.event_filter import EventFilter, ItemRefused
from controller.station.opcua.events import SERVER, Fields, server_event
from controller.station.opcua.nodes import standard_id

# Changes of one tag that wait for a subscriber. They pile up for as long as a client that has
# vanished keeps its session.
USUAL_QUEUE = 10
LONGEST_QUEUE = 100
EVENT_QUEUE = 10_000  # whatever is asked, so that a ConditionRefresh fits

_Mode, _Trigger, _Deadband = ua.MonitoringMode, ua.DataChangeTrigger, ua.DeadbandType
_NUMERIC = {standard_id(n) for n in range(ua.ObjectIds.SByte, ua.ObjectIds.Double + 1)}
_OVERFLOW_BITS = 0x480  # of a status code: some changes before this one were dropped


class DataItem:
    """An attribute of a node; usually a tag's value."""

    def __init__(
        self, space: AddressSpace, request: ua.MonitoredItemCreateRequest, ready: Callable[[], None]
    ) -> None:
        """Calls `ready` when it has something to report. Raises ItemRefused."""
        self._space, self._ready = space, ready
        self._node = request.ItemToMonitor.NodeId
        self._attribute: Any = request.ItemToMonitor.AttributeId
        self.mode = _Mode.Disabled
        self.queue: deque[ua.DataValue] = deque()
        self._last_queued: ua.DataValue | None = None
        self.configure(request.RequestedParameters)
        _, self._callback = space.add_datachange_callback(self._node, self._attribute, self._notify)

    def configure(self, asked: ua.MonitoringParameters) -> None:
        """Raises ItemRefused, and then nothing has changed."""
        self._filter = self._checked(asked.Filter)
        self._handle, self._discard_oldest = asked.ClientHandle, asked.DiscardOldest
        self.queue_size = min(asked.QueueSize or USUAL_QUEUE, LONGEST_QUEUE)
        self._trim()
        self._sample(self._read(self._attribute))

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        self.mode = mode
        if mode == _Mode.Disabled:
            self.queue.clear()
            self._last_queued = None
        self._sample(self._read(self._attribute))

    def resend(self) -> None:
        if not self.queue:
            self._last_queued = None
            self._sample(self._read(self._attribute))

    def pop(self) -> tuple[ua.MonitoredItemNotification, int]:
        """The oldest notification, and its size in fields. A long text counts as several."""
        value = self.queue.popleft()
        text = _content(value)
        size = 4 + (len(text) // 100 if isinstance(text, str) else 0)
        return ua.MonitoredItemNotification(self._handle, value), size

    def close(self) -> None:
        self._space.delete_datachange_callback(self._callback)

    async def _notify(self, _: int, value: ua.DataValue) -> None:
        self._sample(value)

    def _sample(self, value: ua.DataValue) -> None:
        if self.mode != _Mode.Disabled and self._has_changed(value):
            self._last_queued = value
            self.queue.append(value)
            self._trim()
        if self.queue:
            self._ready()

    def _trim(self) -> None:
        """The newest value always stays."""
        while len(self.queue) > self.queue_size:
            del self.queue[0 if self._discard_oldest else -2]
            if self.queue_size > 1:
                after_gap = 0 if self._discard_oldest else -1
                value = self.queue[after_gap]
                code = (value.StatusCode or ua.StatusCode()).value | _OVERFLOW_BITS
                self.queue[after_gap] = replace(value, StatusCode=ua.StatusCode(ua.UInt32(code)))

    def _has_changed(self, value: ua.DataValue) -> bool:
        last, trigger, deadband = self._last_queued, self._filter.Trigger, self._filter.DeadbandType
        if last is None or last.StatusCode != value.StatusCode:
            return True
        if trigger == _Trigger.Status:
            return False
        by_time = trigger == _Trigger.StatusValueTimestamp and deadband == _Deadband.None_
        if by_time and last.SourceTimestamp != value.SourceTimestamp:
            return True
        old, new = _content(last), _content(value)
        if old == new or (old != old and new != new):
            return False
        if deadband == _Deadband.None_ or not (_is_finite(old) and _is_finite(new)):
            return True
        scale = self._span() / 100 if deadband == _Deadband.Percent else 1
        return bool(abs(new - old) > self._filter.DeadbandValue * scale)

    def _checked(self, asked: Any) -> DataChangeFilter:
        if not asked:
            return DataChangeFilter(_Trigger.StatusValue)
        if self._attribute != ua.AttributeIds.Value or isinstance(asked, ua.EventFilter):
            raise ItemRefused("BadFilterNotAllowed")
        if not isinstance(asked, DataChangeFilter):
            raise ItemRefused("BadMonitoredItemFilterUnsupported")
        kind, size = asked.DeadbandType, asked.DeadbandValue
        if kind == _Deadband.None_:
            return asked
        if _content(self._read(ua.AttributeIds.DataType)) not in _NUMERIC:
            raise ItemRefused("BadFilterNotAllowed")
        absolute = kind == _Deadband.Absolute and 0 <= size < math.inf
        if not (absolute or (kind == _Deadband.Percent and 0 <= size <= 100 and self._span())):
            raise ItemRefused("BadDeadbandFilterInvalid")
        return asked

    def _span(self) -> float:
        """Of the tag's EURange as it is now; 0 if it has none."""
        node = ua.NodeId(ua.String(f"{self._node.Identifier}.EURange"), self._node.NamespaceIndex)
        found = _content(self._space.read_attribute_value(node, ua.AttributeIds.Value))
        return float(found.High - found.Low) if found else 0.0

    def _read(self, attribute: ua.AttributeIds) -> ua.DataValue:
        return self._space.read_attribute_value(self._node, attribute)


class EventItem:
    """The events of the Server object."""

    queue_size = EVENT_QUEUE

    def __init__(self, request: ua.MonitoredItemCreateRequest, ready: Callable[[], None]) -> None:
        """Calls `ready` when it has something to report. Raises ItemRefused."""
        if request.ItemToMonitor.NodeId != SERVER:
            raise ItemRefused("BadNotReadable")
        self._ready = ready
        self.mode = _Mode.Disabled
        self.queue: deque[Fields] = deque()
        self.configure(request.RequestedParameters)

    def configure(self, asked: ua.MonitoringParameters) -> None:
        """Raises ItemRefused, and then nothing has changed."""
        wanted: Any = asked.Filter
        if not isinstance(wanted, ua.EventFilter):
            raise ItemRefused("BadFilterNotAllowed" if wanted else "BadMonitoredItemFilterInvalid")
        self._filter, self._handle = EventFilter(wanted), asked.ClientHandle

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        self.mode = mode
        if mode == _Mode.Disabled:
            self.queue.clear()
        if self.queue:
            self._ready()

    def offer(self, alarm: Fields) -> None:
        if self._filter.passes(alarm):
            self.put(alarm)

    def put(self, event: Fields) -> None:
        """Whatever the filter says."""
        if self.mode == _Mode.Disabled:
            return
        self.queue.append(event)
        if len(self.queue) > self.queue_size:
            self.queue.popleft()
            self.queue[0] = server_event(ua.ObjectIds.EventQueueOverflowEventType)
        self._ready()

    def pop(self) -> tuple[ua.EventFieldList, int]:
        """The oldest notification, and its size in fields."""
        fields = self._filter.selected(self.queue.popleft())
        return ua.EventFieldList(self._handle, fields), len(fields)


def _content(value: ua.DataValue) -> Any:
    return value.Value.Value if value.Value else None


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
