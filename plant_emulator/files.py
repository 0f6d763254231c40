"""Reading the TOML files that users write: encodings, versions, durations, unknown keys."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from plant_emulator.errors import BadInput

VERSION = 1
MAX_BYTES = 4 * 2**20
MAX_NESTING = 32
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "d day days"),
    )
    for name in names.split()
}
_REMEDIES = {  # by pydantic's type of error
    "value_error": "{ctx[error]}",
    "extra_forbidden": "unknown key{input}",
    "string_type": 'write it in quotes, as in "kg/h"',
    "list_type": "start each event with a line [[event]]",
    **dict.fromkeys(("dict_type", "model_type"), "write a table of names and values"),
}


def read_text(path: Path) -> str:
    """The file's text, whichever way Windows saved it."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}; give a file that can be read") from None
    if len(content) > MAX_BYTES:
        raise BadInput(f"{path}: it is larger than {MAX_BYTES // 2**20} MiB")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return re.sub("\r\n?", "\n", text).replace("\u00a0", " ")  # as pasted from a web page


def read_toml(path: Path) -> dict[str, Any]:
    """The file's keys, less `version`, which is checked here."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
        if any(key.count(".") > MAX_NESTING for key in _keys(document, "")):
            raise ValueError(f"it is nested deeper than {MAX_NESTING} levels")
    except (ValueError, RecursionError) as error:
        fix = "; use straight quotes" if re.search("[\u2018\u2019\u201c\u201d]", text) else ""
        fix = "; remove the ``` lines" if text.lstrip().startswith("```") else fix
        raise BadInput(f"{path}: it is not valid TOML: {error}{fix}") from None
    version = document.pop("version", VERSION)
    if type(version) is not int:
        raise BadInput(f"{path}: version: write version = {VERSION}, without quotes")
    if version != VERSION:
        raise BadInput(
            f"{path}: version: this emulator reads version {VERSION}, not {version!r}; "
            "a newer file needs a newer Steadyloop"
        )
    return document


def unit_seconds(name: object) -> float:
    if not isinstance(name, str) or name.strip().lower() not in _SECONDS:
        raise BadInput('write one of "ms", "s", "min", "h" or "d"')
    return _SECONDS[name.strip().lower()]


def duration_seconds(text: object) -> float:
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*", str(text).lower())
    if not match or match[2] not in _SECONDS:
        fault = "it is missing" if text is None else f"{text!r} is no duration"
        raise BadInput(f'{fault}; write a number and a unit, as in "1.5 min"')
    return float(match[1]) * _SECONDS[match[2]]


def suggestion(name: str, known: Iterable[str]) -> str:
    """'; did you mean ...?', or nothing."""
    by_lower = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


class Table(BaseModel):
    """A required key that is absent reaches its validator as None, so that it can say the fix."""

    model_config = ConfigDict(strict=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _prepared(cls, given: object) -> object:
        if not isinstance(given := {} if given is None else given, dict):
            return given
        known = {name if f.alias is None else f.alias: f for name, f in cls.model_fields.items()}
        absent = {key: None for key, field in known.items() if field.is_required()}
        # An unknown key's value gives way to the hint that its error will show.
        unknown = [key for key in given if key not in known]
        hints = {key: suggestion(key, known) or f"; use {', '.join(known)}" for key in unknown}
        return absent | given | hints


T = TypeVar("T", bound=Table)


def validated(path: Path, model: type[T], document: dict[str, Any], context: object) -> T:
    """Raises BadInput with all of the file's errors, one to a line."""
    try:
        return model.model_validate(document, context=context)
    except ValidationError as failure:
        lines, found = _key_lines(read_text(path)), []
        for error in failure.errors():
            place = [part for part in error["loc"] if part != "[key]"]
            keys = list(accumulate(place, _joined, initial=""))
            line = next((f" (line {lines[key]})" for key in keys[::-1] if key in lines), "")
            remedy = _REMEDIES.get(error["type"], "{msg}").format(**error)
            found.append(f"{path}: {keys[-1]}: {remedy}{line}")
        raise BadInput("\n".join(found)) from None


def _joined(key: str, part: str | int) -> str:
    """As in "cv.Level.unit" and "event 2: at"."""
    if isinstance(part, int):
        return f"{key} {part + 1}"
    return f"{key}{': ' if ' ' in key and ':' not in key else '.'}{part}" if key else part


def _key_lines(text: str) -> dict[str, int]:
    """Where each key first appears. tomllib keeps no places, so it gets one statement at a time."""
    lines: dict[str, int] = {}
    table, events, start, rows = "", 0, 0, text.split("\n")
    for end in range(1, len(rows) + 1):
        if end - start > 100:  # so long a statement would take quadratic time
            break
        with suppress(tomllib.TOMLDecodeError):
            statement = tomllib.loads("\n".join(rows[start:end]))
            is_header = rows[start].lstrip().startswith("[")
            keys = list(_keys(statement, "" if is_header else table))
            if is_header:
                events += keys[-1] == "event 1"
                keys = [re.sub(r"^event( 1$|\.)", f"event {events}: ", k).strip(": ") for k in keys]
                table = keys[-1]
            lines.update({key: start + 1 for key in keys if key not in lines})
            start = end
    return lines


def _keys(value: object, key: str) -> Iterator[str]:
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield _joined(key, part)
            yield from _keys(inner, _joined(key, part))
