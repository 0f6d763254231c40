"""A worker's scans under `[standby]`: which loops write, through what, and which only track."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import structlog

from controller.config.settings import StandbySettings
from controller.config.standby import owned_units
from controller.ipc.messages import StandbyStatus, Synced
from controller.link.ports import Interlock, Move, Readings
from controller.loop.inputs import Action, Written, is_good
from controller.loop.spec import Mode
from controller.scan.outbox import Outbox
from controller.scan.redundancy import Moves, Redundancy, Routing
from controller.scan.runner import Hold, Runner
from controller.standby.election import Election
from controller.standby.fence import NOT_ECHOED
from controller.standby.replicas import replica_of, requests_from, taken_over
from controller.standby.unit_state import UnitState

RESIGN_S = 2.0
DETACHED_SCANS = 2  # a master sees a new setpoint one scan after its inner loop does

log = structlog.get_logger()


class HotStandby(Redundancy):
    def __init__(
        self, settings: StandbySettings, worker: int, outbox: Outbox, runners: Mapping[str, Runner]
    ) -> None:
        self._settings = settings
        self._worker = worker
        self._outbox = outbox
        self._runners = runners
        self._units: dict[str, UnitState] = {}
        self._of_loop: dict[str, UnitState] = {}
        self._of_plant: dict[str, list[UnitState]] = {}
        self._unechoed: dict[str, list[Runner]] = {}  # by unit: whose moves its last message held
        # By loop: for how many more scans its inner loops' setpoints may be out of date.
        self._detached: dict[str, int] = {}
        self._reported: StandbyStatus | None = None
        self._election = Election(settings, worker, self._units)
        self.task = asyncio.create_task(self._election.run(self._report_changes))

    def reconfigure(self) -> None:
        before, now = dict(self._units), time.monotonic()
        self._units.clear()
        self._of_plant = {}
        for config in owned_units(self._settings, [r.config for r in self._runners.values()]):
            unit = before.get(config.name) or UnitState(self._settings, config, now)
            self._units[config.name], unit.config = unit, config
            self._of_plant.setdefault(config.plant, []).append(unit)
        self._of_loop = {loop: unit for unit in self._units.values() for loop in unit.config.loops}
        self._detached = {loop: self._detached.get(loop, 1) for loop in self._runners}
        self._election.wake.set()

    def receive(self, message: Synced) -> None:
        unit = self._of_loop[message.loop]
        unit.syncs[message.loop].receive(message, is_owner=bool(unit.epoch))
        self._election.wake.set()

    def report(self) -> None:
        self._reported = None

    async def stop(self) -> None:
        self.task.cancel()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._election.resign(), RESIGN_S)

    def owns(self, loop: str, readings: Readings) -> bool:
        unit, now = self._of_loop.get(loop), time.monotonic()
        if not (unit and unit.controlling and unit.scanning(now)):
            return False
        proven = now < self._election.lease.proven_until
        # Without etcd only the echo tells of a takeover, and the next scan may be a long way off.
        if not proven and not (unit.fence and unit.fence.is_free_for(unit.epoch, readings)):
            return False
        return unit.may_write(proven) and not unit.contested

    def tags(self, runners: Sequence[Runner]) -> list[str]:
        return [unit.fence.settings.echo for unit in self._units_of(runners) if unit.fence]

    def begin(
        self, runners: Sequence[Runner], readings: Readings, interlock: Interlock, stamp: float
    ) -> tuple[Mapping[str, Hold], list[int]]:
        now, changed, holds, dropped = time.monotonic(), False, dict[str, Hold](), list[int]()
        for unit in self._units_of(runners):
            was = unit.controlling, unit.announced, unit.contested
            if not unit.scanning(now):  # this process was paused, and has missed the owner's moves
                self._detached |= dict.fromkeys(unit.config.loops, DETACHED_SCANS)
            unit.scanned_at, unit.sees_plant = now, not interlock.fault
            self._read_echo(unit, readings, now)
            may_write = unit.may_write(now < self._election.lease.proven_until)
            # Settings that arrived during the read come into force only after this tick.
            settled = unit.controlling or all(self._runners[n].started for n in unit.config.loops)
            if may_write and settled:
                self._control(unit, stamp, now)
            else:
                unit.in_tick = unit.controlling = False
                for runner in self._runners_of(unit):
                    holds[runner.name] = self._track(unit, runner, stamp, now, dropped)
            changed |= (unit.controlling, unit.announced, unit.contested) != was
        for name in (runner.name for runner in runners if runner.name in holds):
            self._detached[name] = max(self._detached[name] - 1, 0)
        if changed:  # at once, since the election may be waiting for an etcd that is gone
            self._report_changes()
        return holds, dropped

    def route(self, plant: str, moves: Moves) -> Routing:
        routed, send_by = list[Move](), math.inf
        for unit in (unit for unit in self._units_of(moves) if unit.controlling and unit.epoch):
            writers = [runner for runner in self._runners_of(unit) if moves.get(runner)]
            own = [move for runner in writers for move in moves[runner]]
            if unit.fence and not unit.fence.mismatched:
                routed.append(unit.fence.message(unit.epoch, own, unit.unshared))
                self._unechoed[unit.name] = writers
            elif own and not unit.fence:
                routed += own
                send_by = self._election.lease.proven_until
        # As on one machine, the heartbeat stops when any of the plant's loops is left unattended.
        units = self._of_plant.get(plant, ())
        vote = all(u.attended for u in units) and (any(u.controlling for u in units) or None)
        return Routing(routed, send_by, vote)

    def outcomes(self, moves: Moves, sent: Mapping[str, Written]) -> Mapping[str, Written]:
        """A move has the status of the fence message that held it."""
        found = dict(sent)
        for runner, own in moves.items():
            if (unit := self._of_loop.get(runner.name)) and unit.fence:
                message = sent.get(unit.fence.settings.tag)
                status = message.status if message else NOT_ECHOED
                found |= {move.tag: Written(move.value, status) for move in own}
        return found

    def end(self, runners: Sequence[Runner]) -> None:
        for unit in self._units_of(runners):
            for runner in self._runners_of(unit) if unit.in_tick and unit.epoch else ():
                replica = replica_of(runner.spec, runner.state, self._settings.host, unit.epoch)
                if replica != unit.replicas.get(runner.name):
                    unit.replicas[runner.name] = replica
                    self._election.wake.set()
            if unit.leaving or unit.owner_is_silent:
                self._election.wake.set()
            unit.in_tick = False

    def _units_of(self, runners: Iterable[Runner]) -> Iterable[UnitState]:
        return dict.fromkeys(filter(None, (self._of_loop.get(r.name) for r in runners)))

    def _runners_of(self, unit: UnitState) -> list[Runner]:
        """The ones being scanned: a reconfigured loop's new runner starts between ticks."""
        runners = (self._runners[name].in_service for name in unit.config.loops)
        return [runner for runner in runners if runner.started]

    def _read_echo(self, unit: UnitState, readings: Readings, now: float) -> None:
        if not (fence := unit.fence):
            return
        unit.read_echo(readings, now)
        if unit.epoch and fence.overtaken(unit.epoch):
            log.warning("unit lost", unit=unit.name, epoch=unit.epoch, echo=fence.echoed[0])
            unit.stand_down(f"another host took the unit over, at epoch {fence.echoed[0]}")
        for runner in self._unechoed.pop(unit.name, ()):
            if readings and fence.ignored:
                runner.written = tuple(map(_not_echoed, runner.written))

    def _control(self, unit: UnitState, stamp: float, now: float) -> None:
        if not unit.controlling:
            if unit.fence:
                unit.fence.forget_messages()
            for runner in self._runners_of(unit):
                self._take_over(unit, runner, now)
                runner.checkpoint(stamp)
            unit.chosen = False
        unit.in_tick, unit.controlling, unit.controlled_at = True, True, now
        for sync in unit.syncs.values():
            sync.settle()

    def _take_over(self, unit: UnitState, runner: Runner, now: float) -> None:
        replica = unit.update_replica(runner.spec, runner.state)
        runner.state = taken_over(runner.loop, runner.state, *unit.inherited(replica, now))
        skipped = {Action.START_TEST}  # a plant test is not begun again by the next owner
        if loss := unit.loss(runner.name):
            skipped.add(Action.MODE)
            unit.notice = f"took over at epoch {unit.epoch}, but {loss}"
            if (requests := runner.state.requests).target.writes:
                runner.state = runner.state._replace(requests=requests.tripped(loss, Mode.OFF))
        own = (order for order in unit.orders if order.loop == runner.name)
        runner.orders.update({o.command.id: o for o in own if o.command.action not in skipped})

    def _track(
        self, unit: UnitState, runner: Runner, stamp: float, now: float, dropped: list[int]
    ) -> Hold:
        replica, own = unit.update_replica(runner.spec, runner.state), runner.state.requests
        requests = requests_from(replica, runner.loop, own)
        if requests._replace(setpoint=own.setpoint, manual=own.manual) != own:
            runner.state = runner.state._replace(requests=requests)
            runner.checkpoint(stamp)
        if unit.other_owner and runner.orders:  # the owner has those that reached etcd
            shared = {order.command.id for order in unit.orders}
            dropped += [n for n in runner.orders if n not in shared and n > requests.last_command]
            runner.orders.clear()
        if not all(
            unit.knows_setpoints(mv.cascade[0], now) for mv in runner.spec.mvs if mv.cascade
        ):
            self._detached[runner.name] = DETACHED_SCANS
        # A cascade's setpoints change at every scan, so setpoints go in as a journalled input.
        known = (i for i, cv in enumerate(runner.spec.cvs) if cv.name in replica.setpoint)
        setpoints = tuple((i, requests.setpoint[i]) for i in known)
        mirrored = replica.mode == Mode.AUTO and unit.up_to_date(now)
        return Hold(unit.reason, setpoints, self._detached[runner.name] > 0, mirrored)

    def _report_changes(self) -> None:
        proven = time.monotonic() < self._election.lease.proven_until
        units = tuple(unit.status(proven) for unit in self._units.values())
        status = StandbyStatus(self._worker, self._election.trouble, units)
        if status != self._reported:
            self._reported = status
            self._outbox.put(status)


def _not_echoed(written: Written | None) -> Written | None:
    return written._replace(status=NOT_ECHOED) if written and is_good(written.status) else written
