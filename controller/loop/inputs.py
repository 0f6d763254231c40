"""Everything that one scan of a loop is told. The journal stores exactly this."""

import math
from enum import StrEnum
from typing import NamedTuple

from controller.frozen import Frozen

GOOD = "Good"

# Bits of `ScanInputs.windup`.
CANNOT_RISE = 1
CANNOT_FALL = 2
FLAG_UNREAD = 4

# OPC UA's limit bits, in the order of their values. They follow the name of a Good status.
LIMIT_SUFFIXES = ("", " [Low]", " [High]", " [Constant]")
_, AT_LOW, AT_HIGH, CONSTANT = LIMIT_SUFFIXES


def is_good(status: str) -> bool:
    """Good has subcodes, such as GoodLocalOverride."""
    return status.startswith(GOOD)


def is_forced(status: str) -> bool:
    """Whether the value is Good in name only: set by hand, or unable to change."""
    return status.startswith(("GoodLocalOverride", "GoodEdited")) or status.endswith(CONSTANT)


def split_status(status: str) -> tuple[str, int]:
    """The name of a status, and its limit bits as they stand in an OPC UA status code."""
    for limit, suffix in enumerate(LIMIT_SUFFIXES):
        if limit and status.endswith(suffix):
            return status.removesuffix(suffix), 0x400 | limit << 8
    return status, 0


class Reading(NamedTuple):
    value: float
    status: str = GOOD  # the name of the OPC UA status code, as in "Good" or "Good [High]"
    stamp: float = 0.0  # the source timestamp, only ever compared for equality; 0 if there is none


NO_READING = Reading(math.nan, "BadNoCommunication")


class Written(Frozen, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The outcome of a write. `value` is what was sent, after rounding to the tag's type."""

    value: float
    status: str = GOOD


class Action(StrEnum):
    MODE = "mode"  # value: a mode's name
    SETPOINT = "setpoint"
    MANUAL = "manual"
    IN_SERVICE = "in_service"  # value: a bool
    START_TEST = "start_test"  # value: a plan's text
    ABORT_TEST = "abort_test"  # value: a bool; false does nothing
    FINISH_TEST = "finish_test"  # likewise; it ends early, as complete


class Command(NamedTuple):
    id: int  # increasing; a loop ignores one that it has seen, so delivery may repeat
    action: Action
    signal: str  # a CV's or MV's name; empty for the mode
    value: float | str | bool


class Interlocks(Frozen, frozen=True):
    """Who else has a say in what a loop does. See `ScanInputs`."""

    denied: str
    hold: str
    remote: tuple[tuple[int, float], ...]
    mirrored: bool
    wait_ticks: float  # for which the loop may still wait for the plant, after a start


class ScanInputs(Frozen, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The journal stores it by position: add fields at the end, with a default."""

    cv: tuple[Reading, ...]
    mv: tuple[Reading, ...]  # the read-back, else the MV's own tag
    dv: tuple[Reading, ...] = ()
    # Per MV, the outcome of the previous scan's write, None if there was none. May be empty.
    written: tuple[Written | None, ...] = ()
    windup: tuple[int, ...] = ()  # per MV; may be empty
    missed: int = 0  # ticks lost since the previous scan
    commands: tuple[Command, ...] = ()
    # Three reasons not to write, each in words for the operator, or empty.
    fault: str = ""  # the plant cannot be seen or trusted: coast, then trip
    denied: str = ""  # writing is forbidden, as by the permissive: trip to off at once
    hold: str = ""  # stand by and track, then carry on by itself
    remote: tuple[tuple[int, float], ...] = ()  # (CV index, setpoint) from a cascade's master
    # An inner loop is out of auto, so a change of its setpoint did not move the plant.
    detached: bool = False
    mirrored: bool = False  # while it holds, another host has the loop in auto
    # Per MV, 1 while the plant acts on its writes and 0 while it does not. May be empty.
    available: tuple[Reading, ...] = ()
    # Per MV, the share of its largest step that it may move now. Empty means all of it.
    rate_share: tuple[float, ...] = ()
    # Per calculated CV, then DV, the readings of its inputs. The loop works from these, and the
    # signal's entry in `cv` or `dv` is for display. Where there are none, it uses that entry.
    sources: tuple[tuple[Reading, ...], ...] = ()

    def interlocks(self, wait_ticks: float) -> Interlocks:
        return Interlocks(self.denied, self.hold, self.remote, self.mirrored, wait_ticks)
