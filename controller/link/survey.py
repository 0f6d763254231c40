"""Checks every configured tag on a live server, and writes none."""

import asyncio
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from controller.config.settings import FenceSettings, LoopConfig, PlantSettings
from controller.config.uses import Use, loop_uses, plant_uses
from controller.link import fence_contract
from controller.link.driver import Doubles, TagInfo, Text
from controller.link.link import Link, LinkDown
from controller.link.lockstep import clock_tags
from controller.link.mapped import Expected, misfit
from controller.link.numbers import BOOLEAN, NumberType
from controller.link.plausibility import looks_wrong, verdict
from controller.link.ports import Port, Readings, availability, qualified, scaled
from controller.loop.calculated import calculate
from controller.loop.inputs import AT_HIGH, AT_LOW, GOOD, Reading, is_forced, is_good
from controller.loop.signals import Signal
from controller.loop.spec import MvSpec
from controller.security import trust

MAX_EXPLAINED = 50  # tags that look wrong, each of which takes several more requests
MAX_WATCH_S = 15.0  # for the plant's heartbeat to change


class Finding(NamedTuple):
    key: str  # in the configuration
    tag: str
    value: float  # NaN if there is none
    problem: str  # what is wrong with the configuration or the server, with the fix; or empty
    warning: str  # what is wrong at the moment, such as a bad status; or empty


async def survey(
    plant: PlantSettings,
    loops: Iterable[LoopConfig],
    fences: Iterable[FenceSettings] = (),
    warn: Callable[[str], None] = lambda warning: None,
    expected: Mapping[str, Expected] | None = None,
) -> list[Finding]:
    """One finding for each use of a tag by `plant` and its loops, and for each calculated signal.

    `warn` is told what is amiss with the connection itself. Raises LinkDown if no server will do.
    `expected` is by the key of each entry of `from_plant` and `to_plant`.
    """
    loops, fences = list(loops), list(fences)
    found: dict[str, tuple[float, list[Finding]]] = {}
    failures = []

    async def ask(endpoint: str) -> None:
        try:
            found[endpoint] = await _survey(plant.alone(endpoint), loops, fences, warn, expected)
        except LinkDown as down:
            failures.append(str(down))

    await asyncio.gather(*map(ask, plant.endpoints))
    if not found:
        raise LinkDown("\n".join(sorted(failures)))
    for failure in sorted(failures):
        warn(f"{failure}; its tags were not checked, and it cannot take over now")
    fittest, *spares = sorted(found, key=lambda e: (-found[e][0], plant.endpoints.index(e)))
    findings = found[fittest][1]
    for spare in spares:
        wrong = {f.key: f"on {spare}, {f.problem}" for f in found[spare][1] if f.problem}
        findings = [f._replace(problem=f.problem or wrong.get(f.key, "")) for f in findings]
    return findings


async def _survey(
    plant: PlantSettings,
    loops: Iterable[LoopConfig],
    fences: Iterable[FenceSettings],
    warn: Callable[[str], None],
    expected: Mapping[str, Expected] | None,
) -> tuple[float, list[Finding]]:
    """Of one server, with its ServiceLevel."""
    uses = [*plant_uses(plant), *_clock_uses(plant)]
    loops = [loop for loop in loops if loop.tags.plant == plant.name]
    uses += [use for loop in loops for use in loop_uses(loop)]
    for fence in fences:
        uses = list(_fenced(uses, fence)) if fence.plant == plant.name else uses
    tags = [use.tag for use in uses]
    async with Link(plant) as link:
        await link.first_attempt()
        try:
            readings = await link.read(tags)
            with link.using() as driver:
                await driver.learn_types(tags)
                described = await driver.describe(tags)
                readings = dict(qualified([q for c in loops for q in c.tags.quality], readings))
                odd = [
                    use for use in uses if plant.is_modbus and looks_wrong(use, readings[use.tag])
                ]
                some = list(dict.fromkeys(use.tag for use in odd))[:MAX_EXPLAINED]
                alternatives = {tag: await driver.alternatives(tag) for tag in some}
            stopped = await _stopped_heartbeat(link, readings)
            if any(use.mapped for use in uses):
                await _require_second_connection(link, tags[:1])
        except LinkDown as down:
            raise LinkDown(f"plant.{plant.name}: cannot use {plant.endpoint}: {down}") from None
    for warning in filter(None, [driver.warning, trust.peer_expiry_warning(driver.certificate)]):
        warn(f"plant.{plant.name}: {warning}")
    verdicts = {u.key: verdict(u, readings[u.tag], alternatives.get(u.tag, {})) for u in odd}
    verdicts |= stopped
    findings = []
    for use, info in zip(uses, described, strict=True):
        reading = readings[use.tag]
        kind = driver.types.get(use.tag)
        wrong, doubt = verdicts.get(use.key, ("", ""))
        if use.mapped:
            holds = (expected or {}).get(use.key, Expected(object, None))
            mistyped, note = misfit(use, kind, reading, holds)
            doubt = doubt or note
        else:
            # A Modbus type is only the user's word, so the value is the better evidence.
            judge = _array_problem if use.doubles else _type_problem
            mistyped = wrong or judge(use, kind, reading)
        problem = (
            info.problem
            or _whole_array(use, info)
            or mistyped
            or _access_problem(use, info, reading)
            or _partial_write(use, info, uses)
            or wrong
            or _scale_problem(use, kind, reading)
        )
        if plant.is_modbus and use.signal and reading[:2] == (0, GOOD):
            doubt = doubt or "it holds exactly 0, as an unused register does; check its address"
        reading = scaled(reading, use.scale)
        warning = "" if problem else doubt or _warning(use, reading)
        findings.append(Finding(use.key, use.tag, reading.value, problem, warning))
    findings += [finding for loop in loops for finding in _calculated(loop, readings)]
    return driver.level, findings


