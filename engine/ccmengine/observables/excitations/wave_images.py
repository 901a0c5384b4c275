"""Spin waves that a symmetry of the ground state relates, so that one solution serves them all."""

from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem, SymmetryOperation

_TICKS = 720720 * 10**4  # in a turn; phases within one of them are the same
_MIX = np.array([0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9])


def wave_image(operation: SymmetryOperation, phases: Vector, components: Vector) -> tuple[Vector, Vector]:
    """`components` are [..., entry of the cell, operator]."""
    turned = np.linalg.solve(np.transpose(operation.rotation), phases)
    bases, cells = (np.array(each) for each in zip(*operation.images, strict=True))
    return turned, (components * np.exp(-1j * (cells @ turned))[:, None])[..., np.argsort(bases), :]


@dataclass(frozen=True)
class WaveClasses:
    """The first wave of each class stands for its `members`, each of which is taken there by one of `ways`."""

    members: list[Indices]
    ways: Indices
    operations: tuple[SymmetryOperation, ...]

    def at_first(self, wave: int, phases: Vector, components: Vector) -> Vector:
        """A wave's components at the phases of its class. The products of any two keep their real part."""
        is_reversed, number = divmod(int(self.ways[wave]), len(self.operations))
        moved = wave_image(self.operations[number], phases, components)[1]
        return moved.conj() if is_reversed else moved


def wave_classes(problem: Problem, phases: Vector) -> WaveClasses:
    """In the order in which they occur. An operation would also permute the levels of units, so those get none."""
    operations = problem.symmetry[: 1 if problem.owners else None]
    turned = phases @ np.linalg.inv([operation.rotation for operation in operations])
    turned = turned if problem.is_complex or problem.owners else np.concatenate([turned, -turned])
    labels = np.rint(turned / (2 * np.pi) * _TICKS).astype(np.int64) % _TICKS @ _MIX
    _, firsts, classes = np.unique(labels.min(axis=0), return_index=True, return_inverse=True)
    ways = (labels == labels[0, firsts[classes]]).argmax(axis=0)
    # Rounding can, very rarely, put a wave in a class that none of its images then matches.
    leaders = np.where(
        labels[ways, np.arange(len(phases))] == labels[0, firsts[classes]],
        firsts[classes],
        np.arange(len(phases)),
    )
    return WaveClasses([np.flatnonzero(leaders == first) for first in np.unique(leaders)], ways, operations)
