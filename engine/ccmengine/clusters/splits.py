"""The sub-clusters of a cluster, and its splits into two of them.

Sub-clusters are counted through like an odometer, with the lowest site turning fastest. Number a and number
(count - 1 - a) are each other's complement, so the first half of the turns gives every split once.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Rules, is_allowed
from ccmengine.clusters.keys import NO_SITE, Key, difference, empty_sum, home_of, key_of, with_flips
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels.compiling import inlined
from ccmengine.kernels.numbers import prefetch

# A cluster is unpacked into rows of an array with these columns. TAKEN is the odometer.
SITE, FLIPS, CHARGE, TAKEN = range(4)
COLUMNS = 4


# How far the splits of a cluster have been listed: the odometer's number, sum and charge, then those of the whole.
_PROGRESS = np.dtype(
    [
        *((name, np.uint64) for name in ("low", "high", "whole_low", "whole_high")),
        *((name, np.int64) for name in ("number", "charge", "count", "whole_charge")),
    ]
)
_KEY = [("low", np.uint64), ("high", np.uint64)]
# A look-up that has been started. `place` is a part's anchor, or whatever else waits for the answer.
LOOKUP = np.dtype([*_KEY, *((name, np.int64) for name in ("place", "entry", "is_half"))])
_FULL_BATCH = 32  # look-ups, about as many as the cache fetches at once


@inlined
def unpack(sites: Indices, flips: Indices, place: Indices, charges: Indices, rows: Indices) -> None:
    """Write a cluster's sites, flips and charges to `rows`, on which the odometer works."""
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
    """The anchor of what the odometer has not taken."""
    for position in range(len(cluster)):
        if cluster[position, TAKEN] < cluster[position, FLIPS]:
            return cluster[position, SITE]
    return NO_SITE


class Splitter(NamedTuple):
    """Lists the splits of a cluster into two non-empty parts, each once, in batches whose look-ups overlap."""

    progress: Records  # one record
    batch: Records  # the two parts of a split follow each other


def make_splitter() -> Splitter:
    return Splitter(np.zeros(1, _PROGRESS), np.zeros(_FULL_BATCH, LOOKUP))


@inlined
def request(table: Records, batch: Records, index: int, key: Key, place: int) -> None:
    """Start a look-up as entry `index` of a batch, so that its part of the table is in the cache when it is read."""
    lookup = batch[np.uint64(index)]
    lookup.low, lookup.high, lookup.place = key[0], key[1], place
    prefetch(table, home_of(table, key))


@inlined
def begin_splits(cluster: Indices, tags: Indices, splitter: Splitter) -> None:
    at = splitter.progress[0]
    at.count, (at.whole_low, at.whole_high), at.whole_charge = restart(cluster, tags)
    at.number, at.low, at.high, at.charge = 1, 0, 0, 0


@inlined
def has_splits_left(splitter: Splitter) -> bool:
    return 2 * splitter.progress[0].number < splitter.progress[0].count


@inlined
def next_splits(
    cluster: Indices, tags: Indices, rules: Rules, of_stubs: bool, table: Records, splitter: Splitter
) -> int:
    """Request the next splits from the table. Returns the length of the batch.

    Both parts have the charge of a retained cluster or, with `of_stubs`, that of one less a flip.
    """
    at, batch, waiting = splitter.progress[0], splitter.batch, 0
    number, total, charge, whole = at.number, (at.low, at.high), at.charge, (at.whole_low, at.whole_high)
    while 2 * number < at.count and waiting < _FULL_BATCH:
        total, charge, anchor = advance(cluster, tags, total, charge)
        if _fits(rules, charge, of_stubs) & _fits(rules, at.whole_charge - charge, of_stubs):
            request(table, batch, waiting, key_of(total, tags, anchor), anchor)
            anchor = anchor_of_rest(cluster)
            request(table, batch, waiting + 1, key_of(difference(whole, total), tags, anchor), anchor)
            batch[np.uint64(waiting)].is_half = 2 * number == at.count - 1
            waiting += 2
        number += 1
    at.number, (at.low, at.high), at.charge = number, total, charge
    return waiting


@inlined
def _fits(rules: Rules, charge: int, is_stub: bool) -> bool:
    missing = int(is_stub)
    return (
        is_allowed(rules, charge + missing)
        | is_allowed(rules, charge - missing)
        | is_stub & rules.grows_freely
    )
