"""The ket and the bra of one point, by Anderson's steps that share their passes over the tape."""

from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.anderson import Anderson
from ccmengine.solver.checkpoint import SaveTimer
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.newton import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import unpacked

_ACCEPTED = 10 * TOLERANCE  # for a bra that converged before the ket took its last steps


@dataclass(frozen=True)
class KetAndBra:
    root: Root
    bra: Vector | None  # None if only the ket converged
    softest: float  # the least Ritz value that the steps have shown


@dataclass(frozen=True)
class _Partial:
    guess: Vector
    point: Vector
    multipliers: Vector
    softest: float = -np.inf  # so far; the last steps alone would not show it


def solve_together(newton: Newton, route: Route, guess: Vector, multipliers: Vector) -> KetAndBra | None:
    """From guesses of the ket, and of the bra as multipliers of the linked equations. None unless the ket is easy."""
    equations, checkpoint, timer = newton.equations, newton.checkpoint, SaveTimer()
    partial = checkpoint.get("together", _Partial)
    if not (partial and np.array_equal(partial.guess, guess)):
        partial = _Partial(guess, guess, multipliers, np.inf)
    weights = route.weights(guess[0])

    def examine(
        point: Vector, multipliers: Vector, solved: Root | None = None
    ) -> tuple[Root, Vector, Vector]:
        """The root so far, the bra, and its linked gradient. A ket that is `solved` saves a part of the pass."""
        ket = solved.at.ket if solved else equations.ket(unpacked(equations.family, point))
        bra = equations.series.times_transposed(multipliers, ket.inverse)
        bra[0] = 1.0
        if solved:
            return solved, bra, solved.jacobian.linked_gradient(bra)
        at, adjoint, _ = equations.evaluate_with_adjoint(ket, weights, bra)
        jacobian = Jacobian(equations, at)
        _ = jacobian.residual  # while all the threads are free to work on it
        return Root(point, at, jacobian), bra, jacobian.linked_gradient(bra, adjoint)

    def bra_residual() -> Vector:
        return root.jacobian.preconditioned(gradient.copy()) / root.jacobian.energy_scale

    def next_point() -> Vector:
        if not kets.is_open:
            return root.point
        kets.advance()
        return start.point + scaling.precondition(kets.y)

    def next_multipliers() -> Vector:
        if not bras.is_open:
            return multipliers
        bras.advance()
        return partial.multipliers + scaling.multipliers(scaling.energy_scale * bras.y)

    def step(system: Anderson) -> Vector:
        if system.is_open:
            system.observe(root.jacobian.residual if system is kets else bra_residual())
        return next_point() if system is kets else next_multipliers()

    def so_far() -> _Partial:
        return _Partial(guess, root.point, multipliers, min(partial.softest, kets.softest, bras.softest))

    start, bra, gradient = examine(partial.point, multipliers := partial.multipliers)
    root, scaling = start, start.jacobian
    kets, bras = Anderson(scaling.residual, TOLERANCE), Anderson(bra_residual(), TOLERANCE)
    newton.report_step(route, start, 0)
    coming = [next_point(), next_multipliers()]
    while kets.is_open or (kets.has_converged and bras.is_open):
        moving, (point, multipliers) = [system for system in (kets, bras) if system.is_open], coming
        root, bra, gradient = examine(point, multipliers, None if kets.is_open else root)
        coming = equations.series.pool.map(step, [kets, bras])
        newton.report_iteration(len(moving[0].norms) - 1, max(system.norms[-1] for system in moving))
        if root.residual < start.residual and timer.is_due():
            checkpoint.put(together=so_far())

    if not kets.has_converged:
        checkpoint.put(together=None)
        return None
    newton.accept(route, root, together=(end := so_far()))
    is_solved = np.linalg.norm(bra_residual()) <= _ACCEPTED
    return KetAndBra(root, bra if is_solved else None, end.softest)
