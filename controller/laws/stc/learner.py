"""What the self-tuner learns from, and what it keeps across a restart or a retune."""

import numpy as np

from controller.laws.interface import DesignError, Problem, State
from controller.laws.stc.estimator import Estimate, Estimator
from controller.laws.stc.history import History
from controller.laws.stc.predictor import Predictor
from controller.laws.stc.supervisor import Supervisor
from controller.laws.stc.tuning import StcTuning
from controller.models.transfer import Array

# By default the model counts for as much as one sample that moves the CV by this share of its span.
_PRIOR_SHARE = 0.005
# The classic form's bias follows a load at this rate, per period, while all else is held.
_BIAS_RATE = 0.2
_NOTHING = np.zeros(0)


class Learner:
    """Adds these entries to the law's state:

    theta, upper, diagonal    the Estimate
    smooth    `past` less `mean`, low-passed once and twice
    watch     the supervisor's memory
    blind     periods until the regressor holds only CVs that were measured
    reading   the last CV
    trusted   the Estimate, flattened, from before the CV began to repeat itself; or empty
    """

    def __init__(
        self, problem: Problem, tuning: StcTuning, history: History, q0: float, rate: float
    ) -> None:
        """`rate` is that of the law's means: 0 for the classic form, which has a bias instead."""
        self._tuning, self._history, self._rate = tuning, history, rate
        self._predictor = predictor = history.predictor
        effect = float(np.abs(np.cumsum(predictor.prior[predictor.g])).max())
        variances = _variances(predictor, tuning.covariance, problem.cv_span[0], effect)
        if rate:
            variances[-1] = 0.0
        bounds = _bounds(predictor, q0, effect)
        self._estimator = Estimator(variances, tuning.forgetting or 1.0, *bounds)
        pace = rate or _BIAS_RATE
        fading = 1 / (3 / pace + predictor.ahead)
        depth = predictor.ahead - 1 + predictor.sizes[1]
        self._supervisor = Supervisor(
            effect, pace, fading, depth, problem.mv_span[0], learns_loads=not rate
        )
        self._dead_zone = (tuning.dead_zone or 0.0) * abs(predictor.output.gain)
        # Sensor noise in the regressor biases the estimates, unless a noise model accounts for it.
        self._smoothing = 1 - (1 - rate) ** 2 if rate and not tuning.noise_order else 1.0

    def start(self, earlier: State | None) -> dict[str, Array]:
        prior = self._predictor.prior
        if earlier is not None and np.shape(earlier.get("theta", ())) == prior.shape:
            estimate = self._resumed(earlier)
        else:
            estimate = self._estimator.first(prior)
        return self._entries(estimate) | {"watch": self._supervisor.start(), "blind": np.zeros(1)}

    def adopt(self, previous: "Learner", state: State) -> dict[str, Array]:
        was, now = previous._tuning, self._tuning
        if (was.output_weight, was.noise_order) != (now.output_weight, now.noise_order):
            return self.rescaled(previous, state)
        estimate = self._resumed(state)
        if was.covariance != now.covariance:
            estimate = self._estimator.first(estimate.theta)
        return self._entries(estimate)

    def rescaled(self, previous: "Learner", state: State) -> dict[str, Array]:
        """Coefficients mean something else under another P or model, but the gain carries over."""
        theta = self._predictor.prior.copy()
        theta[self._predictor.g] *= previous._predictor.gain_ratio(state["theta"])
        estimate = self._estimator.first(self._estimator.admissible(theta, self._predictor.prior))
        return self._entries(estimate)

    def learn(self, state: State, mv: float, cv: Array, fresh: bool) -> dict[str, Array]:
        """The entries that change."""
        if not self._tuning.adapt or self._tuning.covariance == 0:
            return {}
        theta, centred = state["theta"], state["past"] - state["mean"]
        regressor, error = self._regression(theta, centred)
        blind = max(state["blind"][0] - 1, 0) if fresh else self._history.mv
        # A sensor is known to be frozen only after a while. What it taught till then is undone.
        repeats = fresh and "reading" in state and state["reading"][0] == cv[0]
        trusted = state.get("trusted", _NOTHING)
        new = {"blind": np.array([float(blind)]), "reading": cv}
        new["trusted"] = trusted if repeats else _NOTHING
        if trusted.size and not fresh:
            rows = trusted.reshape(-1, len(theta))
            new |= Estimate(rows[0], rows[1:-1], rows[-1])._asdict()
        usable, excited = not blind and abs(error) >= self._dead_zone, True
        if self._tuning.supervise:
            new["watch"], excited = self._supervisor.watch(state["watch"], mv, error)
        if self._smoothing < 1:
            once, twice = state["smooth"]
            once = once + self._smoothing * (centred - once)
            twice = twice + self._smoothing * (once - twice)
            new["smooth"] = np.array((once, twice))
            regressor, error = self._regression(theta, twice)

        if usable and excited:
            was = Estimate(theta, state["upper"], state["diagonal"])
            if repeats and not trusted.size:
                new["trusted"] = np.vstack(was).ravel()
            new |= self._estimator.update(was, regressor, error)._asdict()
            _stabilise(new["theta"][self._predictor.c])
        elif usable and not self._rate:
            new["theta"] = np.append(theta[:-1], theta[-1] + _BIAS_RATE * error)
        return new

    def _entries(self, estimate: Estimate) -> dict[str, Array]:
        smooth = np.zeros((2, self._history.size))
        return estimate._asdict() | {"smooth": smooth, "trusted": _NOTHING}

    def _regression(self, theta: Array, signals: Array) -> tuple[Array, float]:
        regressor = np.append(self._history.regressor_then(signals), 1.0)
        return regressor, self._history.weighted_cv(signals) - float(theta @ regressor)

    def _resumed(self, state: State) -> Estimate:
        """An earlier estimate, within this law's bounds. Its bias belonged to other means."""
        theta = self._estimator.admissible(state["theta"], self._predictor.prior)
        diagonal = np.where(state["diagonal"] > 0, state["diagonal"], np.inf)
        diagonal = np.minimum(diagonal, self._estimator.variances)
        return Estimate(np.append(theta[:-1], 0.0), state["upper"], diagonal)


