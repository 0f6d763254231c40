"""`steadyloop set`: write one operator tag."""

import math
from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import connection_options, with_operator
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.operator_client import Operator

_SWITCH = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


@click.command("set", context_settings={"ignore_unknown_options": True})  # for a value like -5
@click.argument("name")
@click.argument("value")
@connection_options
def command(name: str, value: str, **connection: Any) -> None:
    """Write an operator tag, as in `set composition.xD.Setpoint 97`.

    A time may have a unit ("5 min"), and so may a rate ("0.1 per min").
    """

    async def write(client: "Operator") -> str:
        kind, unit = await client.describe(name)
        was = await client.read(name)
        typed = _typed(name, value, kind, unit)
        await client.write(name, typed)
        return f"{name} = {_shown(typed, unit)} (was {_shown(was, unit)})"

    if not (name + value).isprintable():
        raise InputError("the name and the value must be printable text")
    click.echo(with_operator(write, **connection))


def _typed(name: str, text: str, kind: type | None, unit: str) -> float | bool | str:
    """Where there is no such tag, the station says so, and names the nearest."""
    from controller.config.units import parse_duration, parse_rate

    if kind is bool:
        if text.strip().lower() not in _SWITCH:
            raise InputError(f"{name}: takes true or false, not {text!r}")
        return _SWITCH[text.strip().lower()]
    if kind not in (float, int):
        return text
    text = text.replace("\N{MINUS SIGN}", "-").strip()
    try:
        return float(text.removesuffix(f" {unit}"))
    except ValueError:
        pass
    try:
        if ".Tuning." in name and unit == "s":
            return parse_duration(text)
        if name.endswith(".MaxRate"):
            return parse_rate(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
    hint = "; write decimals with a point, and thousands without a comma" if "," in text else ""
    raise InputError(f"{name}: takes a number, not {text!r}{hint}")


def _shown(value: object, unit: str) -> str:
    if isinstance(value, float):
        return "not one value" if math.isnan(value) else f"{value:.10g} {unit}".rstrip()
    return str(value).lower()
