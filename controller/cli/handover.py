"""`steadyloop handover`: give a unit of loops to another host."""

from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import connection_options, with_operator
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.operator_client import Operator


@click.command("handover")
@click.argument("host")
@click.option("--loop", metavar="NAME", help="Only this loop's unit.")
@connection_options
def command(host: str, loop: str | None, **connection: Any) -> None:
    """Make HOST the owner of every unit of loops, as before maintenance on another host.

    Ask any host's station. It also lets HOST take a unit without a fence whose owner was lost.
    """

    async def hand_over(client: "Operator") -> None:
        if (units := await client.units()) is None:
            raise InputError("this service has no [standby], so there is no other host")
        if loop is not None and not (units := [unit for unit in units if loop in unit["loops"]]):
            raise InputError(f"--loop: there is no {loop!r}")
        for unit in units:
            await client.write(f"{unit['unit']}.Owner", host)
            click.echo(f"Host {host} owns {', '.join(unit['loops'])}.")

    if not host.isprintable():
        raise InputError("the host's name must be printable text")
    with_operator(hand_over, **connection)
