"""Who gets a session, and as whom it acts. Each class closes a gap in asyncua's defaults."""

import asyncio
import secrets
import time
from collections.abc import Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User as SessionUser
from asyncua.crypto.permission_rules import UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager

from controller.journal.ledger import Event
from controller.security import trust
from controller.security.users import ANONYMOUS, User
from controller.station.opcua.requests import Requests
from controller.station.station import Station

# Changes of one tag that wait for a subscriber. They pile up for as long as a client that has
# vanished keeps its session, and asyncua would keep 10,000.
USUAL_QUEUE = 10
LONGEST_QUEUE = 100
_NOBODY = SessionUser()


class Doorman(UserManager):
    """Makes nobody Admin, so asyncua refuses every client's change to the address space."""

    def __init__(self, station: Station) -> None:
        self._station = station

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> SessionUser | None:
        """`certificate` is the secure channel's. asyncua also admits channels that have none."""
        users, settings = self._station.users, self._station.settings
        if users is None:
            return SessionUser(UserRole.User, ANONYMOUS.name)
        assert settings.certificate
        assert settings.trusted
        # Whoever holds the station's own key, as `status --config` does, needs no other.
        is_own = not trust.objection(settings.certificate, certificate, may_have_expired=True)
        reason = "" if is_own else trust.objection(settings.trusted, certificate)
        if not reason and (user := users.verify(username or "", password or "")):
            self._note(user.name, "logged in over OPC UA")
            return SessionUser(UserRole.User, user.name)
        # What was typed as an unknown name may well be a password.
        known = users.find(username or "")
        self._note(known.name if known else "", f"refused: {reason or 'wrong name or password'}")
        return None

    def present(self, admitted: SessionUser) -> User:
        """With the role of this moment: a user who was removed or demoted has no grace."""
        users = self._station.users
        user = users.find(admitted.name or "") if users else ANONYMOUS
        if user is None:
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied)
        return user

    def _note(self, user: str, message: str) -> None:
        self._station.ledger.note(Event(time.time(), "login", user=user, message=message))


class GuardedServer(InternalServer):
    requests: Requests  # set once the address space exists

    def __init__(self, station: Station) -> None:
        self.doorman = Doorman(station)
        super().__init__(user_manager=self.doorman)

    def create_session(
        self, name: str, user: SessionUser = _NOBODY, external: bool = False
    ) -> InternalSession:
        return _ClientSession(self, name) if external else super().create_session(name, user)

    def register_server(self, *_: Any, **__: Any) -> None:
        """asyncua lets anyone register, without a session."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)


class _ClientSession(InternalSession):
    iserver: GuardedServer

    def __init__(self, server: GuardedServer, name: str) -> None:
        super().__init__(server, server.aspace, server.subscription_service, name)
        # asyncua counts its tokens up, and hands a session to whoever names its token.
        self.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        self.external = True
        server.register_external_session(self)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return self.iserver.requests.read(self._user(), params.NodesToRead or [])

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return await self.iserver.requests.write(self._user(), params.NodesToWrite or [])

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        return await self.iserver.requests.call(self._user(), params or [])

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        for item in params.ItemsToCreate or []:
            if item.ItemToMonitor.AttributeId != ua.AttributeIds.EventNotifier:
                asked = item.RequestedParameters
                asked.QueueSize = ua.UInt32(min(asked.QueueSize or USUAL_QUEUE, LONGEST_QUEUE))
        return await super().create_monitored_items(params)

    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        for item in params.ItemsToModify or []:
            asked = item.RequestedParameters  # here asyncua takes 0 for no limit at all
            asked.QueueSize = ua.UInt32(min(asked.QueueSize or LONGEST_QUEUE, LONGEST_QUEUE))
        return await super().modify_monitored_items(params)

    def publish(
        self, acks: Iterable[ua.SubscriptionAcknowledgement] | None = None
    ) -> tuple[int, list[ua.StatusCode]]:
        """A subscriber need never read again, so this is where a removed one is shown out."""
        try:
            self._user()
        except ServiceError:
            self._closing = asyncio.create_task(self.close_session())
            raise ServiceError(ua.StatusCodes.BadSessionClosed) from None
        return super().publish(acks)

    def _user(self) -> User:
        return self.iserver.doorman.present(self.user)
