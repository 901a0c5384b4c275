"""A block Davidson method for a few eigenvalues of a matrix that is not Hermitian. Vectors are rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ccmengine.core.arrays import Indices, Vector

_MOST_ITERATIONS = 300
_PRECONDITIONED = (
    40  # steps. Far from any ordered state the preconditioner misleads, and Krylov steps are safer.
)
_RIVAL = 0.5  # of the least wanted share: a state that comes this close is refined too
_NEW = 1e-8  # the part of a unit vector that must lie outside the subspace for it to be added


class Matrix(Protocol):
    """A real one is applied to real vectors only."""

    size: int
    is_real: bool

    def apply(self, vectors: Vector) -> Vector: ...

    def precondition(self, vector: Vector, shift: float) -> Vector:
        """Roughly the inverse of the matrix less the shift."""


@dataclass(frozen=True)
class Goal:
    """The `count` states with the largest share in the span of the orthonormal `probes`, over their condition.

    With a `guard`, the state of lowest real part is wanted too. The lowest of all the rest is then refined until
    its residual is that fraction of its height above it, so that a still lower one has had its chance to appear.
    """

    probes: Vector
    count: int
    tolerance: float
    guard: float | None = None


@dataclass(frozen=True)
class Subspace:
    """An orthonormal basis, and the matrix applied to it."""

    basis: Vector
    images: Vector


@dataclass(frozen=True)
class Eigenpairs:
    """The wanted states. `essence` spans them, and has the guard last."""

    values: Vector
    vectors: Vector
    images: Vector
    converged: Indices
    is_lowest_sure: bool
    essence: Subspace


def subspace_capacity(count: int) -> int:
    """Room for the wanted states, their predecessors and the probes, and for several steps between restarts."""
    return 24 + 10 * count


class Davidson:
    def __init__(self, matrix: Matrix, goal: Goal, known: Subspace | None = None) -> None:
        self._matrix, self._goal, self._used = matrix, goal, 0
        capacity, kind = subspace_capacity(goal.count), float if matrix.is_real else complex
        self._basis, self._images = np.empty((2, capacity, matrix.size), kind)
        self._projected = np.zeros((capacity, capacity), kind)
        self._overlaps = np.zeros((capacity, len(goal.probes)), complex)
        self._before = np.zeros((0, 0))  # the refined states of the last step, in the basis
        if known:
            self._take(known.basis, known.images)

    def solve(self, starts: Vector, watch: Callable[[Callable[[], Subspace]], None]) -> Eigenpairs:
        """`watch` is called at each step, with a way to get a small subspace from which the search can go on."""
        self._extend(starts)
        for iteration in range(_MOST_ITERATIONS + 1):
            values, states = np.linalg.eig(self._projected[: self._used, : self._used])
            chosen, tolerances, wanted = self._choose(values, states)
            mixes = states[:, chosen].T
            mixes = mixes if mixes.imag.any() else mixes.real
            vectors, images = mixes @ self._basis[: self._used], mixes @ self._images[: self._used]
            shifts = values[chosen] if np.iscomplexobj(mixes) else values[chosen].real
            residuals = images - shifts[:, None] * vectors
            converged = np.linalg.norm(residuals, axis=1) <= tolerances
            if converged.all() or iteration == _MOST_ITERATIONS:
                break
            recent = np.vstack(
                [mixes, np.pad(self._before, [(0, 0), (0, self._used - self._before.shape[1])])]
            )
            watch(lambda recent=recent: self._within(self._orthonormal(recent)))  # type: ignore[misc]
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
            if not self._extend(np.array(steps)) and not self._extend(residuals[~converged]):
                mixes = self._before = np.zeros((0, self._used))
                break
        is_low = values[chosen].real <= values.real.min() + self._goal.tolerance
        return Eigenpairs(
            values=values[chosen[:wanted]],
            vectors=vectors[:wanted],
            images=images[:wanted],
            converged=converged[:wanted],
            is_lowest_sure=bool(converged[is_low].all() and converged[wanted:].all()),
            essence=self._within(self._orthonormal(mixes)),
        )

    def _choose(self, values: Vector, states: Vector) -> tuple[Indices, Vector, int]:
        """The states to refine, their tolerances, and how many of them are wanted."""
        goal, overlaps = self._goal, self._overlaps[: self._used]
        duals = np.linalg.pinv(states, 1e-13)
        shares = ((states.T @ overlaps.conj()) * (duals @ overlaps)).sum(axis=1).real
        shares /= np.linalg.norm(
            duals, axis=1
        )  # two states that are about to merge have huge ones, of either sign
        ranked, ascending = np.argsort(-shares)[: 2 * goal.count], np.argsort(values.real)
        least = shares[ranked[: goal.count]].min(initial=np.inf)
        chosen = ranked[shares[ranked] >= min(least, _RIVAL * least)].tolist()
        if goal.guard is None:
            return np.array(chosen), np.full(len(chosen), goal.tolerance), len(chosen)
        # Both of a complex pair.
        lowest = [n for n in ascending[:2] if values[n].real <= values.real.min() + goal.tolerance]
        chosen = list(dict.fromkeys([*chosen, *lowest]))
        guards = [n for n in ascending if n not in chosen][:1]
        heights = values[guards].real - values.real.min()
        tolerances = np.maximum(goal.tolerance, np.concatenate([np.zeros(len(chosen)), goal.guard * heights]))
        return np.array(chosen + guards), tolerances, len(chosen)

    def _parts(self, vectors: Vector) -> list[Vector]:
        if not self._matrix.is_real:
            return list(vectors.astype(complex))
        return [part for vector in vectors for part in (vector.real, vector.imag) if part.any()]

    def _extend(self, vectors: Vector) -> int:
        first = stop = self._used
        for vector in self._parts(vectors):
            if stop < len(self._basis) and (new := _outside(self._basis[:stop], vector)) is not None:
                self._basis[stop], stop = new, stop + 1
        if stop > first:
            self._take(self._basis[first:stop], self._matrix.apply(self._basis[first:stop]))
        return stop - first

    def _take(self, basis: Vector, images: Vector) -> None:
        new = slice(self._used, self._used + len(basis))
        self._basis[new], self._images[new], self._used = basis, images, new.stop
        self._projected[: new.stop, new] = (self._basis[: new.stop] @ images.conj().T).conj()
        self._projected[new, : new.stop] = basis.conj() @ self._images[: new.stop].T
        self._overlaps[new] = basis.conj() @ self._goal.probes.T

    def _orthonormal(self, mixes: Vector) -> Vector:
        """Of as many of the first as fill half the room."""
        rows = np.zeros((0, self._used), self._basis.dtype)
        for mix in self._parts(mixes):
            if len(rows) < len(self._basis) // 2 and (new := _outside(rows, mix)) is not None:
                rows = np.vstack([rows, new])
        return rows

    def _within(self, rows: Vector) -> Subspace:
        return Subspace(rows @ self._basis[: self._used], rows @ self._images[: self._used])

    def _restart(self, mixes: Vector) -> None:
        kept = self._within(rows := self._orthonormal(mixes))
        self._before, self._used = self._before @ rows.conj().T, 0
        self._take(kept.basis, kept.images)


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
