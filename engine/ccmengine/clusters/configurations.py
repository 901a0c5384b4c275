"""The fundamental configurations of a truncation: every allowed way to put flips on its locales.

First come the supports: the sets of sites that lie within `order` contiguous sites, one for each orbit of the
symmetry group. Each is then filled with flips in every way that the rules allow.

Lattice animals are never listed, since there can be far more of them than sets. Take a smallest tree through
a set and pull one leaf back by a step: what is left is a set with no more sites and a smaller tree. So all
sets follow, tree size by tree size, from two moves: step a site to a neighbour, or add the neighbour.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.grid import (
    NO_SITE,
    Grid,
    Key,
    claim,
    empty_sum,
    home_of,
    image_of,
    is_vacant,
    key_of,
    keyed,
    locate,
    with_flips,
)
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels.compiling import inlined, kernel, subroutine
from ccmengine.kernels.numbers import prefetch
from ccmengine.kernels.threads import ThreadPool

_SUPPORTS_PER_PIECE, _CHILDREN_PER_PIECE, _KEYS_PER_SHARE = 4096, 50_000, 10_000
_KEY = keyed()
# The image of one set under one operation: its sum and its two lowest sites.
IMAGE = keyed("lowest", "second")
# A set with one site added, and the one at position `dropped` taken away, if that is not negative.
_CHILD = np.dtype([*_KEY.descr, *((name, np.int32) for name in ("parent", "added", "dropped", "is_new"))])


class BudgetExceededError(Exception):
    """An enumeration grew past the limit that it was given."""


class Rules(NamedTuple):
    """Which flips a cluster may have. Its charge q is allowed if q & charge_mask is 0 or `max_charge`."""

    two_s: Indices  # [basis]
    charges: Indices  # [basis]
    charge_mask: int  # -1 if Sz is conserved, 1 if its parity is, else 0
    max_charge: int  # that of the excitations, if they are admitted and differ in it from the ground state
    max_flips: int
    # Levels may have charges other than 1 and -1. A cluster then grows through some that are not retained.
    grows_freely: bool


class Clusters(NamedTuple):
    """Cluster i has flips[j] flips on sites[j] for j in start[i]:start[i + 1]. Cluster 0 is empty.

    Sites ascend within a cluster, and clusters are sorted by their number of flips.
    """

    start: Indices
    sites: Indices
    flips: Indices


@inlined
def is_allowed(rules: Rules, charge: int) -> bool:
    kept = charge & rules.charge_mask
    return (kept == 0) | (kept == rules.max_charge)


@subroutine
def image_key(grid: Grid, operation: int, sites: Indices, flips: Indices) -> tuple[Key, int]:
    """The key and the anchor of a cluster's image."""
    total, anchor = empty_sum(), NO_SITE
    for position in range(len(sites)):
        site = image_of(grid, operation, sites[position], sites[0])
        total, anchor = with_flips(total, grid.tags, site, flips[position]), min(anchor, site)
    return key_of(total, grid.tags, anchor), anchor


