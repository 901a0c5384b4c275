"""Sweeps that are solved side by side, where one point cannot keep every core busy.

The slices of a scan and the candidates of a phase diagram are independent. On a short tape they are mostly Python,
which threads cannot share, so each share of them goes to another process, and that builds the tape for itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any, Protocol

import numpy as np

from ccmengine.core.events import Event, Journal, Message, Phase
from ccmengine.core.records import ClusterTable, CriticalPoint, Point
from ccmengine.core.settings import Resources
from ccmengine.jobs.estimates.sizes import PROCESS_BYTES, Sizer
from ccmengine.jobs.points import PendingPoints
from ccmengine.model import Job
from ccmengine.tape import working_memory

_TERMS_PER_THREAD = 1e7  # a shorter part of a pass leaves the thread waiting for much of the time
# The sweeps must be worth the second that a process takes to start. Work is counted in terms of the tape.
_LEAST_WORK, _PYTHON_TERMS = 5e7, 3e5
_SHARES_PER_PROCESS = 4  # few enough that building is a small part, and enough for all to end together
_EFFORT = 0.002  # of the Sizer


@dataclass
class ShareJournal:
    """The journal of one share. It keeps no checkpoints, so a share that is cut short is solved again."""

    results: list[Point | CriticalPoint]
    tables: list[ClusterTable] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)

    def report(self, event: Event) -> None:
        if isinstance(event, Message):
            self.messages.append(event)

    def record(self, result: Point | CriticalPoint) -> None:
        self.results.append(result)

    def recorded(self) -> Sequence[Point | CriticalPoint]:
        return tuple(self.results)

    def record_clusters(self, table: ClusterTable) -> None:
        self.tables = [table]

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        pass

    def load(self, name: str) -> None:
        pass


@dataclass(frozen=True)
class Share:
    """Some of the sweeps that `pending_sweeps` lists for a job, given what is `recorded` at this order."""

    job: Job
    order: int
    numbers: tuple[int, ...]
    recorded: tuple[Point | CriticalPoint, ...]
    resources: Resources


@dataclass(frozen=True)
class Part:
    """The work that is left on one model state at one order."""

    sizer: Sizer
    journal: Journal
    sweeps: list[PendingPoints]


class Helpers(Protocol):
    """The processes that solve shares. Closing ends them."""

    def places(self, threads: int, memory: float, most: int) -> tuple[int, Resources]:
        """How many shares that need this much can be solved at once, and what each then gets."""

    def submit(self, share: Share) -> Any:
        """A future of its ShareJournal."""

    def close(self) -> None: ...


def solve_side_by_side(parts: Sequence[Part], order: int, helpers: Helpers) -> bool:
    """False if that does not pay. Sweeps that have begun, or whose helper fails, stay pending."""
    fresh = [[n for n, points in enumerate(part.sweeps) if not points.done] for part in parts]
    total = sum(map(len, fresh))
    if total < 2 or any(part.sizer.plan.job.settings.has_spectrum for part in parts):
        return False  # a spectrum shares out its momenta instead
    sizes = [part.sizer.size(order, _EFFORT) for part in parts]
    work = sum(
        (size.pass_cost + _PYTHON_TERMS) * len(part.sweeps[number].positions)
        for part, size, numbers in zip(parts, sizes, fresh, strict=True)
        for number in numbers
    )
    if not _LEAST_WORK < work < np.inf:
        return False
    size = max(sizes, key=lambda size: size.tape_bytes)
    threads = max(int(size.terms // _TERMS_PER_THREAD), 1)
    memory = size.table_bytes + size.tape_bytes + working_memory(size.clusters, size.multiples, threads, 1e8)
    count, resources = helpers.places(threads, PROCESS_BYTES + 2 * memory, total)  # sizes are rough
    if count < 2:
        return False

    waiting = []
    for part, numbers in zip(parts, fresh, strict=True):
        recorded = tuple(result for result in part.journal.recorded() if result.order == order)
        length = ceil(total / count / _SHARES_PER_PROCESS)
        for first in range(0, len(numbers), length):
            share = Share(part.sizer.plan.job, order, tuple(numbers[first:][:length]), recorded, resources)
            waiting.append((part.journal, share, helpers.submit(share)))
    done = 0
    for journal, share, future in waiting:  # in turn, so that a run's rows always have the same order
        progress = Phase("newton", order, done / total, f"sweep {done + 1} of {total}, {count} at a time")
        if outcome := _awaited(future, journal, progress):
            for table in outcome.tables:
                journal.record_clusters(table)
            for result in outcome.results[len(share.recorded) :]:
                journal.record(result)
            for message in outcome.messages:
                journal.report(message)
        done += len(share.numbers)
    return True


def _awaited(future: Any, journal: Journal, progress: Phase) -> ShareJournal | None:
    while True:
        journal.report(progress)  # which also ends the wait if the run is stopped
        try:
            return future.result(0.5)
        except TimeoutError:
            pass
        except Exception:  # this process will meet the same fault and report it, or do better
            return None
