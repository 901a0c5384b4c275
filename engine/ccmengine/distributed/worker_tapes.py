"""One run's blocks on one worker."""

import threading
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ccmengine.clusters import BlochFamily, Family
from ccmengine.core.arrays import Vector
from ccmengine.core.events import Event
from ccmengine.distributed.messages import Build, Pass, Prepare, Release, Request
from ccmengine.kernels import ThreadPool, announcing_compiles
from ccmengine.node.memory import memory_in_use
from ccmengine.tape import BlochBlocks, Blocks, TapeSize, TapeStore, bloch_memory, blocks_for, working_memory

# Dask pauses a worker at 0.8 of its limit, and kills it at 0.95.
USABLE_MEMORY = 0.8
_MESSAGE_VECTORS = 30  # a request, its answer and those from below, with the copies made on their way


@dataclass(frozen=True)
class Allocation:
    """What the runs on one worker have between them."""

    threads: int
    memory: int
    directory: Path
    # Builds take turns, or two runs would both count on the same free memory.
    building: threading.Lock = field(default_factory=threading.Lock)


def buffer_memory(clusters: float, multiples: int, threads: int, tape_bytes: float) -> float:
    """Bytes that a worker needs beside its tape and catalogues. The solver's vectors are the driver's."""
    solver = working_memory(clusters, multiples, 0, 0)
    return working_memory(clusters, multiples, threads, tape_bytes) - solver + 8 * clusters * _MESSAGE_VECTORS


class _DriverGoneError(Exception):
    """Unwinds a build that nobody waits for."""


class WorkerTapes:
    """The blocks that one worker holds for a run.

    One thread makes the calls. Another may read `fraction`, take `events` and set `abandoned`.
    """

    def __init__(self, allocation: Allocation) -> None:
        self.fraction, self.abandoned = 0.0, False
        self.events: list[Event] = []
        self._allocation = allocation
        self._pool, self._store = ThreadPool(allocation.threads), TapeStore(0, allocation.directory)
        self._families: tuple[Family, ...] = ()
        self._tapes: defaultdict[int, list[Blocks | BlochBlocks]] = defaultdict(list)

    def answer(self, request: Request) -> TapeSize | Vector | None:
        if isinstance(request, Prepare):
            self._families = request.families
        order = self._families[0].truncation.order
        with announcing_compiles(self.events.append, order), np.errstate(all="ignore"):
            match request:
                case Prepare():
                    with self._allocation.building:
                        for family in self._families:
                            _ = family.catalogue
                case Build():
                    return self._build(request)
                case Pass(tape, loop, arguments, keywords):
                    first, *others = (
                        blocks.run(loop, *arguments, **keywords) for blocks in self._tapes[tape]
                    )
                    return sum(others, first)
                case Release(tape):
                    for blocks in self._tapes.pop(tape, ()):
                        blocks.close()
        return None

    def close(self) -> None:
        self._tapes.clear()
        self._families = ()
        self._store.close()
        self._pool.close()

    def _build(self, build: Build) -> TapeSize:
        families, usable = self._families, USABLE_MEMORY * self._allocation.memory
        clusters, multiples = max(f.size for f in families), max(f.most_flips for f in families)
        with self._allocation.building:
            self._advance(0.0)
            buffers = buffer_memory(clusters, multiples, self._pool.size, usable)
            waves = [len(f.varying) for f in families if isinstance(f, BlochFamily)]
            buffers += bloch_memory(0, max(waves, default=0), 0, self._pool.size)
            self._store.allowance = usable - memory_in_use() - buffers
            contents = families[build.family], build.tables, build.numbers, build.count
            blocks = blocks_for(contents[0])(*contents, self._pool, self._store, self._advance)
        self._tapes[build.tape].append(blocks)
        return blocks.size

    def _advance(self, fraction: float) -> None:
        if self.abandoned:
            raise _DriverGoneError
        self.fraction = fraction
