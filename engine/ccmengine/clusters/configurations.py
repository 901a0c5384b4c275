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
def image_sum(grid: Grid, operation: int, sites: Indices, flips: Indices) -> tuple[Key, int]:
    """The sum and the anchor of a cluster's image."""
    total, anchor = empty_sum(), NO_SITE
    for position in range(len(sites)):
        site = image_of(grid, operation, sites[position], sites[0])
        total, anchor = with_flips(total, grid.tags, site, flips[position]), min(anchor, site)
    return total, anchor


def enumerate_clusters(
    grid: Grid, rules: Rules, supports: Indices, limit: float, pool: ThreadPool, slack: int = 0
) -> tuple[Clusters, Indices]:
    """The clusters, and how many copies of each there are per cell.

    With `slack`, also those whose charge the remaining flips could mend, if each changed it by that much.
    """
    width, counts = supports.shape[1] - 1, [1]

    def fill(piece: tuple[int, int]) -> Indices:
        """A row holds the support, the number of copies, and each site's flips or each unit's level."""
        (done, stop), count, scratch = piece, 0, np.zeros((3, width), np.int32)
        rows = np.zeros((stop - done + 1024, 2 + width), np.int32)
        while True:
            done, count = fill_supports(grid, rules, supports[:stop], slack, done, rows, count, scratch)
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
    fillings = pool.joined([empty, *pool.map(fill, pool.ranges(0, len(supports), _SUPPORTS_PER_PIECE))])
    totals = pool.by_rows(fillings, lambda chosen: flips_of(fillings[chosen])[1].sum(axis=1))
    order = np.argsort(np.concatenate(totals), kind="stable")
    lengths, sites, flips, copies = map(pool.joined, zip(*pool.by_rows(fillings, spelled_out), strict=True))
    return Clusters(np.concatenate([[0], np.cumsum(lengths)]), sites, flips), copies


@kernel
def fill_supports(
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
        charge, total, count_before, choices = 0, size, count, scratch[2]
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
            copies = _copies_if_first(grid, support, sites, flips) if is_kept else 0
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
def _copies_if_first(grid: Grid, support: Indices, sites: Indices, flips: Indices) -> int:
    """The orbit's size, or 0 if an equivalent filling of the same sites has a lower key."""
    total, anchor = image_sum(grid, 0, sites, flips)
    own_key = key_of(total, grid.tags, anchor)
    fixing = 0
    for operation in range(len(grid.images)):
        total, anchor = image_sum(grid, operation, sites, flips)
        key = key_of(total, grid.tags, anchor)
        if key == own_key:
            fixing += 1
        elif key < own_key and _keeps_sites(grid, operation, support, anchor):
            return 0
    return len(grid.images) // fixing


@subroutine
def _keeps_sites(grid: Grid, operation: int, sites: Indices, anchor: int) -> bool:
    own, image = empty_sum(), empty_sum()
    for site in sites:
        own = with_flips(own, grid.tags, site, 1)
        image = with_flips(image, grid.tags, image_of(grid, operation, site, sites[0]), 1)
    return key_of(own, grid.tags, sites[0]) == key_of(image, grid.tags, anchor)
