"""The Jacobian with one more unknown, the position along a route, and one more row, which fixes a plane."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.krylov import LinearSolution, Watch, gmres
from ccmengine.solver.routes import Route

_EXACT_DETERMINANT_SIZE = 80
_SAME_SYSTEM = 1e-6  # another number of threads changes a system by rounding
_ROUGH = 1e-4  # a solve that need not reduce its residual by more than this may take differences
_LEFT_TO_DO = 30  # so that a resumed solve still builds a Krylov space, from which to read the orientation


@dataclass(frozen=True)
class _Partial:
    rhs: Vector
    row_scale: Vector  # which stands for the point
    x: Vector

    def belongs_to(self, rhs: Vector, row_scale: Vector) -> bool:
        is_same = np.linalg.norm(self.rhs - rhs) <= _SAME_SYSTEM * np.linalg.norm(rhs)
        return bool(is_same and np.allclose(self.row_scale, row_scale, _SAME_SYSTEM, 0))


class Bordered:
    """Entry 0 of a change is the position's. Without a normal, the position stays as it is."""

    def __init__(self, jacobian: Jacobian, route: Route, position: float, normal: Vector | None) -> None:
        self._jacobian, self._normal, self._slope = jacobian, normal, route.slope(position)
        self._scale = 0.0 if normal is None else np.copysign(route.scale(position), normal[0])

    def solve(
        self,
        rhs: Vector,
        accuracy: float,
        watch: Watch,
        guess: Vector | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Vector, LinearSolution]:
        """The change that moves the scaled residual by rhs[1:], and normal . point by rhs[0]."""
        is_rough = accuracy > _ROUGH * np.linalg.norm(rhs) and self._jacobian.gains_from_differences
        apply = self._difference if is_rough else self._apply
        remainder, timer = rhs if guess is None else rhs - apply(guess), SaveTimer()
        partial = checkpoint.get("inner", _Partial) if checkpoint else None
        start = partial.x if partial and partial.belongs_to(remainder, self._jacobian.row_scale) else None

        def watch_and_save(iteration: int, residual: float, solution: Callable[[], LinearSolution]) -> None:
            watch(iteration, residual, solution)
            if checkpoint and residual > _LEFT_TO_DO * accuracy and timer.is_due():
                checkpoint.put(inner=_Partial(remainder, self._jacobian.row_scale, solution().x))

        solution = gmres(lambda x: apply(self._precondition(x)), remainder, accuracy, watch_and_save, start)
        if checkpoint and checkpoint.get("inner", _Partial):
            checkpoint.put(inner=None)
        return self._precondition(solution.x) + (0.0 if guess is None else guess), solution

    def orientation(self, solution: LinearSolution) -> int:
        """The sign of the determinant, which is the same all along a branch, even through a fold.

        For a large system it is the sign within the Krylov space of `solution`, which holds the modes that
        the branch is sensitive to. It is 0 if that space is empty.
        """
        matrix = solution.hessenberg
        # Over all complex amplitudes the sign would change at a fold, where a branch with a complex E splits off.
        if len(solution.x) <= _EXACT_DETERMINANT_SIZE and not self._jacobian.family.problem.is_complex:
            identity = np.eye(len(solution.x))
            matrix = np.array([self._apply(self._precondition(row)) for row in identity])
            matrix[1:] += np.reshape([self._jacobian.outside(row) for row in identity[1:]], matrix[1:].shape)
        return int(np.linalg.slogdet(matrix)[0]) if len(matrix) and np.isfinite(matrix).all() else 0

    def _precondition(self, x: Vector) -> Vector:
        change = self._jacobian.precondition(x)
        change[0] = self._scale * x[0]
        return change

    def _apply(self, change: Vector) -> Vector:
        rows = self._jacobian.apply(np.concatenate([[0.0], change[1:]]), change[0] * self._slope)
        return self._with_plane(rows, change)

    def _difference(self, change: Vector) -> Vector:
        amplitudes, share = np.concatenate([[0.0], change[1:]]), change[0] / (self._scale or 1.0)
        return self._with_plane(self._jacobian.difference(amplitudes, change[0] * self._slope, share), change)

    def _with_plane(self, rows: Vector, change: Vector) -> Vector:
        rows[0] = 0.0 if self._normal is None else self._normal @ change
        return rows
