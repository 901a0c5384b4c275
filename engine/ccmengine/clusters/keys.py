"""96-bit keys of clusters, the same for every translation, and hash tables over them.

In each of two 64-bit words, a site's tag is g(basis) X^x Y^y Z^z with fixed random odd numbers. A cluster's
sum is the total of its flips' tags, so adding a flip is one addition. Its key is the sum divided by the
X^x Y^y Z^z of its lowest site, the anchor, without the lower half of the second word, whose bits are the weakest.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels.compiling import inlined
from ccmengine.kernels.numbers import take_if_zero

Key = tuple[np.uint64, np.uint64]
NO_SITE = 2**40  # the anchor of the empty cluster: above every site

ENTRY = np.dtype(
    [
        ("low", np.uint64),
        ("high", np.uint32),
        ("cluster", np.int32),  # the fundamental cluster that this is an image of; 0 if none
        *((name, np.uint32) for name in ("extension_start", "extension_count", "first_step")),
        ("shift", np.int32),  # see extension_step
    ]
)


_MIX = np.uint64(0x9E3779B97F4A7C15)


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
    return total[0] * tags[at, 2], (total[1] * tags[at, 3]) >> np.uint64(32)


@inlined
def placed(number: int, anchor: int) -> int:
    """A cluster's number with its anchor in the upper half, which a field of 32 bits drops."""
    return number + (anchor << 32)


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
    return table[at].low == 0


@inlined
def claim(table: Records, key: Key) -> tuple[np.uint64, bool]:
    """Enter a key, while other threads may enter other keys. Returns its position, and whether it is new."""
    while True:
        at = locate(table, key)
        if is_vacant(table, at) and take_if_zero(table, at, key[0]):
            table[at].high = key[1]
            return at, True
        if table[at].low == key[0] and table[at].high == key[1]:
            return at, False


class Numbering(NamedTuple):
    """A hash table that numbers 64-bit keys from 1, in the order in which they first come."""

    slots: Indices  # a power of two of them; 0 is vacant
    keys: Indices  # by number
    last: Indices  # one entry: the last number given

    @property
    def is_full(self) -> bool:
        """Whether keys were refused for lack of room, so that the work must begin again with a larger table."""
        return bool(self.last[0] == len(self.keys) - 1)


def empty_numbering(capacity: int) -> Numbering:
    """A numbering with room for `capacity` keys, a power of two."""
    return Numbering(np.zeros(2 * capacity, np.uint32), np.zeros(capacity, np.int64), np.zeros(1, np.int64))


@inlined
def number_of(numbering: Numbering, key: int) -> int:
    """A key's number, which it is given if it is new. 0 if there is no room for it."""
    slots, keys, last = numbering
    mask = np.uint64(len(slots) - 1)
    at = (np.uint64(key) ^ np.uint64(key) >> np.uint64(29)) * _MIX >> np.uint64(32) & mask
    while slots[at] and keys[slots[at]] != key:
        at = (at + np.uint64(1)) & mask
    if not slots[at] and last[0] < len(keys) - 1:
        last[0] += 1
        slots[at], keys[last[0]] = last[0], key
    return int(slots[at])
