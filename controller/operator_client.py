"""A client of the operators' server, for `status`, `set`, `demo` and `excite`."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from asyncua import Client, ua

from controller.errors import InputError, SteadyloopError
from controller.security.session import secure

NAMESPACE = "urn:steadyloop"
DEFAULT_ENDPOINT = "opc.tcp://127.0.0.1:4841"
# A write of tuning, or a reload, is answered only once the laws have been designed.
TIMEOUT_S = 60.0
CONNECT_TIMEOUT_S = 10.0
_PER_REQUEST = 2000  # so that no request holds the server up for long
_GOOD = ua.StatusCode()
_TYPES = {
    ua.ObjectIds.Double: float,
    ua.ObjectIds.UInt64: int,
    ua.ObjectIds.Boolean: bool,
    ua.ObjectIds.String: str,
}
_NOT_THE_INPUT = (
    "BadTimeout",
    "BadResourceUnavailable",
    "BadTooManyOperations",
    "BadUserAccessDenied",
)


@dataclass(frozen=True)
class Credentials:
    certificate: Path
    private_key: Path
    trusted: Path  # the station's certificate, or a folder that holds it
    user: str
    password: str = field(repr=False)


class TagValue(NamedTuple):
    value: Any  # None if the status is Bad
    status: str


class Operator:
    def __init__(self, client: Client, namespace: int) -> None:
        self._client = client
        self._namespace = namespace

    async def signals(self) -> dict[str, dict[str, dict[str, str]]]:
        """By loop, then "cv", "mv" or "dv", then signal: its unit."""
        signals: dict[str, Any] = json.loads(await self.read("Station.Signals"))
        return signals

    async def units(self) -> list[dict[str, Any]] | None:
        """Who owns each unit of loops; None for a service without a standby."""
        text = await self.read("Station.Units")
        return None if text is None else json.loads(text)

    async def read(self, name: str) -> Any:
        return (await self.read_all([name]))[name].value

    async def read_all(self, names: Sequence[str]) -> dict[str, TagValue]:
        found: list[ua.DataValue] = []
        for start in range(0, len(names), _PER_REQUEST):
            ids = [self._id(name) for name in names[start : start + _PER_REQUEST]]
            found += await self._client.uaclient.read_attributes(ids, ua.AttributeIds.Value)
        return {
            name: TagValue(data.Value and data.Value.Value, (data.StatusCode or _GOOD).name)
            for name, data in zip(names, found, strict=True)
        }

    async def describe(self, name: str) -> tuple[type | None, str]:
        """The tag's type and unit. No type if there is no such tag."""
        attribute = ua.AttributeIds.DataType
        (data,) = await self._client.uaclient.read_attributes([self._id(name)], attribute)
        kind, unit = data.Value and data.Value.Value, await self.read(f"{name}.EngineeringUnits")
        return _TYPES.get(kind.Identifier) if kind else None, unit.DisplayName.Text if unit else ""

    async def write(self, name: str, value: float | bool | str) -> None:
        """A refusal raises SteadyloopError with the reason; InputError for a bad value."""
        data = ua.DataValue(ua.Variant(value))
        attribute = ua.AttributeIds.Value
        (status,) = await self._client.uaclient.write_attributes(
            [self._id(name)], [data], attribute
        )
        if status.is_good():
            return
        sources = [f"{name.partition('.')[0]}.LastRefusal", "Station.LastRefusal"]
        said = [str(tag.value) for tag in (await self.read_all(sources)).values()]
        reason = next((text for text in said if text.startswith(f"{name}: ")), f"{name}: refused")
        error = SteadyloopError if status.name in _NOT_THE_INPUT else InputError
        raise error(f"{reason} ({status.name})")

    def _id(self, name: str) -> ua.NodeId:
        return ua.NodeId(ua.String(name), ua.Int16(self._namespace))


@asynccontextmanager
async def operator(
    endpoint: str = DEFAULT_ENDPOINT, credentials: Credentials | None = None
) -> AsyncIterator[Operator]:
    """Raises SteadyloopError if the station cannot be reached, refuses the login, or goes away."""
    client = Client(endpoint, timeout=CONNECT_TIMEOUT_S, watchdog_intervall=TIMEOUT_S)
    try:
        if credentials:
            await secure(
                client, credentials.certificate, credentials.private_key, credentials.trusted
            )
            client.set_user(credentials.user)
            client.set_password(credentials.password)
        await client.connect()
    except (OSError, ua.UaError) as error:
        raise SteadyloopError(f"{endpoint}: {_why_not(error, credentials)}") from error
    try:
        namespaces = await client.get_namespace_array()
        if NAMESPACE not in namespaces:
            raise InputError(f"{endpoint}: is not a Steadyloop station; give its `opcua` address")
        assert client.uaclient.protocol
        client.uaclient.protocol.timeout = TIMEOUT_S
        yield Operator(client, namespaces.index(NAMESPACE))
    except (ConnectionError, TimeoutError, ua.UaError) as error:
        message = f"{endpoint}: no answer ({error!r}); a write may or may not have landed"
        raise SteadyloopError(message) from error
    finally:
        with suppress(OSError, ua.UaError):
            await client.disconnect()


def _why_not(error: Exception, credentials: Credentials | None) -> str:
    if isinstance(error, OSError):
        return "nothing answers; is `steadyloop run` running, and at this address?"
    if credentials is None:
        return f"no session ({error}); if the station is secure, give --user and --config"
    return (
        f"the login was refused ({type(error).__name__}); check the name and password, and that "
        f"{credentials.certificate} is in the station's trusted folder"
    )
