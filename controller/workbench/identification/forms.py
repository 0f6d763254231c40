"""The forms that a channel can take, and the responses that make up each."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from controller.models.transfer import ZERO, Array, TransferFunction
from controller.workbench.identification.inputs import HeldInput


class Form(StrEnum):
    """Each is followed by a dead time."""

    ZERO = "zero"
    FIRST = "first-order"  # K / (T s + 1)
    SECOND = "second-order"  # K / ((T1 s + 1)(T2 s + 1))
    OSCILLATING = "oscillating"  # K / (T^2 s^2 + 2 damping T s + 1)
    LEAD = "lead"  # K (L s + 1) / ((T1 s + 1)(T2 s + 1)); L < 0 is an inverse response
    INTEGRATING = "integrating"  # K / s
    INTEGRATING_LAG = "integrating-lag"  # K / (s (T s + 1))
    INTEGRATING_LEAD = "integrating-lead"  # K (L s + 1) / (s (T s + 1))

    @cached_property
    def integrates(self) -> bool:
        return self in (Form.INTEGRATING, Form.INTEGRATING_LAG, Form.INTEGRATING_LEAD)

    @cached_property
    def numerator_terms(self) -> int:
        return {Form.ZERO: 0, Form.LEAD: 2, Form.INTEGRATING_LEAD: 2}.get(self, 1)


@dataclass(frozen=True)
class Shape:
    """All of a channel but its numerator, which enters linearly and is solved for directly."""

    form: Form
    delay_s: float = 0.0
    lags_s: tuple[float, ...] = ()
    damping: float | None = None

    @property
    def parameters(self) -> list[float]:
        """What the search varies: the delay, then the logarithms of the lags and the damping."""
        if self.form is Form.ZERO:
            return []
        return [self.delay_s, *np.log([*self.lags_s, *filter(None, [self.damping])])]

    def with_parameters(self, parameters: Array) -> "Shape":
        if self.form is Form.ZERO:
            return self
        positive = np.exp(parameters[1:]).tolist()
        damping = positive.pop() if self.damping else None
        return Shape(self.form, float(parameters[0]), tuple(positive), damping)

    @property
    def settling_s(self) -> float:
        """Roughly when the step response, or an integrator's slope, is within 5 %."""
        slowest = max(self.lags_s, default=0.0) / (self.damping or 1)
        return self.delay_s + sum(self.lags_s) + 2 * slowest

    def forced(self, held: HeldInput, time_s: Array) -> list[Array]:
        """The response from rest to each term of the numerator: 1, then s if there is a lead."""
        if self.form is Form.ZERO:
            return []
        located = held.locate(time_s - self.delay_s)
        responses = self._through_lags(lambda lag: held.lagged(lag, *located))
        if self.form.integrates:
            ramp = held.integrated(*located)
            responses.insert(0, ramp - self.lags_s[0] * responses[0] if responses else ramp)
        return responses[: self.form.numerator_terms]

    def free(self, since_s: Array) -> list[Array]:
        """The ways in which an initial state can die away."""
        return self._through_lags(lambda lag: np.exp(-since_s / lag))

    def transfer(self, numerator: Array) -> TransferFunction:
        """`numerator` weighs the responses of `forced`."""
        if not numerator.any():
            return ZERO
        den = np.array([1.0, 0.0] if self.form.integrates else [1.0])
        for lag in self.lags_s:
            factor = [lag**2, 2 * self.damping * lag, 1.0] if self.damping else [lag, 1.0]
            den = np.polymul(den, factor)
        return TransferFunction(tuple(numerator[::-1].tolist()), tuple(den.tolist()), self.delay_s)

    def _through_lags(self, through_one: Callable[[complex], np.ndarray]) -> list[Array]:
        """Through 1 / den and, for two lags, s / den, by partial fractions."""
        if self.damping:
            first = self.lags_s[0] * cmath.exp(1j * cmath.acos(self.damping))
            response = through_one(first)
            return [(first * response).imag / first.imag, -response.imag / first.imag]
        if len(self.lags_s) < 2:
            return [through_one(lag) for lag in self.lags_s]
        slow, fast = self.lags_s
        if abs(slow - fast) < 1e-4 * slow:
            middle = (slow + fast) / 2
            slow, fast = middle * (1 + 5e-5), middle * (1 - 5e-5)
        one, other = through_one(slow), through_one(fast)
        return [(slow * one - fast * other) / (slow - fast), (other - one) / (slow - fast)]
