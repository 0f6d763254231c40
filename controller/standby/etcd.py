"""The few calls of etcd's JSON gateway that an election needs.

The standard library's client runs on a thread of its own, so the event loop never waits for it.
"""

import asyncio
import base64
import http.client
import json
import ssl
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from controller.config.settings import StandbySettings
from controller.errors import SteadyloopError

Json: TypeAlias = dict[str, Any]

# etcd takes 128 operations in a transaction, those of a nested one added, and 1.5 MiB.
MAX_OPERATIONS = 64
_MAX_NESTED = 32
_MAX_REPLY_BYTES = 256 * 1024**2


class EtcdError(SteadyloopError):
    """Its message is the reason, in words for the operator. The request may yet have landed."""


class Entry(NamedTuple):
    text: str
    modified: int  # a revision
    lease: int


class Listing(NamedTuple):
    entries: dict[str, Entry]
    keys: int  # under the prefix, whenever they were modified
    revision: int


class Etcd:
    """Keys are relative to the cluster's prefix. Every call may raise EtcdError."""

    def __init__(self, settings: StandbySettings) -> None:
        self._settings = settings
        self._prefix = f"/steadyloop/{settings.cluster}/"
        self._endpoints = list(settings.etcd)
        self._connection: http.client.HTTPConnection | None = None
        self._thread = ThreadPoolExecutor(1, "etcd")

    async def revision(self) -> int:
        """Like every read here it is linearizable: only a majority can answer it."""
        reply = await self._call("kv/range", {"key": _encoded(self._prefix)})
        return int(reply["header"]["revision"])

    async def listing(self, since: int) -> Listing:
        """The keys modified after revision `since`."""
        end = self._prefix[:-1] + chr(ord("/") + 1)
        span = {"key": _encoded(self._prefix), "range_end": _encoded(end)}
        reply = await self._call("kv/range", span | {"min_mod_revision": since + 1})
        entries = {
            _decoded(kv["key"]).removeprefix(self._prefix): Entry(
                _decoded(kv.get("value", "")),
                int(kv["mod_revision"]),
                int(kv.get("lease", 0)),
            )
            for kv in reply.get("kvs", ())
        }
        return Listing(entries, int(reply.get("count", 0)), int(reply["header"]["revision"]))

    async def grant(self, seconds: int) -> tuple[int, int]:
        """A lease and its seconds, which etcd raises to its own minimum."""
        reply = await self._call("lease/grant", {"TTL": seconds})
        return int(reply["ID"]), int(reply["TTL"])

    async def renew(self, lease: int) -> int:
        """The seconds that it now has; 0 if it had ended."""
        return int((await self._call("lease/keepalive", {"ID": str(lease)})).get("TTL", 0))

    async def remaining(self, lease: int) -> int:
        """Its whole seconds, rounded down; negative once it is gone."""
        return int((await self._call("lease/timetolive", {"ID": str(lease)})).get("TTL", 0))

    async def revoke(self, lease: int) -> None:
        await self._call("lease/revoke", {"ID": str(lease)})

    async def commit(self, transactions: Sequence[Json]) -> list[bool]:
        """Returns whose conditions held. No two may touch the same key, or depend on each other."""
        held: list[bool] = []
        while batch := transactions[len(held) : len(held) + _MAX_NESTED]:
            reply = await self._call("kv/txn", {"success": [{"request_txn": t} for t in batch]})
            held += [r["response_txn"].get("succeeded", False) for r in reply["responses"]]
        return held

    def put(self, key: str, text: str, lease: int = 0) -> Json:
        return {"request_put": self._key(key) | {"value": _encoded(text), "lease": str(lease)}}

    def delete(self, key: str) -> Json:
        return {"request_delete_range": self._key(key)}

    def created_at(self, key: str, revision: int) -> Json:
        """A condition. A key that is absent has revision 0."""
        return self._key(key) | {"target": "CREATE", "create_revision": revision}

    def modified_at(self, key: str, revision: int) -> Json:
        return self._key(key) | {"target": "MOD", "mod_revision": revision}

    def close(self) -> None:
        self._thread.submit(self._hang_up)
        self._thread.shutdown(wait=False)

    def _key(self, key: str) -> Json:
        return {"key": _encoded(self._prefix + key)}

    async def _call(self, path: str, body: Json) -> Json:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._ask, path, body)

    def _ask(self, path: str, body: Json) -> Json:
        """Each endpoint in turn, the one that last answered first."""
        failures = []
        for _ in range(len(self._endpoints)):
            try:
                return self._post(path, body)
            except (OSError, http.client.HTTPException, ValueError) as error:
                self._hang_up()
                failures.append(f"{self._endpoints[0]}: {_explained(error)}")
                self._endpoints.append(self._endpoints.pop(0))
        raise EtcdError("; ".join(sorted(failures)))

    def _post(self, path: str, body: Json) -> Json:
        reused = self._connection is not None
        connection = self._connection = self._connection or self._connect()
        # A member without a leader then refuses at once, and the next one is asked.
        headers = {"Content-Type": "application/json", "Grpc-Metadata-Hasleader": "true"}
        try:
            connection.request("POST", f"/v3/{path}", json.dumps(body).encode(), headers)
            response = connection.getresponse()
        except (ConnectionError, ssl.SSLEOFError):
            if not reused:
                raise
            self._hang_up()  # closed while idle; whatever is sent here is safe to repeat
            return self._post(path, body)
        try:
            reply = json.loads(response.read(_MAX_REPLY_BYTES))
            found: Json = reply.get("result", reply)  # a stream wraps its answers
        except (ValueError, AttributeError):
            raise ValueError(f"HTTP {response.status}, and not etcd's v3 gateway") from None
        if "header" not in found:
            error = found["error"] if isinstance(found.get("error"), dict) else found
            raise ValueError(str(error.get("message", f"HTTP {response.status}"))[:200])
        return found

    def _connect(self) -> http.client.HTTPConnection:
        settings, address = self._settings, urlsplit(self._endpoints[0])
        # A dead member must leave time to renew the lease at another.
        host, timeout_s = address.hostname or "", settings.lease_s / 3
        if address.scheme == "http":
            return http.client.HTTPConnection(host, address.port, timeout_s)
        return http.client.HTTPSConnection(
            host, address.port, timeout=timeout_s, context=_tls_context(settings)
        )

    def _hang_up(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


def transaction(conditions: Sequence[Json], operations: Sequence[Json]) -> Json:
    return {"compare": conditions, "success": operations}


def _tls_context(settings: StandbySettings) -> ssl.SSLContext:
    """Read anew for each connection, so that renewed certificates need no restart."""
    context = ssl.create_default_context(cafile=settings.authority)
    # Python 3.13 changed both defaults. Strict checks refuse what plain `openssl req -x509` makes.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if settings.certificate:
        context.load_cert_chain(settings.certificate, settings.private_key, password="")
    return context


def _explained(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check standby.authority"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check standby.certificate and private_key"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return str(error) or type(error).__name__


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _decoded(text: str) -> str:
    return base64.b64decode(text).decode(errors="replace")
