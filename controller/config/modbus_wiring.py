"""Checks the tags of Modbus plants, which a device cannot do: it takes any bytes for any type."""

from collections.abc import Iterable, Iterator, Mapping

from controller.config.errors import KeyProblem
from controller.config.modbus import MAX_WRITE, WRITABLE, Address, parse_address
from controller.config.settings import PlantSettings
from controller.config.uses import Use

_Placed = tuple[Address, Use]


def modbus_problems(
    plants: Mapping[str, PlantSettings], uses: Mapping[str, Iterable[Use]]
) -> Iterator[KeyProblem]:
    """`uses` are by plant."""
    devices: dict[tuple[str, int], list[_Placed]] = {}
    for plant in (plant for plant in plants.values() if plant.is_modbus):
        placed, wide = devices.setdefault((plant.endpoint, plant.unit_id), []), ""
        for use in uses[plant.name]:
            try:
                address = parse_address(use.tag)
            except ValueError as error:
                yield _problem(use.key, str(error))
                continue
            placed.append((address, use))
            yield from _misuses(plant, use, address)
            wide = wide or use.tag * (address.width > 1)
        if not plant.word_order and (wide or plant.lock_step):
            what = f'"{wide}"' if wide else "the emulator's clock"
            yield KeyProblem(
                ("plant", plant.name, "word_order"),
                f'missing; {what} has several registers, so add word_order = "high-first" or '
                '"low-first". `check --online` tells if it is the wrong one',
            )
    for placed in devices.values():
        yield from _overlaps(placed)


def _problem(key: str, why: str) -> KeyProblem:
    return KeyProblem(tuple(key.split(".")), why)


def _misuses(plant: PlantSettings, use: Use, address: Address) -> Iterator[KeyProblem]:
    if use.written and address.table not in WRITABLE:
        fix = "name a holding register" + ("" if use.signal else " or a coil")
        yield _problem(use.key, f'Modbus cannot write "{use.tag}"; {fix}')
    elif use.signal and not (address.type or use.is_input):
        yield _problem(use.key, f'"{use.tag}" is one bit; name a register that holds a number')
    elif address.is_array != bool(use.doubles):
        fix = 'a fence needs an array, as in "holding:200:float64[7]"'
        yield _problem(use.key, fix if use.doubles else "only a fence is an array; name one number")
    elif address.width > (most := min(plant.max_registers, MAX_WRITE)):
        yield _problem(use.key, f"does not fit one request of {most} registers; split the fence")
    if use.signal and use.read and use.signal.stale_ticks:
        signal = ".".join(use.key.split(".")[:4])
        yield _problem(f"{signal}.stale_after", "Modbus has no timestamps; use frozen_after")


def _overlaps(placed: list[_Placed]) -> Iterator[KeyProblem]:
    """A register holds one value. Its bits may be read beside it, unless both are written."""
    placed.sort(key=lambda each: (each[0].table, each[0].start))
    owners: dict[tuple[str, int], dict[tuple[Address, bool], Use]] = {}
    for address, use in placed:
        clash = None
        for register in range(address.start, address.end):
            here = owners.setdefault((address.table, register), {})
            clashes = (o for (at, _), o in here.items() if _clash((address, use), (at, o)))
            clash = clash or next(clashes, None)
            here.setdefault((address, use.written), use)
        if clash:
            why = f'"{use.tag}" overlaps "{clash.tag}" of {clash.key}'
            yield _problem(use.key, f"{why}; check both addresses and types")


def _clash(one: _Placed, other: _Placed) -> bool:
    (a, its), (b, theirs) = one, other
    if a == b:
        return False
    if a.bit is not None and b.bit is not None:
        return False
    if a.bit is not None or b.bit is not None:
        return (its.written and theirs.written) or "float" in a.type + b.type
    return True
