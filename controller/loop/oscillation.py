"""Spots a control error that keeps swinging and does not die away.

A swing is half a cycle, from one crossing to the next. A limit cycle need not repeat at once: its
peaks may alternate in size, or have no pattern at all. So there are four scores: for swings that
are like the one 1, 2 or 3 cycles earlier, and for swings that are too large to be noise.
"""

from msgspec.structs import astuple

from controller.frozen import Frozen
from controller.loop.actuators import clip

SWINGS_TO_ALARM = 12  # a slow one counts as half, since a run of loads can look the same
# Shares of a CV's span. A sensor's resolution could explain less; noise could not explain more.
FINEST_SWING = 0.003
_LARGE_SWING = 0.05
_CYCLES = 3
_SLOWEST = 15  # times `settling`, the longest swing


class Swing(Frozen, frozen=True):
    """The swing under way, and what came before it. Lengths are ticks."""

    sign: float = 1.0
    ticks: int = 0
    peak: float = 0.0
    area: float = 0.0
    earlier: tuple[float, ...] = (0, 0.0) * 2 * _CYCLES  # the length and peak of each, newest first
    scores: tuple[float, ...] = (0,) * (_CYCLES + 1)
    sustained: bool = False
    size: float = 0.0  # of the cycle that raised the alarm
    quiet_for: int = 0  # since a cycle of about that size
    centre: float = 0.0  # of the swings, for a loop that does not reach its setpoint


CALM = Swing()


def follow(was: Swing, error: float, floor: float, span: float, settling: int) -> Swing:
    """Swings under `floor` are no oscillation. The answer to a load is over in `settling` ticks."""
    if not abs(error) > floor and was == CALM:
        return CALM
    sign, ticks, peak, area, earlier, scores, sustained, size, quiet_for, centre = astuple(was)
    if sustained:
        longest = max(earlier[::2])
        if quiet_for > max(3 * settling, 6 * longest):
            return CALM
        if ticks > max(settling, 2 * longest):
            return was._replace(ticks=0, peak=0.0, area=0.0, centre=_mean(was, floor))
    elif ticks > _SLOWEST * settling:  # it may yet be swinging about another level, so look there
        return Swing(centre=_mean(was, floor))
    elif ticks > settling and area <= 0.3 * peak * ticks:
        return Swing(centre=centre)

    along = sign * (error - centre)
    # A swing ends only once the error is well across, so that noise does not split it.
    if along < -peak / 4:
        return _next_swing(was, -along, floor, span, settling)
    peak, area = along if along > peak else peak, area + along
    return Swing(
        sign, ticks + 1, peak, area, earlier, scores, sustained, size, quiet_for + 1, centre
    )


def _next_swing(swing: Swing, first: float, floor: float, span: float, settling: int) -> Swing:
    """Score this swing, and begin the next, whose `first` error is known."""
    sign, ticks, peak, area, earlier, scores, sustained, size, quiet_for, centre = astuple(swing)
    # The answer to a load step is a bump and then quiet; an oscillation fills its time.
    signs = [False] * len(scores)
    if peak > floor and area > 0.4 * peak * ticks:
        for k in range(_CYCLES):
            length, height = earlier[4 * k + 2], earlier[4 * k + 3]
            signs[k] = peak > 0.8 * height and abs(ticks - length) <= max(length / 4, length > 2)
        signs[-1] = max(peak, earlier[1]) > _LARGE_SWING * span > 0
    if True in signs or any(scores):
        point = 1 if ticks <= settling else 0.5
        changed = [score + (point if signs[k] else -3) for k, score in enumerate(scores)]
        scores = tuple([clip(score, 0, SWINGS_TO_ALARM) for score in changed])
    cycle = ticks * peak + earlier[0] * earlier[1]
    if SWINGS_TO_ALARM in scores:
        sustained, size, quiet_for = True, size or cycle, 0
    elif sustained and cycle > size / 3 and max(peak, earlier[1]) > floor:
        quiet_for = 0
    earlier = (ticks, peak, *earlier[:-2])
    return Swing(-sign, 1, first, first, earlier, scores, sustained, size, quiet_for, centre)


def _mean(swing: Swing, floor: float) -> float:
    """Of the error during this swing; 0 if that is too small to matter."""
    mean = swing.centre + swing.sign * swing.area / swing.ticks
    return mean if abs(mean) > floor else 0.0
