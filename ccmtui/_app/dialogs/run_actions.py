"""Stopping, resuming, extending and deleting a run, from whichever pane asks."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ccmengine.core.errors import InputError
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.measurements import measure_words
from ccmengine.model import Job
from ccmengine.runs import EstimateStream, Run, delete_run, extended_job, request_stop, resume_run
from ccmtui._app.background import Background
from ccmtui._app.base import Pane
from ccmtui._app.dialogs.resource_fields import resource_fields
from ccmtui._app.state.costs import too_large
from ccmtui._app.state.run_form import orders_text, read_resources, sweep_text
from ccmtui._app.text import plain
from ccmtui._app.theme import MUTED
from ccmtui._app.widgets.dialogs import Ask, Confirm
from ccmtui._app.widgets.fields import Field

RESUMABLE = ("stopped", "failed", "lost")


def stop(pane: Pane, run: Run) -> None:
    _do(pane, lambda: request_stop(run), lambda: pane.app.tell(f"Asked {run.id} to stop. It can be resumed."))


def resume(pane: Pane, run: Run) -> None:
    intro = plain("It goes on from its last checkpoint. The limits never change the results.", MUTED)
    dialog = Ask(f"Resume {run.id}", resource_fields(run.status()), read_resources, intro=intro)
    pane.app.push_screen(
        dialog, lambda resources: _restart(pane, run, resources, None) if resources else None
    )


def extend(pane: Pane, run: Run, job: Job) -> None:
    settings = job.settings
    higher = (*settings.orders, settings.orders[-1] + 2)
    sweep = sweep_text(settings.sweep) if settings.sweep else ""
    scan = sweep_text(settings.scan) if settings.scan else ""
    may_scan = len(job.model.parameters) - len(job.model.optimise) > 1
    fields = [
        Field("orders", "Orders m", orders_text(higher)),
        Field("sweep", "Sweep", sweep, placeholder="NAME=START:STOP:STEP"),
        *([Field("scan", "Scan", scan, placeholder="NAME=START:STOP:STEP")] if may_scan else []),
        Field(
            "measure",
            "Measure",
            ",".join(measure_words(settings.measure)),
            placeholder="gap,szsz:3,moment,stiffness",
        ),
        *([] if settings.has_spectrum else [Field("path", "Path", placeholder="to add a spectrum: G X M G")]),
        *resource_fields(run.status()),
    ]

    def check(values: Mapping[str, str]) -> tuple[Resources, Job]:
        wanted = {key: values.get(key) or None for key in ("orders", "sweep", "scan", "measure", "path")}
        extended, resources = extended_job(job, **wanted), read_resources(values)
        _check_size(job, extended, resources)
        return resources, extended

    intro = plain("What the run has is kept, and is not computed again.", MUTED)
    dialog = Ask(f"Extend {run.id}", fields, check, intro=intro)
    pane.app.push_screen(dialog, lambda answer: _restart(pane, run, *answer) if answer else None)


def delete(pane: Pane, run: Run, deleted: Callable[[], None]) -> None:
    def remove(agreed: bool | None) -> None:
        if agreed:
            if pane.app.follower and pane.app.follower.run.path == run.path:
                pane.app.close_run()
            _do(pane, lambda: delete_run(run), deleted)

    question = f"Delete {run.id} with all its results and checkpoints? This cannot be undone."
    pane.app.push_screen(Confirm("Delete the run", question), remove)


def _check_size(old: Job, new: Job, resources: Resources) -> None:
    """An extension cannot be taken back, so one that does not fit is refused here."""
    orders = new.settings.orders
    if new == old:
        raise InputError("this adds nothing to the run", key="orders")
    if replace(new.settings, orders=old.settings.orders) == old.settings:
        orders = tuple(order for order in orders if order not in old.settings.orders)
    stream = EstimateStream(replace(new, settings=replace(new.settings, orders=orders)), resources)
    if reason := too_large([answer for answer in stream if isinstance(answer, Estimate)]):
        raise InputError(reason, key="orders")


def _restart(pane: Pane, run: Run, resources: Resources, job: Job | None) -> None:
    _do(pane, lambda: resume_run(run, resources, job), lambda: pane.app.call_later(pane.app.open_run, run))


def _do(pane: Pane, work: Callable[[], None], then: Callable[[], object]) -> None:
    Background(pane, pane.report).run(work, lambda _: then())
