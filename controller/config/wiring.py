"""Checks what loops have to do with each other and with their plants."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from graphlib import CycleError

from controller.config import values
from controller.config.errors import KeyProblem
from controller.config.modbus import parse_address
from controller.config.modbus_wiring import modbus_problems
from controller.config.settings import FenceSettings, LoopConfig, PlantSettings, StandbySettings
from controller.config.standby import owned_units, written_tags
from controller.config.units import format_duration
from controller.config.uses import Use, loop_uses, plant_uses
from controller.loop.spec import MvSpec
from controller.loop.units import units_of


def cascade_problems(
    loops: Mapping[str, LoopConfig], names: Collection[str]
) -> Iterator[KeyProblem]:
    """`names` are those of every loop; `loops` are those that are sound in themselves."""
    masters: dict[tuple[str, str], str] = {}
    for name, master in loops.items():
        for mv in master.loop.spec.mvs:
            if not mv.cascade:
                continue
            place = ("loop", name, "mv", mv.name, "cascade")
            if mv.cascade[0] not in names:
                yield KeyProblem(place, values.unknown(mv.cascade[0], "a loop", names))
            elif (first := masters.setdefault(mv.cascade, ".".join(place))) != ".".join(place):
                yield KeyProblem(place, f"{first} sets this setpoint too; keep one master")
            elif slave := loops.get(mv.cascade[0]):
                yield from (KeyProblem(place, why) for why in _cascade_problems(master, mv, slave))
    try:
        units_of(config.loop.spec for config in loops.values())
    except CycleError as error:
        ring = error.args[1]
        why = f"cascades form a ring, {' -> '.join(ring)}; give one MV a tag"
        yield KeyProblem(("loop", ring[0]), why)


def cascade_problems_of(
    changed: LoopConfig, loops: Mapping[str, LoopConfig]
) -> Iterator[KeyProblem]:
    """Between a loop that is to replace its namesake among `loops`, and those above and below."""
    now = {**loops, changed.name: changed}
    for name, master in now.items():
        for mv in master.loop.spec.mvs:
            if mv.cascade and changed.name in (name, mv.cascade[0]):
                for why in _cascade_problems(master, mv, now[mv.cascade[0]]):
                    yield KeyProblem(("loop", name, "mv", mv.name, "limits"), why)


def _cascade_problems(master: LoopConfig, mv: MvSpec, slave: LoopConfig) -> Iterator[str]:
    assert mv.cascade
    inner, outer = slave.loop.spec, master.loop.spec
    cvs = {cv.name: cv for cv in inner.cvs}
    if not (cv := cvs.get(mv.cascade[1])):
        yield values.unknown(mv.cascade[1], f"a CV of {inner.name}", cvs)
        return
    low, high = cv.setpoint_limits
    if not cv.has_setpoint:
        yield f"{cv.name} has a zone, so it has no setpoint to write; give it a setpoint"
    elif mv.limits[0] < low or mv.limits[1] > high:
        yield (
            f"the setpoint of {cv.name} must stay in {low:g} to {high:g}; "
            f"narrow this MV's limits, or widen the setpoint_limits in {inner.name}"
        )
    if not slave.loop.law:
        yield f"the inner loop {inner.name} has no law; give it a model and a law"
    if inner.period_s > outer.period_s:
        period = format_duration(outer.period_s)
        yield f'the inner loop {inner.name} is slower than its master; set its period to "{period}"'
    if slave.tags.plant != master.tags.plant:
        yield f"the inner loop {inner.name} is on another plant; give both loops the same plant"


def tag_problems(
    plants: Mapping[str, PlantSettings],
    loops: Mapping[str, LoopConfig],
    fences: Collection[FenceSettings] = (),
) -> Iterator[KeyProblem]:
    uses = {name: list(plant_uses(plant)) for name, plant in plants.items()}
    writers: dict[Hashable, tuple[str, str]] = {}
    for plant in plants.values():
        if plant.heartbeat:
            writers[_node(plant, plant.heartbeat)] = ("", f"plant.{plant.name}.heartbeat")
    for name, config in loops.items():
        first: dict[str, str] = {}
        for mv, tags in zip(config.loop.spec.mvs, config.tags.mv, strict=True):
            if tags.tag and (other := first.setdefault(tags.tag, mv.name)) != mv.name:
                why = f"{other} writes this tag too; give each its own"
                yield KeyProblem(("loop", name, "mv", mv.name, "tag"), why)
        if config.tags.plant not in plants:
            continue
        plant = plants[config.tags.plant]
        uses[plant.name] += loop_uses(config)
        for mv, tags in zip(config.loop.spec.mvs, config.tags.mv, strict=True):
            if not tags.tag:
                continue
            key = f"loop.{name}.mv.{mv.name}.tag"
            actuator, other = writers.setdefault(_node(plant, tags.tag), (mv.actuator, key))
            # Loops that share an actuator take turns only if they know it by the same name.
            if actuator != mv.actuator:
                fix = "give both the same plant and spelling, and the same scale"
                fix = fix if actuator else "use another tag"
                yield KeyProblem(tuple(key.split(".")), f"is the same node as {other}; {fix}")
    for fence in fences:
        if fence.plant in plants and plants[fence.plant].is_modbus:
            key, its = f"standby.fence.{fence.name}", uses[fence.plant]
            its.append(Use(f"{key}.tag", fence.tag, written=True, doubles=1))
            its.append(Use(f"{key}.echo", fence.echo, doubles=1))
    yield from modbus_problems(plants, uses)
    yield from _map_problems(plants, uses, fences)
    for name, plant in plants.items():
        tag = next((use.tag for use in uses[name] if not values.is_node_id(use.tag)), None)
        if tag and not (plant.namespace or plant.is_modbus):
            yield KeyProblem(
                ("plant", name, "namespace"),
                f'missing; the bare tag "{tag}" needs namespace = "urn:...", '
                f'or write it in full, as in "ns=2;s={tag}"',
            )


def _map_problems(
    plants: Mapping[str, PlantSettings],
    uses: Mapping[str, Collection[Use]],
    fences: Iterable[FenceSettings],
) -> Iterator[KeyProblem]:
    """A display must overwrite nothing that is used, and nothing that we write may come back to us
    as an operator's entry. Only one operator tag in both directions may share a plant's tag."""
    if not any(use.mapped for each in uses.values() for use in each):
        return
    sharing: dict[Hashable, list[Use]] = {}
    for name, plant in plants.items():
        own = (f for f in fences if f.plant == name)
        of_fences = [
            Use(f"standby.fence.{f.name}", tag, written=True)
            for f in own
            for tag in (f.tag, f.echo, *f.mvs)
        ]
        for use in (*uses[name], *of_fences):
            sharing.setdefault(_node(plant, use.tag), []).append(use)
    for shared in sharing.values():
        for use in (use for use in shared if use.mapped):
            if why := next(filter(None, (_map_clash(use, other) for other in shared)), ""):
                yield KeyProblem(tuple(use.key.split(".", 3)), why)
                break


def _map_clash(use: Use, other: Use) -> str:
    in_one_loop = use.key.split(".")[:2] == other.key.split(".")[:2]
    if other is use or not (use.written or other.written or (in_one_loop and other.mapped)):
        return ""
    if not (in_one_loop and use.mapped and other.mapped and use.mapped.name == other.mapped.name):
        return f'"{use.tag}" is the same tag as in {other.key}; give each its own'
    if (use.tag, use.scale) != (other.tag, other.scale):
        return f"differs from {other.key}; give both the same spelling and the same scale"
    return ""


def standby_problems(
    standby: StandbySettings,
    plants: Mapping[str, PlantSettings],
    loops: Mapping[str, LoopConfig] | None,
) -> Iterator[KeyProblem]:
    """Fences can be judged only with all the `loops`, which are None if some have problems."""
    for name in (name for name, plant in plants.items() if plant.lock_step):
        why = "a standby needs the wall clock; remove this key"
        yield KeyProblem(("plant", name, "clock"), why)
    if loops is None:
        return
    used: dict[tuple[str, str], str] = {}
    written = set(written_tags(loops.values()))
    for fence in standby.fences:
        at = ("standby", "fence", fence.name)
        for tag in (fence.tag, fence.echo, *fence.mvs):
            if (other := used.setdefault((fence.plant, tag), fence.name)) != fence.name:
                yield KeyProblem(at, f'"{tag}" belongs to fence {other} too; keep it in one')
        if written.isdisjoint((fence.plant, tag) for tag in fence.mvs):
            yield KeyProblem((*at, "mvs"), "no loop writes any of these; spell them as in `tag`")
    for unit in owned_units(standby, loops.values()):
        for _, tag in written_tags(loops[name] for name in unit.loops):
            if unit.fence and tag not in unit.fence.mvs:
                why = f'lacks "{tag}"; all MVs of {", ".join(unit.loops)} must pass one fence'
                yield KeyProblem(("standby", "fence", unit.fence.name, "mvs"), why)


def _node(plant: PlantSettings, tag: str) -> Hashable:
    """The same for each spelling of a tag."""
    if plant.is_modbus:
        with suppress(ValueError):
            return plant.endpoint, plant.unit_id, parse_address(tag)
    return min(plant.endpoints), tag if values.is_node_id(tag) else f"nsu={plant.namespace};s={tag}"
