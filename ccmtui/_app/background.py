"""Slow work off the UI thread. The threads are daemons, so nothing here can hold up quitting."""

import asyncio
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, Protocol, TypeVar, cast

from textual.message_pump import MessagePump

T = TypeVar("T")


_ANSWER_SECONDS = 0.25  # in which a key is answered, and the next of a quick series has come


class _HoldsInput(Protocol):
    inputs: int

    def hold_input_while(self, busy: Callable[[], bool]) -> None: ...


def _giving_way(app: _HoldsInput) -> Callable[..., None]:
    """Runs at each call that a thread makes. Python would otherwise give that thread half of the time."""
    answered = app.inputs

    def pause(*_: object) -> None:
        nonlocal answered
        if app.inputs != answered:
            time.sleep(_ANSWER_SECONDS)
            answered = app.inputs

    return pause


class Background:
    """Runs one piece of work at a time for a widget. A new request replaces one that is still waiting.

    Results and errors reach the widget's own message queue. Those of replaced work are dropped. Keys wait
    for the work, unless it is `passive`: for show only, so that no key's meaning depends on it.
    """

    def __init__(
        self, owner: MessagePump, on_error: Callable[[Exception], object], *, passive: bool = False
    ) -> None:
        self._owner, self._passive = owner, passive
        self._on_error = on_error
        self._ticket = 0
        self._waiting: Callable[[], None] | None = None
        self._lock = threading.Lock()
        self._running = False
        self.busy = False

    def run(self, work: Callable[[], T], then: Callable[[T], object]) -> None:
        self.stream(lambda: [work()], then)

    def stream(
        self, work: Callable[[], Iterable[T]], each: Callable[[T], object], *, gives_way: bool = False
    ) -> None:
        """Work that `gives_way` is passive, and also pauses while a key is answered."""
        self._ticket += 1
        self.busy = True
        if not (gives_way or self._passive):
            self.hold_input()
        ticket, loop = self._ticket, asyncio.get_running_loop()

        def deliver(callback: Callable[..., object], *arguments: Any) -> None:
            def if_current() -> None:
                if ticket == self._ticket and self._owner.app.is_running:
                    callback(*arguments)

            with suppress(RuntimeError):  # the app has quit and closed its loop
                loop.call_soon_threadsafe(self._owner.call_later, if_current)

        app = cast(_HoldsInput, self._owner.app)

        def task() -> None:
            sys.setprofile(_giving_way(app) if gives_way else None)
            try:
                for result in work():
                    if ticket != self._ticket:
                        break
                    deliver(each, result)
            except Exception as error:  # whatever a run holds, the app reports it and carries on
                deliver(self._on_error, error)
            deliver(setattr, self, "busy", False)

        with self._lock:
            self._waiting = task
            if not self._running:
                self._running = True
                threading.Thread(target=self._drain, daemon=True).start()

    def hold_input(self) -> None:
        """Make keys wait for the work that is under way."""
        ticket, app = self._ticket, cast(_HoldsInput, self._owner.app)
        app.hold_input_while(lambda: self.busy and ticket == self._ticket and self._owner.is_attached)

    def cancel(self) -> None:
        self._ticket += 1
        self.busy = False
        with self._lock:
            self._waiting = None

    def _drain(self) -> None:
        while True:
            with self._lock:
                task, self._waiting = self._waiting, None
                if task is None:
                    self._running = False
                    return
            task()
