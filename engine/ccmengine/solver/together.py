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


def solve_together(newton: Newton, route: Route, guess: Vector, multipliers: Vector) -> KetAndBra | None:
    """From guesses of the ket, and of the bra as multipliers of the linked equations. None unless the ket is easy."""
    equations, checkpoint, timer = newton.equations, newton.checkpoint, SaveTimer()
    partial = checkpoint.get("together", _Partial)
    if not (partial and np.array_equal(partial.guess, guess)):
        partial = _Partial(guess, guess, multipliers)
    weights, each = route.weights(guess[0]), equations.series.pool.map

    def examine(
        point: Vector, multipliers: Vector, solved: Root | None = None
    ) -> tuple[Root, Vector, Vector]:
        """The root so far, the bra, and the bra's scaled residual. A ket that is `solved` saves a part of the pass."""
        ket = solved.at.ket if solved else equations.ket(unpacked(equations.family, point))
        bra = equations.series.times_transposed(multipliers, ket.inverse)
        bra[0] = 1.0
        if solved:
            return solved, bra, solved.jacobian.gradient(bra) / solved.jacobian.energy_scale
        at, adjoint, _ = equations.evaluate_with_adjoint(ket, weights, bra)
        jacobian = Jacobian(equations, at)
        return Root(point, at, jacobian), bra, jacobian.gradient(bra, adjoint) / jacobian.energy_scale

    start, bra, gradient = examine(partial.point, multipliers := partial.multipliers)
    root, scaling = start, start.jacobian
    kets, bras = Anderson(scaling.residual, TOLERANCE), Anderson(gradient, TOLERANCE)
    newton.report_step(route, start, 0)

    def advance(system: Anderson) -> Vector:
        """Returns the next point, or the next multipliers."""
        system.advance()
        if system is kets:
            return start.point + scaling.precondition(kets.y)
        return partial.multipliers + scaling.multipliers(scaling.energy_scale * bras.y)

    while kets.is_open or (kets.has_converged and bras.is_open):
        moving = [system for system in (kets, bras) if system.is_open]
        moved = dict(zip(moving, each(advance, moving), strict=True))
        point, multipliers = moved.get(kets, root.point), moved.get(bras, multipliers)
        root, bra, gradient = examine(point, multipliers, None if kets.is_open else root)
        residuals = {kets: root.jacobian.residual, bras: gradient}
        each(lambda pair: pair[0].observe(pair[1]), [(system, residuals[system]) for system in moving])
        newton.report_iteration(len(moving[0].norms) - 1, max(system.norms[-1] for system in moving))
        if root.residual < start.residual and timer.is_due():
            checkpoint.put(together=_Partial(guess, root.point, multipliers))

    if not kets.has_converged:
        checkpoint.put(together=None)
        return None
    newton.accept(route, root, together=_Partial(guess, root.point, multipliers))
    is_solved = np.linalg.norm(gradient) <= _ACCEPTED
    return KetAndBra(root, bra if is_solved else None, min(kets.softest, bras.softest))
