"""The ket, the bra and the optimised parameters at once, by Anderson's steps from close to a minimum of the energy.

One pass gives all three residuals. Newton's steps in the parameters would solve ket and bra anew for each step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.anderson import Anderson
from ccmengine.solver.checkpoint import SaveTimer
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.newton import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Parameters, weights_at, weights_slope
from ccmengine.solver.subspace import unpacked


@dataclass(frozen=True)
class Estimate:
    """Of a stationary point."""

    values: Parameters
    root: Root
    bra: Vector


def solve_stationary(
    newton: Newton,
    start: Estimate,
    responses: Mapping[str, Vector],
    hessian: Vector,
    scales: Vector,
    keep: Callable[[Estimate], None],
) -> Estimate | None:
    """None unless it is easy. `responses` are the ket's to each optimised parameter, in the order of `hessian`.

    `keep` is given the estimate now and then.
    """
    equations, scaling, timer = newton.equations, start.root.jacobian, SaveTimer()
    family, series, names, size = equations.family, equations.series, list(responses), len(start.root.point)
    first_values, tangents = np.array([start.values[name] for name in names]), np.array([*responses.values()])
    first_multipliers = series.times_transposed(start.bra, start.root.at.ket.c)

    def examine(unknowns: Vector) -> tuple[Estimate, Vector]:
        of_ket, of_bra, steps = np.split(unknowns, [size, 2 * size])
        changes = steps * scales
        values = {**start.values, **dict(zip(names, (first_values + changes).tolist(), strict=True))}
        point = start.root.point + scaling.precondition(of_ket) + changes @ tangents
        ket = equations.ket(unpacked(family, point))
        multipliers = first_multipliers + scaling.multipliers(scaling.energy_scale * of_bra)
        bra = series.times_transposed(multipliers, ket.inverse)
        bra[0] = 1.0
        at, adjoint, along_weights = equations.evaluate_with_adjoint(
            ket, weights_at(family.problem, values), bra
        )
        jacobian = Jacobian(equations, at)
        linked = jacobian.linked_gradient(bra, adjoint)
        # The second term makes up for the bra's error, to first order.
        slopes = [
            (
                along_weights @ weights_slope(family.problem, values, name)
                + linked @ unpacked(family, tangent)
            ).real
            for name, tangent in zip(names, tangents, strict=True)
        ]
        residuals = (
            jacobian.residual,
            jacobian.preconditioned(linked) / jacobian.energy_scale,
            np.linalg.solve(hessian, slopes) / scales,
        )
        return Estimate(values, Root(point, at, jacobian), bra), np.concatenate(residuals)

    found, residual = examine(np.zeros(2 * size + len(names)))
    system = Anderson(residual, TOLERANCE)
    while system.is_open:
        system.advance()
        found, residual = examine(system.y)
        system.observe(residual)
        newton.report_iteration(len(system.norms) - 1, system.norms[-1])
        if system.norms[-1] < system.norms[0] and timer.is_due():
            keep(found)
    return found if system.has_converged else None