async def _stopped_heartbeat(link: Link, first: Readings) -> dict[str, tuple[str, str]]:
    """By its key, the problem or the warning for a plant's heartbeat that does not change."""
    plant = link.settings
    tag, timeout_s = plant.plant_heartbeat, plant.plant_heartbeat_timeout_s
    if not tag or plant.lock_step or not is_good(first[tag].status):
        return {}
    watched_s = min(timeout_s, MAX_WATCH_S)
    end = time.monotonic() + watched_s
    while time.monotonic() < end:
        # At uneven times, which cannot fall in step with a toggling Boolean.
        await asyncio.sleep(random.uniform(0.02, 0.1))
        if abs((await link.read([tag]))[tag].value - first[tag].value) > 0:
            return {}
    words = f"it did not change in {watched_s:g} s; check the tag, and that the plant advances it"
    # An OPC UA tag's name is some evidence that it is the right one. An address is none.
    is_wrong = plant.is_modbus and watched_s == timeout_s
    return {f"plant.{plant.name}.plant_heartbeat": (words, "") if is_wrong else ("", words)}


async def _require_second_connection(first: Link, tags: list[str]) -> None:
    driver = first.driver
    async with Link(first.settings) as second:
        await second.first_attempt()
        try:
            for link in (second, first):
                await link.read(tags)
            if first.driver is not driver:
                raise LinkDown("it closed the first")
        except LinkDown as down:
            raise LinkDown(
                f"from_plant and to_plant need a second connection ({down}); allow more connections"
            ) from None


def _calculated(config: LoopConfig, readings: Readings) -> Iterator[Finding]:
    """What the loop would make of each calculated signal at its first scan."""
    spec, inputs = config.loop.spec, Port(config).inputs(readings)._replace(fault="")
    if not inputs.sources:
        return
    blank = (Signal(),) * len(spec.cvs + spec.dvs)
    found, _ = calculate(spec, blank, (), inputs)
    for kind, signals in (("cv", spec.cvs), ("dv", spec.dvs)):
        for signal in signals:
            if signal.calculation:
                key, now = f"loop.{config.name}.{kind}.{signal.name}.value", found[signal.name]
                text = signal.calculation.expression.text
                yield Finding(key, text, now.raw, "", now.fault and f"it {now.fault}")


def _clock_uses(plant: PlantSettings) -> Iterator[Use]:
    if plant.lock_step:
        now, advance_to = clock_tags(plant)
        yield Use(f"plant.{plant.name}.clock", now)
        yield Use(f"plant.{plant.name}.clock", advance_to, read=False, written=True)


def _fenced(uses: list[Use], fence: FenceSettings) -> Iterator[Use]:
    """Behind a fence an MV's own tag is never written."""
    for use in uses:
        yield use._replace(written=False) if use.tag in fence.mvs else use
    key, length = f"standby.fence.{fence.name}", len(fence_contract.message(fence, 0, 0, {}))
    yield Use(f"{key}.tag", fence.tag, read=False, written=True, doubles=length)
    yield Use(f"{key}.echo", fence.echo, doubles=fence_contract.echo_length(fence), echo_of=fence)


def _whole_array(use: Use, info: TagInfo) -> str:
    if info.is_array and not use.doubles:
        return f'it is an array, not a single number; name an element, as in "{use.tag}[0]"'
    return ""


def _array_problem(use: Use, kind: NumberType | None, reading: Reading) -> str:
    if not isinstance(reading, Doubles):
        unseen = not is_good(reading.status) and reading.status != "BadTypeMismatch"
        return "" if unseen and kind else "it is not an array of Doubles; name a tag that is"
    if use.echo_of:
        try:
            fence_contract.read_echo(use.echo_of, reading.numbers)
        except ValueError as error:
            return f"it {error}"
    elif len(reading.numbers) != use.doubles:
        return (
            f"it holds {len(reading.numbers)} numbers, and a message for these MVs has "
            f"{use.doubles}; check the fence's contract, and list every MV of the array in mvs"
        )
    return ""


