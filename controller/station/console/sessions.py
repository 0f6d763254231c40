"""Who is asking: logins, and the sessions that they open. Nothing here outlives the station."""

import asyncio
import hmac
import secrets
import time
from base64 import b64decode
from collections.abc import Callable
from dataclasses import dataclass

from controller.errors import InputError
from controller.journal.ledger import Event
from controller.security.users import ANONYMOUS, PAUSE_S, Account, User, Users
from controller.station.console.wire import RefusedError
from controller.station.rate_limit import RateLimit

IDLE_S = 30 * 60.0  # an open page keeps its session busy
LIFETIME_S = 12 * 3600.0
MOST_PER_USER = 32
_MOST_ENDED = 1000


@dataclass
class _Session:
    name: str
    password_hash: str  # a new password ends the session
    opened_at: float
    used_at: float


class Sessions:
    def __init__(
        self,
        users: Users | None,
        audit: Callable[[Event], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Without users, security is off and everyone is the anonymous engineer."""
        self._users = users
        self._audit = audit
        self._clock = clock
        self._sessions: dict[str, _Session] = {}
        self._ended: dict[str, str] = {}  # by token: why
        self._failures = RateLimit(per_second=0.1, burst=10, clock=clock)
        self._secret = secrets.token_bytes(32)

    async def identify(self, token: str, authorization: str, address: str) -> User:
        """By a session's token or, for scripts, by HTTP Basic credentials."""
        if self._users is None:
            return ANONYMOUS
        if not authorization:
            if user := self._resume(token):
                return user
            if not token:
                raise RefusedError(401, "sign in first")
            why = self._ended.get(token, "the station has restarted")
            raise RefusedError(401, f"your session has ended: {why}", ended=True)
        # Hashing a password takes 50 ms, so credentials that have passed get a session too.
        token = hmac.digest(self._secret, authorization.encode(errors="replace"), "sha256").hex()
        return self._resume(token) or await self._open(token, *_credentials(authorization), address)

    async def sign_in(self, name: str, password: str, address: str) -> tuple[str, User]:
        """Returns the new session's token."""
        token = secrets.token_urlsafe(32)
        return token, await self._open(token, name, password, address)

    def sign_out(self, token: str, address: str) -> None:
        if session := self._sessions.get(token):
            self._end(token, "you signed out")
            self._note(session.name, f"signed out from {address}")

    async def _open(self, token: str, name: str, password: str, address: str) -> User:
        if self._users is None:
            raise RefusedError(409, 'there are no logins while security is "none"')
        if not self._failures.take(address):
            raise RefusedError(429, "too many failed logins; wait ten seconds and try again")
        account = self._account(name)
        if self._users.is_paused(name):
            self._note(name if account else "(unknown)", f"login refused from {address}: paused")
            said = "too many wrong passwords for this user, so this one was not checked"
            raise RefusedError(429, f"{said}; wait {PAUSE_S:g} seconds and try again")
        user = await asyncio.to_thread(self._users.verify, name, password)
        if not (user and account):
            # An unknown name may well be a password that was typed into the wrong field.
            self._note(name if account else "(unknown)", f"login refused from {address}")
            raise RefusedError(401, "the user or the password is wrong")
        self._failures.give_back(address)
        self._note(name, f"signed in from {address}")
        own = [key for key, session in self._sessions.items() if session.name == name]
        if len(own) >= MOST_PER_USER:
            oldest = min(own, key=lambda key: self._sessions[key].used_at)
            self._end(oldest, "this user has signed in at too many other places")
        self._sessions[token] = _Session(name, account.password_hash, self._clock(), self._clock())
        return user

    def _resume(self, token: str) -> User | None:
        session, now = self._sessions.get(token), self._clock()
        if session is None:
            return None
        account = self._account(session.name)
        if account is None or account.password_hash != session.password_hash:
            self._end(token, "the password was changed, or the user removed")
        elif now - session.opened_at > LIFETIME_S:
            self._end(token, f"a session lasts at most {LIFETIME_S / 3600:g} hours")
        elif now - session.used_at > IDLE_S:
            self._end(token, f"it was not used for {IDLE_S / 60:g} minutes")
        else:
            session.used_at = now
            return User(session.name, account.role)
        return None

    def _end(self, token: str, why: str) -> None:
        del self._sessions[token]
        self._ended[token] = why
        if len(self._ended) > _MOST_ENDED:
            del self._ended[next(iter(self._ended))]

    def _account(self, name: str) -> Account | None:
        assert self._users
        try:
            return self._users.accounts().get(name)
        except InputError:
            return None  # a broken file admits nobody

    def _note(self, name: str, message: str) -> None:
        self._audit(Event(time.time(), "login", subject="console", user=name, message=message))


def _credentials(authorization: str) -> tuple[str, str]:
    scheme, _, encoded = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            name, _, password = b64decode(encoded).decode().partition(":")
            return name, password
    except ValueError:
        pass
    raise RefusedError(401, "only HTTP Basic credentials in UTF-8 are accepted")
