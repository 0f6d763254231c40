"""Users, their roles, and their passwords as scrypt hashes in a TOML file."""

import hashlib
import hmac
import re
import secrets
import threading
import time
import tomllib
import unicodedata
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import tomlkit

from controller.errors import InputError
from controller.security.files import write_private
from controller.text import read_text

VERSION = 1
PASSWORD_LENGTH = range(8, 257)
# After this many wrong passwords in a row, a name gets one try per pause.
FREE_ATTEMPTS = 5
PAUSE_S = 5.0
_MOST_STRANGERS = 4096
_SCHEME = "scrypt$16384$8$1"
_HASH = re.compile(re.escape(_SCHEME) + r"\$[0-9a-f]{32}\$[0-9a-f]{64}")


class Role(StrEnum):
    """Each may do all that those before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"


class User(NamedTuple):
    name: str
    role: Role

    def may(self, role: Role) -> bool:
        return list(Role).index(self.role) >= list(Role).index(role)


# Everyone, where security is "none".
ANONYMOUS = User("anonymous", Role.ENGINEER)


class Account(NamedTuple):
    role: Role
    password_hash: str


class Users:
    """Follows the file, so that a new, changed or removed user needs no restart."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._failures: dict[str, tuple[int, float]] = {}
        self._lock = threading.Lock()
        self._stamp: tuple[int, int] | None = None
        self._accounts: dict[str, Account] = {}

    def accounts(self) -> dict[str, Account]:
        """Raises InputError if the file is missing or wrong."""
        try:
            status = self.path.stat()
        except OSError as error:
            how = "add a user with `steadyloop user add NAME --role ROLE`"
            raise InputError(f"{self.path}: {error.strerror}; {how}") from error
        stamp = (status.st_ino, status.st_mtime_ns)
        if stamp != self._stamp:
            self._accounts, self._stamp = _parsed(self.path), stamp
        return self._accounts

    def find(self, name: str) -> User | None:
        """The user as of now, for a session that logged in earlier."""
        account = self._account(name)
        return User(name, account.role) if account else None

    def is_paused(self, name: str) -> bool:
        """Whether `verify` would refuse even the right password. Unknown names pause alike."""
        failures, last = self._failures.get(name[:65], (0, 0.0))
        return failures >= FREE_ATTEMPTS and time.monotonic() - last < PAUSE_S

    def verify(self, name: str, password: str) -> User | None:
        """Takes some 50 ms, whether or not the name exists."""
        with self._lock:
            if self.is_paused(name):
                return None
            account = self._account(name)
            # Unknown names also share a count, which bounds the work that they cause.
            if account or not self.is_paused(""):
                stored = account.password_hash if account else f"{_SCHEME}${'0' * 32}$"
                salt = bytes.fromhex(stored.split("$")[-2])
                if hmac.compare_digest(_hashed(password, salt), stored) and account:
                    self._failures.pop(name, None)
                    return User(name, account.role)
                if name and not account:
                    self._count_failure("")
            self._count_failure(name[:65])
            return None

    def _count_failure(self, name: str) -> None:
        self._failures[name] = self._failures.pop(name, (0, 0.0))[0] + 1, time.monotonic()
        if len(self._failures) > len(self._accounts) + _MOST_STRANGERS:
            del self._failures[next(n for n in self._failures if n and n not in self._accounts)]

    def add(self, name: str, role: Role, password: str) -> None:
        """Also changes the role and password of a user who exists."""
        if not re.fullmatch(r"\w[\w.@-]{0,63}", name) or name == ANONYMOUS.name:
            raise InputError(
                f"{name!r} cannot name a user; use up to 64 letters, digits or . @ - _"
            )
        if len(password) not in PASSWORD_LENGTH:
            raise InputError(
                f"a password needs {PASSWORD_LENGTH[0]} to {PASSWORD_LENGTH[-1]} characters"
            )
        others = self.accounts() if self.path.exists() else {}
        self._save(others | {name: Account(role, _hashed(password, secrets.token_bytes(16)))})

    def remove(self, name: str) -> None:
        accounts = dict(self.accounts())
        if accounts.pop(name, None) is None:
            raise InputError(f"{self.path}: has no user {name!r}")
        self._save(accounts)

    def _account(self, name: str) -> Account | None:
        try:
            return self.accounts().get(name)
        except InputError:
            return None  # a broken file admits nobody

    def _save(self, accounts: dict[str, Account]) -> None:
        users = {name: a._asdict() | {"role": a.role.value} for name, a in accounts.items()}
        write_private(self.path, tomlkit.dumps({"version": VERSION, "user": users}).encode())
        self._stamp = None


def _hashed(password: str, salt: bytes) -> str:
    typed = unicodedata.normalize("NFC", password).encode(errors="replace")
    digest = hashlib.scrypt(typed, salt=salt, n=16384, r=8, p=1, dklen=32)
    return f"{_SCHEME}${salt.hex()}${digest.hex()}"


def _parsed(path: Path) -> dict[str, Account]:
    how = "write it with `steadyloop user add`"
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not TOML ({error}); {how}") from error
    users = document.get("user", {})
    if document.get("version") != VERSION or not isinstance(users, dict):
        raise InputError(f"{path}: is not a users file of version {VERSION}; {how}")
    accounts = {}
    for name, entry in users.items():
        if not isinstance(entry, dict) or entry.get("role") not in tuple(Role):
            raise InputError(f"{path}: user.{name}.role must be one of {', '.join(Role)}")
        if not _HASH.fullmatch(str(entry.get("password_hash"))):
            raise InputError(f"{path}: user.{name}.password_hash is not a hash; {how}")
        accounts[name] = Account(Role(entry["role"]), entry["password_hash"])
    return accounts
