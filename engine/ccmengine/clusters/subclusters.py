"""Counting through the sub-clusters of a cluster like an odometer, with the lowest site turning fastest.

Sub-cluster number a and number (count - 1 - a) are each other's complement.
"""

from ccmengine.clusters.keys import NO_SITE, Key, empty_sum, with_flips
from ccmengine.core.arrays import Indices
from ccmengine.kernels import inlined

# A cluster is unpacked into rows of an array with these columns. TAKEN is the odometer.
SITE, FLIPS, CHARGE, TAKEN = range(4)
COLUMNS = 4


@inlined
def unpack(sites: Indices, flips: Indices, place: Indices, charges: Indices, rows: Indices) -> None:
    for position in range(len(rows)):
        rows[position, SITE], rows[position, FLIPS] = sites[position], flips[position]
        rows[position, CHARGE] = charges[place[sites[position], 0]]


@inlined
def restart(cluster: Indices, tags: Indices) -> tuple[int, Key, int]:
    """Set the odometer to the empty sub-cluster. Returns the count, and the whole cluster's sum and charge."""
    count, total, charge = 1, empty_sum(), 0
    for position in range(len(cluster)):
        flips = cluster[position, FLIPS]
        cluster[position, TAKEN] = 0
        count *= flips + 1
        total = with_flips(total, tags, cluster[position, SITE], flips)
        charge += flips * cluster[position, CHARGE]
    return count, total, charge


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
    for position in range(len(cluster)):
        if cluster[position, TAKEN] < cluster[position, FLIPS]:
            return cluster[position, SITE]
    return NO_SITE
