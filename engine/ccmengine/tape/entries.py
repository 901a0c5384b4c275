"""A segment's list of amplitudes, in as few bytes as the family allows. At a high order it is a third of the tape.

An entry is twice the amplitude's number, plus 1 if it ends a sum. Spare bytes follow, so that each reads as a word.
"""

import numpy as np

from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import add, get, inlined, kernel, subroutine, word_at
from ccmengine.tape.format import CONTINUED

_SPARE = 3
_ONE = np.uint64(1)


def shortened(entries: Indices, amplitudes: int) -> Indices:
    """Rewrite entries of 32 bits, which mark a sum with the flag CONTINUED, in the shortest form that holds them."""
    short = np.empty(4 * len(entries) + _SPARE, np.uint8)
    return short[: shorten(entries, amplitudes, short)]


@kernel
def shorten(entries: Indices, amplitudes: int, short: Indices) -> int:
    width, offset = np.uint64(_width(amplitudes)), np.uint64(0)
    for entry in entries:
        word = 2 * (entry % CONTINUED) + (entry < CONTINUED)
        for byte in range(4):
            short[offset + np.uint64(byte)] = word >> 8 * byte
        offset += width
    return int(offset) + _SPARE


@inlined
def _width(amplitudes: int) -> int:
    return 2 + (amplitudes > 2**15) + (amplitudes > 2**23)


@subroutine
def gather_sums(source: Records, entries: Indices, target: Records) -> None:
    """Adds to the target."""
    width, at = _width(len(source)), np.uint64(0)
    for offset in range(0, len(entries) - _SPARE, width):
        entry = word_at(entries, offset) & np.uint64((1 << 8 * width) - 1)
        add(target, at, get(source, entry >> _ONE))
        at += entry & _ONE


@subroutine
def scatter_sums(source: Records, entries: Indices, target: Records) -> None:
    width, at = _width(len(target)), np.uint64(0)
    for offset in range(0, len(entries) - _SPARE, width):
        entry = word_at(entries, offset) & np.uint64((1 << 8 * width) - 1)
        add(target, entry >> _ONE, get(source, at))
        at += entry & _ONE
