"""A block Davidson search for a few eigenvalues of a matrix that is not Hermitian. Vectors are rows."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer

# Between keys. The second allows for optimised angles that were found again after a kill.
_SAME_MATRIX, _SAME_POINT = 1e-11, 1e-5
_FRESH_NOISE = 0.1  # in an inherited guard, which may have settled in one sector of a symmetry
_LEAST_DIAGONAL = 0.2  # of a cluster's own energy, that the preconditioner keeps after the shift
_MOST_ITERATIONS = 300
_PRECONDITIONED = 40  # steps; far from any ordered state the preconditioner misleads, and Krylov's are safer
_RIVAL = 0.5  # of the least wanted share: a state that comes this close is refined too
_NEW = 1e-8  # the part of a unit vector that must lie outside the subspace for it to be added


class Matrix(Protocol):
    """What a search needs of a matrix. A real one is applied to real vectors only."""

    size: int
    is_real: bool

    def apply(self, vectors: Vector) -> Vector: ...

    def precondition(self, vector: Vector, shift: float) -> Vector:
        """Roughly the inverse of the matrix less the shift."""


Result = TypeVar("Result")
# Work that yields a matrix and vectors whenever it needs their product, and is sent that.
Task = Generator[tuple[Matrix, Vector], Vector, Result]


def alone(task: Task[Result]) -> Result:
    """Run a task whose passes no other shares."""
    try:
        matrix, vectors = next(task)
        while True:
            matrix, vectors = task.send(matrix.apply(vectors))
    except StopIteration as end:
        return end.value


@dataclass(frozen=True)
class Goal:
    """What to find: the `count` states with the largest share in the orthonormal `probes`, over their condition.

    With a `guard`, the state of lowest real part is wanted too. The lowest of all the rest is then refined until
    its residual is that fraction of its height above it, so that a still lower one has had its chance to appear.
    If the lowest lies above a `ceiling`, it is only such a guard, and its height is taken from there.
    """

    probes: Vector
    count: int
    tolerance: float
    guard: float | None = None
    ceiling: float = np.inf
    least_share: float = -np.inf  # a state with less is not wanted after all
    iterations: int = _MOST_ITERATIONS  # at most


@dataclass(frozen=True)
class Eigenpairs:
    """The wanted states."""

    values: Vector
    vectors: Vector
    images: Vector
    converged: Indices
    is_lowest_sure: bool


@dataclass(frozen=True)
class _Saved:
    """Where a search ended, with its guard last, or was cut short. `key` tells which matrix gave the `images`."""

    key: Vector
    basis: Vector
    images: Vector


def search(
    matrix: Matrix,
    goal: Goal,
    starts: Vector,
    checkpoint: Checkpoint,
    name: str,
    key: Vector,
    *,
    inherits: bool = True,
) -> Task[Eigenpairs]:
    """Run Davidson's method so that it survives a kill, and starts where the last search of this name ended.

    `key` tells the matrix from others of that name, whose states are not used unless the search `inherits`.
    A goal with a guard needs a last start that has every state in it.
    """
    saved, davidson = checkpoint.get(name, _Saved), _Davidson(matrix, goal)
    room = slice(subspace_capacity(goal.count) // 2)
    if saved and saved.key.shape == key.shape and saved.basis.size and saved.basis.shape[1] == matrix.size:
        distance = np.abs(saved.key - key).max()
        if distance <= _SAME_MATRIX:
            davidson.take(saved.basis[room], saved.images[room])
            starts = goal.probes
        elif inherits or distance <= _SAME_POINT:
            if goal.guard:
                guard = saved.basis[-1] + _FRESH_NOISE * starts[-1] / np.linalg.norm(starts[-1])
                starts = np.vstack([starts[:-1], saved.basis[:-1][room], guard])
            else:
                starts = np.vstack([starts, saved.basis[room]])
    return davidson.solve(starts, lambda basis, images: checkpoint.put(**{name: _Saved(key, basis, images)}))


def point_key(weights: Vector, *more: Vector) -> Vector:
    """Pure numbers that tell one Hamiltonian, and whatever else, from another."""
    largest = np.abs(weights).max() or 1.0
    return np.concatenate([weights / largest, [np.log(largest)], *(each.ravel() for each in more)])


def positive_diagonal(contacts: Vector) -> Vector:
    """What each cluster costs, kept clear of zero."""
    energies = np.abs(contacts)
    return np.maximum(energies, 0.02 * energies.max(initial=0) or 1.0)


def shifted(diagonal: Vector, shift: float) -> Vector:
    """The preconditioner's diagonal. It stays positive, to draw the search downwards and not towards the shift."""
    return np.maximum(diagonal - shift, _LEAST_DIAGONAL * diagonal)


