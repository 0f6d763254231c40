"""The nonlinear blending tank of Smillie (1984), as a plant for `cases.run`.

Time is in minutes, the MV is normalised (-5 closes the valve) and the CV is a deviation.
"""

import math

import numpy as np

from tests.support.cases import lag, model_of
from tests.support.linear_plant import SUBSTEPS

PERIOD = 0.5
CLOSED = -5.0

_PIPE, _SLOPE, _CONE_HEIGHT, _SENSOR_DISTANCE = 0.02, 0.7, 0.5, 8.0
_FLOW_1, _FEED_1, _FEED_2 = 0.0005, 20.0, 50.0
_STEPS_PER_SUBSTEP = 6
_STEP_S = 60 * PERIOD / SUBSTEPS / _STEPS_PER_SUBSTEP


def _radius(level):
    return _PIPE + _SLOPE * min(level, _CONE_HEIGHT)


def _volume(level):
    cone = math.pi * (_radius(level) ** 3 - _PIPE**3) / (3 * _SLOPE)
    return cone + math.pi * _radius(level) ** 2 * max(level - _CONE_HEIGHT, 0)


def _velocity(level):
    return math.sqrt(0.9 * level)


def _outflow(level):
    return math.pi * _PIPE**2 * _velocity(level)


def _mix(level):
    return (_FLOW_1 * _FEED_1 + (_outflow(level) - _FLOW_1) * _FEED_2) / _outflow(level)


class Tank:
    """At rest at `level`, in metres. `model` is its linearisation there, without the delay."""

    def __init__(self, level, transport_delay=False):
        self.cv, self.mv = np.zeros(1), np.zeros(1)
        self._delayed = transport_delay
        self._flow_2 = _outflow(level) - _FLOW_1
        self._rest = _mix(level)
        self._state = np.array([level, self._rest])
        self._past = [self._rest]
        gain, lag_s = self.linearised(level)
        self.model = model_of(lag(gain, lag_s / 60))

    @property
    def level(self):
        return self._state[0]

    def cv_at_rest(self, level):
        return _mix(level) - self._rest

    def linearised(self, level):
        """The gain, and the lag in seconds, at rest at a level."""
        gain = 0.2 * self._flow_2 * (_FEED_2 - _mix(level)) / _outflow(level)
        return gain, _volume(level) / _outflow(level)

    def advance(self, mv, dv):
        flow_2, readings = self._flow_2 * (1 + 0.2 * mv[0]), []
        for _ in range(SUBSTEPS):
            for _ in range(_STEPS_PER_SUBSTEP):
                self._runge_kutta(flow_2)
            ago = _SENSOR_DISTANCE / _velocity(self._state[0]) / _STEP_S * self._delayed
            recent = self._past[:-60:-1]
            readings.append([np.interp(ago, range(len(recent)), recent) - self._rest])
        return np.array(readings)

    def _runge_kutta(self, flow_2):
        def change(state):
            level, mix = state.tolist()
            rising = (_FLOW_1 + flow_2 - _outflow(level)) / (math.pi * _radius(level) ** 2)
            mixing = (_FLOW_1 * (_FEED_1 - mix) + flow_2 * (_FEED_2 - mix)) / _volume(level)
            return np.array([rising, mixing]) * _STEP_S

        first = change(self._state)
        second = change(self._state + first / 2)
        third = change(self._state + second / 2)
        self._state += (first + 2 * second + 2 * third + change(self._state + third)) / 6
        self._past.append(self._state[1])
