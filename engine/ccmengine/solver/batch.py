"""The kets and bras of several points of a route at once, each in its own lane of the passes."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.anderson import accelerate
from ccmengine.solver.equations import Equations, Evaluation, Ket
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.newton import TOLERANCE, Root
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import packed, unpacked

_ROUGH_GAIN = 1e-4  # a residual may fall by this factor before a pass in double precision renews it
_LAST_STEP = 2 * TOLERANCE  # from here the next pass is likely the last, which must be in double precision

# So that Newton, whose scale of the rows differs a little, accepts the result.
_KET_TOLERANCE = 0.9 * TOLERANCE
_ACCEPTED = 10 * TOLERANCE  # in double precision, for a bra that has converged in single

Watch = Callable[[int, float], None]


class LaneBras:
    """The bra equations of several points, which share their passes over the tape.

    `values` are [cluster, lane]. Moves and `residuals` are scaled, and are [lane, cluster].
    """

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
        multipliers = self._equations.in_lanes(
            _in_each(
                self._jacobians,
                steps / lengths[:, None],
                lambda each, x: each.multipliers(each.energy_scale * x),
            )
        )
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
        gradients = self._equations.adjoint(self._at, seeds, rough=rough).T
        return np.array(
            _in_each(
                self._jacobians, gradients, lambda each, x: each.preconditioned(x.copy()) / each.energy_scale
            )
        )


def _in_each(
    jacobians: list[Jacobian], vectors: Iterable[Vector], work: Callable[[Jacobian, Vector], Vector]
) -> list[Vector]:
    """The work of each lane, on a thread of its own."""
    return jacobians[0].pool.map(lambda pair: work(*pair), list(zip(jacobians, vectors, strict=False)))


def _norms(vectors: Vector) -> Vector:
    return np.array([np.linalg.norm(vector) for vector in vectors])


class Batch:
    """`solutions` are [lane, point or bra, cluster]. They begin as guesses, and are improved in place.

    The problem must keep its one-flip clusters.
    """

    def __init__(self, equations: Equations, route: Route, solutions: Vector) -> None:
        self._equations, self._family, self.solutions = equations, equations.family, solutions
        self._weights = self._equations.in_lanes([route.weights(position) for position in solutions[:, 0, 0]])
        self._evaluate()

    def solve_kets(self, watch: Watch) -> list[bool]:
        """Says which have converged."""
        starts, jacobians = self.solutions[:, 0].copy(), self._jacobians()

        def scaled() -> list[Vector]:
            return _in_each(jacobians, self._equations.linked(self._at).T, Jacobian.scaled_linked)

        def residuals(moves: list[Vector]) -> list[Vector]:
            self.solutions[:, 0] = starts + _in_each(jacobians, moves, Jacobian.precondition)
            self._evaluate()
            return scaled()

        return accelerate(residuals, scaled(), _KET_TOLERANCE, watch, jacobians[0].pool)

    def solve_bras(self, wanted: Sequence[bool], watch: Watch) -> list[Root | None]:
        """The root of each wanted lane whose bra has converged."""
        family, jacobians = self._family, self._jacobians()
        guesses = zip(jacobians, self.solutions[:, 1], strict=True)
        starts = self._equations.in_lanes(
            [jacobian.admissible(unpacked(family, guess)) for jacobian, guess in guesses]
        )
        starts[0] = 1.0
        bras = LaneBras(self._equations, self._at, jacobians, starts)

        def residuals(moves: list[Vector]) -> list[Vector]:
            bras.move_to(np.array(moves))
            self.solutions[:, 1] = packed(family, self._by_lane(bras.values))
            return list(bras.residuals)

        self.solutions[:, 1] = packed(family, self._by_lane(starts))
        first = np.where(np.array(wanted)[:, None], bras.residuals, np.nan)
        converged = np.array(accelerate(residuals, list(first), TOLERANCE, watch, jacobians[0].pool))
        converged &= bras.true_norms() <= _ACCEPTED
        lanes = zip(self.solutions[:, 0], jacobians, converged, strict=True)
        return [Root(point, jacobian.at, jacobian) if done else None for point, jacobian, done in lanes]

    def _evaluate(self) -> None:
        amplitudes = self._equations.in_lanes(
            [unpacked(self._family, point) for point in self.solutions[:, 0]]
        )
        self._at = self._equations.evaluate(self._equations.ket(amplitudes), self._weights)

    def _jacobians(self) -> list[Jacobian]:
        at = self._at
        arrays = map(self._by_lane, (at.ket.t, at.ket.c, at.ket.inverse, at.weights, at.rows, at.contacts))
        return [
            Jacobian(self._equations, Evaluation(Ket(t, c, inverse), *rest))
            for t, c, inverse, *rest in zip(*arrays, strict=True)
        ]

    def _by_lane(self, array: Vector) -> Vector:
        return array.T[: len(self.solutions)].copy()
