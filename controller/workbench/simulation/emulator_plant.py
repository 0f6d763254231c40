"""The emulator as a simulation's plant: its own process, in lock-step over OPC UA."""

import asyncio
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, contextmanager
from typing import Any, TypeVar

import numpy as np

from controller.config.settings import PlantSettings
from controller.errors import InputError, SteadyloopError
from controller.link.link import Link
from controller.link.lockstep import EMULATOR_NAMESPACE, LockStep
from controller.link.ports import Move
from controller.logs import quieten_asyncua
from controller.loop.calculated import reading_of
from controller.loop.inputs import Reading, Written, is_good
from controller.models.transfer import Array
from controller.workbench.simulation.emulator_process import running_emulator
from controller.workbench.simulation.layout import PlantLayout
from controller.workbench.simulation.plant import SUBSTEPS
from controller.workbench.simulation.scenario import Event

_TIMEOUT_S = 60.0  # nothing waits on a simulation, so a busy machine need not fail it

T = TypeVar("T")


class _Runner:
    """An event loop in a thread of its own, since a notebook's thread is already running one."""

    def __init__(self) -> None:
        self._thread, self._runner = ThreadPoolExecutor(1), asyncio.Runner()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return self._thread.submit(self._runner.run, work).result()

    def close(self) -> None:
        with self._thread:
            self._thread.submit(self._runner.close).result()


@contextmanager
def emulator_plant(layout: PlantLayout, name: str, tick_s: float) -> Iterator["EmulatorPlant"]:
    """Only the emulator started here is connected to, never the configured endpoint."""
    if untagged := [s for s in _signals(layout) if not (layout.tags[s] or s in layout.inputs)]:
        raise InputError(f"emulator: needs a tag for {', '.join(untagged)} in the configuration")
    quieten_asyncua()
    with running_emulator(name, "--lock-step", "--noise", "0") as url, closing(_Runner()) as runner:
        settings = PlantSettings(
            name=name,
            endpoint=url,
            secure=False,
            namespace=EMULATOR_NAMESPACE,
            lock_step=True,
            timeout_s=_TIMEOUT_S,
        )
        stack = AsyncExitStack()
        link = runner.run(stack.enter_async_context(Link(settings)))
        try:
            runner.run(link.first_attempt())
            yield EmulatorPlant(layout, link, runner, tick_s)
        finally:
            runner.run(stack.aclose())


def _signals(layout: PlantLayout) -> list[str]:
    """Those that the loops read or write."""
    return [*layout.cvs, *layout.mvs, *(name for name, dv in layout.dvs.items() if dv.measured)]


class EmulatorPlant:
    def __init__(self, layout: PlantLayout, link: Link, runner: _Runner, tick_s: float) -> None:
        self._link, self._run, self._tick_s = link, runner.run, tick_s
        # An unmeasured DV has no tag, so it is the emulator's DV of the same name, if there is one.
        prefix = layout.tags[next(iter(layout.mvs))].partition(".")[0]
        unmeasured = {n: f"{prefix}.{n}" for n, dv in layout.dvs.items() if not dv.measured}
        self._tags = layout.tags | unmeasured
        self._clock = LockStep(link)
        self._substeps = 0
        self._cvs = list(layout.cvs)
        self._sources = {
            name: self._tags[name] + (".Applied" if name in layout.mvs else ".True")
            for name in (*_signals(layout), *unmeasured)
            if name not in layout.inputs
        }
        # The emulator runs without noise, so the inputs of a calculated signal read true.
        sensors = {**layout.cvs, **layout.dvs}
        self._calculated = [
            (name, calculation, tags)
            for name, tags in layout.inputs.items()
            if (calculation := sensors[name].calculation)
        ]
        self._loads = dict.fromkeys(layout.inputs, 0.0)
        inputs = {tag: name for name, tags in layout.inputs.items() for tag in tags}
        self._read_tags = [*self._sources.values(), *inputs]
        read = self._run(link.read(self._read_tags))
        needed = [
            (tag, layout.tags[n], n) for n, tag in self._sources.items() if n not in unmeasured
        ]
        needed += [(tag, tag, f"an input of {name}") for tag, name in inputs.items()]
        problems = [
            f'emulator: {link.settings.name} has no tag "{configured}" that can serve as '
            f"{role}; use the tags of `steadyloop init`, or name another plant"
            for tag, configured, role in needed
            if not is_good(read[tag].status)
        ]
        if problems:
            raise InputError(*problems)
        self._readings = self._by_name(read)

    def read(self) -> dict[str, Reading]:
        return self._readings

    def write(self, moves: Sequence[Move]) -> Mapping[str, Written]:
        outcomes = self._run(self._link.write([m._replace(tag=self._tags[m.tag]) for m in moves]))
        return {move.tag: outcomes[self._tags[move.tag]] for move in moves}

    def disturb(self, event: Event) -> None:
        if calculated := [name for name in event.dv if name in self._loads]:
            raise InputError(
                f"event: {calculated[0]} is calculated, so the emulator cannot be told its value;"
                ' give the loop a DV for one of its inputs, with a model of "0", and move that'
            )
        loads = {**event.input_load, **event.output_load}
        self._loads |= {name: loads.pop(name) for name in self._loads if name in loads}
        moves = [Move(f"{self._tags[name]}.Load", load) for name, load in loads.items()]
        moves += [Move(self._tags[name], value) for name, value in event.dv.items()]
        for tag, written in self._run(self._link.write(moves)).items():
            value, status = written.value, written.status
            if not is_good(status):
                failure = InputError if self._link.driver else SteadyloopError
                raise failure(f"event: the emulator refused {value:g} for {tag}, with {status}")

    def advance(self) -> Array:
        return np.array(self._run(self._advance()))

    async def _advance(self) -> list[list[float]]:
        rows = []
        for _ in range(SUBSTEPS):
            self._substeps += 1
            await self._clock.advance_to(self._substeps * self._tick_s / SUBSTEPS)
            self._readings = await self._read()
            rows.append([self._readings[name].value for name in self._cvs])
        return rows

    async def _read(self) -> dict[str, Reading]:
        return self._by_name(await self._link.read(self._read_tags))

    def _by_name(self, read: Mapping[str, Reading]) -> dict[str, Reading]:
        readings = {name: read[tag] for name, tag in self._sources.items()}
        for name, calculation, tags in self._calculated:
            value, status, _ = reading_of(calculation, [read[tag] for tag in tags])
            readings[name] = Reading(value + self._loads[name], status)
        return readings
