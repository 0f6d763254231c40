"""A law closed around a plant, with no limit active and every CV fresh."""

import math
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from controller.laws.analysis.linear_form import DENSE_STATES, LinearForm, linear_form
from controller.laws.analysis.linear_system import Complex, LinearSystem, dense
from controller.laws.interface import Law
from controller.models.recursion import Recursion, recursion_of
from controller.models.responses import any_integrates, settling_time_s
from controller.models.sampling import whole_delay
from controller.models.transfer import Array, Channel, Model

Input = Literal["setpoint", "output_load", "input_load"]


class Steps(NamedTuple):
    """Entry [k, i, j] is signal i at scan k after a unit step in input j."""

    cv: Array
    mv: Array


class ClosedLoop:
    """`plant` is the law's own model, untruncated, unless given. To try one law on several
    plants, pass its `linear_form` so that it is probed once."""

    def __init__(self, law: Law | LinearForm, plant: Model | None = None) -> None:
        form = linear_form(law) if isinstance(law, Law) else law
        self.problem = form.problem
        self._channels = (plant or form.problem.model).from_mv
        self._cvs = cvs = len(self._channels)
        self._inputs = {
            "setpoint": slice(0, cvs),
            "output_load": slice(cvs, 2 * cvs),
            "input_load": slice(2 * cvs, None),
        }
        self._system = closed_around(_plant(self._channels, form.problem.period_s), form)

    @property
    def radius(self) -> float:
        """The largest pole's magnitude, those that the law cancels included. Poles at exactly 1,
        such as a spare MV's, are left to `drifts`."""
        return self._system.spectrum[0]

    @cached_property
    def drifts(self) -> bool:
        """Whether a step sends an MV, or a CV that the law must control, off on a ramp."""
        if not self._system.spectrum[1]:
            return False
        near, nearer = np.abs(self._system.at(np.array([1 + 1e-5, 1 + 1e-6 + 0j]), slice(None)))
        spans = np.array(self.problem.cv_span + self.problem.mv_span)
        in_spans = nearer / spans[:, None] * np.concatenate((spans[: self._cvs], spans))
        in_spans[[i for i in range(self._cvs) if self.problem.only_measures(i)]] = 0.0
        return bool(((nearer > 8 * near) & (in_spans > 0.01)).any())

    @property
    def stable(self) -> bool:
        return self.radius < 1 - 1e-9 and not self.drifts

    @cached_property
    def offset(self) -> float:
        """The largest lasting error after a step in a setpoint or at a CV, as a share of the step
        (both in spans). A CV with a zone has no error. A plant that integrates removes those by
        itself, so there a step at an MV counts too."""
        # Poles at 1 forbid evaluating there, so extrapolate from just outside.
        near = 1e-4 * max(abs(1 - self.radius), 1e-6) * np.array([1, 2], dtype=complex)
        nearest, next_nearest = self._system.at(1 + near, slice(None)).real
        cvs, unit = self._cvs, np.eye(self._cvs)
        setpoint, load, at_mv = np.hsplit((2 * nearest - next_nearest)[:cvs], [cvs, 2 * cvs])
        errors = [self._scaled(setpoint - unit), self._scaled(load + unit)]
        if any_integrates(self._channels):
            errors.append(at_mv * self.problem.mv_span / np.array(self.problem.cv_span)[:, None])
        return float(np.abs(np.hstack(errors)[self._held]).max(initial=0.0))

    @cached_property
    def omega(self) -> Array:
        """Frequencies in rad/s up to Nyquist, close enough to follow the ripple of a dead time."""
        period_s, channels = self.problem.period_s, [c for row in self._channels for c in row]
        slowest = max(max(map(settling_time_s, channels)) / period_s, 10)
        delay = 1 + max(whole_delay(channel, period_s) for channel in channels)
        ripple = np.arange(1, min(4 * delay, 400)) * math.pi / (4 * delay)
        return np.union1d(np.geomspace(0.01 / slowest, math.pi, 120), ripple) / period_s

    @cached_property
    def peak_sensitivity(self) -> float:
        """Ms: the peak of the output sensitivity's largest singular value, with each CV scaled by
        its span. Infinite for an unstable loop."""
        return self._peak(list(range(self._cvs)))

    @cached_property
    def held_sensitivity(self) -> float:
        """Ms over just the CVs that are held. One that floats in its zone is bound to be moved by
        the MVs that hold the others, and that is no sign of a fragile loop."""
        return self._peak(self._held)

    @cached_property
    def noise_gain(self) -> float:
        """The peak gain from the CVs' noise to the MVs, over its value for a slow load."""
        scale = np.array(self.problem.cv_span) / np.array(self.problem.mv_span)[:, None]
        gains = largest_gain(self._output_load[:, self._cvs :] * scale)
        return float(gains.max() / max(gains[0], 1e-300))

    def frequency_response(self, source: Input, omega: Array) -> Complex:
        """(frequencies, CVs then MVs, inputs). The CVs leave out an output load's direct part."""
        z = np.exp(1j * omega * self.problem.period_s)
        response = self._system.at(z, self._inputs[source])
        return response / z[:, None, None] if source == "input_load" else response

    def plant_response(self, omega: Array) -> Complex:
        """The plant's own frequency response: (frequencies, CVs, MVs)."""
        plant = _plant(self._channels, self.problem.period_s)
        kind = sparse.csr_array if plant.size > DENSE_STATES else dense
        a, b = kind(plant.transition[:, : plant.size]), dense(plant.transition[:, plant.size :])
        z = np.exp(1j * omega * self.problem.period_s)
        return LinearSystem(a, b, dense(plant.readout)).at(z, slice(None)) / z[:, None, None]

    def steps(self, source: Input, scans: int) -> Steps:
        """A setpoint is in force from scan 0, and a load begins just after it."""
        signals = self._system.steps(self._inputs[source], scans)
        if source == "output_load":
            signals[:, : self._cvs] += np.eye(self._cvs)
        if source != "setpoint":
            signals = np.concatenate((np.zeros_like(signals[:1]), signals[:-1]))
        return Steps(signals[:, : self._cvs], signals[:, self._cvs :])

    @cached_property
    def _output_load(self) -> Complex:
        return self.frequency_response("output_load", self.omega)

    @property
    def _held(self) -> list[int]:
        return [i for i in range(self._cvs) if not (self.problem.zoned and self.problem.zoned[i])]

    def _peak(self, cvs: list[int]) -> float:
        if not self.stable:
            return math.inf
        if not cvs:
            return 1.0

        def sizes(response: Complex) -> Array:
            sensitivity = self._scaled(response[:, : self._cvs] + np.eye(self._cvs))
            return largest_gain(sensitivity[:, cvs][:, :, cvs])

        coarse = sizes(self._output_load)
        top = int(coarse.argmax())
        around = self.omega[max(top - 1, 0) : top + 2]
        fine = self.frequency_response("output_load", np.linspace(around[0], around[-1], 13))
        return float(max(coarse[top], sizes(fine).max()))

    def _scaled(self, matrices: np.ndarray) -> np.ndarray:
        span = np.array(self.problem.cv_span)
        return np.asarray(matrices * span / span[:, None])


