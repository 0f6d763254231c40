"""One loop's table."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from pydantic import ValidationInfo, field_validator

from controller.config import values
from controller.config.schema.faceplate import FromPlant, ToPlant
from controller.config.schema.law import AnyLaw, law_type_of
from controller.config.schema.model import ModelTable
from controller.config.schema.schedule import ScheduleTable
from controller.config.schema.signals import CvTable, DvTable, MvTable
from controller.config.schema.table import MAX_PERIOD_S, Context, Table, as_table, context_of, key
from controller.config.schema.types import (
    Duration,
    Interval,
    OnAPlant,
    PlantTag,
    Switch,
    Text,
    named,
    one_of,
    read_by,
)
from controller.config.units import format_duration, parse_duration
from controller.loop.spec import Mode

MIN_PERIOD_S = 0.001
MAX_SIGNALS = 100  # of each kind, in one loop
KINDS = ("cv", "mv", "dv")
# A signal's folder stands beside the loop's own operator tags, and a CV's row beside time_unit.
RESERVED_NAMES = frozenset(
    {
        *("RequestedMode", "Mode", "ModeReason", "Owner", "Scans", "Overruns", "Tuning", "Alarms"),
        *("Acknowledge", "Period", "TimeInAuto", "TimeAtLimit", "GivenUp", "LastRefusal"),
        *("OnlineChanges", "Revert", "PlantTest", "time_unit"),
    }
)


def _period(value: object) -> float:
    if not MIN_PERIOD_S <= (seconds := parse_duration(value)) <= MAX_PERIOD_S:
        low, high = format_duration(MIN_PERIOD_S), format_duration(MAX_PERIOD_S)
        raise ValueError(f'must lie between "{low}" and "{high}", not "{value}"')
    return seconds


def _signal_name(kind: str, name: str, context: Context) -> None:
    if values.name(name) in RESERVED_NAMES:
        raise ValueError(f"the loop itself uses the name {name}; choose another")
    if name in context.names(*KINDS[: KINDS.index(kind)]):
        raise ValueError(f"another signal of this loop is named {name}; choose another")


def _signals(kind: str) -> Any:
    if_empty = "" if kind == "dv" else f"add a signal, as in {kind.upper()}1 = {{ tag = ... }}"
    return named(MAX_SIGNALS, if_empty, partial(_signal_name, kind))


class OnBadMeasurement(Table):
    """What auto does about a fault."""

    coast_for_s: Duration | None = key("How long it rides the fault out", None)
    then: Annotated[Mode, one_of(Mode.MANUAL, Mode.OFF)] = key("Where it goes then", "manual")


class LoopTable(OnAPlant):
    """Signals that one law controls together, at one period."""

    period_s: Annotated[float, read_by(_period)] = key(
        "The time between scans, from 1 ms to a day", example='"1 s"'
    )
    start_in: Annotated[Mode, one_of(*Mode)] = key(
        'The first mode: `"off"`, `"manual"`, `"shadow"` or `"auto"`', "off"
    )
    on_bad_measurement: OnBadMeasurement = key(
        '`{ coast_for = "3 min", then = "manual" }`; `then` may be `"off"`',
        {},
        otherwise="3 periods, then manual",
    )
    permissive: PlantTag | None = key("A permissive tag for this loop alone", None)
    track_setpoint: Switch = key(
        "In off and manual, each setpoint follows its CV",
        False,
        otherwise="`false`; `true` beneath a cascade",
    )
    resume_within_s: Duration = key("Auto survives a restart that takes no longer than this", "0 s")
    cv: Annotated[dict[str, CvTable], _signals("cv")] = key(
        "The signals to control, by name", example="{ NAME = { ... } }, the signals to control"
    )
    mv: Annotated[dict[str, MvTable], _signals("mv")] = key(
        "The signals to move, by name", example="{ NAME = { ... } }, the signals to move"
    )
    dv: Annotated[dict[str, DvTable], _signals("dv")] = key("The disturbances, by name", {})
    model: ModelTable | None = key("The response of each CV to each MV and DV", None)
    model_range: dict[str, Interval] = key(
        "By MV, the `[low, high]` [beyond which costs do not take it]"
        "(optimising.md#a-cost-that-is-not-linear). `identify --extrapolate` and `refit` write it",
        {},
    )
    nonlinear: dict[str, Text] = key(
        "By CV, the nonlinearity that `identify` found in the test data. `tune` warns about it",
        {},
    )
    law: AnyLaw | None = key(
        "Without a model and a law the loop offers only off and manual, as for a plant test",
        None,
    )
    schedule: ScheduleTable | None = key(
        "Models and tunings that follow a signal. See [Schedules](schedules.md)", None
    )
    from_plant: FromPlant | None = key(
        "Operator tags to set from the plant's tags. See [A DCS as the screen](dcs.md)", None
    )
    to_plant: ToPlant | None = key("Operator tags to copy to the plant's tags", None)

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if "law" in data and "schedule" not in data:
            yield "model", "a law needs one; add the loop's model, or remove the law"
        elif (
            data.keys() & {"model", "schedule"}
            and not context.adds_law
            and (mode := _mode_with_law(data))
        ):
            yield "law", f'{mode} needs a law; add law = {{ type = "imc" }}'

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        if not data.keys() & {"law", "model", "schedule"} and (mode := _mode_with_law(data)):
            yield "start_in", f'{mode} needs a model and a law; add them, or use "manual"'
        ranges, mvs = data.get("model_range"), context.names("mv")
        for name in ranges if isinstance(ranges, dict) and mvs else ():
            if name not in mvs:
                yield "model_range", values.unknown(name, "an MV of this loop", mvs)

    @classmethod
    def prepared(cls, data: dict[str, Any], context: Context) -> dict[str, Any]:
        """Each of these has a field of its own, which reports what is wrong with it."""
        context.period_s, context.law = MAX_PERIOD_S, ""
        context.has_model = "model" in data
        tables = {kind: table for kind in KINDS if isinstance(table := data.get(kind), dict)}
        context.signals = {k: list(t) for k, t in tables.items() if len(t) <= MAX_SIGNALS}
        with suppress(ValueError):
            context.period_s = _period(data.get("period"))
        with suppress(ValueError):
            context.law = law_type_of(as_table(data.get("law")).get("type"))
        return data

    @field_validator("model", "law", "schedule", mode="wrap")
    @classmethod
    def _given_signals(cls, value: object, read: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Without CVs and MVs, every entry would be one more complaint."""
        context = context_of(info)
        return read(value) if context.names("cv") and context.names("mv") else None


def _mode_with_law(data: Mapping[str, Any]) -> str:
    mode = str(data.get("start_in")).strip().lower()
    return mode if mode in (Mode.AUTO, Mode.SHADOW) else ""
