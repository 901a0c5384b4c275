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
_CHILD = np.dtype(
    [*_KEY.descr, *((name, np.int32) for name in ("parent", "added", "dropped", "is_new"))], align=True
)
_CHILDREN_PER_PIECE, _KEYS_PER_SHARE = 50_000, 10_000


class BudgetExceededError(Exception):
    """An enumeration grew past the limit that it was given."""


def enumerate_supports(grid: Grid, order: int, max_sites: int, limit: float, pool: ThreadPool) -> Indices:
    """One row for each set: its size, then its sites in ascending order, the first in cell 0.

    Of the children that are one set, the first is kept, so the result is the same on any number of threads.
    """
    width = min(order, max_sites)
    singles = np.unique((grid.images % len(grid.neighbours)).min(axis=0)[grid.to_owner == 0])
    parents, count = np.zeros((len(singles), width + 1), np.int32), len(singles)
    parents[:, 0], parents[:, 1] = 1, grid.origin + singles
    seen, most_children = np.zeros(2048, _KEY), 2 * width * grid.neighbours.shape[1] + 1

    def children_of(span: tuple[int, int]) -> Records:
        images, sites = np.zeros(len(grid.images), IMAGE), np.zeros((len(grid.images), width + 1), np.int64)
        children = np.empty((span[1] - span[0]) * most_children, _CHILD)
        ones = np.ones(width, np.int32)
        return children[: list_children(grid, parents, *span, seen, ones, images, sites, children)]

    def new_among(children: Records) -> Indices:
        supports = np.zeros((np.count_nonzero(children["is_new"]), width + 1), np.int32)
        write_children(grid, children, parents, supports)
        return supports

    found = [parents]
    for _ in range(order - 1):
        pieces, first = pool.ranges(0, len(parents), _CHILDREN_PER_PIECE // most_children), len(found)
        for at in range(0, len(pieces), 2 * pool.size):
            lists = pool.map(children_of, pieces[at : at + 2 * pool.size])
            seen = _mark_new(lists, seen, count, pool)
            found += (kept := pool.map(new_among, lists))
            if (count := count + sum(map(len, kept))) > limit:
                raise BudgetExceededError
        if not len(parents := pool.joined(found[first:])):
            break
    return pool.joined(found)


def _mark_new(lists: list[Records], seen: Records, count: int, pool: ThreadPool) -> Records:
    """Enter the children among the `count` keys of a table. Returns it, or a larger one if it needed room."""
    children, table = sum(map(len, lists)), seen
    if 1.25 * (count + children) > len(seen) or 2 * count > len(seen):
        table = pool.zeros(max(4 * count, 2 * (count + children)), _KEY)
        pool.by_rows(seen, lambda rows: rehash(seen[rows], table))
    shares = min(1 + children // _KEYS_PER_SHARE, pool.size)

    def mark(share: int) -> None:
        for listed in lists:
            mark_first_children(listed, share, shares, table)

    pool.map(mark, range(shares))
    return table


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
def mark_first_children(children: Records, share: int, shares: int, seen: Records) -> None:
    """Enter those whose keys fall in one share of the table. No other thread then meets the same key."""
    for at in range(len(children)):
        child = children[at]
        if (child.low >> np.uint64(32)) * np.uint64(shares) >> np.uint64(32) == share:
            child.is_new = claim(seen, (child.low, child.high))[1]


@kernel
def write_children(grid: Grid, children: Records, parents: Indices, supports: Indices) -> None:
    """Spell out those that are new."""
    count = 0
    for child in children:
        if not child.is_new:
            continue
        parent, kept, size = parents[child.parent], supports[count], 1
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
