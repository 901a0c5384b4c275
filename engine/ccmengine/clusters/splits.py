"""The sub-clusters of a cluster, and its splits into two of them.

Sub-clusters are counted through like an odometer, with the lowest site turning fastest. Number a and number
(count - 1 - a) are each other's complement, so the first half of the turns gives every split once.
"""

import numpy as np

from ccmengine.clusters.configurations import Clusters, Rules, is_allowed
from ccmengine.clusters.grid import (
    NO_SITE,
    Grid,
    Key,
    difference,
    empty_sum,
    home_of,
    key_of,
    keyed,
    with_flips,
)
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels.compiling import inlined
from ccmengine.kernels.numbers import prefetch

# A cluster is unpacked into rows of an array with these columns. TAKEN is the odometer.
SITE, FLIPS, CHARGE, TAKEN = range(4)
COLUMNS = 4
# A look-up that has been started. `place` is a part's anchor, or whatever else waits for the answer.
LOOKUP = keyed("place", "entry", "is_half")
BATCH = 32  # look-ups, about as many as the cache fetches at once


@inlined
def unpack(grid: Grid, rules: Rules, clusters: Clusters, index: int, rows: Indices) -> int:
    """Write a cluster to `rows`, with the odometer at the empty sub-cluster. Returns how many it fills."""
    first, last = clusters.start[index], clusters.start[index + 1]
    for position in range(last - first):
        site, row = clusters.sites[first + position], rows[position]
        row[SITE], row[FLIPS] = site, clusters.flips[first + position]
        row[CHARGE], row[TAKEN] = rules.charges[grid.place[site, 0]], 0
    return last - first


@inlined
def tally(cluster: Indices, tags: Indices, column: int) -> tuple[int, Key, int]:
    """The odometer's number, the sum and the charge of all a cluster's FLIPS, or of those that are TAKEN."""
    number, stride, total, charge = 0, 1, empty_sum(), 0
    for position in range(len(cluster)):
        flips = cluster[position, column]
        number, stride = number + flips * stride, stride * (cluster[position, FLIPS] + 1)
        total = with_flips(total, tags, cluster[position, SITE], flips)
        charge += flips * cluster[position, CHARGE]
    return number, total, charge


@inlined
def advance(cluster: Indices, tags: Indices, total: Key, charge: int) -> tuple[Key, int, int]:
    """Turn to the next sub-cluster. Returns its sum, charge and anchor."""
    position = 0
    while cluster[position, TAKEN] == cluster[position, FLIPS]:
        total = with_flips(total, tags, cluster[position, SITE], -cluster[position, TAKEN])
        charge -= cluster[position, TAKEN] * cluster[position, CHARGE]
        cluster[position, TAKEN] = 0
        position += 1
    cluster[position, TAKEN] += 1
    site = cluster[position, SITE]
    return with_flips(total, tags, site, 1), charge + cluster[position, CHARGE], site


@inlined
def anchor_of_rest(cluster: Indices) -> int:
    """The anchor of what the odometer has not taken."""
    for position in range(len(cluster)):
        if cluster[position, TAKEN] < cluster[position, FLIPS]:
            return cluster[position, SITE]
    return NO_SITE


@inlined
def request(table: Records, batch: Records, index: int, key: Key, place: int) -> None:
    """Start a look-up as entry `index` of a batch, so that its part of the table is in the cache when it is read."""
    lookup = batch[np.uint64(index)]
    lookup.low, lookup.high, lookup.place = key[0], key[1], place
    prefetch(table, home_of(table, key))


@inlined
def next_splits(
    cluster: Indices, tags: Indices, rules: Rules, of_stubs: bool, table: Records, batch: Records
) -> int:
    """Request both parts of the next splits from the table. Returns their number, which is BATCH unless they end.

    Neither part is empty, and both have the charge of a retained cluster or, with `of_stubs`, of one less a flip.
    """
    last, whole, whole_charge = tally(cluster, tags, FLIPS)
    number, total, charge = tally(cluster, tags, TAKEN)
    waiting = 0
    while number < last // 2 and waiting < BATCH:
        total, charge, anchor = advance(cluster, tags, total, charge)
        number += 1
        if _fits(rules, charge, of_stubs) & _fits(rules, whole_charge - charge, of_stubs):
            request(table, batch, waiting, key_of(total, tags, anchor), anchor)
            anchor = anchor_of_rest(cluster)
            request(table, batch, waiting + 1, key_of(difference(whole, total), tags, anchor), anchor)
            batch[np.uint64(waiting)].is_half = 2 * number == last
            waiting += 2
    return waiting


@inlined
def _fits(rules: Rules, charge: int, is_stub: bool) -> bool:
    is_near = is_allowed(rules, charge + int(is_stub)) | is_allowed(rules, charge - int(is_stub))
    return is_near | (is_stub & rules.grows_freely)