def noise(diagonal: Vector, count: int, power: int) -> Vector:
    """Vectors with every state in them, and the more of the cheap clusters the higher the power."""
    vectors = np.random.default_rng(0).standard_normal((count, len(diagonal)))
    return vectors * (diagonal.min() / diagonal) ** power


def subspace_capacity(count: int) -> int:
    """Room for the wanted states, their predecessors and the probes, and for several steps between restarts."""
    return 24 + 10 * count


class _Davidson:
    """One search: an orthonormal basis that grows, and the matrix within it."""

    def __init__(self, matrix: Matrix, goal: Goal) -> None:
        self._matrix, self._goal, self._used = matrix, goal, 0
        capacity, kind = subspace_capacity(goal.count), float if matrix.is_real else complex
        self._basis, self._images = np.empty((2, capacity, matrix.size), kind)
        self._projected = np.zeros((capacity, capacity), kind)
        self._overlaps = np.zeros((capacity, len(goal.probes)), complex)
        self._before = np.zeros((0, 0))  # the refined states of the last step, in the basis

    def solve(self, starts: Vector, save: Callable[[Vector, Vector], None]) -> Task[Eigenpairs]:
        """Refine the goal's states. Now and then, `save` gets a small basis to resume from, and its images."""
        timer = SaveTimer()
        yield from self._extend(starts)
        for iteration in range(self._goal.iterations + 1):
            values, states = np.linalg.eig(self._projected[: self._used, : self._used])
            chosen, tolerances, wanted = self._choose(values, states)
            mixes = states[:, chosen].T
            mixes = mixes if mixes.imag.any() else mixes.real
            vectors, images = self._within(mixes)
            shifts = values[chosen] if np.iscomplexobj(mixes) else values[chosen].real
            residuals = images - shifts[:, None] * vectors
            converged = np.linalg.norm(residuals, axis=1) <= tolerances
            if converged.all() or iteration == self._goal.iterations:
                break
            before = np.pad(self._before, [(0, 0), (0, self._used - self._before.shape[1])])
            recent = np.vstack([mixes, before])
            if timer.is_due():
                save(*self._within(self._orthonormal(recent)))
            self._before = mixes[~converged]
            steps = [
                self._matrix.precondition(part, shift.real) if iteration < _PRECONDITIONED else part
                for residual, shift in zip(residuals[~converged], shifts[~converged], strict=True)
                for part in self._parts(residual[None])
            ]
            if self._used + len(steps) > len(self._basis):
                nearest = np.argsort(np.abs(values[:, None] - values[chosen]).min(axis=1))
                self._restart(np.vstack([recent, self._overlaps[: self._used].T, states[:, nearest].T]))
            # A preconditioner that is nearly exact gives the state back.
            added = yield from self._extend(np.array(steps))
            if not added and not (yield from self._extend(residuals[~converged])):
                mixes = self._before = np.zeros((0, self._used))
                break
        save(*self._within(self._orthonormal(mixes)))
        is_low = values[chosen].real <= values.real.min() + self._goal.tolerance
        is_sure = bool(converged[is_low].all() and converged[wanted:].all())
        return Eigenpairs(
            values[chosen[:wanted]], vectors[:wanted], images[:wanted], converged[:wanted], is_sure
        )

    def _choose(self, values: Vector, states: Vector) -> tuple[Indices, Vector, int]:
        """The states to refine, their tolerances, and how many of them are wanted."""
        goal, overlaps = self._goal, self._overlaps[: self._used]
        duals = np.linalg.pinv(states, 1e-13)
        shares = ((states.T @ overlaps.conj()) * (duals @ overlaps)).sum(axis=1).real
        # Two states that are about to merge have huge shares, of either sign.
        shares /= np.linalg.norm(duals, axis=1)
        ranked, ascending = np.argsort(-shares)[: 2 * goal.count], np.argsort(values.real)
        least = shares[ranked[: goal.count]].min(initial=np.inf)
        chosen = ranked[shares[ranked] >= max(min(least, _RIVAL * least), goal.least_share)].tolist()
        if goal.guard is None:
            return np.array(chosen, int), np.full(len(chosen), goal.tolerance), len(chosen)
        floor = min(values.real.min(), goal.ceiling)
        # Both of a complex pair.
        lowest = [n for n in ascending[:2] if values[n].real <= floor + goal.tolerance]
        chosen = list(dict.fromkeys([*chosen, *lowest]))
        guards = [n for n in ascending if n not in chosen][:1]
        heights = values[guards].real - floor
        tolerances = np.maximum(goal.tolerance, np.concatenate([np.zeros(len(chosen)), goal.guard * heights]))
        return np.array(chosen + guards), tolerances, len(chosen)

    def _parts(self, vectors: Vector) -> list[Vector]:
        if not self._matrix.is_real:
            return list(vectors.astype(complex))
        return [part for vector in vectors for part in (vector.real, vector.imag) if part.any()]

    def _extend(self, vectors: Vector) -> Task[int]:
        first = stop = self._used
        for vector in self._parts(vectors):
            if stop < len(self._basis) and (new := _outside(self._basis[:stop], vector)) is not None:
                self._basis[stop], stop = new, stop + 1
        if stop > first:
            self.take(self._basis[first:stop], (yield self._matrix, self._basis[first:stop]))
        return stop - first

    def take(self, basis: Vector, images: Vector) -> None:
        """Add vectors to the basis, whose images are known."""
        new = slice(self._used, self._used + len(basis))
        self._basis[new], self._images[new], self._used = basis, images, new.stop
        self._projected[: new.stop, new] = (self._basis[: new.stop] @ images.conj().T).conj()
        self._projected[new, : new.stop] = basis.conj() @ self._images[: new.stop].T
        self._overlaps[new] = basis.conj() @ self._goal.probes.T

    def _orthonormal(self, mixes: Vector) -> Vector:
        """Orthonormal rows that span the first of the mixes, as many as fill half the room."""
        rows = np.zeros((0, self._used), self._basis.dtype)
        for mix in self._parts(mixes):
            if len(rows) < len(self._basis) // 2 and (new := _outside(rows, mix)) is not None:
                rows = np.vstack([rows, new])
        return rows

    def _within(self, mixes: Vector) -> tuple[Vector, Vector]:
        """The vectors that these mixes of the basis are, and their images."""
        return mixes @ self._basis[: self._used], mixes @ self._images[: self._used]

    def _restart(self, mixes: Vector) -> None:
        kept = self._within(rows := self._orthonormal(mixes))
        self._before, self._used = self._before @ rows.conj().T, 0
        self.take(*kept)


def _outside(basis: Vector, vector: Vector) -> Vector | None:
    """The unit vector along its part outside the basis, if that is more than rounding."""
    left = 1.0
    vector = vector / (np.linalg.norm(vector) or 1.0)
    for _ in range(3):
        vector = vector - (basis @ vector.conj()).conj() @ basis
        length = float(np.linalg.norm(vector))
        if not (left := left * length) > _NEW:
            return None
        vector /= length
        if length > 0.5:
            break
    return vector