def _variances(predictor: Predictor, given: float | None, cv_span: float, effect: float) -> Array:
    if given is not None:
        return np.full(predictor.size, float(given))
    variances = np.full(predictor.size, (_PRIOR_SHARE * cv_span) ** -2)
    variances[predictor.f] *= 0.1  # lags change less than gains do
    variances[predictor.g] *= (effect / predictor.output.gain) ** 2 / predictor.sizes[1]
    variances[predictor.c] /= predictor.output.gain**2
    variances[-1] = 1.0
    return variances


def _bounds(predictor: Predictor, q0: float, effect: float) -> tuple[Array, Array]:
    """G0 + Q0, by which the law divides, and both parts of the plant's gain G(1) / (C(1) P(1) -
    F(1)) keep their signs and a share of their size."""
    weight = predictor.output.gain
    normals, constants = np.zeros((3, predictor.size)), np.array([q0, 0.0, weight])
    normals[0, predictor.g.start] = normals[1, predictor.g] = 1.0
    normals[2, predictor.f], normals[2, predictor.c] = -1.0, weight
    values = normals @ predictor.prior + constants
    if abs(values[0]) <= 1e-12 * effect:
        raise DesignError("the weight cancels the effect of a move: change it", "input_weight")
    signs = np.sign(values)
    return normals * signs[:, None], signs * (np.array([0.2, 0.1, 0.1]) * values - constants)


def _stabilise(noise: Array) -> None:
    """The predictions run through 1 / C, so its roots are kept inside the unit circle."""
    while np.abs(noise).sum() > 0.95 and np.abs(np.roots([1, *noise])).max() > 0.95:
        noise *= 0.9
