"""What an owner has acknowledged without etcd. It is on this host's disk until etcd has it too."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from controller.journal.ledger import Ledger
from controller.station.alarms import Alarms

_FACT = "unshared"  # by loop


class Entry(NamedTuple):
    epoch: int
    at: float  # Unix seconds, of the last write
    last_command: int
    writes: Mapping[str, str]  # each tag or key, with its last value


class Unshared:
    def __init__(self, ledger: Ledger, alarms: Alarms) -> None:
        self.loops = {loop: Entry(**fields) for loop, fields in ledger.facts(_FACT).items()}
        self._ledger = ledger
        self._alarms = alarms

    def add(self, loop: str, epoch: int, writes: Mapping[str, str], command: int = 0) -> None:
        """It is stored with the ledger's next commit, which is the write's own."""
        was = self.loops.get(loop) or Entry(0, 0.0, 0, {})
        self.loops[loop] = entry = Entry(
            max(was.epoch, epoch),
            time.time(),
            max(was.last_command, command),
            {**was.writes, **writes},
        )
        self._ledger.remember({(_FACT, loop): entry._asdict()})

    def forget(self, loop: str) -> None:
        del self.loops[loop]
        self._ledger.remember({(_FACT, loop): None})

    def report_lost(self, loop: str, owner: str) -> None:
        if writes := ", ".join(f"{k} = {v}" for k, v in self.loops[loop].writes.items()):
            message = (
                f"host {owner} took over without these, which were acknowledged here while etcd "
                f"was lost: {writes}; write them again on the owner"
            )
            self._alarms.happened(loop, "lost", "", message)
        self.forget(loop)
