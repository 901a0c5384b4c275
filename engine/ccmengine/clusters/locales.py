"""The sets of sites that lie within `order` contiguous sites, one for each orbit of the symmetry group.

Lattice animals are never listed, since there can be far more of them than sets. Take a smallest tree through
a set and pull one leaf back by a step: what is left is a set with no more sites and a smaller tree. So all
sets follow, tree size by tree size, from two moves: step a site to a neighbour, or add the neighbour.
"""

import numpy as np

from ccmengine.arrays import Indices, Records
from ccmengine.clusters.grid import Grid, image_of
from ccmengine.clusters.keys import NO_SITE, Key, claim, empty_sum, key_of, locate, with_flips
from ccmengine.kernels import inlined, kernel, subroutine

_KEY = np.dtype([("low", np.uint64), ("high", np.uint64)])
# The image of one set under one operation: its sum and its two lowest sites.
_IMAGE = np.dtype([("low", np.uint64), ("high", np.uint64), ("lowest", np.int64), ("second", np.int64)])


class BudgetExceededError(Exception):
    """An enumeration grew past the limit that it was given."""


def enumerate_supports(grid: Grid, order: int, max_sites: int, limit: float) -> Indices:
    """One row for each set: its size, then its sites in ascending order, the first in cell 0."""
    supports = np.zeros((1024 + len(grid.neighbours), min(order, max_sites) + 1), np.int32)
    images = np.zeros(len(grid.images), _IMAGE)
    image_sites = np.zeros((len(grid.images), supports.shape[1]), np.int64)
    singles = np.unique((grid.images % len(grid.neighbours)).min(axis=0))
    count = len(singles)
    supports[:count, 0], supports[:count, 1] = 1, grid.origin + singles
    seen = np.zeros(2 * len(supports), _KEY)
    done = 0
    for _ in range(order - 1):
        level_end = count
        while done < level_end:
            done, count = grow_supports(grid, supports, done, level_end, count, seen, images, image_sites)
            if count > limit:
                raise BudgetExceededError
            if done < level_end:
                supports = np.concatenate([supports, np.zeros_like(supports)])
                known, seen = seen, np.zeros(2 * len(supports), _KEY)
                rehash(known, seen)
        if count == level_end:
            break
    return supports[:count]


@kernel
def rehash(old: Records, new: Records) -> None:
    for entry in range(len(old)):
        key = old[entry].low, old[entry].high
        if key[0] | key[1]:
            claim(new, locate(new, key), key)


@kernel
def grow_supports(
    grid: Grid,
    supports: Indices,
    done: int,
    stop: int,
    count: int,
    seen: Records,
    images: Records,
    sites: Indices,
) -> tuple[int, int]:
    """Apply both moves to the sets done:stop. Returns the new `done` and `count`, early if space runs out."""
    for parent in range(done, stop):
        support = supports[parent]
        size = support[0]
        _map_support(grid, support, images, sites)
        for position in range(1, size + 1):
            for step in grid.neighbours[grid.place[support[position], 0]]:
                added = support[position] + step
                taken = False
                for other in range(1, size + 1):
                    taken |= support[other] == added
                if taken:
                    continue
                for dropped in (position, 0):
                    if size + (dropped == 0) >= len(support) or (size == 1 and dropped):
                        continue
                    if count == len(supports):
                        return parent, count
                    key = _orbit_key(grid, images, sites, support[1], added, dropped)
                    if claim(seen, locate(seen, key), key):
                        _write_child(grid, support, added, dropped, supports[count])
                        count += 1
    return stop, count


@subroutine
def _map_support(grid: Grid, support: Indices, images: Records, sites: Indices) -> None:
    for operation in range(len(images)):
        total, lowest, second = empty_sum(), NO_SITE, NO_SITE
        for position in range(1, support[0] + 1):
            site = image_of(grid, operation, support[position], support[1])
            sites[operation, position] = site
            total = with_flips(total, grid.tags, site, 1)
            lowest, second = min(lowest, site), min(second, max(lowest, site))
        image = images[operation]
        image.low, image.high = total
        image.lowest, image.second = lowest, second


@inlined
def _orbit_key(grid: Grid, images: Records, sites: Indices, first: int, added: int, dropped: int) -> Key:
    """The sum of the scrambled keys of all images of a set with one site added, and maybe one dropped."""
    low, high = empty_sum()
    for operation in range(len(images)):
        image = images[operation]
        site = image_of(grid, operation, added, first)
        total, anchor = with_flips((image.low, image.high), grid.tags, site, 1), image.lowest
        if dropped:
            total = with_flips(total, grid.tags, sites[operation, dropped], -1)
            if anchor == sites[operation, dropped]:
                anchor = image.second
        key = key_of(total, grid.tags, min(anchor, site))
        low += (key[0] ^ (key[0] >> np.uint64(29))) * (key[1] | np.uint64(1))
        high += (key[1] ^ (key[1] >> np.uint64(31))) * (key[0] | np.uint64(1))
    return low, high


@subroutine
def _write_child(grid: Grid, support: Indices, added: int, dropped: int, child: Indices) -> None:
    size = 1
    child[1] = added
    for position in range(1, support[0] + 1):
        if position != dropped:
            size += 1
            # Keep the added site last until its place in the order is reached.
            child[size] = max(child[size - 1], support[position])
            child[size - 1] = min(child[size - 1], support[position])
    child[0] = size
    to_cell_0 = grid.origin + grid.place[child[1], 0] - child[1]
    for position in range(1, size + 1):
        child[position] += to_cell_0
