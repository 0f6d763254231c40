"""A local copy of the cluster's keys, all as of one revision."""

import math
import time
from collections import defaultdict
from typing import Any, NamedTuple

from controller.standby.etcd import Entry, Etcd, EtcdError
from controller.standby.records import Claim, Kind, R, Stamp, decoded


class Term(NamedTuple):
    claim: Claim
    revision: int
    lease: int

    @property
    def host(self) -> str:
        return self.claim.host

    @property
    def epoch(self) -> int:
        return self.claim.base + self.revision


class Mirror:
    """It polls, since a broken watch cannot be told from one that has no changes to report."""

    def __init__(self, etcd: Etcd) -> None:
        self.revision = 0
        self.trouble = "not connected yet"
        self.heard_at = -math.inf  # monotonic, like the next
        self.regained_at = -math.inf  # when etcd last came back
        self._etcd = etcd
        self._entries: dict[str, Entry] = {}
        self._records: dict[str, tuple[Entry, Any]] = {}
        self._children: dict[str, list[str]] = {}

    async def refresh(self) -> bool:
        """Whether anything may have changed. Raises EtcdError, and keeps the last copy."""
        asked_at = time.monotonic()
        try:
            changed = bool(self.trouble) or await self._etcd.revision() != self.revision
            if changed:
                await self._fetch()
        except EtcdError as error:
            self.trouble = str(error)
            raise
        if self.trouble and self.heard_at > -math.inf:
            self.regained_at = asked_at
        self.trouble, self.heard_at = "", asked_at
        return changed

    def entry(self, kind: str, name: str) -> Entry | None:
        return self._entries.get(f"{kind}/{name}")

    def record(self, of: type[R], kind: str, name: str) -> R | None:
        """Raises RecordError."""
        key = f"{kind}/{name}"
        if (entry := self._entries.get(key)) is None:
            return None
        if key not in self._records or self._records[key][0] != entry:
            self._records[key] = entry, decoded(of, key, entry.text)
        record: R = self._records[key][1]
        return record

    def children(self, of: type[R], parent: str) -> list[R]:
        """The records directly under `parent/`."""
        names = self._children.get(parent, ())
        return [record for name in names if (record := self.record(of, parent, name))]

    def term(self, kind: str, unit: str) -> Term | None:
        entry, claim = self.entry(kind, unit), self.record(Claim, kind, unit)
        return Term(claim, entry.modified, entry.lease) if entry and claim else None

    def ready_units(self, host: str) -> set[str]:
        return {
            unit for stamp in self.children(Stamp, f"{Kind.READY}/{host}") for unit in stamp.units
        }

    async def _fetch(self) -> None:
        # After an outage this may be another etcd, with other revisions.
        since = 0 if self.trouble else self.revision
        listing = await self._etcd.listing(since)
        entries = (self._entries if since else {}) | listing.entries
        if len(entries) != listing.keys or listing.revision < since:  # keys were deleted
            listing = await self._etcd.listing(0)
            entries = listing.entries
        if entries.keys() != self._entries.keys():
            self._records = {key: r for key, r in self._records.items() if key in entries}
            self._children = defaultdict(list)
            for parent, _, child in (key.rpartition("/") for key in entries):
                self._children[parent].append(child)
        self._entries, self.revision = entries, listing.revision
