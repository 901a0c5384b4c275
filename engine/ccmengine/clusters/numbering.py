"""Numbering keys: 64-bit ones from 1 by a hash table, in the order in which they first come, and small ones by size."""

from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices
from ccmengine.kernels import inlined

_MIX = np.uint64(0x9E3779B97F4A7C15)


class Numbering(NamedTuple):
    slots: Indices  # a power of two of them; 0 is vacant
    keys: Indices  # by number
    last: Indices  # one entry: the last number given

    @property
    def is_full(self) -> bool:
        """Whether keys were refused for lack of room, so that the work must begin again with a larger table."""
        return bool(self.last[0] == len(self.keys) - 1)


def empty_numbering(capacity: int) -> Numbering:
    """`capacity` is a power of two."""
    return Numbering(np.zeros(2 * capacity, np.uint32), np.zeros(capacity, np.int64), np.zeros(1, np.int64))


@inlined
def number_of(numbering: Numbering, key: int) -> int:
    """0 if the table is full."""
    slots, keys, last = numbering
    mask = np.uint64(len(slots) - 1)
    at = (np.uint64(key) ^ np.uint64(key) >> np.uint64(29)) * _MIX >> np.uint64(32) & mask
    while slots[at] and keys[slots[at]] != key:
        at = (at + np.uint64(1)) & mask
    if not slots[at] and last[0] < len(keys) - 1:
        last[0] += 1
        slots[at], keys[last[0]] = last[0], key
    return int(slots[at])


def distinct_labels(labels: Indices) -> tuple[Indices, Indices]:
    """The labels that occur, and each entry's place among those. For small labels this is quicker than sorting."""
    is_used = np.bincount(labels) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[labels]
