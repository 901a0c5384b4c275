"""Run directories, the worker process that fills them, and its resources. Loads without numba."""

from ccmengine.runs.store.activity import MILESTONES, Activity
from ccmengine.runs.store.attempts import Attempt, latest_attempt
from ccmengine.runs.store.directory import Run, summarise, timestamp
from ccmengine.runs.store.event_log import LoggedEvent
from ccmengine.runs.store.export_file import save_text
from ccmengine.runs.store.journal import MemoryJournal
from ccmengine.runs.store.result_log import in_order
from ccmengine.runs.store.run_list import command_for, find_run, list_runs, register, runs_root, user_path
from ccmengine.runs.store.status import BAD_INPUT, CRASHED, LOST, NO_RESOURCES, Outcome, Status
from ccmengine.runs.workers.admission import admit_again, admit_new, on_disk_of
from ccmengine.runs.workers.control import (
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
from ccmengine.runs.workers.estimator import EstimateStream
from ccmengine.runs.workers.extension import extended_job
from ccmengine.runs.workers.resources import MAX_THREADS, default_resources
from ccmengine.runs.workers.solver_calls import (
    calculate,
    check_solver_can_load,
    estimate,
    refuse_if_too_large,
)
from ccmengine.runs.workers.state_choice import RankedState, place_among, ranked_states, with_state
from ccmengine.runs.workers.supervisor import StopSignals, supervise, work
