"""Where a loop's signals stand before a test. Finding out writes nothing."""

import asyncio
import math
import time
from dataclasses import replace
from typing import NamedTuple

from controller.config.settings import Config, LoopConfig
from controller.errors import InputError, SteadyloopError
from controller.link.survey import survey
from controller.loop.inputs import is_good
from controller.loop.result import Phase
from controller.loop.spec import LoopSpec, Mode, SignalNames
from controller.operator_client import Credentials, Operator, operator
from controller.supervisor.instance import is_running

_FIRST_SCAN_WITHIN_S = 10.0


class Situation(NamedTuple):
    spec: LoopSpec  # with the limits that are in force
    start: dict[str, float]  # each MV, and each CV that is in service


async def situation(config: Config, loop: LoopConfig, credentials: Credentials | None) -> Situation:
    """Raises InputError if the loop is not free for a test."""
    if not is_running(config.station.data):
        return await _from_plant(config, loop)
    async with operator(config.station.opcua, credentials) as station:
        return await _from_station(station, loop)


def under_way(loop: str) -> str:
    return (
        f"a plant test is already running on loop {loop}; wait for it, or:"
        f" steadyloop set {loop}.PlantTest.Abort true"
    )


async def _from_plant(config: Config, loop: LoopConfig) -> Situation:
    """Without a service, so that not even a heartbeat is written before the engineer agrees."""
    spec = loop.loop.spec
    if config.standby:
        raise InputError(
            f"{config.path}: has [standby], so a test needs the running service; start it, and"
            f" test on the host that owns loop {spec.name}"
        )
    if inner := next((mv.cascade[0] for mv in spec.mvs if mv.cascade), None):
        raise InputError(
            f"loop {spec.name} moves the setpoint of loop {inner}, which must be in auto for a"
            f" test; start `steadyloop run`, and request auto for {inner} first"
        )
    findings = {found.key: found for found in await survey(config.plants[loop.tags.plant], [loop])}
    if problems := [f"{f.key}: {f.tag}: {f.problem}" for f in findings.values() if f.problem]:
        raise InputError(*(f"{config.path}: {problem}" for problem in problems))
    start = {}
    for kind, signals in (("cv", spec.cvs), ("mv", spec.mvs)):
        for signal in signals:
            key = f"loop.{spec.name}.{kind}.{signal.name}"
            source = "value" if signal.calculation else "tag"
            found = findings.get(f"{key}.readback") or findings[f"{key}.{source}"]
            if not math.isfinite(found.value) or (kind == "cv" and found.warning):
                raise _unfit(signal.name, found.warning or "it has no value")
            start[signal.name] = found.value
    return Situation(spec, start)


async def _from_station(station: Operator, loop: LoopConfig) -> Situation:
    spec, name = loop.loop.spec, loop.name
    await _require_same_loop(station, spec)
    if await station.read(f"{name}.Mode") == Mode.AUTO:
        raise InputError(
            f"loop {name} is in auto, and a test is taken in manual; add --in-auto, or first:"
            f" steadyloop set {name}.RequestedMode manual"
        )
    if Phase(await station.read(f"{name}.PlantTest.State")).active:
        raise InputError(under_way(name))
    tags = {mv.name: f"{name}.{mv.name}.Manual" for mv in spec.mvs}
    for cv in spec.cvs:
        if await station.read(f"{name}.{cv.name}.InService"):
            tags[cv.name] = f"{name}.{cv.name}.Value"
    mvs = []
    for mv in spec.mvs:
        keys = [f"{name}.{mv.name}.{key}" for key in ("LowLimit", "HighLimit", "MaxRate")]
        low, high, rate = (tag.value for tag in (await station.read_all(keys)).values())
        mvs.append(replace(mv, limits=(low, high), max_step=rate * spec.period_s))
    return Situation(replace(spec, mvs=tuple(mvs)), await _good_values(station, tags))


async def _require_same_loop(station: Operator, spec: LoopSpec) -> None:
    running = (await station.signals()).get(spec.name, {})
    same = SignalNames.of(running) == spec.names
    if not same or await station.read(f"{spec.name}.Period") != spec.period_s:
        raise InputError(
            f"the running service does not have loop {spec.name} as it is in the file;"
            " `steadyloop reload` first"
        )


async def _good_values(station: Operator, tags: dict[str, str]) -> dict[str, float]:
    """A service that has just started is given a moment."""
    deadline = time.monotonic() + _FIRST_SCAN_WITHIN_S
    while True:
        read = dict(zip(tags, (await station.read_all([*tags.values()])).values(), strict=True))
        bad = [n for n, (v, status) in read.items() if not (is_good(status) and math.isfinite(v))]
        if not bad:
            return {name: tag.value for name, tag in read.items()}
        if time.monotonic() > deadline:
            status = read[bad[-1]].status
            raise _unfit(bad[-1], "it has no value" if is_good(status) else f"it is {status}")
        await asyncio.sleep(0.2)


def _unfit(signal: str, why: str) -> SteadyloopError:
    return SteadyloopError(f"{signal} cannot be read well enough for a test: {why}")
