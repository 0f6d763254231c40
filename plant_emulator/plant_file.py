"""A user's own linear plant, from a TOML file."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, create_model

from plant_emulator.catalogue import BUILT_IN
from plant_emulator.errors import BadInput
from plant_emulator.files import (
    Table,
    duration_seconds,
    read_toml,
    suggestion,
    unit_seconds,
    validated,
)
from plant_emulator.plant import Plant, Range, Signal
from plant_emulator.processes.linear import TransferMatrix
from plant_emulator.tags import HANDSHAKE_NAMES
from plant_emulator.transfer import Transfer, parse_transfer
from plant_emulator.unit import LARGEST_VALUE

MAX_SIGNALS = 100


def find_plant(name: str) -> Plant:
    """A built-in plant by its name, or else a file."""
    if build := BUILT_IN.get(name.lower().replace("_", "-")):
        return build()
    path = Path(name)
    if path.suffix or len(path.parts) > 1 or path.exists():
        return read_plant(path)
    raise BadInput(
        f"there is no plant or file '{name}'{suggestion(name, BUILT_IN)}\n"
        f"The built-in plants are {', '.join(BUILT_IN)}"
    )


def read_plant(path: Path) -> Plant:
    document = read_toml(path)
    if "loop" in document:
        raise BadInput(
            f"{path}: this is a controller's configuration; "
            "a plant file has [cv], [mv] and [model] tables (see docs/emulator.md)"
        )
    for role in ("cv", "mv", "dv"):
        if isinstance(table := document.get(role), dict) and len(table) > MAX_SIGNALS:
            raise BadInput(f"{path}: {role}: a plant has at most {MAX_SIGNALS} of them")
    file: Any = validated(path, _with_model_table(document), document, list(HANDSHAKE_NAMES))
    cvs, mvs, dvs = (
        tuple(Signal(name, **dict(entry)) for name, entry in table.items())
        for table in (file.cv, file.mv, file.dv)
    )
    *rows, unit_s = dict(file.model).values()
    transfers = [list(dict(row).values()) for row in rows]
    inputs, outputs = [u.initial for u in (*mvs, *dvs)], [y.initial for y in cvs]
    matrix = TransferMatrix(transfers, unit_s, inputs, outputs)
    return Plant(file.name, cvs, mvs, dvs, matrix, file.watchdog)


def watchdog_seconds(text: object) -> float:
    if seconds := duration_seconds(text):
        return seconds
    raise BadInput("give a timeout above zero; a watchdog that is never written never trips")


def _name(name: object, info: ValidationInfo) -> str:
    """The plant's own, or a signal's. The context lists the names that signals have taken."""
    taken: Any = ["Clock", "Server"] if info.field_name == "name" else info.context
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise BadInput("a name takes up to 64 letters, digits, '_' and '-', and no spaces")
    if name in taken:
        raise BadInput(f"the name {name} is taken; choose another")
    taken.append(name)
    return name


def _filled(table: object, info: ValidationInfo) -> object:
    if table in (None, {}):
        role = info.field_name
        raise BadInput(f"add a [{role}] table with a signal, as in: Flow = {{ initial = 50 }}")
    return table


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise BadInput(f"write a number without quotes, not {value!r}")
    if not abs(value) <= LARGEST_VALUE:
        raise BadInput(f"write a finite number within {LARGEST_VALUE:g}")
    return float(value)


def _deviation(given: object) -> float:
    if (value := _number(given)) < 0:
        raise BadInput("a standard deviation cannot be negative")
    return value


def _limits(value: object, info: ValidationInfo) -> Range:
    if not isinstance(value, list) or len(value) != 2:
        raise BadInput("write [low, high]")
    low, high = map(_number, value)
    if not low < high:
        raise BadInput("write [low, high], with low below high")
    if not low <= (initial := info.data.get("initial", low)) <= high:
        raise BadInput(f"the initial value, {initial:g}, lies outside; set initial within them")
    return low, high


def _transfer(text: object) -> Transfer:
    if text is None:
        raise BadInput('it is missing; write "0" if this input has no effect')
    if type(text) not in (str, int, float):
        raise BadInput('write a transfer function, as in "2 exp(-3s) / (10s + 1)"')
    return parse_transfer(str(text))


Name = Annotated[str, PlainValidator(_name)]


class SignalTable(Table):
    initial: Annotated[float, PlainValidator(_number)] = 0.0
    unit: str = ""


class CvTable(SignalTable):
    noise: Annotated[float, PlainValidator(_deviation)] = 0.0


class MvTable(SignalTable):
    limits: Annotated[Range | None, PlainValidator(_limits)] = None


class DvTable(MvTable, CvTable):
    pass


class PlantFile(Table):
    name: Name = "Plant"
    watchdog: Annotated[float, PlainValidator(watchdog_seconds)] = Plant.watchdog_s
    cv: Annotated[dict[Name, CvTable], BeforeValidator(_filled)]
    mv: Annotated[dict[Name, MvTable], BeforeValidator(_filled)]
    dv: dict[Name, DvTable] = Field({})


def _with_model_table(document: dict[str, Any]) -> type[PlantFile]:
    """The keys of [model] are the file's own signals: for each CV, an entry for each input."""

    def keys(kind: object, *roles: str) -> dict[str, Any]:
        tables = [table for role in roles if isinstance(table := document.get(role), dict)]
        return {f"signal {name}": (kind, Field(alias=name)) for table in tables for name in table}

    entries = keys(Annotated[Any, PlainValidator(_transfer)], "mv", "dv")
    rows = keys(create_model("Row", __base__=Table, **entries), "cv")
    time_unit = Annotated[float, PlainValidator(unit_seconds)]
    model = create_model("Model", __base__=Table, **rows, time_unit=(time_unit, ...))
    return create_model("PlantFile", __base__=PlantFile, model=(model, ...))
