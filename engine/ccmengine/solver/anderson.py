"""Anderson's acceleration of y -> y - f(y), for several systems in step with each other.

Close to a root it needs about as many values of f as GMRES needs products for one Newton step, and no derivative.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.kernels import ThreadPool

DEPTH = 20  # changes that are remembered, each as two vectors in single precision
_RANK_CUTOFF = 1e-6  # for their overlaps, a little above the rounding of single precision
_RITZ_CUTOFF = 1e-3  # a direction that the steps hardly span would magnify the curvature of f
_PATIENCE = 8  # iterations in which the residual must halve, or the system is left to Newton
_WORST_RISE = 10.0  # of the residual above its lowest
# A move this many times the first residual shows a nearly singular Jacobian, and so maybe a second root close by.
_MAX_SENSITIVITY = 20.0


class Anderson:
    """One system. Call `advance`, then `observe` f at the new `y`, for as long as it `is_open`."""

    def __init__(self, residual: Vector, tolerance: float) -> None:
        self.y, self._residual, self._tolerance = np.zeros_like(residual), residual, tolerance
        self.norms = [float(np.linalg.norm(residual))]
        self._changes, self._moves = np.empty((2, DEPTH, len(residual)), np.float32)
        self._overlaps, self._step = np.zeros((DEPTH, DEPTH)), self.y
        self.has_converged = self.norms[0] <= tolerance
        self.is_open = not self.has_converged and bool(np.isfinite(self.norms[0]))

    def advance(self) -> None:
        count, norm = min(len(self.norms) - 1, DEPTH), self.norms[-1]
        self._step = -self._residual
        if count:
            shares = self._changes[:count] @ (self._residual / norm).astype(np.float32)
            shares = np.linalg.lstsq(self._overlaps[:count, :count], shares, _RANK_CUTOFF)[0]
            self._step -= norm * (shares.astype(np.float32) @ self._moves[:count]).astype(float)
        self.y = self.y + self._step

    def observe(self, residual: Vector) -> None:
        change, row = residual - self._residual, (len(self.norms) - 1) % DEPTH
        length, count = float(np.linalg.norm(change)), min(len(self.norms), DEPTH)
        self._residual, norm = residual, float(np.linalg.norm(residual))
        self.norms.append(norm)
        sensitivity = float(np.linalg.norm(self.y)) / self.norms[0]
        is_stalled = (
            len(self.norms) > _PATIENCE and min(self.norms[-_PATIENCE:]) > min(self.norms[:-_PATIENCE]) / 2
        )
        is_sound = length > 0 and norm < _WORST_RISE * min(self.norms) and sensitivity < _MAX_SENSITIVITY
        # As in Newton, a small residual that calls for a large move must be smaller still.
        self.has_converged = is_sound and norm * max(1.0, sensitivity / 4) <= self._tolerance
        self.is_open = is_sound and not (self.has_converged or is_stalled)
        if self.is_open:
            self._changes[row], self._moves[row] = change / length, (self._step - change) / length
            self._overlaps[row, :count] = self._overlaps[:count, row] = (
                self._changes[:count] @ self._changes[row]
            )

    @property
    def softest(self) -> float:
        """The least real part of a Ritz value of the derivative of f, within the steps that are remembered."""
        count = min(len(self.norms) - 1 - (not self.is_open), DEPTH)
        changes = self._changes[: max(count, 0)]
        steps = changes + self._moves[: len(changes)]
        lengths, axes = np.linalg.eigh((steps @ steps.T).astype(float))
        kept = lengths > _RITZ_CUTOFF * lengths.max(initial=0)
        basis = axes[:, kept] / np.sqrt(lengths[kept])
        return float(np.linalg.eigvals(basis.T @ (steps @ changes.T) @ basis).real.min(initial=np.inf))


def accelerate(
    residuals: Callable[[list[Vector]], Sequence[Vector]],
    first: Sequence[Vector],
    tolerance: float,
    watch: Callable[[int, float], None],
    pool: ThreadPool,
) -> list[bool]:
    """Iterate from y = 0, where f is `first`. Says which systems had converged at the last call of `residuals`."""
    systems, iteration = [Anderson(residual, tolerance) for residual in first], 0
    while unfinished := {index: system for index, system in enumerate(systems) if system.is_open}:
        pool.map(Anderson.advance, list(unfinished.values()))
        values, iteration = residuals([system.y for system in systems]), iteration + 1
        pool.map(lambda pair: pair[0].observe(pair[1]), [(x, values[n]) for n, x in unfinished.items()])
        watch(iteration, max(system.norms[-1] for system in unfinished.values()))
    return [system.has_converged for system in systems]
