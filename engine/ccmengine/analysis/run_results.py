"""The results of a run, with the doubts that only the whole of it can raise."""

from collections.abc import Mapping
from typing import Any

from ccmengine.analysis.boundaries.gap_closings import with_closed_gaps
from ccmengine.analysis.results import Results
from ccmengine.core.records import CriticalPoint, Point
from ccmengine.model import Job
from ccmengine.runs import Run


def results_from(
    job: Job,
    points: tuple[Point, ...],
    critical_points: tuple[CriticalPoint, ...],
    run_info: Mapping[str, Any],
) -> Results:
    return with_closed_gaps(Results(job, points, critical_points, run_info))


def results_of(run: Run) -> Results:
    # The state is read first, so that a run shown as finished has all its rows.
    run_info, job = run.info(), run.job()
    return results_from(job, *run.records(job), run_info)
