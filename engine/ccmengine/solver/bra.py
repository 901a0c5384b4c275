"""The bra equations: the multipliers b that make E + sum of b_I R_I stationary in the ket.

The expectation of any operator is then b applied to that operator's rows, with b_0 = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.krylov import LinearSolution, Watch, gmres
from ccmengine.solver.newton import TOLERANCE, Root

# Rounding can keep the true residual above GMRES's own account of it, but not by this much.
_ACCEPTED = 1000 * TOLERANCE
_SURE_GAIN = 1e7  # a correction within this multiple of the tolerance is too small for rounding to matter


@dataclass(frozen=True)
class _Partial:
    point: Vector
    bra: Vector


def solve_bra(
    root: Root, guess: Vector | None, checkpoint: Checkpoint, watch: Watch, tolerance: float = TOLERANCE
) -> Vector | None:
    """None if the equations do not converge."""
    jacobian, partial = root.jacobian, checkpoint.get("bra", _Partial)
    if partial and np.array_equal(partial.point, root.point):
        guess = partial.bra
    start = np.zeros_like(root.at.ket.t) if guess is None else jacobian.admissible(guess)
    start[0] = 1.0
    size, timer = jacobian.energy_scale, SaveTimer()

    def watch_and_save(iteration: int, residual: float, solution: Callable[[], LinearSolution]) -> None:
        watch(iteration, residual / size, solution)
        if timer.is_due():
            checkpoint.put(bra=_Partial(root.point, start + jacobian.seeds(solution().x)))

    def apply(scaled: Vector) -> Vector:
        return jacobian.gradient(jacobian.seeds(scaled))

    found = gmres(apply, -jacobian.gradient(start), tolerance * size, watch_and_save)
    bra = start + jacobian.seeds(found.x)
    if found.residual <= tolerance * size and np.linalg.norm(found.x) < _SURE_GAIN * tolerance * size:
        return bra
    if np.linalg.norm(jacobian.gradient(bra)) <= max(_ACCEPTED, 2 * tolerance) * size:
        return bra
    if guess is None:
        return None
    # A wild guess leaves its own rounding error behind.
    checkpoint.put(bra=None)
    return solve_bra(root, None, checkpoint, watch, tolerance)
