"""The lowest excitation of a branch anywhere in the Brillouin zone: a rough look over a grid, then Newton's method."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.observables.excitations.bands import DENSE_LIMIT
from ccmengine.observables.excitations.bloch_jacobian import BlochMatrix, Linearisation
from ccmengine.observables.excitations.davidson import Goal
from ccmengine.observables.excitations.searches import noise, point_key, search
from ccmengine.solver import Checkpoint

_DIVISIONS = {1: 12, 2: 6, 3: 4}  # of each reciprocal vector
# Residuals, in units of the energy of the cheapest flip, and the matching guards; see Goal.
_ROUGH, _FINE = (1e-2, 0.5), (1e-9, 0.05)
_MOST_STARTS, _MOST_STEPS = 3, 30
_PROBE = 0.01  # radians per cell
TYPICAL_SEARCHES = {1: 5, 2: 6, 3: 8}  # each as dear as one momentum of a spectrum, for estimates


class _NotFoundError(Exception):
    pass


class _Dispersion:
    """The lowest eigenvalue as a function of the phases k . a. Momenta that symmetry relates are solved once."""

    def __init__(
        self, about: Linearisation, checkpoint: Checkpoint, name: str, on_pass: Callable[[], None]
    ) -> None:
        self._about, self._checkpoint, self._name, self._on_pass = about, checkpoint, name, on_pass
        problem = about.equations.family.problem
        rotations = np.array([each.rotation for each in problem.symmetry])[
            :, : problem.dimension, : problem.dimension
        ]
        self._rotations = rotations if problem.is_complex else np.concatenate([rotations, -rotations])
        self.scale = float(about.diagonal[about.equations.singles].min())
        self._known: dict[tuple[object, ...], complex] = {}

    def label(self, phases: Vector) -> tuple[int, ...]:
        return min(map(tuple, (np.rint(phases @ self._rotations * 6e8 / np.pi) % 12e8).astype(int).tolist()))

    def __call__(self, phases: Vector, accuracy: tuple[float, float] = _FINE) -> complex:
        is_dense = len(self._about.diagonal) <= DENSE_LIMIT
        key = self.label(phases), is_dense or accuracy
        if key not in self._known:
            padded, singles = np.pad(phases, (0, 3 - len(phases))), self._about.equations.singles
            matrix = BlochMatrix(self._about, padded, self._on_pass)
            if is_dense:
                values = np.linalg.eigvals(matrix.apply(np.eye(matrix.size)))
            else:
                goal = Goal(np.zeros((0, matrix.size)), 0, accuracy[0] * self.scale, accuracy[1])
                starts = np.vstack(
                    [np.arange(matrix.size) == singles[:, None], noise(self._about.diagonal, 1, 4)]
                )
                found = search(
                    matrix, goal, starts, self._checkpoint, self._name, point_key(self._about.weights, padded)
                )
                if not found.converged.any():
                    raise _NotFoundError
                values = found.values
            self._known[key] = complex(min(values, key=np.real))
        return self._known[key]


def lowest_in_zone(
    about: Linearisation, checkpoint: Checkpoint, name: str, on_pass: Callable[[], None]
) -> tuple[complex, Vector] | None:
    """The energy and its phases, between -pi and pi. None if a search fails."""
    energy, dimension = (
        _Dispersion(about, checkpoint, name, on_pass),
        about.equations.family.problem.dimension,
    )
    step = 2 * np.pi / _DIVISIONS[dimension]
    grid = {
        energy.label(k): k
        for k in step * np.array(list(product(range(_DIVISIONS[dimension]), repeat=dimension)))[::-1]
    }
    around, margin = step * np.vstack([np.eye(dimension), -np.eye(dimension)]), 10 * _ROUGH[0]
    try:
        rough = {x: round(energy(k, _ROUGH).real / energy.scale, 10) for x, k in sorted(grid.items())}
        # Another valley may be deeper between the points of the grid.
        valleys = [
            grid[label]
            for label in sorted(rough, key=rough.__getitem__)
            if rough[label]
            <= min(min(rough.values()) + margin, *(rough[energy.label(x)] for x in grid[label] + around))
        ]
        best = min(
            (_descend(energy, k, step / 2) for k in valleys[:_MOST_STARTS]),
            key=lambda k: round(energy(k).real / energy.scale, 8),
        )
    except _NotFoundError:
        return None
    return energy(best), np.pi - (np.pi - best.round(12) + 1e-11) % (2 * np.pi) + 1e-11


def _descend(energy: _Dispersion, phases: Vector, radius: float) -> Vector:
    probes, least = _PROBE * np.eye(len(phases)), 10 * _FINE[0] * energy.scale
    for _ in range(_MOST_STEPS):
        here = energy(phases).real
        ahead, behind = (
            np.array([energy(phases + sign * probe).real for probe in probes]) for sign in (1, -1)
        )
        slope, curvature = (ahead - behind) / (2 * _PROBE), np.diag(ahead + behind - 2 * here)
        for a, b in combinations(range(len(phases)), 2):
            both = sum(energy(phases + sign * (probes[a] + probes[b])).real for sign in (1, -1)) - 2 * here
            curvature[a, b] = curvature[b, a] = (both - curvature[a, a] - curvature[b, b]) / 2
        bends, axes = np.linalg.eigh(curvature)
        bends, pulls = np.where(np.abs(bends) > least, bends, 0.0) / _PROBE**2, slope @ axes
        while True:
            # Along an axis that does not curve upwards, go downhill as far as the model is trusted.
            reach = np.where(bends > 0, np.abs(pulls) / np.where(bends > 0, bends, 1.0), np.inf)
            moves = -np.copysign(np.minimum(reach, radius), pulls) * (
                (bends != 0) | (np.abs(pulls) * _PROBE > least)
            )
            if -(pulls @ moves + bends @ moves**2 / 2) < least:
                return phases
            if energy(phases + axes @ moves).real < here:
                break
            radius = float(np.abs(moves).max()) / 3
        phases = phases + axes @ moves
    return phases
