"""`steadyloop apply`: give a running loop the model and tuning of a file, or go back."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import connection_options, with_operator
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.operator_client import Operator


@click.command("apply")
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--loop", metavar="NAME", help="The loop, where a file has several.")
@click.option("--back", is_flag=True, help="Go back to the model and tuning before the last apply.")
@connection_options
def command(path: Path, loop: str | None, back: bool, **connection: Any) -> None:
    """Give a running loop the model and tuning in CONFIG, such as a file that `refit` wrote.

    The loop stays in its mode, and its outputs do not jump. Nothing else is taken from the file
    but the service's address. The change is audited, and lasts over a restart.
    """
    from controller.config.load import choose_loop, load_loops
    from controller.config.model_message import message

    text = ""
    if not (back and loop):  # a mistake in the file must not bar the way back
        config = choose_loop(path, load_loops(path), loop)
        loop, text = config.name, message(config.definition)
    tag, previous = f"{loop}.Tuning.Model", f"{loop}.Tuning.PreviousModel"

    async def write(client: "Operator") -> str:
        if (was := await client.read(tag)) is None:
            raise InputError(f"the service runs no loop {loop} that has a model")
        if not (wanted := await client.read(previous) if back else text):
            raise InputError(f"loop {loop} has no earlier model to go back to")
        await client.write(tag, wanted)
        if not (lines := _changes(was, await client.read(tag))):
            return f"Loop {loop} has this model and tuning already."
        whose = "its earlier model and tuning" if back else f"the model and tuning of {path}"
        lines.insert(0, f"Loop {loop} now runs on {whose}:")
        if await client.read(previous):
            undo = ["steadyloop", "apply", str(path), "--loop", str(loop), "--back"]
            lines.append(f"To undo it: {shlex.join(undo)}")
        return "\n".join(lines)

    connection["config"] = connection["config"] or path
    click.echo(with_operator(write, **connection))


def _changes(was: str, now: str) -> list[str]:
    from controller.station.changes import differences

    def shown(value: object) -> str:
        return "its default" if value is None else json.dumps(value)

    found = differences(json.loads(was), json.loads(now))
    return [f"  {key}: from {shown(old)} to {shown(new)}" for key, old, new in found]
