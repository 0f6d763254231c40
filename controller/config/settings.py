"""A validated configuration, as the rest of the program sees it. Times are seconds."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from controller.laws.catalogue import LAWS
from controller.loop.loop import Loop
from controller.loop.scale import Scale
from controller.models.schedule import ModelSchedule
from controller.models.transfer import Model

DEFAULT_OPCUA = "opc.tcp://127.0.0.1:4841"


@dataclass(frozen=True, kw_only=True)
class StationSettings:
    opcua: str
    console: str | None = None
    secure: bool
    data: Path
    # The station's own certificate and key, the clients' certificates that it trusts, its users.
    certificate: Path | None = None
    private_key: Path | None = None
    trusted: Path | None = None
    users: Path | None = None
    retention_s: float = 30 * 86400.0
    max_journal_bytes: int = 2 * 1024**3
    workers: int | None = None  # None chooses from the cores and the loops


@dataclass(frozen=True, kw_only=True)
class PlantSettings:
    """Tags are as written: a bare string id in `namespace`, or "ns=3;i=7", or "nsu=...;s=..."."""

    name: str
    endpoint: str
    backups: tuple[str, ...] = ()  # the endpoints of its redundant servers
    secure: bool
    namespace: str | None = None
    lock_step: bool = False
    timeout_s: float = 2.0
    connect_timeout_s: float = 10.0  # for each step of the handshake
    encrypt: bool = True  # if it is secure; otherwise messages are only signed
    heartbeat: str | None = None  # written by each completed scan
    plant_heartbeat: str | None = None  # read: the plant is not trusted once it stands still
    plant_heartbeat_timeout_s: float = 10.0
    min_service_level: int = 2  # in OPC UA, 0 is maintenance and 1 is no data
    permissive: str | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    trusted: Path | None = None  # a folder of server or authority certificates
    user: str | None = None
    # Where the password is, so that no settings object, log or journal ever holds it.
    password_file: Path | None = None
    password_env: str | None = None
    unit_id: int = 1
    word_order: str | None = None  # "high-first" or "low-first"
    max_registers: int = 125  # in one request
    max_requests: int = 1  # in flight

    @property
    def endpoints(self) -> tuple[str, ...]:
        return self.endpoint, *self.backups

    def alone(self, endpoint: str) -> "PlantSettings":
        """With only this one of its servers."""
        return replace(self, endpoint=endpoint, backups=())

    @property
    def is_modbus(self) -> bool:
        return self.endpoint.startswith("modbus:")


@dataclass(frozen=True, kw_only=True)
class Availability:
    """A tag that says whether the plant acts on an MV's writes, or whether a reading is good."""

    tag: str
    states: tuple[float, ...] = ()  # the values that mean yes; without any, all but 0 do


@dataclass(frozen=True, kw_only=True)
class MvTags:
    tag: str | None  # None for a cascade
    readback: str | None = None
    windup_low: str | None = None  # true while the slave loop cannot go lower
    windup_high: str | None = None
    available: Availability | None = None

    @property
    def flags(self) -> dict[str, str]:
        """The tags of its wind-up flags and its availability, by key."""
        tags = {"windup_low": self.windup_low, "windup_high": self.windup_high}
        tags["available"] = self.available.tag if self.available else None
        return {key: tag for key, tag in tags.items() if tag}


@dataclass(frozen=True, kw_only=True)
class MappedTag:
    """An entry of `from_plant` or `to_plant`."""

    name: str  # of the operator tag, without its loop
    tag: str
    scale: Scale | None = None
    if_unknown: float | None = None
    max_length: int = 250


@dataclass(frozen=True, kw_only=True)
class LoopTags:
    """In the order of the loop's spec."""

    plant: str
    cv: tuple[str, ...]
    mv: tuple[MvTags, ...]
    dv: tuple[str, ...] = ()
    permissive: str | None = None  # in addition to the plant's
    # By calculated signal, the tags of its inputs. Its own tag is empty.
    inputs: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    quality: tuple[tuple[str, Availability], ...] = ()  # a tag, and the one that says it is good
    from_plant: tuple[MappedTag, ...] = ()
    to_plant: tuple[MappedTag, ...] = ()
    plant_role: str = "operator"  # of the writes in `from_plant`

    @property
    def mapped(self) -> tuple[MappedTag, ...]:
        return self.from_plant + self.to_plant


@dataclass(frozen=True, kw_only=True)
class LoopConfig:
    """Picklable, so that a worker receives its loops already designed."""

    loop: Loop
    tags: LoopTags
    model: Model | None  # None, like the law, until the plant has been identified
    law_type: str | None
    # Only the keys that were given. `loop.law.tuning` has the rest worked out.
    given_tuning: Any = None
    time_unit_s: float  # of the model; scores are in this unit
    # The loop's table as plain JSON data: `build_loop` makes this same loop from it alone.
    definition: Mapping[str, Any]
    # Per MV, its span, and the bounds within which its limits may be changed online.
    mv_ranges: tuple[tuple[float, float], ...] = ()
    # With one, `model`, `given_tuning` and the law's tuning are those of its middle point.
    schedule: ModelSchedule | None = None

    @property
    def name(self) -> str:
        return self.loop.spec.name

    @property
    def optimises(self) -> bool:
        return any(law.optimises for name, law in LAWS.items() if name == self.law_type)

    def swaps_a_sensor_of(self, earlier: "LoopConfig") -> bool:
        """Whether a CV or DV that both have is now read from another tag or scale, or formula."""
        was = earlier._sensors()
        return any(was.get(name, tag) != tag for name, tag in self._sensors().items())

    def _sensors(self) -> dict[str, Hashable]:
        spec, tags = self.loop.spec, self.tags
        read = zip((*spec.cvs, *spec.dvs), (*tags.cv, *tags.dv), strict=True)
        return {
            s.name: (
                tags.plant,
                s.calculation.expression.over(tags.inputs[s.name]),
                frozenset(each.scale for each in s.calculation.inputs),
            )
            if s.calculation
            else (tags.plant, tag, s.scale)
            for s, tag in read
        }


@dataclass(frozen=True, kw_only=True)
class FenceSettings:
    name: str
    plant: str
    tag: str  # the array that the owner writes
    echo: str
    mvs: tuple[str, ...]  # the MVs' tags, in the order of the array
    contract: int = 1  # the arrays' layout: 1 sends NaN for an untouched MV, and 2 never does


@dataclass(frozen=True, kw_only=True)
class StandbySettings:
    host: str  # this one; only `run` insists that it is one of `hosts`
    hosts: tuple[str, ...]
    etcd: tuple[str, ...]
    cluster: str = "default"
    lease_s: int = 3
    authority: Path | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    fences: tuple[FenceSettings, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Unit:
    """Loops that one host owns together."""

    loops: tuple[str, ...]  # sorted
    plant: str
    period_s: float  # the shortest
    fence: FenceSettings | None

    @property
    def name(self) -> str:
        return self.loops[0]


@dataclass(frozen=True, kw_only=True)
class Config:
    path: Path
    station: StationSettings
    plants: Mapping[str, PlantSettings]
    loops: Mapping[str, LoopConfig]
    standby: StandbySettings | None = None
