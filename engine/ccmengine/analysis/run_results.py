"""The results of a run, with the doubts that only the whole of it can raise."""

from collections.abc import Mapping
from dataclasses import replace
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
    results = Results(job, points, critical_points, run_info)
    if any(each.model.units for each in job.candidates):
        return replace(
            results, points=tuple(x for own in results.states for x in with_closed_gaps(own).points)
        )
    return with_closed_gaps(results)


def results_of(run: Run) -> Results:
    # The state is read first, so that a run shown as finished has all its rows.
    run_info, job = run.info(), run.job()
    return results_from(job, *run.records(job), run_info)
