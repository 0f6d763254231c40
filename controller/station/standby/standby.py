"""Joins the parts, follows etcd, and raises the alarms of a standby pair."""

import asyncio
import time
from collections.abc import Iterator

import structlog

from controller.config.settings import StandbySettings
from controller.journal.ledger import Event
from controller.link.fence_contract import contract_warnings
from controller.station.alarms import STATION
from controller.station.standby.local import LocalStation
from controller.station.standby.peers import POLL_S, Ownership, Peers
from controller.station.standby.tags import host_tags, owner_tags
from controller.station.standby.tuning import SharedTuning
from controller.station.standby.writes import SharedWrites
from controller.station.tags import STATION_FOLDER, Tag

_KINDS = ("etcd", "no-owner", "no-standby", "fence", "mismatch")
_NEED_ETCD = ("no-standby", "mismatch")
_FACT = "takeover"  # by unit: the last that was announced

log = structlog.get_logger()


class Standby:
    def __init__(self, station: LocalStation, settings: StandbySettings) -> None:
        self.peers = Peers(station, settings)
        self.writes = SharedWrites(station, self.peers)
        self.tuning = SharedTuning(station, self.peers, self.writes)
        self._station = station
        self._shown: dict[str, Ownership] = {}
        self._since: dict[tuple[str, str], float] = {}
        for warning in contract_warnings(settings):
            log.warning("the fence's contract is out of date", reason=warning)

    def tags(self, loop: str | None) -> Iterator[Tag]:
        return owner_tags(self.peers, loop) if loop else host_tags(self.peers)

    async def follow(self) -> None:
        """Run as a task."""
        try:
            while True:
                await self.peers.refresh()
                if not self.peers.mirror.trouble:
                    await self.writes.withdraw_doubtful()
                    await self.tuning.reconcile()
                self.writes.tell_workers(self._station.loops)
                ownerships = self.peers.ownerships()
                for ownership in ownerships:
                    self._show(ownership)
                self._alarm(ownerships)
                await asyncio.sleep(POLL_S)
        finally:
            self.peers.etcd.close()

    def _show(self, ownership: Ownership) -> None:
        station, unit = self._station, ownership.unit
        was, self._shown[unit] = self._shown.get(unit), ownership
        if was != ownership:
            for folder in (*ownership.loops, STATION_FOLDER):
                station.touch(folder)
        if ownership.owner and (not was or was.epoch != ownership.epoch):
            message = f"host {ownership.owner} owns unit {unit}, at epoch {ownership.epoch}"
            station.ledger.note(Event(time.time(), "service", unit, message=message))
        status = self.peers.status(unit)
        if status.notice and station.ledger.fact(_FACT, unit) != status.notice:
            station.ledger.remember({(_FACT, unit): status.notice})
            station.alarms.happened(unit, "takeover", "", status.notice)

    def _alarm(self, ownerships: list[Ownership]) -> None:
        """Most conditions hold briefly in any takeover, so they alarm only if they last longer."""
        now, holding = time.monotonic(), list(self._conditions(ownerships))
        self._since = {(k, s): self._since.get((k, s), now) for k, s, _ in holding}
        lease_s = self.peers.settings.lease_s
        waits = {"etcd": lease_s / 2, "fence": 0.0}
        lasting = [c for c in holding if now - self._since[c[:2]] >= waits.get(c[0], 2 * lease_s)]
        # An alarm from before a restart stays on until there is evidence against it.
        peers, alarms = self.peers, self._station.alarms
        blind = _KINDS if not peers.all_reported else _NEED_ETCD if peers.trouble else ()
        unknown = [alarm.key for alarm in alarms.listed(STATION) if alarm.kind in blind]
        unknown += [("fence", name) for name in self._station.loops if peers.status(name).blind]
        alarms.conditions(STATION, _KINDS, lasting, [*unknown, *self._since])

    def _conditions(self, ownerships: list[Ownership]) -> Iterator[tuple[str, str, str]]:
        peers, statuses = self.peers, [self.peers.status(o.unit) for o in ownerships]
        if peers.trouble:
            yield "etcd", "", f"etcd is lost, so no standby can take over: {peers.trouble}"
        elif alone := [o.unit for o in ownerships if o.owner and not o.standbys]:
            yield "no-standby", "", f"no standby is ready for {_named(alone)}"
        pairs = zip(ownerships, statuses, strict=True)
        if idle := [s for o, s in pairs if (o.here or not o.owner) and not s.attended]:
            names = _named([status.unit for status in idle])
            yield "no-owner", "", f"no host is known to control {names} ({idle[0].reason})"
        for status in statuses:
            if status.trouble:
                yield "fence", status.unit, f"unit {status.unit}: {status.trouble}"
        for loop, trouble in self.tuning.troubles.items():
            yield "mismatch", loop, f"loop {loop}: {trouble}"


def _named(units: list[str]) -> str:
    more = f" and {len(units) - 5} more" if len(units) > 5 else ""
    return f"unit{'s' * (len(units) > 1)} {', '.join(units[:5])}{more}"
