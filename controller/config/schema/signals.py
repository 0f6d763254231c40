"""A loop's CVs, MVs and DVs. A key reaches the spec's field of the same name by itself."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeAlias

from pydantic import ValidationInfo, field_validator

from controller.config import values
from controller.config.modbus import is_address
from controller.config.schema.calculation import Inputs, InputTable
from controller.config.schema.flags import Flag, quality_key
from controller.config.schema.scale import Scaling, scale_key
from controller.config.schema.table import Context, Key, Live, Table, key
from controller.config.schema.transform import SCHEMA, read_transform
from controller.config.schema.types import (
    PAIR,
    TEXT,
    Interval,
    Label,
    Number,
    PlantTag,
    Positive,
    PositiveDuration,
    Switch,
    read_by,
    whole,
)
from controller.config.settings import MvTags
from controller.config.units import parse_rate
from controller.laws.catalogue import LAWS
from controller.loop.spec import Calculation, CvSpec, MvSpec, SignalSpec
from controller.models.expression import Expression, parse_expression
from controller.models.transforms import Transform

READBACK_TOLERANCE = 0.005  # of span
OVER_RANGE = 0.25  # of a scale's span: analogue cards report up to a fifth beyond theirs
MODBUS_REACH = 3  # times its larger limit: beyond that, an MV has the wrong address or type
OPTIMISING_LAWS = [name for name, law in LAWS.items() if law.optimises]
UNBOUNDED = (-math.inf, math.inf)
_COST = "The cost per hour of one unit; negative for a profit. See [optimising](optimising.md)"

Priority: TypeAlias = Annotated[int, whole(1, 100)]
# Its reader needs the signal's span, so `SignalTable._fits_the_span` does the reading.
AnyTransform: TypeAlias = Annotated[Transform, read_by(lambda value: value, SCHEMA)]


def _zone(value: object) -> tuple[float, float]:
    """An interval that may be open at either end."""
    if not isinstance(value, list) or not {-math.inf, math.inf} & set(map(_as_float, value)):
        return values.interval(value)
    if len(value) != 2 or value[0] == math.inf or value[1] == -math.inf:
        raise ValueError("must be [low, high], with -inf for no low end or inf for no high end")
    low, high = (end if end in UNBOUNDED else values.number(end) for end in value)
    return low, high


def _as_float(item: object) -> float | None:
    return item if isinstance(item, float) else None


def _cascade(value: object) -> tuple[str, str]:
    loop, _, cv = values.text(value).removesuffix(".Setpoint").partition(".")
    if not loop or not cv or "." in cv:
        raise ValueError(f'{values.shown(value)} must name a loop and its CV, as in "flow.F"')
    return loop, cv


def _require_within(given: tuple[float, ...], info: ValidationInfo, *keys: str) -> None:
    """Within the first of these keys that has a value."""
    name = next((name for name in keys if info.data.get(name)), "")
    low, high = info.data.get(name) or UNBOUNDED
    if any(math.isfinite(end) and not low <= end <= high for end in given):
        said = " to ".join(f"{end:g}" for end in given)
        what = "range" if (low, high) == info.data.get("range") else name
        raise ValueError(f"{said} is not within the {what}, {low:g} to {high:g}; change either")


def _require_around(outer: tuple[float, float], inner: tuple[float, float], name: str) -> None:
    if not (outer[0] <= inner[0] and inner[1] <= outer[1]):
        said = f"{outer[0]:g} to {outer[1]:g} must enclose the {name}, {inner[0]:g} to {inner[1]:g}"
        raise ValueError(f"{said}; change either")


def _outer_limits(inner: str) -> Any:
    return key(
        "`[low, high]`, within which [operators](operator-tags.md#operators-limits) "
        f"may move `{inner}`",
        None,
        unit="{}",
        otherwise=f"only an engineer may move `{inner}`",
        optimiser=inner == "zone",
        live=Live(("OuterLow", "OuterHigh"), offered=lambda signal: signal.outer_limits),
    )


def _ticks(seconds: float | None, period_s: float) -> int:
    return math.ceil(seconds / period_s - 1e-9) if seconds else 0


class SignalTable(Table):
    """The keys of every signal. For an MV the checks apply to the read-back."""

    tag: PlantTag | None = key("Its node on the plant's server", None, otherwise="required")
    scale: Scaling | None = scale_key()
    quality: Flag | None = quality_key()
    unit: Label = key("The unit to display", "", otherwise="none")
    stale_after_s: PositiveDuration | None = key(
        "The signal is bad if its source timestamp is unchanged for this long. Some servers "
        "update it only when the value changes",
        None,
    )
    frozen_after_s: PositiveDuration | None = key(
        "The signal is bad if its value is unchanged for this long", None
    )
    max_jump: Positive | None = key(
        "A larger change between samples is a spike, until three samples agree", None, unit="{}"
    )
    accept_override: Switch = key(
        "Use a [forced or constant value](plant-link.md#forced-and-limited-values), "
        "such as one entered by hand",
        False,
    )

    @field_validator("transform", check_fields=False)
    @classmethod
    def _fits_the_span(cls, value: object, info: ValidationInfo) -> Transform | None:
        spans = (info.data.get(name) for name in ("range", "configured_limits", "limits"))
        span = next(filter(None, spans), None)
        if value is None or span is None:  # a span that is missing or wrong has its own message
            return None
        return read_transform(value, span, info.data.get("unit", ""))

    @property
    def direction(self) -> int:
        """-1 if its linear value falls as it rises."""
        transform = self.value_of("transform")
        return -1 if transform and not transform.rising else 1

    @classmethod
    def untagged(cls, data: Mapping[str, Any]) -> Mapping[str, str]:
        """For a signal that is not on the server: the keys that it cannot have, with the fix."""
        return {}

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if context.live and not cls.untagged(data):
            yield "tag", 'add tag = "...", its node on the plant\'s server'

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from ((name, fix) for name, fix in cls.untagged(data).items() if name in data)
        if not context.law or context.law in OPTIMISING_LAWS:
            return
        able = " or ".join(f'"{law}"' for law in OPTIMISING_LAWS)
        for name, (field, about) in cls.declared().items():
            if about.optimiser and name in data and data[name] != cls.model_fields[field].default:
                yield name, f"{context.law} cannot do this; remove it, or use the law {able}"

    def live_keys(self, law: str | None) -> Iterator[tuple[str, Key]]:
        """Those that can be changed while a loop with this law runs."""
        for name, (field, about) in self.declared().items():
            if (live := about.live) and live.offered(self):
                given = about.optimiser and getattr(self, field)  # to a loop that has no law yet
                if given or law in OPTIMISING_LAWS or not (about.optimiser or live.optimiser):
                    yield name, about

    def ends_of(self, name: str) -> tuple[float, float]:
        """Of a key that is written [low, high]. Without the key, nothing bounds the signal."""
        return self.value_of(name) or UNBOUNDED

    def _fields(self, spec: type, period_s: float) -> dict[str, Any]:
        """Those of `spec` that every kind of signal fills in the same way."""
        update_ticks = _ticks(getattr(self, "update_every_s", None), period_s)
        return self.shared_with(spec) | {
            "stale_ticks": _ticks(self.stale_after_s, period_s),
            "frozen_ticks": _ticks(self.frozen_after_s, period_s),
            "update_ticks": update_ticks if update_ticks > 1 else 0,
        }


def _expression_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f'must be text in quotes, such as "a / b", not {values.shown(value)}')
    return value


class SensorTable(SignalTable):
    """A CV or a DV, which may be calculated from several tags."""

    inputs: Inputs | None = key("The tags that `value` reads, by their names in it", None)
    value: Annotated[Expression, read_by(_expression_text)] | None = key(
        "In place of a tag, an [expression](nonlinear.md#calculated-signals) of `inputs`", None
    )

    @field_validator("value")
    @classmethod
    def _parsed(cls, text: Any, info: ValidationInfo) -> Expression | None:
        inputs = info.data.get("inputs")  # if they are missing or wrong, that has its own message
        return parse_expression(text, list(inputs)) if inputs and text is not None else None

    @classmethod
    def untagged(cls, data: Mapping[str, Any]) -> Mapping[str, str]:
        fix = "a calculated signal has only its inputs' tags; remove this, or value and inputs"
        own = "a calculated signal has no tag; give its inputs the {}".format
        fixes = {"tag": fix, "scale": own("scale"), "quality": own("quality")}
        return fixes if "value" in data or "inputs" in data else {}

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if "value" in data:
            yield "inputs", 'add inputs = { a = "TAG", ... }, the tags that value reads'
        elif "inputs" in data:
            yield "value", 'add value = "...", an expression of the inputs'

    def _fields(self, spec: type, period_s: float) -> dict[str, Any]:
        """The checks for standing still go to the inputs, since any one of them may fail alone."""
        fields = super()._fields(spec, period_s)
        if not (self.value and self.inputs):
            return fields
        checks = {name: fields.pop(name) for name in ("stale_ticks", "frozen_ticks")}
        checks |= {"update_ticks": fields["update_ticks"], "accept_override": self.accept_override}

        def input_spec(name: str, source: InputTable) -> SignalSpec:
            own = {"accept_override": True, "constant": True} if source.constant else checks
            shown, span = f"{name} ({source.tag})", source.range or UNBOUNDED
            return SignalSpec(name=shown, range=span, scale=source.scale, **own)

        inputs = tuple(map(input_spec, self.inputs, self.inputs.values()))
        return fields | {"calculation": Calculation(self.value, inputs)}


def _update_every() -> Any:
    return key(
        "An analyser's interval. Coasting and freeze checks start when a sample is overdue",
        None,
        otherwise="every period",
    )


def _transform() -> Any:
    return key(
        '`"log"`, `"logit"`, `"sqrt"` or a table `[[signal, linear value], ...]`. '
        "The model runs between [transformed values](nonlinear.md#transforms)",
        None,
    )


class CvTable(SensorTable):
    """A controlled variable."""

    range: Interval = key(
        "What the sensor can report: a reading outside is bad. Its span scales the default weights",
        unit="{}",
        example="[low, high], what the sensor can report",
    )
    update_every_s: PositiveDuration | None = _update_every()
    configured_setpoint_limits: Interval | None = key("As in the file", None, internal=True)
    setpoint_limits: Interval | None = key(
        "What an operator may ask for",
        None,
        unit="{}",
        otherwise="`range`",
        live=Live(("SetpointLow", "SetpointHigh"), offered=lambda cv: cv.has_setpoint),
    )
    setpoint: Number | None = key(
        "The value to control to",
        None,
        unit="{}",
        otherwise="the first good reading; none beside a `zone`",
    )
    priority: Priority = key(
        "Its rank when setpoints and zones conflict; 1 is the most important",
        1,
        live=Live(("Priority",), optimiser=True),
    )
    zone: Annotated[tuple[float, float], read_by(_zone, PAIR)] | None = key(
        "`[low, high]`, within which the CV is kept. An end may be `-inf` or `inf`; "
        "with both, and no setpoint, the CV is only measured",
        None,
        unit="{}",
        optimiser=True,
        live=Live(("ZoneLow", "ZoneHigh"), offered=lambda cv: cv.zone or cv.setpoint is not None),
    )
    outer_limits: Annotated[tuple[float, float], read_by(_zone, PAIR)] | None = _outer_limits(
        "zone"
    )
    zone_priority: Priority | None = key(
        "The zone's priority, if the CV also has a setpoint",
        None,
        otherwise="`priority`",
        optimiser=True,
        live=Live(("ZonePriority",)),
    )
    cost: Number = key(_COST, 0, unit="1/(h {})", optimiser=True, live=Live(("Cost",)))
    optional: Switch = key(
        "If true, it goes out of service while it is bad, instead of tripping the loop",
        False,
        optimiser=True,
    )
    transform: AnyTransform | None = _transform()

    @field_validator("setpoint_limits", "zone")
    @classmethod
    def _is_within_range(cls, ends: Any, info: ValidationInfo) -> Any:
        _require_within(ends or (), info, "range")
        return ends or (info.data.get("range") if info.field_name == "setpoint_limits" else None)

    @field_validator("outer_limits")
    @classmethod
    def _encloses_the_zone(cls, outer: Any, info: ValidationInfo) -> Any:
        _require_within(outer or (), info, "range")
        if outer and info.data.get("zone"):
            _require_around(outer, info.data["zone"], "zone")
        return outer

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if "outer_limits" in data:
            yield "zone", "outer_limits bound a zone; add zone = [low, high], or remove them"

    @field_validator("setpoint")
    @classmethod
    def _is_within_limits(cls, setpoint: float | None, info: ValidationInfo) -> float | None:
        # Limits that were changed online are judged against the live setpoint, not this one.
        given = () if setpoint is None else (setpoint,)
        _require_within(given, info, "configured_setpoint_limits", "setpoint_limits")
        return setpoint

    @property
    def has_setpoint(self) -> bool:
        return self.zone is None or self.setpoint is not None

    @property
    def span(self) -> tuple[float, float]:
        return self.range

    def spec(self, name: str, period_s: float, gain_signs: tuple[int, ...]) -> CvSpec:
        return CvSpec(**self._fields(CvSpec, period_s), name=name, gain_signs=gain_signs)


class MvTable(SignalTable):
    """A manipulated variable."""

    range: Interval | None = key(
        "Its span, and the bounds for changing `limits` online. "
        "If given, a read-back outside it is bad",
        None,
        unit="{}",
        otherwise="`limits`",
    )
    configured_limits: Interval | None = key("As in the file", None, internal=True)
    limits: Interval = key(
        "`[low, high]`: nothing outside is ever written",
        unit="{}",
        example="[low, high], the values that may be written",
        live=Live(("LowLimit", "HighLimit")),
    )
    outer_limits: Interval | None = _outer_limits("limits")
    max_rate: Annotated[float, read_by(parse_rate, TEXT)] | None = key(
        "The limit on its rate of change",
        None,
        unit="{}/s",
        live=Live(("MaxRate",), absent=math.inf, spelled="{!r} per s".format),
    )
    readback: PlantTag | None = key(
        "A tag that holds the value that the plant applied", None, otherwise="the tag itself"
    )
    readback_scale: Scaling | None = key("The read-back's own scale", None, otherwise="`scale`")
    readback_tolerance: Positive | None = key(
        "A lasting difference from the write above this raises an alarm",
        None,
        unit="{}",
        otherwise=f"{100 * READBACK_TOLERANCE:g} % of span",
    )
    windup_low: PlantTag | None = key("True while the plant's own loop can go no lower", None)
    windup_high: PlantTag | None = key("True while the plant's own loop can go no higher", None)
    available: Flag | None = key(
        "A tag that is true while the plant acts on this MV's writes, or "
        '`{ tag = "TC302.MODE", is = [4, 5] }`. Otherwise the MV is '
        "[out of service](plant-link.md#an-mv-that-is-not-available)",
        None,
    )
    optional: Switch = key(
        "If true, it goes out of service while it is bad, instead of tripping the loop", False
    )
    cascade: Annotated[tuple[str, str], read_by(_cascade)] | None = key(
        '`"loop.cv"`, in place of a tag: this MV is that CV\'s setpoint', None
    )
    cost: Number = key(_COST, 0, unit="1/(h {})", optimiser=True, live=Live(("Cost",)))
    ideal: Number | None = key(
        "Its preferred value when it is not needed for control",
        None,
        unit="{}",
        optimiser=True,
        live=Live(("Ideal",)),
    )
    ideal_priority: Priority | None = key(
        "Ranks `ideal` among the CVs' priorities",
        None,
        otherwise="after the costs",
        optimiser=True,
        live=Live(("IdealPriority",)),
    )
    transform: AnyTransform | None = _transform()

    @classmethod
    def untagged(cls, data: Mapping[str, Any]) -> Mapping[str, str]:
        keys = ("tag", "readback", "windup_low", "windup_high", "available")
        fix = "an MV in a cascade has no tags; remove this, or cascade"
        return dict.fromkeys((*keys, "scale", "quality"), fix) if "cascade" in data else {}

    @classmethod
    def clashes(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().clashes(data, context)
        if "readback_scale" in data and data.get("readback") in (None, data.get("tag")):
            yield "readback_scale", "needs a readback that is another tag; add one, or use scale"

    @field_validator("limits")
    @classmethod
    def _is_within_span(cls, limits: tuple[float, float], info: ValidationInfo) -> Any:
        _require_within(limits, info, "range", "configured_limits")
        return limits

    @field_validator("outer_limits")
    @classmethod
    def _encloses_the_limits(cls, outer: Any, info: ValidationInfo) -> Any:
        if outer and (limits := info.data.get("limits")) and "range" in info.data:
            _require_around(outer, limits, "limits")
            _require_within(outer, info, "range")
            # The span scales the law's weights, so it is never widened unasked.
            low, high = info.data["range"] or info.data.get("configured_limits") or limits
            if outer[0] < low or high < outer[1]:
                raise ValueError(
                    f"reach beyond the MV's span, {low:g} to {high:g}; "
                    "add range = [low, high] to the file, or narrow them"
                )
        return outer

    @property
    def span(self) -> tuple[float, float]:
        """It stays as configured when the limits are changed online, and so does the design."""
        return self.range or self.configured_limits or self.limits

    def spec(self, name: str, period_s: float, plant: str) -> MvSpec:
        tolerance = READBACK_TOLERANCE * (self.span[1] - self.span[0])
        defaults: dict[str, Any] = {"readback_tolerance": tolerance}
        if scale := self.readback_scale or self.scale:
            # A wrong scale must stop the loop, and not have it drive the MV back into its limits.
            low, *_, high = sorted((scale.low, scale.high, *self.span))
            margin = OVER_RANGE * (high - low)
            defaults |= {"readback_scale": scale, "range": (low - margin, high + margin)}
        elif is_address(self.tag or ""):
            reach = MODBUS_REACH * max(map(abs, self.span))
            defaults["range"] = -reach, reach
        # With another scale the same tag is another actuator, whose past is of no use.
        scaled = f" {tuple(self.scale)}" if self.scale else ""
        return MvSpec(
            **(defaults | self._fields(MvSpec, period_s)),
            name=name,
            max_step=(self.max_rate or math.inf) * period_s,
            separate_readback=self.readback not in (None, self.tag or ""),
            actuator=f"{plant}/{self.tag}{scaled}" if self.tag else "",
        )

    def tags(self) -> MvTags:
        tag = None if self.cascade else self.tag or ""
        return MvTags(**{**self.shared_with(MvTags), "tag": tag})


class DvTable(SensorTable):
    """A disturbance variable."""

    range: Interval | None = key(
        "A reading outside this range is bad. For an unmeasured DV, how far it may move",
        None,
        unit="{}",
    )
    update_every_s: PositiveDuration | None = _update_every()
    measured: Switch = key("If false it has no tag, and is inferred from all the CVs", True)
    transform: AnyTransform | None = _transform()

    @classmethod
    def needed(cls, data: Mapping[str, Any], context: Context) -> Iterator[tuple[str, str]]:
        yield from super().needed(data, context)
        if "transform" in data and data.get("measured") is not False:
            yield "range", "a transform needs range = [low, high], within its domain"

    @classmethod
    def untagged(cls, data: Mapping[str, Any]) -> Mapping[str, str]:
        keys = ("tag", "stale_after", "frozen_after", "max_jump", "update_every", "accept_override")
        fix = "a DV that is not measured has no readings; remove this, or measured"
        level = "a DV that is not measured has no known value to transform; remove this"
        fixes = dict.fromkeys((*keys, "scale", "quality", "value", "inputs"), fix)
        fixes["transform"] = level
        return fixes if data.get("measured") is False else super().untagged(data)

    def spec(self, name: str, period_s: float) -> SignalSpec:
        return SignalSpec(**self._fields(SignalSpec, period_s), name=name)
