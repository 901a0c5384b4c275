"""The last few solutions along a sweep, from which the next is extrapolated or interpolated."""

from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector

_LENGTH = 8
_MOST_NODES = 14  # of a series
_UNEVEN = 3  # with solutions on both sides, a term may exceed the one before by this factor and still help


@dataclass(frozen=True)
class History:
    solutions: Vector  # [solution, point or bra, cluster], the latest last

    @property
    def position(self) -> float:
        return float(self.solutions[-1, 0, 0])

    def with_solution(self, point: Vector, bra: Vector) -> "History":
        kept = self.solutions[self.solutions[:, 0, 0] != point[0]][1 - _LENGTH :]
        return History(np.concatenate([kept, [[point, bra]]]))

    def reliable_point(self, position: float) -> Vector | None:
        """A guess of the ket from the last solutions, or None unless it promises to beat the tracker's own cubic."""
        point, error = self._extrapolate(self.solutions[:, 0], position)
        point[0] = position
        return point if error < 1e-3 else None

    def bra(self, position: float) -> Vector:
        return self._extrapolate(self.solutions[:, 1], position)[0]

    def _extrapolate(self, vectors: Vector, position: float) -> tuple[Vector, float]:
        """Newton's series from the nearest solution outwards, cut at its smallest term, and its relative size."""
        nearest = np.argsort(np.abs(self.solutions[:, 0, 0] - position), kind="stable")[:_MOST_NODES]
        positions, differences = self.solutions[nearest, 0, 0], np.eye(len(vectors))[nearest]
        total, factor, error, changes = vectors[nearest[0]].copy(), 1.0, np.inf, vectors - vectors[nearest[0]]
        is_between = positions.min() < position < positions.max()
        for degree in range(1, len(positions)):
            differences = np.diff(differences, axis=0) / (positions[degree:] - positions[:-degree])[:, None]
            factor *= position - positions[degree - 1]
            term = factor * differences[0] @ changes
            size = np.abs(term[1:]).max(initial=0)
            if size >= error * (_UNEVEN if is_between else 1):
                break
            total += term
            error = size
        return total, float(error / (1 + np.abs(total[1:]).max(initial=0)))
