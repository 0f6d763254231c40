"""The configuration in force: the file as last accepted, and the online changes made to it."""

import asyncio
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from controller.config.errors import refuse
from controller.config.load import load
from controller.config.loops import build_loop
from controller.config.refusals import refuse_unsafe
from controller.config.settings import (
    Config,
    FenceSettings,
    LoopConfig,
    PlantSettings,
    StandbySettings,
    StationSettings,
)
from controller.config.wiring import cascade_problems_of
from controller.errors import InputError
from controller.journal.codec import to_json
from controller.journal.ledger import Facts, Ledger
from controller.station.changes import TUNING, Changes, Source, file_key, keys_of
from controller.station.faceplate_check import expected_of

_RELOADABLE = ("retention_s", "max_journal_bytes")  # of the station's own settings
# One design at a time: a write that is repeated after a timeout then finds the first one's law.
_DESIGNER = ThreadPoolExecutor(1, "design")

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Configuration:
    """Building one designs laws, so do it off the event loop."""

    config: Config
    sources: Mapping[str, Source]

    @classmethod
    def of_file(cls, filed: Config, earlier: Mapping[str, Source], starting: bool = False) -> Self:
        """Raises InputError for online changes that do not suit the file. When `starting` there is
        no old configuration to stay with, so just those changes are dropped."""
        refuse_unsafe(filed)
        expected_of(filed)
        loops = dict(filed.loops)
        sources = {name: Source(loop.definition, {}) for name, loop in loops.items()}
        kept = {n: earlier[n].under(loops[n].definition) for n in loops if n in earlier}
        kept = {name: source for name, source in kept.items() if source.changes}
        for name, source in kept.items():  # first, since one loop's limits may need another's
            with suppress(InputError):
                loops[name] = source.built(name)
        for name, whole in kept.items():
            loops[name] = filed.loops[name]
            for changes in _all_then_each(whole.changes):
                source = Source(whole.filed, {**sources[name].changes, **changes})
                try:
                    loops[name], sources[name] = _fitted(name, source, loops), source
                except InputError as error:
                    if not starting:
                        why = f"loop.{name}: with its online changes ({keys_of(changes)}): {error}"
                        raise InputError(why) from error
                if sources[name] == whole:
                    break
        return cls(dataclasses.replace(filed, loops=loops), sources)

    @classmethod
    def stored(cls, path: Path, ledger: Ledger, run: str) -> Self | None:
        """As an earlier station of this same run of the service left it."""
        outline = ledger.fact("service", "configuration")
        if outline is None or outline["run"] != run:
            return None
        sources = stored_sources(ledger)
        config = Config(
            path=path,
            station=StationSettings(**_fields(outline["station"])),
            plants={name: PlantSettings(**_fields(p)) for name, p in outline["plants"].items()},
            loops={name: build_loop(name, sources[name].definition()) for name in outline["loops"]},
            standby=_standby(outline["standby"]) if outline.get("standby") else None,
        )
        return cls(config, sources)

    async def reloaded(self) -> Self:
        filed = await _designed(load, self.config.path)
        was, now = _plain(self.config.station), _plain(filed.station)
        if fixed := [key for key in was if key not in _RELOADABLE and was[key] != now[key]]:
            keys = ", ".join("security" if key == "secure" else key for key in fixed)
            raise InputError(f"{filed.path}: station: a change of {keys} needs a restart")
        if filed.standby != self.config.standby:
            raise InputError(f"{filed.path}: standby: a change needs a restart")
        return await _designed(self.of_file, filed, self.sources)

    async def changed(self, loop: str, changes: Changes | None) -> Self:
        """None goes back to the file's values. Raises InputError."""

        was = self.sources[loop]
        source = Source(was.filed, {})
        if changes is not None:
            source = await _designed(was.changed, loop, changes)
        return self._with(source, await _designed(_fitted, loop, source, self.config.loops))

    async def replaced(self, loop: str, changes: Changes) -> Self:
        """With another host's changes. Its other loops' may be yet to come, so a cascade's limits
        are not compared. Raises InputError."""
        source = Source(self.sources[loop].filed, changes)
        return self._with(source, await _designed(source.built, loop))

    def _with(self, source: Source, loop: LoopConfig) -> Self:
        config = dataclasses.replace(self.config, loops={**self.config.loops, loop.name: loop})
        return type(self)(config, {**self.sources, loop.name: source})

    def as_facts(self, ledger: Ledger, run: str) -> Facts:
        """Those that the ledger lacks."""
        outline = {
            "run": run,
            "station": _plain(self.config.station),
            "plants": {name: _plain(plant) for name, plant in self.config.plants.items()},
            "loops": list(self.config.loops),
            "standby": self.config.standby and _plain(self.config.standby),
        }
        stored = ledger.facts("loop")
        facts: dict[tuple[str, str], Any] = {
            ("loop", name): None for name in stored if name not in self.sources
        }
        for name, source in self.sources.items():
            was = stored.get(name)
            if was is None or (was is not source and to_json(was) != to_json(source)):
                facts["loop", name] = source
        if outline != ledger.fact("service", "configuration"):
            facts["service", "configuration"] = outline
        return facts


def stored_sources(ledger: Ledger) -> dict[str, Source]:
    return {name: Source(*fields) for name, fields in ledger.facts("loop").items()}


def _fitted(name: str, source: Source, loops: Mapping[str, LoopConfig]) -> LoopConfig:
    """The loop, judged beside the others as they are running. Raises InputError."""
    config = source.built(name)
    refuse(list(cascade_problems_of(config, loops)))
    return config


def _all_then_each(changes: Changes) -> Iterator[Changes]:
    """The parts to try in turn, so that one misfit does not take an operator's limits with it."""
    yield changes
    tuning = {place: value for place, value in changes.items() if place.startswith(TUNING)}
    for key in dict.fromkeys(tuple(file_key(place)) for place in changes if place not in tuning):
        ends = {place: value for place, value in changes.items() if tuple(file_key(place)) == key}
        yield from (ends, *({place: value} for place, value in ends.items()))
    yield tuning


async def _designed(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(_DESIGNER, work, *arguments)


def _plain(settings: StationSettings | PlantSettings | StandbySettings) -> dict[str, Any]:
    return {
        key: {"path": str(value)} if isinstance(value, Path) else value
        for key, value in dataclasses.asdict(settings).items()
    }


def _standby(plain: Mapping[str, Any]) -> StandbySettings:
    fences = (FenceSettings(**f | {"mvs": tuple(f["mvs"])}) for f in plain["fences"])
    lists = {"hosts": tuple(plain["hosts"]), "etcd": tuple(plain["etcd"]), "fences": tuple(fences)}
    return StandbySettings(**_fields({**plain, **lists}))


def _fields(plain: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: Path(value["path"]) if isinstance(value, dict) else value
        for key, value in plain.items()
    }
