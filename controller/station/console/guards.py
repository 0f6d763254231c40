"""What every request passes through: who may be asking, how often, and how refusals look."""

import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from controller.errors import SteadyloopError
from controller.station.console.wire import RefusedError, reply
from controller.station.rate_limit import RateLimit

MAX_BODY_BYTES = 64 * 1024
PROBES = ("/healthz", "/readyz")
SAFE_METHODS = ("GET", "HEAD")

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "steadyloop",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


@web.middleware
async def refusals_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RefusedError as error:
        return reply({"error": str(error), **error.details}, error.http_status)
    except SteadyloopError as error:
        return reply({"error": str(error)}, 503)
    except web.HTTPRequestEntityTooLarge:
        return reply({"error": f"the body is larger than {MAX_BODY_BYTES // 1024} KiB"}, 413)
    except web.HTTPClientError as error:
        return reply({"error": error.reason.lower()}, error.status)


def same_site_only(host_names: Collection[str]) -> Middleware:
    """Keeps other sites' pages out, whether or not there is a login.

    The Host check defeats DNS rebinding, by which a foreign name comes to mean this machine.
    A bare address cannot be rebound, so any will do.
    """

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in PROBES and not _is_ours(request.host, host_names):
            raise RefusedError(
                403,
                "the console does not answer to this host name; use its IP address, "
                "the name in station.console or a name in the station's certificate",
            )
        if request.method not in SAFE_METHODS and _is_foreign(request):
            raise RefusedError(403, "a page from another site cannot make changes")
        return await handler(request)

    return middleware


def _is_ours(host: str, names: Collection[str]) -> bool:
    try:
        address = urlsplit(f"//{host}")
        if address.hostname not in names:
            ipaddress.ip_address(address.hostname or "")
        return address.port != 0 and address.netloc == host and "@" not in host
    except ValueError:  # also from a port that is no number
        return False


def _is_foreign(request: web.Request) -> bool:
    """Browsers always send Origin with a change; scripts send neither header."""
    ours = f"{request.scheme}://{request.host}".lower()
    return (
        request.headers.get("Origin", ours).lower() != ours
        or request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
    )


def rate_limited() -> Middleware:
    # Separate buckets, so that a flood of reads cannot stand in the way of a change.
    reads, changes = RateLimit(per_second=100, burst=400), RateLimit(per_second=20, burst=100)

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        limit = reads if request.method in SAFE_METHODS else changes
        if request.path not in PROBES and not limit.take(request.remote or ""):
            raise RefusedError(429, "too many requests from this address; slow down")
        return await handler(request)

    return middleware
