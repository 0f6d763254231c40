"""What the engineer asked for, checked as far as it can be without the plant."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.config import values
from controller.config.settings import LoopConfig
from controller.config.units import format_duration, parse_duration
from controller.errors import InputError
from controller.loop.plan import MAX_DURATION_S, ditherable
from controller.workbench.excitation.dither import Band, modelled_settling_s, undithered
from controller.workbench.excitation.patterns import DEFAULT_STAIRS, MAX_STAIRS, Kind, Shape, shape


class Request(NamedTuple):
    kind: Kind
    mvs: list[str]  # in auto, the signals that are dithered
    settling_s: float
    shape: Shape
    amplitudes: dict[str, float]  # those given
    bands: dict[str, Band]
    reaches: dict[str, Band]  # of stairs, in place of amplitudes
    stairs: int


def read_request(
    config: LoopConfig,
    *,
    signal: str,
    mv: Sequence[str],
    amplitude: Sequence[str],
    band: Sequence[str],
    settling_time: str | None,
    switching_time: str | None,
    duration: str | None,
    stairs: int | None = None,
    in_auto: bool = False,
) -> Request:
    spec, kind = config.loop.spec, Kind(signal)
    spans = {each.name: each.limits[1] - each.limits[0] for each in spec.mvs}
    for name in mv:
        if name not in spans:
            raise InputError(f"--mv: {values.unknown(name, 'an MV of this loop', spans)}")
    ranges = {cv.name: cv.range[1] - cv.range[0] for cv in spec.cvs}
    if in_auto:
        sizes, spans = _dither_sizes(config, kind, mv, amplitude), spans | ranges
        mvs = list(sizes)
    else:
        mvs = [name for name in spans if name in mv or not mv]
        sizes = _by_signal("--amplitude", amplitude, mvs, "a tested MV")
    amplitudes, reaches = {}, {}
    if kind is Kind.STAIRS:
        reaches = {name: _band("--amplitude", text, spans[name]) for name, text in sizes.items()}
    else:
        amplitudes = {name: _size("--amplitude", text, spans[name]) for name, text in sizes.items()}
    if stairs is not None and not (kind is Kind.STAIRS and 2 <= stairs <= MAX_STAIRS):
        raise InputError(f"--stairs: is for --signal stairs, and lies between 2 and {MAX_STAIRS}")
    bands = {
        name: _band("--band", text, ranges[name])
        for name, text in _by_signal("--band", band, list(ranges), "a CV of this loop").items()
    }
    settling_s = _time("--settling-time", settling_time, spec.period_s)
    settling_s = settling_s or _settling_time_s(config, spec.names.mv if in_auto else mvs)
    switch_s = _time("--switching-time", switching_time, spec.period_s)
    duration_s = _time("--duration", duration, spec.period_s)
    timed = shape(kind, len(mvs), spec.period_s, settling_s, switch_s, duration_s, in_auto)
    return Request(
        kind, mvs, settling_s, timed, amplitudes, bands, reaches, stairs or DEFAULT_STAIRS
    )


def _dither_sizes(
    config: LoopConfig, kind: Kind, mv: Sequence[str], amplitude: Sequence[str]
) -> dict[str, str]:
    """In the loop's order. Only the engineer knows how much upset the product can take."""
    names = ditherable(config.loop.spec, config.loop.law)
    if kind is Kind.STAIRS:
        raise InputError("--signal: stairs are taken in manual; in auto use prbs, step or pulse")
    if mv or not amplitude:
        raise InputError(
            f"--in-auto: name each signal to test with the size of its dither, as in --amplitude"
            f" {names[0]}=0.5{', not with --mv' * bool(mv)}; this loop has {', '.join(names)}"
        )
    for name in (each.rpartition("=")[0].strip() for each in amplitude):
        if name and (why := undithered(config, name)):
            raise InputError(f"--amplitude: {why}")
    sizes = _by_signal("--amplitude", amplitude, names, "a signal that can be dithered")
    return {name: sizes[name] for name in names if name in sizes}


def _settling_time_s(config: LoopConfig, mvs: Sequence[str]) -> float:
    if settling_s := modelled_settling_s(config, mvs):
        return settling_s
    raise InputError(
        f"loop {config.name} has no model that says how long it takes to settle after a step;"
        ' give a rough guess, as in --settling-time "20 min"'
    )


def _time(option: str, text: str | None, period_s: float) -> float | None:
    try:
        seconds = None if text is None else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if seconds is not None and not period_s <= seconds <= MAX_DURATION_S:
        period = format_duration(period_s)
        raise InputError(f"{option}: must lie between the loop's period, {period}, and 30 days")
    return seconds


def _by_signal(option: str, given: Sequence[str], names: list[str], what: str) -> dict[str, str]:
    """NAME=VALUE is for one signal, and a VALUE alone for the others."""
    texts: dict[str, str] = {}
    for each in given:
        name, _, text = (part.strip() for part in each.rpartition("="))
        if name and name not in names:
            raise InputError(f"{option}: {values.unknown(name, what, names)}")
        if name in texts:
            raise InputError(f"{option}: is given twice for {name or 'all signals'}; give it once")
        texts[name] = text
    common = texts.pop("", None)
    others = [] if common is None else [name for name in names if name not in texts]
    if common and len(others) > 1 and not common.endswith("%"):
        raise InputError(
            f"{option}: {', '.join(others)} may differ in size and unit; name each, as in"
            f" {option} {others[0]}={common[:20]}, or give a percentage"
        )
    return dict.fromkeys(others, common or "") | texts


def _size(option: str, text: str, span: float) -> float:
    size = _number(option, text.removesuffix("%")) * (span / 100 if text.endswith("%") else 1)
    if abs(size) < 1e-6 * span:
        raise InputError(f"{option}: {values.shown(text)} is zero, or too small to show")
    return size


def _band(option: str, text: str, span: float) -> Band:
    if ".." not in text:
        size = _size(option, text, span)
        band = Band(-size, size, relative=True)
    else:
        low, high = (_number(option, end) for end in text.split("..", 1))
        band = Band(low, high, relative=False)
    if band.low >= band.high:
        raise InputError(f"{option}: {values.shown(text)} is neither a width nor LOW..HIGH")
    return band


def _number(option: str, text: str) -> float:
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e100:
        hint = "write decimals with a point" if "," in text else "write it like 0.05 or 5%"
        raise InputError(f"{option}: {values.shown(text)} is not a usable number; {hint}")
    return number
