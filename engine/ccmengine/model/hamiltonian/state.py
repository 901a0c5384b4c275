"""Where the spins of the model state point. Values may be arrays, which give the results leading axes."""

from collections.abc import Sequence
from math import hypot, tau
from typing import Any

import numpy as np

from ccmengine.core.problem import Cell, Site
from ccmengine.model.expressions import Expression, Values, value_of
from ccmengine.model.hamiltonian.couplings import ANGLE_TOLERANCE, AXES, GENERATORS
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.model import Model

ROUND_ANGLE = tau / 24


def unit_vector(vector: Any) -> Floats:
    scaled = np.asarray(vector) / np.abs(vector).max()  # keeps tiny vectors clear of underflow
    return scaled / hypot(*scaled)


def normalised(vectors: Any) -> Any:
    """Along the last axis, and analytic in the entries, so that a complex step gives its derivative."""
    scaled = vectors / np.abs(vectors.real).max(axis=-1, keepdims=True)
    return scaled / np.sqrt((scaled * scaled).sum(axis=-1, keepdims=True))


def evaluated(entries: Sequence[Expression], values: Values) -> Any:
    """The entries along a last axis."""
    return np.stack(np.broadcast_arrays(*(value_of(entry, values) for entry in entries)), axis=-1)


def home_directions(model: Model, values: Values) -> Any:
    """Unit vectors, as [..., site, 3]."""
    entries = evaluated([entry for site in model.sites for entry in site.direction], values)
    return normalised(entries.reshape(*entries.shape[:-1], -1, 3))


def g_tensors(model: Model, values: Values) -> Floats:
    """[site, 3, 3]. The moment of a spin s is g s Bohr magnetons."""
    return evaluated([x for site in model.sites for row in site.g_matrix for x in row], values).reshape(
        -1, 3, 3
    )


def turns(model: Model, values: Values) -> Any:
    """The angle from cell to cell along each lattice vector. A number near a round angle is taken as that."""
    if model.spiral is None:
        return np.zeros(model.dimension)
    return evaluated(
        [x if isinstance(x, str) else snapped_angle(x, [0.0]) for x in model.spiral.turn], values
    )


def rotation(axis: Any, angle: Any) -> Any:
    """Right-handed about a unit vector, as [..., 3, 3]."""
    generator, angle = np.tensordot(axis, GENERATORS, 1), np.asarray(angle)[..., None, None]
    return AXES + np.sin(angle) * generator + (1 - np.cos(angle)) * (generator @ generator)


def cell_rotation(model: Model, values: Values, cell: Cell) -> Any:
    """What takes the spins of the home cell to those of `cell`."""
    if model.spiral is None:
        return AXES
    return rotation(unit_vector(model.spiral.axis), turns(model, values) @ np.array(cell[: model.dimension]))


def spin_directions(model: Model, values: Values, sites: Sequence[Site]) -> Floats:
    """Unit vectors for sites in any cell, shape (sites, 3)."""
    values = {**model.parameters, **values}
    home = home_directions(model, values)
    return np.array([cell_rotation(model, values, cell) @ home[basis] for basis, cell in sites]).reshape(
        -1, 3
    )


def snapped_angle(angle: float, origins: list[float], steps: tuple[float, ...] = (ROUND_ANGLE,)) -> float:
    for origin in origins:
        for step in steps:
            exact = origin + step * round((angle - origin) / step)
            if abs(exact - angle) < ANGLE_TOLERANCE:
                return exact
    return angle
