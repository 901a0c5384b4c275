"""The ways to split a cluster into two non-empty parts, each once, in batches whose look-ups overlap.

The odometer of subclusters.py turns only the later sites. The sub-clusters of the first few are tabled, and those
of the right charge are picked from the table without a branch, since the processor could not predict one.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Rules, is_allowed
from ccmengine.clusters.keys import NO_SITE, Key, difference, home_of, key_of, with_flips
from ccmengine.clusters.subclusters import CHARGE, FLIPS, SITE, advance, anchor_of_rest, restart
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import inlined, prefetch

_KEY = [("low", np.uint64), ("high", np.uint64)]
_PART = np.dtype([*_KEY, ("anchor", np.int64), ("charge", np.int64)])
_PLACE = np.dtype([(name, np.int64) for name in ("number", "count", "tabled", "tabled_sites")])
# A look-up that has been started. `place` is a part's anchor, or whatever else waits for the answer.
LOOKUP = np.dtype([*_KEY, *((name, np.int64) for name in ("place", "entry", "is_half"))])
_MOST_TABLED = 128  # enough for all the flips that one site can have
_WHOLE, _LATER = _MOST_TABLED, _MOST_TABLED + 1
_FULL_BATCH = 32  # look-ups, about as many as the cache fetches at once


class Splitter(NamedTuple):
    """Belongs to one thread. In `batch`, the two parts of a split follow each other."""

    parts: Records  # the table, then the whole cluster, then the part on the odometer
    place: Records  # one record: how far the splits have been listed
    chosen: Indices
    batch: Records


def make_splitter() -> Splitter:
    return Splitter(
        np.zeros(_LATER + 1, _PART),
        np.zeros(1, _PLACE),
        np.zeros(_MOST_TABLED + 1, np.uint64),
        np.zeros(_FULL_BATCH + 2 * _MOST_TABLED, LOOKUP),
    )


@inlined
def request(table: Records, batch: Records, index: int, key: Key, place: int) -> None:
    lookup = batch[np.uint64(index)]
    lookup.low, lookup.high, lookup.place = key[0], key[1], place
    prefetch(table, home_of(table, key))


@inlined
def begin_splits(cluster: Indices, tags: Indices, splitter: Splitter) -> None:
    parts, place, tabled, sites = splitter.parts, splitter.place[0], 1, 0
    whole, later = parts[_WHOLE], parts[_LATER]
    place.count, (whole.low, whole.high), whole.charge = restart(cluster, tags)
    later.low = later.high = later.charge = 0
    later.anchor = parts[0].anchor = NO_SITE
    while sites < len(cluster) and tabled * (cluster[sites, FLIPS] + 1) <= _MOST_TABLED:
        if tabled * tabled > 2 * place.count:  # a larger table would take longer to fill than it saves
            break
        site, charge, stop = (
            cluster[sites, SITE],
            cluster[sites, CHARGE],
            tabled * (cluster[sites, FLIPS] + 1),
        )
        for number in range(np.uint64(tabled), np.uint64(stop)):
            part, smaller = parts[number], parts[number - np.uint64(tabled)]
            part.low, part.high = with_flips((smaller.low, smaller.high), tags, site, 1)
            part.anchor, part.charge = min(smaller.anchor, site), smaller.charge + charge
        tabled, sites = stop, sites + 1
    place.number, place.tabled, place.tabled_sites = 0, tabled, sites


@inlined
def has_splits_left(splitter: Splitter) -> bool:
    return 2 * splitter.place[0].number < splitter.place[0].count


@inlined
def next_splits(
    cluster: Indices, tags: Indices, rules: Rules, of_stubs: bool, table: Records, splitter: Splitter
) -> int:
    """Request the next splits from the table. Returns the length of the batch.

    Both parts have the charge of a retained cluster or, with `of_stubs`, that of one less a flip.
    """
    parts, place, chosen, batch = splitter
    number, count, tabled = place[0].number, place[0].count, place[0].tabled
    later_sites, later = cluster[place[0].tabled_sites :], parts[_LATER]
    whole, whole_charge, stop = (
        (parts[_WHOLE].low, parts[_WHOLE].high),
        parts[_WHOLE].charge,
        (count + 1) // 2,
    )
    waiting = 0
    while number < stop and waiting < _FULL_BATCH:
        low, high, anchor, charge = later.low, later.high, later.anchor, later.charge
        rest_anchor, found = anchor_of_rest(later_sites), np.uint64(0)
        for at in range(np.uint64(number == 0), np.uint64(min(tabled, stop - number))):
            own, chosen[found] = charge + parts[at].charge, at
            found += np.uint64(_fits(rules, own, of_stubs) & _fits(rules, whole_charge - own, of_stubs))
        for at in chosen[:found]:
            total, first = (low + parts[at].low, high + parts[at].high), min(anchor, parts[at].anchor)
            request(table, batch, waiting, key_of(total, tags, first), first)
            first = min(rest_anchor, parts[np.uint64(tabled - 1) - at].anchor)
            request(table, batch, waiting + 1, key_of(difference(whole, total), tags, first), first)
            batch[np.uint64(waiting)].is_half = 2 * (number + np.int64(at)) == count - 1
            waiting += 2
        number += tabled
        if number < stop:
            (later.low, later.high), later.charge, later.anchor = advance(
                later_sites, tags, (low, high), charge
            )
    place[0].number = number
    return waiting


@inlined
def _fits(rules: Rules, charge: int, is_stub: bool) -> bool:
    missing = int(is_stub)
    return (
        is_allowed(rules, charge + missing)
        | is_allowed(rules, charge - missing)
        | is_stub & rules.grows_freely
    )
