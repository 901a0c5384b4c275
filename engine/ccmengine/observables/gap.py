"""Excitation energies: eigenvalues of the ket equations' Jacobian on the excited clusters.

Only symmetry operations that keep every site of the cell in its place are used. So every way of flipping one
spin per cell is within reach, and the answer is the lowest at zero momentum of the model's own cell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.clusters import Family, positions_in
from ccmengine.problem import Problem
from ccmengine.solver import Equations

_DENSE_LIMIT = 120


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

    def __init__(self, equations: Equations, ground: Family) -> None:
        family = equations.family
        self._equations, self._ground = equations, positions_in(ground, family)
        charges = family.total(family.clusters.flips * family.rules.charges[family.bases])
        self._excited = np.flatnonzero(
            charges == 1 if family.problem.conserved == "sz" else family.flip_counts
        )
        self._has_residual = not ground.problem.singles
        # In this scale the Jacobian is well balanced.
        self._scale = (family.norms * np.sqrt(family.copies))[self._excited]

    def lowest(self, amplitudes: Vector, weights: Vector, progress: Callable[[int], None]) -> complex | None:
        """The eigenvalue of lowest real part, or None if it cannot be found."""
        equations, excited = self._equations, self._excited
        at = equations.evaluate(equations.ket(np.where(self._ground, amplitudes[self._ground], 0.0)), weights)
        passes_before = equations.passes
        residual = equations.linked(at) if self._has_residual else None

        def apply(x: Vector) -> Vector:
            progress(equations.passes - passes_before + 1)
            dt = np.zeros(equations.family.size, weights.dtype)
            dt[excited] = x / self._scale
            rows = equations.series.times(equations.tangent(at, dt), at.ket.inverse)
            if residual is not None:
                rows -= equations.series.times(residual, dt)
            return rows[excited] * self._scale

        values = self._eigenvalues(apply, np.abs(at.contacts[excited]))
        return complex(min(values, key=np.real)) if len(values) else None

    def _eigenvalues(self, apply: Callable[[Vector], Vector], diagonal: Vector) -> Vector:
        size = len(diagonal)
        if size <= _DENSE_LIMIT:
            return np.linalg.eigvals(np.array([apply(row) for row in np.eye(size)]).reshape(size, size))
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        # Arnoldi finds the edge of the spectrum from a start with every root in it, so none is passed over.
        # The shift keeps a gap near zero from being asked for to a relative accuracy.
        shift = float(diagonal.max()) or 1.0
        start = np.random.default_rng(0).standard_normal(size) / (0.05 + diagonal / shift) ** 2
        kind = complex if self._equations.family.problem.is_complex else float
        operator = LinearOperator((size, size), lambda x: apply(x) + shift * x, dtype=kind)
        try:
            return (
                eigs(
                    operator,
                    2,
                    which="SR",
                    v0=start.astype(kind),
                    ncv=48,
                    tol=1e-11,
                    maxiter=200,
                    return_eigenvectors=False,
                )
                - shift
            )
        except ArpackError:
            return np.zeros(0)