def _access_problem(use: Use, info: TagInfo, reading: Reading) -> str:
    refused = reading.status in ("BadNotReadable", "BadUserAccessDenied")
    if use.read and (refused or not info.readable):
        return "it cannot be read; grant this user read access on the server"
    if use.written and not info.writable:
        return "it is read-only; make it writable on the server, or name another tag"
    if use.written and not info.user_may_write:
        return "this user may not write it; grant write access on the server"
    return ""


def _partial_write(use: Use, info: TagInfo, uses: list[Use]) -> str:
    if not (use.written and info.written_with):
        return ""
    loop = use.key.rsplit(".", 3)[0] + ".mv."
    if {u.tag for u in uses if u.written and u.key.startswith(loop)}.issuperset(info.written_with):
        return ""
    return (
        "this server cannot write a part of an array, and the other elements are not this "
        "loop's; publish the elements as tags of their own, or give the loop its own array"
    )


def _type_problem(use: Use, kind: NumberType | None, reading: Reading) -> str:
    if kind is None or reading.status == "BadTypeMismatch":
        return "it does not hold a single number or Boolean; name a tag that does"
    if use.signal and kind is BOOLEAN and not use.is_input:
        return "it is a Boolean; name a tag that holds a number"
    if not (use.written and isinstance(use.signal, MvSpec)):
        return ""
    scale, limits = use.scale, use.signal.limits
    (low, high), count = (scale.raw_limits(limits), scale.per_count) if scale else (limits, 1.0)
    span = f"{low:g} to {high:g}" + (", the limits in counts" if scale else "")
    other_fix = ", or correct the scale" if scale else ", or add a scale"
    if low < kind.low or high > kind.high:
        return f"its type {kind.name} cannot hold {span}; narrow the limits{other_fix}"
    if kind.whole and math.ceil(low) >= math.floor(high):
        return f"its type {kind.name} has under two values from {span}; widen the limits{other_fix}"
    if kind.whole and use.signal.max_step < count * (1 - 1e-9):
        least = f"its type {kind.name} cannot move by less than {count:g} in a period"
        return f"{least}; raise max_rate{other_fix}"
    return ""


def _scale_problem(use: Use, kind: NumberType | None, reading: Reading) -> str:
    if not (use.scale and use.signal and kind):
        return ""
    first, last, *_ = use.scale
    if first < kind.low - 1 or last > kind.high + 1:  # full scale is often given as 32768
        return (
            f"its type {kind.name} cannot hold the scale's raw {first:g} to {last:g}; "
            "correct the scale, or the tag"
        )
    (low, high), value = use.signal.range, use.scale.value(reading.value)
    if use.read and is_good(reading.status) and (value < low or value > high):
        return (
            f"it holds {reading.value:g}, which its scale makes {value:g}, outside {low:g} to "
            f"{high:g}; correct the scale, or check the instrument"
        )
    if isinstance(use.signal, MvSpec) and is_good(reading.status) and reading.value:
        # It passes for a closed valve, which auto would open by writing counts.
        low, high = use.signal.limits
        if low <= reading.value <= high and not low <= value <= high:
            return (
                f"it holds {reading.value:g}, which is within its limits of {low:g} to {high:g} "
                f"until its scale makes it {value:g}; if the tag is in engineering units, remove "
                "the scale, or else bring the MV within its limits first"
            )
    return ""


def _warning(use: Use, reading: Reading) -> str:
    if not use.read or isinstance(reading, Doubles | Text):
        return ""
    if not is_good(reading.status):
        return f"its status is {reading.status}"
    if not math.isfinite(reading.value):
        return "its value is not a finite number"
    if use.key.endswith(".permissive") and not reading.value:
        return "it is false, so nothing would be written"
    if use.available and not availability(use.available, {use.tag: reading}).value:
        return f"it reads {reading.value:g}, so the MV would be out of service"
    if is_forced(reading.status) and not (use.signal and use.signal.accept_override):
        forced = f"it is forced (its status is {reading.status})"
        if use.signal and use.signal.refuses_override:
            return f"{forced}, so it is bad data; release it, or set accept_override = true"
        return f"{forced}, and would be taken as it reads"
    if reading.status.endswith((AT_LOW, AT_HIGH)):
        return f"it is at a limit (its status is {reading.status})"
    if use.signal:
        low, high = use.signal.limits if isinstance(use.signal, MvSpec) else use.signal.range
        if not low <= reading.value <= high:
            hint = "; if these are raw counts, add a scale" * (abs(reading.value) > 2 * high > 0)
            return f"it reads {reading.value:g}, outside {low:g} to {high:g}{hint}"
    return ""
