"""Which stretches of a record belong to which operating point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from controller.models.transfer import Array, Flags
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.records.record import MIN_ROWS

MOST_PLATEAUS, MOST_BANDS = 12, 5
_MOST_STRETCHES = 10
_WIDTH = 0.02  # of the signal's range: the least for a plateau
_LEAST_SHARE, _COVERED = 0.04, 0.7  # of the rows: on one plateau, and on all of them
_LEAST_MOVES = 2


class Band(NamedTuple):
    at: float
    rows: Flags
    is_plateau: bool  # The signal stands still there, but for its noise.


def bands(
    time_s: Array, values: Array, usable: Flags, mvs: Sequence[HeldInput], settling_s: float
) -> list[Band]:
    """Rising; none if the record has no two. `values` are the scheduling signal's, on every row.

    Where the signal rests at a few values, those are the points. Otherwise its range is cut into
    as many equally filled bands as have moves of an MV, and stretches in which the plant settles.
    """
    smooth = median_filter(values, size=5, mode="nearest")
    moves = np.zeros(len(time_s))  # squared, as shares of each MV's range
    for held in (held for held in mvs if held.moves):
        rows = np.searchsorted(time_s, held.times[1:]).clip(max=len(time_s) - 1)
        moves[rows] += (np.diff(held.values) / np.ptp(held.values)) ** 2

    def tested(low: float, high: float, is_plateau: bool, least_moves: int) -> Band | None:
        inside = usable & (smooth >= low) & (smooth <= high)
        rows = _long_stretches(time_s, inside, settling_s / (4 if is_plateau else 2))
        # A move in a stretch's first rows cannot be told from the state that it began in.
        seen = moves * (rows & np.append(np.zeros(3, dtype=bool), rows[:-3]))
        large = np.count_nonzero(seen > seen.max() / 100)
        if large < least_moves or rows.sum() < max(MIN_ROWS, inside.sum() / 2):
            return None
        return Band(
            float(np.average(values, weights=rows if is_plateau else seen)), rows, is_plateau
        )

    # The signal's noise, from its second differences, which a ramp does not have.
    noise = 0.6 * float(np.median(np.abs(np.diff(values, 2))))
    plateaus = _plateaus(smooth[usable], max(_WIDTH * np.ptp(smooth[usable]), 5 * noise))
    found = [band for ends in plateaus if (band := tested(*ends, True, 1))]
    if len(found) > max(1, len(plateaus) / 2):
        return found
    if np.ptp(smooth[usable]) <= 10 * noise:
        return []
    for count in range(MOST_BANDS, 1, -1):
        edges = np.quantile(smooth[usable], np.linspace(0, 1, count + 1))
        lows = np.append(edges[0], np.nextafter(edges[1:-1], np.inf))
        cut = [tested(*ends, False, _LEAST_MOVES) for ends in zip(lows, edges[1:], strict=True)]
        if all(cut):
            return [band for band in cut if band]
    return []


def _plateaus(values: Array, width: float) -> list[tuple[float, float]]:
    """The ends of each; none unless they hold most of the values."""
    left, found = np.sort(values), list[tuple[float, float]]()
    while len(left) and len(found) < MOST_PLATEAUS:
        counts = np.searchsorted(left, left + width, side="right") - np.arange(len(left))
        first = int(counts.argmax())
        if counts[first] < _LEAST_SHARE * len(values):
            break
        middle = float(np.median(left[first : first + counts[first]]))
        found.append((middle - 0.75 * width, middle + 0.75 * width))
        left = left[np.abs(left - middle) > 1.5 * width]
    covered = sum(np.count_nonzero((values >= low) & (values <= high)) for low, high in found)
    return sorted(found) if covered >= _COVERED * len(values) else []


def runs(rows: Flags) -> list[tuple[int, int]]:
    """The first and the last of each unbroken run of true rows."""
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def _long_stretches(time_s: Array, rows: Flags, least_s: float) -> Flags:
    longest = sorted(runs(rows), key=lambda run: run[0] - run[1])[:_MOST_STRETCHES]
    kept = np.zeros(len(rows), dtype=bool)
    for first, last in longest:
        kept[first : last + 1] = time_s[last] - time_s[first] >= least_s
    return kept
