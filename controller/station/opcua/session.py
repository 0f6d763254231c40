"""A client's session: it acts as its user, and only on its own subscriptions."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User as SessionUser
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from controller.security.users import User
from controller.station.opcua.monitored_items import DataItem
from controller.station.opcua.nodes import standard_id, status_code
from controller.station.opcua.paging import Pages
from controller.station.opcua.requests import Requests, within_limit
from controller.station.opcua.subscriptions import Subscription, Subscriptions
from controller.station.time_slices import in_slices

# Each with its number of arguments: a subscription, and then one of its items.
_REFRESH = {
    standard_id(ua.ObjectIds.ConditionType_ConditionRefresh): 1,
    standard_id(ua.ObjectIds.ConditionType_ConditionRefresh2): 2,
}
_NO_SUCH_SUBSCRIPTION = status_code("BadSubscriptionIdInvalid")


class ClientSession(InternalSession):
    subscription_service: Subscriptions

    def __init__(
        self,
        server: InternalServer,
        name: str,
        requests: Requests,
        current_user: Callable[[SessionUser], User],
    ) -> None:
        super().__init__(server, server.aspace, server.subscription_service, name)
        self._requests = requests
        self._pages = Pages()
        self._user: Callable[[], User] = lambda: current_user(self.user)
        # asyncua counts its tokens up, and hands a session to whoever names its token.
        self.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        self.external = True
        server.register_external_session(self)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return self._requests.read(self._user(), within_limit(params.NodesToRead))

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return await self._requests.write(self._user(), within_limit(params.NodesToWrite))

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        results = await self._requests.browse(within_limit(params.NodesToBrowse))
        return self._pages.first(results, params.RequestedMaxReferencesPerNode)

    async def browse_next(self, params: ua.BrowseNextParameters) -> list[ua.BrowseResult]:
        self._user()
        release = params.ReleaseContinuationPoints
        return [self._pages.next(at, release) for at in within_limit(params.ContinuationPoints)]

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        self._user()
        return await self._requests.history.read(params)

    async def translate_browsepaths_to_nodeids(
        self, params: list[ua.BrowsePath]
    ) -> list[ua.BrowsePathResult]:
        return [self._requests.translate(path) async for path in in_slices(within_limit(params))]

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        user = self._user()
        return [
            ua.CallMethodResult(await self._refresh(item))
            if item.MethodId in _REFRESH
            else await self._requests.call(user, item)
            async for item in in_slices(within_limit(params))
        ]

    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        return await self.subscription_service.create(
            params, self._user().name, self.session_id, callback, request_callback
        )

    async def delete_subscriptions(self, ids: list[int]) -> list[ua.StatusCode]:
        return await super().delete_subscriptions(self._own_ids(ids))

    async def set_publishing_mode(
        self, params: ua.SetPublishingModeParameters
    ) -> list[ua.StatusCode]:
        params.SubscriptionIds = self._own_ids(params.SubscriptionIds)
        return await super().set_publishing_mode(params)

    async def transfer_subscriptions(  # type: ignore[override]
        self, params: ua.TransferSubscriptionsParameters, callback: Any
    ) -> list[ua.TransferResult]:
        """To a new session of the same user. `callback` is a method of its connection."""
        user, results = self._user().name, []
        for id in within_limit(params.SubscriptionIds):
            subscription = self.subscription_service.subscriptions.get(id)
            if subscription is None or subscription.user != user:
                refusal = status_code("BadUserAccessDenied") if subscription else None
                results.append(ua.TransferResult(refusal or _NO_SUCH_SUBSCRIPTION))
                continue
            one = ua.TransferSubscriptionsParameters([id])
            results += await super().transfer_subscriptions(one, callback)
            # asyncua would go on waiting for the old connection's publish requests.
            subscription.pub_request_callback = callback.__self__.get_publish_request
            async for item in in_slices(list(subscription.items.values())):
                if params.SendInitialValues and isinstance(item, DataItem):
                    item.resend()
        return results

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        subscription, items = self._own(params.SubscriptionId), within_limit(params.ItemsToCreate)
        return await self.subscription_service.create_items(subscription, items)

    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        subscription, items = self._own(params.SubscriptionId), within_limit(params.ItemsToModify)
        return [subscription.modify_item(item) async for item in in_slices(items)]

    async def set_monitoring_mode(
        self, params: ua.SetMonitoringModeParameters
    ) -> list[ua.StatusCode]:
        subscription, ids = self._own(params.SubscriptionId), within_limit(params.MonitoredItemIds)
        return [
            subscription.set_item_mode(params.MonitoringMode, id) async for id in in_slices(ids)
        ]

    async def delete_monitored_items(
        self, params: ua.DeleteMonitoredItemsParameters
    ) -> list[ua.StatusCode]:
        subscription = self._own(params.SubscriptionId)
        return [subscription.delete_item(id) for id in params.MonitoredItemIds or ()]

    def republish(self, params: ua.RepublishParameters) -> ua.NotificationMessage:
        return self._own(params.SubscriptionId).republish(params.RetransmitSequenceNumber)

    def publish(
        self, acks: Iterable[ua.SubscriptionAcknowledgement] | None = None
    ) -> tuple[int, list[ua.StatusCode]]:
        """A subscriber need never read again, so this is where a removed one loses the session."""
        try:
            self._user()
        except ServiceError:
            self._closing = asyncio.create_task(self.close_session())
            raise ServiceError(ua.StatusCodes.BadSessionClosed) from None
        return super().publish(acks)

    async def _refresh(self, call: ua.CallMethodRequest) -> ua.StatusCode:
        ids = [argument.Value for argument in call.InputArguments or ()]
        if len(ids) != _REFRESH[call.MethodId] or not all(isinstance(id, int) for id in ids):
            return status_code("BadInvalidArgument")
        if not self._owns(ids[0]):
            return _NO_SUCH_SUBSCRIPTION
        items = self._own(ids[0]).event_items
        if ids[1:] and ids[1] not in items:
            return status_code("BadMonitoredItemIdInvalid")
        await self.subscription_service.refresh([items[id] for id in ids[1:] or items])
        return ua.StatusCode()

    def _owns(self, id: int) -> bool:
        subscription = self.subscription_service.subscriptions.get(id)
        return subscription is not None and subscription.session_id == self.session_id

    def _own(self, id: int) -> Subscription:
        if not self._owns(id):
            raise ServiceError(_NO_SUCH_SUBSCRIPTION.value)
        return self.subscription_service.subscriptions[id]

    def _own_ids(self, ids: Iterable[int] | None) -> list[Any]:
        """Another session's become 0, which no subscription has."""
        return [id if self._owns(id) else 0 for id in ids or ()]
