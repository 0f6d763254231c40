"""A model with its tuning as JSON: the value of a loop's tag `Tuning.Model`."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, TypeAlias

from controller.config.schema.law import law_type_of
from controller.config.units import parse_duration
from controller.config.values import unknown
from controller.errors import InputError

VERSION = 1
MAX_CHARACTERS = 400_000  # a standby pair keeps two in one record, and etcd takes 1.5 MiB
KEYS = ("model", "model_range", "schedule", "law")
_MAX_DEPTH = 12
_UNLIKE = {
    "transforms": "other transforms than the loop's",
    "period_s": "another period than the loop's",
    "signals": "other CVs and MVs than the loop's, or another order of them",
}

Tables: TypeAlias = Mapping[str, Any]  # those of a loop's table that are listed in KEYS


def tables_of(definition: Mapping[str, Any]) -> dict[str, Any]:
    return {key: definition[key] for key in KEYS if key in definition}


def with_tables(definition: Mapping[str, Any], tables: Tables) -> dict[str, Any]:
    return {**{key: value for key, value in definition.items() if key not in KEYS}, **tables}


def transforms_of(definition: Mapping[str, Any]) -> dict[str, Any]:
    signals = (each for kind in ("cv", "mv", "dv") for each in definition.get(kind, {}).items())
    return {name: keys["transform"] for name, keys in signals if "transform" in keys}


def context_of(definition: Mapping[str, Any]) -> dict[str, Any]:
    """What gives the tables their meaning: series and horizons count periods, and a list of
    weights follows the order of the signals."""
    return {
        "transforms": transforms_of(definition),
        "period_s": parse_duration(definition["period"]),
        "signals": [*definition["cv"], *definition["mv"]],
    }


def message(definition: Mapping[str, Any], replaces: Mapping[str, Any] | None = None) -> str:
    """With `replaces`, a loop refuses it unless it still has that definition's model and law."""
    fields = {"version": VERSION, **tables_of(definition), **context_of(definition)}
    return json.dumps(fields | ({"replaces": _fingerprint(replaces)} if replaces else {}))


def read_message(text: str, running: Mapping[str, Any]) -> Tables:
    """Raises InputError if it was not made for the loop whose definition is `running`. Its
    tables are checked when the loop is built from them."""
    fields = _fields(text)
    if fields.get("replaces", _fingerprint(running)) != _fingerprint(running):
        raise InputError("the loop's model or tuning has changed since this was made; look again")
    given = {"transforms": {}, **fields}
    for key, value in context_of(running).items():
        if given.get(key, value) != value:
            raise InputError(
                f"it was made for {_UNLIKE[key]}; to change that, edit the file and reload it"
            )
    tables = tables_of(fields)
    if _kind(tables) != _kind(running):
        raise InputError(
            "it needs a model, and the type of law and any schedule's signal and points that the "
            "loop has; to change those, edit the file and reload it"
        )
    return tables


def _fields(text: str) -> dict[str, Any]:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or not _is_like_toml(fields, _MAX_DEPTH):
        raise InputError('must be JSON as this tag shows it, or the "apply" of `refit --json`')
    if fields.get("version", VERSION) != VERSION:
        raise InputError(f"this release reads version {VERSION} only; upgrade Steadyloop")
    known = ("version", *KEYS, *_UNLIKE, "replaces")
    for key in fields.keys() - set(known):
        raise InputError(unknown(key[:60], "one of its keys", known))
    return fields


def _is_like_toml(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return value is not None
    parts = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_like_toml(part, depth - 1) for part in parts)


def _kind(tables: Tables) -> object:
    """What a loop's tags are laid out by."""
    try:
        schedule = tables.get("schedule")
        points = schedule and (schedule["on"], sorted(point["at"] for point in schedule["point"]))
        law = law_type_of(tables["law"]["type"]) if "law" in tables else None
        return law, points or "model" in tables
    except (KeyError, TypeError, ValueError):
        return None


def _fingerprint(definition: Mapping[str, Any]) -> str:
    text = json.dumps(tables_of(definition), sort_keys=True)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
