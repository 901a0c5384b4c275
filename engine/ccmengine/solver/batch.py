"""The kets and then the bras of several points of a route, each in its own lane of the passes.

Such passes wait for memory. The bra equations are linear, so most of theirs find only the change that a step makes,
in single precision. The last is always in double.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.anderson import Anderson, accelerate
from ccmengine.solver.equations import Equations, Evaluation, Ket
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import packed, unpacked

_ROUGH_GAIN = 1e-4  # a residual may fall by this factor before a pass in double precision renews it
_LAST_STEP = 2 * TOLERANCE  # from here the next pass is likely the last, which must be in double precision

# So that Newton, whose scale of the rows differs a little, accepts the result.
_KET_TOLERANCE = 0.9 * TOLERANCE
_ACCEPTED = 10 * TOLERANCE  # in double precision, for a bra that has converged in single

Output = TypeVar("Output")


class _LaneBras:
    """The bra equations of several points, which share their passes over the tape.

    `values` are [cluster, lane]. Moves and `residuals` are scaled, and are [lane, cluster].
    """

    def __init__(
        self, equations: Equations, at: Evaluation, jacobians: list[Jacobian], values: Vector
    ) -> None:
        self._equations, self._at, self._jacobians, self.values = equations, at, jacobians, values
        self.residuals: list[Vector]
        self._norms: Vector
        self._renewed: Vector  # the norms at the last pass in double precision
        self._renew()
        self._moves = [np.zeros_like(self.residuals[0])] * len(jacobians)

    def move_to(self, moves: Sequence[Vector]) -> None:
        before, self._moves = self._moves, list(moves)
        steps = _in_each(self._jacobians, lambda each, lane: _unit_step(each, moves[lane] - before[lane]))
        sizes, multipliers = zip(*steps, strict=True)
        series, lengths = self._equations.series, np.array(sizes)
        seeds = series.times_transposed(self._equations.in_lanes(multipliers), self._at.ket.inverse)
        in_lanes = np.pad(lengths, (0, seeds.shape[1] - len(lengths)))
        series.pool.by_rows(
            seeds, lambda rows: np.add(self.values[rows], seeds[rows] * in_lanes, self.values[rows])
        )
        norms, is_moving = self._norms, lengths > 0
        if (norms < _ROUGH_GAIN * self._renewed)[is_moving].any() or (norms < _LAST_STEP)[is_moving].all():
            self._renew()
        else:
            self._update(self._equations.adjoint(self._at, seeds, rough=True), lengths, self.residuals)
            self._is_true = False

    def true_norms(self) -> Vector:
        if not self._is_true:
            self._renew()
        return self._renewed

    def _renew(self) -> None:
        lanes = len(self._jacobians)
        self._update(self._equations.adjoint(self._at, self.values), np.ones(lanes), [0.0] * lanes)
        self._renewed, self._is_true = self._norms, True

    def _update(self, gradients: Vector, lengths: Vector, before: Sequence[Vector | float]) -> None:
        """Each residual becomes what it was `before`, plus its lane of the gradients times a length."""

        def residual(jacobian: Jacobian, lane: int) -> tuple[Vector, float]:
            change = jacobian.preconditioned(gradients[:, lane].copy())
            result = before[lane] + lengths[lane] / jacobian.energy_scale * change
            return result, float(np.linalg.norm(result))

        residuals, norms = zip(*_in_each(self._jacobians, residual), strict=True)
        self.residuals, self._norms = list(residuals), np.array(norms)


def _unit_step(jacobian: Jacobian, step: Vector) -> tuple[float, Vector]:
    """The length of a step, and the multipliers of its direction, which single precision can hold."""
    length = float(np.linalg.norm(step))
    return length, jacobian.multipliers(jacobian.energy_scale / (length or 1.0) * step)


def _in_each(jacobians: list[Jacobian], work: Callable[[Jacobian, int], Output]) -> list[Output]:
    """The work of each lane, on a thread of its own."""
    return jacobians[0].pool.map(lambda lane: work(jacobians[lane], lane), range(len(jacobians)))


class Batch:
    """Solves several points from `guesses`, which are [lane, point or bra, cluster]. It needs one-flip clusters."""

    def __init__(self, newton: Newton, route: Route, guesses: Vector) -> None:
        self._newton, self._equations, self._guesses = newton, newton.equations, guesses
        self._family = newton.equations.family
        self._points = list(guesses[:, 0])
        self._bras: _LaneBras | None = None
        self._weights = self._equations.in_lanes([route.weights(position) for position in guesses[:, 0, 0]])
        self._evaluate()

    def solutions(self) -> Vector:
        """The kets and bras as far as they have come, laid out like the guesses."""
        bras = packed(self._family, self._bras.values.T[: len(self._points)]) if self._bras else None
        return np.stack([self._points, self._guesses[:, 1] if bras is None else bras], axis=1)

    def solve(self, keep: Callable[[], None]) -> list[Root | None]:
        """The root of each lane whose ket and bra converge. `keep` is called now and then."""
        converged = self._solve_kets(keep)
        return self._solve_bras(converged, keep) if any(converged) else [None] * len(converged)

    def _solve_kets(self, keep: Callable[[], None]) -> list[bool]:
        starts, jacobians = self._points, self._jacobians()
        kets = [Anderson(jacobian.residual, _KET_TOLERANCE) for jacobian in jacobians]

        def examine() -> list[Vector]:
            self._points = _in_each(
                jacobians, lambda each, lane: starts[lane] + each.precondition(kets[lane].y)
            )
            self._evaluate()
            return _in_each(jacobians, lambda each, lane: each.scaled_linked(self._linked[:, lane]))

        accelerate(self._newton, kets, examine, keep)
        return [ket.has_converged for ket in kets]

    def _solve_bras(self, wanted: Sequence[bool], keep: Callable[[], None]) -> list[Root | None]:
        family, jacobians = self._family, self._jacobians()
        starts = self._equations.in_lanes(
            _in_each(jacobians, lambda each, lane: each.admissible(unpacked(family, self._guesses[lane, 1])))
        )
        starts[0] = 1.0
        self._bras = bras = _LaneBras(self._equations, self._at, jacobians, starts)
        systems = [
            Anderson(x if is_wanted else np.nan * x)
            for x, is_wanted in zip(bras.residuals, wanted, strict=True)
        ]

        def examine() -> list[Vector]:
            bras.move_to([system.y for system in systems])
            return bras.residuals

        accelerate(self._newton, systems, examine, keep)
        converged = np.array([system.has_converged for system in systems])
        converged &= bras.true_norms() <= _ACCEPTED
        lanes = zip(self._points, jacobians, converged, strict=True)
        return [Root(point, jacobian.at, jacobian) if done else None for point, jacobian, done in lanes]

    def _evaluate(self) -> None:
        amplitudes = self._equations.in_lanes([unpacked(self._family, point) for point in self._points])
        self._at = self._equations.evaluate(self._equations.ket(amplitudes), self._weights)
        self._linked = self._equations.linked(self._at)

    def _jacobians(self) -> list[Jacobian]:
        at = self._at
        arrays = at.ket.t, at.ket.c, at.ket.inverse, at.weights, at.rows, at.contacts

        def of_lane(lane: int) -> Jacobian:
            t, c, inverse, *rest = (array[:, lane].copy() for array in arrays)
            return Jacobian(
                self._equations, Evaluation(Ket(t, c, inverse), *rest), self._linked[:, lane].copy()
            )

        return self._equations.series.pool.map(of_lane, range(len(self._points)))
