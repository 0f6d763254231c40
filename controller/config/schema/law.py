"""A table for each law of the catalogue, made from the keys that the law declares."""

import operator
from functools import partial, reduce
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import GetPydanticSchema, ValidationInfo, WrapValidator, create_model

from controller.config import values
from controller.config.errors import KeyProblem
from controller.config.schema.table import Context, Table, as_table, context_of, fail, key
from controller.config.schema.types import NUMBER, TEXT, read_in_context
from controller.config.tuning import read_key
from controller.laws.catalogue import LAWS
from controller.laws.keys import Key, Kind, Per, keys_of

_JSON_TYPES: dict[Kind, dict[str, Any]] = {
    Kind.NUMBER: NUMBER,
    Kind.COUNT: {"type": "integer"},
    Kind.DURATION: TEXT,
    Kind.SWITCH: {"type": "boolean"},
}


class LawTable(Table):
    type: str

    @property
    def given(self) -> Any:
        """The law's tuning with only the keys that were given. Its design works out the rest."""
        tuning = LAWS[self.type].tuning
        return tuning(**self.shared_with(tuning))


def law_type_of(value: object) -> str:
    word = values.text(value).lower().replace("-", "_").replace("factorized", "factorised")
    if word == "mpc":  # by its spelling alone, "mac" would be suggested
        raise ValueError('"mpc" is not a law; for constrained predictive control write "dmc"')
    if word not in LAWS:
        raise ValueError(values.unknown(word, "a law", LAWS))
    return word


def _table_of(law: str) -> type[LawTable]:
    fields: dict[str, Any] = {"type": (Literal[law], key("The control law"))}
    for field, declared in keys_of(LAWS[law].tuning).values():
        kind = Annotated[Any, read_in_context(partial(_read, declared), _json_schema(declared))]
        fields[field] = kind, key(declared.help, None)
    return create_model(law, __base__=LawTable, **fields)


def _read(declared: Key, value: object, context: Context) -> Any:
    if value is None:
        return None
    return read_key(declared, context.names("cv"), context.names("mv"), value)


def _json_schema(declared: Key) -> dict[str, Any]:
    """Weights and filters have so many forms that only their outline is given."""
    single = _JSON_TYPES.get(declared.kind, {"type": ["number", "array", "object"]})
    if declared.per is Per.LOOP:
        return single
    each = {"type": "array", "items": single}, {"type": "object", "additionalProperties": single}
    return {"anyOf": [single, *each]}


LAW_TABLES = {law: _table_of(law) for law in LAWS}


def _by_type(value: object, _: object, info: ValidationInfo) -> LawTable:
    data = as_table(value)
    try:
        if "type" not in data:
            raise ValueError(f'missing; add type = "imc", or another of {", ".join(LAWS)}')
        data["type"] = law_type_of(data["type"])
    except ValueError as error:
        fail([KeyProblem(("type",), str(error))])
    return LAW_TABLES[data["type"]].model_validate(data, context=context_of(info))


AnyLaw: TypeAlias = Annotated[
    LawTable,
    GetPydanticSchema(lambda _, schema_of: schema_of(reduce(operator.or_, LAW_TABLES.values()))),
    WrapValidator(_by_type),
]
