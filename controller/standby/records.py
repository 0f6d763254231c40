"""What the hosts keep in etcd. Each record is versioned JSON, under `<kind>/<name>`."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple, TypeVar, get_origin

from controller.errors import SteadyloopError
from controller.ipc.messages import Order
from controller.loop.inputs import Action, Command
from controller.loop.spec import Mode

_JSON_TYPES: dict[Any, Any] = {float: int | float, Sequence: list, Mapping: dict}


class Kind(StrEnum):
    # By unit.
    OWNER = "owner"  # a Claim, on its worker's lease
    CLAIM = "claim"  # the newest Claim; it outlives the lease
    RELEASED = "released"  # a Stamp: the newest owner is known to have stopped writing
    HANDOVER = "wish"  # a HandoverRequest, on a short lease of its own
    # By worker, as host/number.
    READY = "ready"  # a Stamp, on its lease: the units that it could take
    ALIVE = "alive"  # a Stamp: the units that it was controlling
    # By loop.
    REPLICA = "copy"
    TUNING = "tuning"
    ORDER = "order"  # by loop/tag: the last acknowledged command


class RecordError(SteadyloopError):
    pass


class Claim(NamedTuple):
    host: str
    worker: int
    loops: Sequence[str]
    # The epoch is the claim's revision plus this, which is 0 until etcd has been set back.
    base: int


class Stamp(NamedTuple):
    units: Sequence[str]
    at: float = 0.0  # Unix seconds


class HandoverRequest(NamedTuple):
    host: str


class Replica(NamedTuple):
    """What a standby cannot read from the plant. Signals are by name, where they have a value."""

    host: str
    epoch: int
    mode: Mode
    patience: float  # the loop's `wait_ticks`, under the name that etcd's records have
    requested: Mode
    trip: str
    fallback: Mode
    setpoint: Mapping[str, float]
    manual: Mapping[str, float]
    withdrawn: Sequence[str]
    last_command: int


class Tuning(NamedTuple):
    host: str
    serial: int
    filed: Mapping[str, Any]  # the loop's table in its owner's file
    changes: Mapping[str, Any]


class SharedOrder(NamedTuple):
    id: int
    action: Action
    signal: str
    value: float | str | bool
    expires_at: float = math.inf

    def order(self, loop: str) -> Order:
        command = Command(self.id, Action(self.action), self.signal, self.value)
        return Order(loop, command, self.expires_at)


R = TypeVar("R", Claim, Stamp, HandoverRequest, Replica, Tuning, SharedOrder)
_NEWEST_VERSION = {Tuning: 2, SharedOrder: 2}  # else 1. Tuning 2 has new names for its changes.


def encoded(record: NamedTuple, version: int = 1) -> str:
    return json.dumps({"version": version} | record._asdict(), separators=(",", ":"))


# An order that does nothing, stored beside a Tuning of version 2. Workers that know only version 1
# read orders and no tuning: they refuse this one, and so cannot take over without the changes.
VERSION_GUARD = encoded(SharedOrder(0, Action.ABORT_TEST, "", False), 2)


def fingerprint(filed: Mapping[str, Any], changes: Mapping[str, Any]) -> str:
    text = json.dumps([filed, changes], sort_keys=True)
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def decoded(kind: type[R], key: str, text: str) -> R:
    try:
        fields, newest = json.loads(text), _NEWEST_VERSION.get(kind, 1)
        if (version := fields.pop("version")) not in range(1, newest + 1):
            raise RecordError(
                f"etcd's {key} has version {version}, and this release reads up to {newest}; "
                "upgrade this host"
            )
        return _checked(kind(**fields))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise RecordError(f"etcd's {key} is damaged; delete that key") from None


def _checked(record: R) -> R:
    """A record that was edited by hand must not reach a scan. Raises ValueError or TypeError."""
    for value, declared in zip(record, type(record).__annotations__.values(), strict=True):
        if declared in (Mode, Action):
            declared(value)
        elif not isinstance(value, _JSON_TYPES.get(get_origin(declared) or declared, declared)):
            raise TypeError(declared)
    if isinstance(record, Replica) and not math.isfinite(
        sum(record.setpoint.values()) + sum(record.manual.values())
    ):
        raise ValueError(record)
    return record
