"""Subscriptions. asyncua keeps their timers and sequence numbers; the items are the station's."""

import asyncio
import itertools
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.subscription_service import SubscriptionService

from controller.station.opcua.event_filter import ItemRefused
from controller.station.opcua.events import CONDITION_ID, Fields, server_event
from controller.station.opcua.monitored_items import DataItem, EventItem
from controller.station.opcua.nodes import status_code
from controller.station.time_slices import in_slices

MAX_SUBSCRIPTIONS = 1000
MAX_MONITORED_ITEMS = 200_000  # of all clients together
MAX_EVENT_ITEMS = 10  # in one subscription
INTERVALS_MS = (20.0, 3_600_000.0)  # the shortest and longest between two messages
FIELDS_PER_MESSAGE = 10_000  # a message is encoded in one go, and nothing else runs meanwhile
KEPT_FOR_REPUBLISH = 100  # messages

_NO_SUCH_ITEM = status_code("BadMonitoredItemIdInvalid")


class Subscription(InternalSubscription):
    def __init__(self, asked: ua.CreateSubscriptionParameters, user: str, **arguments: Any) -> None:
        # asyncua names a logger after the id that it sees here, and Python never frees a logger.
        nameless: dict[str, Any] = arguments | {"data": ua.CreateSubscriptionResult()}
        super().__init__(**nameless, publishing_enabled=asked.PublishingEnabled)
        self.data, self.user = arguments["data"], user
        self.items: dict[int, DataItem | EventItem] = {}
        self.event_items: dict[int, EventItem] = {}
        self._space = arguments["aspace"]
        self._most_notifications = asked.MaxNotificationsPerPublish or FIELDS_PER_MESSAGE
        self._ids = itertools.count(1)
        self._reporting: OrderedDict[int, None] = OrderedDict()  # items with something to report
        vars(self)["monitored_item_srv"] = self  # asyncua calls the next two methods on that

    def delete_all_monitored_items(self) -> None:
        for id in list(self.items):
            self.delete_item(id)

    async def trigger_statuschange(self, code: ua.StatusCode) -> None:
        await self.enqueue_statuschange(code)

    def create_item(self, request: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
        target: Any = request.ItemToMonitor
        id, node = next(self._ids), self._space.get(target.NodeId)
        ready = partial(self._ready, id)
        item: DataItem | EventItem
        try:
            if node is None or target.AttributeId not in node.attributes:
                raise ItemRefused("BadAttributeIdInvalid" if node else "BadNodeIdUnknown")
            if target.AttributeId != ua.AttributeIds.EventNotifier:
                item = DataItem(self._space, request, ready)
            elif len(self.event_items) < MAX_EVENT_ITEMS:
                item = self.event_items[id] = EventItem(request, ready)
            else:
                raise ItemRefused("BadTooManyMonitoredItems")
        except ItemRefused as error:
            return ua.MonitoredItemCreateResult(error.status, FilterResult=error.details)
        self.items[id] = item
        item.set_mode(request.MonitoringMode)
        return ua.MonitoredItemCreateResult(ua.StatusCode(), ua.UInt32(id), *self._revised(item))

    def modify_item(self, request: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
        if not (item := self.items.get(request.MonitoredItemId)):
            return ua.MonitoredItemModifyResult(_NO_SUCH_ITEM)
        try:
            item.configure(request.RequestedParameters)
        except ItemRefused as error:
            return ua.MonitoredItemModifyResult(error.status, FilterResult=error.details)
        return ua.MonitoredItemModifyResult(ua.StatusCode(), *self._revised(item))

    def set_item_mode(self, mode: ua.MonitoringMode, id: int) -> ua.StatusCode:
        if id not in self.items:
            return _NO_SUCH_ITEM
        self._reporting.pop(id, None)
        self.items[id].set_mode(mode)
        return ua.StatusCode()

    def delete_item(self, id: int) -> ua.StatusCode:
        self._reporting.pop(id, None)
        self.event_items.pop(id, None)
        item = self.items.pop(id, None)
        if isinstance(item, DataItem):
            item.close()
        return ua.StatusCode() if item else _NO_SUCH_ITEM

    def has_published_results(self) -> bool:
        return self._has_more() or super().has_published_results()

    async def publish_results(self, requestdata: Any = None) -> bool:
        """What does not fit one message follows at once, while the client asks for more."""
        published = more = await super().publish_results(requestdata)
        while more and self._has_more():
            await asyncio.sleep(0)
            more = self._has_more() and await super().publish_results()
        return published

    def _pop_publish_result(self) -> ua.PublishResult:
        room, count = FIELDS_PER_MESSAGE, self._most_notifications
        while self._has_more() and room > 0 and count > 0:
            id = next(iter(self._reporting))
            item = self.items[id]
            notification, size = item.pop()
            if isinstance(notification, ua.EventFieldList):
                self._triggered_events.setdefault(id, []).append(notification)
            else:
                self._triggered_datachanges.setdefault(id, []).append(notification)
            room, count = room - size, count - 1
            if not item.queue:
                del self._reporting[id]
        result = super()._pop_publish_result()
        result.MoreNotifications = self._has_more()
        return result

    def _has_more(self) -> bool:
        return self._publishing_enabled and bool(self._reporting)

    def _ready(self, id: int) -> None:
        if id in self.items and self.items[id].mode == ua.MonitoringMode.Reporting:
            self._reporting[id] = None

    def _revised(self, item: DataItem | EventItem) -> tuple[Any, Any]:
        return self.data.RevisedPublishingInterval, item.queue_size


class Subscriptions(SubscriptionService):
    subscriptions: dict[int, Subscription]  # type: ignore[assignment]

    async def create(
        self,
        asked: ua.CreateSubscriptionParameters,
        user: str,
        session: ua.NodeId,
        send: Callable[..., Any],
        next_request: Callable[..., Any] | None,
    ) -> ua.CreateSubscriptionResult:
        if len(self.subscriptions) >= MAX_SUBSCRIPTIONS:
            raise ServiceError(ua.StatusCodes.BadTooManySubscriptions)
        self._sub_id_counter += 1
        id = self._sub_id_counter
        keep_alive = self._clamp_keep_alive_count(asked.RequestedMaxKeepAliveCount)
        revised: Any = (
            min(max(INTERVALS_MS[0], asked.RequestedPublishingInterval), INTERVALS_MS[1]),
            max(self._clamp_lifetime_count(asked.RequestedLifetimeCount), 3 * keep_alive),
            keep_alive,
        )
        subscription = self.subscriptions[id] = Subscription(
            asked,
            user,
            data=ua.CreateSubscriptionResult(ua.UInt32(id), *revised),
            aspace=self.aspace,
            callback=send,
            session_id=session,
            request_callback=next_request,
            delete_callback=lambda: self.subscriptions.pop(id, None),
            no_acks_limit=KEPT_FOR_REPUBLISH,
        )
        await subscription.start()
        return subscription.data

    async def create_items(
        self, subscription: Subscription, requests: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        room = MAX_MONITORED_ITEMS - sum(len(each.items) for each in self.subscriptions.values())
        no_room = ua.MonitoredItemCreateResult(status_code("BadTooManyMonitoredItems"))
        results = [
            subscription.create_item(request) if n < room else no_room
            async for n, request in in_slices(enumerate(requests))
        ]
        if subscription.data.SubscriptionId not in self.subscriptions:  # it has expired meanwhile
            subscription.delete_all_monitored_items()
        return results

    async def report(self, alarm: Fields) -> None:
        condition = alarm[CONDITION_ID].Value
        self._conditions[condition] = alarm
        if not alarm["Retain"].Value:
            del self._conditions[condition]
        items = [item for each in self.subscriptions.values() for item in each.event_items.values()]
        async for item in in_slices(items):
            item.offer(alarm)

    async def refresh(self, items: list[EventItem]) -> None:
        """Sends every listed alarm again, between two events that no filter stops (part 9, 4.5)."""
        for item in items:
            item.put(server_event(ua.ObjectIds.RefreshStartEventType))
            async for condition in in_slices(list(self._conditions)):
                if alarm := self._conditions.get(condition):
                    item.offer(alarm)
            item.put(server_event(ua.ObjectIds.RefreshEndEventType))
