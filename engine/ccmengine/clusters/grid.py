"""A box of the lattice in which a site is one integer, a translation is an addition, and a cluster is one key.

A key has 96 bits and is the same for every translation. Hash tables over keys find a cluster from its flips.

In each of two 64-bit words, a site's tag is g(basis) X^x Y^y Z^z with fixed random odd numbers. A cluster's
sum is the total of its flips' tags, so adding a flip is one addition. Its key is the sum divided by the
X^x Y^y Z^z of its lowest site, the anchor, without the lower half of the second word, whose bits are the weakest.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Records
from ccmengine.core.errors import TooLargeError
from ccmengine.core.problem import Cell, Problem, Site, SymmetryOperation
from ccmengine.kernels.compiling import inlined
from ccmengine.kernels.numbers import take_if_zero

Key = tuple[np.uint64, np.uint64]
NO_SITE = 2**40  # the anchor of the empty cluster: above every site

ENTRY = np.dtype(
    [
        ("low", np.uint64),
        ("high", np.uint32),
        ("cluster", np.int32),  # the fundamental cluster that this is an image of; 0 if none
        *((name, np.uint32) for name in ("extension_start", "extension_count", "first_step")),
        ("shift", np.int32),  # see extension_step
    ]
)
_MIX = np.uint64(0x9E3779B97F4A7C15)
_MOST_SITES = 30_000_000
_Edges = Mapping[int, set[Site]]  # for each site of cell 0, the sites joined to it


class Grid(NamedTuple):
    """A box of the lattice. Sites are numbered cell by cell, so their order is the same wherever a cluster lies."""

    origin: int  # site 0 of cell 0
    strides: Indices  # [3] the step to the next cell along each vector
    place: Indices  # [site, 4] basis and cell
    tags: Indices  # [site, 4] the two words of its tag, then those that divide by it as an anchor
    neighbours: Indices  # [basis, :] steps along the locale graph, padded with 0
    reach: Indices  # [basis, :] ascending steps to where a term can meet a cluster that holds this site
    reach_count: Indices  # [basis]
    to_owner: Indices  # [basis] the step from a level to its unit; 0 for a spin and for the unit itself
    levels: Indices  # [basis] how many excited levels follow a unit; 0 for all else
    images: Indices  # [operation, basis] the step from the origin to the image of the site
    rotated_strides: Indices  # [operation, 3]


def make_grid(problem: Problem, order: int, bonds: Iterable[tuple[Site, Site]]) -> Grid:
    """A grid for clusters of `order` contiguous sites, and for operators on the given pairs of sites."""
    basis_count = len(problem.two_s)
    owners = np.array([problem.owner(basis) for basis in range(basis_count)])
    locale = _edges(problem.locale)
    bonded = _edges({(Site(problem.owner(a), x), Site(problem.owner(b), y)) for (a, x), (b, y) in bonds})
    members = {owner: np.flatnonzero(owners == owner).tolist() for owner in set(owners.tolist())}
    around = {}
    for owner in members:
        region = _spread(_spread({Site(owner, (0, 0, 0))}, locale, order - 1), bonded, 1)
        around[owner] = [Site(member, cell) for other, cell in region for member in members[other]]
    regions = [around[owner] for owner in owners.tolist()]
    # Twice the reach: a cluster's own width, then as far again from any of its sites.
    half_width = 2 * np.abs([site.cell for region in around.values() for site in region]).max(axis=0)
    shape = 2 * half_width + 1
    if basis_count * np.prod(shape, dtype=float) > _MOST_SITES:
        raise TooLargeError(f"order {order} spans more than {_MOST_SITES:,} lattice sites", key="orders")
    strides = basis_count * np.array([shape[1] * shape[2], shape[2], 1])

    def steps(basis: int, sites: Iterable[Site]) -> list[int]:
        return sorted(site.basis - basis + _dot(strides, site.cell) for site in sites)

    cells = np.indices((*shape, basis_count)).reshape(4, -1)
    place = np.column_stack([cells[3], cells[:3].T - half_width]).astype(np.int32, order="C")
    return Grid(
        origin=int(strides @ half_width),
        strides=strides,
        place=place,
        tags=_tags(place, half_width),
        neighbours=_padded([steps(basis, locale[basis]) for basis in range(basis_count)]),
        reach=_padded([steps(basis, region) for basis, region in enumerate(regions)]),
        reach_count=np.array([len(region) for region in regions]),
        to_owner=owners - np.arange(basis_count),
        levels=np.maximum(np.bincount(owners, minlength=basis_count) - 1, 0),
        **operation_tables(strides, problem.symmetry),
    )


@inlined
def unit_of(grid: Grid, site: int) -> tuple[int, int]:
    """The site that stands for a level's unit, and the number of levels that follow it. A spin has itself and 0."""
    owner = site + grid.to_owner[grid.place[site, 0]]
    return owner, grid.levels[grid.place[owner, 0]]


@inlined
def turned(grid: Grid, operation: int, site: int) -> int:
    """The step from the origin to the image of a site."""
    step = grid.images[operation, grid.place[site, 0]]
    for axis in range(3):
        step += grid.place[site, axis + 1] * grid.rotated_strides[operation, axis]
    return step


@inlined
def image_of(grid: Grid, operation: int, site: int, first: int) -> int:
    """Where an operation sends a site, followed by the translation that brings `first` to cell 0."""
    home = grid.origin + grid.images[operation, grid.place[first, 0]] % len(grid.neighbours)
    return home + turned(grid, operation, site) - turned(grid, operation, first)


