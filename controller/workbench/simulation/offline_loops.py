"""A loop, and any beneath it, scanned in auto by whoever supplies the readings."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

from controller.config.settings import LoopConfig
from controller.link.ports import Move, Port
from controller.loop.inputs import Action, Command, Reading, ScanInputs, Written
from controller.loop.loop import Loop
from controller.loop.result import ScanResult
from controller.loop.spec import LoopSpec, Mode, SignalSpec
from controller.loop.units import wired
from controller.workbench.simulation.layout import PlantLayout

S = TypeVar("S", bound=SignalSpec)
Write: TypeAlias = Callable[[Sequence[Move]], Mapping[str, Written]]


class Member:
    """One loop, and what it carries from scan to scan."""

    def __init__(self, config: LoopConfig, layout: PlantLayout, may_freeze: Collection[str]):
        self.spec = _offline(config.loop.spec, layout, may_freeze)
        self.loop = Loop(self.spec, config.loop.law)
        self.port = Port(layout.with_names_as_tags(config), raw=False)
        self.every = round(self.spec.period_s / layout.tick_s)
        self.state = self.loop.initial_state()
        self.written: tuple[Written | None, ...] = ()
        self.commands: tuple[Command, ...] = ()
        self.inputs: ScanInputs
        self.result: ScanResult

    def order(self, action: Action, signal: str, value: float | str | bool) -> None:
        """The loop takes the command at its next scan."""
        number = self.state.requests.last_command + len(self.commands) + 1
        self.commands += (Command(number, action, signal, value),)


class OfflineLoops:
    """Signals go by their names in the layout. Those in `may_freeze` can stand still unchecked."""

    def __init__(self, layout: PlantLayout, may_freeze: Collection[str] = ()) -> None:
        self.members = [Member(config, layout, may_freeze) for config in layout.loops]
        self.outer = self.members[0]

    def scan(self, tick: int, readings: Mapping[str, Reading], write: Write) -> list[Member]:
        """Scans the loops that are due, masters first, and returns them."""
        if tick == 0:
            self._start_inner_loops(readings)
        due = [member for member in self.members if tick % member.every == 0]
        for member in due:
            commands, member.commands = member.commands, ()
            self._step(member, readings, commands)
            member.written = member.port.written(write(member.port.moves(member.result)))
        return due

    def _start_inner_loops(self, readings: Mapping[str, Reading]) -> None:
        """A master waits for its inner loops, so they reach auto first, without writing."""
        for member in reversed(self.members[1:]):
            self._step(member, readings, ())
            sent = (math.nan,) * len(member.spec.mvs)
            member.state = member.state._replace(sent=sent)

    def _step(
        self, member: Member, readings: Mapping[str, Reading], commands: tuple[Command, ...]
    ) -> None:
        inputs = member.port.inputs(readings, member.written, commands=commands)
        if len(self.members) > 1:
            unit = {other.spec.name: (other.spec, other.state) for other in self.members}
            inputs = wired(member.spec, inputs, unit)
        member.inputs = inputs
        member.state, member.result = member.loop.step(member.state, inputs)


def _offline(spec: LoopSpec, layout: PlantLayout, may_freeze: Collection[str]) -> LoopSpec:
    mastered = {mv.cascade for config in layout.loops for mv in config.loop.spec.mvs}

    def thawed(signal: S) -> S:
        unchecked = layout.names[spec.name, signal.name] in may_freeze
        return replace(signal, frozen_ticks=0) if unchecked else signal

    cvs = (
        replace(cv, setpoint=None) if (spec.name, cv.name) in mastered else cv for cv in spec.cvs
    )
    mvs = (mv if layout.cascades(mv) else replace(mv, cascade=None) for mv in spec.mvs)
    return replace(
        spec,
        start_in=Mode.AUTO,
        cvs=tuple(map(thawed, cvs)),
        mvs=tuple(map(thawed, mvs)),
        dvs=tuple(map(thawed, spec.dvs)),
    )
