"""Run directories, the worker process that fills them, and its resources. Loads without numba."""

from ccmengine.runs.admission import admit_again, admit_new, on_disk_of
from ccmengine.runs.attempts import Attempt, latest_attempt
from ccmengine.runs.control import (
    create_run,
    delete_run,
    detach_worker,
    reopen_run,
    request_stop,
    resume_run,
    start_run,
    stop_run,
    wait_for,
)
from ccmengine.runs.directory import Run, timestamp
from ccmengine.runs.estimates import EstimateStream
from ccmengine.runs.event_log import LoggedEvent
from ccmengine.runs.extension import extended_job
from ccmengine.runs.listing import command_for, find_run, list_runs, register, runs_root, user_path
from ccmengine.runs.memory_journal import MemoryJournal
from ccmengine.runs.ordering import in_order
from ccmengine.runs.resources import MAX_THREADS, default_resources
from ccmengine.runs.saving import save_text
from ccmengine.runs.signals import StopSignals
from ccmengine.runs.solving import calculate, check_solver_can_load, estimate, refuse_if_too_large
from ccmengine.runs.status import BAD_INPUT, CRASHED, LOST, NO_RESOURCES, Outcome, Status
from ccmengine.runs.summary import summarise
from ccmengine.runs.supervisor import supervise, work

__all__ = [
    "BAD_INPUT",
    "CRASHED",
    "LOST",
    "MAX_THREADS",
    "NO_RESOURCES",
    "Attempt",
    "EstimateStream",
    "LoggedEvent",
    "MemoryJournal",
    "Outcome",
    "Run",
    "Status",
    "StopSignals",
    "admit_again",
    "admit_new",
    "calculate",
    "check_solver_can_load",
    "command_for",
    "create_run",
    "default_resources",
    "delete_run",
    "detach_worker",
    "estimate",
    "extended_job",
    "find_run",
    "in_order",
    "latest_attempt",
    "list_runs",
    "on_disk_of",
    "refuse_if_too_large",
    "register",
    "reopen_run",
    "request_stop",
    "resume_run",
    "runs_root",
    "save_text",
    "start_run",
    "stop_run",
    "summarise",
    "supervise",
    "timestamp",
    "user_path",
    "wait_for",
    "work",
]
