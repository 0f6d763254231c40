"""Prepares a test in auto: finds the loop as it is running, and rehearses the test on its model."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from controller.config.loops import build_loop
from controller.config.settings import Config, LoopConfig
from controller.errors import InputError
from controller.excite.proposal import Proposal, leaving_bands, refuse_if
from controller.excite.record import latest_scan
from controller.excite.request import Request
from controller.excite.situation import under_way
from controller.loop import plan as plans
from controller.loop.inputs import is_good
from controller.loop.spec import AUTO
from controller.supervisor.instance import is_running
from controller.workbench.excitation.dither import Band, Dither, dither_plan
from controller.workbench.simulation.run import Run
from controller.workbench.simulation.runner import MAX_VALUES, simulate
from controller.workbench.simulation.scenario import Event, Scenario

_JOURNAL_CATCHES_UP_S = 3.0
# A longer test is rehearsed for the longer of these, so that the engineer is not kept waiting.
_SCANS_REHEARSED, _SWITCHES_REHEARSED = 2000, 31
_NO_BAND = Band(-1e99, 1e99, relative=False)
_PAST_A_ZONE = 0.05  # of the CV's swing
_HARDLY_MOVES = 0.01  # of the most that any MV moves, each measured by its span
_OWN_MOVEMENT = 0.02  # the least share of an MV's variance that the others must leave unexplained


class Running(NamedTuple):
    config: LoopConfig  # with its online changes
    start: dict[str, float]  # each signal that is in service and can be read
    setpoints: dict[str, float]
    out_of_service: tuple[str, ...]
    mastered: bool  # a cascade's master is writing a setpoint


def running(config: Config, name: str) -> Running:
    """From the journal, which has the tuning and limits in force, and needs no login.

    Raises InputError if the loop is not free for a test.
    """
    if not is_running(config.station.data):
        raise InputError(
            f"a test in auto needs the running service; start `steadyloop run`, and request auto"
            f" for {name}. To rehearse one offline, give `simulate` an event with `excite`"
        )
    deadline = time.monotonic() + _JOURNAL_CATCHES_UP_S
    while isinstance(found := _running(config, name), str):
        if time.monotonic() > deadline:
            raise InputError(found)
        time.sleep(0.2)
    return found


def _running(config: Config, name: str) -> Running | str:
    """Or why it is not free."""
    if not (latest := latest_scan(config.station.data, name)):
        return f"the service has yet to scan loop {name}; wait, or `steadyloop reload` first"
    definition, (_, _, inputs, result) = latest
    if result.test and result.test.phase.active:
        return under_way(name)
    if result.mode is not AUTO:
        why = f" ({result.reason})" if result.reason else ""
        return (
            f"loop {name} is in {result.mode}{why}; leave out --in-auto, or first:"
            f" steadyloop set {name}.RequestedMode auto"
        )
    if result.reason:
        return f"loop {name} is not fit for a test: it is {result.reason}"
    loop = build_loop(name, definition)
    names = loop.loop.spec.names
    dvs = (dv.value if is_good(dv.status) else math.nan for dv in inputs.dv)
    values = zip(sum(names, ()), (*result.cv, *result.applied, *dvs), strict=False)
    start = {n: v for n, v in values if math.isfinite(v) and n not in result.out_of_service}
    pairs = zip(loop.loop.spec.cvs, result.setpoint, strict=True)
    setpoints = {cv.name: value for cv, value in pairs if cv.has_setpoint and math.isfinite(value)}
    return Running(loop, start, setpoints, result.out_of_service, bool(inputs.remote))


def rehearse(
    name: str, request: Request, now: Running, progress: Callable[[float], None] | None = None
) -> Proposal:
    """Raises InputError if the plan would break a limit."""
    config, spec = now.config, now.config.loop.spec
    dither = Dither(request.amplitudes, request.shape, request.bands)
    plan = dither_plan(name, config, dither, now.start, now.setpoints)
    refuse_if(
        plans.too_long(plan),
        plans.plan_error(plan, spec, config.loop.law),
        *plans.breaches(plan, spec, now.start, now.setpoints),
        *(
            f"{out} is out of service; leave it out"
            for out in now.out_of_service
            if out in plan.moves
        ),
    )
    lead, switch, _, _ = request.shape
    ticks, most = plan.ticks(spec.period_s), MAX_VALUES // len(spec.signals)
    scans = min(ticks, most, max(_SCANS_REHEARSED, lead + _SWITCHES_REHEARSED * switch))
    unguarded = dither._replace(bands=dict.fromkeys(spec.names.cv, _NO_BAND))
    event = Event(0.0, now.setpoints, excite=unguarded, withdrawn=now.out_of_service)
    scenario = Scenario(scans * spec.period_s, (event,), now.start, inner_loops=False)
    run = simulate([config], scenario, progress)
    series = {**run.cv, **run.mv}
    expected = {n: (float(s.min()), float(s.max())) for n, s in series.items() if n in now.start}

    warnings = [*leaving_bands(plan, expected), *_past_zones(expected, now)]
    warnings += _uninformative(run, plan, now)
    troubles = (each for each in run.warnings if "given up" in each or "out of auto" in each)
    warnings += [f"by the model, {trouble}" for trouble in troubles]
    if now.mastered:
        warnings.append("a cascade's master will answer the dither, which the figures leave out")
    return Proposal(plan, expected, warnings)


def _past_zones(expected: dict[str, tuple[float, float]], now: Running) -> Iterator[str]:
    """On the way to a setpoint that outranks it, a CV may leave its zone for a while."""
    for cv in now.config.loop.spec.cvs:
        if cv.zone and cv.name in expected:
            (low, high), at = expected[cv.name], now.start[cv.name]
            past = max(min(cv.zone[0], at) - low, high - max(cv.zone[1], at))
            if past > max(_PAST_A_ZONE * (high - low), 1e-6 * (cv.range[1] - cv.range[0])):
                yield f"by the model, {cv.name} will pass the end of its zone by {past:.2g}"


def _uninformative(run: Run, plan: plans.Plan, now: Running) -> Iterator[str]:
    """An MV's effects show only if it moves, and moves otherwise than the rest."""
    mvs = [mv for mv in now.config.loop.spec.mvs if mv.name in now.start]
    moves = np.column_stack([run.mv[mv.name] / (mv.limits[1] - mv.limits[0]) for mv in mvs])
    moves -= moves.mean(axis=0)
    sizes = moves.std(axis=0)
    moving = sizes > max(_HARDLY_MOVES * sizes.max(), 1e-6)
    of_targets_only = not plan.moves.keys() & run.setpoint.keys()
    wanted = [j for j, mv in enumerate(mvs) if mv.name in plan.moves or not of_targets_only]
    if still := [mvs[j].name for j in wanted if not moving[j]]:
        yield f"by the model, {', '.join(still)} will hardly move, and so will not be identified"
    tied = []
    for j in (j for j in wanted if moving[j]):
        others = moves[:, moving & (np.arange(len(mvs)) != j)]
        own = moves[:, j] - others @ np.linalg.lstsq(others, moves[:, j])[0]
        too_few = not of_targets_only and len(plan.moves) < moving.sum()
        if too_few or own.var() < _OWN_MOVEMENT * sizes[j] ** 2:
            tied.append(mvs[j].name)
    if tied:
        yield (
            f"by the model, {', '.join(tied)} will move only together with other MVs, so their"
            " effects may not come apart; dither more signals, or change the amplitudes"
        )
