"""Chooses the state from which a loop starts, and keeps it out of auto if its last is lost."""

import asyncio
import math
from collections.abc import Sequence

from controller.config.settings import LoopConfig
from controller.ipc.marks import marked
from controller.ipc.messages import Placement
from controller.journal.ledger import Ledger
from controller.journal.restore import Restored, restored
from controller.journal.writer import Journal
from controller.loop import reasons
from controller.loop.inputs import Action
from controller.loop.spec import Mode
from controller.station.alarms import Alarms
from controller.station.view import LoopView

PLANT_MODE = "plant_mode"  # a fact, by loop: as in `Placement`
_FACT = "start_in"  # by loop: as configured when it last started; absent if it has never run
# In its place, while the journal may hold a state of this name that must not be resumed:
_REMOVED = "removed"  # the loop was taken out of the file
_UNSTORED = "unstored"  # it has started afresh, and the journal may not have that yet


class Starts:
    def __init__(self, journal: Journal, ledger: Ledger, alarms: Alarms, restarted: bool) -> None:
        self._journal = journal
        self._ledger = ledger
        self._alarms = alarms
        self._restarted = restarted
        self.auto_allowed = True  # whether a loop may start in auto, or resume it
        # For the first start of each loop that the service began with: when it last ran, if ever.
        self.last_run: dict[str, float] = {}
        # For the first start of a loop, if it is still configured like this: its stored state.
        self.ahead: dict[str, tuple[LoopConfig, Restored]] = {}
        self._overruled: set[str] = set()  # loops whose stored mode gave way to a new start_in
        self._left_auto: set[str] = set()  # as their workers marked them on disk

    async def placements(self, views: Sequence[LoopView]) -> list[Placement]:
        if not views:
            return []
        configs = [view.config for view in views]
        data, found = self._journal.settings.data, {}
        for config in configs:
            if (ahead := self.ahead.pop(config.name, None)) and ahead[0] is config:
                found[config.name] = ahead[1]
        if rest := [config for config in configs if config.name not in found]:
            await self._journal.flush(seal=True)
            found |= await asyncio.to_thread(restored, data, rest)
        self._left_auto = await asyncio.to_thread(marked, data)
        placements = [
            self._fitted(view, self._fresh(config), found[view.name])
            for view, config in zip(views, configs, strict=True)
        ]
        return placements if self.auto_allowed else list(map(_kept_out_of_auto, placements))

    def may_resume(self, placement: Placement) -> bool:
        """Whether a request for auto from before the stop may still be taken.

        Not if the loop has left auto: that may have been after it took this very request.
        """
        left = placement.config.name in self._left_auto
        return placement.scanned_at > 0 and self.auto_allowed and not left

    def has_run(self, view: LoopView) -> None:
        """Call when a checkpoint of the loop has just been added to the journal."""
        key, start_in = (_FACT, view.name), view.spec.start_in

        def stored() -> None:
            if self._ledger.fact(*key) == _UNSTORED:
                self._ledger.remember({key: start_in})

        if view.name in self._overruled or self._ledger.fact(*key) in (_REMOVED, _UNSTORED):
            self._overruled.discard(view.name)
            self._ledger.remember({key: _UNSTORED})
            self._journal.when_durable(stored)
        elif self._ledger.fact(*key) is None:
            self._ledger.remember({key: start_in})

    def forget_all_but(self, loops: Sequence[str]) -> None:
        known = {name for name, fact in self._ledger.facts(_FACT).items() if fact != _REMOVED}
        self._ledger.remember({(_FACT, name): _REMOVED for name in known - set(loops)})

    def _fresh(self, config: LoopConfig) -> Placement:
        # A service that was killed may have made one scan more than it stored.
        idle_since = self.last_run.pop(config.name, math.inf) + config.loop.spec.period_s
        tag, mode = self._ledger.fact(PLANT_MODE, config.name) or ("", "")
        data = self._journal.settings.data
        return Placement(config, data=data, idle_since=idle_since, plant_mode=(tag, mode))

    def _fitted(self, view: LoopView, fresh: Placement, found: Restored) -> Placement:
        loop = fresh.config.loop
        state, scanned_at, trouble = found
        started_in = self._ledger.fact(_FACT, view.name)
        if not view.time and (started_in == _REMOVED or (state is None and started_in is None)):
            return fresh
        if started_in in (_REMOVED, _UNSTORED):
            state, started_in = None, None
        if not trouble and (state is None or scanned_at < view.time):
            trouble = "the journal lacks its last scans"
        state = state or loop.initial_state()
        # The station's alarms survive a lost checkpoint. The loop keeps each until its cause ends.
        state = state._replace(latch=state.latch._replace(alarms=self._alarms.of_scans(view.name)))

        if trouble:
            # The loop may have been taken out of auto in the part that is missing.
            scanned_at = 0.0
            if state.requests.target.writes:
                state = state._replace(
                    requests=state.requests.tripped(reasons.STATE_LOST(""), Mode.OFF)
                )
            message = f"the loop's last state is lost: {trouble}; check it before requesting auto"
            self._alarms.happened(view.name, "restore", "", message)
        elif view.name in self._left_auto and state.requests.target is Mode.AUTO:
            why = reasons.TRIP_NOT_STORED()
            state = state._replace(requests=state.requests.tripped(why, Mode.OFF))
        no_manual = (math.nan,) * len(loop.spec.mvs)
        unseen = (o.command for o in view.pending if o.command.id > state.requests.last_command)
        if any(command.action is Action.MODE for command in unseen):
            # A scan that was never stored may have left manual, and moved the MVs since.
            state = state._replace(requests=state.requests._replace(manual=no_manual))
        first_start = not (self._restarted or view.time)
        if first_start and started_in not in (None, loop.spec.start_in):
            requests = state.requests._replace(
                requested=loop.spec.start_in, trip="", manual=no_manual
            )
            state = state._replace(requests=requests, wait_ticks=math.inf)
            self._overruled.add(view.name)
        return fresh._replace(state=state, scanned_at=scanned_at)


def _kept_out_of_auto(placement: Placement) -> Placement:
    state = placement.state or placement.config.loop.initial_state()
    if state.requests.target is not Mode.AUTO:
        return placement
    requests = state.requests.tripped(reasons.STARTED_FOR_TEST(), Mode.OFF)
    return placement._replace(state=state._replace(requests=requests))
