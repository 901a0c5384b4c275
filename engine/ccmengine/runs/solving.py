"""The calls from runs to the solver. Each loads it, and numba with it, only when it is made."""

from collections.abc import Callable, Iterator

from ccmengine.events import Event, Journal
from ccmengine.model import Job
from ccmengine.records import Estimate
from ccmengine.settings import Resources

Report = Callable[[Event], None]


def calculate(job: Job, resources: Resources, journal: Journal) -> None:
    """Solve a job on this machine, or on the workers of `resources.scheduler`."""
    from ccmengine.jobs import solve_job
    from ccmengine.tape import LocalTapes

    if address := resources.scheduler:
        from ccmengine.distributed import connect_to_scheduler

        solve_job(job, journal, lambda report: connect_to_scheduler(address, resources, report))
    else:
        solve_job(job, journal, lambda report: LocalTapes(resources))


def estimate(job: Job, resources: Resources, report: Report = lambda event: None) -> Iterator[Estimate]:
    from ccmengine.jobs import estimate

    return estimate(job, resources, report)


def refuse_if_too_large(job: Job, resources: Resources, report: Report = lambda event: None) -> None:
    from ccmengine.jobs import refuse_if_too_large

    refuse_if_too_large(job, resources, report)
