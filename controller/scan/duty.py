"""A worker's scans under `[standby]`: which loops write, through what, and which only track."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import structlog

from controller.config.settings import StandbySettings
from controller.config.standby import owned_units
from controller.ipc.messages import Duties, Standing, Synced
from controller.link.ports import Interlock, Move, Readings
from controller.loop.inputs import Action, Written, is_good
from controller.loop.spec import Mode
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner
from controller.standby.copies import copy_of, orders_from, taken_over
from controller.standby.election import Election
from controller.standby.fence import NOT_ECHOED
from controller.standby.post import Post

RESIGN_S = 2.0
DETACHED_SCANS = 2  # a master sees the news a scan after its inner loop

log = structlog.get_logger()


class Duty:
    """Everything that a tick calls here works on memory alone."""

    def __init__(
        self, settings: StandbySettings, worker: int, outbox: Outbox, runners: Mapping[str, Runner]
    ) -> None:
        self._settings = settings
        self._worker = worker
        self._outbox = outbox
        self._runners = runners
        self._posts: dict[str, Post] = {}
        self._of_loop: dict[str, Post] = {}
        self._of_plant: dict[str, list[Post]] = {}
        self._fenced: dict[str, list[Runner]] = {}  # by unit: whose moves its last message held
        self._reported: Duties | None = None
        self._election = Election(settings, worker, self._posts)
        self.task = asyncio.create_task(self._run())

    def assign(self) -> None:
        """Call when the worker's runners have changed."""
        before, now = dict(self._posts), time.monotonic()
        self._posts.clear()
        self._of_plant = {}
        for unit in owned_units(self._settings, [r.config for r in self._runners.values()]):
            post = self._posts[unit.name] = before.get(unit.name) or Post(self._settings, unit, now)
            post.unit = unit
            self._of_plant.setdefault(unit.plant, []).append(post)
        self._of_loop = {loop: post for post in self._posts.values() for loop in post.unit.loops}
        self._election.wake.set()

    def hear(self, synced: Synced) -> None:
        post = self._of_loop[synced.loop]
        post.syncs[synced.loop].hear(synced)
        # Once this host has the unit its station stores its own settings, and sees nothing lost.
        if synced.lost or not post.epoch:
            post.syncs[synced.loop].lost = synced.lost
        self._election.wake.set()

    def report_again(self) -> None:
        self._reported = None

    async def resign(self) -> None:
        self.task.cancel()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._election.resign(), RESIGN_S)

    def tags(self, runners: Iterable[Runner]) -> list[str]:
        return [post.fence.settings.echo for post in self._posts_of(runners) if post.fence]

    def begin(
        self,
        runners: Sequence[Runner],
        readings: Readings,
        interlock: Interlock,
        stamp: float,
        expired: list[int],
    ) -> None:
        """After the read: settles for the whole tick which of `runners` may write."""
        now, changed = time.monotonic(), False
        for post in self._posts_of(runners):
            if not post.scanning(now):  # it was paused, and etcd may have answered first
                for runner in self._runners_of(post):
                    runner.detached_for = DETACHED_SCANS
            post.scanned_at, post.sees_plant, was = now, not interlock.fault, post.controlling
            if post.fence:
                unshared = post.fence.unshared
                self._hear(post, readings, now)
                changed |= post.fence.unshared != unshared
            may_write = post.may_write(now < self._election.lease.proven_until)
            if may_write and not post.controlling:
                # Settings that arrived during the read come into force only after this tick.
                may_write = all(self._runners[loop].started for loop in post.unit.loops)
                if may_write:
                    self._take_control(post, stamp, now)
            changed |= may_write != was
            post.in_tick = post.controlling = may_write
            if may_write:
                post.controlled_at = now
                for sync in post.syncs.values():
                    sync.settle()
            else:
                for runner in self._runners_of(post):
                    self._follow(post, runner, stamp, now, expired)
        if changed:  # now, since the election may be waiting for an etcd that is gone
            self._report()

    def end(self, runners: Sequence[Runner]) -> None:
        """After the write."""
        for post in self._posts_of(runners):
            if post.in_tick and post.epoch:
                for runner in self._runners_of(post):
                    copy = copy_of(runner.spec, runner.state, self._settings.host, post.epoch)
                    if copy != post.copies.get(runner.name):
                        post.copies[runner.name] = copy
                        self._election.wake.set()
            if post.leaving or post.owner_is_silent:
                self._election.wake.set()
            post.in_tick = False

    def route(
        self, stepped: Sequence[Runner], writers: Sequence[Runner], moves: Sequence[Move]
    ) -> tuple[list[Move], float]:
        """What to send in place of `moves`, and the monotonic time by which it must leave."""
        by_tag = {move.tag: move for move in moves}
        routed, send_by, writing = [], math.inf, {runner.name for runner in writers}
        for post in self._posts_of(stepped):
            if not (post.controlling and post.epoch):
                continue
            own = [runner for runner in self._runners_of(post) if runner.name in writing]
            tags = dict.fromkeys(tag for r in own for tag in r.port.write_tags if tag in by_tag)
            if post.fence:
                if not post.fence.mismatched:
                    own_moves = map(by_tag.__getitem__, tags)
                    routed.append(post.fence.message(post.epoch, own_moves, post.unshared))
                    self._fenced[post.unit.name] = own
            elif tags:
                routed += map(by_tag.__getitem__, tags)
                send_by = self._election.lease.proven_until
        return routed, send_by

    def outcomes(
        self, writers: Sequence[Runner], moves: Sequence[Move], sent: Mapping[str, Written]
    ) -> dict[str, Written]:
        """By MV: a move fares as the message that held it."""
        values, found = {move.tag: move.value for move in moves}, dict(sent)
        for post in self._posts_of(writers):
            if post.fence:
                message = sent.get(post.fence.settings.tag)
                for tag in values.keys() & post.fence.settings.mvs:
                    found[tag] = Written(values[tag], message.status if message else NOT_ECHOED)
        return found

    def heartbeat_vote(self, plant: str) -> bool | None:
        """Whether this worker is for the plant's heartbeat, against it, or (None) has no say.

        As on one machine, the heartbeat stops when any of the plant's loops is left unattended.
        """
        posts = self._of_plant.get(plant, ())
        if not all(map(_is_attended, posts)):
            return False
        return any(post.controlling for post in posts) or None

    async def _run(self) -> None:
        election = self._election
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(election.lease.keep(election.progressing))
            tasks.create_task(election.run(self._report))

    def _posts_of(self, runners: Iterable[Runner]) -> Iterable[Post]:
        return dict.fromkeys(filter(None, (self._of_loop.get(r.name) for r in runners)))

    def _runners_of(self, post: Post) -> list[Runner]:
        """The ones being scanned: a reconfigured loop's new runner starts between ticks."""
        runners = (self._runners[name].in_service for name in post.unit.loops)
        return [runner for runner in runners if runner.started]

    def _hear(self, post: Post, readings: Readings, now: float) -> None:
        fence = post.fence
        assert fence
        post.hear(readings, now)
        if post.epoch and fence.overtaken(post.epoch):
            log.warning("unit lost", unit=post.unit.name, epoch=post.epoch, echo=fence.echoed[0])
            post.stand_down(f"another host took the unit over, at epoch {fence.echoed[0]}")
        writers = self._fenced.pop(post.unit.name, ())
        if readings and fence.ignored:
            for runner in writers:
                runner.written = tuple(map(_not_echoed, runner.written))

    def _take_control(self, post: Post, stamp: float, now: float) -> None:
        if post.fence:
            post.fence.forget_messages()
        for runner in self._runners_of(post):
            self._choose_copy(post, runner)
            copy, gap_s, hot = post.inherited(post.copies[runner.name], now)
            runner.state = taken_over(runner.loop, runner.state, copy, gap_s, hot)
            runner.hold, runner.followed = "", ()
            dropped = {Action.START_TEST}  # a plant test is not begun again by the next owner
            if loss := post.loss(runner.name):
                dropped.add(Action.MODE)
                post.news = f"took over at epoch {post.epoch}, but {loss}"
                if (orders := runner.state.orders).target.writes:
                    runner.state = runner.state._replace(orders=orders.tripped(loss, Mode.OFF))
            own = (o for o in post.orders if o.loop == runner.name)
            runner.orders.update({o.command.id: o for o in own if o.command.action not in dropped})
            runner.checkpoint(stamp)
        post.named = False

    def _follow(
        self, post: Post, runner: Runner, stamp: float, now: float, expired: list[int]
    ) -> None:
        self._choose_copy(post, runner)
        copy, own = post.copies[runner.name], runner.state.orders
        orders = orders_from(copy, runner.loop, own)
        # A cascade's setpoints change at every scan, so setpoints go in as a journalled input.
        named = (i for i, cv in enumerate(runner.spec.cvs) if cv.name in copy.setpoint)
        runner.hold, runner.followed = post.reason, tuple((i, orders.setpoint[i]) for i in named)
        runner.mirrored = copy.mode == Mode.AUTO and post.informed(now)
        if not all(post.relays(mv.cascade[0], now) for mv in runner.spec.mvs if mv.cascade):
            runner.detached_for = DETACHED_SCANS
        if orders._replace(setpoint=own.setpoint, manual=own.manual) != own:
            runner.state = runner.state._replace(orders=orders)
            runner.checkpoint(stamp)
        if post.rival and runner.orders:  # the owner has those that were shared
            shared = {order.command.id for order in post.orders}
            expired += [n for n in runner.orders if n not in shared and n > orders.last_command]
            runner.orders.clear()

    def _choose_copy(self, post: Post, runner: Runner) -> None:
        own = post.copies.get(runner.name)
        own = own or copy_of(runner.spec, runner.state, self._settings.host, 0)
        post.copies[runner.name] = post.newest_copy(runner.name, own)

    def _report(self) -> None:
        proven = time.monotonic() < self._election.lease.proven_until
        units = tuple(_standing(post, proven) for post in self._posts.values())
        duties = Duties(self._worker, self._election.trouble, units)
        if duties != self._reported:
            self._reported = duties
            self._outbox.put(duties)


def _is_attended(post: Post) -> bool:
    if post.controlling:
        return not (post.fence and post.fence.ignored)
    return post.written_by_another if post.fence else bool(post.rival)


def _not_echoed(written: Written | None) -> Written | None:
    return written._replace(status=NOT_ECHOED) if written and is_good(written.status) else written


def _standing(post: Post, lease_is_proven: bool) -> Standing:
    fence, trouble = post.fence, post.trouble
    if fence and fence.fault and fence.heard:
        trouble = f"fence {fence.settings.name}: {fence.fault}"
    elif fence and post.controlling and fence.ignored and not fence.fault:
        trouble = f"fence {fence.settings.name}: the plant is not echoing this host's messages"
    ids = [order.command.id for order in post.orders]
    ids += [copy.last_command for copy in post.offered.values()]
    return Standing(
        post.unit.name,
        0 if post.leaving else post.epoch,
        post.owner.revision if post.owner and post.held else 0,
        "" if post.may_write(lease_is_proven) else post.reason,
        post.may_write(lease_is_proven)
        or bool(post.fence and post.fence.heard and post.written_by_another),
        trouble,
        post.news,
        max(ids, default=0),
        bool(fence and fence.unshared and post.unshared and fence.echoed[0] == post.epoch),
    )
