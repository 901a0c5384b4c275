"""The most that many cores could gain, simulated on one.

    python -m benchmarks.many_cores 64 honeycomb 12
    python -m benchmarks.many_cores 64 j1j2-square 10 --sweep j2=0:0.38:0.02

The job is cut up as for that many threads. Its pieces run in turn, and each is then given to the first free one of
that many ideal cores. Memory bandwidth and the interpreter lock are left out, so a real node gains less.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from heapq import heapreplace
from time import thread_time
from typing import Any
from unittest.mock import patch

import ccmtui
from ccmengine.kernels.threads import ThreadPool


class Schedule:
    """Stands in for the threads of every pool, and keeps each caller's seconds on one core and on many."""

    def __init__(self) -> None:
        self.on_one: Counter[str] = Counter()
        self.on_many: Counter[str] = Counter()
        self._seconds: list[list[float]] = []  # of the pieces of each `run` under way; runs may be nested
        self._saved = 0.0

    def clock(self) -> float:
        """The time so far, had there been many cores."""
        return thread_time() - self._saved

    def timed(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            began = self.clock()
            yield item
            self._seconds[-1].append(self.clock() - began)

    def run(self, threads: int, share: Callable[[int], Any]) -> list[Any]:
        self._seconds.append([])
        saved, result, busy = self._saved, share(0), [0.0] * threads
        for seconds in self._seconds.pop():
            heapreplace(busy, busy[0] + seconds)
        caller = sys._getframe(1)
        while caller.f_code.co_name == "map" and caller.f_back:
            caller = caller.f_back
        if not self._seconds:
            self.on_one.update({caller.f_code.co_qualname: sum(busy) + self._saved - saved})
            self.on_many.update({caller.f_code.co_qualname: max(busy)})
        self._saved += sum(busy) - max(busy)
        return [result]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, kind in (("cores", int), ("model", str), ("order", int), ("--sweep", str), ("--measure", str)):
        parser.add_argument(name, type=kind)
    given, schedule = parser.parse_args(), Schedule()
    options = {"sweep": given.sweep, "measure": given.measure}
    ccmtui.solve(given.model, orders=min(given.order, 8), threads=1, **options)  # loads the kernels
    with patch.multiple(ThreadPool, run=schedule.run, until_abandoned=schedule.timed):
        began = thread_time()
        ccmtui.solve(given.model, orders=given.order, threads=given.cores, **options)
        whole = thread_time() - began
    serial = whole - schedule.on_one.total()
    print(f"{'':36} {'1 core':>8} {given.cores:>8}\n{'serial':36} {serial:8.2f} {serial:8.2f}")
    for name, _ in schedule.on_many.most_common(6):
        print(f"{name:36} {schedule.on_one[name]:8.2f} {schedule.on_many[name]:8.2f}")
    print(f"{whole:.1f} s of work; at best {whole / (serial + schedule.on_many.total()):.1f} times as fast")


if __name__ == "__main__":
    main()
