"""The lowest excitation alone, at one momentum or anywhere in the zone. It needs no left vector."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Problem
from ccmengine.observables.excitations import bands
from ccmengine.observables.excitations.branches import WaveClasses, wave_labels
from ccmengine.observables.excitations.davidson import Goal, Matrix, Task, alone, noise, search
from ccmengine.observables.excitations.jacobian import BlochMatrix, Linearisation
from ccmengine.observables.excitations.shared_passes import in_shared_passes
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.spinwaves.magnons import flip_waves
from ccmengine.spinwaves.zone import minimise_over_zone, valley_floors, zone_grid

# At one momentum. The first is in units of the dearest cluster's energy.
_LOWEST_TOLERANCE, _LOWEST_GUARD = 1e-11, 1e-4
_DIVISIONS = {1: 12, 2: 6, 3: 4}  # of each reciprocal vector, for a first look at the zone
_FINER = 3  # times as many for harmonic waves
# Residuals, in units of the energy of the cheapest flip, and the matching guards; see Goal.
_ROUGH, _FINE = (1e-2, 0.5), (1e-9, 0.05)
TYPICAL_SEARCHES = {1: 10, 2: 35, 3: 18}  # each as dear as one momentum of a spectrum, for estimates


def lowest_energy(
    matrix: Matrix, diagonal: Vector, checkpoint: Checkpoint, key: Vector, to_beat: complex = np.inf
) -> complex | None:
    """The eigenvalue of lowest real part, or `to_beat` if that is lower. None if it cannot be found."""
    if matrix.size <= bands.DENSE_LIMIT:
        return min(to_beat, _lowest_of_all(matrix), key=np.real) if matrix.size else None
    # Only random starts, so that no symmetry and no earlier point can hide a root.
    goal = Goal(
        np.zeros((0, matrix.size)), 0, _LOWEST_TOLERANCE * diagonal.max(), _LOWEST_GUARD, to_beat.real
    )
    found = alone(search(matrix, goal, noise(diagonal, 2, 2), checkpoint, "search", key, inherits=False))
    return complex(min([to_beat, *found.values], key=np.real)) if found.is_lowest_sure else None


def harmonic_valleys(problem: Problem, values: Mapping[str, float]) -> Vector:
    """The phases of the lowest minima of the harmonic waves, which can afford a finer grid."""
    waves, size = flip_waves(problem, values), problem.dimension
    grid = zone_grid(size, _FINER * _DIVISIONS[size])
    classes = WaveClasses(problem, np.pad(grid, [(0, 0), (0, 3 - size)]))
    heights = waves.lowest_energies(grid[classes.firsts])[classes.numbers]
    floors = valley_floors(waves.lowest_energies, grid, waves.scale, heights)
    return np.array([phases for _, phases in floors])


def lowest_in_zone(
    problem: Problem,
    about: Linearisation,
    harmonic: Vector,
    checkpoints: Sequence[Checkpoint],
    name: str,
    on_pass: Callable[[], None],
    to_beat: float = np.inf,
) -> tuple[complex, Vector] | None:
    """The lowest energy of a branch anywhere in the zone, and its phases k . a. None if an eigenvalue is not found.

    `harmonic` are the `harmonic_valleys`. As many searches share their passes as there are
    `checkpoints`. A band that lies above `to_beat` by more than its own width gets only a rough look.
    """
    singles = about.equations.singles
    dimension, scale = problem.dimension, float(about.diagonal[singles].min())
    known: dict[object, complex] = {}

    def solve(phases: Vector, tolerance: float, guard: float, place: int) -> Task[complex]:
        matrix = BlochMatrix(about, phases, on_pass)
        if matrix.size <= bands.DENSE_LIMIT:
            return _lowest_of_all(matrix)
        goal = Goal(np.zeros((0, matrix.size)), 0, tolerance * scale, guard)
        starts = np.vstack([np.arange(matrix.size) == singles[:, None], noise(about.diagonal, 1, 4)])
        found = yield from search(matrix, goal, starts, checkpoints[place], name, matrix.key)
        if not found.converged.any():
            raise np.linalg.LinAlgError("no eigenvalue has converged")
        return complex(min(found.values, key=np.real))

    def energies(momenta: Vector, accuracy: tuple[float, float] = _FINE) -> Vector:
        """Momenta that symmetry relates have the same label, and are solved once."""
        momenta = np.pad(momenta, [(0, 0), (0, 3 - dimension)])
        keys = [(label, accuracy) for label in wave_labels(problem, momenta).min(axis=0).tolist()]
        waiting = iter([key for key in dict.fromkeys(keys) if key not in known])

        def work(place: int) -> Task[None]:
            for key in waiting:
                known[key] = yield from solve(momenta[keys.index(key)], *accuracy, place)

        list(in_shared_passes([work(place) for place in range(len(checkpoints))]))
        return np.array([known[key] for key in keys])

    def band(momenta: Vector) -> Vector:
        return energies(momenta).real

    grid = zone_grid(dimension, _DIVISIONS[dimension])
    with suppress(np.linalg.LinAlgError):
        heights = energies(grid, _ROUGH).real
        if heights.min() - np.ptp(heights) - _ROUGH[0] * scale > to_beat:
            return complex(heights.min()), grid[heights.argmin()]
        least, phases = minimise_over_zone(band, grid, scale, heights=heights)
        if (there := band(harmonic)).min() < least:  # in a valley that lies between the points of the grid
            _, phases = minimise_over_zone(band, grid, scale, heights=heights, guess=harmonic[there.argmin()])
        return complex(energies(phases[None])[0]), phases
    return None


def _lowest_of_all(matrix: Matrix) -> complex:
    return complex(min(np.linalg.eigvals(matrix.apply(np.eye(matrix.size))), key=np.real))