def enumerate_supports(grid: Grid, order: int, max_sites: int, limit: float, pool: ThreadPool) -> Indices:
    """List the supports. A row holds a size, then the sites in ascending order, the first in cell 0.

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
        return children[: _list_children(grid, parents, span, seen, ones, images, sites, children)]

    def new_among(children: Records) -> Indices:
        new, none = children[children["is_new"] != 0], len(grid.place)
        rows, columns = parents[new["parent"]], np.arange(width + 1)
        sites = np.where((columns > rows[:, :1]) | (columns == new["dropped"][:, None] + 1), none, rows)
        sites[:, 0] = new["added"]  # in place of the size
        sites = np.sort(sites)[:, :width]
        is_there, to_cell_0 = sites < none, grid.origin + grid.place[sites[:, :1], 0] - sites[:, :1]
        return np.column_stack([is_there.sum(axis=1), (sites + to_cell_0) * is_there]).astype(np.int32)

    found = [parents]
    for _ in range(order - 1):
        pieces, first = pool.ranges(0, len(parents), _CHILDREN_PER_PIECE // most_children), len(found)
        for at in range(0, len(pieces), 2 * pool.size):
            lists = pool.map(children_of, pieces[at : at + 2 * pool.size])
            seen = _mark_new(lists, seen, count, pool)
            found += (kept := pool.map(new_among, lists))
            if (count := count + sum(map(len, kept))) > limit:
                raise BudgetExceededError
        if not len(parents := np.concatenate(found[first:])):
            break
    return np.concatenate(found)


def _mark_new(lists: list[Records], seen: Records, count: int, pool: ThreadPool) -> Records:
    """Enter the children among the `count` keys of a table. Returns it, or a larger one if it needed room."""
    children, table = sum(map(len, lists)), seen
    if 1.25 * (count + children) > len(seen) or 2 * count > len(seen):
        table = np.zeros(max(4 * count, 2 * (count + children)), _KEY)
        pool.by_rows(seen, lambda rows: _rehash(seen[rows], table))
    shares = min(1 + children // _KEYS_PER_SHARE, pool.size)

    def mark(share: int) -> None:
        for listed in lists:
            _mark_first_children(listed, share, shares, table)

    pool.map(mark, range(shares))
    return table


@kernel
def _rehash(old: Records, new: Records) -> None:
    for entry in range(len(old)):
        if old[entry].low:
            claim(new, (old[entry].low, old[entry].high))


@kernel
def _list_children(
    grid: Grid,
    supports: Indices,
    span: tuple[int, int],
    seen: Records,
    ones: Indices,
    images: Records,
    sites: Indices,
    children: Records,
) -> int:
    """Apply both moves to a range of the sets. Returns the number of children that have not been seen."""
    count = 0
    for parent in range(span[0], span[1]):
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
def _mark_first_children(children: Records, share: int, shares: int, seen: Records) -> None:
    """Mark the new children among those in one share of the table. No other thread meets the same key."""
    for at in range(len(children)):
        child = children[at]
        if (child.low >> np.uint64(32)) * np.uint64(shares) >> np.uint64(32) == share:
            child.is_new = claim(seen, (child.low, child.high))[1]


def enumerate_clusters(
    grid: Grid, rules: Rules, supports: Indices, limit: float, pool: ThreadPool, slack: int = 0
) -> tuple[Clusters, Indices]:
    """The clusters, and how many copies of each there are per cell.

    With `slack`, also those whose charge the remaining flips could mend, if each changed it by that much.
    """
    width, counts = supports.shape[1] - 1, [1]

    def fill(piece: tuple[int, int]) -> Indices:
        """A row holds the support, the number of copies, and each site's flips or each unit's level."""
        (done, stop), count, scratch = piece, 0, np.ones((4, width), np.int32)
        rows = np.zeros((stop - done + 1024, 2 + width), np.int32)
        while True:
            done, count = _fill_supports(grid, rules, supports[:stop], slack, done, rows, count, scratch)
            if sum(counts) + count > limit or (done < stop and len(rows) > limit):
                raise BudgetExceededError
            if done == stop:
                counts.append(count)
                return rows[:count].copy()
            rows = np.concatenate([rows, np.zeros_like(rows)])

    def flips_of(rows: Indices) -> tuple[Indices, Indices]:
        sites, flips = supports[rows[:, 0], 1:], rows[:, 2:]
        if not grid.levels.any():
            return sites, flips
        is_unit = grid.levels[grid.place[sites, 0]] > 0
        return sites + is_unit * flips, np.where(is_unit, np.minimum(flips, 1), flips)

    def spelled_out(chosen: slice) -> tuple[Indices, ...]:
        sites, flips = flips_of(rows := fillings[order[chosen]])
        return (flips > 0).sum(axis=1), sites[flips > 0], flips[flips > 0], np.maximum(rows[:, 1], 1)

    empty = np.zeros((1, 2 + width), np.int32)
    fillings = np.concatenate([empty, *pool.map(fill, pool.ranges(0, len(supports), _SUPPORTS_PER_PIECE))])
    totals = pool.by_rows(fillings, lambda chosen: flips_of(fillings[chosen])[1].sum(axis=1))
    order = np.argsort(np.concatenate(totals), kind="stable")
    pieces = pool.by_rows(fillings, spelled_out)
    lengths, sites, flips, copies = map(np.concatenate, zip(*pieces, strict=True))
    return Clusters(np.concatenate([[0], np.cumsum(lengths)]), sites, flips), copies


@kernel
def _fill_supports(
    grid: Grid,
    rules: Rules,
    supports: Indices,
    slack: int,
    done: int,
    fillings: Indices,
    count: int,
    scratch: Indices,
) -> tuple[int, int]:
    """Fill the supports from `done` on. Returns the new `done` and `count`, early if space runs out."""
    for row in range(done, len(supports)):
        size = supports[row, 0]
        support, sites, flips = supports[row, 1 : size + 1], scratch[0, :size], scratch[1, :size]
        charge, total, count_before, choices, ones = 0, size, count, scratch[2], scratch[3]
        for position in range(len(choices)):
            choices[position] = position < size
        for position in range(size):
            flips[position] = 1
            sites[position] = support[position] + (grid.levels[grid.place[support[position], 0]] > 0)
            charge += rules.charges[grid.place[sites[position], 0]]
        position = 0
        while position < size:
            miss = min(abs(charge), abs(charge - rules.max_charge))
            is_kept = miss <= slack * (rules.max_flips - total) if slack else is_allowed(rules, charge)
            copies = _copies_if_first(grid, support, ones, sites, flips) if is_kept else 0
            if copies:
                if count == len(fillings):
                    return row, count_before
                fillings[count, 0], fillings[count, 1] = row, copies
                for column in range(len(choices)):
                    fillings[count, 2 + column] = choices[column]
                count += 1
            position = 0
            while position < size:
                basis, choice = grid.place[support[position], 0], choices[position]
                charge -= flips[position] * rules.charges[grid.place[sites[position], 0]]
                if grid.levels[basis]:
                    room = choice < grid.levels[basis]
                    choices[position] = choice + 1 if room else 1
                    sites[position] = support[position] + choices[position]
                else:
                    room = choice < rules.two_s[basis] and total < rules.max_flips
                    choices[position] = flips[position] = choice + 1 if room else 1
                    total += flips[position] - choice
                charge += flips[position] * rules.charges[grid.place[sites[position], 0]]
                if room:
                    break
                position += 1
    return len(supports), count


@subroutine
def _copies_if_first(grid: Grid, support: Indices, ones: Indices, sites: Indices, flips: Indices) -> int:
    """The orbit's size, or 0 if an equivalent filling of the same sites has a lower key."""
    own, own_support = image_key(grid, 0, sites, flips)[0], image_key(grid, 0, support, ones)[0]
    fixing = 0
    for operation in range(len(grid.images)):
        key = image_key(grid, operation, sites, flips)[0]
        if key < own and image_key(grid, operation, support, ones)[0] == own_support:
            return 0
        fixing += key == own
    return len(grid.images) // fixing
