"""Reads an optimum for the operator: what holds each signal, its price, and why each MV moves."""

import numpy as np

from controller.laws.interface import Limits
from controller.laws.predictive.bounds import ARRIVED, Bounds
from controller.laws.predictive.goals import Goals, Optimum
from controller.laws.predictive.reasons import Reasons
from controller.laws.steady_state import Constraint, Purpose, Reason, SteadyState
from controller.models.transfer import Array


def explained(goals: Goals, optimum: Optimum, state: Array, limits: Limits) -> SteadyState:
    bounds, economics = Bounds(goals, optimum, state, limits), limits.economics
    names, at = goals.cost.problem.model.cvs, goals.cost.layout
    cvs, target = len(names), list(bounds.target)
    constraint, price = [Constraint.NONE] * len(target), [0.0] * len(target)
    for bound, kind in bounds.kind.items():
        if kind and not constraint[signal := bounds.signal[bound]]:
            constraint[signal], target[signal] = kind, bounds.value(bound)
            if kind is not Constraint.HELD and (saving := bounds.savings[bound]):
                price[signal] = -saving if kind is Constraint.LOW else saving
    for i in np.flatnonzero(~limits.cv_in_service):
        constraint[i] = Constraint.HELD

    ideal = economics.ideal if economics else np.full(len(goals.mv_span), np.nan)
    at_ideal = np.abs(target[cvs:] - ideal) <= ARRIVED * goals.mv_span
    for j in np.flatnonzero(at_ideal):
        if not constraint[cvs + j]:
            constraint[cvs + j], target[cvs + j] = Constraint.IDEAL, float(ideal[j])
    rates = 0.0, 0.0
    if economics:
        costs = np.concatenate((goals.cv_cost(economics, limits), economics.mv_cost))
        now = np.concatenate((state[at.level] + state[at.residual], state[at.mv]))
        final = np.array(target)
        if economics.units:
            now, final = economics.units(now)[0], economics.units(final)[0]
        rates = float(costs @ now), float(costs @ final)

    if limits.dither:
        ways = np.sign(optimum.move) * (np.abs(optimum.move) > ARRIVED * goals.mv_span)
        reasons = tuple(Reason(int(way), Purpose.TEST) for way in ways)
    else:
        reason_of = Reasons(goals, optimum, bounds, economics, at_ideal).of
        reasons = tuple(map(reason_of, range(len(ideal)), constraint[cvs:], target[cvs:]))
    barred = goals.cost.integrating & (state[at.setpoint] != bounds.target[:cvs])
    yielding = (optimum.ranked.lost[:cvs] | barred) & (goals.is_setpoint & goals.served)[:cvs]
    return SteadyState(
        tuple(target),
        tuple(constraint),
        tuple(price),
        reasons,
        tuple(names[i] for i in np.flatnonzero(yielding)),
        *rates,
    )
