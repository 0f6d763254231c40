"""`steadyloop init`."""

import shlex
from pathlib import Path

import click

from controller.errors import InputError


@click.command("init")
@click.argument("plant")
@click.argument("folder", type=click.Path(path_type=Path), default=".")
def command(plant: str, folder: Path) -> None:
    """Write a commented configuration to start from.

    PLANT is one of the emulator's plants, such as wood-berry (`steadyloop-emulator --list` names
    them), `custom` for a real one, or `modbus` for wood-berry over Modbus TCP. The file is
    FOLDER/PLANT.toml, and is never overwritten.
    """
    from controller.config.examples import CUSTOM, MODBUS, example

    text, path = example(plant), folder / f"{plant}.toml"
    try:
        if folder.is_file():
            raise InputError(f"{folder}: is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path}: exists already; remove it, or name another folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    name = shlex.quote(str(path))
    click.echo(f"Wrote {path}")
    if plant == CUSTOM:
        click.echo(f"Change the lines marked CHANGE, then:\n  steadyloop check {name} --online")
    elif plant == MODBUS:
        click.echo(
            "Next:\n  steadyloop-emulator wood-berry --modbus 5020    # in another terminal\n"
            f"  steadyloop check {name} --online\n  steadyloop run {name}"
        )
    else:
        click.echo(
            f"Next:\n  steadyloop check {name}\n  steadyloop simulate {name}\n"
            f"  steadyloop-emulator {plant}    # in another terminal\n  steadyloop run {name}"
        )
