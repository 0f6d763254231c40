"""Turns what the workers report, and what they fail to report, into alarms."""

import time
from collections.abc import Mapping

from controller.ipc.messages import Checkpoint, Record
from controller.journal.ledger import Ledger
from controller.journal.writer import Journal
from controller.loop.result import Alarm, AlarmKind
from controller.station.alarms import STATION, Alarms
from controller.station.fleet import Fleet
from controller.station.orders import GRACE_S, OrderBook
from controller.station.view import LoopView

OVERRUN_SCANS = 20  # clean scans after which the overrun alarm clears


class Watch:
    def __init__(self, alarms: Alarms, orders: OrderBook, loops: Mapping[str, LoopView]) -> None:
        self._alarms = alarms
        self._orders = orders
        self._loops = loops
        self._holding: dict[str, tuple[Alarm, ...]] = {}
        self._overrun_until: dict[str, int] = {}  # a count of scans
        self._dropped = 0
        self._has_journalled = False  # whether a scan came before the last patrol

    def scanned(self, view: LoopView, record: Record) -> None:
        """Runs for every scan of every loop, so the usual case does next to nothing."""
        name, inputs, result = record.loop, record.inputs, record.result
        if self._holding.get(name) != result.alarms:
            if name not in self._holding:
                # An earlier station may have left that alarm on.
                self._overrun_until[name] = result.counters.scans + OVERRUN_SCANS
            self._holding[name] = result.alarms
            self._alarms.conditions(name, tuple(AlarmKind), result.alarms)
        if inputs.commands:
            for id, reason in result.refused:
                self._orders.refused(view, id, reason)
            self._orders.taken(view, max(command.id for command in inputs.commands))
        if inputs.missed:
            self._overrun_until[name] = result.counters.scans + OVERRUN_SCANS
            message = f"scans are late: {result.counters.overruns} ticks lost in all"
            self._alarms.condition(name, "overrun", "", message)
        elif name in self._overrun_until and result.counters.scans >= self._overrun_until[name]:
            del self._overrun_until[name]
            self._alarms.condition(name, "overrun", "", "")

    def checkpointed(self, view: LoopView, checkpoint: Checkpoint) -> None:
        self._orders.taken(view, checkpoint.snapshot["requests"]["last_command"])
        if checkpoint.after_gap:
            self._gap("a worker dropped records that the station could not take in time")

    def forget(self, loop: str) -> None:
        self._holding.pop(loop, None)
        self._overrun_until.pop(loop, None)

    def links(self, fleet: Fleet) -> None:
        reported = {plant for worker in fleet.workers.values() for plant in worker.links}
        down = [
            ("link", plant, f"the link to plant {plant} is down: {link.reason}")
            for plant, link in fleet.links.items()
            if plant in reported and not link.up
        ]
        unheard = {view.config.tags.plant for view in self._loops.values()} - reported
        self._alarms.conditions(STATION, ("link",), down, {("link", plant) for plant in unheard})
        up = {plant: link for plant, link in fleet.links.items() if link.up}
        lost = [
            ("spare", plant, f"a redundant server of plant {plant} is down: {link.spare_trouble}")
            for plant, link in up.items()
            if link.spare_trouble
        ]
        unknown = {("spare", plant) for plant in (reported | unheard) - up.keys()}
        self._alarms.conditions(STATION, ("spare",), lost, unknown)

    def patrol(self, fleet: Fleet, journal: Journal, ledger: Ledger) -> None:
        """Call about once a second."""
        self.links(fleet)
        holding = [("absent", str(n), f"worker {n} is not running") for n in fleet.absent()]
        holding += [
            ("storage", database.path.name, f"{database.trouble}; control goes on")
            for database in (journal.database, ledger.database)
            if database.trouble
        ]
        silent = [v.name for v in self._loops.values() if v.worker is not None and not v.scanning]
        if silent:
            names = ", ".join(silent[:5]) + (", ..." if len(silent) > 5 else "")
            holding.append(("silent", "", f"no scans from {len(silent)} loop(s): {names}"))
        # A station that has just started has heard from no worker, and has stored no scan.
        unknown = {("absent", str(n)) for n in range(fleet.size) if n not in fleet.workers}
        if not all(view.time and view.scanning for view in self._loops.values()):
            unknown.add(("silent", ""))
        if not self._has_journalled:
            unknown.add(("storage", journal.database.path.name))
        self._has_journalled |= bool(self._holding) or not self._loops
        self._alarms.conditions(STATION, ("absent", "storage", "silent"), holding, unknown)
        for database in (journal.database, ledger.database):
            while database.set_aside:
                message = (
                    f"{database.path} was damaged; it is kept as {database.set_aside.pop().name}"
                )
                self._alarms.happened(STATION, "damage", database.path.name, message)
                ledger.rewrite()
        if journal.dropped > self._dropped:
            self._dropped = journal.dropped
            self._gap("the disk is too slow, and records were dropped")
        # A running loop's worker judges its orders; this is for those that nobody will.
        for view in self._loops.values():
            if view.pending and view.known and not view.scanning:
                self._orders.expire(view, time.time() - GRACE_S)

    def _gap(self, message: str) -> None:
        if not any(alarm.kind == "gap" for alarm in self._alarms.listed(STATION)):
            self._alarms.happened(STATION, "gap", "", f"the journal has a gap: {message}")
