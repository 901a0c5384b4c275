"""Following a run through its directory. One view serves live and finished runs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from textual.message_pump import MessagePump
from textual.timer import Timer

from ccmengine.analysis import Results, results_of
from ccmengine.runs import Activity, Run, Status
from ccmtui._app.background import Background
from ccmtui._app.state.forecast import Tally, tally
from ccmtui._app.text import describe_error

LIVE_SECONDS = 0.25
IDLE_SECONDS = 2.0  # a run that has ended can still be resumed from elsewhere
_READING_SHARE = 0.1  # of the time, however large the run


@dataclass(frozen=True)
class RunView:
    """A run as last read. `results` stays the same object until the run has something new."""

    run: Run
    status: Status
    results: Results
    tallies: tuple[Tally, ...]
    warnings: tuple[str, ...]
    progress: Activity
    damage: tuple[str, ...]
    stamp: tuple[tuple[tuple[int, int], ...], str, int]
    offset: int

    @property
    def is_running(self) -> bool:
        return self.status.state == "running"

    @property
    def last_result(self) -> float:
        """When the run last wrote a result, or else when this attempt began."""
        return max([self.status.started or 0.0, *(modified / 1e9 for modified, _ in self.stamp[0])])


def read_run(run: Run, old: RunView | None = None) -> RunView:
    status = run.status()
    stamp = (run.stamp(), status.state, status.attempt)
    if old and old.status.attempt != status.attempt:
        old = None
    events, offset = run.events(old.offset if old else 0)
    # The log rounds its times.
    progress = (old.progress if old else Activity()).after(events, (status.started or 0) - 0.01)
    if old and old.stamp == stamp:
        return replace(old, status=status, progress=progress, offset=offset)
    damage = () if status.state == "running" else tuple(run.damage())
    results = results_of(run)
    if old and old.results.job == results.job:  # what has been worked out for a model is kept with it
        results = replace(results, job=old.results.job)
    return RunView(run, status, results, tally(results), results.warnings, progress, damage, stamp, offset)


class Follower:
    """Keeps `view` current, and calls `changed` with the view before. `error` says why it cannot."""

    def __init__(self, owner: MessagePump, run: Run, changed: Callable[[RunView | None], None]) -> None:
        self.run = run
        self.view: RunView | None = None
        self.error = ""
        self._owner, self._changed = owner, changed
        self._background = Background(owner, self._failed, passive=True)
        self._timer: Timer | None = None
        self._asked = 0.0
        self.read()
        self._background.hold_input()

    def read(self) -> None:
        self.stop()
        self._asked, view = time.monotonic(), self.view
        self._background.stream(
            lambda: [read_run(self.run, view)], self._received, gives_way=view is not None
        )

    def stop(self) -> None:
        self._background.cancel()
        if self._timer:
            self._timer.stop()

    def _received(self, view: RunView) -> None:
        old, self.view, self.error = self.view, view, ""
        pause = LIVE_SECONDS if view.is_running else IDLE_SECONDS
        if old:
            pause = max(pause, min(10.0, (time.monotonic() - self._asked) / _READING_SHARE))
        self._timer = self._owner.set_timer(pause, self.read)
        if view.is_running or view != old:
            self._changed(old)

    def _failed(self, error: Exception) -> None:
        old, self.view, self.error = self.view, None, describe_error(error)
        self._timer = self._owner.set_timer(IDLE_SECONDS, self.read)
        self._changed(old)
