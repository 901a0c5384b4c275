"""The state of a run, and the exit status that goes with it."""

import signal
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ccmengine.core.errors import InputError, ResourceError
from ccmengine.core.records import Point
from ccmengine.model import Job
from ccmengine.node.allocation import out_of_memory_advice
from ccmengine.node.memory import address_limits

State = Literal["running", "finished", "stopped", "failed", "lost"]

DONE = 0
CRASHED = 1
BAD_INPUT = 2
UNSOLVED = 3
NO_RESOURCES = 4
LOST = 128 + signal.SIGKILL


@dataclass(frozen=True)
class Outcome:
    """How an attempt ended. `cause` is one line, and empty when all went well."""

    state: State
    exit_status: int
    cause: str = ""

    @classmethod
    def finished(cls, points: Iterable[Point], job: Job | None = None) -> "Outcome":
        """The candidates of a phase diagram are taken beyond their phases, so there a failure is no fault."""
        statuses = [point.status for point in points]
        if (failed := statuses.count("failed")) and not (job and job.candidates):
            return cls("finished", UNSOLVED, f"{failed} of {len(statuses)} points did not converge")
        if "converged" not in statuses:
            return cls("finished", UNSOLVED, "no requested point has a solution: all lie beyond a fold")
        return cls("finished", DONE)

    @classmethod
    def stopped(cls, number: int) -> "Outcome":
        return cls("stopped", 128 + number, f"stopped by {signal.Signals(number).name}")

    @classmethod
    def failed(cls, error: BaseException) -> "Outcome":
        if isinstance(error, InputError):
            return cls("failed", BAD_INPUT, str(error))
        if _is_lack_of_memory(error):
            return cls("failed", NO_RESOURCES, f"out of memory; {out_of_memory_advice()}")
        if isinstance(error, ResourceError | OSError):
            return cls("failed", NO_RESOURCES, str(error))
        summary = str(error).strip().partition("\n")[0]
        return cls("failed", CRASHED, f"internal error: {type(error).__name__}: {summary}")


def _is_lack_of_memory(error: BaseException) -> bool:
    """Under an address limit, it also shows as a library that will not load or a thread that will not start."""
    signs = ("failed to map segment", "cannot allocate memory", "can't start new thread", "bad_alloc")
    return isinstance(error, MemoryError) or (
        bool(address_limits()) and any(sign in str(error).lower() for sign in signs)
    )


@dataclass(frozen=True)
class Status:
    """The latest attempt at a run. Times are seconds since the epoch, and memory is in bytes."""

    state: State
    exit_status: int | None = None  # None while running
    cause: str = ""  # why it did not end well; while "running", why its true state could not be read
    attempt: int = 0
    host: str | None = None
    pid: int | None = None
    started: float | None = None
    ended: float | None = None  # of a lost worker, its last sign of life
    memory: int | None = None  # resident, at the last heartbeat
    threads: int | None = None
    max_memory: int | None = None
    scheduler: str | None = None
    scratch: str | None = None  # if the user chose one
