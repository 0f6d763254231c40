"""Keeps a law's state in step with the plant: through every mode, lost ticks and a retune."""

import math
from collections.abc import Sequence
from itertools import chain
from operator import sub

import numpy as np

from controller.frozen import Frozen
from controller.laws.interface import Law, Sample, State
from controller.loop.actuators import FOLLOWING, LATE, clip
from controller.loop.measurements import Measurements, law_value
from controller.loop.outputs import OUT_OF_SERVICE, WIND_UP
from controller.message_pack import decoder, encoded

# After a longer gap, catching up would cost more of the scan than the old state is worth.
MAX_CATCH_UP_TICKS = 200
# A law keeps its state over a restart this long, so that it does not repeat moves which the CV has
# yet to answer. After a longer one its model has run unchecked for too long, and it starts afresh.
MAX_PAUSE_TICKS = 50
# Samples kept for rebuilding the state of a retuned law.
RECENT_SAMPLES = 100
_BUNDLE = 10
_NO_DVS = np.zeros(0)


class Row(Frozen, frozen=True):
    """A sample in plain numbers, which are cheaper to keep than arrays."""

    cv: tuple[float, ...]
    cv_fresh: tuple[bool, ...]
    setpoint: tuple[float, ...]
    mv: tuple[float, ...]
    dv: tuple[float, ...]
    closed: bool
    inhibited: bool = False
    idle: tuple[int, ...] = ()
    clamped: tuple[int, ...] = ()
    operating_point: float | None = None

    def sample(self) -> Sample:
        array = np.array
        return Sample(
            array(self.cv), array(self.cv_fresh), array(self.setpoint), array(self.mv),
            array(self.dv) if self.dv else _NO_DVS,
            self.closed, self.inhibited, self.idle, self.clamped, self.operating_point,
        )  # fmt: skip

    def opened(self) -> "Row":
        """As in open loop: with no error, so that the law does not wind up outside auto."""
        return self._replace(setpoint=self.cv, closed=False)

    def opened_since(self, last: "Row") -> "Row":
        """Like `opened`, but the law still sees the error that it had answered by `last`, or as
        much of it as remains. It would otherwise answer it again on the return to auto."""
        answered = map(sub, last.setpoint, last.cv)
        setpoint = tuple(
            cv + clip(error, *sorted((0.0, wanted - cv)))
            for cv, wanted, error in zip(self.cv, self.setpoint, answered, strict=True)
        )
        return self._replace(setpoint=setpoint, closed=False)


_bundle_of = decoder(tuple[Row, ...])


class Tracking(Frozen, frozen=True):
    state: State | None = None
    running: bool = False  # if not, the law starts afresh, keeping only what it has learned
    recent: tuple[Row, ...] = ()
    # The rows before those, in packed bundles. As objects they would be most of a loop's state.
    older: tuple[bytes, ...] = ()
    paused_for: int = 0  # after a restart, ticks from its last sample to the next scan

    def rows(self) -> tuple[Row, ...]:
        older = chain.from_iterable(map(_bundle_of, self.older))
        return (*older, *self.recent)[-RECENT_SAMPLES:] if self.running else ()

    def stopped(self) -> "Tracking":
        return Tracking(self.state, False, self.recent[-1:])

    def paused(self, ticks: float) -> "Tracking":
        """After `ticks` more without a sample. A short pause is caught up, a long one is not."""
        ticks += self.paused_for
        if not (self.running or self.paused_for) or ticks > MAX_PAUSE_TICKS:
            return self.stopped()
        return Tracking(self.state, False, self.recent[-1:], paused_for=max(1, round(ticks)))


def row_of(
    now: Measurements,
    setpoint: tuple[float, ...],
    idle: tuple[int, ...],
    limits: tuple[str, ...],
    lifted: bool = False,
    repeats_missed_moves: bool = False,
) -> Row:
    """`idle` are the CVs out of service. `limits` are those that the last outputs met, and `lifted`
    says that one of them is gone. An optional signal that was never read gets a placeholder."""
    cv, fresh, target = [], [], []
    for i, signal in enumerate(now.cv):
        wanted = 0.0 if math.isnan(setpoint[i]) else setpoint[i]
        cv.append(wanted if math.isnan(signal.value) else signal.value)
        fresh.append(signal.fresh and i not in idle)
        target.append(wanted)
    mv, clamped, all_held = [], [], True
    for j, actuator in enumerate(now.actuators):
        mv.append(0.0 if math.isnan(actuator.law_position) else actuator.law_position)
        held = limits[j] in (WIND_UP, OUT_OF_SERVICE)
        if actuator.state is not FOLLOWING:
            if repeats_missed_moves and actuator.state is LATE:
                mv[j] = actuator.accepted
            if actuator.clamped:
                clamped.append(j)
            held = held or actuator.held_back
        all_held = all_held and held
    dv = tuple(map(law_value, now.dv, now.dv_bias)) if now.dv else ()
    inhibited = lifted or all_held
    return Row(
        tuple(cv), tuple(fresh), tuple(target), tuple(mv), dv, True, inhibited, idle, tuple(clamped)
    )


def catch_up(law: Law, was: Tracking, row: Row, missed: int) -> Tracking:
    """Bring the law to just before this scan's `observe`."""
    if was.paused_for:
        was, missed = Tracking(was.state, True, was.recent), missed + was.paused_for - 1
    if was.state is None or not was.running or missed > MAX_CATCH_UP_TICKS:
        fresh = Tracking(law.start(row.opened().sample(), was.state), True)
        if law.incremental and was.recent:
            return observe(law, fresh, row.opened_since(was.recent[-1]))
        return fresh
    if missed:
        # The MVs stood at this scan's read-back throughout, and nothing was measured.
        last, unread = was.recent[-1], (False,) * len(row.cv)
        lost = row._replace(
            cv=last.cv, cv_fresh=unread, setpoint=last.setpoint, dv=last.dv, closed=last.closed,
            operating_point=None,
        )  # fmt: skip
        for _ in range(missed):
            was = observe(law, was, lost)
    return was


def observe(law: Law, was: Tracking, row: Row) -> Tracking:
    assert was.state is not None
    recent, older = was.recent, was.older
    if len(recent) == _BUNDLE:
        recent, older = (), (*older, encoded(recent))[-RECENT_SAMPLES // _BUNDLE :]
    state = None
    if row.closed and not (row.inhibited or row.idle or row.clamped or False in row.cv_fresh):
        state = law.observe_numbers(was.state, row.cv + row.setpoint + row.mv + row.dv)
    return Tracking(state or law.observe(was.state, row.sample()), True, (*recent, row), older)


def is_sound(tracking: Tracking) -> bool:
    return all(np.isfinite(array).all() for array in (tracking.state or {}).values())


def handed_over(law: Law, previous: Law | None, was: Tracking) -> Tracking | None:
    """Continue under another law for the same signals and period. None if it has to be rebuilt."""
    was = was.stopped() if was.paused_for else was
    if previous is None or was.state is None:
        return Tracking()
    state = law.adopt(previous, was.state)
    return None if state is None else was._replace(state=state)


def rebuilt(law: Law, rows: Sequence[Row], as_its_own: bool = False) -> Tracking:
    """The law takes over as it would from manual, or else as if it had made those moves itself."""
    if not rows:
        return Tracking()
    tracking = Tracking(law.start(rows[0].opened().sample()), True)
    for row in rows:
        # An incremental law moves by changes of the error: hiding it now would cause a kick later.
        seen = row._replace(closed=False) if law.incremental else row.opened()
        tracking = observe(law, tracking, row if as_its_own else seen)
    return tracking
