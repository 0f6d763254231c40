"""Finds a regular swing in a control error, and the times at which it is there.

The spectrum proposes periods. The autocorrelation then tests each, a window at a time, so a swing
that comes and goes is found too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.models.transfer import Array, Flags

LEAST_CYCLES = 7
_WINDOW_CYCLES = 30
_POINTS_PER_CYCLE = 20
_MOST_WINDOWS = 200
_BANDS_PER_OCTAVE = 8
_LEAST_SHARE = 0.1  # of the time


@dataclass(frozen=True)
class Window:
    rows: slice
    period: float  # in samples
    amplitude: float


@dataclass(frozen=True)
class Oscillation:
    windows: list[Window]  # those in which it swings
    share: float  # of the time

    @property
    def period(self) -> float:
        return float(np.median([window.period for window in self.windows]))

    @property
    def amplitude(self) -> float:
        return float(np.median([window.amplitude for window in self.windows]))


def find_oscillation(error: Array, stretches: Sequence[slice], floor: float) -> Oscillation | None:
    """The one that adds most variance. A swing smaller than `floor` is none."""
    total = sum(s.stop - s.start for s in stretches)
    for period in _candidates(error, stretches):
        windows = list(_windows(stretches, period))
        tested = windows[:: len(windows) // _MOST_WINDOWS + 1]
        swings = [swing(error, rows, period) for rows in tested]
        if kept := [each for each in swings if each and each.amplitude > floor]:
            share = _length([w.rows for w in kept]) / _length(tested) * _length(windows) / total
            # A few among many windows pass by chance, but those are no larger than the rest.
            stands_out = np.median([w.amplitude for w in kept]) > 3 * _typical(error, tested)
            if share >= _LEAST_SHARE or stands_out:
                return Oscillation(kept, share)
    return None


def _length(windows: Sequence[slice]) -> int:
    return sum(rows.stop - rows.start for rows in windows)


def _typical(error: Array, windows: Sequence[slice]) -> float:
    return float(np.median([error[rows].std() for rows in windows]))


def _candidates(error: Array, stretches: Sequence[slice]) -> list[float]:
    """The periods of the spectrum's largest peaks, largest first."""
    longest = sorted(stretches, key=lambda s: s.start - s.stop)[:_MOST_WINDOWS]
    if not longest or (most := _length(longest[:1])) < 10 * LEAST_CYCLES:
        return []
    steps = np.arange(int(_BANDS_PER_OCTAVE * np.log2(most)))
    edges = 0.5 * 2.0 ** (-steps[::-1] / _BANDS_PER_OCTAVE)  # in cycles per sample
    power = np.zeros(len(edges) - 1)
    for rows in longest:
        for step in (1, 64):  # the slow part needs no fine samples, and the fast no long record
            power += _band_power(coarse(error[rows], step), edges * step, is_slow=step > 1) * step
    centres = np.sqrt(edges[1:] * edges[:-1])
    near = np.convolve(power, np.ones(3), "same")
    density = np.pad(near / centres, 5, "reflect")
    is_peak = (near >= np.roll(near, 1)) & (near > np.roll(near, -1))
    is_peak &= density[5:-5] > 1.5 * np.sqrt(density[:-10] * density[10:])
    peaks = np.flatnonzero(is_peak & (centres * most >= 0.9 * LEAST_CYCLES))
    middles = np.convolve(power * centres, np.ones(3), "same")
    return [near[k] / middles[k] for k in peaks[np.argsort(-near[peaks])][:4]]


def _band_power(values: Array, edges: Array, is_slow: bool) -> Array:
    """The sum of squares between each two frequencies: those under 1/512 a sample, or the rest."""
    power = np.zeros(len(edges) - 1)
    if len(values) >= 8:
        for piece in np.array_split(values, len(values) // 65536 + 1):
            lines = np.abs(np.fft.rfft(detrended(piece))) ** 2 / len(piece)
            middles = (np.arange(len(lines)) + 0.5) / len(piece)
            power += np.diff(np.interp(edges, middles, np.cumsum(lines)))
    return np.asarray(power * ((edges[1:] <= (1 / 8 if is_slow else 1 / 512)) == is_slow))


def _windows(stretches: Sequence[slice], period: float) -> Iterator[slice]:
    for rows in stretches:
        if (cycles := (rows.stop - rows.start) / period) >= 0.9 * LEAST_CYCLES:
            # A fast swing gets more cycles, so that a window has enough samples to judge by.
            count = max(round(cycles / max(_WINDOW_CYCLES, 600 / period)), 1)
            ends = np.linspace(rows.start, rows.stop, count + 1).astype(int).tolist()
            yield from map(slice, ends[:-1], ends[1:])


def swing(signal: Array, rows: slice, period: float) -> Window | None:
    """Whether the signal is like itself one period later, and unlike half a period either side."""
    step = step_for(period)
    values, period = detrended(coarse(signal[rows], step)), period / step
    count, fine = len(values), 8
    spectrum = np.abs(np.fft.rfft(values, 2 * count)) ** 2
    covariance = np.fft.irfft(spectrum, 2 * count * fine)[: int(2 * period * fine)] * fine
    covariance /= count - np.arange(len(covariance)) / fine
    lags = np.arange(int(0.8 * period * fine), int(1.25 * period * fine))
    heights = (covariance[lags] - (covariance[lags // 2] + covariance[3 * lags // 2]) / 2) / 2
    best, variance = int(heights.argmax()), covariance[0]
    if not heights[best] > (0.15 + 1.1 * np.sqrt(period / count)) * variance > 0:
        return None
    return Window(rows, lags[best] / fine * step, float(np.sqrt(2 * heights[best])))


def step_for(period: float) -> int:
    """The samples to average, so that a cycle keeps its shape and loses most of its noise."""
    return max(round(period / _POINTS_PER_CYCLE), 1)


def coarse(values: Array | Flags, step: int) -> Array:
    """The means of runs of `step` rows."""
    count = len(values) // step
    return np.asarray(values[: count * step].reshape(count, step, *values.shape[1:]).mean(axis=1))


def detrended(values: Array) -> Array:
    ramp = np.linspace(-1, 1, len(values))
    return np.asarray(values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp))
