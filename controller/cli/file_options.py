"""The options of the commands that read a data file."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = (
    click.option("--time", metavar="COL", help="The time column, if it is not plain which it is."),
    click.option("--period", metavar='"9 s"', help="The time between rows, in place of --time."),
    click.option(
        "--time-unit", metavar="UNIT", help="Of a numeric time column: ms, s, min, h or d."
    ),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For 01/02/2024."),
    click.option("--time-zone", metavar="ZONE", help="Of the date-times, such as Europe/Oslo."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark, for 1,234."
    ),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet."),
)


def file_options(command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
