"""The fundamental configurations of a truncation: every allowed way to put flips on the locales."""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.grid import Grid, image_of
from ccmengine.clusters.keys import NO_SITE, Key, empty_sum, key_of, with_flips
from ccmengine.clusters.locales import BudgetExceededError
from ccmengine.core.arrays import Indices
from ccmengine.kernels import ThreadPool, inlined, kernel, subroutine

_SUPPORTS_PER_PIECE = 4096


class Rules(NamedTuple):
    """Which flips a cluster may have. Its charge q is allowed if 0 <= (q & charge_mask) <= max_charge."""

    two_s: Indices  # [basis]
    charges: Indices  # [basis]
    charge_mask: int  # -1 if Sz is conserved, 1 if its parity is, else 0
    max_charge: int  # 1 admits the excitations as well as the ground state
    max_flips: int


class Clusters(NamedTuple):
    """Cluster i has flips[j] flips on sites[j] for j in start[i]:start[i + 1]. Cluster 0 is empty.

    Sites ascend within a cluster, and clusters are sorted by their number of flips.
    """

    start: Indices
    sites: Indices
    flips: Indices


@inlined
def is_allowed(rules: Rules, charge: int) -> bool:
    return 0 <= (charge & rules.charge_mask) <= rules.max_charge


@subroutine
def image_sum(grid: Grid, operation: int, sites: Indices, flips: Indices) -> tuple[Key, int]:
    """The sum and the anchor of a cluster's image."""
    total, anchor = empty_sum(), NO_SITE
    for position in range(len(sites)):
        site = image_of(grid, operation, sites[position], sites[0])
        total, anchor = with_flips(total, grid.tags, site, flips[position]), min(anchor, site)
    return total, anchor


def enumerate_clusters(
    grid: Grid, rules: Rules, supports: Indices, limit: float, pool: ThreadPool
) -> tuple[Clusters, Indices]:
    """The clusters, and how many copies of each there are per cell."""
    width, counts = supports.shape[1] - 1, [1]

    def fill(piece: tuple[int, int]) -> Indices:
        """A row holds the support, the number of copies, and the flips."""
        (done, stop), count, flips = piece, 0, np.zeros(width, np.int32)
        rows = np.zeros((stop - done + 1024, 2 + width), np.int32)
        while True:
            done, count = fill_supports(grid, rules, supports[:stop], done, rows, count, flips)
            if sum(counts) + count > limit or (done < stop and len(rows) > limit):
                raise BudgetExceededError
            if done == stop:
                counts.append(count)
                return rows[:count].copy()
            rows = np.concatenate([rows, np.zeros_like(rows)])

    empty = np.zeros((1, 2 + width), np.int32)
    fillings = np.concatenate([empty, *pool.map(fill, pool.ranges(0, len(supports), _SUPPORTS_PER_PIECE))])
    fillings = fillings[np.argsort(fillings[:, 2:].sum(axis=1), kind="stable")]
    occupied = fillings[:, 2:] > 0
    start = np.concatenate([[0], np.cumsum(occupied.sum(axis=1))])
    clusters = Clusters(start, supports[fillings[:, 0], 1:][occupied], fillings[:, 2:][occupied])
    return clusters, np.maximum(fillings[:, 1], 1)


@kernel
def fill_supports(
    grid: Grid,
    rules: Rules,
    supports: Indices,
    done: int,
    fillings: Indices,
    count: int,
    scratch: Indices,
) -> tuple[int, int]:
    """Fill the supports from `done` on. Returns the new `done` and `count`, early if space runs out."""
    for row in range(done, len(supports)):
        size = supports[row, 0]
        sites, flips = supports[row, 1 : size + 1], scratch[:size]
        charge, total, count_before = 0, size, count
        for position in range(size):
            flips[position] = 1
            charge += rules.charges[grid.place[sites[position], 0]]
        position = 0
        while position < size:
            copies = _copies_if_first(grid, sites, flips) if is_allowed(rules, charge) else 0
            if copies:
                if count == len(fillings):
                    return row, count_before
                fillings[count, 0], fillings[count, 1] = row, copies
                for column in range(len(scratch)):
                    fillings[count, 2 + column] = flips[column] if column < size else 0
                count += 1
            position = 0
            while position < size:
                basis = grid.place[sites[position], 0]
                room = flips[position] < rules.two_s[basis] and total < rules.max_flips
                change = 1 if room else 1 - flips[position]
                flips[position] += change
                charge, total = charge + change * rules.charges[basis], total + change
                if room:
                    break
                position += 1
    return len(supports), count


@subroutine
def _copies_if_first(grid: Grid, sites: Indices, flips: Indices) -> int:
    """The orbit's size, or 0 if an equivalent filling of the same sites has a lower key."""
    total, anchor = image_sum(grid, 0, sites, flips)
    own_key = key_of(total, grid.tags, anchor)
    fixing = 0
    for operation in range(len(grid.images)):
        total, anchor = image_sum(grid, operation, sites, flips)
        key = key_of(total, grid.tags, anchor)
        if key == own_key:
            fixing += 1
        elif key < own_key and _keeps_sites(grid, operation, sites, anchor):
            return 0
    return len(grid.images) // fixing


@subroutine
def _keeps_sites(grid: Grid, operation: int, sites: Indices, anchor: int) -> bool:
    own, image = empty_sum(), empty_sum()
    for site in sites:
        own = with_flips(own, grid.tags, site, 1)
        image = with_flips(image, grid.tags, image_of(grid, operation, site, sites[0]), 1)
    return key_of(own, grid.tags, sites[0]) == key_of(image, grid.tags, anchor)
