"""Progress on standard error: one live line on a terminal, and a few plain lines in a log."""

import os
import select
import sys
import time
from contextlib import suppress
from typing import Self

from ccmengine.core.events import Event, InnerStep, Message, NewtonStep, Phase
from ccmengine.core.settings import Settings
from ccmengine.runs import LoggedEvent, Run
from ccmtui._cli.output import one_line, tell, tell_raw

_LOG_SECONDS = 60.0  # between lines within one order
_DRAW_SECONDS = 0.15
_ACTIVITY = {
    "enumerate": "finding clusters",
    "build": "building equations",
    "newton": "solving the ket",
    "bra": "solving the bra",
    "measure": "measuring",
}


class Activity:
    """What a worker is doing, from its events so far."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._phase: Phase | None = None
        self._step = self._inner = ""

    def note(self, event: Event) -> None:
        match event:
            case Phase(name, order):
                if not self._phase or (self._phase.name, self._phase.order) != (name, order):
                    self._step = self._inner = ""
                self._phase = event
            case NewtonStep(_, step, residual, where):
                self._step = ", ".join(filter(None, (where, f"step {step}, residual {residual:.1e}")))
                self._inner = ""
            case InnerStep(_, iteration, _):
                self._inner = f"iteration {iteration}"

    def text(self) -> str:
        phase, orders = self._phase, self._settings.orders
        if phase is None:
            return "starting"
        if phase.name == "compile":
            return phase.detail or "compiling"
        head = _ACTIVITY.get(phase.name, phase.name)
        if phase.order in orders:
            label = self._settings.truncation(phase.order).label
            head = f"{label} ({orders.index(phase.order) + 1}/{len(orders)}) {head}"
        if phase.fraction is not None:
            head += f" {phase.fraction:.0%}"
        details = ", ".join(filter(None, (self._step or phase.detail, self._inner)))
        return f"{head}: {details}" if details else head


def latest_activity(run: Run) -> str:
    activity, since = Activity(run.job().settings), run.status().started or 0
    for logged in run.events()[0]:
        if logged.time >= since:
            activity.note(logged.event)
    return activity.text()


class Progress:
    """Call it with each batch of events. Leave its block, or `clear` it, before printing anything else."""

    def __init__(self, settings: Settings, since: float | None = None, *, silent: bool = False) -> None:
        self._silent = silent
        self._activity = Activity(settings)
        self._live = bool(sys.stderr and sys.stderr.isatty() and os.environ.get("TERM") != "dumb")
        self._since = since or time.time() - 0.01  # the log rounds its times
        self._logged_at = time.monotonic()
        self._announced: set[int | str] = set()
        self._drawn, self._next_draw = "", 0.0
        self._unsaid: list[str] = []

    def __call__(self, events: list[LoggedEvent]) -> None:
        if self._silent:
            return
        for logged in events:
            if logged.time >= self._since:
                self._take(logged)
        if not self._live and time.monotonic() > self._logged_at + _LOG_SECONDS:
            self._say(self._line(time.time()))
        # The caller also keeps the heartbeat, so a stalled link or a Ctrl+S must not hold it up.
        while self._unsaid and _can_write():
            self._draw("")
            tell(self._unsaid.pop(0))
        if self._live and time.monotonic() > self._next_draw and _can_write():
            self._next_draw = time.monotonic() + _DRAW_SECONDS
            self._draw(self._line(time.time()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def report(self, event: Event) -> None:
        self([LoggedEvent(time.time(), event)])

    def clear(self) -> None:
        self._draw("")
        while self._unsaid:
            tell(self._unsaid.pop(0))

    def _take(self, logged: LoggedEvent) -> None:
        event = logged.event
        self._activity.note(event)
        if isinstance(event, Phase) and event.name == "compile":
            self._next_draw = 0.0  # the next event may be seconds away
        if isinstance(event, Message) and event.level != "info":
            self._say(f"{event.level}: {event.text}")
        elif isinstance(event, Message) and not self._live:
            self._say(event.text)
        elif isinstance(event, Phase) and not self._live:
            milestone = event.name if event.name == "compile" else event.order
            if milestone not in self._announced:
                self._announced.add(milestone)
                self._say(self._line(logged.time))

    def _line(self, now: float) -> str:
        minutes, seconds = divmod(max(int(now - self._since), 0), 60)
        return f"[{minutes // 60}:{minutes % 60:02}:{seconds:02}] {self._activity.text()}"

    def _say(self, text: str) -> None:
        self._logged_at = time.monotonic()
        self._unsaid.append(one_line(text))

    def _draw(self, line: str) -> None:
        line = line and one_line(line)[: _terminal_width() - 1]
        if line != self._drawn:
            tell_raw(f"\r{line}\x1b[K")
            self._drawn = line


def _can_write() -> bool:
    with suppress(OSError, ValueError, TypeError):  # not a real file, as in a notebook
        return bool(select.select([], [sys.stderr], [], 0)[1])
    return True


def _terminal_width() -> int:
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    return 80
