"""Every use that a configuration makes of its plants' tags, each with its key."""

from collections.abc import Iterator
from typing import NamedTuple

from controller.config.settings import (
    Availability,
    FenceSettings,
    LoopConfig,
    MappedTag,
    PlantSettings,
)
from controller.loop.scale import Scale
from controller.loop.spec import MvSpec, SignalSpec


class Use(NamedTuple):
    key: str
    tag: str
    signal: SignalSpec | None = None
    read: bool = True
    written: bool = False
    doubles: int = 0  # for a fence: the length of its array
    echo_of: FenceSettings | None = None
    available: Availability | None = None
    is_input: bool = False  # of a calculated signal, for which a Boolean is 0 or 1
    mapped: MappedTag | None = None

    @property
    def scale(self) -> Scale | None:
        if self.mapped:
            return self.mapped.scale
        if isinstance(self.signal, MvSpec) and self.key.endswith(".readback"):
            return self.signal.readback_scale
        return self.signal.scale if self.signal else None


def plant_uses(plant: PlantSettings) -> Iterator[Use]:
    key = f"plant.{plant.name}"
    if plant.heartbeat:
        yield Use(f"{key}.heartbeat", plant.heartbeat, read=False, written=True)
    if plant.plant_heartbeat:
        yield Use(f"{key}.plant_heartbeat", plant.plant_heartbeat)
    if plant.permissive:
        yield Use(f"{key}.permissive", plant.permissive)


def loop_uses(config: LoopConfig) -> Iterator[Use]:
    for use in _signal_uses(config):
        yield use
        for tag, flag in config.tags.quality if use.signal and use.read else ():
            if tag == use.tag:
                owner = use.key if use.is_input else use.key.rpartition(".")[0]
                yield Use(f"{owner}.quality", flag.tag)
    if config.tags.permissive:
        yield Use(f"loop.{config.name}.permissive", config.tags.permissive)
    for entry in config.tags.from_plant:
        yield Use(f"loop.{config.name}.from_plant.{entry.name}", entry.tag, mapped=entry)
    for entry in config.tags.to_plant:
        key = f"loop.{config.name}.to_plant.{entry.name}"
        yield Use(key, entry.tag, read=False, written=True, mapped=entry)


def _signal_uses(config: LoopConfig) -> Iterator[Use]:
    key, spec, tags = f"loop.{config.name}", config.loop.spec, config.tags
    for cv, tag in zip(spec.cvs, tags.cv, strict=True):
        yield from _sensor_uses(f"{key}.cv.{cv.name}", cv, tag, config)
    for mv, own in zip(spec.mvs, tags.mv, strict=True):
        if own.tag:
            yield Use(f"{key}.mv.{mv.name}.tag", own.tag, mv, not own.readback, written=True)
        if own.readback:
            yield Use(f"{key}.mv.{mv.name}.readback", own.readback, mv)
        for name, flag in own.flags.items():
            available = own.available if name == "available" else None
            yield Use(f"{key}.mv.{mv.name}.{name}", flag, available=available)
    for dv, tag in zip(spec.dvs, tags.dv, strict=True):
        yield from _sensor_uses(f"{key}.dv.{dv.name}", dv, tag, config)


def _sensor_uses(key: str, signal: SignalSpec, tag: str, config: LoopConfig) -> Iterator[Use]:
    if signal.calculation:
        expression, inputs = signal.calculation
        sources = zip(expression.inputs, config.tags.inputs[signal.name], inputs, strict=True)
        for name, source, spec in sources:
            yield Use(f"{key}.inputs.{name}", source, spec, is_input=True)
    elif tag:
        yield Use(f"{key}.tag", tag, signal)
