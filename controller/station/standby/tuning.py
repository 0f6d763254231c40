"""Keeps each loop's online changes the same on all hosts: its owner's."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

from controller.errors import InputError
from controller.journal.codec import to_json
from controller.journal.database import StorageError
from controller.journal.ledger import Event
from controller.loop.requests import Refusal
from controller.standby.records import (
    VERSION_GUARD,
    Kind,
    RecordError,
    Tuning,
    encoded,
    fingerprint,
)
from controller.station.changes import Source, differences
from controller.station.standby.local import LocalStation
from controller.station.standby.peers import Peers
from controller.station.standby.writes import CONTESTED, NO_ETCD, SharedWrites

# Facts in the ledger, by loop.
_SERIAL = "shared tuning"  # of the last record that this host wrote or took
_AGREED = "agreed tuning"  # the fingerprint of the last that it wrote, or took with nothing lost
_BOUNDS = ("limits", "max_rate", "zone")  # the endings of the keys that bound a loop
_PUBLISHED_S = 1.0  # a command that a scan has taken is in etcd well within this


class SharedTuning:
    def __init__(self, station: LocalStation, peers: Peers, writes: SharedWrites) -> None:
        self.troubles: dict[str, str] = {}  # by loop
        self._station, self._peers, self._writes = station, peers, writes
        self._host = peers.settings.host
        self._settled: dict[str, tuple[object, ...]] = {}
        self._tried: dict[str, int] = {}  # by loop: the last serial sent, stored or not

    async def share(self, sources: Mapping[str, Source]) -> None:
        """Before a change is acknowledged. Raises StorageError."""
        if await self._writes.contested(sources.keys()):
            raise StorageError(CONTESTED.reason)
        refusals = await self._store(sources)
        alone = {loop: r for loop, r in refusals.items() if r.status == NO_ETCD}
        refusals = {loop: r for loop, r in refusals.items() if loop not in alone}
        for refusal in (refusals or await self._writes.go_on_alone(alone)).values():
            raise StorageError(refusal.reason)
        for loop in alone:
            was, now = self._station.sources[loop], sources[loop]
            changed = differences(was.filed, now.filed) + differences(was.changes, now.changes)
            writes = {key: "the file's" if new is None else to_json(new) for key, _, new in changed}
            self._writes.note_unshared(loop, writes)

    async def share_reloaded(self, sources: Mapping[str, Source]) -> None:
        """A reload changes the loops that this host owns just as a write does."""
        was = self._station.sources
        owned = [loop for loop in sources if loop in was and self._peers.ownership(loop).here]
        await self.share({loop: sources[loop] for loop in owned if sources[loop] != was[loop]})

    async def reconcile(self) -> None:
        """Call with a fresh mirror."""
        async with self._station.reconfiguring:
            for loop in list(self._writes.unshared):
                with suppress(InputError, RecordError):  # reported below, or by the worker
                    self._review_unshared(loop)
            newer = {}
            for loop, source, here in list(self._unsettled()):
                try:
                    shared = self._peers.mirror.record(Tuning, Kind.TUNING, loop)
                    if await self._take(loop, source, shared, here):
                        newer[loop] = source
                        del self._settled[loop]
                except (InputError, RecordError, StorageError) as error:
                    self.troubles[loop] = f"its owner's online changes cannot be used: {error}"
                    if not isinstance(error, RecordError) and shared:
                        lost = _lacking(shared.host, shared.changes)
                        self._writes.applied[loop] = fingerprint(shared.filed, shared.changes), lost
            await self._store(newer)

    def _review_unshared(self, loop: str) -> None:
        """What was acknowledged without etcd is lost once another host has owned the loop."""
        peers, writes = self._peers, self._writes
        if loop not in self._station.sources:
            writes.forget_unshared(loop)
            return
        entry, claim = writes.unshared[loop], peers.mirror.term(Kind.CLAIM, peers.units[loop].name)
        shared = peers.mirror.record(Tuning, Kind.TUNING, loop)
        if claim and claim.host != self._host and claim.epoch > entry.epoch:
            writes.forget_unshared(loop, claim.host)
        elif shared and shared.host != self._host and shared.serial > self._serial(loop):
            writes.forget_unshared(loop, shared.host)
        elif shared and peers.status(loop).revision and not peers.trouble:
            pending = self._station.loops[loop].pending
            waiting = any(order.command.id <= entry.last_command for order in pending)
            if waiting:
                writes.unshared[loop] = entry._replace(at=time.time())
            same = fingerprint(*_source(shared)) == fingerprint(*self._station.sources[loop])
            if same and not waiting and abs(time.time() - entry.at) > _PUBLISHED_S:
                writes.forget_unshared(loop)

    def _unsettled(self) -> Iterator[tuple[str, Source, bool]]:
        peers, sources = self._peers, self._station.sources
        self.troubles = {loop: why for loop, why in self.troubles.items() if loop in sources}
        for loop, source in sources.items():
            here = bool(self._peers.status(loop).revision)
            entry, owner = peers.mirror.entry(Kind.TUNING, loop), peers.ownership(loop).owner
            seen = entry, source, here, owner, loop in self._writes.unshared
            if self._settled.get(loop) != seen:
                self._settled[loop] = seen
                self.troubles.pop(loop, None)
                yield loop, source, here

    async def _take(self, loop: str, source: Source, shared: Tuning | None, here: bool) -> bool:
        """Take etcd's record if it is the newer. Returns whether to replace it instead."""
        peers = self._peers
        if shared is None:
            self._writes.applied.setdefault(loop, ("", ""))
            return here
        theirs, known = _source(shared), self._serial(loop)
        if shared.host == self._host:  # it is newer only than a ledger that was lost or set back
            ours_stands = shared.serial <= max(known, self._tried.get(loop, 0))
        elif shared.serial == known:
            ours_stands = here or loop in self._writes.unshared
        else:  # an etcd that was restored from a backup holds old records
            ours_stands = shared.serial < known and shared.host != peers.ownership(loop).owner
        lost = "" if ours_stands else await self._adopt(loop, source, shared)
        self._writes.applied[loop] = fingerprint(shared.filed, shared.changes), lost
        if ours_stands:
            if same := fingerprint(*theirs) == fingerprint(*source):
                self._station.ledger.remember({(_AGREED, loop): fingerprint(*source)})
            return here and not (same and shared.host == self._host)
        if here and shared.serial == self._serial(loop):
            del self._settled[loop]  # so that the next round stores it under this host's name
        return False

    async def _adopt(self, loop: str, source: Source, shared: Tuning) -> str:
        """Apply another host's changes. Returns what of them is lost here, in words, or empty."""
        ledger, theirs, host = self._station.ledger, _source(shared), f"host {shared.host}"
        files = differences(shared.filed, source.filed)
        if places := [place for place, *_ in files]:
            self.troubles[loop] = f"its file differs from {shared.host}'s: {', '.join(places[:5])}"
        changes = theirs.under(source.filed).changes
        missing = {place: value for place, value, _ in files if place.endswith(_BOUNDS)}
        missing |= {place: value for place, value in theirs.changes.items() if place not in changes}
        agreed = ledger.fact(_AGREED, loop)
        if agreed == fingerprint(*theirs) or (
            agreed is None and shared.serial == self._serial(loop)
        ):
            missing = {}  # this host once had all of that, so its own file was edited later
        if changed := differences(source.changes, changes):
            events = [
                Event(time.time(), "write", loop, f"{loop}.{key}", host, to_json(old), to_json(new))
                for key, old, new in changed
            ]
            await self._station.replace_changes(loop, changes, events)
        agreed = (agreed or "") if missing else fingerprint(*theirs)
        ledger.remember({(_SERIAL, loop): shared.serial, (_AGREED, loop): agreed})
        return _lacking(shared.host, missing)

    async def _store(self, sources: Mapping[str, Source]) -> dict[str, Refusal]:
        """Returns the refusals, by loop."""
        etcd, puts = self._peers.etcd, []
        for loop, source in sources.items():
            record = Tuning(self._host, self._next_serial(loop), *source)
            guard = f"{Kind.ORDER}/{loop}/online-changes"
            operations = [
                etcd.put(f"{Kind.TUNING}/{loop}", encoded(record, 2 if source.changes else 1)),
                etcd.put(guard, VERSION_GUARD) if source.changes else etcd.delete(guard),
            ]
            puts.append((loop, operations))
        outcomes = dict(zip(sources, await self._writes.store(puts), strict=True))
        for loop in (loop for loop, refusal in outcomes.items() if not refusal):
            self._station.ledger.remember(
                {(_SERIAL, loop): self._tried[loop], (_AGREED, loop): fingerprint(*sources[loop])}
            )
        return {loop: refusal for loop, refusal in outcomes.items() if refusal}

    def _serial(self, loop: str) -> int:
        return self._station.ledger.fact(_SERIAL, loop) or 0

    def _next_serial(self, loop: str) -> int:
        # From the clock, so that serials keep rising even if etcd and the ledger are lost.
        serial = max(self._serial(loop) + 1, self._tried.get(loop, 0) + 1, int(time.time()))
        with suppress(RecordError):
            if shared := self._peers.mirror.record(Tuning, Kind.TUNING, loop):
                serial = max(serial, shared.serial + 1)
        self._tried[loop] = serial
        return serial


def _source(shared: Tuning) -> Source:
    return Source(shared.filed, shared.changes).migrated()


def _lacking(host: str, values: Mapping[str, object]) -> str:
    listed = ", ".join(f"{place} = {to_json(value)}" for place, value in values.items())
    return listed and f"this host lacks what was in force on host {host}: {listed}"
