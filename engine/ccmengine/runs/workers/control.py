"""Creating, starting, resuming, stopping and deleting runs."""

import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ccmengine import __version__
from ccmengine.core.errors import InputError, ResourceError
from ccmengine.core.settings import Resources
from ccmengine.inputs import job_to_toml
from ccmengine.model import Job
from ccmengine.node.priority import lower_priority
from ccmengine.runs.store.attempts import LOST_AFTER_SECONDS, Attempt, claim_after, latest_attempt
from ccmengine.runs.store.directory import EVENTS, FOLDERS, FORMAT, INPUT, MARKER, RESULTS, Run, timestamp
from ccmengine.runs.store.files import PARTIAL, partial_beside, replacing, write_json, writing_to
from ccmengine.runs.store.run_list import entries_for, fresh_paths, register, user_path
from ccmengine.runs.store.status import Outcome, Status
from ccmengine.runs.workers import module_command
from ccmengine.runs.workers.extension import merged_job
from ccmengine.runs.workers.supervisor import STOP_SIGNALS

_POLL_SECONDS = 0.1
Place = str | os.PathLike[str]


def start_run(job: Job, resources: Resources, out: Place | None = None) -> Run:
    """Create a run and leave a detached worker on it."""
    run, attempt = create_run(job, resources, out)
    detach_worker(attempt)
    return run


def resume_run(run: Run, resources: Resources, job: Job | None = None) -> None:
    """Leave a detached worker on a run that has none. `job` comes from `extended_job`."""
    detach_worker(reopen_run(run, resources, job))


def check_out(out: Place) -> None:
    """Refuse a place for a new run unless it is free or an empty directory."""
    path = user_path(out)
    if not os.fspath(out):
        raise InputError("out is empty; name a directory", key="out")
    if os.path.lexists(path / MARKER):
        raise InputError(f"{out} already holds a run; resume it, or choose another directory", key="out")
    try:
        occupied = os.path.lexists(path) and any(path.iterdir())
        if not occupied and not os.access(
            next(p for p in (path, *path.parents) if p.exists()), os.W_OK | os.X_OK
        ):
            raise InputError(f"cannot make a run in {out}: no permission, or not a directory", key="out")
    except OSError as error:
        raise InputError(f"cannot make a run in {out}: {error.strerror}", key="out") from None
    if occupied:
        raise InputError(f"{out} is not empty; choose a new or empty directory", key="out")


def create_run(job: Job, resources: Resources, out: Place | None = None) -> tuple[Run, Attempt]:
    """Make a run directory, claimed by this process."""
    if out is None:
        path = next(path for path in fresh_paths(job.model.name) if _create_whole(path, job, resources))
    else:
        check_out(out)
        path = user_path(out)
        if path.is_dir():
            with writing_to(path):
                _populate(path, job, resources)
        elif not _create_whole(path, job, resources):
            raise InputError(f"{out} was just taken by another run", key="out")
    run = register(path)
    return run, Attempt(run.path, 1)


def reopen_run(run: Run, resources: Resources, job: Job | None = None) -> Attempt:
    """Claim a run for this process, and add the orders, points and measurements of `job` to it."""
    previous = idle_attempt(run)
    old = run.job()
    new = merged_job(old, job.settings) if job else old
    if previous.status().state == "lost":
        shutil.rmtree(run.path / "scratch" / str(previous.number), ignore_errors=True)  # it may fill the disk
    with writing_to(run.path):
        attempt = claim_after(previous, resources)
    try:
        if new != old:
            with writing_to(run.path / INPUT):
                _write_input(run.path, new)
    except ResourceError as error:
        attempt.end(Outcome.failed(error))
        raise
    register(run.path)
    return attempt


def idle_attempt(run: Run) -> Attempt:
    """The latest attempt. Raises InputError if it is still running."""
    attempt = latest_attempt(run.path)
    status = attempt.status()
    if status.state == "running" and status.cause:
        raise ResourceError(f"{run.id} may still be running: {status.cause}")
    if status.state == "running":
        raise InputError(
            f"{run.id} is already running, as process {status.pid} on {status.host}; stop it first"
        )
    return attempt


