"""Where the sites are, which pairs form each neighbour shell, and which pairs the bonds join."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from ccmengine.model.model import Bond, Model, Vector
from ccmengine.model.values import invalid, too_large
from ccmengine.problem import Cell, Site

MAX_SHELL = 100
MAX_CELL = 100  # the largest cell offset or position that a file may state
_ROUNDING = 2e-4  # how far two equal lengths can differ, relative to their size, when typed to four digits
_MAX_SEARCH = 4_000_000  # pairs examined at once

HOME: Cell = (0, 0, 0)
Pair = tuple[Site, Site]  # ascending, the first in the home cell
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Shell:
    """The pairs at one distance, each once per cell."""

    distance: float
    pairs: tuple[Pair, ...]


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


def _pairs_within(model: Model, radius: float) -> tuple[Floats, NDArray[np.int64]]:
    """Ascending distances up to `radius`, with a row (first site, second site, its cell) for each pair."""
    change = short_basis(lattice_vectors(model))
    vectors = change @ lattice_vectors(model)
    to_fractions = np.linalg.pinv(vectors)
    reach = np.floor(radius * np.linalg.norm(to_fractions, axis=0) + 0.501).astype(int)
    positions = home_positions(model)
    if np.prod(2.0 * reach + 1) * len(positions) > _MAX_SEARCH:
        raise too_large("lattice.vectors", "too many pairs lie within the shells asked for")
    cells = np.array(list(product(*(range(-n, n + 1) for n in reach))))
    distances, rows = [], []
    for first, origin in enumerate(positions):
        gaps = positions[first:] - origin
        near = cells - np.rint(gaps @ to_fractions).astype(np.int64)[:, None]
        lengths = np.linalg.norm(gaps[:, None] + near @ vectors, axis=2)
        inside = lengths <= radius
        inside[0, : len(cells) // 2 + 1] = False  # the site itself, and one of each two opposite images
        seconds = first + np.nonzero(inside)[0]
        distances.append(lengths[inside])
        rows.append(np.column_stack([np.full_like(seconds, first), seconds, near[inside] @ change]))
    ascending = np.argsort(np.concatenate(distances), kind="stable")
    return np.concatenate(distances)[ascending], np.concatenate(rows)[ascending]


def shortest_period(model: Model) -> float:
    vectors = lattice_vectors(model)
    return float(np.linalg.norm(short_basis(vectors) @ vectors, axis=1).min())


def length_tolerance(model: Model, spacing: float) -> float:
    """How far apart two distances may be and still count as one, given the nearest-neighbour `spacing`.

    Rounded positions are wrong by a share of the cell, so a large cell needs more room than a small one.
    """
    fractions = np.array([site.position for site in model.sites])
    maybe_rounded = (np.abs(fractions - fractions.round(3)) > 1e-9).any(axis=0)
    room = _ROUNDING * np.linalg.norm(lattice_vectors(model), axis=1) @ maybe_rounded
    return float(np.clip(room, 8e-4 * spacing, 5e-3 * spacing))


def neighbour_shells(model: Model, count: int) -> tuple[Shell, ...]:
    """The `count` nearest shells, counted over all pairs of the lattice."""
    radius = 1.1 * shortest_period(model) / len(model.sites) ** (1 / model.dimension)
    while True:
        distances, rows = _pairs_within(model, radius)
        edges = [0]
        while len(edges) <= count and edges[-1] < len(distances):
            farthest = distances[edges[-1]] * (1 + _ROUNDING) + length_tolerance(model, distances[0])
            if farthest > radius:
                break
            edges.append(int(np.searchsorted(distances, farthest, side="right")))
        if len(edges) > count:
            spans = (slice(edges[r], edges[r + 1]) for r in range(count))
            return tuple(Shell(float(distances[span].mean()), _as_pairs(rows[span])) for span in spans)
        radius *= 1.5


def _as_pairs(rows: NDArray[np.int64]) -> tuple[Pair, ...]:
    return tuple(sorted(as_pair(Site(a, HOME), Site(b, as_cell(cell))) for a, b, *cell in rows.tolist()))


def bond_pairs(model: Model) -> tuple[tuple[Pair, ...], ...]:
    """The pairs of each entry of `model.bonds`, each pair once per cell."""
    deepest = max((bond.shell or 0 for bond in model.bonds), default=0)
    shells = neighbour_shells(model, deepest) if deepest else ()
    return tuple(_pairs_of(bond, shells) for bond in model.bonds)


def _pairs_of(bond: Bond, shells: tuple[Shell, ...]) -> tuple[Pair, ...]:
    if bond.shell is not None:
        pairs = shells[bond.shell - 1].pairs
        wanted = sorted(bond.sites or ())
        return tuple(pair for pair in pairs if not wanted or [site.basis for site in pair] == wanted)
    if bond.sites is None:
        return ()
    return (as_pair(Site(bond.sites[0], HOME), Site(bond.sites[1], as_cell(bond.cell or ()))),)


def expanded_bonds(model: Model) -> tuple[tuple[Site, Site, Bond], ...]:
    """Every coupled pair once per cell, with the entry of the file that couples it."""
    entries = zip(model.bonds, bond_pairs(model), strict=True)
    return tuple((*pair, bond) for bond, pairs in entries if bond.couplings for pair in pairs)


def locale_graph(model: Model) -> tuple[Pair, ...]:
    """The bonds marked `locale = true`; if none is, the nearest neighbours less those marked false."""
    entries = list(zip(model.bonds, bond_pairs(model), strict=True))
    chosen = {pair for bond, pairs in entries if bond.locale for pair in pairs}
    barred = {pair for bond, pairs in entries if bond.locale is False for pair in pairs}
    edges = chosen or set(neighbour_shells(model, 1)[0].pairs) - barred
    if not edges:
        raise invalid("bond", "locale = false removes every nearest neighbour; mark some bond locale = true")
    return tuple(sorted(edges))
