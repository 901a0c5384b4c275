"""One attempt at a run: the calculation in a thread, while the main thread answers signals and keeps the heartbeat."""

import faulthandler
import shutil
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any, Self

from ccmengine.core.errors import CcmError
from ccmengine.core.events import Journal
from ccmengine.core.settings import Resources
from ccmengine.model import Job
from ccmengine.runs.store.attempts import HEARTBEAT_SECONDS, Attempt
from ccmengine.runs.store.directory import Run
from ccmengine.runs.store.event_log import LoggedEvent
from ccmengine.runs.store.files import writing_to
from ccmengine.runs.store.journal import DirectoryJournal, Dismissed
from ccmengine.runs.store.status import BAD_INPUT, Outcome
from ccmengine.runs.workers import solver_calls

# Batch systems warn of a time limit with SIGUSR1, SIGUSR2 or SIGXCPU.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)

Calculation = Callable[[Job, Resources, Journal], None]
Watcher = Callable[[list[LoggedEvent]], None]

_TICK_SECONDS = 0.1
_REPLACED = Outcome("failed", BAD_INPUT, "another worker took this run over while this one was silent")


class StopSignals:
    """While entered, notes the first stop signal in place of dying of it. For the main thread."""

    def __init__(self) -> None:
        self._number: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for number in STOP_SIGNALS:
            under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
            if not under_nohup:
                self._previous[number] = signal.signal(number, self._note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        return self

    def __exit__(self, *_: object) -> None:
        # After a stop, a second signal must not cut short the last words and the exit status.
        if self._number is None:
            for number, handler in self._previous.items():
                signal.signal(number, handler)

    def received(self) -> int | None:
        return self._number

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self._number = self._number or number


def supervise(
    attempt: Attempt,
    calculate: Calculation,
    *,
    stop_signal: Callable[[], int | None] = lambda: None,
    watch: Watcher = lambda events: None,
) -> Outcome:
    """Work on a claimed run until it ends or is stopped, and store the outcome.

    A stop does not wait for the calculation, which may be deep in a kernel: its thread can write
    nothing more, and unwinds at its next report if the process lives that long.
    """
    outcome, log = Outcome.stopped(signal.SIGINT), ""
    try:
        run = Run.open(attempt.run_path)
        job, resources = run.job(), attempt.resources()
        journal = DirectoryJournal(attempt, job.settings.measure)
        _prepare_scratch(attempt, resources)
        thread = _CalculationThread(calculate, job, resources, journal)
        thread.start()
        try:
            stopped = _attend(attempt, journal, thread, stop_signal, watch)
        finally:
            journal.close()
            watch(journal.flush())
        if not stopped and thread.error:
            raise thread.error
        outcome = stopped or Outcome.finished(run.points(), job)
    except Dismissed:
        outcome = _REPLACED
    except Exception as error:
        outcome = Outcome.failed(error)
        log = "" if isinstance(error, CcmError) else traceback.format_exc()
    finally:
        _remove_scratch(attempt)
        attempt.end(outcome, log)
    return outcome


def work(attempt: Attempt, signals: StopSignals, watch: Watcher = lambda events: None) -> Outcome:
    """Give this whole process to a claimed run. It should then leave by `os._exit`."""
    with suppress(OSError):
        faulthandler.enable(attempt.log_path.open("ab"))
    return supervise(attempt, solver_calls.calculate, stop_signal=signals.received, watch=watch)


class _CalculationThread(threading.Thread):
    def __init__(self, calculate: Calculation, job: Job, resources: Resources, journal: Journal) -> None:
        super().__init__(name="calculation", daemon=True)
        self._calculate = lambda: calculate(job, resources, journal)
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            self._calculate()
        except BaseException as error:
            self.error = error


def _attend(
    attempt: Attempt,
    journal: DirectoryJournal,
    thread: threading.Thread,
    stop_signal: Callable[[], int | None],
    watch: Watcher,
) -> Outcome | None:
    """Keep the heartbeat and the event log until the calculation ends (None) or has to stop."""
    next_beat = 0.0
    while thread.is_alive():
        if attempt.is_replaced():
            raise Dismissed
        if number := stop_signal():
            return Outcome.stopped(number)
        if attempt.stop_requested():
            return Outcome("stopped", 128 + signal.SIGTERM, "stopped on request")
        if time.monotonic() >= next_beat:
            attempt.beat()
            next_beat = time.monotonic() + HEARTBEAT_SECONDS
        watch(journal.flush())
        thread.join(_TICK_SECONDS)
    return None


def _prepare_scratch(attempt: Attempt, resources: Resources) -> None:
    shutil.rmtree(attempt.run_path / "scratch", ignore_errors=True)
    if resources.scratch:
        with writing_to(resources.scratch):
            resources.scratch.mkdir(parents=True, exist_ok=True)


def _remove_scratch(attempt: Attempt) -> None:
    scratch = attempt.run_path / "scratch"
    shutil.rmtree(scratch / str(attempt.number), ignore_errors=True)
    if not attempt.is_replaced():
        with suppress(OSError):
            scratch.rmdir()
