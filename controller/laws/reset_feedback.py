"""The PID algorithm that `pid` runs on the CVs, and the Smith predictor on their predictions."""

from dataclasses import dataclass

import numpy as np

from controller.laws.interface import Law, State
from controller.models.transfer import Array

# The derivative is filtered with this share of its own time.
_DERIVATIVE_FILTER = 0.1


@dataclass(frozen=True, eq=False)
class ResetFeedback:
    """One PI per CV in external-reset form, with derivative action on the CV alone:

        out(k)   = gain e(k) + reset(k) + derivative(k)
        reset(k) = zero reset(k-1) + (1 - zero) (applied(k-1) - derivative(k-1))

    While `out` is applied this is out(k) = out(k-1) + gain (e(k) - zero e(k-1)). When it is not,
    the reset follows what was applied and so cannot wind up.
    """

    gain: Array
    zero: Array
    derivative_gain: Array
    derivative_pole: Array

    @classmethod
    def of(
        cls, gain: Array, zero: Array, proportional: Array, derivative_s: Array, period_s: float
    ) -> "ResetFeedback":
        lag_s = _DERIVATIVE_FILTER * derivative_s
        return cls(
            gain, zero, proportional * derivative_s / (lag_s + period_s), lag_s / (lag_s + period_s)
        )

    @staticmethod
    def start(cv: Array, applied: Array) -> dict[str, Array]:
        none = np.zeros(len(cv))
        return {"cv": cv, "error": none, "reset": applied, "derivative": none, "closed": np.ones(1)}

    def observe(
        self, state: State, cv: Array, setpoint: Array, applied: Array, closed: bool
    ) -> dict[str, Array]:
        without_derivative = applied - state["derivative"]
        if state["closed"][0]:
            reset = without_derivative + self.zero * (state["reset"] - without_derivative)
        else:  # as if this law had made the last move, which makes the transfer bumpless
            reset = without_derivative - self.zero * self.gain * state["error"]
        derivative = self.derivative_pole * state["derivative"]
        derivative = derivative - self.derivative_gain * (cv - state["cv"])
        return {
            "cv": cv,
            "error": setpoint - cv,
            "reset": reset,
            "derivative": derivative if closed else np.zeros(len(cv)),
            "closed": np.array([float(closed)]),
        }

    def output(self, state: State) -> Array:
        return self.gain * state["error"] + state["reset"] + state["derivative"]

    @staticmethod
    def retuned(state: State) -> State:
        """The next scan works out the reset that carries on from the last move."""
        return {**state, "closed": np.zeros(1), "derivative": np.zeros(len(state["cv"]))}


class ResetFeedbackLaw(Law):
    """A law whose moves come from a `ResetFeedback`, behind a decoupler or not."""

    incremental = has_bias = True
    _pid: ResetFeedback
    _coupling: Array  # from the MVs to the PIs' outputs
    _decoupler: Array  # and back

    def wanted(self, state: State) -> Array:
        return self._decoupler @ self._pid.output(state)

    def wanting(self, state: State, mv: Array) -> State:
        return {**state, "reset": state["reset"] + self._coupling @ mv - self._pid.output(state)}
