"""Model algorithmic control (Richalet and others, 1978) and its linear-quadratic form, MAC-LQC,
both extended to dead time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from controller.laws.analysis import ClosedLoop
from controller.laws.defaults import (
    SLOWER,
    first_calm,
    pole_of,
    require_settling,
    require_single,
    response_time_s,
    tidy,
)
from controller.laws.interface import (
    Decision,
    DesignError,
    Forecast,
    Law,
    Limits,
    Problem,
    Sample,
    State,
)
from controller.laws.internal_model import InternalModel, held_outputs
from controller.laws.keys import Kind, key
from controller.models.responses import leading_gain, pulse_response, settling_time_s, step_response
from controller.models.sampling import whole_delay, without_delay
from controller.models.transfer import Array, Channel, PulseResponse

_LONGEST = 2000  # terms of a series, and periods of a horizon
_FORECAST_PERIODS = 60  # beyond the dead time
# What a series' noise adds to its frequency response, as a share of the gain.
_MOST_NOISE, _FEWEST_TO_JUDGE = 0.04, 20


@dataclass(frozen=True)
class MacTuning:
    filter_time_s: float | None = key(
        Kind.DURATION, "time constant of the path to the setpoint; 0 s is a step", low=0
    )
    prediction_horizon: int | None = key(
        Kind.COUNT,
        "periods after the dead time over which one move is fitted",
        low=1,
        high=_LONGEST,
    )
    lq_weight: float | None = key(
        Kind.NUMBER,
        "weight on the MV; giving it selects MAC-LQC",
        low=0,
        redefines=("prediction_horizon",),
    )
    series_length: int | None = key(
        Kind.COUNT, "terms of the model kept after the dead time", low=1, high=_LONGEST
    )


class _Mac(Law):
    """What both forms share: the MV is linear in the target and in the model's states."""

    _model: InternalModel
    _from_target: float
    _from_model: Array
    _from_upset: Array

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        return self._model.start(sample) | {"setpoint": sample.cv}

    def observe(self, state: State, sample: Sample) -> State:
        return self._model.observe(state, sample)[0] | {"setpoint": sample.setpoint}

    def decide(self, state: State, limits: Limits) -> Decision:
        move = self._from_target * (state["setpoint"] - state["load"])
        move = move + self._from_model @ state["model"] + self._from_upset @ state["upset"]
        return Decision((state["rest"][:1] + move).clip(limits.next_low, limits.next_high))

    def adopt(self, previous: Law, state: State) -> State | None:
        return state if isinstance(previous, _Mac) and self._model.fits(previous._model) else None

    def carry(self, previous: Law, state: State) -> State:
        assert isinstance(previous, _Mac)
        return self._model.carry(previous._model, state)

    def forecast(self, state: State, limits: Limits) -> Forecast:
        """The law run on against its own model, with the load and the DVs as they are now."""
        delay = whole_delay(self.problem.model.from_mv[0][0], self.problem.period_s)
        dv = self._model.last_dv(state)
        stale, cvs, mvs = np.zeros(1, dtype=bool), [], []
        for _ in range(delay + _FORECAST_PERIODS):
            mv = self.decide(state, limits).mv
            state = self.observe(state, Sample(state["load"], stale, state["setpoint"], mv, dv))
            cvs.append(self._model.estimate(state))
            mvs.append(mv)
            reach = mv - limits.max_step, mv + limits.max_step
            limits = limits._replace(
                next_low=limits.low.clip(*reach), next_high=limits.high.clip(*reach)
            )
        return Forecast(np.array(cvs), np.array(mvs))


class Mac(_Mac):
    """Fits one move, then held, to a first-order path from the CV predicted at the end of the dead
    time to the setpoint. A horizon of 1 is the classic one-step law."""

    def __init__(self, problem: Problem, tuning: MacTuning) -> None:
        assert tuning.filter_time_s is not None
        assert tuning.prediction_horizon is not None
        self.problem, self.tuning = problem, tuning
        channel, period_s = _channel(problem, tuning), problem.period_s
        self._model = model = InternalModel(problem, [[channel]])
        delay, horizon = whole_delay(channel, period_s), tuning.prediction_horizon
        steps = step_response(channel, period_s, delay + horizon)[delay:]
        if not steps.any():
            raise DesignError(
                "the model does not respond within the horizon: lengthen it", "prediction_horizon"
            )
        fit = steps / (steps @ steps)
        remaining = float(
            fit @ pole_of(tuning.filter_time_s, period_s) ** np.arange(1, horizon + 1)
        )
        weights = np.append(remaining, -fit)  # on the free response, from the dead time's end

        def weighted(outputs: Iterator[Array]) -> Array:
            rows = islice(outputs, delay, None)
            return np.asarray(sum(w * row[0] for w, row in zip(weights, rows, strict=False)))

        self._from_target = float(fit.sum()) - remaining
        self._from_model = weighted(held_outputs(model.moves))
        self._from_model[model.moves.history_at[0]] += 1  # the move adds to the last MV
        self._from_upset = weighted(held_outputs(model.upsets)) if model.upsets else np.zeros(0)


