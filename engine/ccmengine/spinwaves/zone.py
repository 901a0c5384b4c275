"""The minimum of a band over the Brillouin zone: a look over a grid, then Newton's method in its lowest valleys.

A momentum k is given by its phases k . a along the lattice vectors a. A band takes them as [momentum, vector].
"""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from ccmengine.core.arrays import Vector

Band = Callable[[Vector], Vector]

_DIVISIONS = {1: (96, 24, 6, 2), 2: (24, 12, 6, 2), 3: (12, 6, 2)}  # of each reciprocal vector, by dimension
_BUDGET = 60_000  # matrix entries on the grid; a large cell has a small zone, and needs few divisions
_MOST_VALLEYS, _MOST_STEPS = 3, 30
# Shares of the band's scale: a valley this far up may be the deepest between grid points; less than this is noise.
_MARGIN, _NOISE = 0.1, 1e-8
_PROBE = 0.01  # radians per cell


def minimise_over_zone(
    band: Band, grid: Vector, scale: float, *, heights: Vector | None = None, guess: Vector | None = None
) -> tuple[float, Vector]:
    """The lowest of the `valley_floors`."""
    return valley_floors(band, grid, scale, heights, guess)[0]


def valley_floors(
    band: Band, grid: Vector, scale: float, heights: Vector | None = None, guess: Vector | None = None
) -> list[tuple[float, Vector]]:
    """The lowest few minima, ascending, each with its phases between -pi and pi. `scale` is the size of the values.

    Rough `heights` may stand in for its values on the `zone_grid`. A `guess` is followed down beside the valleys.
    """
    scale, dimension, step = scale or 1.0, grid.shape[1], grid[1].max()
    # Rounding must not break ties, and of the valleys that symmetry relates only the first is taken.
    heights = band(grid) if heights is None else heights
    heights = (heights / scale).round(10).reshape((round(2 * np.pi / step),) * dimension)
    around = [np.roll(heights, shift, axis) for shift in (1, -1) for axis in range(dimension)]
    is_valley = (heights <= np.minimum(np.min(around, axis=0), heights.min() + _MARGIN)).ravel()
    firsts = np.unique(heights.ravel()[is_valley], return_index=True)[1]
    starts = list(grid[is_valley][firsts[:_MOST_VALLEYS]])
    if guess is not None:
        starts.insert(0, guess)
    floors = [_valley_floor(band, start, step / 2, _NOISE * scale) for start in starts]
    floors.sort(key=lambda floor: round(floor[0] / scale, 8))
    return [(value, wrapped(phases)) for value, phases in floors]


def lowest_eigenvalue(
    matrices: Callable[[Vector], Vector], grid: Vector, scale: float
) -> tuple[float, Vector]:
    """The minimum over the zone of the lowest eigenvalue of Hermitian matrices, and its phases."""
    return minimise_over_zone(lambda phases: np.linalg.eigvalsh(matrices(phases))[:, 0], grid, scale)


def zone_grid(dimension: int, divisions: int) -> Vector:
    """Evenly spaced phases from 0 to 2 pi."""
    return 2 * np.pi / divisions * np.array(list(product(range(divisions), repeat=dimension)))


def affordable_grid(dimension: int, rows: int) -> Vector:
    """The finest grid on which matrices with so many rows are still quick to diagonalise."""
    choices = _DIVISIONS[dimension]
    return zone_grid(dimension, next((n for n in choices if n**dimension * rows**2 <= _BUDGET), choices[-1]))


def wrapped(phases: Vector) -> Vector:
    """The same phases between -pi and pi. A half turn is +pi, however it was rounded."""
    return phases - 2 * np.pi * np.ceil(phases / (2 * np.pi) - 0.5 - 1e-11)


def _valley_floor(band: Band, phases: Vector, radius: float, noise: float) -> tuple[float, Vector]:
    """The minimum downhill from these phases, by Newton steps of at most `radius` along each principal axis."""
    here = float(band(phases[None])[0])
    for _ in range(_MOST_STEPS):
        slope, curvature = _differences(band, phases, here)
        bends, axes = np.linalg.eigh(curvature)
        bends, pulls = np.where(np.abs(bends) > noise, bends, 0.0) / _PROBE**2, slope @ axes / _PROBE
        # Along an axis that does not curve upwards, go downhill as far as the parabola is trusted.
        reach = np.divide(np.abs(pulls), bends, out=np.full_like(bends, np.inf), where=bends > 0)
        is_flat = (bends == 0) & (np.abs(pulls) * _PROBE <= noise)
        while True:
            moves = np.where(is_flat, 0.0, -np.copysign(np.minimum(reach, radius), pulls))
            if -(pulls @ moves + bends @ moves**2 / 2) < noise:
                return here, phases
            if (there := float(band((phases + axes @ moves)[None])[0])) < here:
                break
            radius = float(np.abs(moves).max()) / 3
        here, phases = there, phases + axes @ moves
    return here, phases


def _differences(band: Band, phases: Vector, here: float) -> tuple[Vector, Vector]:
    """The band's first and second central differences, across one `_PROBE`."""
    count, axes = len(phases), np.eye(len(phases))
    pairs = list(combinations(range(count), 2))
    probes = _PROBE * np.array([*axes, *(axes[a] + axes[b] for a, b in pairs)])
    ahead, behind = np.split(band(phases + np.vstack([probes, -probes])), 2)
    seconds = ahead + behind - 2 * here
    curvature = np.diag(seconds[:count])
    for (a, b), both in zip(pairs, seconds[count:], strict=True):
        curvature[a, b] = curvature[b, a] = (both - seconds[a] - seconds[b]) / 2
    return (ahead - behind)[:count] / 2, curvature
