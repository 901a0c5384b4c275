"""The branches of excitations. Each is a problem whose clusters of charge 1, or all without Sz, are excited."""

from dataclasses import replace

import numpy as np

from ccmengine.clusters import Family
from ccmengine.core.arrays import Indices
from ccmengine.core.problem import Problem, SymmetryOperation


def branch_problems(problem: Problem) -> dict[str, Problem]:
    """The branches by the column of their gap. One that is another's image under a symmetry is left out."""
    exchanging = exchanging_operations(problem)
    kept = tuple(operation for operation in problem.symmetry if operation not in exchanging)
    branch = replace(problem, symmetry=kept, phased=(), singles=True)
    if problem.conserved != "sz":
        return {"gap": replace(branch, conserved="none")}
    if exchanging:
        return {"gap": branch}
    both = {"gap_plus": problem.charges, "gap_minus": tuple(-charge for charge in problem.charges)}
    return {name: replace(branch, charges=charges) for name, charges in both.items() if 1 in charges}


def exchanging_operations(problem: Problem) -> list[SymmetryOperation]:
    """The operations that turn the branch that raises Sz into the one that lowers it."""
    return [op for op in problem.symmetry if problem.charges[op.images[0].basis] != problem.charges[0]]


def at_zero_momentum(branch: Problem) -> Problem:
    """The branch with only the operations that keep every site of the cell in place.

    Its symmetric clusters then hold every way of flipping one spin per cell, and are far fewer than the Bloch waves.
    """
    in_place = (op for op in branch.symmetry if all(x.basis == basis for basis, x in enumerate(op.images)))
    return replace(branch, symmetry=tuple(in_place))


def pair_problem(problem: Problem) -> Problem:
    """The problem at zero momentum whose clusters have any even change of Sz, and so also a change of two."""
    even = replace(problem, conserved="parity", charges=(1,) * len(problem.charges), phased=())
    return at_zero_momentum(even)


def pair_clusters(family: Family, charges: tuple[int, ...]) -> Indices:
    """Which clusters of that problem change Sz by two, either way."""
    return np.abs(family.total(family.clusters.flips * np.array(charges)[family.bases])) == 2
