"""128-bit keys of clusters, the same for every translation, and hash tables over them.

In each of two 64-bit lanes, a site's tag is g(basis) X^x Y^y Z^z with fixed random odd numbers. A cluster's
sum is the total of its flips' tags, so adding a flip is one addition. Its key is the sum divided by the
X^x Y^y Z^z of its lowest site, the anchor.
"""

import numpy as np

from ccmengine.arrays import Indices, Records
from ccmengine.kernels import inlined

Key = tuple[np.uint64, np.uint64]
NO_SITE = 2**40  # the anchor of the empty cluster: above every site

ENTRY = np.dtype(
    [
        ("low", np.uint64),
        ("high", np.uint64),
        ("cluster", np.int32),  # the fundamental cluster that this is an image of; 0 if none
        ("extension_count", np.int32),
        ("extension_start", np.int64),
    ]
)


def empty_table(capacity: int) -> Records:
    """Aligned so that no entry straddles two cache lines."""
    memory = np.zeros((capacity + 2) * ENTRY.itemsize, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: capacity * ENTRY.itemsize].view(ENTRY)


@inlined
def empty_sum() -> Key:
    return np.uint64(0), np.uint64(0)


@inlined
def with_flips(total: Key, tags: Indices, site: int, flips: int) -> Key:
    """The sum after adding flips at a site, or removing them if `flips` is negative."""
    at, times = np.uint64(site), np.uint64(flips)
    return total[0] + times * tags[at, 0], total[1] + times * tags[at, 1]


@inlined
def difference(total: Key, part: Key) -> Key:
    return total[0] - part[0], total[1] - part[1]


@inlined
def key_of(total: Key, tags: Indices, anchor: int) -> Key:
    at = np.uint64(anchor)
    return total[0] * tags[at, 2], total[1] * tags[at, 3]


@inlined
def home_of(table: Records, key: Key) -> np.uint64:
    """Where the search for a key begins."""
    return ((key[0] >> np.uint64(32)) * np.uint64(len(table))) >> np.uint64(32)


@inlined
def locate(table: Records, key: Key) -> np.uint64:
    """The position of a key, or of the vacant entry where it belongs. Vacant entries are all zero."""
    size, at = np.uint64(len(table)), home_of(table, key)
    while (table[at].low != key[0] or table[at].high != key[1]) and not is_vacant(table, at):
        at += np.uint64(1)
        if at == size:
            at = np.uint64(0)
    return at


@inlined
def is_vacant(table: Records, at: np.uint64) -> bool:
    return (table[at].low | table[at].high) == 0


@inlined
def claim(table: Records, at: np.uint64, key: Key) -> bool:
    """Store a key where `locate` put it. True if it is new."""
    new = is_vacant(table, at)
    table[at].low, table[at].high = key
    return new
