"""The key `scale`, of any tag that holds raw numbers."""

from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from pydantic import ValidationInfo, WrapValidator

from controller.config import values
from controller.config.schema.table import Table, context_of, key
from controller.config.schema.types import PAIR, read_by
from controller.loop.scale import Scale


def _ends(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"must be two numbers, as in [0, 100], not {values.shown(value)}")
    first, last = map(values.number, value)
    if not abs(last - first) > 1 / values.MAX_MAGNITUDE:
        raise ValueError(f"must be two different numbers, not {values.shown(value)}")
    return first, last


_Ends: TypeAlias = Annotated[tuple[float, float], read_by(_ends, PAIR)]


class ScaleTable(Table):
    """Two raw numbers, and what they stand for."""

    raw: _Ends = key("Two numbers as the tag holds them", example="[0, 27648], as in the tag")
    to: _Ends = key("The same two in engineering units", example="[0, 100], in engineering units")


def _scale(value: object, _: object, info: ValidationInfo) -> Scale:
    if not isinstance(value, dict):
        example = "{ raw = [0, 27648], to = [0, 100] }"
        raise ValueError(f"must be a table such as {example}, not {values.shown(value)}")
    table = ScaleTable.model_validate(value, context=context_of(info))
    (raw_low, low), (raw_high, high) = sorted(zip(table.raw, table.to, strict=True))
    return Scale(raw_low, raw_high, low, high)


if TYPE_CHECKING:
    Scaling: TypeAlias = Scale
else:  # the JSON Schema must show the table
    Scaling = Annotated[ScaleTable, WrapValidator(_scale)]


def scale_key() -> Any:
    return key(
        "For a tag that holds [raw counts](plant-link.md#raw-counts): "
        "`{ raw = [0, 27648], to = [0, 100] }`",
        None,
    )
