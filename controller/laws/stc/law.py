"""Each scan: update the predictor p of P y(k + D), then solve p + Q u = R setpoint for the MV."""

from dataclasses import replace

import numpy as np

from controller.laws.defaults import pole_of
from controller.laws.interface import Decision, Law, Limits, Problem, Sample, State
from controller.laws.internal_model import InternalModel
from controller.laws.stc.history import History
from controller.laws.stc.learner import Learner
from controller.laws.stc.predictor import Predictor, UnitFilter
from controller.laws.stc.tuning import StcTuning
from controller.models.responses import any_integrates
from controller.models.sampling import Arma
from controller.models.transfer import Array

# How fast the classic form follows the operating point outside auto, per period.
_OPEN_RATE = 0.2


class SelfTuner(Law):
    """Signals are deviations from the start. Besides the model's and the learner's, the state has:

    past    the History
    mean    `past` low-passed. Predicting and learning work on the difference, so that neither
            the operating point nor a load bears on the estimates
    free    the prediction, and what the law must still make up, were the next MV zero
    trim    what balances the law at the operating point from which it entered auto
    drift   on an integrating plant only: the load's change per period, and the periods since it
            was measured
    """

    def __init__(self, problem: Problem, tuning: StcTuning, model: Arma) -> None:
        assert tuning.output_weight is not None
        assert tuning.input_weight is not None
        assert tuning.setpoint_weight is not None
        self.problem, self.tuning = problem, tuning
        self._p = p = UnitFilter(tuning.output_weight)
        self._q, self._r = UnitFilter(tuning.input_weight), UnitFilter(tuning.setpoint_weight)
        self.predictor = Predictor(model, p, tuning.noise_order or 0)
        self._history = History(self.predictor, self._q, self._r)
        self._q0 = self._q.num[0] / self._q.den[0]
        self.has_bias = bool(self._q.gain) or not np.isclose(p.gain, self._r.gain)
        offset_s = tuning.offset_time_s
        self._rate = 1 - pole_of(offset_s, problem.period_s) if offset_s else 0.0
        self._learner = Learner(problem, tuning, self._history, self._q0, self._rate)
        # The fixed model bridges missing CVs and accounts for the DVs.
        self._model = InternalModel(problem)
        self._integrates = any_integrates(problem.model.from_mv)
        # Feedforward looks ahead by the loop's lag. Rounding that would give a level an offset.
        ahead, part = divmod(min(max(self.predictor.ahead + p.lead - self._r.lead, 0), 1000), 1)
        before, after = (self._model.upset_ahead([int(ahead) + k])[0] for k in (0, 1))
        self._feedforward = before + part * (after - before)

    def start(self, sample: Sample, earlier: State | None = None) -> State:
        rest = np.zeros(self._history.size)
        own = {
            "cv_rest": sample.cv,
            "past": rest,
            "mean": rest,
            "free": np.zeros(2),
            "trim": np.zeros(1),
        }
        if self._integrates:
            own["drift"] = np.zeros(2)
        return self._model.start(sample) | self._learner.start(earlier) | own

    def observe(self, state: State, sample: Sample) -> State:
        new, response = self._model.observe(state, sample)
        if self._integrates:
            new |= self._drifted(state, new["load"], bool(sample.cv_fresh[0]))
        cv = float((new["load"] + response - state["cv_rest"])[0])  # without the DVs' effect
        mv = float(sample.mv[0] - state["rest"][0])
        setpoint = sample.setpoint[0] - state["cv_rest"][0] - self._feedforward @ new["upset"]
        prediction = state["free"][0] + state["theta"][self.predictor.g.start] * mv
        past = self._history.pushed(
            state["past"], cv, mv, prediction, setpoint if sample.closed else cv
        )
        new = {**state, **new, "past": past}
        new |= self._learner.learn(new, mv, sample.cv, bool(sample.cv_fresh[0]))

        rate = self._rate or (0.0 if sample.closed else _OPEN_RATE)
        new["mean"] = state["mean"] + rate * (past - state["mean"])
        if not sample.closed:
            new["theta"] = np.append(new["theta"][:-1], (1 - rate) * new["theta"][-1])
            new["trim"] = np.array([self._q.gain * mv + (self._p.gain - self._r.gain) * cv])
        new["free"] = self._free(new)
        return new

    def _drifted(self, state: State, load: Array, fresh: bool) -> dict[str, Array]:
        """On a level, a steady load is a ramp. Held while the CV is missing, it would leave the
        MV that balances it looking like a move that must be undone."""
        slope, unseen = state["drift"]
        expected = state["load"] + slope
        if not fresh:
            return {"load": expected, "drift": np.array([slope, unseen + 1])}
        slope += (self._rate or _OPEN_RATE) * (load - expected)[0] / (unseen + 1)
        return {"drift": np.array([slope, 0.0])}

    def _free(self, state: State) -> Array:
        history, past, mean, q, r = self._history, state["past"], state["mean"], self._q, self._r
        regressor = history.regressor_now(past) - history.regressor_then(mean)
        free = state["theta"][:-1] @ regressor + state["theta"][-1] + history.weighted_cv(mean)
        mvs, setpoints = past[history.weighted_mv :], past[history.setpoint :]
        free_qu = q.num[0] * q.over_den(0.0, mvs) + q.num[1:] @ mvs[: len(q.num) - 1]
        wanted = r.num @ setpoints[: len(r.num)] + state["trim"][0]
        return np.array([free, wanted - free - free_qu])

    def decide(self, state: State, limits: Limits) -> Decision:
        return Decision(self.wanted(state).clip(limits.next_low, limits.next_high))

    def wanted(self, state: State) -> Array:
        return np.asarray(state["rest"][:1] + state["free"][1] / self._first_effect(state))

    def wanting(self, state: State, mv: Array) -> State:
        if not self.has_bias:
            return state
        more = (mv - self.wanted(state)) * self._first_effect(state)
        return {**state, "trim": state["trim"] + more, "free": state["free"] + np.append(0.0, more)}

    def adopt(self, previous: Law, state: State) -> State | None:
        """A new model replaces what was learned. New weights keep it."""
        if not (isinstance(previous, SelfTuner) and self._model.fits(previous._model)):
            return None
        if previous.tuning == self.tuning:
            return state
        return self._relaid(previous, {**state, **self._learner.adopt(previous._learner, state)})

    def carry(self, previous: Law, state: State) -> State:
        assert isinstance(previous, SelfTuner)
        new = self._model.carry(previous._model, state)
        new |= self._learner.rescaled(previous._learner, state)
        # Past CVs are stored without the DVs' effect, and the new model changes that effect.
        effect = previous._model.moves.output(state["model"]) + state["load"]
        new["cv_rest"] = state["cv_rest"] + self._model.moves.output(new["model"]) + new["load"]
        new["cv_rest"] -= effect
        if self._integrates:
            balance = previous._model.drift(state) - self._model.drift(new)
            new["drift"] = state["drift"] + np.append(balance, 0.0)
        new = self._relaid(previous, new)
        if not self._rate:  # the classic form's bias stands for the operating point
            wanted = state["free"][1] / previous._first_effect(state)
            new["theta"][-1] += new["free"][1] - wanted * self._first_effect(new)
            new["free"] = self._free(new)
        return new

    def _first_effect(self, state: State) -> float:
        return float(state["theta"][self.predictor.g.start] + self._q0)

    def _relaid(self, previous: "SelfTuner", state: State) -> dict[str, Array]:
        history = self._history
        past = history.relaid(previous._history, state["past"])
        same_means = previous._rate and self._rate
        mean = history.relaid(previous._history, state["mean"]) if same_means else past
        cv, mv = past[0], past[history.mv]
        # Any offset that the old weights had is kept too, unless the new ones can have none.
        trim = state["trim"] + (self._q.gain - previous._q.gain) * mv
        trim += (self._p.gain - previous._p.gain) * cv
        trim -= (self._r.gain - previous._r.gain) * past[history.setpoint]
        if not self.has_bias:
            trim = np.zeros(1)
        new = {**state, "past": past, "mean": mean, "trim": trim}
        return new | {"free": self._free(new)}

    def linearised(self) -> Law:
        return SelfTuner(self.problem, replace(self.tuning, adapt=False), self.predictor.model)
