"""Threads that run kernels side by side. Kernels release the interpreter lock."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from contextvars import copy_context
from itertools import pairwise, takewhile
from typing import TypeVar

from ccmengine.core.arrays import Vector

Item = TypeVar("Item")
Output = TypeVar("Output")

# Waking a thread costs about as much as this many terms of the tape.
_TERMS_PER_PIECE = 150_000
_ADDITIONS_PER_PIECE = 200_000
_ENTRIES_PER_PIECE = 30_000  # of an array that NumPy goes over a few times, while they stay in the cache


def most_pieces(threads: int) -> int:
    """The most pieces that work is cut into: several for each thread, so that all finish at about the same time."""
    return 1 if threads == 1 else max(24, 3 * threads)


def even_ranges(begin: int, end: int, count: int) -> list[tuple[int, int]]:
    """Cut begin:end into this many ranges: at least one, and at most one for each number."""
    count = max(min(count, end - begin), 1)
    return list(pairwise(begin + (end - begin) * piece // count for piece in range(count + 1)))


class ThreadPool:
    """A number of threads, of which the caller's own is the first."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = ThreadPoolExecutor(max(size - 1, 1), "ccm")
        self._abandoned = False
        self._mine = threading.local()

    @property
    def width(self) -> int:
        """The number of threads that the caller has to itself."""
        return self._part().size

    def side_by_side(self, tasks: Sequence[Iterator[None]]) -> None:
        """Run generators, which yield where they may be stopped. Each has an equal part of this pool's threads."""

        def finish(task: Iterator[None]) -> None:
            with closing(ThreadPool(max(self.size // len(tasks), 1))) as part, self._confined_to(part):
                for _ in task:
                    if self._abandoned and len(tasks) > 1:
                        return

        self.map(finish, tasks)

    def _part(self) -> "ThreadPool":
        return getattr(self._mine, "pool", None) or self

    @contextmanager
    def _confined_to(self, part: "ThreadPool") -> Iterator[None]:
        """Meanwhile, what this thread asks of the pool is done by `part`."""
        before, self._mine.pool = getattr(self._mine, "pool", None), part
        try:
            yield
        finally:
            self._mine.pool = before

    def pieces_for(self, terms: float, overhead: float = 0) -> int:
        """How many pieces to cut work into, if each piece costs `overhead` terms more."""
        one_each = min(self.size, terms // _TERMS_PER_PIECE)
        affordable = terms // (_TERMS_PER_PIECE + 30 * overhead)
        # With equally many for each thread, none is left to work alone at the end.
        return int(min(max(1, one_each, affordable // self.size * self.size), most_pieces(self.size)))

    def ranges(self, begin: int, end: int, length: int) -> list[tuple[int, int]]:
        """Cut begin:end into ranges of about this length, or up to ten times shorter if threads would idle."""
        count = (end - begin) / max(length, 1)
        return even_ranges(begin, end, int(max(count, min(10 * count, 2 * (self.width - 1)))))

    def run(self, threads: int, work: Callable[[int], Output]) -> list[Output]:
        """Call work(0), ..., work(threads - 1) at once, and return their results."""
        self._abandoned = False
        if threads == 1:
            return [work(0)]

        def attempt(thread: int) -> Output:
            try:
                return work(thread)
            except BaseException:
                self._abandoned = True
                raise

        others: list[Future[Output]] = []
        try:
            for thread in range(1, threads):
                # The context holds what NumPy is to do on an overflow.
                others.append(self._threads.submit(copy_context().run, attempt, thread))
            return [attempt(0), *(other.result() for other in others)]
        finally:
            self._abandoned = True
            wait(others)

    def map(self, task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        """The task's result for each item. An item goes to whichever thread is free, as cores may differ in speed.

        A task that maps in turn keeps that work to itself, as the other threads may all be waiting for it.
        """
        if self._part() is not self:
            return self._part().map(task, items)
        if len(items) == 1 or self.size == 1:
            return [task(item) for item in items]
        results: dict[int, Output] = {}
        waiting = iter(range(len(items)))

        def work(_: int) -> None:
            with self._confined_to(_ONE_THREAD):
                for index in self.until_abandoned(waiting):
                    results[index] = task(items[index])

        self.run(max(1, min(self.size, len(items))), work)
        return [results[index] for index in range(len(items))]

    def by_rows(self, like: Vector, task: Callable[[slice], Output]) -> list[Output]:
        """Call `task` with each of a few slices, which together cover an array of this shape."""
        count = min(like.size // _ENTRIES_PER_PIECE, most_pieces(self.width))
        if count < 2:
            return [task(slice(0, len(like)))]
        return self.map(task, [slice(*span) for span in even_ranges(0, len(like), count)])

    def total(self, arrays: Sequence[Vector]) -> Vector:
        """Add arrays to the first, in the order given, and return it. The others may be shorter."""
        first, *others = arrays
        additions = sum(other.size for other in others)
        count = min(additions // _ADDITIONS_PER_PIECE, self.width)

        def add(span: tuple[int, int]) -> None:
            own = first[slice(*span)]
            for other in others:
                part = other[slice(*span)]
                own[: len(part)] += part

        self.map(add, even_ranges(0, max(map(len, others), default=0), count))
        return first

    def until_abandoned(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items until another thread of this `run` has failed or was interrupted."""
        return takewhile(lambda _: not self._abandoned, items)

    def close(self) -> None:
        self._threads.shutdown()


_ONE_THREAD = ThreadPool(1)
