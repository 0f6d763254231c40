"""A scenario file: what happens in a simulation, and to which plant."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, TypeAlias

from pydantic import ValidationInfo, field_validator

from controller.config import values
from controller.config.errors import KeyProblem
from controller.config.schema.model import ModelTable
from controller.config.schema.table import Context, Table, context_of, fail, key
from controller.config.schema.types import (
    NUMBER,
    Duration,
    Interval,
    Number,
    Positive,
    PositiveDuration,
    Switch,
    Versioned,
    by_signal,
    read_by,
    read_in_context,
    whole,
)
from controller.config.units import format_duration, parse_duration

MAX_EVENTS = 10_000

_Numbers: TypeAlias = dict[str, Number]
_Deviation: TypeAlias = Annotated[float, read_by(partial(values.number, low=0), NUMBER)]


def _duration(value: object, context: Context) -> float:
    if (seconds := parse_duration(value)) < context.period_s:
        raise ValueError(f'must be at least one period, "{format_duration(context.period_s)}"')
    context.duration_s = seconds
    return seconds


def _emulator(value: object, context: Context) -> str:
    name = values.text(value).replace("\\", "/")
    return str((context.folder / name).absolute()) if name.lower().endswith(".toml") else name


class LoadTable(Table):
    """A load that wanders at random, cycles, or does both."""

    deviation: Positive | None = key("The standard deviation of its random part", None)
    time_constant_s: PositiveDuration | None = key(
        "The random part is white noise through a lag with this time constant", None
    )
    amplitude: Positive | None = key(
        "The amplitude of a sine wave: half its peak-to-peak size", None
    )
    period_s: PositiveDuration | None = key("The sine wave's period", None)

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        cycles = bool({"amplitude", "period"} & data.keys())
        if not cycles or {"deviation", "time_constant"} & data.keys():
            yield "deviation", "add deviation = 0.3, the load's standard deviation"
            yield "time_constant", 'add time_constant = "120 s"'
        if cycles:
            yield "amplitude", "add amplitude = 1"
            yield "period", 'add period = "10 min"'


_Friction: TypeAlias = Annotated[dict[str, _Deviation], by_signal("mv")]


class ExciteTable(Table):
    """A plant test in auto, as `excite --in-auto` makes with a PRBS."""

    amplitude: Annotated[dict[str, Positive], by_signal("cv", "mv")] = key(
        "By CV or MV: the dither on its setpoint or target, each way", example="{ y = 0.3 }"
    )
    duration_s: PositiveDuration | None = key(
        "Of the moves, without the rests", None, otherwise="as for the command"
    )
    switching_time_s: PositiveDuration | None = key(
        "The shortest time between two moves", None, otherwise="a sixth of the settling time"
    )
    settling_time_s: PositiveDuration | None = key(
        "Roughly how long the CVs take to settle", None, otherwise="the model's"
    )
    band: Annotated[dict[str, Interval], by_signal("setpoint")] = key(
        "By CV: `[low, high]`, outside which it is aborted",
        {},
        otherwise="as for the command",
    )


class EventTable(Table):
    """Each value stands until a later event replaces it."""

    at_s: Duration = key("The event's time, rounded up to the next scan", example='"0 min"')
    setpoint: Annotated[_Numbers, by_signal("setpoint")] = key(
        "By CV: the new value, in force from the scan at that time", {}
    )
    input_load: Annotated[_Numbers, by_signal("mv")] = key(
        "By MV: an unmeasured load, added to it inside the plant", {}
    )
    output_load: Annotated[_Numbers, by_signal("cv")] = key(
        "By CV: an unmeasured load, added to it", {}
    )
    dv: Annotated[_Numbers, by_signal("dv")] = key("By DV: its new value", {})
    plant: ModelTable | None = key(
        "Entries in which [the plant changes](simulation.md#a-plant-that-changes)", None
    )
    over_s: PositiveDuration | None = key(
        "How long the change in `plant` takes", None, otherwise="at once"
    )
    stiction: _Friction = key("By MV: its valve's new stiction", {})
    backlash: _Friction = key("By MV: its valve's new backlash", {})
    excite: ExciteTable | None = key("Starts [a test in auto](plant-test.md#rehearsing)", None)

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        if "over" in data and "plant" not in data:
            yield "over", "only a change of plant can be gradual; add plant = { ... }, or remove it"

    @field_validator("at_s")
    @classmethod
    def _is_before_the_end(cls, at_s: float, info: ValidationInfo) -> float:
        if at_s > (end_s := context_of(info).duration_s):
            raise ValueError(f"is after the end, {format_duration(end_s)}; lengthen duration")
        return at_s

    @field_validator("setpoint")
    @classmethod
    def _are_allowed(cls, setpoints: _Numbers, info: ValidationInfo) -> _Numbers:
        cvs, problems = context_of(info).scenario or {}, []
        for name, setpoint in setpoints.items():
            low, high = cvs[name].setpoint_limits
            if not cvs[name].has_setpoint:
                why = f"{name} has a zone in place of a setpoint; remove this"
                problems.append(KeyProblem((name,), why))
            elif not low <= setpoint <= high:
                why = (
                    f"{setpoint:g} is outside the setpoint limits, {low:g} to {high:g}; "
                    "give the setpoint itself, not its change"
                )
                problems.append(KeyProblem((name,), why))
        fail(problems)
        return setpoints


class ScenarioFile(Versioned):
    """A Steadyloop scenario."""

    duration_s: Annotated[float, read_in_context(_duration)] | None = key(
        "The length of the run. Omit it and the events to get the default steps", None
    )
    initial: Annotated[_Numbers, by_signal("cv", "mv", "dv")] = key(
        "By signal: where the plant rests at time 0",
        {},
        otherwise="CVs at their setpoint or mid-zone, MVs mid-limits, DVs mid-range",
    )
    plant: ModelTable | None = key(
        "Entries in which the plant differs, written [as in a model](configuration.md#the-model)",
        None,
        otherwise="the loop's model",
    )
    emulator: Annotated[str, read_in_context(_emulator)] | None = key(
        "In place of `[plant]`: a built-in plant, or a plant file relative to the scenario", None
    )
    noise: Annotated[dict[str, _Deviation], by_signal("cv", "dv")] = key(
        "By CV or DV: the standard deviation of white noise", {}
    )
    load: Annotated[dict[str, LoadTable], by_signal("cv", "mv", "dv")] = key(
        "By signal: [a load that wanders or cycles](simulation.md#loads-that-wander-or-cycle)", {}
    )
    stiction: _Friction = key(
        "By MV: how far [its valve](simulation.md#valves-that-stick) jumps when it breaks free", {}
    )
    backlash: _Friction = key("By MV: how far its valve stays behind the request", {})
    seed: Annotated[int, whole(0, 2**32 - 1)] = key(
        "The same seed gives the same noise and loads", 0
    )
    inner_loops: Switch | None = key(
        "Whether the [inner loops of a cascade](simulation.md#cascades) run too",
        None,
        otherwise="where possible",
    )
    event: list[EventTable] = key("An `[[event]]` table for each time at which things change", [])

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        setting = {"plant", "emulator", "noise", "load", "stiction", "backlash"}
        if "event" in data or not setting & data.keys():
            yield "duration", 'add duration = "100 min"'

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        if "emulator" in data and "plant" in data:
            yield "plant", "the emulator takes the place of [plant]; remove one of the two"
        events = data["event"] if isinstance(data.get("event"), list) else []
        if "emulator" in data and any(isinstance(e, Mapping) and "plant" in e for e in events):
            yield (
                "emulator",
                "an event cannot change its plant; remove one of the two",
            )

    @field_validator("event", mode="before")
    @classmethod
    def _are_rows(cls, rows: object) -> object:
        if not isinstance(rows, list):
            raise ValueError("must be a list of tables; write each header as [[event]]")
        if len(rows) > MAX_EVENTS:
            raise ValueError(f"has more events than the limit of {MAX_EVENTS}")
        return rows
