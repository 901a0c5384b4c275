"""Stopping, resuming, extending and deleting a run, from whichever pane asks."""

import socket
from collections.abc import Callable, Mapping
from dataclasses import replace

from ccmengine.core.errors import InputError
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.core.text import size_text
from ccmengine.measurements.measurements import measure_words
from ccmengine.model.model import Job
from ccmengine.runs.attempts import Status
from ccmengine.runs.directory import Run
from ccmengine.runs.workers.control import delete_run, extended_job, request_stop, resume_run
from ccmengine.runs.workers.estimator import EstimateStream
from ccmengine.runs.workers.resources import default_resources
from ccmtui._app.background import Background
from ccmtui._app.base import Pane
from ccmtui._app.costs import too_large
from ccmtui._app.forms import Ask, Confirm, Field
from ccmtui._app.run_form import orders_text, read_resources, sweep_text
from ccmtui._app.text import plain
from ccmtui._app.theme import MUTED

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
            if pane.app.watcher and pane.app.watcher.run.path == run.path:
                pane.app.close_run()
            _do(pane, lambda: delete_run(run), deleted)

    question = f"Delete {run.id} with all its results and checkpoints? This cannot be undone."
    pane.app.push_screen(Confirm("Delete the run", question), remove)


def resource_fields(earlier: Status | None = None) -> list[Field]:
    """The fields for threads, memory, scratch and a Dask scheduler. Blank means this node's allocation.

    Limits chosen for an `earlier` attempt on this node carry over.
    """
    node = default_resources()
    threads = memory = scratch = scheduler = ""
    if earlier:
        scheduler = earlier.scheduler or ""
    if earlier and earlier.host == socket.gethostname():
        scratch = earlier.scratch or ""
        if earlier.threads and earlier.threads < node.threads:
            threads = str(earlier.threads)
        if earlier.max_memory and earlier.max_memory < node.max_memory:
            memory = f"{earlier.max_memory >> 20}M"
    return [
        Field("threads", "Threads", threads, placeholder=f"all {node.threads}"),
        Field(
            "max_memory", "Memory", memory, placeholder=f"all {size_text(node.max_memory)}", hint="such as 8G"
        ),
        Field("scratch", "Scratch", scratch, placeholder="the run's directory"),
        Field("scheduler", "Scheduler", scheduler, placeholder="none: this node"),
    ]


def _check_size(old: Job, new: Job, resources: Resources) -> None:
    """Refuse an extension that adds nothing or does not fit, since it cannot be taken back."""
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
