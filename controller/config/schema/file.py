"""The top of a configuration file."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import SkipValidation

from controller.config import values
from controller.config.schema.connections import PlantTable, StationTable
from controller.config.schema.loop import LoopTable
from controller.config.schema.standby import StandbyTable
from controller.config.schema.table import Context, key
from controller.config.schema.types import Versioned, named

MAX_LOOPS = 10_000


def _loop_name(name: str, _: Context) -> None:
    if values.name(name) == "Station":
        raise ValueError("the service's own tags use the name Station; choose another")


class ConfigFile(Versioned):
    """A Steadyloop configuration."""

    # The loader checks these tables one by one, so that a fault in one hides none in another.
    station: SkipValidation[StationTable] | None = key("The operators' side of the service", None)
    plant: (
        Annotated[dict[str, SkipValidation[PlantTable]], named(MAX_LOOPS, "add a [plant.NAME]")]
        | None
    ) = key("The plants' servers, by name", None)
    loop: Annotated[
        dict[str, SkipValidation[LoopTable]], named(MAX_LOOPS, "add a [loop.NAME]", _loop_name)
    ] = key("The loops, by name")
    standby: SkipValidation[StandbyTable] | None = key("A hot standby on other hosts", None)

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        if context.live:
            yield "station", 'the service needs [station], with security = "none" on loopback'
            yield "plant", "the service needs a [plant.NAME], with its endpoint and security"
        yield "loop", "add a [loop.NAME]; `steadyloop init` writes an example"
