"""The text of a configuration that has been changed, and not yet saved."""

import tempfile
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from controller.config.errors import Place
from controller.config.load import load_loops
from controller.config.settings import LoopConfig
from controller.errors import InputError
from controller.text import write_text


def loops_of_draft(text: str, path: Path) -> dict[str, LoopConfig]:
    """The loops that `path` would have with this text. Raises InputError."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft.toml"
        write_text(draft, text)
        try:
            return load_loops(draft)
        except InputError as error:
            raise InputError(*(p.replace(str(draft), str(path)) for p in error.problems)) from None


def text_with_keys(text: str, path: Path, loop: str, keys: Mapping[str, Any]) -> str:
    """Each of the loop's `keys` takes its new value, or goes if that is None. Comments stay."""
    expected = tomllib.loads(text)
    was = expected["loop"][loop]
    now = expected["loop"][loop] = {k: v for k, v in {**was, **keys}.items() if v is not None}
    with suppress(TOMLKitError, tomllib.TOMLDecodeError):
        document = tomlkit.parse(text)
        _edit(document, ("loop", loop), was, now)
        if tomllib.loads(edited := tomlkit.dumps(document)) == expected:
            return edited
    raise InputError(
        f"{path}: loop.{loop}: cannot be edited as it is laid out; change {', '.join(keys)} there"
    )


def _edit(document: Any, place: Place, was: dict[str, Any], now: dict[str, Any]) -> None:
    for key in {**was, **now}:
        # Looked up afresh, since tomlkit's view of a table in several parts goes stale.
        table = document
        for name in place:
            table = table[name]
        if key not in now:
            del table[key]
        elif isinstance(was.get(key), dict) and isinstance(now[key], dict):
            _edit(document, (*place, key), was[key], now[key])
        elif _as_many_tables(was.get(key), now[key]):
            for k, pair in enumerate(zip(was[key], now[key], strict=True)):
                _edit(document, (*place, key, k), *pair)
        elif was.get(key) != now[key]:
            table[key] = _inline(now[key])


def _as_many_tables(was: Any, now: Any) -> bool:
    alike = isinstance(was, list) and isinstance(now, list) and len(was) == len(now)
    return alike and all(isinstance(each, dict) for each in was + now)


def _inline(value: Any) -> Any:
    """A table on one line can stand anywhere; one with a header would capture the keys after it."""
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(item) for key, item in value.items()})
        return table
    return value
