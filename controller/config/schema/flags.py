"""A tag that says yes or no: a flag, or a mode with the values that mean yes."""

from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from pydantic import ValidationInfo, WrapValidator

from controller.config import values
from controller.config.schema.table import Table, context_of, key
from controller.config.schema.types import NUMBER, PlantTag, read_by
from controller.config.settings import Availability

MAX_STATES = 100


class AvailableTable(Table):
    """A tag, and the values of it that mean yes."""

    tag: PlantTag = key("The tag, such as a mode's", example='"TC302.MODE"')
    is_: Annotated[
        tuple[float, ...],
        read_by(lambda v: values.numbers(v, MAX_STATES), {"type": "array", "items": NUMBER}),
    ] = key("Its values that mean yes", example="[4, 5]")


def _flag(value: object, _: object, info: ValidationInfo) -> Availability:
    if not isinstance(value, dict):
        return Availability(tag=values.tag(value))
    table = AvailableTable.model_validate(value, context=context_of(info))
    return Availability(tag=table.tag, states=table.is_)


if TYPE_CHECKING:
    Flag: TypeAlias = Availability
else:  # the JSON Schema must offer both spellings
    Flag = Annotated[PlantTag | AvailableTable, WrapValidator(_flag)]


def quality_key() -> Any:
    return key(
        "A tag that is true while the reading is good, or "
        '`{ tag = "AT7.FAULT", is = [0] }`. See [quality tags](plant-link.md#quality-tags)',
        None,
    )
