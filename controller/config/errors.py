"""Puts a file's problems in words, each with its key and its line."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from controller.config.toml_file import toml_text
from controller.config.values import shown
from controller.errors import InputError

MAX_PROBLEMS_SHOWN = 100

Place: TypeAlias = tuple[str | int, ...]  # the keys from the top down; a list's rows count from 0

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*|[\w-]+|\S|\n''',
    re.DOTALL,
)


class KeyProblem(NamedTuple):
    place: Place
    message: str  # what is wrong, and the fix


def refuse(problems: Sequence[KeyProblem], source: Path | str = "") -> None:
    """Raises InputError if there are any. `source` is their file, or a word for their origin."""
    if not problems:
        return
    lines: dict[Place, int] = {}
    if isinstance(source, Path) and source.is_file():  # a pipe cannot be read again
        with suppress(InputError, ValueError, IndexError):  # it may have been changed since
            for place, line in _places(toml_text(source)):
                lines.setdefault(place, line)
    said = [_worded(problem, lines) for problem in problems[:MAX_PROBLEMS_SHOWN]]
    if more := len(problems) - len(said):
        said.append(f"and {more} more problems")
    raise InputError(*(f"{source}: {line}" if source else line for line in said))


def _worded(problem: KeyProblem, lines: dict[Place, int]) -> str:
    """A key that is missing has the line of the table that should hold it."""
    place, message = problem
    enclosing = (place[:depth] for depth in range(len(place), 0, -1))
    if line := next(filter(None, map(lines.get, enclosing)), 0):
        message += f" (line {line})"
    path = "".join(map(_spelled, place)).removeprefix(".")
    return f"{path}: {message}" if path else message


def _spelled(part: str | int) -> str:
    if isinstance(part, int):
        return f"[{part + 1}]"
    return f".{part}" if part.isprintable() and len(part) < 200 else f".{shown(part)}"


def _places(text: str) -> Iterator[tuple[Place, int]]:
    """Each key and table of a valid TOML text, with its line. tomllib keeps no positions."""
    line, in_key = 1, True
    table: Place = ()  # of the last header
    place: Place = ()
    rows: dict[Place, int] = {}  # of each [[table]] so far
    opened: list[tuple[str, Place]] = []  # the arrays and inline tables around this token
    header = 0  # how many brackets opened the header that is being read
    for token in _TOKEN.findall(text):
        if token == "\n" and not opened:
            place, in_key, header = table, True, 0
        elif token[0] in "\n#.":
            pass
        elif in_key and token == "[":
            place, header = (), header + 1
        elif header and token == "]":
            if header == 2:
                rows[place] = rows.get(place, -1) + 1
                place = (*place, rows[place])
            table, header, in_key = place, 0, False
            yield place, line
        elif token in ("[", "{"):
            opened.append((token, place))
            yield place, line
            place, in_key = (*place, 0) if token == "[" else place, token == "{"
        elif token in ("]", "}"):
            place, in_key = opened.pop()[1] if opened else place, False
        elif token == ",":
            bracket, around = opened[-1]
            in_key = bracket == "{"
            place = around if in_key else (*around, int(place[len(around)]) + 1)
        elif token == "=":
            in_key = False
        elif in_key:
            if header and place in rows:
                place = (*place, rows[place])
            place = (*place, json.loads(token) if token[0] == '"' else token.strip("'"))
            yield place, line
        line += token.count("\n")
