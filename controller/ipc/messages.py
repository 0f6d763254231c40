"""The messages between the station and a worker.

A worker starts empty, connects and says `Hello`. The station, which owns everything stored,
answers with `Assign`. From then on commands flow in and records flow out, and the worker scans on
whether or not the station is there. Times are Unix seconds, except where they are durations.
"""

import copyreg
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from controller.config.settings import LoopConfig, PlantSettings, StandbySettings
from controller.frozen import Frozen
from controller.loop.inputs import Command, ScanInputs
from controller.loop.outlook import Basis
from controller.loop.result import ScanResult
from controller.loop.state import LoopState
from controller.message_pack import decoder, encoded

LOOPS_PER_CHUNK = 25
# A restart replays the scans since the last checkpoint, so there must not be many.
CHECKPOINT_EVERY_S = 60.0
CHECKPOINT_EVERY_SCANS = 1000


class Placement(NamedTuple):
    config: LoopConfig
    # For a loop that the worker is not running yet: the stored state, already fitted to `config`,
    # and the time of its last scan. The worker passes it through `resumed` before the first scan.
    state: LoopState | None = None
    scanned_at: float = 0.0
    data: Path | None = None  # the service's folder, for the loop's mark
    idle_since: float = math.inf  # nothing has moved its MVs since then, if that is known
    plant_mode: tuple[str, str] = ("", "")  # as last reported in `FaceplateState`


class Chunk(NamedTuple):
    """Loops of the next `Assign`. Thousands in one message would be held several times over."""

    loops: tuple[Placement, ...]


class Assign(NamedTuple):
    """Start these loops, or swap them in between ticks if their definitions changed."""

    plants: Mapping[str, PlantSettings]  # all that this worker needs
    loops: tuple[Placement, ...]
    removed: tuple[str, ...] = ()
    standby: StandbySettings | None = None
    chunks: int = 0  # how many of those just sent belong to it; any earlier ones are void


class Order(NamedTuple):
    """A stored command. The worker hands it to the loop's next scan, unless it has expired."""

    loop: str
    command: Command
    expires_at: float


class StateRequest(NamedTuple):
    """For a forecast or a preview, which the station works out, so that no scan waits for it."""

    loop: str


class Synced(NamedTuple):
    """In a standby pair: how the loop, as last assigned, compares with what etcd holds."""

    loop: str
    fingerprint: str | None  # of the last online changes in etcd that the station has dealt with
    lost: str  # what it could not take over of them, in words for the operator
    unshared: bool  # this host has acknowledged something that etcd lacks


class Hello(NamedTuple):
    """The first message on every connection."""

    worker: int
    running: Mapping[str, Mapping[str, Any]]  # each running loop's definition


class Checkpoint(NamedTuple):
    """A loop's state before its next record; it opens a segment of the journal.

    Sent when a loop starts or is swapped, after a gap or a new connection, and now and then.
    """

    loop: str
    time: float
    definition: Mapping[str, Any]
    snapshot: dict[str, Any]
    after_gap: bool = False  # records before this one were dropped


class Record(Frozen, frozen=True, array_like=True):
    loop: str
    inputs: ScanInputs
    result: ScanResult
    basis: Basis | None = None  # for a steady state that the result lacks; it is not journalled


class Scanned(NamedTuple):
    """One tick of one plant."""

    plant: str
    time: float  # in lock-step: the run's start plus the plant's time since
    records: tuple[Record, ...]
    lateness_s: float
    duration_s: float  # read, step and write
    expired: tuple[int, ...] = ()  # ids of orders that came too late


class LinkState(NamedTuple):
    """Sent on each change, and after `Hello`."""

    plant: str
    up: bool
    reason: str = ""
    certificate: bytes = b""  # the server's, in DER, while a secure connection stands
    endpoint: str = ""  # of the server in use, if the plant has several
    spare_trouble: str = ""  # why another could not take over


class StateReply(NamedTuple):
    loop: str
    time: float  # of its last scan
    state: LoopState | None  # None until the loop as last assigned has started


class UnitStatus(NamedTuple):
    """A worker's status on one unit of a standby pair."""

    unit: str
    epoch: int = 0  # while it is the owner
    revision: int = 0  # of its key in etcd, while it has one
    reason: str = ""  # why it is not writing
    attended: bool = False  # it is writing, or the fence's echo shows that another is
    trouble: str = ""
    notice: str = ""  # of the last takeover
    last_command: int = 0  # the highest id that any host has given
    announced: bool = False  # the plant's echo shows that this owner has unshared writes
    contested: bool = False  # the plant has yet to echo this owner, and may still obey the last
    blind: bool = False  # the plant has not answered, so nothing is known of its fence


class StandbyStatus(NamedTuple):
    """Sent on each change, and after `Hello`."""

    worker: int
    trouble: str  # with etcd
    units: tuple[UnitStatus, ...]


class Shown(NamedTuple):
    """An operator tag's value, for each type that a plant's tag may have."""

    number: float  # an int is a count, which wraps
    text: str | None = None
    flag: bool | None = None  # None is true for any number but 0


class Display(NamedTuple):
    """The values of a loop's mapped tags. Sent on each change."""

    loop: str
    values: Mapping[str, Shown]
    answered: int  # the id of the last `PlantWrites` that these values reflect


class PlantWrite(NamedTuple):
    name: str  # as in `from_plant`
    value: float | str
    at: float  # the earliest that the plant's tag can have changed
    tripped: bool  # whether the loop was, when its mode was asked for
    objection: str  # why the worker thinks that no operator asked for it


class PlantWrites(NamedTuple):
    """One at a time for each loop. It is sent again after a gap, until it is answered."""

    loop: str
    id: int
    writes: tuple[PlantWrite, ...]


class FaceplateState(NamedTuple):
    """Sent on each change, and after a gap."""

    loop: str
    troubles: tuple[tuple[str, str], ...]  # each subject, with its message
    mode: tuple[str, str]  # the plant's tag for the requested mode, and what it last asked for


ToWorker: TypeAlias = Assign | Chunk | Order | StateRequest | Synced | Display
ToStation: TypeAlias = (
    Hello
    | Checkpoint
    | Scanned
    | LinkState
    | StateReply
    | StandbyStatus
    | PlantWrites
    | FaceplateState
)


_decode = decoder(Scanned)


def _reduced(scanned: Scanned) -> tuple[Any, ...]:
    """As MessagePack inside the pickle, which would otherwise be a tenth of a scan's cost."""
    try:
        return _rebuilt, (encoded(scanned),)
    except (ValueError, AttributeError, OverflowError):  # such as text that is not Unicode
        return Scanned, tuple(scanned)


def _rebuilt(data: bytes) -> Scanned:
    scanned: Scanned = _decode(data)
    return scanned


copyreg.pickle(Scanned, _reduced)
