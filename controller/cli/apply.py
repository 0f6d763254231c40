"""`steadyloop apply`: give a running loop the model and tuning of a file, or go back."""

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

    config = choose_loop(path, load_loops(path), loop)
    tag = f"{config.name}.Tuning.Model"

    async def write(client: "Operator") -> str:
        if (was := await client.read(tag)) is None:
            raise InputError(f"the service runs no loop {config.name} that has a model")
        text = message(config.definition)
        if back and not (text := await client.read(f"{config.name}.Tuning.PreviousModel")):
            raise InputError(f"loop {config.name} has no earlier model to go back to")
        await client.write(tag, text)
        if await client.read(tag) == was:
            return f"Loop {config.name} has this model and tuning already."
        if back:
            return f"Loop {config.name} is back on its earlier model and tuning."
        undo = f"steadyloop apply {path} --loop {config.name} --back"
        return f"Loop {config.name} now runs on the model and tuning of {path}. To undo it: {undo}"

    connection["config"] = connection["config"] or path
    click.echo(with_operator(write, **connection))