def detach_worker(attempt: Attempt) -> None:
    """Hand a claimed run to a new process that outlives this one and its terminal."""
    # The worker inherits the blocked signals, so none can kill it before it is ready to stop in good order.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        with attempt.log_path.open("ab") as log:
            process = subprocess.Popen(
                [*module_command("worker"), str(attempt.run_path), str(attempt.number)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        lower_priority(process.pid)
        with suppress(OSError):  # the worker does this too
            attempt.hand_to(process.pid)
    except OSError as error:
        failure = ResourceError(f"cannot start a worker: {error.strerror}")
        attempt.end(Outcome.failed(failure))
        raise failure from error
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    threading.Thread(target=process.wait, daemon=True).start()  # leaves no zombie


def request_stop(run: Run) -> None:
    """Ask the worker, on whichever node, to stop. Returns at once."""
    if (status := run.status()).state == "running":
        attempt = Attempt(run.path, status.attempt)
        with writing_to(attempt.path):
            attempt.request_stop()


def stop_run(run: Run, timeout: float = LOST_AFTER_SECONDS + 15) -> Status:
    """Stop the worker and wait until it has gone."""
    request_stop(run)
    status = wait_for(run, timeout=timeout)
    if status.state == "running":
        raise ResourceError(
            f"process {status.pid} on {status.host} does not answer, and may be suspended; "
            "it stops when it wakes, and killing it loses no result"
        )
    return status


def wait_for(run: Run, *, timeout: float = float("inf"), tick: Callable[[], None] = lambda: None) -> Status:
    """The status once the run is no longer running, or `timeout` seconds have passed."""
    deadline, read_at = time.monotonic() + timeout, time.monotonic()
    while (status := run.status()).state == "running" and time.monotonic() < deadline:
        if not status.cause:
            read_at = time.monotonic()
        elif time.monotonic() > read_at + LOST_AFTER_SECONDS:
            raise ResourceError(f"{run.id} may still be running: {status.cause}")
        tick()
        time.sleep(_POLL_SECONDS)
    tick()
    return status


def delete_run(run: Run) -> None:
    """Remove a run that is not running. Files that the user put in its directory stay."""
    idle_attempt(run)
    links = [path for path in entries_for(run) if path.is_symlink()]
    with writing_to(run.path):
        _remove_contents(run.path)
        for link in links:
            link.unlink(missing_ok=True)
    with suppress(OSError):
        run.path.rmdir()


def _remove_contents(path: Path) -> None:
    # The marker goes first, so that no one opens or resumes half a run.
    for file in (*(path / name for name in (MARKER, INPUT, RESULTS, EVENTS)), *path.glob(f".*{PARTIAL}")):
        file.unlink(missing_ok=True)
    for name in FOLDERS:
        shutil.rmtree(path / name, ignore_errors=True)


def _create_whole(path: Path, job: Job, resources: Resources) -> bool:
    """Make the run beside `path` and move it in, so that a kill leaves no half. False if `path` is taken."""
    staging = partial_beside(path)
    with writing_to(path):
        staging.mkdir(parents=True)
        try:
            _populate(staging, job, resources)
            staging.rename(path)
        except OSError:
            shutil.rmtree(staging, ignore_errors=True)
            if not os.path.lexists(path):
                raise
            return False
    return True


def _populate(path: Path, job: Job, resources: Resources) -> None:
    claim_after(Attempt(path, 0), resources)
    try:
        _write_input(path, job)
        created = timestamp(time.time(), "milliseconds")
        write_json(path / MARKER, {"format": FORMAT, "version": __version__, "created": created})
    except OSError:
        _remove_contents(path)
        raise


def _write_input(path: Path, job: Job) -> None:
    with replacing(path / INPUT) as file:
        file.write(job_to_toml(job).encode())
