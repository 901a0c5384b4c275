"""The momenta of a powder average."""

import numpy as np

from ccmengine.model.lattice.geometry import Floats, lattice_vectors, short_basis
from ccmengine.model.model import Model

SHELLS, DIRECTIONS = 24, 100
_GRID_POINTS = {1: 60, 2: 320, 3: 400}  # in a zone


def powder_momenta(model: Model, radius: float, shells: int) -> Floats:
    """Evenly spread over spheres, and then moved to a grid that repeats with the zone.

    Momenta in different zones then share their modes, so only the grid's points need to be solved.
    """
    number = np.arange(shells * DIRECTIONS)
    heights = 1 - 2 * (number % DIRECTIONS + (number // DIRECTIONS * 0.618034 + 0.5) % 1) / DIRECTIONS
    turns, across = np.pi * (3 - 5**0.5) * number, np.sqrt(1 - heights**2)
    lengths = radius * (number // DIRECTIONS + 1) / shells
    momenta = lengths[:, None] * np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])
    vectors = short_basis(lattice_vectors(model)) @ lattice_vectors(model)
    density = 1 / np.linalg.norm(vectors, axis=1)
    density *= (_GRID_POINTS[model.dimension] / density.prod()) ** (1 / model.dimension)
    steps, phases = 2 * np.pi / np.maximum(np.rint(density), 2), momenta @ vectors.T
    return momenta + (steps * np.rint(phases / steps) - phases) @ np.linalg.pinv(vectors).T