class MacLqc(_Mac):
    """u(k) = sum_i K_i u(k-i) + (1 - sum_i K_i) (setpoint - load) / gain.

    K minimises the sum of ((1 - alpha q^-1) y)^2 + lq_weight u^2. The Riccati equation of that
    problem is solved by 1 - sum_i K_i q^-i being the stable factor of the cost's spectrum.
    """

    def __init__(self, problem: Problem, tuning: MacTuning) -> None:
        assert tuning.filter_time_s is not None
        assert tuning.lq_weight is not None
        self.problem, self.tuning = problem, tuning
        channel, period_s = _channel(problem, tuning), problem.period_s
        delay = whole_delay(channel, period_s)
        count = tuning.series_length or min(2 * _settling_periods(channel, period_s), _LONGEST)
        series = pulse_response(channel, period_s, delay + count)[delay:]
        # The last term stands for all that follow, so that the cut adds no zeros of its own.
        series[-1] += leading_gain(channel) - series.sum()
        cost = np.convolve(series, (1, -pole_of(tuning.filter_time_s, period_s)))
        gains = -_stable_factor(cost, tuning.lq_weight)[1:]
        recent = PulseResponse(tuple(gains), period_s)
        self._model = model = InternalModel(problem, [[channel]], extra=[[recent]])
        self._from_target = (1 - gains.sum()) / leading_gain(channel)
        # A copy: a strided view would sum in another order than it does once pickled.
        self._from_model = next(held_outputs(model.moves))[1].copy()
        ahead = delay + 1 + min(round(tuning.filter_time_s / period_s), _LONGEST)
        self._from_upset = -self._from_target * model.upset_ahead([ahead])[0]


def design(problem: Problem, tuning: MacTuning) -> Law:
    require_single(problem, "mac")
    require_settling(problem, "mac")
    if tuning.lq_weight is not None and (tuning.prediction_horizon or 1) > 1:
        raise DesignError(
            "MAC-LQC has an endless horizon: omit prediction_horizon, or omit lq_weight",
            "prediction_horizon",
        )
    if not leading_gain(_channel(problem, tuning)):
        raise DesignError("so short a series has no gain: lengthen it", "series_length")
    if tuning.lq_weight is None and not tuning.prediction_horizon:
        _require_little_noise(problem.model.from_mv[0][0])
    if tuning.filter_time_s is not None:
        return _with_filter(problem, tuning)
    time_s = response_time_s(problem, 0, problem.model.from_mv[0][0])
    filters = [replace(tuning, filter_time_s=tidy(factor * time_s)) for factor in SLOWER]
    designs = (_with_filter(problem, keys) for keys in filters)
    return first_calm(designs, "mac", tuning != MacTuning())


def _require_little_noise(channel: Channel) -> None:
    """The path starts from the model's own output, so a series' noise is fed back. On the model
    that looks calm, but the plant has no such noise to cancel it."""
    if not isinstance(channel, PulseResponse) or len(channel.terms) < _FEWEST_TO_JUDGE:
        return
    terms = np.array(channel.terms)
    # The median size of white noise's second difference is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(terms[len(terms) // 2 :]))) / 1.65
    if noise * math.sqrt(len(terms)) > _MOST_NOISE * abs(terms.sum()):
        raise DesignError(
            "mac would feed back the noise in this measured series, which can make it unstable on"
            ' the real plant: smooth the series, or use type = "imc"'
        )


def _with_filter(problem: Problem, tuning: MacTuning) -> Law:
    if tuning.lq_weight is not None:
        return MacLqc(problem, tuning)
    if tuning.prediction_horizon:
        return Mac(problem, tuning)
    # The shortest horizon that neither diverges nor rings. A long one always tends to both.
    longest = min(4 * _settling_periods(problem.model.from_mv[0][0], problem.period_s), _LONGEST)
    horizon = 1
    while True:
        law = Mac(problem, replace(tuning, prediction_horizon=horizon))
        if horizon >= longest or _is_smooth(law):
            return law
        horizon = min(math.ceil(1.5 * horizon), longest)


def _is_smooth(law: Mac) -> bool:
    """Whether a setpoint step takes the MV to its end by little more than one kick and return."""
    loop = ClosedLoop(law)
    if not loop.stable:
        return False
    period_s = law.problem.period_s
    count = min(2 * _settling_periods(law.problem.model.from_mv[0][0], period_s), 400) + 10
    mv = loop.steps("setpoint", count).mv[:, 0, 0]
    peak = np.abs(mv).max()
    final = abs(1 / leading_gain(law.problem.model.from_mv[0][0]))
    one_step = law.tuning.prediction_horizon == 1
    travel = np.abs(np.diff(mv, prepend=0)).sum()
    return bool(travel <= 2.5 * peak and (one_step or peak <= 8 * final))


def _channel(problem: Problem, tuning: MacTuning) -> Channel:
    channel, period_s = problem.model.from_mv[0][0], problem.period_s
    if tuning.series_length is None:
        return channel
    count = whole_delay(channel, period_s) + tuning.series_length
    return PulseResponse(tuple(pulse_response(channel, period_s, count)), period_s)


def _settling_periods(channel: Channel, period_s: float) -> int:
    return math.ceil(settling_time_s(without_delay(channel)) / period_s) + 1


def _stable_factor(series: Array, weight: float) -> Array:
    """The monic, minimum-phase d with |d|^2 proportional to |series|^2 + weight, by cepstrum."""
    count = 2 ** math.ceil(math.log2(max(32 * len(series), 4096)))
    spectrum = np.abs(np.fft.rfft(series, count)) ** 2 + weight
    cepstrum = np.fft.irfft(np.log(np.maximum(spectrum, 1e-16 * spectrum.max())))
    cepstrum[0] = cepstrum[count // 2 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[: len(series)]
