"""Decides who gets a session, and as which user. asyncua's defaults admit too much."""

import time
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
from controller.station.opcua.session import ClientSession
from controller.station.opcua.subscriptions import Subscriptions
from controller.station.rate_limit import RateLimit
from controller.station.station import Station

_NOBODY = SessionUser()


class Authenticator(UserManager):
    """Makes nobody Admin, so asyncua refuses every client's change to the address space."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._failures = RateLimit(per_second=0.1, burst=10)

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
        # Checking a password holds up the station for 50 ms, and a client may retry for ever.
        client = repr((certificate, username if users.find(username or "") else None))
        if not reason and not self._failures.take(client):
            reason = "too many failed logins; wait ten seconds"
        if not reason and (user := users.verify(username or "", password or "")):
            self._failures.give_back(client)
            self._note(user.name, "logged in over OPC UA")
            return SessionUser(UserRole.User, user.name)
        # What was typed as an unknown name may well be a password.
        known = users.find(username or "")
        self._note(known.name if known else "", f"refused: {reason or 'wrong name or password'}")
        return None

    def current_user(self, admitted: SessionUser) -> User:
        """The user as the users file has it now, so that a removal or demotion acts at once."""
        users = self._station.users
        user = users.find(admitted.name or "") if users else ANONYMOUS
        if user is None:
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied)
        return user

    def _note(self, user: str, message: str) -> None:
        self._station.ledger.note(Event(time.time(), "login", user=user, message=message))


class GuardedServer(InternalServer):
    requests: Requests  # set once the address space exists
    subscription_service: Subscriptions

    def __init__(self, station: Station) -> None:
        self.authenticator = Authenticator(station)
        super().__init__(user_manager=self.authenticator)
        self.subscription_service = Subscriptions(self.aspace, self)

    def create_session(
        self, name: str, user: SessionUser = _NOBODY, external: bool = False
    ) -> InternalSession:
        if external:
            return ClientSession(self, name, self.requests, self.authenticator.current_user)
        return super().create_session(name, user)

    def register_server(self, *_: Any, **__: Any) -> None:
        """asyncua lets anyone register, without a session."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
