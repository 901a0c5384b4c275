"""The least value of a function over the Brillouin zone."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ccmengine.core.arrays import Vector

_DIVISIONS = {
    1: (96, 24, 6, 2),
    2: (24, 12, 6, 2),
    3: (12, 6, 2),
}  # of each reciprocal vector; a large cell needs few
_BUDGET = 60_000  # matrix entries on the grid
_ZOOMS = 5


def zone_grid(dimension: int, size: int) -> Vector:
    """Phases k . a from 0 to 2 pi, as [momentum, lattice vector], for matrices with `size` rows."""
    choices = _DIVISIONS[dimension]
    divisions = next((n for n in choices if n**dimension * size**2 <= _BUDGET), choices[-1])
    return 2 * np.pi / divisions * np.array(list(product(range(divisions), repeat=dimension)))


def lowest_in_zone(matrices: Callable[[Vector], Vector], dimension: int, size: int) -> tuple[float, Vector]:
    """The lowest eigenvalue of Hermitian matrices with `size` rows, and its phases."""
    return least_in_zone(lambda phases: np.linalg.eigvalsh(matrices(phases))[:, 0], dimension, size)


def least_in_zone(function: Callable[[Vector], Vector], dimension: int, size: int) -> tuple[float, Vector]:
    """The value and its phases, between -pi and pi. `function` costs as much as matrices with `size` rows."""
    phases, scale = zone_grid(dimension, size), 0.0
    step, stencil = phases[1].max(), np.array(list(product((0, -1, 1), repeat=dimension)))
    for _ in range(1 + _ZOOMS * (len(stencil) * size**2 <= _BUDGET)):
        found = function(phases)
        scale = max(scale, float(np.abs(found).max()))
        best = np.argmax(found <= found.min() + 1e-12 * scale)  # rounding must not break ties
        value, centre, step = float(found[best]), phases[best], step / 2
        phases = centre + step * stencil
    return value, np.pi - (np.pi - centre) % (2 * np.pi)
