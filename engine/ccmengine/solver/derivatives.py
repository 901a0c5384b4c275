"""Derivatives of the energy in the parameters.

L = E + sum of multipliers times r is stationary in the ket and in the multipliers. So a first derivative needs
neither's response, and a second needs only the ket's: it is the curvature of L along the ket's tangent.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.jacobian import Bordered
from ccmengine.solver.ket_and_bra import Newton, Root
from ccmengine.solver.routes import ParameterRoute, Parameters, weights_slope
from ccmengine.solver.subspace import amplitude_metric, unpacked

# Of the change that alters H or the amplitudes by their own size. Rounding costs 1e-16 over its square, and
# a difference over five points errs by its fourth power.
_STEP = 3e-3
_PRECISE = 1e-6  # a response's residual, whose square is the second derivative's error


class EnergyDerivatives:
    """Derivatives of E per cell at one solved point. `guesses` are the ket's responses at a point nearby."""

    def __init__(
        self,
        newton: Newton,
        root: Root,
        bra: Vector,
        values: Parameters,
        guesses: Mapping[str, Vector] | None = None,
    ) -> None:
        self._gmres, self._root, self._bra, self._values = newton.gmres, root, bra, values
        self._equations, self._problem = newton.equations, newton.equations.family.problem
        self._rows: dict[str, Vector] = {}
        self.responses = dict(guesses or {})

    @property
    def energy(self) -> float:
        return float((self._bra @ self._root.at.rows).real)

    def gradient(self, names: Sequence[str]) -> Vector:
        return np.array([(self._bra @ self._slope_rows(name)).real for name in names])

    def hessian(self, names: Sequence[str], accuracy: float = _PRECISE) -> Vector | None:
        """The second derivatives in these parameters, or None if a response does not converge, as at a fold."""
        if not all(self._respond(name, accuracy) for name in names):
            return None
        scales = np.array([self.scale(name) for name in names])
        points = 5 if accuracy <= _PRECISE else 3
        scaled = np.diag(
            [self._curvature({name: scale}, points) for name, scale in zip(names, scales, strict=True)]
        )
        for a, b in combinations(range(len(names)), 2):
            both = self._curvature({names[a]: scales[a], names[b]: scales[b]}, points)
            scaled[a, b] = scaled[b, a] = (both - scaled[a, a] - scaled[b, b]) / 2
        return scaled / scales / scales[:, None]

    def _respond(self, name: str, accuracy: float) -> bool:
        """Solve for the derivative of the ket in a parameter. Says whether that converged."""
        jacobian, route = self._root.jacobian, ParameterRoute(self._problem, self._values, {})
        rhs = -jacobian.scaled(self._slope_rows(name))
        goal = accuracy * max(float(np.linalg.norm(rhs)), _STEP / self._route_scale(name))
        system = Bordered(jacobian, route, 0.0, None)
        self.responses[name], solution = system.solve(self._gmres, rhs, goal, self.responses.get(name))
        return solution.residual <= goal

    def scale(self, name: str) -> float:
        """The change of a parameter that alters H, or a large amplitude, by about its own size."""
        metric = amplitude_metric(self._equations.family, self._root.point)
        return 1 / max(1 / self._route_scale(name), float(np.abs(metric * self.responses[name]).max()))

    def _route_scale(self, name: str) -> float:
        return ParameterRoute.along(self._problem, self._values, name).scale(self._values[name])

    def _slope_rows(self, name: str) -> Vector:
        if name not in self._rows:
            slope = weights_slope(self._problem, self._values, name)
            self._rows[name] = self._equations.evaluate(self._root.at.ket, slope).rows
        return self._rows[name]

    def _curvature(self, direction: Parameters, points: int) -> float:
        """The curvature of L along a direction and its response, as a difference over three or five points."""
        equations, route = self._equations, ParameterRoute(self._problem, self._values, direction)
        tangent = sum(x * self.responses[name] for name, x in direction.items())
        multipliers = equations.series.times_transposed(self._bra, self._root.at.ket.c)
        multipliers[0] = 1.0

        def lagrangian(position: float) -> float:
            ket = equations.ket(unpacked(equations.family, self._root.point + position * tangent))
            linked = equations.linked(equations.evaluate(ket, route.weights(position)))
            return float((multipliers @ linked).real)

        def difference(step: float) -> float:
            return (lagrangian(step) + lagrangian(-step) - 2 * self.energy) / step**2

        return difference(_STEP) if points == 3 else (4 * difference(_STEP) - difference(2 * _STEP)) / 3


def relaxed_curvature(hessian: Vector) -> float:
    """The second derivative in the first parameter, with the others following their minimum."""
    own, mixed, others = hessian[0, 0], hessian[0, 1:], hessian[1:, 1:]
    if not len(mixed):
        return float(own)
    # Angles that E does not depend on, such as a turn of all spins together, have nothing to follow.
    return float(own - mixed @ np.linalg.pinv(others, 1e-6, hermitian=True) @ mixed)
