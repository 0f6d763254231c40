"""Puts a law's keys into the text of a configuration, and changes nothing else."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from controller.config.toml_file import toml_text, with_line_ends_of
from controller.config.tuning import toml_value
from controller.errors import InputError

Keys = Mapping[str, Any]

# tomlkit finds a key however it is spelled; this stands in for its value, to find it in the text.
_MARK = "steadyloop tune is editing"
# Strings are matched only so that a # inside one is passed over.
_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(#.*)""")


def with_law(path: Path, loop: str, keys: Keys) -> str:
    """The file's text with these keys, and no others, in the loop's law."""
    return with_line_ends_of(path, text_with_law(toml_text(path), str(path), loop, keys))


def text_with_law(original: str, source: str, loop: str, keys: Keys) -> str:
    """`original` is a valid configuration, which messages call `source`."""
    expected = tomllib.loads(original)
    before = expected["loop"][loop].get("law", {})
    keys = {key: _spread_as(before.get(key), value) for key, value in keys.items()}
    expected["loop"][loop]["law"] = keys
    for edit in (_by_lines, _by_entries) if before else (_by_appending,):
        with suppress(TOMLKitError, tomllib.TOMLDecodeError):
            text = _with_comments_of(original, edit(original, loop, before, keys))
            if tomllib.loads(text) == expected:
                return text
    raise InputError(
        f"{source}: loop.{loop}.law: cannot be edited as it is laid out; put these keys there:",
        *assignments(keys),
    )


def assignments(keys: Keys) -> list[str]:
    return [f"{key} = {toml_value(value)}" for key, value in keys.items()]


def _with_comments_of(original: str, edited: str) -> str:
    """A comment that went with a replaced list or table gets a line of its own, in that place."""
    old, new = original.split("\n"), edited.split("\n")
    changes = [c for c in SequenceMatcher(None, old, new).get_opcodes() if c[0] != "equal"]
    added = "\n".join(line for *_, start, end in changes for line in new[start:end])
    for _, first, last, start, _ in reversed(changes):
        comments = (comment for line in old[first:last] for comment in _COMMENT.findall(line))
        new[start:start] = [comment for comment in comments if comment not in added]
    return "\n".join(new)


def _spread_as(was: Any, value: Any) -> Any:
    """One value for all signals is repeated where each had its own, perhaps with a comment."""
    per_signal = isinstance(was, dict) and "num" not in was
    return dict.fromkeys(was, value) if per_signal and not isinstance(value, dict | list) else value


def _by_lines(text: str, loop: str, before: Keys, keys: Keys) -> str:
    """For keys on lines of their own. One that is dropped becomes a comment, and new ones follow
    the last, ahead of any comment that belongs to the next table."""
    law = _law(tomlkit.parse(text), loop)
    nested = [
        k for k in before if isinstance(before[k], dict) and not isinstance(law[k], InlineTable)
    ]
    *_, last = (key for key in before if key not in nested)
    for key, was in before.items():
        now = keys.get(key)
        if key in nested:
            for name in was:
                entry = now.get(name) if isinstance(now, dict) else now
                text = _with_line(text, loop, (key, name), entry, {})
        elif key == last:
            text = _with_line(
                text, loop, (key,), now, {k: keys[k] for k in keys if k not in before}
            )
        elif now != was:
            text = _with_line(text, loop, (key,), now, {})
    return text


def _with_line(text: str, loop: str, place: tuple[str, ...], value: Any, added: Keys) -> str:
    """A value of None turns the line into a comment."""
    document, name = tomlkit.parse(text), place[-1]
    table = _law(document, loop)[place[0]] if place[1:] else _law(document, loop)
    was = tomlkit.item(table[name])
    table[name] = _MARK
    text = tomlkit.dumps(document)
    pattern = rf"""^([^\n{{]*?)(["']?{re.escape(name)}["']?\s*=\s*)"{_MARK}"(.*)"""
    if not (found := re.search(pattern, text, re.MULTILINE)):
        raise TOMLKitError("the key shares its line")
    prefix, assignment, comment = found.groups()
    spelled = was.as_string() if value in (None, was.unwrap()) else toml_value(value)
    lines = f"{prefix}{assignment}{spelled}{comment}".split("\n")
    if value is None:
        lines = [f"# {line}" for line in lines]
    lines += (prefix + line for line in assignments(added))
    return text[: found.start()] + "\n".join(lines) + text[found.end() :]


def _by_entries(text: str, loop: str, before: Keys, keys: Keys) -> str:
    """For a law written inline, or one whose tables change shape."""
    document = tomlkit.parse(text)
    for key in before:
        if before[key] != keys.get(key):
            del _law(document, loop)[key]
    for key, value in keys.items():
        if before.get(key) != value:
            _law(document, loop)[key] = tomlkit.value(toml_value(value))
    return tomlkit.dumps(document)


def _law(document: Any, loop: str) -> Any:
    return document["loop"][loop]["law"]


def _by_appending(text: str, loop: str, before: Keys, keys: Keys) -> str:
    header = f"[loop.{tomlkit.key(loop).as_string()}.law]"
    return "\n".join([text.rstrip("\n"), "", header, *assignments(keys), ""])
