"""GMRES that shows its Ritz values, which the tracker needs and SciPy's keeps to itself."""

from collections.abc import Callable
from dataclasses import dataclass
from math import hypot, isfinite

import numpy as np

from ccmengine.core.arrays import Vector

# A full basis solves small systems exactly, however poorly they are preconditioned.
_SMALL_BASIS_BYTES = 2**25
_LARGE_BASIS = 60
_RESTARTS = 5


@dataclass(frozen=True)
class LinearSolution:
    x: Vector
    residual: float
    hessenberg: Vector  # the operator within the last Krylov space

    @property
    def softest(self) -> float:
        """The least real part of a Ritz value."""
        return float(np.linalg.eigvals(self.hessenberg).real.min(initial=np.inf))


Watch = Callable[[int, float, Callable[[], LinearSolution]], None]  # iteration, residual, the solution so far


def gmres(
    apply: Callable[[Vector], Vector],
    rhs: Vector,
    tolerance: float,
    watch: Watch,
    start: Vector | None = None,
) -> LinearSolution:
    """Solve apply(x) = rhs until the residual's norm is below `tolerance`, or no longer falls."""
    limit = min(len(rhs), max(_LARGE_BASIS, min(400, _SMALL_BASIS_BYTES // rhs.nbytes)))
    solution = LinearSolution(np.zeros_like(rhs) if start is None else start, np.inf, np.zeros((0, 0)))
    for restart in range(_RESTARTS):
        residual = rhs - apply(solution.x) if restart or start is not None else rhs
        before = solution.residual
        solution = _cycle(apply, solution.x, residual, tolerance, limit, watch, restart * limit)
        if not tolerance < solution.residual < 0.5 * before:
            break
    return solution


def _cycle(
    apply: Callable[[Vector], Vector],
    x: Vector,
    residual: Vector,
    tolerance: float,
    limit: int,
    watch: Watch,
    done: int,
) -> LinearSolution:
    basis, hessenberg = np.empty((limit + 1, len(x))), np.zeros((limit + 1, limit))
    triangle = np.zeros((limit, limit))
    rotations: list[tuple[float, float]] = []
    projected = [float(np.linalg.norm(residual))]

    def solution() -> LinearSolution:
        count = len(rotations)
        shares = np.linalg.solve(triangle[:count, :count], projected[:count])
        return LinearSolution(x + shares @ basis[:count], abs(projected[-1]), hessenberg[:count, :count])

    vector, length = residual, projected[0]
    for column in range(limit):
        if not (abs(projected[-1]) > tolerance and isfinite(length)):
            break
        basis[column] = vector / length
        vector, known = apply(basis[column]), basis[: column + 1]
        for _ in range(2):  # once is not enough to stay orthogonal
            overlaps = known @ vector
            vector = vector - overlaps @ known
            hessenberg[: column + 1, column] += overlaps
        length = hessenberg[column + 1, column] = float(np.linalg.norm(vector))
        entries = hessenberg[: column + 1, column].tolist()
        for row, (cos, sin) in enumerate(rotations):
            upper, lower = entries[row : row + 2]
            entries[row : row + 2] = cos * upper + sin * lower, cos * lower - sin * upper
        diagonal = hypot(entries[-1], length)
        if not (diagonal > 0 and isfinite(diagonal)):
            break
        cos, sin = entries[-1] / diagonal, length / diagonal
        triangle[: column + 1, column] = *entries[:-1], diagonal
        rotations.append((cos, sin))
        projected[-1:] = cos * projected[-1], -sin * projected[-1]
        watch(done + column + 1, abs(projected[-1]), solution)
    return solution()
