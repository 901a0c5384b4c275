"""The lowest excitation of a branch anywhere in the Brillouin zone, which is the gap of a state with units."""

from collections.abc import Callable

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.observables.excitations.bands import DENSE_LIMIT
from ccmengine.observables.excitations.davidson import Goal, noise, point_key, search
from ccmengine.observables.excitations.jacobian import BlochMatrix, Linearisation
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.spinwaves.zone import minimise_over_zone, zone_grid

_DIVISIONS = {1: 12, 2: 6, 3: 4}  # of each reciprocal vector
# Residuals, in units of the energy of the cheapest flip, and the matching guards; see Goal.
_ROUGH, _FINE = (1e-2, 0.5), (1e-9, 0.05)
TYPICAL_SEARCHES = {1: 5, 2: 6, 3: 8}  # each as dear as one momentum of a spectrum, for estimates


def lowest_in_zone(
    about: Linearisation, checkpoint: Checkpoint, name: str, on_pass: Callable[[], None]
) -> tuple[complex, Vector] | None:
    """The lowest excitation energy and its phases k . a, between -pi and pi. None if an eigenvalue is not found."""
    own, dimension = _Dispersion(about, checkpoint, name, on_pass), about.equations.family.problem.dimension
    grid = zone_grid(dimension, _DIVISIONS[dimension])
    try:
        _, phases = minimise_over_zone(
            own.band, grid, own.scale, rough=lambda momenta: own.band(momenta, _ROUGH)
        )
        return own.energy(phases), phases
    except _NotFoundError:
        return None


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

    def _label(self, phases: Vector) -> tuple[int, ...]:
        """A key that the momenta which symmetry relates have in common."""
        return min(map(tuple, (np.rint(phases @ self._rotations * 6e8 / np.pi) % 12e8).astype(int).tolist()))

    def band(self, momenta: Vector, accuracy: tuple[float, float] = _FINE) -> Vector:
        return np.array([self.energy(phases, accuracy).real for phases in momenta])

    def energy(self, phases: Vector, accuracy: tuple[float, float] = _FINE) -> complex:
        is_dense = len(self._about.diagonal) <= DENSE_LIMIT
        key = self._label(phases), is_dense or accuracy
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
