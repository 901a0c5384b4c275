"""How hard a job's route is, from solving it at a small order.

Each fold or bifurcation on the way takes hundreds of passes to pin down, and no count of points foretells them.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ccmengine.errors import CcmError
from ccmengine.events import Event, InnerStep, NewtonStep
from ccmengine.jobs.calculation import solve_job
from ccmengine.model import Job
from ccmengine.settings import Measure, Resources
from ccmengine.tape import LocalTapes

MOST_POINTS = 6  # the track is the same however many points lie on it
_MOST_PASSES = 3000  # about a second's worth


class _EnoughError(Exception):
    pass


class _CountingJournal:
    """Keeps nothing but the number of iterations, each of which is a pass."""

    passes = 0

    def report(self, event: Event) -> None:
        self.passes += isinstance(event, InnerStep | NewtonStep)
        if self.passes > _MOST_PASSES:
            raise _EnoughError

    def recorded(self) -> tuple[()]:
        return ()

    def record(self, result: object) -> None:
        pass

    def record_clusters(self, table: object) -> None:
        pass

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        pass

    def load(self, name: str) -> None:
        pass


def rehearsed_passes(job: Job, order: int, resources: Resources) -> int:
    """For the kets and bras of at most MOST_POINTS points, spread over the job's sweep."""
    sweep, journal = job.settings.sweep, _CountingJournal()
    if sweep and len(sweep.values()) > MOST_POINTS:
        sweep = replace(sweep, step=(sweep.stop - sweep.start) / (MOST_POINTS - 1))
    settings = replace(job.settings, orders=(order,), sweep=sweep, scan=None, measure=Measure())
    with suppress(_EnoughError, CcmError):
        solve_job(
            replace(job, settings=settings), journal, lambda _: LocalTapes(replace(resources, threads=1))
        )
    return journal.passes
