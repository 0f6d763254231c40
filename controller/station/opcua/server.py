"""Sets up, starts and stops the server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from asyncua import Server, ua
from asyncua.server import binary_server_asyncio

from controller.operator_client import NAMESPACE
from controller.security.certificates import read_identity
from controller.station.listening import listening
from controller.station.opcua.access import GuardedServer
from controller.station.opcua.history import MAX_NODES
from controller.station.opcua.nodes import Nodes, standard_id
from controller.station.opcua.paging import MAX_CONTINUATION_POINTS
from controller.station.opcua.processor import Processor
from controller.station.opcua.publisher import Publisher
from controller.station.opcua.requests import MAX_MESSAGE_BYTES, Requests
from controller.station.station import Station

MAX_CONNECTIONS = 200
SERVICE_LEVEL_EVERY_S = 0.5
_Id, _Type = ua.ObjectIds, ua.VariantType
_LIMITS = {
    _Id.Server_ServerCapabilities_MaxBrowseContinuationPoints: ua.Variant(
        MAX_CONTINUATION_POINTS, _Type.UInt16
    ),
    _Id.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData: ua.Variant(
        MAX_NODES, _Type.UInt32
    ),
}


@asynccontextmanager
async def serve_opcua(station: Station, tasks: asyncio.TaskGroup) -> AsyncIterator[None]:
    vars(binary_server_asyncio)["UaProcessor"] = Processor  # it has no other way to choose one
    guarded = GuardedServer(station)
    server = Server(iserver=guarded)
    server.product_uri, server.manufacturer_name = "urn:steadyloop", "Steadyloop"
    await server.init()
    product = server.product_uri, server.manufacturer_name, "Steadyloop", version("steadyloop")
    await server.set_build_info(*product, "", ua.get_win_epoch())
    for node, limit in _LIMITS.items():
        await server.write_attribute_value(standard_id(node), ua.DataValue(limit))
    server.set_endpoint(station.settings.opcua)
    server.set_server_name("Steadyloop")
    server.allow_remote_admin(False)
    server.limits.max_message_size = MAX_MESSAGE_BYTES
    guarded.max_connections = MAX_CONNECTIONS
    await _secure(server, station)

    space = guarded.aspace
    nodes = space._nodes = Nodes(space._nodes, station, await server.register_namespace(NAMESPACE))
    guarded.requests = Requests(guarded, nodes, station)
    await _show_service_level(server, station)
    with listening("opcua", station.settings.opcua):
        await server.start()
    publishing = tasks.create_task(Publisher(guarded.subscription_service, nodes, station).run())
    rating = tasks.create_task(_keep_service_level(server, station))
    try:
        yield
    finally:
        rating.cancel()
        publishing.cancel()
        if clock := guarded.time_task:  # or stopping would wait out its second
            clock.cancel()
            guarded.time_task = None
        await server.stop()


async def _keep_service_level(server: Server, station: Station) -> None:
    while True:
        await asyncio.sleep(SERVICE_LEVEL_EVERY_S)
        await _show_service_level(server, station)


async def _show_service_level(server: Server, station: Station) -> None:
    """Clients of a pair choose the higher. Below 200 is degraded; at 1 they would hang up."""
    peers = station.standby.peers if station.standby else None
    here = [
        view.scanning and (peers is None or peers.status(name).epoch > 0)
        for name, view in station.loops.items()
    ]
    level = ua.Variant(255 if all(here) else 100 + 100 * sum(here) // len(here), _Type.Byte)
    await server.write_attribute_value(standard_id(_Id.Server_ServiceLevel), ua.DataValue(level))


async def _secure(server: Server, station: Station) -> None:
    settings, policy = station.settings, ua.SecurityPolicyType
    if not settings.secure:
        await server.set_application_uri("urn:steadyloop:station")
        server.set_security_policy([policy.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        return
    assert settings.certificate
    assert settings.private_key
    identity = read_identity(settings.certificate, settings.private_key)
    await server.set_application_uri(identity.uri)
    await server.load_certificate(identity.certificate, "der")
    await server.load_private_key(identity.private_key, format="der")
    server.set_security_policy(
        [
            policy.Basic256Sha256_SignAndEncrypt,
            policy.Aes128Sha256RsaOaep_SignAndEncrypt,
            policy.Aes256Sha256RsaPss_SignAndEncrypt,
        ]
    )
    server.set_identity_tokens([ua.UserNameIdentityToken])
