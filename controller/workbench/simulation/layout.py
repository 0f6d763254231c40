"""Which loops a simulation runs, and how they meet the plant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from controller.config.model import Entries, entries_of
from controller.config.settings import LoopConfig, LoopTags, MvTags
from controller.loop.spec import CvSpec, MvSpec, SignalSpec
from controller.loop.units import units_of

S = TypeVar("S", bound=SignalSpec)


def cascade_of(outer: LoopConfig, loops: Mapping[str, LoopConfig]) -> tuple[LoopConfig, ...]:
    """A loop and those beneath it, each master before its inner loops."""
    found, reached = {}, [outer]
    while reached:
        config = reached.pop()
        found[config.name] = config
        reached += (loops[mv.cascade[0]] for mv in config.loop.spec.mvs if mv.cascade)
    (order,) = units_of(config.loop.spec for config in found.values())
    return tuple(found[name] for name in order)


def input_name(signal: str, name: str) -> str:
    """What the input of a calculated signal goes by. No signal's name has a space."""
    return f"{signal} {name}"


class PlantLayout:
    """The plant's signals go by their own names, or `loop.name` where an outer loop has that name.

    Loops that read the same tag share one signal. An MV whose inner loop is left out acts on the
    plant directly, since its model already includes that loop.
    """

    def __init__(self, loops: Sequence[LoopConfig]) -> None:
        self.loops = tuple(loops)
        self.cvs: dict[str, CvSpec] = {}
        self.mvs: dict[str, MvSpec] = {}
        self.dvs: dict[str, SignalSpec] = {}
        self.tags: dict[str, str] = {}  # on the plant's server; empty where none is configured
        self.inputs: dict[str, tuple[str, ...]] = {}  # likewise, of each calculated signal
        self.names: dict[tuple[str, str], str] = {}  # by the loop and its own name for the signal
        for config in loops:
            spec, tags = config.loop.spec, config.tags
            for cv, tag in zip(spec.cvs, tags.cv, strict=True):
                self._add(self.cvs, config, cv, tag)
            for mv, mv_tags in zip(spec.mvs, tags.mv, strict=True):
                self._add({} if self.cascades(mv) else self.mvs, config, mv, mv_tags.tag or "")
            for dv, tag in zip(spec.dvs, tags.dv, strict=True):
                self._add(self.dvs, config, dv, tag)

    @property
    def outer(self) -> LoopConfig:
        """The loop that is scored."""
        return self.loops[0]

    @property
    def tick_s(self) -> float:
        """The longest time of which every loop's period is a multiple."""
        periods_us = [round(config.loop.spec.period_s * 1e6) for config in self.loops]
        return self.outer.loop.spec.period_s / (periods_us[0] // math.gcd(*periods_us))

    def cascades(self, mv: MvSpec) -> bool:
        return mv.cascade is not None and len(self.loops) > 1

    def with_names_as_tags(self, config: LoopConfig) -> LoopConfig:
        spec = config.loop.spec
        name = {own: name for (loop, own), name in self.names.items() if loop == config.name}
        tags = LoopTags(
            plant="",
            cv=tuple(name[cv.name] for cv in spec.cvs),
            mv=tuple(MvTags(tag=None if self.cascades(mv) else name[mv.name]) for mv in spec.mvs),
            dv=tuple(name[dv.name] if dv.measured else "" for dv in spec.dvs),
            inputs={
                s.name: tuple(
                    input_name(name[s.name], each) for each in s.calculation.expression.inputs
                )
                for s in spec.signals
                if s.calculation
            },
        )
        return replace(config, tags=tags)

    def modelled(self) -> Entries:
        """What the loops' models say of the plant. A master's model, which has its inner loops
        closed inside it, says nothing of the plant's own inputs."""
        entries = {}
        for config in self.loops:
            if config.model and not any(map(self.cascades, config.loop.spec.mvs)):
                for (cv, source), channel in entries_of(config.model).items():
                    entries[self.names[config.name, cv], self.names[config.name, source]] = channel
        return entries

    def unmodelled_cvs(self) -> list[str]:
        known = {cv for cv, _ in self.modelled()}
        return [cv for cv in self.cvs if cv not in known]

    def _add(self, kind: dict[str, S], config: LoopConfig, signal: S, tag: str) -> None:
        name = next((name for name in kind if tag and self.tags[name] == tag), None)
        if name is None or (config.name, name) in self.names:
            name = f"{config.name}.{signal.name}" if signal.name in self.tags else signal.name
            kind[name], self.tags[name] = signal, tag
            if signal.calculation:
                self.inputs[name] = config.tags.inputs[signal.name]
        elif not any(map(self.cascades, config.loop.spec.mvs)):
            # This loop's model is the plant, so its transform must be the plant's too.
            kind[name] = replace(kind[name], transform=signal.transform)
        self.names[config.name, signal.name] = name
