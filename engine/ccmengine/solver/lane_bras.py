"""The bras of a batch, and their residuals as they move.

The equations are linear, so most passes take only the latest step, in single precision. That costs a third less, and
its rounding shrinks with the step.
"""

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.newton import TOLERANCE

_ROUGH_GAIN = 1e-4  # a residual may fall by this factor before a pass in double precision renews it
_LAST_STEP = 2 * TOLERANCE  # from here the next pass is likely the last, which must be in double precision


class LaneBras:
    """`values` are [cluster, lane]. Moves and `residuals` are scaled, and [lane, cluster]."""

    def __init__(
        self, equations: Equations, at: Evaluation, jacobians: list[Jacobian], values: Vector
    ) -> None:
        self._equations, self._at, self._jacobians, self.values = equations, at, jacobians, values
        self.residuals: Vector
        self._renewed: Vector  # their norms at the last pass in double precision
        self._renew()
        self._moves = np.zeros_like(self.residuals)

    def move_to(self, moves: Vector) -> None:
        steps, self._moves = moves - self._moves, moves
        lengths = _norms(steps) + np.finfo(float).tiny
        lanes = zip(self._jacobians, steps / lengths[:, None], strict=True)
        multipliers = self._equations.in_lanes([each.multipliers(each.energy_scale * x) for each, x in lanes])
        seeds = self._equations.series.times_transposed(multipliers, self._at.ket.inverse)
        self.values[:, : len(moves)] += seeds[:, : len(moves)] * lengths
        norms = _norms(self.residuals)
        is_moving = steps.any(axis=1)
        if (norms < _ROUGH_GAIN * self._renewed)[is_moving].any() or (norms < _LAST_STEP)[is_moving].all():
            self._renew()
        else:
            self.residuals = self.residuals + lengths[:, None] * self._gradients(seeds, rough=True)
            self._is_true = False

    def true_norms(self) -> Vector:
        if not self._is_true:
            self._renew()
        return self._renewed

    def _renew(self) -> None:
        self.residuals, self._is_true = self._gradients(self.values, rough=False), True
        self._renewed = _norms(self.residuals)

    def _gradients(self, seeds: Vector, *, rough: bool) -> Vector:
        lanes = zip(
            self._jacobians, self._equations.adjoint(self._at, seeds, rough=rough).T.copy(), strict=False
        )
        return np.array([each.preconditioned(gradient) / each.energy_scale for each, gradient in lanes])


def _norms(vectors: Vector) -> Vector:
    return np.array([np.linalg.norm(vector) for vector in vectors])