def operation_tables(strides: Indices, operations: Sequence[SymmetryOperation]) -> dict[str, Any]:
    """The fields of a Grid that describe symmetry operations."""
    return {
        "images": np.array([[s.basis + _dot(strides, s.cell) for s in op.images] for op in operations]),
        "rotated_strides": np.array([strides @ np.array(op.rotation) for op in operations]),
    }


def _dot(strides: Indices, cell: Cell) -> int:
    return int(strides[0] * cell[0] + strides[1] * cell[1] + strides[2] * cell[2])


def _edges(pairs: Iterable[tuple[Site, Site]]) -> _Edges:
    edges = defaultdict(set)
    for pair in pairs:
        for (basis, (x, y, z)), (other, (u, v, w)) in (pair, pair[::-1]):
            edges[basis].add(Site(other, (u - x, v - y, w - z)))
    return edges


def _spread(sites: set[Site], edges: _Edges, distance: int) -> set[Site]:
    """The sites within this many edges of the given ones."""
    found, rim = set(sites), sites
    for _ in range(distance):
        rim = {
            Site(other, (x + u, y + v, z + w))
            for basis, (x, y, z) in rim
            for other, (u, v, w) in edges[basis]
        } - found
        if not rim:
            break
        found |= rim
    return found


def _padded(rows: Sequence[Sequence[int]]) -> Indices:
    table = np.zeros((len(rows), max(1, *map(len, rows))), np.int64)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def _random_word(label: str) -> int:
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:8])


def _tags(place: Indices, half_width: Indices) -> Indices:
    tags = np.ones((len(place), 4), np.uint64)
    for half in range(2):
        for axis, width in enumerate(half_width.tolist()):
            base = _random_word(f"axis {axis} {half}") & ~7 | 5  # 5 mod 8 has the longest period
            powers = np.array([pow(base, n, 2**64) for n in range(-width, width + 1)], np.uint64)
            tags[:, half] *= powers[width + place[:, axis + 1]]
            tags[:, half + 2] *= powers[width - place[:, axis + 1]]
        words = [_random_word(f"site {basis} {half}") | 1 for basis in range(place[:, 0].max() + 1)]
        tags[:, half] *= np.array(words, np.uint64)[place[:, 0]]
    return tags


def keyed(*integers: str) -> np.dtype:
    """A record that holds a sum or a key, as `low` and `high`, and then these integers."""
    return np.dtype([("low", np.uint64), ("high", np.uint64), *((name, np.int64) for name in integers)])


@inlined
def empty_sum() -> Key:
    return np.uint64(0), np.uint64(0)


@inlined
def with_flips(total: Key, tags: Indices, site: int, flips: int) -> Key:
    """The sum after adding flips at a site, or removing them if `flips` is negative."""
    at, times = np.uint64(site), np.uint64(flips)
    return total[0] + times * tags[at, 0], total[1] + times * tags[at, 1]


@inlined
def difference(total: Key, part: Key) -> Key:
    return total[0] - part[0], total[1] - part[1]


@inlined
def key_of(total: Key, tags: Indices, anchor: int) -> Key:
    at = np.uint64(anchor)
    return total[0] * tags[at, 2], (total[1] * tags[at, 3]) >> np.uint64(32)


@inlined
def placed(number: int, anchor: int) -> int:
    """A cluster's number with its anchor in the upper half, which a field of 32 bits drops."""
    return number + (anchor << 32)


@inlined
def home_of(table: Records, key: Key) -> np.uint64:
    """Where the search for a key begins."""
    return ((key[0] >> np.uint64(32)) * np.uint64(len(table))) >> np.uint64(32)


@inlined
def locate(table: Records, key: Key) -> np.uint64:
    """The position of a key, or of the vacant entry where it belongs. Vacant entries are all zero."""
    size, at = np.uint64(len(table)), home_of(table, key)
    while (table[at].low != key[0] or table[at].high != key[1]) and not is_vacant(table, at):
        at += np.uint64(1)
        if at == size:
            at = np.uint64(0)
    return at


@inlined
def is_vacant(table: Records, at: np.uint64) -> bool:
    return table[at].low == 0


@inlined
def claim(table: Records, key: Key) -> tuple[np.uint64, bool]:
    """Enter a key, while other threads may enter other keys. Returns its position, and whether it is new."""
    while True:
        at = locate(table, key)
        if is_vacant(table, at) and take_if_zero(table, at, key[0]):
            table[at].high = key[1]
            return at, True
        if table[at].low == key[0] and table[at].high == key[1]:
            return at, False


class Numbering(NamedTuple):
    """A hash table that numbers 64-bit keys from 1, in the order in which they first come."""

    slots: Indices  # a power of two of them; 0 is vacant
    keys: Indices  # by number
    last: Indices  # one entry: the last number given

    @property
    def is_full(self) -> bool:
        """Whether keys were refused for lack of room, so that the work must begin again with a larger table."""
        return bool(self.last[0] == len(self.keys) - 1)


def empty_numbering(capacity: int) -> Numbering:
    """A numbering with room for `capacity` keys, a power of two."""
    return Numbering(np.zeros(2 * capacity, np.uint32), np.zeros(capacity, np.int64), np.zeros(1, np.int64))


@inlined
def number_of(numbering: Numbering, key: int) -> int:
    """A key's number, which it is given if it is new. 0 if there is no room for it."""
    slots, keys, last = numbering
    mask = np.uint64(len(slots) - 1)
    at = (np.uint64(key) ^ np.uint64(key) >> np.uint64(29)) * _MIX >> np.uint64(32) & mask
    while slots[at] and keys[slots[at]] != key:
        at = (at + np.uint64(1)) & mask
    if not slots[at] and last[0] < len(keys) - 1:
        last[0] += 1
        slots[at], keys[last[0]] = last[0], key
    return int(slots[at])
