"""Run directories, the worker process that fills them, and its resources. Loads without numba."""

from ccmengine.runs.attempts import (
    BAD_INPUT,
    CRASHED,
    LOST,
    NO_RESOURCES,
    Attempt,
    Outcome,
    Status,
    latest_attempt,
)
from ccmengine.runs.directory import (
    Run,
    command_for,
    find_run,
    list_runs,
    register,
    runs_root,
    save_text,
    summarise,
    timestamp,
    user_path,
)
from ccmengine.runs.event_log import MILESTONES, Activity, LoggedEvent
from ccmengine.runs.result_log import in_order
from ccmengine.runs.workers.control import (
    admit_again,
    admit_new,
    create_run,
    delete_run,
    detach_worker,
    extended_job,
    reopen_run,
    request_stop,
    resume_run,
    start_run,
    stop_run,
    wait_for,
)
from ccmengine.runs.workers.estimator import EstimateStream
from ccmengine.runs.workers.resources import MAX_THREADS, default_resources, on_disk_of
from ccmengine.runs.workers.solver_calls import (
    calculate,
    check_solver_can_load,
    estimate,
    refuse_if_too_large,
)
from ccmengine.runs.workers.state_choice import RankedState, place_among, ranked_states, with_state
from ccmengine.runs.workers.supervisor import StopSignals, supervise, work
