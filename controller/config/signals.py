"""Reads a loop's CVs, MVs and DVs. After a problem the specs hold stand-ins, and go unused."""

import math
from typing import Any, NamedTuple

from controller.config import values
from controller.config.settings import Availability, MvTags
from controller.config.table import Table
from controller.config.units import format_duration, parse_duration, parse_rate
from controller.config.values import Interval
from controller.loop.spec import CvSpec, MvSpec, SignalSpec

# The limits in the file, kept in a definition once `limits` has been changed online.
CONFIGURED_LIMITS = "configured_limits"
READBACK_TOLERANCE = 0.005  # of span
MAX_STATES = 100  # in which an MV is available
_UNBOUNDED = (-math.inf, math.inf)


class Context(NamedTuple):
    plant: str
    period_s: float
    needs_tags: bool = False
    changed_online: bool = False


class Cv(NamedTuple):
    spec: CvSpec
    tag: str


class Mv(NamedTuple):
    spec: MvSpec
    tags: MvTags
    range: Interval


class Dv(NamedTuple):
    spec: SignalSpec
    tag: str


def read_cv(name: str, table: Table, context: Context) -> Cv:
    tag = _tag(table, context)
    table.require("range", "add range = [low, high], what the sensor can report")
    span = table.get("range", values.interval, _UNBOUNDED)
    setpoint = table.get("setpoint", values.number, None)
    limits = table.get("setpoint_limits", values.interval, span)
    zone = table.get("zone", values.interval, None)
    priority = table.get("priority", lambda value: values.count(value, 1, 100), 1)
    _inside(table, "setpoint_limits", limits, "range", span)
    if setpoint is not None:
        bound = "setpoint_limits" if "setpoint_limits" in table else "range"
        _inside(table, "setpoint", (setpoint,), bound, limits)
    if zone:
        _inside(table, "zone", zone, "range", span)
        if "setpoint" in table:
            table.error("zone", "takes the place of a setpoint; remove one of the two")
    spec = CvSpec(
        name=name,
        range=span,
        setpoint=setpoint,
        setpoint_limits=limits,
        zone=zone,
        priority=priority,
        optional=table.get("optional", values.switch, False),
        update_ticks=_update_ticks(table, context),
        **_checks(table, context),
    )
    table.close()
    return Cv(spec, tag)


def read_mv(name: str, table: Table, context: Context) -> Mv:
    cascade = table.get("cascade", _cascade, None)
    tag = _tag(table, context._replace(needs_tags=context.needs_tags and "cascade" not in table))
    others = {key: table.get(key, values.tag, None) for key in ("readback", *_WINDUP)}
    available = _availability(table)
    if cascade:
        for key in ("tag", *others, "available"):
            if key in table:
                table.error(key, "an MV in a cascade has no tags; remove this, or cascade")
    table.require("limits", "add limits = [low, high], the values that may be written")
    limits = table.get("limits", values.interval, None)
    scale = table.get("range", values.interval, None)
    configured = context.changed_online and table.get(CONFIGURED_LIMITS, values.interval, None)
    span = scale or configured or limits or _UNBOUNDED
    if limits:
        _inside(table, "limits", limits, "range" if scale else "configured limits", span)
    tolerance = READBACK_TOLERANCE * (span[1] - span[0])
    spec = MvSpec(
        name=name,
        range=scale or _UNBOUNDED,
        limits=limits or span,
        max_step=table.get("max_rate", parse_rate, math.inf) * context.period_s,
        separate_readback=others["readback"] not in (None, tag),
        readback_tolerance=table.get("readback_tolerance", values.positive, tolerance),
        optional=table.get("optional", values.switch, False),
        actuator=f"{context.plant}/{tag}" if tag else "",
        cascade=cascade,
        **_checks(table, context),
    )
    table.close()
    return Mv(spec, MvTags(tag=None if cascade else tag, available=available, **others), span)


def read_dv(name: str, table: Table, context: Context) -> Dv:
    tag = _tag(table, context)
    spec = SignalSpec(
        name=name,
        range=table.get("range", values.interval, _UNBOUNDED),
        update_ticks=_update_ticks(table, context),
        **_checks(table, context),
    )
    table.close()
    return Dv(spec, tag)


_WINDUP = ("windup_low", "windup_high")


def _availability(mv: Table) -> Availability | None:
    if not isinstance(mv.data.get("available"), dict):
        tag = mv.get("available", values.tag, None)
        return Availability(tag=tag) if tag else None
    table = mv.table("available")
    tag = table.need("tag", values.tag, '"TC302.MODE"')
    states = table.need("is", lambda value: values.numbers(value, MAX_STATES), "[4, 5]")
    table.close()
    return Availability(tag=tag, states=states) if tag and states else None


def _tag(table: Table, context: Context) -> str:
    if context.needs_tags:
        table.require("tag", 'add tag = "...", its node on the plant\'s server')
    return table.get("tag", values.tag, "")


def _checks(table: Table, context: Context) -> dict[str, Any]:
    """The fields that every kind of signal has."""
    return {
        "unit": table.get("unit", values.label, ""),
        "stale_ticks": _ticks(table, "stale_after", context.period_s),
        "frozen_ticks": _ticks(table, "frozen_after", context.period_s),
        "max_jump": table.get("max_jump", values.positive, math.inf),
        "accept_override": table.get("accept_override", values.switch, False),
    }


def _update_ticks(table: Table, context: Context) -> int:
    ticks = _ticks(table, "update_every", context.period_s)
    return ticks if ticks > 1 else 0


def _ticks(table: Table, key: str, period_s: float) -> int:
    seconds = table.get(key, parse_duration, None)
    if seconds == 0:
        example = format_duration(10 * period_s)
        table.error(key, f'must be above zero, such as "{example}"; remove it to turn it off')
    return math.ceil(seconds / period_s - 1e-9) if seconds else 0


def _inside(table: Table, key: str, inner: tuple[float, ...], what: str, outer: Interval) -> None:
    if min(inner) < outer[0] or max(inner) > outer[1]:
        given = " to ".join(f"{end:g}" for end in inner)
        table.error(
            key, f"{given} is not within the {what}, {outer[0]:g} to {outer[1]:g}; change either"
        )


def _cascade(value: object) -> tuple[str, str]:
    loop, _, cv = values.text(value).removesuffix(".Setpoint").partition(".")
    if not loop or not cv or "." in cv:
        raise ValueError(f'{values.shown(value)} must name a loop and its CV, as in "flow.F"')
    return loop, cv
