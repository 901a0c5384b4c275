"""Where the sites are."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from ccmengine.core.problem import Cell, Site
from ccmengine.model.model import Model, Vector

MAX_CELL = 100  # the largest cell offset or position that a file may state
_SAME_PLACE = 2e-3  # of a lattice vector, which positions typed to three digits still meet

HOME: Cell = (0, 0, 0)
Pair = tuple[Site, Site]  # ascending, the first in the home cell
Floats = NDArray[np.float64]


def as_cell(offsets: tuple[int, ...] | list[int]) -> Cell:
    x, y, z = (*offsets, 0, 0, 0)[:3]
    return x, y, z


def moved(site: Site, by: Cell, sign: int = 1) -> Site:
    x, y, z = site.cell
    return Site(site.basis, (x + sign * by[0], y + sign * by[1], z + sign * by[2]))


def as_pair(one: Site, other: Site) -> Pair:
    """The standard form of a pair, whichever way round and in whichever cell it is given."""
    first, second = sorted((one, other))
    return Site(first.basis, HOME), moved(second, first.cell, -1)


def lattice_vectors(model: Model) -> Floats:
    """Shape (dimension, 3)."""
    return np.array([(*vector, 0.0, 0.0)[:3] for vector in model.vectors])


def home_positions(model: Model) -> Floats:
    """Cartesian positions in the home cell, shape (sites, 3)."""
    fractions = np.array([site.position for site in model.sites])
    return fractions @ lattice_vectors(model) + np.array([site.offset for site in model.sites])


def site_position(model: Model, site: Site) -> Vector:
    """The Cartesian position of a site in any cell; always three components."""
    own = model.sites[site.basis]
    x, y, z = np.add(own.position, site.cell[: model.dimension]) @ lattice_vectors(model) + own.offset
    return float(x), float(y), float(z)


def short_basis(vectors: Floats) -> NDArray[np.int64]:
    """The integer matrix U for which U @ vectors are short, nearly orthogonal vectors of the same lattice."""
    change = np.eye(len(vectors), dtype=np.int64)
    shortened = True
    while shortened:
        shortened = False
        for a, b in permutations(range(len(vectors)), 2):
            long, short = change[a] @ vectors, change[b] @ vectors
            overlap = long @ short / (short @ short)
            if abs(overlap) > 0.501:
                change[a] -= round(overlap) * change[b]
                shortened = True
    return change


def shortest_period(model: Model) -> float:
    vectors = lattice_vectors(model)
    return float(np.linalg.norm(short_basis(vectors) @ vectors, axis=1).min())


def separations(model: Model, pairs: Sequence[Pair]) -> Floats:
    """From the first site of each pair to the second, shape (pairs, 3)."""
    rows = np.array([(a.basis, b.basis, *b.cell) for a, b in pairs], dtype=int).reshape(-1, 5)
    home = home_positions(model)
    return home[rows[:, 1]] - home[rows[:, 0]] + rows[:, 2 : 2 + model.dimension] @ lattice_vectors(model)


def cartesian_momenta(model: Model, phases: Floats) -> Floats:
    """The momenta whose products with the lattice vectors are `phases`; always three components."""
    return phases @ np.linalg.pinv(lattice_vectors(model)).T


def primitive_vectors(model: Model) -> Floats:
    """The shortest translations that take each site to one of the same spin, whatever its direction and bonds."""
    vectors, positions = lattice_vectors(model), home_positions(model)
    alike, spacing = np.equal.outer(model.two_s, model.two_s), np.linalg.norm(vectors, axis=1).min()

    def reduced(shifts: Floats) -> Floats:
        return shifts - np.rint(shifts @ np.linalg.pinv(vectors)) @ vectors

    for shift in positions[1:] - positions[0]:
        misses = np.linalg.norm(reduced(positions[:, None] + shift - positions), axis=-1)
        if not (alike & (misses < _SAME_PLACE * spacing / len(positions))).any(axis=1).all():
            continue
        # Euclid's algorithm: the remainder replaces a vector, which at least halves the cell.
        while True:
            fractions = reduced(shift) @ np.linalg.pinv(vectors)
            if np.abs(fractions).max() < _SAME_PLACE:
                break
            replaced = np.abs(fractions).argmax()
            shift, vectors[replaced] = vectors[replaced].copy(), fractions @ vectors
    return vectors
