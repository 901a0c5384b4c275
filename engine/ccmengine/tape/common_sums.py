"""The sums of amplitudes that many segments need. A pass adds each up once, and it then counts as one more amplitude.

At a high order a segment holds only a few cores, and would otherwise be mostly its list of sums. The common ones are
found in a fixed sample of the cores, so that a tape does not depend on the order in which threads build it.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import ThreadPool, kernel
from ccmengine.tape.buffers import KNOWN_SUM
from ccmengine.tape.entries import gather_sums, scatter_sums, shortened
from ccmengine.tape.format import CONTINUED

_FEWEST_CORES = 75_000  # below that, finding the sums takes longer than they save
_SAMPLE_STEP, _MOST_SAMPLED, _SAMPLE_PIECES = 150, 4000, 64
_PLACES_PER_SUM = 4  # of two sums that want one place in the table, the rarer is left out


class ListedSums(NamedTuple):
    """Each sum has a tag (see sums.py), and the place in `summands` where it begins."""

    tags: Indices = np.zeros(0, np.uint64)
    begins: Indices = np.zeros(0, np.int64)
    summands: Indices = np.zeros(0, np.uint32)


class CommonSums:
    """They are numbered from `first` on, after the amplitudes that they sum. The most frequent are listed first."""

    def __init__(self, first: int, listed: ListedSums | None = None) -> None:
        tags, begins, summands = listed or ListedSums()
        self.table = np.zeros(1 << (_PLACES_PER_SUM * len(tags) // 2).bit_length(), KNOWN_SUM)
        homes = (tags >> np.uint64(32)).astype(np.int64) % len(self.table)  # as in common_home
        kept = np.sort(np.unique(homes, return_index=True)[1])
        self.table["tag"][homes[kept]] = tags[kept]
        self.table["operand"][homes[kept]] = first + np.arange(len(kept))
        all_ends = np.flatnonzero(summands < CONTINUED) + 1
        ends = all_ends[np.searchsorted(all_ends, begins[kept], "right")]
        lengths = ends - begins[kept]
        places = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        self._entries, self._first = shortened(summands[places], first), first
        self.stop = first + len(kept)

    def fill_in(self, values: Records) -> None:
        """Add the sums to their own places, from the amplitudes before them."""
        gather_common(values[: self._first], self._entries, values[self._first :])

    def pass_back(self, gradient: Records) -> None:
        """The transpose of `fill_in`."""
        scatter_common(gradient[self._first :], self._entries, gradient[: self._first])


def find_common_sums(
    cores: Indices, first: int, sums_of: Callable[[Indices], Iterator[ListedSums]], pool: ThreadPool
) -> CommonSums:
    """Those that several drafts of a sample of these cores list. Any thread may call `sums_of`."""
    if len(cores) < _FEWEST_CORES:
        return CommonSums(first)
    # The smallest cores have few sums, and take long to build.
    sample = np.sort(cores)[len(cores) // 20 :: max(_SAMPLE_STEP, len(cores) // _MOST_SAMPLED)]
    found = pool.map(lambda piece: list(sums_of(piece.copy())), np.array_split(sample, _SAMPLE_PIECES))
    tags, begins, summands = zip(ListedSums(), *chain(*found), strict=True)
    offsets = np.cumsum([0, *map(len, summands[:-1])])
    all_begins = np.concatenate([own + offset for own, offset in zip(begins, offsets, strict=True)])
    distinct, firsts, counts = np.unique(np.concatenate(tags), return_index=True, return_counts=True)
    # Among sums of like frequency, those that were listed together stay together, as passes fetch them together.
    order = np.lexsort((firsts, -(np.log2(2 * counts) // 2)))
    order = order[: min(np.sum(counts > 1), first // 2, CONTINUED - first)]
    return CommonSums(first, ListedSums(distinct[order], all_begins[firsts[order]], pool.joined(summands)))


@kernel
def gather_common(amplitudes: Records, entries: Indices, sums: Records) -> None:
    gather_sums(amplitudes, entries, sums)


@kernel
def scatter_common(sums: Records, entries: Indices, amplitudes: Records) -> None:
    scatter_sums(sums, entries, amplitudes)
