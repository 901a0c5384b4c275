"""The sets of sites that lie within `order` contiguous sites, one for each orbit of the symmetry group.

Lattice animals are never listed, since there can be far more of them than sets. Take a smallest tree through
a set and pull one leaf back by a step: what is left is a set with no more sites and a smaller tree. So all
sets follow, tree size by tree size, from two moves: step a site to a neighbour, or add the neighbour.
"""

import numpy as np

from ccmengine.clusters.grid import Grid, image_of
from ccmengine.clusters.keys import (
    NO_SITE,
    Key,
    claim,
    empty_sum,
    home_of,
    is_vacant,
    key_of,
    locate,
    with_flips,
)
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import ThreadPool, inlined, kernel, prefetch, subroutine

_KEY = np.dtype([("low", np.uint64), ("high", np.uint64)])
# The image of one set under one operation: its sum and its two lowest sites.
IMAGE = np.dtype([("low", np.uint64), ("high", np.uint64), ("lowest", np.int64), ("second", np.int64)])
# A set with one site added, and the one at position `dropped` taken away, if that is not negative.
_CHILD = np.dtype([*_KEY.descr, *((name, np.int32) for name in ("parent", "added", "dropped"))], align=True)
_CHILDREN_PER_PIECE = 50_000


class BudgetExceededError(Exception):
    """An enumeration grew past the limit that it was given."""


def enumerate_supports(grid: Grid, order: int, max_sites: int, limit: float, pool: ThreadPool) -> Indices:
    """One row for each set: its size, then its sites in ascending order, the first in cell 0.

    Threads find the children that are not yet known. One then keeps them in order, so the result is always the same.
    """
    width = min(order, max_sites)
    supports = np.zeros((1024 + len(grid.neighbours), width + 1), np.int32)
    singles = np.unique((grid.images % len(grid.neighbours)).min(axis=0)[grid.to_owner == 0])
    count = len(singles)
    supports[:count, 0], supports[:count, 1] = 1, grid.origin + singles
    seen, most_children = np.zeros(2 * len(supports), _KEY), 2 * width * grid.neighbours.shape[1] + 1

    def children_of(parents: tuple[int, int]) -> Records:
        images, sites = np.zeros(len(grid.images), IMAGE), np.zeros((len(grid.images), width + 1), np.int64)
        children = np.empty((parents[1] - parents[0]) * most_children, _CHILD)
        ones = np.ones(width, np.int32)
        return children[: list_children(grid, supports, *parents, seen, ones, images, sites, children)]

    done = 0
    for _ in range(order - 1):
        pieces, done = pool.ranges(done, count, _CHILDREN_PER_PIECE // most_children), count
        for at in range(0, len(pieces), 2 * pool.size):
            for children in pool.map(children_of, pieces[at : at + 2 * pool.size]):
                while count + len(children) > len(supports):
                    supports = np.concatenate([supports, np.zeros_like(supports)])
                    known, seen = seen, np.zeros(2 * len(supports), _KEY)
                    rehash(known, seen)
                count = keep_children(grid, children, seen, supports, count)
            if count > limit:
                raise BudgetExceededError
        if count == done:
            break
    return supports[:count]


@kernel
def rehash(old: Records, new: Records) -> None:
    for entry in range(len(old)):
        if old[entry].low:
            claim(new, (old[entry].low, old[entry].high))


@kernel
def list_children(
    grid: Grid,
    supports: Indices,
    begin: int,
    end: int,
    seen: Records,
    ones: Indices,
    images: Records,
    sites: Indices,
    children: Records,
) -> int:
    """Apply both moves to the sets begin:end. Returns the number of children that have not been seen."""
    count = 0
    for parent in range(begin, end):
        size, listed = supports[parent, 0], count
        support = supports[parent, 1 : size + 1]
        map_sites(grid, support, ones, images, sites)
        for position in range(size):
            for step in grid.neighbours[grid.place[support[position], 0]]:
                added = support[position] + step
                taken = False
                for site in support:
                    taken |= site == added
                if taken:
                    continue
                for operation in range(len(images)):
                    sites[operation, size] = image_of(grid, operation, added, support[0])
                for dropped in range(position, -2, -position - 1):  # this site, then none
                    if size < len(ones) if dropped < 0 else size > 1:
                        child, key = children[listed], _orbit_key(grid.tags, images, sites, size, dropped)
                        child.low, child.high = key
                        child.parent, child.added, child.dropped = parent, added, dropped
                        prefetch(seen, home_of(seen, key))
                        listed += 1
        for child in children[count:listed]:
            if is_vacant(seen, locate(seen, (child.low, child.high))):
                children[count] = child
                count += 1
    return count


@subroutine
def map_sites(grid: Grid, originals: Indices, flips: Indices, images: Records, sites: Indices) -> None:
    """Fill in the IMAGE of some flips under each operation, and sites[operation, position]."""
    for operation in range(len(images)):
        total, lowest, second = empty_sum(), NO_SITE, NO_SITE
        for position in range(len(originals)):
            site = image_of(grid, operation, originals[position], originals[0])
            sites[operation, position] = site
            total = with_flips(total, grid.tags, site, flips[position])
            lowest, second = min(lowest, site), min(second, max(lowest, site))
        image = images[operation]
        image.low, image.high = total
        image.lowest, image.second = lowest, second


@inlined
def _orbit_key(tags: Indices, images: Records, sites: Indices, added: int, dropped: int) -> Key:
    """The sum of the scrambled keys of all images of a child. `added` and `dropped` are columns of `sites`."""
    low, high = empty_sum()
    for operation in range(len(images)):
        image, site = images[operation], sites[operation, np.uint64(added)]
        total, anchor = with_flips((image.low, image.high), tags, site, 1), image.lowest
        if dropped >= 0:
            total = with_flips(total, tags, sites[operation, dropped], -1)
            anchor = image.second if anchor == sites[operation, dropped] else anchor
        key = key_of(total, tags, min(anchor, site))
        mixed = key[0] ^ (key[0] >> np.uint64(29))
        low += mixed * (key[0] | np.uint64(1))
        high += (mixed >> np.uint64(32)) * key[1]
    return low, high


@kernel
def keep_children(grid: Grid, children: Records, seen: Records, supports: Indices, count: int) -> int:
    """Append those that are new to the `count` supports. Returns the new count."""
    for child in children:
        if not claim(seen, (child.low, child.high))[1]:
            continue
        parent, kept, size = supports[child.parent], supports[count], 1
        kept[1] = child.added
        for position in range(1, parent[0] + 1):
            if position != child.dropped + 1:
                size += 1
                # Keep the added site last until its place in the order is reached.
                kept[size] = max(kept[size - 1], parent[position])
                kept[size - 1] = min(kept[size - 1], parent[position])
        kept[0], to_cell_0 = size, grid.origin + grid.place[kept[1], 0] - kept[1]
        for position in range(1, size + 1):
            kept[position] += to_cell_0
        count += 1
    return count
