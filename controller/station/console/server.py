"""Puts the console together, and serves it at the configured address."""

import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from urllib.parse import urlsplit

from aiohttp import web
from cryptography import x509

from controller.config.settings import StationSettings
from controller.errors import InputError
from controller.security.certificates import read_certificate
from controller.station.console import assets, guards
from controller.station.console.background import BoundedExecutor
from controller.station.console.future import FutureApi
from controller.station.console.job_api import JobApi
from controller.station.console.jobs import Jobs
from controller.station.console.live import LiveApi
from controller.station.console.login import session_routes, signed_in
from controller.station.console.models import ModelApi
from controller.station.console.monitoring import Monitoring
from controller.station.console.past import PastApi
from controller.station.console.sessions import Sessions
from controller.station.console.writes import Writes
from controller.station.listening import listening
from controller.station.station import Station


@asynccontextmanager
async def serve_console(station: Station) -> AsyncIterator[None]:
    """Serves `station.settings.console`, which must be set."""
    settings = station.settings
    address = urlsplit(settings.console or "")
    tls = _tls(settings) if address.scheme == "https" else None
    names = {"localhost", address.hostname or "", *(_certified_names(settings) if tls else ())}
    sessions = Sessions(station.users, station.ledger.note)
    app = web.Application(
        client_max_size=guards.MAX_BODY_BYTES,
        middlewares=[
            guards.refusals_as_json,
            guards.rate_limited(),
            guards.same_site_only(names),
            signed_in(sessions),
        ],
    )
    app.on_response_prepare.append(guards.add_headers)
    slots = {"queries": 16, "downloads": 4, "scrapes": 4, "forecasts": 16, "previews": 4}
    executors = [BoundedExecutor(name, count) for name, count in slots.items()]
    queries, downloads, scrapes, forecasts, previews = executors
    writes, jobs = Writes(station), Jobs()
    app.add_routes(assets.routes)
    app.add_routes(session_routes(sessions))
    app.add_routes(writes.routes())
    app.add_routes(LiveApi(station, writes).routes())
    app.add_routes(FutureApi(station, forecasts, previews).routes())
    app.add_routes(PastApi(station, queries, downloads).routes())
    app.add_routes(JobApi(station, writes, jobs).routes())
    app.add_routes(ModelApi(station, writes, jobs, queries).routes())
    app.add_routes(Monitoring(station, scrapes).routes())

    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
    async with AsyncExitStack() as stack:
        for executor in executors:
            stack.callback(executor.close)
        stack.push_async_callback(jobs.close)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        with listening("console", address.geturl()):
            await web.TCPSite(runner, address.hostname, address.port, ssl_context=tls).start()
        yield


def _tls(settings: StationSettings) -> ssl.SSLContext:
    assert settings.certificate
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # The empty password keeps OpenSSL from prompting for one.
        context.load_cert_chain(settings.certificate, settings.private_key, password="")
    except OSError as error:
        raise InputError(
            f"station.console: https needs {settings.certificate} and {settings.private_key} "
            "as a certificate and its key, both in PEM form and without a passphrase"
        ) from error
    return context


def _certified_names(settings: StationSettings) -> list[str]:
    assert settings.certificate
    extensions = read_certificate(settings.certificate).extensions
    with suppress(x509.ExtensionNotFound):
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return [name.lower() for name in names.get_values_for_type(x509.DNSName)]
    return []
