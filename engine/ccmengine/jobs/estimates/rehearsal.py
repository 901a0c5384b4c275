"""How hard a job's route is, from solving it at a small order.

Each fold or bifurcation on the way takes hundreds of passes to pin down, and no count of points foretells them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

from ccmengine.core.doubts import (
    Doubt,
)
from ccmengine.core.errors import CcmError
from ccmengine.core.events import Event, InnerStep, NewtonStep
from ccmengine.core.records import Point
from ccmengine.core.settings import Measure, Resources
from ccmengine.jobs.calculation import solve_job
from ccmengine.jobs.shares import ShareJournal
from ccmengine.model import Job
from ccmengine.tape import LocalTapes

MOST_POINTS = 6  # the track is the same however many points lie on it
_MOST_PASSES = 3000  # about a second's worth
# Passes grow as these powers of N_F: linear solves take longer, and a high order meets more bifurcations.
_GROWTH, _GROWTH_PAST_BIFURCATION, _MOST_GROWTH = 0.2, 0.5, 7.0
_PLAIN_MARGIN = 6  # a route that is nearly plain at the small order stays so


@dataclass(frozen=True)
class Rehearsal:
    passes: int
    meets_bifurcation: bool

    def extra_passes(self, plain: float, size_ratio: float) -> float:
        """The passes to expect beyond the `plain` ones of an easy route, at `size_ratio` times the amplitudes."""
        growth = min(
            size_ratio ** (_GROWTH_PAST_BIFURCATION if self.meets_bifurcation else _GROWTH), _MOST_GROWTH
        )
        return max(min(growth * self.passes - plain, _PLAIN_MARGIN * (self.passes - plain)), 0.0)


class _EnoughError(Exception):
    pass


class _CountingJournal(ShareJournal):
    """Counts iterations, each of which is a pass."""

    passes = 0

    def report(self, event: Event) -> None:
        self.passes += isinstance(event, InnerStep | NewtonStep)
        if self.passes > _MOST_PASSES:
            raise _EnoughError


def rehearse(job: Job, order: int, resources: Resources) -> Rehearsal:
    """Solves the kets and bras of at most MOST_POINTS points, spread over the job's sweep."""
    sweep, journal = job.settings.sweep, _CountingJournal([])
    if sweep and sweep.count > MOST_POINTS:
        sweep = replace(sweep, step=(sweep.stop - sweep.start) / (MOST_POINTS - 1))
    settings = replace(job.settings, orders=(order,), sweep=sweep, scan=None, measure=Measure())
    with suppress(_EnoughError, CcmError):
        solve_job(
            replace(job, settings=settings), journal, lambda _: LocalTapes(replace(resources, threads=1))
        )
    points = (result for result in journal.results if isinstance(result, Point))
    return Rehearsal(journal.passes, any(Doubt.PAST_BIFURCATION in point.doubts for point in points))
