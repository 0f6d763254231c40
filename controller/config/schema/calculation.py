"""The keys `value` and `inputs` of a calculated signal."""

from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from pydantic import ValidationInfo, WrapValidator

from controller.config import values
from controller.config.errors import KeyProblem
from controller.config.schema.flags import Flag, quality_key
from controller.config.schema.scale import Scaling, scale_key
from controller.config.schema.table import Table, as_table, checked, context_of, key
from controller.config.schema.types import Interval, PlantTag, Switch
from controller.models.expression import FUNCTIONS, NAME

MAX_INPUTS = 20


class InputTable(Table):
    """An input of a calculated signal."""

    tag: PlantTag = key("Its node on the plant's server", example='"FT1.PV"')
    scale: Scaling | None = scale_key()
    quality: Flag | None = quality_key()
    range: Interval | None = key("A reading outside is bad", None)
    constant: Switch = key("It is set by hand, so it may stand still or be forced", False)


def _input(value: object, _: object, info: ValidationInfo) -> InputTable:
    table = value if isinstance(value, dict) else {"tag": values.tag(value)}
    return InputTable.model_validate(table, context=context_of(info))


def _inputs(value: object, handler: Any) -> Any:
    data = as_table(value)
    if not 0 < len(data) <= MAX_INPUTS:
        raise ValueError(f'needs 1 to {MAX_INPUTS} entries, as in {{ feed = "FT2.PV" }}')
    fix = "use up to 64 letters, digits and _, start with a letter, and avoid a function's name"
    misnamed = [
        KeyProblem((name,), f"cannot stand in an expression; {fix}")
        for name in data
        if name in FUNCTIONS or len(name) > 64 or not NAME.fullmatch(name)
    ]
    return checked(data, handler, list(data), {}, misnamed)


if TYPE_CHECKING:
    _Input = InputTable
else:  # the JSON Schema must offer both spellings
    _Input = Annotated[PlantTag | InputTable, WrapValidator(_input)]
Inputs: TypeAlias = Annotated[dict[str, _Input], WrapValidator(_inputs)]
