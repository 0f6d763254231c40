"""Judges the model by one response to an operator's move."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from controller.models.transfer import Array

# The alarm is raised beyond the first factor on the gain, and clears within the second.
WRONG_GAIN = 1.6
RIGHT_GAIN = 1.4
_FEWEST_BINS = 5
_ALIKE = 0.7  # a correlation


class Finding(Enum):
    UNCLEAR = auto()
    FITS = auto()
    SUSPECT = auto()  # a load at the wrong moment would look the same
    WRONG = auto()


class Verdict(NamedTuple):
    finding: Finding
    cv: int = 0
    gain: float = 1.0  # the plant's over the model's
    late: float = 0.0  # bins by which the plant lags the model
    miss: float = 0.0  # the CV's root mean square
    shape: tuple[float, ...] = ()  # of the prediction and then of the miss, each of unit length


def judge(predicted: Array, missed: Array, gross: Array, noise: Array, slack: float) -> Verdict:
    """`predicted` and `missed` are changes by bin and CV; `missed` is NaN with no reading.

    Per CV, `gross` sums the inputs' effects without their signs: where these cancel, small errors
    in each make a large one in the sum. `noise` is how much the model missed by beforehand.
    """
    seen = ~np.isnan(missed)
    counts = np.maximum(seen.sum(axis=0), 1)

    def size(values: Array) -> Array:
        return np.asarray(np.sqrt((np.where(seen, values, 0.0) ** 2).sum(axis=0) / counts))

    measured = predicted + missed
    telling = (size(predicted) > 5 * noise) & (counts >= _FEWEST_BINS)
    if not telling.any():
        return Verdict(Finding.UNCLEAR)
    scale = np.maximum(np.maximum(gross, size(predicted)), 5 * noise)
    gain, late, residual = _best_likeness(predicted / scale, measured / scale, seen)
    allowed = 0.1 * np.linalg.norm(size(measured) / scale) + 1.5 * np.linalg.norm(noise / scale)
    gain_off, is_late = not 1 / WRONG_GAIN < gain < WRONG_GAIN, abs(late) > slack
    parts = (np.where(seen, part / scale, 0.0).ravel() for part in (predicted, missed))
    shape = tuple(np.concatenate([p / (np.linalg.norm(p) or 1.0) for p in parts]).tolist())
    if residual < allowed:
        # A load is unlikely to look exactly like a wrong gain alone, or a wrong delay alone.
        if gain_off != is_late and abs(gain) < 4:
            cv = int(np.argmax(size(missed) / scale))
            return Verdict(Finding.WRONG, cv, gain, late, float(size(missed)[cv]), shape)
        if 1 / RIGHT_GAIN < gain < RIGHT_GAIN and abs(late) < 0.8 * slack:
            return Verdict(Finding.FITS)
    shares = (size(missed) - 2 * noise) / scale
    if shares.max() > 0.3 and (gain_off or is_late or residual >= allowed):
        return Verdict(Finding.SUSPECT, int(shares.argmax()), shape=shape)
    return Verdict(Finding.FITS if shares.max() < 0.2 else Finding.UNCLEAR)


def contradict(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    """Whether two similar moves gave dissimilar errors. A wrong model would repeat its error."""
    if len(one) != len(other):
        return False
    moves, misses = np.multiply(one, other).reshape(2, -1).sum(axis=1)
    return bool(abs(moves) > _ALIKE and misses * np.sign(moves) < _ALIKE)


def _best_likeness(predicted: Array, measured: Array, seen: np.ndarray) -> tuple[float, ...]:
    """The gain and the shift in time that best turn one into the other, and what remains."""
    bins = len(predicted)
    shifts = np.arange(-(bins // 3), bins // 2 + 0.5, 0.5)
    # Bin 0 of the padded prediction is the moment of the move, when nothing had changed.
    at = np.clip(np.arange(1, bins + 1) - shifts[:, None], 0, bins)
    padded = np.vstack([np.zeros_like(predicted[0]), predicted])
    shifted = (padded[np.floor(at).astype(int)] + padded[np.ceil(at).astype(int)])[:, seen] / 2
    target = measured[seen]
    gains = shifted @ target / np.maximum((shifted**2).sum(axis=1), 1e-300)
    errors = ((target - gains[:, None] * shifted) ** 2).sum(axis=1)
    # Of the shifts that fit about equally well, take the smallest.
    near = np.flatnonzero(errors <= 1.3 * errors.min())
    best = near[np.abs(shifts[near]).argmin()]
    return float(gains[best]), float(shifts[best]), float(np.sqrt(errors[best] / seen.any(1).sum()))
