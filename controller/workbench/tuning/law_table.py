"""Puts a law's keys into the text of a configuration, and changes nothing else."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from controller.config.errors import KeyProblem, Place
from controller.config.toml_file import toml_text, with_line_ends_of
from controller.config.tuning import toml_value
from controller.errors import InputError

Keys = Mapping[str, Any]

# tomlkit finds a key however it is spelled; this stands in for its value, to find it in the text.
_MARK = "steadyloop tune is editing"
# Strings are matched only so that a # inside one is passed over.
_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(#.*)""")


class Laws(NamedTuple):
    """A loop's law table, and those of its schedule's points in the file's order."""

    own: Keys
    points: Sequence[Keys] = ()


def with_law(path: Path, loop: str, keys: Keys, points: Sequence[Keys] = ()) -> str:
    """The file's text with these keys, and no others, in the loop's law and in its points'."""
    return with_line_ends_of(path, text_with_law(toml_text(path), str(path), loop, keys, points))


def text_with_law(
    original: str, source: str, loop: str, keys: Keys, points: Sequence[Keys] = ()
) -> str:
    """`original` is a valid configuration, which messages call `source`."""
    text = _with_table(original, source, ("loop", loop, "law"), keys)
    for k, point in enumerate(points):
        text = _with_table(text, source, ("loop", loop, "schedule", "point", k, "law"), point)
    return text


def _with_table(original: str, source: str, law: Place, keys: Keys) -> str:
    expected = tomllib.loads(original)
    before = _table(expected, law[:-1]).get("law", {})
    keys = {key: _spread_as(before.get(key), value) for key, value in keys.items()}
    if keys == before:
        return original
    _table(expected, law[:-1])["law"] = keys
    adding = _by_adding if law[3:] else _by_appending
    for edit in (_by_lines, _by_entries) if before else (adding,):
        with suppress(TOMLKitError, tomllib.TOMLDecodeError):
            text = _with_comments_of(original, edit(original, law, before, keys))
            if tomllib.loads(text) == expected:
                return text
    problem = KeyProblem(law, "cannot be edited as it is laid out; put these keys there:")
    raise InputError(f"{source}: {problem}", *assignments(keys))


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


def _by_lines(text: str, law: Place, before: Keys, keys: Keys) -> str:
    """For keys on lines of their own. One that is dropped becomes a comment, and new ones follow
    the last, ahead of any comment that belongs to the next table."""
    table = _table(tomlkit.parse(text), law)
    nested = [
        k for k in before if isinstance(before[k], dict) and not isinstance(table[k], InlineTable)
    ]
    *_, last = (key for key in before if key not in nested)
    for key, was in before.items():
        now = keys.get(key)
        if key in nested:
            for name in was:
                entry = now.get(name) if isinstance(now, dict) else now
                text = _with_line(text, law, (key, name), entry, {})
        elif key == last:
            text = _with_line(text, law, (key,), now, {k: keys[k] for k in keys if k not in before})
        elif now != was:
            text = _with_line(text, law, (key,), now, {})
    return text


def _with_line(text: str, law: Place, place: tuple[str, ...], value: Any, added: Keys) -> str:
    """A value of None turns the line into a comment."""
    document, name = tomlkit.parse(text), place[-1]
    table = _table(document, law)[place[0]] if place[1:] else _table(document, law)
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


def _by_entries(text: str, law: Place, before: Keys, keys: Keys) -> str:
    """For a law written inline, or one whose tables change shape."""
    document = tomlkit.parse(text)
    for key in before:
        if before[key] != keys.get(key):
            del _table(document, law)[key]
    for key, value in keys.items():
        if before.get(key) != value:
            _table(document, law)[key] = tomlkit.value(toml_value(value))
    return tomlkit.dumps(document)


def _table(document: Any, place: Place) -> Any:
    for key in place:
        document = document[key]
    return document


def _by_adding(text: str, law: Place, before: Keys, keys: Keys) -> str:
    """For a point, whose law goes on one line."""
    document = tomlkit.parse(text)
    _table(document, law[:-1])["law"] = tomlkit.value(toml_value(dict(keys)))
    return tomlkit.dumps(document)


def _by_appending(text: str, law: Place, before: Keys, keys: Keys) -> str:
    header = f"[loop.{tomlkit.key(str(law[1])).as_string()}.law]"
    return "\n".join([text.rstrip("\n"), "", header, *assignments(keys), ""])
