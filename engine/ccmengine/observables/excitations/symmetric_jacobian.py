"""The Jacobian of one branch at zero momentum, on symmetric clusters. It is all that the gap needs."""

from collections.abc import Callable

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.observables.excitations.searches import positive_diagonal, shifted
from ccmengine.solver import Equations, solve_triangular


class SymmetricMatrix:
    """`equations` are those of H on the branch's family, and `amplitudes` the ground state's on that family."""

    def __init__(
        self,
        equations: Equations,
        is_excited: Indices,
        amplitudes: Vector,
        weights: Vector,
        has_singles: bool,
        on_pass: Callable[[], None],
    ) -> None:
        family, at = equations.family, equations.evaluate(equations.ket(amplitudes), weights)
        self._equations, self._at, self._on_pass = equations, at, on_pass
        self._excited = excited = np.flatnonzero(is_excited)
        self.size, self.is_real = len(excited), not family.problem.is_complex
        self.diagonal = positive_diagonal(at.contacts[excited])
        self._residual = None if has_singles else equations.linked(at)
        # In this scale the Jacobian is well balanced.
        self._scale = (family.norms * np.sqrt(family.copies))[excited]

    def apply(self, vectors: Vector) -> Vector:
        return np.array([self._tangent(self._amplitudes(x)) for x in vectors]).reshape(vectors.shape)

    def precondition(self, vector: Vector, shift: float) -> Vector:
        change = self._amplitudes(vector)
        diagonal = np.ones(len(change))
        diagonal[self._excited] = shifted(self.diagonal, shift)
        solve_triangular(self._equations.linear_terms, self._at.weights, diagonal, False, change)
        return change[self._excited] * self._scale

    def _amplitudes(self, vector: Vector) -> Vector:
        dt = np.zeros(self._equations.family.size, float if self.is_real else complex)
        dt[self._excited] = vector / self._scale
        return dt

    def _tangent(self, dt: Vector) -> Vector:
        equations = self._equations
        self._on_pass()
        rows = equations.series.times(equations.tangent(self._at, dt), self._at.ket.inverse)
        if self._residual is not None:
            rows -= equations.series.times(self._residual, dt)
        return rows[self._excited] * self._scale
