"""The linked equations near one point, scaled and preconditioned for the linear solver."""

from functools import cached_property

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.preconditioner import sweep


class Jacobian:
    """Scaled vectors are pure numbers, whatever the spin, the couplings' unit or the amplitudes' size."""

    def __init__(self, equations: Equations, at: Evaluation) -> None:
        self._equations, self._at = equations, at
        ket, norms = at.ket, equations.family.norms
        energies = np.abs(at.contacts)
        energies[0] = 0.0
        self._diagonal = np.maximum(energies, 0.02 * energies.max() or np.abs(at.weights).max() or 1.0)
        self.row_scale = norms / (1 + norms * np.abs(ket.t)) / self._diagonal

    @property
    def energy_scale(self) -> float:
        """The size of a gradient: a small cluster's energy, for each site of the cell."""
        return float(self._diagonal[:2][-1]) * len(self._equations.family.problem.two_s)

    @cached_property
    def residual(self) -> Vector:
        """Scaled, with 0 in entry 0."""
        residual = self.row_scale * self._equations.linked(self._at)
        residual[0] = 0.0
        return residual

    @cached_property
    def _is_far_from_root(self) -> bool:
        return bool(np.linalg.norm(self.residual) > 1e-5 / np.abs(self._at.ket.c).max() ** 2)

    def scaled(self, rows: Vector) -> Vector:
        return self.row_scale * self._equations.series.times(rows, self._at.ket.inverse)

    def precondition(self, scaled: Vector) -> Vector:
        """A change of the amplitudes that moves the scaled residual by roughly this much."""
        change = scaled / self.row_scale
        change[0] = 0.0
        sweep(self._equations.linear_terms, self._at.weights, self._diagonal, False, change)
        return change

    def apply(self, change: Vector, dweights: Vector | float = 0.0) -> Vector:
        """The change of the scaled residual: dr = exp(-S) * dR - dt * r."""
        rows = self.scaled(self._equations.tangent(self._at, change, dweights))
        if self._is_far_from_root:
            rows -= self.row_scale * self._equations.series.times(self.residual / self.row_scale, change)
        return rows

    def seeds(self, scaled: Vector) -> Vector:
        """The transpose of `scaled`."""
        return self._equations.series.times_transposed(self.row_scale * scaled, self._at.ket.inverse)

    def gradient(self, seeds: Vector) -> Vector:
        """The gradient of seeds . R, followed by the transpose of `precondition`."""
        gradient = self._equations.adjoint(self._at, seeds)
        sweep(self._equations.linear_terms, self._at.weights, self._diagonal, True, gradient)
        return gradient / self.row_scale
