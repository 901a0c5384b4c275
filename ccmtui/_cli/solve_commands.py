"""`run`, `phases` and `resume`."""

import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ccmtui._cli import options as shared
from ccmtui._cli.output import one_line, show, tell
from ccmtui._cli.result_commands import read_fit

if TYPE_CHECKING:
    from ccmengine.analysis import Fit
    from ccmengine.core.settings import Resources
    from ccmengine.model import Job
    from ccmengine.runs import Attempt, Run
    from ccmtui._cli.progress import Progress


_verbose_option = click.option("--verbose", is_flag=True, help="Also report the solver's own work.")
_new_run_options = shared.together(
    click.option("--out", metavar="DIR", help="A new or empty directory for the run."),
    shared.fit_options,
    shared.detach_option,
    _verbose_option,
    shared.resource_options,
)


@click.command()
@shared.job_options
@shared.state_option
@_new_run_options
def run(state: str | None, **options: Any) -> int:
    """Solve a model and print its results.

    MODEL is a preset's name, a model file or a TOML export. Options override the file.
    If it has no model state, one is found.
    """
    from ccmengine.runs import with_state

    return _start(lambda job, resources: with_state(job, resources, state), **options)


@click.command()
@shared.job_options
@_new_run_options
def phases(**options: Any) -> int:
    """Find which model state holds where on a sweep or scan.

    The candidates are found from the Hamiltonian of MODEL, and any model state in it is ignored.
    """
    from ccmengine.states import with_candidates

    return _start(lambda job, _: with_candidates(job), **options)


def _start(
    complete: Callable[["Job", "Resources"], "Job"],
    out: str | None,
    detach: bool,
    fit: str,
    fit_orders: str | None,
    verbose: bool,
    **options: Any,
) -> int:
    from ccmengine.runs import admit_new, create_run
    from ccmtui._cli.progress import Progress

    resources = shared.take_resources(options)
    job = complete(shared.job_from(**options), resources)
    chosen_fit, command = _fit_for(job, fit, fit_orders, detach), shared.command_of(options)
    if names := ", ".join(dict.fromkeys(filter(None, (part.model.state_name for part in job.parts)))):
        tell(f"{'Candidates' if job.candidates else 'Model state'}: {one_line(names)}")
    with Progress(job.settings, verbose=verbose) as progress:
        admit_new(job, resources, out, progress.report)
    return _work(job, lambda: create_run(job, resources, out), detach, progress, chosen_fit, command)


@click.command()
@shared.run_argument
@shared.extension_options
@shared.fit_options
@shared.detach_option
@_verbose_option
@shared.resource_options
def resume(
    reference: str, detach: bool, fit: str, fit_orders: str | None, verbose: bool, **options: Any
) -> int:
    """Continue a run, or extend it.

    Orders, points of a sweep or scan, and measurements are added to those that RUN has. Resources are chosen anew.
    """
    from ccmengine.runs import Outcome, admit_again, extended_job, find_run, reopen_run
    from ccmtui._cli.endings import conclude
    from ccmtui._cli.progress import Progress

    resources = shared.take_resources(options)
    found = find_run(reference)
    job = extended_job(found.job(), **options)
    chosen_fit = _fit_for(job, fit, fit_orders, detach)
    with Progress(job.settings, verbose=verbose) as progress:
        has_work = admit_again(found, job, resources, progress.report)
    if has_work:
        command = shlex.join(["ccmtui", "run", str(found.path / "input.toml")])
        return _work(
            job, lambda: (found, reopen_run(found, resources, job)), detach, progress, chosen_fit, command
        )
    tell(f"{found.id} is already complete. To extend it, give --orders, --sweep, --scan or --measure.")
    if detach:
        show(str(found.path))
        return 0
    return conclude(found, Outcome.finished(found.points(), job), chosen_fit)


def _fit_for(job: "Job", form: str, orders: str | None, detach: bool) -> "Fit":
    """A fit that the job cannot have is refused before any work."""
    from ccmengine.analysis import DEFAULT_FIT
    from ccmengine.measurements import quantity_columns

    fit = read_fit(form, orders)
    if fit != DEFAULT_FIT:
        fit.check(quantity_columns(job), job.settings.orders)
        if detach:
            tell("note: a detached run prints no results; give the fit to `ccmtui export` or `ccmtui plot`")
    return fit


def _work(
    job: "Job",
    claim: Callable[[], tuple["Run", "Attempt"]],
    detach: bool,
    progress: "Progress",
    fit: "Fit",
    command: str,
) -> int:
    from ccmengine.checks import model_warnings
    from ccmengine.runs import StopSignals, command_for, detach_worker, work
    from ccmtui._cli.endings import conclude

    for warning in model_warnings(job, command):
        tell(f"warning: {warning}")
    with StopSignals() as signals:
        claimed, attempt = claim()
        if detach:
            detach_worker(attempt)
            show(str(claimed.path))
            tell(f"Started. Follow it with: {command_for('attach', claimed)}")
            return 0
        tell(f"Run {claimed.id} in {claimed.path}")
        with progress:
            outcome = work(attempt, signals, progress)
    return conclude(claimed, outcome, fit, warned=True)
