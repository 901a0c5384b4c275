"""Which excitations must be solved for: the branches, and the spin waves that no symmetry relates.

A branch is a problem whose clusters of one charge, or all without Sz, are excited.
"""

from dataclasses import replace

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem, SymmetryOperation

EVEN = "even"  # the branch of even numbers of flips, which has no magnons
_TICKS = 720720 * 10**4  # in a turn; phases within one of them are the same
_MIX = np.array([0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9])


def branch_problems(problem: Problem) -> dict[str, Problem]:
    """The branches by the column of their gap. One that is another's image under a symmetry is left out.

    With units there is one for each charge that a flip can have, under that number, and none is left out.
    """
    kept = tuple(operation for operation in problem.symmetry if not _exchanges(problem, operation))
    branch = replace(problem, symmetry=kept, phased=(), singles=True)
    if problem.conserved != "sz":
        return {"gap": replace(branch, conserved="none", charges=(1,) * len(problem.charges))}
    if problem.owners:
        signed = {sign: tuple(sign * charge for charge in problem.charges) for sign in (1, -1)}
        return {
            str(x): replace(branch, charges=signed[-1 if x < 0 else 1], excited_charge=abs(x))
            for x in sorted(set(_flip_charges(problem)))
        }
    if exchanging_operations(problem):
        return {"gap": branch}
    both = {"gap_plus": problem.charges, "gap_minus": tuple(-charge for charge in problem.charges)}
    return {name: replace(branch, charges=charges) for name, charges in both.items() if 1 in charges}


def wave_branches(problem: Problem) -> dict[str, Problem]:
    """The branches for Bloch waves. Where H keeps the parity of the flips, the odd one comes first and then `EVEN`."""
    branches = branch_problems(problem)
    if problem.conserved != "parity" or problem.owners:
        return branches
    odd = replace(branches["gap"], conserved="parity")
    return {"gap": odd, EVEN: replace(odd, excited_charge=0)}


def exchanging_operations(problem: Problem) -> list[SymmetryOperation]:
    """The operations that turn the branch that raises Sz into the one that lowers it."""
    return [] if problem.owners else [each for each in problem.symmetry if _exchanges(problem, each)]


def distinct_branches(problem: Problem, is_singlet: bool) -> dict[str, Problem]:
    """Enough of the branches of a problem with units to hold every energy."""
    branches = branch_problems(problem)
    operations = (*problem.symmetry, *(each.operation for each in problem.phased))
    if problem.conserved == "sz" and is_singlet:  # every multiplet has a member of charge 0
        return {"0": branches["0"]}
    if any(_exchanges(problem, operation) for operation in operations):
        return {name: branch for name, branch in branches.items() if int(name) >= 0}
    return branches


def band_count(branch: Problem) -> int:
    charges = _flip_charges(branch)
    return charges.count(branch.excited_charge) if branch.conserved != "none" else len(charges)


def _flip_charges(problem: Problem) -> list[int]:
    return [charge for charge, two_s in zip(problem.charges, problem.two_s, strict=True) if two_s]


def _exchanges(problem: Problem, operation: SymmetryOperation) -> bool:
    return tuple(problem.charges[image.basis] for image in operation.images) != problem.charges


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


def wave_image(
    problem: Problem, operation: SymmetryOperation, phases: Vector, components: Vector
) -> tuple[Vector, Vector]:
    """Where an operation takes a spin wave. `components` are [..., entry of the cell, operator]."""
    turned = np.linalg.solve(np.transpose(operation.rotation), phases)
    bases, cells = (np.array(each) for each in zip(*operation.images, strict=True))
    moved = (components * np.exp(-1j * (cells @ turned))[:, None])[..., np.argsort(bases), :]
    for unit in (entry for entry, two_s in enumerate(problem.two_s) if not two_s):
        levels = bases[np.equal(problem.owners, unit)]  # both levels of |a><b| are permuted
        moved[..., levels, : len(levels)] = moved[..., levels[:, None], np.argsort(levels)]
    return turned, moved


def wave_labels(problem: Problem, phases: Vector) -> Indices:
    """A number for each image of each wave, as [operation, wave]. A real problem's reversed images follow the rest."""
    turned = phases @ np.linalg.inv([operation.rotation for operation in problem.symmetry])
    turned = turned if problem.is_complex else np.concatenate([turned, -turned])
    return np.rint(turned / (2 * np.pi) * _TICKS).astype(np.int64) % _TICKS @ _MIX


class WaveClasses:
    """Waves that symmetry relates, in the order in which they occur. The first of a class stands for its `members`."""

    def __init__(self, problem: Problem, phases: Vector) -> None:
        labels, waves = wave_labels(problem, phases), np.arange(len(phases))
        _, firsts, classes = np.unique(labels.min(axis=0), return_index=True, return_inverse=True)
        self._problem, self._ways = problem, (labels == labels[0, firsts[classes]]).argmax(axis=0)
        # Rounding can, very rarely, put a wave in a class that none of its images then matches.
        leaders = np.where(labels[self._ways, waves] == labels[0, firsts[classes]], firsts[classes], waves)
        self.firsts, self.numbers = np.unique(leaders, return_inverse=True)  # the class of each wave
        self.members = [np.flatnonzero(leaders == first) for first in self.firsts]

    def at_first(self, wave: int, phases: Vector, components: Vector) -> Vector:
        """A wave's components at the phases of its class. The products of any two keep their real part."""
        is_reversed, number = divmod(int(self._ways[wave]), len(self._problem.symmetry))
        moved = wave_image(self._problem, self._problem.symmetry[number], phases, components)[1]
        return moved.conj() if is_reversed else moved
