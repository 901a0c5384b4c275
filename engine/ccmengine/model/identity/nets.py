"""A proof that the bonds form the chain, or the honeycomb, square or cubic lattice.

Put every site at the mean of its neighbours. That drawing depends on the bonds alone, up to a linear map. If every
site then has the bond vectors of a known lattice and no two sites coincide, the drawing is that lattice.
"""

from collections.abc import Sequence

import numpy as np

from ccmengine.model.lattice.bonds import Neighbours, connected_pieces, neighbours_along
from ccmengine.model.lattice.geometry import Floats, Pair

_SAME = 1e-8  # in lattice vectors; positions are fractions of far smaller denominators


def lattice_name(pairs: Sequence[Pair], site_count: int) -> str | None:
    """None unless every connected piece is the same one of those lattices."""
    neighbours, pieces = neighbours_along(pairs), connected_pieces(pairs)
    if sum(len(piece.sites) for piece in pieces) < site_count:
        return None
    names = {_name_of([site.basis for site in piece.sites], neighbours) for piece in pieces}
    return names.pop() if len(names) == 1 else None


def _name_of(members: list[int], neighbours: Neighbours) -> str | None:
    rows = {basis: row for row, basis in enumerate(members)}
    laplacian, pulls = np.zeros((len(rows), len(rows))), np.zeros((len(rows), 3))
    for basis, row in rows.items():
        for other, cell in neighbours[basis]:
            laplacian[row, row] += 1
            laplacian[row, rows[other]] -= 1
            pulls[row] += cell
    places = np.linalg.lstsq(laplacian, pulls, rcond=None)[0]
    apart = places[:, None] - places
    if np.count_nonzero(np.abs(apart - np.rint(apart)).max(axis=-1) < _SAME) > len(rows):
        return None
    stars = [
        np.array([places[rows[other]] + cell for other, cell in neighbours[basis]]) - places[row]
        for basis, row in rows.items()
    ]
    first, rank = stars[0], int(np.linalg.matrix_rank(stars[0], _SAME))
    if (len(first), rank) == (3, 2):
        return "honeycomb" if all(_alike(star, first) or _alike(star, -first) for star in stars) else None
    if len(first) == 2 * rank and all(_alike(star, first) for star in (*stars, -first)):
        return ("chain", "square", "cubic")[rank - 1]
    return None


def _alike(one: Floats, other: Floats) -> bool:
    """Whether two sets of vectors are the same."""
    same = np.abs(one[:, None] - other).max(axis=-1) < _SAME
    return len(one) == len(other) and bool(same.any(axis=0).all() and same.any(axis=1).all())
