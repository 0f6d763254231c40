"""The steady state to aim at: zones and setpoints by priority, then costs, then ideal values."""

from typing import NamedTuple

import numpy as np

from controller.laws.interface import Economics, Limits
from controller.laws.predictive.cost import Cost
from controller.laws.predictive.curved_costs import CurvedCosts
from controller.laws.predictive.economics import Freedom, net_cost
from controller.laws.predictive.targets import Targets
from controller.models.transfer import Array, Flags

# The order within one priority. A zone is a limit, so it comes before a setpoint. Of each kind, an
# integrating CV comes first: its share of a compromise would be a drift without end.
_ZONE, _SETPOINT, _IDEAL, _RANKS_PER_PRIORITY = 0, 2, 4, 5


class Ranked(NamedTuple):
    """What the ranked goals come to. Moves and changes are from where things would settle now."""

    moves: dict[int, Array]  # of the MVs, by rank; see Targets.attain
    # The rest are per goal.
    low: Array
    high: Array
    least: Array  # the same bounds as changes; for an integrating CV, of its slope
    most: Array
    change: Array
    miss: Array
    lost: Flags

    @property
    def move(self) -> Array:
        return self.moves[max(self.moves)]


class Optimum(NamedTuple):
    ranked: Ranked
    cheapest: Array  # the MVs' move once costs have had their say
    move: Array  # and then ideal values
    cost: Array  # per unit of each MV, with its effect on the CVs' costs


def optimising_limits(limits: Limits) -> tuple[Array, Array]:
    """Between which costs and ideal values may move the MVs. A test is how a range is extended."""
    if limits.dither or not (limits.economics and limits.economics.model_range):
        return limits.low, limits.high
    low, high = limits.economics.model_range
    return low.clip(limits.low, limits.high), high.clip(limits.low, limits.high)


