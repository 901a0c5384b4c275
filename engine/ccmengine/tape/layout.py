"""Which cores each block of a tape holds. Blocks are of similar cost, so that many threads finish together."""

from itertools import count as count_from
from math import ceil, gcd
from typing import NamedTuple

import numpy as np

from ccmengine.clusters import BlochFamily, Family
from ccmengine.core.arrays import Indices
from ccmengine.tape.operators import FAR, Tables

_FIRST_CORE_SHARE = 1 / 48  # of a tape, roughly. The next cores have a half of that, a third, and so on.
_MOST_SHARES = 24
_MOST_DOUBLINGS = 16  # beyond these flips, few sub-clusters are retained


class Cores(NamedTuple):
    """With `shares` above 1, only every such branch of their spectators is taken, from number `share` on."""

    numbers: Indices
    share: int = 0
    shares: int = 1


def block_count(family: Family, tables: Tables, split_count: int, threads: int) -> int:
    """Enough blocks to keep each near 10 MB, and many threads evenly loaded."""
    if tables.is_diagonal:
        return 1
    moves, sites = tables.moves, len(family.problem.two_s)
    far = int(np.diff(moves.moves_of[:, FAR]).sum())
    terms = 4 * (3 * len(moves.ends) + 40 * far + 4 * sites) / sites * (split_count + 10 * family.size)
    return int(np.clip(max(terms / 4e6, min(terms / 2e5, max(96, 8 * threads))), 1, family.size))


def block_cores(family: Family, tables: Tables, count: int) -> list[Cores]:
    """The cores of each block. Block 0 has the empty one.

    A block is a range of cores, since neighbours read much the same amplitudes. The first cores have so many
    spectators that each is shared by several blocks. Numbers hop about the ranges, which makes any run of numbers
    a fair sample of the work.
    """
    # Of a diagonal operator, only the empty core has a section.
    cores = np.flatnonzero(family.core_weights[: 1 if tables.is_diagonal else None])
    # A Bloch pass needs each section whole.
    first_shares = 0.0 if isinstance(family, BlochFamily) else min(count * _FIRST_CORE_SHARE, _MOST_SHARES)
    shares = [ceil(first_shares / rank) for rank in range(1, int(first_shares / 2) + 1)]
    shared = [Cores(cores[rank : rank + 1], k, n) for rank, n in enumerate(shares, 1) for k in range(n)]
    rest = np.delete(cores, slice(1, len(shares) + 1))
    # Small cores cost by their spectators, whose number falls quickly. Large ones cost by their sub-clusters.
    parts = np.cumsum(2.0 ** np.minimum(family.flip_counts[rest], _MOST_DOUBLINGS))
    work = np.cbrt(np.arange(1, len(rest) + 1) / len(rest)) + parts / parts[-1]
    ends = np.searchsorted(work, np.linspace(0, 2, count - len(shared) + 1)[1:-1], "right")
    blocks = [*map(Cores, np.split(rest, np.maximum(ends, 1))), *shared]
    hop = next(step for step in count_from(int(0.618 * count)) if gcd(step, count) == 1)
    return [blocks[number * hop % count] for number in range(count)]
