"""One CV's samples and the inputs that drove it, less cuts, gaps and wild values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, permutations
from typing import TypeAlias

import numpy as np
from scipy.signal import fftconvolve

from controller.config.units import format_duration
from controller.errors import InputError
from controller.models.transfer import Array, Flags
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.screening import screened
from controller.workbench.records.record import MIN_ROWS, Record

Cut: TypeAlias = tuple[float, float]

_MOST_BREAKS = 10
_LEAST_IN_STRETCH = 5
_REMEMBERED_VALUES = 200_000
_MANY_MOVES, _COPY_SAMPLES = 12, 2048
_SOONEST_COPY = 0.05  # of a record. Inputs that follow each other sooner are moved together.
_ALIKE = 0.6  # a correlation
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Experiment:
    """`starts_s` opens each unbroken stretch: what the plant did before one is not known."""

    time_s: Array
    output: Array
    inputs: tuple[HeldInput, ...]
    starts_s: Array
    period_s: float
    length_s: float
    # By input, where it is known: the delay after which it is a copy of another input.
    copy_delays_s: tuple[float, ...] = ()

    def since_starts(self, first: int) -> Iterable[tuple[Array, Array]]:
        """For each stretch from `first` on: 1 in it and 0 outside, and the time since it began."""
        if len(self.time_s) * len(self.starts_s) <= _REMEMBERED_VALUES:
            return self._since_starts[first:]
        return map(self._since_start, range(first, len(self.starts_s)))

    @cached_property
    def _since_starts(self) -> list[tuple[Array, Array]]:
        return [self._since_start(index) for index in range(len(self.starts_s))]

    def _since_start(self, index: int) -> tuple[Array, Array]:
        start_s, end_s = np.append(self.starts_s, np.inf)[index : index + 2]
        inside = (self.time_s >= start_s) & (self.time_s < end_s)
        return inside.astype(float), np.maximum(self.time_s - start_s, 0.0)

    @cached_property
    def stretches(self) -> list[slice]:
        """The rows of each stretch that has any."""
        edges = np.union1d(np.searchsorted(self.time_s, self.starts_s[1:]), [0, len(self.time_s)])
        return [slice(*ends) for ends in pairwise(edges.tolist())]

    def moves(self, index: int) -> bool:
        """Whether an input changes in time for the CV to show it."""
        held = self.inputs[index]
        return bool(held.moves and held.times[1] < self.time_s[-2])

    def is_one_wave(self, index: int) -> bool:
        """Whether an input is a sine of several cycles, which shows one frequency only."""
        held = self.inputs[index]
        if held.moves < MIN_ROWS:
            return False
        count = min(4 * held.moves, 20_000)
        edges_s, step_s = np.linspace(self.time_s[0], self.time_s[-1], count, retstep=True)
        values = held.mean_before(edges_s, float(step_s))
        # Hann's window keeps a sine within two bins either way, and a level within the first two.
        power = np.abs(np.fft.rfft((values - values.mean()) * np.hanning(count))) ** 2
        peak = int(power.argmax())
        return bool(peak >= 3 and power[peak - 2 : peak + 3].sum() > 0.97 * power.sum())

    def select(self, rows: np.ndarray | slice) -> "Experiment":
        return replace(self, time_s=self.time_s[rows], output=self.output[rows])

    def without(self, rows: Flags) -> "Experiment":
        """As if the rows were cut. Those between two close runs of them go too."""
        kept = np.flatnonzero(~rows)
        runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
        runs = [run for run in runs if len(run) >= _LEAST_IN_STRETCH] or [kept]
        left = self.select(np.concatenate(runs))
        longest = sorted(runs, key=len)[-_MOST_BREAKS:]
        firsts_s = self.time_s[[run[0] for run in longest]]
        return replace(left, starts_s=np.union1d(self.starts_s, firsts_s))

    def thinned(self, most: int) -> "Experiment":
        """Fewer samples of the CV, unevenly picked so as not to beat with a periodic input."""
        if len(self.time_s) <= most:
            return self
        slots = np.arange(most)
        rows = (slots + slots * _GOLDEN % 1) * len(self.time_s) / most
        return self.select(np.unique(rows.astype(int)))

    def strided(self, most: int) -> "Experiment":
        """Fewer samples of the CV, evenly picked, as a noise model needs them."""
        return self.select(slice(None, None, -(-len(self.time_s) // most)))

    def averaged(self, most: int) -> "Experiment":
        return replace(self, inputs=tuple(each.averaged(most) for each in self.inputs))

    def liveliest(self, count: int) -> "Experiment":
        """The run of `count` samples over which the CV varies most, as a test of its own."""
        firsts = range(0, len(self.time_s) - count, count // 2)
        first = max(firsts, key=lambda row: float(self.output[row : row + count].var()))
        part = self.select(slice(first, first + count))
        start_s, end_s = part.time_s[0], part.time_s[-1]
        later = self.starts_s[(self.starts_s > start_s) & (self.starts_s <= end_s)]
        return replace(
            part,
            inputs=tuple(each.between(2 * start_s - end_s, end_s) for each in self.inputs),
            starts_s=np.append(start_s, later),
            length_s=count * self.period_s,
        )


def experiments(
    record: Record, input_count: int, cuts: Sequence[Cut], warnings: list[str]
) -> list[Experiment]:
    """One per CV. The record's columns are the inputs, then the CVs."""
    time_s = record.time_s
    kept = outside(cuts, time_s)
    columns = screened(record, input_count, kept, warnings)
    for label, values in zip(record.labels, columns, strict=True):
        if np.isnan(values[kept]).all():
            raise InputError(f"{record.source}: the cuts leave no values of {label}")
    inputs = []
    usable = kept.copy()
    for values in columns[:input_count]:
        # An input still acts during a cut, but may be as wrong there as the reason for the cut.
        sane = np.clip(values, np.nanmin(values[kept]), np.nanmax(values[kept]))
        inputs.append(HeldInput.of(time_s, sane))
        usable &= ~_unknown(sane)
    found = []
    for label, values in zip(record.labels[input_count:], columns[input_count:], strict=True):
        rows = usable & ~np.isnan(values)
        where = f"{record.source}: {label}"
        found.append(_in_stretches(time_s[rows], values[rows], inputs, cuts, where, warnings))
    return [replace(test, copy_delays_s=_copy_delays_s(test)) for test in found]