def largest_gain(matrices: Complex) -> Array:
    """The largest singular value of each matrix of a stack."""
    if min(matrices.shape[1:]) == 1:
        return np.asarray(np.linalg.norm(matrices, axis=(1, 2)))
    return np.asarray(np.linalg.svd(matrices, compute_uv=False)[:, 0])


@lru_cache(maxsize=32)
def _plant(channels: tuple[tuple[Channel, ...], ...], period_s: float) -> Recursion:
    return recursion_of(channels, period_s)


def closed_around(plant: Recursion, law: LinearForm) -> LinearSystem:
    """The state is the plant's and the law's, both just after a scan's `observe`.

    The inputs are the setpoints, what is added to the CVs' readings, and what was added to the
    plant's inputs over the period just ended: its MVs, then any DVs. The outputs are the plant's,
    of which the law reads the last, and then the MVs.
    """
    size, (states, cvs), mvs = plant.size, law.from_cv.shape, len(law.c)
    large = size + states > DENSE_STATES
    kind = sparse.csr_array if large else dense
    transition, readout = kind(plant.transition), kind(plant.readout)
    seen = kind(law.from_cv) @ (readout[-cvs:] @ transition)
    own, moved = slice(size), slice(size, size + mvs)
    blocks: Any = [
        [transition[:, own], None if large else np.zeros((size, states)), transition[:, moved]],
        [seen[:, own], kind(law.a), seen[:, moved] + kind(law.from_mv)],
    ]
    opened = sparse.block_array(blocks, format="csr") if large else np.block(blocks)
    b = np.zeros((size + states, 2 * cvs + transition.shape[1] - size))
    b[:size, 2 * cvs :] = dense(transition[:, size:])
    b[size:] = np.hstack((law.from_setpoint, law.from_cv, dense(seen[:, size:])))
    b[size:, 2 * cvs + mvs :] += law.from_dv[:, : b.shape[1] - 2 * cvs - mvs]
    c = np.zeros((readout.shape[0] + mvs, size + states))
    c[:-mvs, :size], c[-mvs:, size:] = dense(readout), law.c
    return LinearSystem(opened[:, :-mvs], b, c, opened[:, -mvs:])