class Goals:
    """A goal is a range for one signal. There is one for each CV, in order; then one for each zone
    beside a setpoint; then one for each ideal value that has a priority."""

    def __init__(
        self,
        cost: Cost,
        in_service: Flags,
        ideal_priority: tuple[int, ...] = (),
        failed: tuple[int, ...] = (),
    ) -> None:
        """The `failed` CVs are out of service, but their goals still come before the costs."""
        self.cost, problem, prediction = cost, cost.problem, cost.prediction
        cvs, mvs = cost.gains.shape
        beside = np.flatnonzero(~cost.zoned & (cost.zone_priority > 0))
        self._ideals = ideals = np.flatnonzero(ideal_priority)
        self.signal = signal = np.concatenate((np.arange(cvs), beside, cvs + ideals))
        self.is_ideal = signal >= cvs
        self.is_zone = np.concatenate((cost.zoned, signal[cvs:] < cvs))
        self.is_setpoint = ~self.is_zone & ~self.is_ideal
        self.integrating = np.append(cost.integrating, np.zeros(mvs, dtype=bool))[signal]
        self.gains = np.vstack((cost.gains, np.eye(mvs)))[signal]
        self.mv_span = np.array(problem.mv_span)
        self.span = np.concatenate((problem.cv_span, problem.mv_span))[signal]

        # A slope counts by what it adds up to over the horizon.
        horizon = np.where(self.integrating, prediction.time.max(), 1.0)
        self._negligible = 1e-6 * self.span / horizon
        on_cvs = np.sqrt(np.bincount(prediction.cv, cost.on_error**2))
        weights = np.concatenate((on_cvs, 1 / self.mv_span))[signal] * horizon
        own = np.where(cost.zoned, cost.zone_priority, cost.priority)
        ranked_ideals = np.array(ideal_priority, dtype=int)[ideals]
        priority = np.concatenate((own, cost.zone_priority[beside], ranked_ideals))
        controlled, predicted = (weights > 0) & (priority > 0), np.isin(signal, failed)
        self.served = controlled & np.append(in_service, np.ones(mvs, dtype=bool))[signal]
        self.used = self.served | (controlled & predicted)
        self.first_priority = priority[self.served].min(initial=priority.max())
        priority = priority + priority.max() * predicted
        kind = np.select([self.is_zone, self.is_setpoint], [_ZONE, _SETPOINT], _IDEAL)
        self.rank = _RANKS_PER_PRIORITY * priority + kind + ~(self.integrating | self.is_ideal)
        weights = np.where(self.used, weights, 1.0)
        self.targets = Targets(self.gains, weights, self.rank.tolist(), self.used)
        self._rows = np.vstack((np.eye(mvs), self.gains))

    def rank_of_zones(self, priority: int) -> int:
        """The last rank that the zones of this priority have."""
        return _RANKS_PER_PRIORITY * priority + _SETPOINT - 1

    def needed(self, state: Array, limits: Limits) -> Ranked:
        """What to do at once: for the filtered setpoints, and with no move to an ideal value."""
        at = self.cost.layout
        return self._ranked(state, limits, state[at.reference], state[at.mv])

    def optimum(self, state: Array, limits: Limits, needed: Ranked | None = None) -> Optimum:
        """Where it all ends. `needed`, if it is at hand, saves a solve when nothing differs."""
        at, economics = self.cost.layout, limits.economics
        setpoint, mv = state[at.setpoint], state[at.mv]
        cvs = slice(len(setpoint))
        dither = limits.dither.target - limits.dither.centre if limits.dither else 0.0
        filtering = np.abs(setpoint - state[at.reference]) > 1e-9 * self.span[cvs]
        if needed is None or len(self._ideals) or (filtering & self.is_setpoint[cvs]).any():
            ideal = economics.ideal + dither if economics else mv
            ranked = self._ranked(state, limits, setpoint, ideal)
        else:
            # The filter may stay a hair from the setpoint, and that is not the value to publish.
            point = setpoint.take(self.signal, mode="clip")
            low, high = np.where(self.is_setpoint, point, (needed.low, needed.high))
            ranked = needed._replace(low=low, high=high)
        no_cost = np.zeros(len(mv))
        if not limits.has_aims:
            return Optimum(ranked, ranked.move, ranked.move, no_cost)

        freedom = self._freedom(ranked, ranked.move, limits.low - mv, limits.high - mv)
        if limits.dither:
            # Loads may since have put the centre out of reach, which would swallow the dither.
            centre = freedom.nearer(ranked.move, limits.dither.centre - mv, no_cost)
            move = freedom.nearer(centre, centre + dither, no_cost)
            return Optimum(ranked, move, move, no_cost)
        assert economics
        start = ranked.move
        if economics.model_range:
            down, up = (end - mv for end in optimising_limits(limits))
            # An MV that a zone or a setpoint took beyond its range comes back when it can.
            if (start != (within := start.clip(down, up))).any():
                start = freedom.nearer(start, within, no_cost)
            freedom = self._freedom(ranked, start, down, up)
        ideal = np.where(economics.ideal_priority, np.nan, economics.ideal - mv)
        prices = np.concatenate((self.cv_cost(economics, limits), economics.mv_cost))
        gains = self.cost.gains
        if economics.units:
            rest = np.concatenate((self.cost.final @ state, mv))
            costs = CurvedCosts(economics.units, prices, rest, gains, self.mv_span)
            return Optimum(ranked, *costs.optimum(freedom, start, ideal))
        cost = net_cost(prices, gains)
        cheapest = freedom.cheaper(start, cost)
        return Optimum(ranked, cheapest, freedom.nearer(cheapest, ideal, cost), cost)

    def _freedom(self, ranked: Ranked, start: Array, down: Array, up: Array) -> Freedom:
        lower = np.concatenate((down, np.where(self.used, ranked.least, -np.inf)))
        upper = np.concatenate((up, np.where(self.used, ranked.most, np.inf)))
        return Freedom(self._rows, lower, upper, start, self.mv_span)

    def cv_cost(self, economics: Economics, limits: Limits) -> Array:
        """A CV that an operator has taken out does not count. One that has failed is predicted."""
        counts = limits.cv_in_service.copy()
        counts[list(limits.cv_failed)] = True
        return np.asarray(economics.cv_cost * (counts & ~self.cost.integrating))

    def given_up(self, ranked: Ranked) -> tuple[str, ...]:
        """The zone limits that cannot be held."""
        limit = np.where(ranked.miss > 0, ranked.high, ranked.low)
        names = self.cost.problem.model.cvs
        return tuple(
            f"{names[self.signal[goal]]} {'high' if ranked.miss[goal] > 0 else 'low'}"
            for goal in np.flatnonzero(
                ranked.lost & self.is_zone & self.served & np.isfinite(limit)
            )
        )

    def _ranked(self, state: Array, limits: Limits, setpoint: Array, ideal: Array) -> Ranked:
        mv = state[self.cost.layout.mv]
        point = np.concatenate((setpoint, ideal))[self.signal]
        low = np.where(self.is_zone, limits.zone_low.take(self.signal, mode="clip"), point)
        high = np.where(self.is_zone, limits.zone_high.take(self.signal, mode="clip"), point)
        final = np.concatenate((self.cost.final @ state, mv))[self.signal]
        # An integrating CV can be brought anywhere, provided that it can be brought to a stop.
        least = np.where(self.integrating, 0.0, low) - final
        most = np.where(self.integrating, 0.0, high) - final
        moves = self.targets.attain(least, most, limits.low - mv, limits.high - mv)
        change = self.gains @ moves[max(moves)]
        miss = change - np.clip(change, least, most)
        lost = np.abs(miss) > self.targets.noise(least, most, miss) + self._negligible
        return Ranked(moves, low, high, least, most, change, miss, lost)