def _copy_delays_s(test: Experiment) -> tuple[float, ...]:
    """The inputs of a PRBS test are one sequence, each shifted by a share of its length. Behind
    a dead time that long, one input would pass for the next."""
    delays_s = [np.inf] * len(test.inputs)
    busy = [k for k, held in enumerate(test.inputs) if held.moves >= _MANY_MOVES]
    grid_s, step_s = np.linspace(test.time_s[0], test.time_s[-1], _COPY_SAMPLES, retstep=True)
    values = {k: (v := test.inputs[k].at(grid_s)) - v.mean() for k in busy}
    soonest = round(_COPY_SAMPLES * _SOONEST_COPY)
    for one, other in permutations(busy, 2):
        early, late = values[one], values[other]
        shared = fftconvolve(late, early[::-1])[_COPY_SAMPLES - 1 :]
        best = int(np.abs(shared).argmax())
        if best >= soonest and abs(shared[best]) > _ALIKE * np.sqrt(early @ early * (late @ late)):
            delays_s[one] = min(delays_s[one], best * float(step_s))
    return tuple(delays_s)


def outside(cuts: Sequence[Cut], time_s: Array) -> Flags:
    kept = np.ones(len(time_s), dtype=bool)
    for start_s, end_s in cuts:
        inside = (time_s >= start_s) & (time_s <= end_s)
        if not inside.any():
            raise InputError(
                f"--cut: no rows lie in the cut from {format_duration(start_s)}; times count "
                f"from the first row, and the last is at {format_duration(time_s[-1])}"
            )
        kept &= ~inside
    return kept


def _unknown(values: Array) -> Flags:
    """Long runs of missing values during which an input changed, or well may have."""
    rows = np.flatnonzero(~np.isnan(values))
    unknown = np.zeros(len(values), dtype=bool)
    if len(rows) > len(values) / 2:  # With fewer, the input is logged only when it changes.
        lengths, changed = np.diff(rows), np.diff(values[rows]) != 0
        usual_hold = len(values) / (changed.sum() + 1)
        for run in np.flatnonzero((lengths > 10) & (changed | (lengths > usual_hold / 4))):
            unknown[rows[run] + 1 : rows[run + 1]] = True
    return unknown


def _in_stretches(
    time_s: Array,
    output: Array,
    inputs: list[HeldInput],
    cuts: Sequence[Cut],
    where: str,
    warnings: list[str],
) -> Experiment:
    steps = np.diff(time_s)
    if np.count_nonzero(steps) < MIN_ROWS - 1:
        raise InputError(f"{where} has {len(time_s)} usable samples; {MIN_ROWS} are the least")
    period_s, long_step_s = np.quantile(steps[steps > 0], [0.5, 0.95], method="lower")
    after_cuts = np.searchsorted(time_s, [end_s for _, end_s in cuts])
    gaps = np.setdiff1d(np.flatnonzero(steps > 10 * long_step_s) + 1, after_cuts)
    if len(gaps):
        widest = gaps[steps[gaps - 1].argmax()]
        warnings.append(
            f"The record has {len(gaps)} gap{'s' * (len(gaps) > 1)}, up to "
            f"{format_duration(steps[widest - 1], digits=3)} long "
            f"(from {format_duration(time_s[widest - 1])}). The state after one is estimated anew."
        )
    gaps = gaps[np.argsort(-steps[gaps - 1])[:_MOST_BREAKS]]
    breaks = np.union1d(gaps, after_cuts).astype(int)
    stretches = [
        rows for rows in np.split(np.arange(len(time_s)), breaks) if len(rows) >= _LEAST_IN_STRETCH
    ]
    if sum(map(len, stretches)) < MIN_ROWS:
        raise InputError(f"{where} has too few samples between the gaps and cuts")
    rows = np.concatenate(stretches)
    if np.ptp(output[rows]) == 0:
        raise InputError(f"{where} stays at {output[rows[0]]:g}; is it the right column?")
    return Experiment(
        time_s[rows],
        output[rows],
        tuple(inputs),
        time_s[[stretch[0] for stretch in stretches]],
        float(period_s),
        float(sum(time_s[stretch[-1]] - time_s[stretch[0]] for stretch in stretches)),
    )
