"""A commented configuration for each of the emulator's plants, and one for a real plant."""

import tomllib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any

import tomlkit

from controller.config import values
from controller.config.settings import DEFAULT_OPCUA
from controller.errors import InputError

CUSTOM, MODBUS = "custom", "modbus"

_COMMENT_COLUMN = 42
_KINDS = {
    "cv": "controlled; range is what the sensor can report",
    "mv": "manipulated; nothing outside limits is ever written",
    "dv": "a disturbance: fed forward, or inferred if not measured",
}
_REMARKS = {
    "filter_time": "longer is calmer, and forgives a wrong model",
    "priority": "1 is given up last",
    "zone": "where it is kept; inf leaves an end open",
    "cost": "per hour and unit; see docs/optimising.md",
}
_PREAMBLE = """\
# {about}
#
#   steadyloop simulate {name}.toml --report {name}.html
#   steadyloop-emulator {name}
#   steadyloop run {name}.toml
#   steadyloop set {loop}.RequestedMode auto
#
# That runs in real time. For a minute a second, uncomment `clock` below and give the emulator
# --lock-step --speed 60. docs/configuration.md lists every key.
version = 1

[station]
opcua = "{opcua}" ## the operators' server
console = "{console}" ## optional
security = "none" ## must be spelled out, and is refused off loopback
data = "data" ## the journal, relative to this file

[plant.{plant}]
endpoint = "{endpoint}"
security = "none" ## the default is sign-and-encrypt
namespace = "urn:steadyloop:emulator" ## bare tags are string ids here; "ns=3;i=7" works too
heartbeat = "{prefix}.Watchdog" ## the plant takes control back when this stops changing
plant_heartbeat = "{prefix}.Heartbeat" ## the plant is not trusted once this stands still
permissive = "{prefix}.Permissive" ## nothing is written while this is false
{clock} = "plant" ## lock-step with the emulator, in place of the wall clock"""


def example_plants() -> list[str]:
    """The emulator's built-in plants."""
    return list(_plants())


def example(
    plant: str,
    *,
    endpoint: str = "opc.tcp://127.0.0.1:4840",
    opcua: str = DEFAULT_OPCUA,
    console: str = "http://127.0.0.1:8080",
    lock_step: bool = False,
    start_in: str = "manual",
) -> str:
    """The file's text. The keywords do not apply to `custom` and `modbus`."""
    if plant in (CUSTOM, MODBUS):
        return _data(f"{plant}.toml")
    if plant not in _plants():
        known = [*_plants(), CUSTOM, MODBUS]
        raise InputError(values.unknown(plant, "a plant with an example", known))
    facts = _resolved(plant)
    lines = _PREAMBLE.format(
        name=plant,
        about=facts["about"].replace("\n", "\n# "),
        loop=next(iter(facts["loop"])),
        plant=facts["plant"],
        prefix=facts["prefix"],
        endpoint=endpoint,
        opcua=opcua,
        console=console,
        clock="clock" if lock_step else "# clock",
    ).splitlines()
    for name, loop in facts["loop"].items():
        lines += _loop_lines(f"loop.{name}", {"start_in": start_in, **loop}, facts)
    return "".join(f"{_aligned(line)}\n" for line in lines)


def _loop_lines(path: str, loop: dict[str, Any], facts: dict[str, Any]) -> Iterator[str]:
    yield from ("", f"[{path}]", f'plant = "{facts["plant"]}"', f'period = "{loop["period"]}"')
    yield f'start_in = "{loop["start_in"]}" ## off (the default), manual, shadow or auto'
    for kind, comment in _KINDS.items():
        for n, (name, signal) in enumerate(loop.get(kind, {}).items()):
            yield from ("", f"[{path}.{kind}.{name}]" + ("" if n else f" ## {comment}"))
            keys = dict(signal)
            if "cascade" not in keys and keys.get("measured", True):
                tag = f"{facts['prefix']}.{keys.pop('tag', name)}"
                keys = (
                    {"tag": tag} | ({"readback": f"{tag}.Applied"} if kind == "mv" else {}) | keys
                )
            yield from _assignments(keys)
    if "model" in loop:
        yield from ("", f"[{path}.model] ## in deviations from rest; s is the Laplace variable")
        yield from _assignments(_entries(loop["model"], facts))
    yield from ("", f"[{path}.law] ## `steadyloop check` shows the keys worked out for you")
    yield from _assignments({"type": "imc", **loop.get("law", {})})
    if schedule := loop.get("schedule"):
        yield from ("", f"[{path}.schedule] ## the model follows a signal; see docs/schedules.md")
        yield f'on = "{schedule["on"]}"'
        for point in schedule["point"]:
            yield from ("", f"[[{path}.schedule.point]]", f"at = {point['at']}")
            tables = {"model": _entries(point["model"], facts), "law": point.get("law", {})}
            for name, keys in tables.items():
                yield from (f"{name}.{line}" for line in _assignments(keys))


def _entries(model: dict[str, Any], facts: dict[str, Any]) -> dict[str, str]:
    entries = {f"{cv}.{name}": text for cv, row in model.items() for name, text in row.items()}
    return {"time_unit": facts.get("time_unit", "min"), **entries}


def _assignments(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        comment = f" ## {_REMARKS[key]}" if key in _REMARKS else ""
        yield f"{key} = {tomlkit.item(value).as_string()}{comment}"


def _aligned(line: str) -> str:
    code, _, comment = line.partition(" ## ")
    return f"{code:<{_COMMENT_COLUMN - 1}} # {comment}" if comment else code


def _resolved(plant: str) -> dict[str, Any]:
    facts = _plants()[plant]
    base = _resolved(facts["like"]) if "like" in facts else {}
    return _merged(base, facts, facts.get("without", []))


def _merged(base: dict[str, Any], changes: dict[str, Any], without: list[str]) -> dict[str, Any]:
    return {
        key: _merged(base.get(key, {}), changes.get(key, {}), without)
        if isinstance(value, dict)
        else value
        for key, value in (base | changes).items()
        if key not in without
    }


@cache
def _plants() -> dict[str, Any]:
    return tomllib.loads(_data("plants.toml"))


def _data(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")
