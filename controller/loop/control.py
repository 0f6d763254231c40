"""The fourth stage of a scan: show the law the plant and, in auto and shadow, ask it for a move."""

import math

import numpy as np
from msgspec.structs import astuple

from controller.frozen import Frozen
from controller.laws.interface import Decision, Law, Limits, MvDither, State
from controller.loop import tracking
from controller.loop.inputs import FLAG_UNREAD
from controller.loop.measurements import Health, Observation
from controller.loop.outputs import OUT_OF_SERVICE, WIND_UP, Window, active_limit, windows_of
from controller.loop.problem import limits_of
from controller.loop.requests import Requests
from controller.loop.spec import AUTO, SHADOW, LoopSpec, Mode
from controller.loop.stages import Stages
from controller.loop.tracking import Row, Tracking
from controller.loop.transformed import in_engineering_units


class Advice(Frozen, frozen=True):
    """The law's new state, and what it wants. `windows` are given if it was asked for a move."""

    tracking: Tracking
    windows: list[Window] | None = None
    decision: Decision | None = None
    asked: tuple[State, Limits] | None = None  # what the decision was made from

    @property
    def unsolved(self) -> bool:
        return self.windows is not None and self.decision is None


class Control:
    """A loop's law, with what stays the same from scan to scan. `law` takes and gives engineering
    units, whatever transforms its design has."""

    def __init__(self, spec: LoopSpec, law: Law | None) -> None:
        self._spec, self.law = spec, in_engineering_units(law, spec)
        self._limits = limits_of(spec)
        self._wide_open = [Window(*mv.limits, *mv.limits) for mv in spec.mvs]

    def run(
        self,
        was: Tracking,
        seen: Observation,
        health: Health,
        requests: Requests,
        mode: Mode,
        mirrored: bool,
        dither: MvDither | None = None,
    ) -> Stages[Advice]:
        law, spec, fault, out_of_service = self.law, self._spec, health.fault, health.out_of_service
        if law is None or (fault and not was.running):
            return Advice(was.paused(1 + seen.missed))
        if seen.fault and fault and fault.ticks > spec.coast_ticks:
            # The MVs may be moved unseen, so the model can no longer follow the plant.
            return Advice(was.stopped())
        if (out_of_service or OUT_OF_SERVICE in seen.limit) and _has_first_readback(seen):
            was = was.stopped()

        lifted = any(seen.limit) and self._limit_lifted(seen, out_of_service)
        idle = self._cvs_among(out_of_service) if out_of_service else ()
        row = tracking.row_of(
            seen.now, requests.setpoint, idle, seen.limit, lifted, law.repeats_missed_moves
        )
        if seen.operating_point is not None:
            row = row._replace(operating_point=seen.operating_point)
        was = tracking.catch_up(law, was, row, seen.missed)
        in_auto = mode is AUTO
        shown = row if in_auto else self._outside_auto(was, row, seen, requests.target, mirrored)
        yield
        now = tracking.observe(law, was, shown)
        if seen.fault or not (in_auto or mode is SHADOW):
            return Advice(now)

        # Shadow decides on a state that has seen the error, and then throws that state away.
        state = (now if in_auto else tracking.observe(law, was, row)).state
        windows = windows_of(
            spec, seen.now.actuators, seen.sent, out_of_service, seen.windup, seen.rate_share
        )
        assert state is not None
        limits = self.limits(windows, out_of_service, requests.withdrawn)
        if limits.economics:
            stalled = tuple(j for j, mv in enumerate(seen.now.actuators) if mv.stalled)
            limits = limits._replace(mv_stalled=stalled)
        if dither:
            limits = limits._replace(dither=dither)
        asked = state, limits
        yield
        if decision := self.decide(*asked):
            return Advice(now, windows, decision, asked)
        return Advice(now if tracking.is_sound(now) else Tracking(), windows)

    def decide(self, state: State | None, limits: Limits) -> Decision | None:
        """None if the law has no finite answer."""
        assert self.law
        assert state is not None
        try:
            decision = self.law.decide(state, limits)
        except (ArithmeticError, ValueError):
            return None
        return decision if math.isfinite(sum(decision.mv.tolist())) else None

    def limits(
        self, windows: list[Window], out_of_service: tuple[str, ...], withdrawn: tuple[str, ...]
    ) -> Limits:
        if windows == self._wide_open and not out_of_service:
            return self._limits
        bounds = np.array(tuple(zip(*map(astuple, windows), strict=True)), dtype=float)
        limits = self._limits._replace(
            next_low=bounds[0], next_high=bounds[1], low=bounds[2], high=bounds[3]
        )
        if not out_of_service:
            return limits
        return limits._replace(
            cv_in_service=np.array([cv.name not in out_of_service for cv in self._spec.cvs]),
            cv_failed=self._cvs_among(tuple(set(out_of_service).difference(withdrawn))),
        )

    def _cvs_among(self, names: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(i for i, cv in enumerate(self._spec.cvs) if cv.name in names)

    def _outside_auto(
        self, was: Tracking, row: Row, seen: Observation, target: Mode, mirrored: bool
    ) -> Row:
        """What the law is shown when it makes no moves: as a rule no error, or it would wind up.

        But a loop can rest away from its setpoint, at a limit or for lack of integral action. If
        auto is only interrupted, the law has answered that error already, and must not do so again.
        """
        assert self.law
        if mirrored:
            # Another host is in auto. A law outside auto adjusts itself to ask for the MVs as they
            # are, and would forget that it wants one of them beyond its limit.
            return row._replace(closed=not self.law.incremental and self._any_at_limit(seen))
        if self.law.incremental and target is AUTO and was.recent:
            return row.opened_since(was.recent[-1])
        return row.opened()

    def _any_at_limit(self, seen: Observation) -> bool:
        """Going by the plant alone: its read-backs, wind-up flags and availability."""
        flagged = seen.now.unavailable or any(flags & ~FLAG_UNREAD for flags in seen.windup)
        return bool(flagged) or any(
            min(now.position - mv.limits[0], mv.limits[1] - now.position) <= mv.readback_tolerance
            for mv, now in zip(self._spec.mvs, seen.now.actuators, strict=True)
        )

    def _limit_lifted(self, seen: Observation, out_of_service: tuple[str, ...]) -> bool:
        """Whether a limit that held the previous scan's output is no longer there."""
        for j, (mv, limit) in enumerate(zip(self._spec.mvs, seen.limit, strict=True)):
            if limit == WIND_UP:
                stands = bool(seen.windup and seen.windup[j] & ~FLAG_UNREAD)
            elif limit == OUT_OF_SERVICE:
                stands = mv.name in out_of_service
            elif limit in ("low", "high") and not math.isnan(seen.sent[j]):
                stands = active_limit(mv, self._wide_open[j], seen.sent[j]) == limit
            else:
                continue
            if not stands:
                return True
        return False


def _has_first_readback(seen: Observation) -> bool:
    """An optional MV's first value replaces a placeholder, which the law must not see as a move."""
    pairs = zip(seen.before.actuators, seen.now.actuators, strict=True)
    return any(math.isnan(old.applied) and not math.isnan(new.applied) for old, new in pairs)
