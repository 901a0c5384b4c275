"""Eigenvalue searches that survive a kill, and that start from where the last of their kind ended."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.observables.excitations.davidson import (
    Davidson,
    Eigenpairs,
    Goal,
    Matrix,
    Subspace,
    subspace_capacity,
)
from ccmengine.solver import Checkpoint, SaveTimer

# Between keys. The second allows for optimised angles that were found again after a kill.
_SAME_MATRIX, _SAME_POINT = 1e-11, 1e-5
_FRESH_NOISE = 0.1  # in an inherited guard, which may have settled in one sector of a symmetry
_LEAST_DIAGONAL = 0.2  # of a cluster's own energy, that the preconditioner keeps after the shift


@dataclass(frozen=True)
class _Saved:
    """Where a search ended, so that the next can start near its answer.

    `key` identifies the matrix, and `images` is that matrix applied to `basis`. `step` is how far the key had moved
    since the search before, and `earlier` is the basis that that one ended with.
    """

    key: Vector
    basis: Vector
    images: Vector
    step: Vector
    earlier: Vector

    def guesses(self, key: Vector) -> Vector:
        """The basis, carried on in a straight line if the key goes on as it came."""
        if not (
            self.step.any() and np.allclose(key - self.key, self.step, 0, 0.01 * np.abs(self.step).max())
        ):
            return self.basis
        return 2 * self.basis - (self.basis @ self.earlier.conj().T) @ self.earlier


def point_key(weights: Vector, *more: Vector) -> Vector:
    """Pure numbers that tell one Hamiltonian, and whatever else, from another."""
    largest = np.abs(weights).max() or 1.0
    return np.concatenate([weights / largest, [np.log(largest)], *(each.ravel() for each in more)])


def search(
    matrix: Matrix,
    goal: Goal,
    starts: Vector,
    checkpoint: Checkpoint,
    name: str,
    key: Vector,
    *,
    inherits: bool = True,
) -> Eigenpairs:
    """`key` tells the matrix from others that are searched under this name.

    Unless it `inherits`, the search makes no use of theirs. A goal with a guard needs a
    last start that has every state in it.
    """
    saved, known, timer = checkpoint.get(name, _Saved), None, SaveTimer()
    past, room = (0 * key, starts[:0]), slice(subspace_capacity(goal.count) // 2)
    if saved and saved.key.shape == key.shape and saved.basis.size and saved.basis.shape[1] == matrix.size:
        distance = np.abs(saved.key - key).max()
        if distance <= _SAME_MATRIX:
            known, starts = Subspace(saved.basis[room], saved.images[room]), goal.probes
            past = saved.step, saved.earlier
        elif inherits or distance <= _SAME_POINT:
            guesses, past = saved.guesses(key), (key - saved.key, saved.basis)
            if goal.guard:
                guard = guesses[-1] + _FRESH_NOISE * starts[-1] / np.linalg.norm(starts[-1])
                starts = np.vstack([starts[:-1], guesses[:-1][room], guard])
            else:
                starts = np.vstack([starts, guesses[room]])

    def save(subspace: Subspace) -> None:
        checkpoint.put(**{name: _Saved(key, subspace.basis, subspace.images, *past)})

    def watch(subspace: Callable[[], Subspace]) -> None:
        if timer.is_due():
            save(subspace())

    found = Davidson(matrix, goal, known).solve(starts, watch)
    save(found.essence)
    return found


def positive_diagonal(contacts: Vector) -> Vector:
    """What each cluster costs, kept clear of zero."""
    energies = np.abs(contacts)
    return np.maximum(energies, 0.02 * energies.max(initial=0) or 1.0)


def shifted(diagonal: Vector, shift: float) -> Vector:
    """It stays positive, so that the search is drawn downwards and not to whatever lies near the shift."""
    return np.maximum(diagonal - shift, _LEAST_DIAGONAL * diagonal)


def noise(diagonal: Vector, count: int, power: int) -> Vector:
    """Vectors with every state in them, and the more of the cheap clusters the higher the power."""
    return (
        np.random.default_rng(0).standard_normal((count, len(diagonal)))
        * (diagonal.min() / diagonal) ** power
    )
