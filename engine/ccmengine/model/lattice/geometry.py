"""Where the sites are, and which pairs of them lie at one distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccmengine.core.problem import Cell, Site
from ccmengine.model.model import Model, Vector, once_per_model
from ccmengine.model.values import invalid, too_large

MAX_CELL = 100  # the largest cell offset or position that a file may state
_SAME_PLACE = 2e-3  # of a lattice vector, which positions typed to three digits still meet
HOME: Cell = (0, 0, 0)
MAX_SHELL = 100
_FOUR_DIGITS = 2e-4  # how far two equal lengths can differ, relative to their size, when typed to four digits
_TOLERANCE_LIMITS = (8e-4, 5e-3)  # of the nearest-neighbour distance
_LARGEST_DENOMINATOR = 256  # a position that is such a fraction was not rounded
_ROUGHEST_DISTANCE = 0.015  # a stated distance may be off by its last digit, but by no greater share
_MAX_SEARCH = 4_000_000  # pairs examined at once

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


def unit_vector(vectors: Any) -> Any:
    """Vectors along the last axis scaled to length 1. It is analytic, so that a complex step gives its derivative."""
    scaled = np.asarray(vectors) / np.abs(np.real(vectors)).max(axis=-1, keepdims=True)  # against underflow
    return scaled / np.sqrt((scaled * scaled).sum(axis=-1, keepdims=True))


def lattice_vectors(model: Model) -> Floats:
    """The Cartesian vectors of the cell, shape (dimension, 3)."""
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
    """The vectors from the first site of each pair to the second, shape (pairs, 3)."""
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


@dataclass(frozen=True)
class Shell:
    """The pairs at one distance, each once per cell."""

    distance: float
    pairs: tuple[Pair, ...]


@once_per_model
def neighbour_shells(model: Model, count: int) -> tuple[Shell, ...]:
    """The `count` nearest shells, counted over all pairs of the lattice."""
    radius = 1.1 * shortest_period(model) / len(model.sites) ** (1 / model.dimension)
    while True:
        distances, rows = _pairs_within(model, radius)
        edges = [0]
        while len(edges) <= count and edges[-1] < len(distances):
            farthest = _shell_end(model, distances[edges[-1]], distances[0])
            if farthest > radius:
                break
            edges.append(int(np.searchsorted(distances, farthest, side="right")))
        if len(edges) > count:
            spans = (slice(edges[r], edges[r + 1]) for r in range(count))
            return tuple(Shell(float(distances[span].mean()), _as_pairs(rows[span])) for span in spans)
        radius *= 1.5


def pairs_at(model: Model, distance: float, key: str) -> tuple[Pair, ...]:
    """The pairs at a distance that is given to some digits. Errors name `key`."""
    count = 4
    while (shells := neighbour_shells(model, count))[-1].distance < 1.05 * distance:
        if count == MAX_SHELL:
            raise too_large(key, f"{distance:g} lies beyond shell {MAX_SHELL}")
        count = min(2 * count, MAX_SHELL)
    split = [(number, each) for number, shell in enumerate(shells) for each in resolved(model, shell)]
    split.sort(key=lambda entry: abs(entry[1].distance - distance))
    (number, best), (other_number, other) = split[:2]
    miss, allowed = abs(best.distance - distance), min(_last_digit(distance), _ROUGHEST_DISTANCE * distance)
    allowed = max(allowed, length_tolerance(model, shells[0].distance))
    near = " and ".join(f"{x:.6g}" for x in sorted((best.distance, other.distance)))
    if miss > allowed:
        raise invalid(key, f"no pair lies at {distance:g}; the nearest distances are {near}")
    if abs(other.distance - distance) > min(3 * miss, allowed):
        return best.pairs
    if number != other_number:
        raise invalid(key, f"{distance:g} could mean both {near}; give more digits")
    return shells[number].pairs


def resolved(model: Model, shell: Shell) -> list[Shell]:
    """A shell split wherever its distances differ by more than the file's digits can explain."""
    lengths = np.linalg.norm(separations(model, shell.pairs), axis=1)
    ascending = np.argsort(lengths)
    explained = _FOUR_DIGITS / 2 * shell.distance + _position_error(model)
    groups = np.split(ascending, np.flatnonzero(np.diff(lengths[ascending]) > explained) + 1)
    return [Shell(float(lengths[g].mean()), tuple(sorted(shell.pairs[i] for i in g))) for g in groups]


def length_tolerance(model: Model, spacing: float) -> float:
    """How far apart two distances may be and still count as one, given the nearest-neighbour `spacing`."""
    least, most = _TOLERANCE_LIMITS
    return float(np.clip(_position_error(model), least * spacing, most * spacing))


def _shell_end(model: Model, start: float, spacing: float) -> float:
    if model.tolerance is None:
        return start * (1 + _FOUR_DIGITS) + length_tolerance(model, spacing)
    # The allowance that grows with the distance shrinks with a strict tolerance.
    return start * (1 + min(_FOUR_DIGITS, model.tolerance / spacing + 1e-12)) + model.tolerance


@once_per_model
def _position_error(model: Model) -> float:
    """How much two equal distances can differ because positions were rounded, which is a share of the cell."""
    axes = zip(*(site.position for site in model.sites), strict=True)
    steps = [max(map(_rounding_step, axis)) for axis in axes]
    return float(4 * np.linalg.norm(lattice_vectors(model), axis=1) @ steps)


def _rounding_step(position: float) -> float:
    exact = abs(Fraction(position).limit_denominator(_LARGEST_DENOMINATOR) - position) < 1e-12
    return 0.0 if exact or _last_digit(position) > 1e-4 else _last_digit(position)


def _last_digit(number: float) -> float:
    """Half a unit in the last decimal that was typed."""
    return next((0.5 * 10.0**-places for places in range(13) if round(number, places) == number), 0.0)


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


def _as_pairs(rows: NDArray[np.int64]) -> tuple[Pair, ...]:
    return tuple(sorted(as_pair(Site(a, HOME), Site(b, as_cell(cell))) for a, b, *cell in rows.tolist()))
