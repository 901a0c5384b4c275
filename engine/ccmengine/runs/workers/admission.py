"""The checks made before a run is created or changed."""

import os
from dataclasses import replace
from pathlib import Path

from ccmengine.core.events import Report
from ccmengine.core.settings import Resources
from ccmengine.model import Job
from ccmengine.runs.store.directory import RESULTS, Run
from ccmengine.runs.store.result_log import points_left, read_results
from ccmengine.runs.store.run_list import runs_root, user_path
from ccmengine.runs.workers.control import Place, check_out, idle_attempt
from ccmengine.runs.workers.solver_calls import refuse_if_too_large


def admit_new(job: Job, resources: Resources, out: Place | None, report: Report) -> None:
    if out is not None:
        check_out(out)
    refuse_if_too_large(job, on_disk_of(runs_root() if out is None else user_path(out), resources), report)


def admit_again(run: Run, job: Job, resources: Resources, report: Report) -> bool:
    """Whether there is work to do. Only the orders that have some must fit, so a smaller node may do."""
    previous = idle_attempt(run).status()
    log = read_results(run.path / RESULTS)
    if orders := tuple(order for order, count in points_left(job, log).items() if count > 0):
        for part in job.parts:
            if own := tuple(order for order in part.settings.orders if order in orders):
                remainder = replace(part, settings=replace(part.settings, orders=own))
                refuse_if_too_large(remainder, on_disk_of(run.path, resources), report)
    return bool(orders or previous.state != "finished" or log.damaged_lines or job != run.job())


def on_disk_of(place: Path, resources: Resources) -> Resources:
    """`resources` with a scratch directory that exists: the user's, or one on the disk where `place` will be."""
    nearest = next(path for path in (place, *place.parents) if os.path.isdir(path))  # noqa: PTH112
    return replace(resources, scratch=resources.scratch or nearest)
