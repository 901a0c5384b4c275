"""Excitation energies: eigenvalues of the ket equations' Jacobian on the excited clusters.

Only symmetry operations that keep every site of the cell in its place are used. So every way of flipping one
spin per cell is within reach, and the answer is the lowest at zero momentum of the model's own cell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ccmengine.arrays import Indices, Vector
from ccmengine.clusters import Family, positions_in
from ccmengine.observables.davidson import Goal
from ccmengine.observables.searches import noise, point_key, positive_diagonal, search, shifted
from ccmengine.problem import Problem
from ccmengine.solver import Checkpoint, Equations, Evaluation, sweep

_DENSE_LIMIT = 120
_TOLERANCE = 1e-11  # of the dearest cluster's energy, for the residual
_GUARD = 1e-4  # see Goal


def excited_problems(problem: Problem) -> dict[str, Problem]:
    """By column name, problems whose clusters of charge 1 (or all, without Sz) are one branch of excitations."""
    in_place = [
        op for op in problem.symmetry if all(site.basis == basis for basis, site in enumerate(op.images))
    ]
    reduced = replace(problem, symmetry=tuple(in_place), phased=(), singles=True)
    if problem.conserved != "sz":
        return {"gap": replace(reduced, conserved="none")}
    if any(problem.charges[op.images[0].basis] != problem.charges[0] for op in problem.symmetry):
        return {"gap": reduced}  # the two branches are images of each other
    branches = {"gap_plus": problem.charges, "gap_minus": tuple(-charge for charge in problem.charges)}
    return {name: replace(reduced, charges=charges) for name, charges in branches.items() if 1 in charges}


class Excitations:
    """`equations` are those of H on a family made with `excited=True`."""

    def __init__(self, equations: Equations, ground: Family, checkpoint: Checkpoint) -> None:
        family = equations.family
        self._equations, self._ground, self._checkpoint = equations, positions_in(ground, family), checkpoint
        self._excited = np.flatnonzero(family.is_excited)
        self._has_residual = not ground.problem.singles

    def lowest(self, amplitudes: Vector, weights: Vector, progress: Callable[[int], None]) -> complex | None:
        """The eigenvalue of lowest real part, or None if it cannot be found."""
        equations = self._equations
        at = equations.evaluate(equations.ket(np.where(self._ground, amplitudes[self._ground], 0.0)), weights)
        matrix = _GapMatrix(equations, at, self._excited, self._has_residual, progress)
        if matrix.size <= _DENSE_LIMIT:
            values = np.linalg.eigvals(matrix.apply(np.eye(matrix.size)))
        else:
            # Only random starts, so that no symmetry and no earlier point can hide a root.
            diagonal = matrix.diagonal[self._excited]
            goal = Goal(np.zeros((0, matrix.size)), 0, _TOLERANCE * diagonal.max(), _GUARD)
            key = point_key(weights)
            found = search(
                matrix, goal, noise(diagonal, 2, 2), self._checkpoint, "search", key, inherits=False
            )
            values = found.values if found.is_lowest_sure else np.zeros(0)
        return complex(min(values, key=np.real)) if len(values) else None


class _GapMatrix:
    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        excited: Indices,
        has_residual: bool,
        progress: Callable[[int], None],
    ) -> None:
        self._equations, self._at, self._excited, self._progress = equations, at, excited, progress
        family, self._passes = equations.family, 0
        self.size, self.is_real = len(excited), not family.problem.is_complex
        self.diagonal = np.ones(family.size)
        self.diagonal[excited] = positive_diagonal(at.contacts[excited])
        self._residual = equations.linked(at) if has_residual else None
        # In this scale the Jacobian is well balanced.
        self._scale = (family.norms * np.sqrt(family.copies))[excited]

    def apply(self, vectors: Vector) -> Vector:
        return np.array([self._tangent(self._amplitudes(x)) for x in vectors]).reshape(vectors.shape)

    def precondition(self, vector: Vector, shift: float) -> Vector:
        change = self._amplitudes(vector)
        sweep(self._equations.linear_terms, self._at.weights, shifted(self.diagonal, shift), False, change)
        return change[self._excited] * self._scale

    def _amplitudes(self, vector: Vector) -> Vector:
        dt = np.zeros(len(self.diagonal), float if self.is_real else complex)
        dt[self._excited] = vector / self._scale
        return dt

    def _tangent(self, dt: Vector) -> Vector:
        equations, self._passes = self._equations, self._passes + 1
        self._progress(self._passes)
        rows = equations.series.times(equations.tangent(self._at, dt), self._at.ket.inverse)
        if self._residual is not None:
            rows -= equations.series.times(self._residual, dt)
        return rows[self._excited] * self._scale
