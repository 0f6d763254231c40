"""The OPC UA server around a site."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import NoReturn

from asyncua import Server
from asyncua.common.callback import CallbackType, ServerItemCallback

from plant_emulator import wire
from plant_emulator.address_space import NAMESPACE, TagService
from plant_emulator.errors import cannot_listen
from plant_emulator.security import Security, open_to_all, secure
from plant_emulator.site import ServerFaults, Site
from plant_emulator.standard_nodes import trim_standard_nodes

PUBLISH_EVERY_S = 0.1
CATCH_UP_EVERY_S = 5.0


async def _repeat(action: Callable[[], Awaitable[None]], every_s: float) -> NoReturn:
    while True:
        await asyncio.sleep(every_s)
        await action()


def _delay_replies(server: Server, faults: ServerFaults) -> None:
    async def delay(event: ServerItemCallback, _: object) -> None:
        if faults.reply_delay_s and event.is_external:
            await asyncio.sleep(faults.reply_delay_s)

    # A slow write lands first and is answered late: the case that a timeout cannot tell apart.
    for moment in (CallbackType.PostRead, CallbackType.PostWrite):
        server.subscribe_server_callback(moment, delay)


@asynccontextmanager
async def serving(
    site: Site, host: str, port: int, security: Security | None, backup: bool = False
) -> AsyncIterator[str]:
    """Serve the site, and give the endpoint's URL. Raises OSError if it cannot listen."""
    wire.install()
    server = Server()
    server.set_server_name("Steadyloop plant emulator")
    trim_standard_nodes(server)
    await server.init()
    address = f"[{host}]" if ":" in host else host
    server.set_endpoint(f"opc.tcp://{address}:{port}")
    if security:
        await secure(server, security)
    else:
        await open_to_all(server)
    faults = site.backup if backup else site.server
    index = await server.register_namespace(NAMESPACE)
    service = TagService(server.iserver.aspace, site, index, faults)
    server.iserver.attribute_service = service
    _delay_replies(server, faults)
    try:
        await server.start()
    except OSError as error:
        raise cannot_listen(f"{address}:{port}", error) from None
    assert server.bserver is not None
    try:
        async with asyncio.TaskGroup() as group:
            chores = [
                group.create_task(_repeat(service.publish, PUBLISH_EVERY_S)),
                group.create_task(_repeat(site.catch_up, CATCH_UP_EVERY_S)),
            ]
            yield f"opc.tcp://{address}:{server.bserver.port}"
            for chore in chores:
                chore.cancel()
    finally:
        # Stopping asyncua's own clock task would wait out its one-second sleep.
        if server.iserver.time_task:
            server.iserver.time_task.cancel()
            server.iserver.time_task = None
        await server.stop()
