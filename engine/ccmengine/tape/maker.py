"""Making the tapes of one order, within the memory limit."""

from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from ccmengine.clusters.bloch import BlochFamily, lane_widths
from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.settings import Resources
from ccmengine.kernels.threads import ThreadPool, most_pieces
from ccmengine.node.resources import memory_in_use
from ccmengine.tape.bloch import blocks_for
from ccmengine.tape.blocks import BuiltBlocks, Loop, TapeSize
from ccmengine.tape.operators import Tables
from ccmengine.tape.storage import TapeStore

Progress = Callable[[float], None]

_SOLVER_VECTORS = 160  # a Krylov basis, the history of a sweep and the points of a track
_BATCH_VECTORS = 105  # in lanes: a batch's iterations, and a window's solutions with their checkpoint
_LANE_SHARE = 0.4  # the tape that this pushes to disk is still read less often than without lanes


class Tape(Protocol):
    """All the blocks of one operator, wherever they are. See `Blocks`."""

    size: TapeSize

    def run(
        self, loop: Loop, weights: Vector, t: Vector, c: Vector, seeds: Vector | None = None
    ) -> Vector: ...


def working_memory(clusters: float, multiples: int, threads: int, tape_bytes: float) -> float:
    """Bytes needed beside the tape while it is built and used: the solver's vectors and each thread's buffers."""
    vectors = _SOLVER_VECTORS + threads * (4 * multiples + 3) + 2 * most_pieces(threads)
    # A thread drafts about 50 MB at a time. The few smallest cores take more, as every cluster looks on.
    usual = min(tape_bytes / 4, 50e6)
    extra = min(tape_bytes / 4 - usual, 600 * clusters)
    return 8 * clusters * vectors + min(threads * usual + min(threads, 8) * extra, 3 * tape_bytes)


def bloch_memory(clusters: float, varying: float, search_bytes: float, threads: int) -> float:
    """Further bytes for a Bloch family: a search and the lanes of each thread, beyond the usual solver's vectors."""
    lanes = max(lane_widths(np.dtype(kind), varying)[1] * np.dtype(kind).itemsize for kind in "FD")
    return max(varying * (search_bytes + lanes * (2 + 2 * threads)) - 8 * _SOLVER_VECTORS * clusters, 0.0)


def lane_memory(clusters: float, multiples: int, threads: int, free: float) -> float:
    """Further bytes for passes whose numbers fill a cache line; 0 if they would take too much of what is free."""
    per_thread = (4 * multiples + 14) * clusters + 4 * 2**16
    needed = 64 * (clusters * _BATCH_VECTORS + threads * per_thread)
    return needed if needed <= _LANE_SHARE * free else 0.0


class TapeMaker:
    """Makes the tapes of one order, on this machine. Closing it frees them all."""

    def __init__(self, resources: Resources) -> None:
        self.pool = ThreadPool(resources.threads)
        self._limit, self._store = resources.max_memory, TapeStore(0, resources.scratch)
        self._tapes: list[BuiltBlocks] = []

    def reserve(self, families: Sequence[Family]) -> None:
        """Give the tapes what is left of the memory limit. Call it once every family and series exists."""
        clusters, multiples = max(f.size for f in families), max(f.most_flips for f in families)
        working = working_memory(clusters, multiples, self.pool.size, self._limit)
        waves = [(len(f.varying), f.search_bytes) for f in families if isinstance(f, BlochFamily)]
        working += sum(bloch_memory(clusters, *each, self.pool.size) for each in waves)
        self._store.allowance = 0.97 * self._limit - memory_in_use() - working

    def reserve_lanes(self, family: Family) -> bool:
        """Set memory aside for passes in lanes over this family, after `reserve`. False if there is too little."""
        needed = lane_memory(family.size, family.most_flips, self.pool.size, self._store.allowance)
        self._store.allowance -= needed
        return needed > 0

    def searches_that_fit(self, size: float) -> int:
        """How many searches of this many bytes there is room for, once the tapes are built."""
        return int(1 + max(_LANE_SHARE * self._store.allowance, 0) // size)

    def passes_at_once(self) -> int:
        return self.pool.size

    def tape(self, family: Family, tables: Tables, count: int, progress: Progress) -> Tape:
        """Build an operator's tape in about `count` blocks. `family` is one of those reserved for."""
        blocks = blocks_for(family)(family, tables, range(count), count, self.pool, self._store, progress)
        self._tapes.append(blocks)
        return cast(Tape, blocks)

    def close(self) -> None:
        for tape in self._tapes:
            tape.close()
        self._store.close()
        self.pool.close()
