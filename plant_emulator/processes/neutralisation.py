"""Acid, buffer and base neutralising each other in a stirred tank.

From Henson and Seborg, Adaptive nonlinear control of a pH neutralization process, 1994. The state
is the level, the reaction invariants Wa (charge) and Wb (carbonate), and the probe's reading.
Units are cm, s, mL/s and mol/L.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from plant_emulator.processes.linear import Array
from plant_emulator.processes.ode import History, SteppedProcess, runge_kutta

BASE, ACID, BUFFER = 15.55, 16.6, 0.55
PROBE_DELAY_S, PROBE_LAG_S = 10.0, 15.0

_INVARIANTS = ((-3.05e-3, 5e-5), (3e-3, 0.0), (-3e-2, 3e-2))  # of the base, acid and buffer
_AREA = 207.0
_VALVE, _VALVE_EXPONENT, _VALVE_DEPTH = 4.59, 0.607, 11.5
_PK1, _PK2 = 6.35, 10.25
# The outlet stands this high, so the tank never empties. With it, the largest flow (which only a
# load can reach) keeps the contents from turning over faster than a step can follow.
_LOWEST_LEVEL, _LARGEST_FLOW = 1.0, 100.0


def ph_of(charge: float, carbonate: float) -> float:
    def imbalance(ph: float) -> float:
        acid, alkaline = 10 ** (_PK1 - ph), 10 ** (ph - _PK2)
        ions = carbonate * (1 + 2 * alkaline) / (1 + acid + alkaline)
        return float(charge + 10 ** (ph - 14) - 10**-ph + ions)

    return float(brentq(imbalance, 0, 14, xtol=1e-11))


def _feed(flows: Sequence[float]) -> tuple[float, float, float]:
    """The total flow, and the flow of each invariant."""
    total = charge = carbonate = 0.0
    for given, (wa, wb) in zip(flows, _INVARIANTS, strict=True):
        flow = min(max(given, 0.0), _LARGEST_FLOW)
        total, charge, carbonate = total + flow, charge + flow * wa, carbonate + flow * wb
    return total, charge, carbonate


def rest_state() -> tuple[float, float, float, float]:
    total, charge, carbonate = _feed((BASE, ACID, BUFFER))
    level = (total / _VALVE) ** (1 / _VALVE_EXPONENT) - _VALVE_DEPTH
    return level, charge / total, carbonate / total, ph_of(charge / total, carbonate / total)


class NeutralisationTank(SteppedProcess):
    """Inputs: the flows of base, acid and buffer. Outputs: pH, level."""

    step_s = 1.0

    def __init__(self) -> None:
        state = rest_state()
        super().__init__(state, (BASE, ACID, BUFFER))
        self._probe = History(state[-1], PROBE_DELAY_S)

    def _slope(self, time_s: float, state: Array) -> Array:
        level, charge, carbonate, reading = state.tolist()
        level = max(level, _LOWEST_LEVEL)
        total, charge_in, carbonate_in = _feed(self.inputs)
        filling = total - _VALVE * (level + _VALVE_DEPTH) ** _VALVE_EXPONENT
        return np.array(
            (
                filling / _AREA,
                (charge_in - total * charge) / (_AREA * level),
                (carbonate_in - total * carbonate) / (_AREA * level),
                (ph_of(charge, carbonate) - reading) / PROBE_LAG_S,
            )
        )

    def step(self, time_s: float, state: Array, step_s: float) -> Array:
        after = runge_kutta(self._slope, time_s, state, step_s)
        after[0] = max(after[0], _LOWEST_LEVEL)
        return after

    def remember(self, time_s: float, step_s: float, before: Array, after: Array) -> None:
        slopes = [float(self._slope(time_s, state)[-1]) for state in (before, after)]
        self._probe.add(time_s, step_s, (float(before[-1]), float(after[-1])), slopes)

    def measure(self, time_s: float, state: Array) -> Sequence[float]:
        return self._probe.at(time_s - PROBE_DELAY_S), float(state[0])
