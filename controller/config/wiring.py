"""Checks what loops have to do with each other and with their plants."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError

from controller.config import values
from controller.config.settings import LoopConfig, PlantSettings
from controller.config.table import Table
from controller.config.units import format_duration
from controller.loop.spec import MvSpec
from controller.loop.units import units_of


def check_cascades(table: Table, loops: Mapping[str, LoopConfig]) -> None:
    """`table` holds every loop; `loops` those that are sound in themselves."""
    masters: dict[tuple[str, str], str] = {}
    for name, master in loops.items():
        for mv in master.loop.spec.mvs:
            if not mv.cascade:
                continue
            key = f"{name}.mv.{mv.name}.cascade"
            if mv.cascade[0] not in table:
                table.error(key, values.unknown(mv.cascade[0], "a loop", table.data))
            elif (first := masters.setdefault(mv.cascade, key)) != key:
                table.error(key, f"loop.{first} sets this setpoint too; keep one master")
            elif slave := loops.get(mv.cascade[0]):
                for problem in _cascade_problems(master, mv, slave):
                    table.error(key, problem)
    try:
        units_of(config.loop.spec for config in loops.values())
    except CycleError as error:
        ring = error.args[1]
        table.error(ring[0], f"cascades form a ring, {' -> '.join(ring)}; give one MV a tag")


def _cascade_problems(master: LoopConfig, mv: MvSpec, slave: LoopConfig) -> Iterator[str]:
    assert mv.cascade
    inner, outer = slave.loop.spec, master.loop.spec
    cvs = {cv.name: cv for cv in inner.cvs}
    if not (cv := cvs.get(mv.cascade[1])):
        yield values.unknown(mv.cascade[1], f"a CV of {inner.name}", cvs)
        return
    low, high = cv.setpoint_limits
    if cv.zone:
        yield f"{cv.name} has a zone, so it has no setpoint to write; give it a setpoint"
    elif mv.limits[0] < low or mv.limits[1] > high:
        yield f"the setpoint of {cv.name} must stay in {low:g} to {high:g}; narrow this MV's limits"
    if not slave.loop.law:
        yield f"the inner loop {inner.name} has no law; give it a model and a law"
    if inner.period_s > outer.period_s:
        period = format_duration(outer.period_s)
        yield f'the inner loop {inner.name} is slower than its master; set its period to "{period}"'
    if slave.tags.plant != master.tags.plant:
        yield f"the inner loop {inner.name} is on another plant; give both loops the same plant"


def check_tags(
    table: Table, plants: Mapping[str, PlantSettings], loops: Mapping[str, LoopConfig]
) -> None:
    """`table` is the whole file."""
    bare: dict[str, str] = {}
    writers: dict[tuple[str, str], tuple[str, str]] = {}
    for plant in plants.values():
        for tag in (plant.heartbeat, plant.plant_heartbeat, plant.permissive):
            if tag and not values.is_node_id(tag):
                bare.setdefault(plant.name, tag)
        if plant.heartbeat:
            writers[_node(plant, plant.heartbeat)] = ("", f"plant.{plant.name}.heartbeat")
    for name, config in loops.items():
        if config.tags.plant not in plants:
            continue
        plant = plants[config.tags.plant]
        for tag in _tags(config):
            if not values.is_node_id(tag):
                bare.setdefault(plant.name, tag)
        for mv, tags in zip(config.loop.spec.mvs, config.tags.mv, strict=True):
            if not tags.tag:
                continue
            key = f"loop.{name}.mv.{mv.name}.tag"
            actuator, other = writers.setdefault(_node(plant, tags.tag), (mv.actuator, key))
            # Loops that share an actuator take turns only if they know it by the same name.
            if actuator != mv.actuator:
                fix = "give both the same plant and spelling" if actuator else "use another tag"
                table.error(key, f"is the same node as {other}; {fix}")
    for name, tag in bare.items():
        if "namespace" not in table.data["plant"][name]:
            table.error(
                f"plant.{name}.namespace",
                f'missing; the bare tag "{tag}" needs namespace = "urn:...", '
                f'or write it in full, as in "ns=2;s={tag}"',
            )


def _node(plant: PlantSettings, tag: str) -> tuple[str, str]:
    return plant.endpoint, tag if values.is_node_id(tag) else f"nsu={plant.namespace};s={tag}"


def _tags(config: LoopConfig) -> Iterator[str]:
    tags = config.tags
    of_mvs = (t for mv in tags.mv for t in (mv.tag, mv.readback, *mv.flags.values()))
    return (tag for tag in (*tags.cv, *tags.dv, tags.permissive, *of_mvs) if tag)
