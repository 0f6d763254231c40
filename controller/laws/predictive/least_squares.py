"""The best plan when no limit is met, as matrices that are worked out once."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from controller.laws.predictive.cost import Cost, compact
from controller.models.transfer import Array, Flags
from controller.pickling import Picklable

# Moves that the cost barely determines are made as small as possible, by this relative weight.
_RIDGE = 1e-3
_BARELY_DETERMINED, _UNDETERMINED = 1e-5, 1e-11
# The weight on what the MVs have yet to do to a CV in a zone, beside that on a setpoint's error.
# Without it, the move that hurried a CV back into its zone would carry it to the opposite limit.
_DRIFT_WEIGHT = 0.15


class LeastSquares(Picklable):
    """A plan is given as each block's move, and then where the MV is at each block's end."""

    def __init__(self, cost: Cost, in_service: Flags, spare: Array | None) -> None:
        """`spare` is from `spare_part`, or None to leave the MVs without targets."""
        self._cost, at, prediction = cost, cost.layout, cost.prediction
        mvs, blocks = cost.on_move.shape
        self._tracked = in_service & ~cost.zoned
        self._floating = in_service & cost.zoned & (cost.zone_priority > 0) & ~cost.integrating
        positions = self._positions()
        factors = self._factorise(positions, spare)
        # `spread` gives the change in the moves per unit of a point whose distance from 0,
        # squared, is what that change adds to the cost.
        self.spread, per_point, per_position, self.per_target, self.determined = factors
        per_error = per_point * self._tracked[prediction.cv]
        # The first moves per unit of each CV's reference, compensation aside, and of each MV's
        # distance from rest.
        points = np.eye(len(in_service))[prediction.cv]
        self.per_reference = per_error[::blocks] @ points
        self.per_travel = per_position[::blocks]

        gain = -per_error @ prediction.free
        # The points of the CVs that float in zones, their drift, and the moves that it asks for.
        self.drifting = np.flatnonzero(self._floating[prediction.cv])
        self.drift = compact(prediction.drift(self.drifting, prediction.free[prediction.step == 0]))
        self.per_drift = per_point[:, self.drifting]
        if len(self.drifting):
            gain -= self.per_drift @ self.drift
        gain[:, at.reference] += per_error @ points
        gain[:, at.travel] -= per_position
        if cost.compensation is not None:
            remaining = -cost.final
            remaining[:, at.reference] += np.eye(len(in_service))
            gain += per_error @ points @ (cost.compensation * self._tracked) @ remaining
        reached = positions @ gain
        reached[:, at.mv] += np.eye(mvs).repeat(blocks, axis=0)
        self.per_state = np.vstack((gain, reached))

        # Only the points of CVs with setpoints have an error.
        self.aimed = np.flatnonzero(~cost.zoned[prediction.cv])
        self._per_error = np.ascontiguousarray(per_error[:, self.aimed])

    @cached_property
    def per_move(self) -> Array:
        positions = self._positions()
        return np.vstack((np.eye(len(positions)), positions))

    def shifted(self, plan: Array, shift: Array, targets: Array | None = None) -> Array:
        """The plan with `shift` added to the reference at the `aimed` points. `targets` are per MV
        and block, from where the MV is now."""
        moves = self._per_error @ shift
        if targets is not None and self.per_target is not None:
            moves += self.per_target @ targets.ravel()
        return np.asarray(plan + self.per_move @ moves)

    def _positions(self) -> Array:
        """From each block's move to where its MV is at each block's end."""
        mvs, blocks = self._cost.on_move.shape
        reach = np.tri(blocks) * np.diff(self._cost.prediction.edges)
        positions = np.zeros((mvs * blocks, mvs * blocks))
        for start in range(0, len(positions), blocks):
            positions[start : start + blocks, start : start + blocks] = reach
        return positions

    def _factorise(
        self, positions: Array, spare: Array | None
    ) -> tuple[Array, Array, Array, Array | None, bool]:
        """R^-1 of the stacked least-squares problem; the plan per unit of error at each point, of
        travel of each MV, and of each MV's target at each block; and whether the cost alone
        determines the plan."""
        cost, blocks = self._cost, self._cost.on_move.shape[1]
        on_error = (
            cost.on_error * (self._tracked + _DRIFT_WEIGHT * self._floating)[cost.prediction.cv]
        )
        on_position = cost.on_position.reshape(-1, 1)
        on_target = np.zeros((0, len(positions)))
        if spare is not None and cost.on_spare is not None:
            on_target = cost.on_spare.reshape(-1, 1) * np.kron(spare, np.eye(blocks))
        stacked = np.vstack(
            (
                cost.prediction.forced * on_error[:, None],
                positions * on_position,
                on_target @ positions,
                np.diag(cost.on_move.ravel()),
            )
        )
        q, r = np.linalg.qr(stacked)
        # The share of each move's effect that earlier moves could not have had.
        own = (np.abs(np.diag(r)) / np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)).min()
        spare_mvs = self._tracked.sum() < len(cost.on_move) and not cost.on_move.all()
        if own < _BARELY_DETERMINED or spare_mvs:
            effect = np.linalg.norm(cost.prediction.forced * cost.on_error[:, None], axis=0)
            effect = effect.reshape(cost.on_move.shape)[:, :1] * np.diff(cost.prediction.edges)
            ridge = np.where(effect > 0, _RIDGE * effect, 1.0).ravel()
            q, r = np.linalg.qr(np.vstack((stacked, np.diag(ridge))))
        spread = solve_triangular(r, np.eye(len(r)), check_finite=False)
        points = len(on_error)
        per_position = spread @ (q[points : points + len(positions)] * on_position).T
        per_travel = per_position.reshape(len(r), *cost.on_move.shape).sum(axis=2)
        per_point, per_target = spread @ q[:points].T * on_error, None
        if spare is not None:
            per_target = spread @ q[points + len(positions) :][: len(on_target)].T @ on_target
            # What the targets ask of a CV in a zone is not drift, or it would never get there.
            floating = self._floating[cost.prediction.cv]
            asked = np.linalg.solve(positions, np.kron(spare, np.eye(blocks)))
            per_target += per_point[:, floating] @ cost.prediction.forced[floating] @ asked
        return spread, per_point, per_travel, per_target, bool(own > _UNDETERMINED)
