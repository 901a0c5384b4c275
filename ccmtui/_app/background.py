"""Slow work off the interface's thread.

Textual's workers own the waiting, so work is cancelled with its widget. The threads are our own daemons, since
Textual's would hold up quitting until a long fit or a read of a dead disk had ended.
"""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar, cast

from textual.dom import DOMNode
from textual.worker import Worker

from ccmtui._app.input_queue import BACKGROUND, OrderlyApp

T = TypeVar("T")


class Background:
    """Runs one piece of work at a time for a widget. A new request replaces the one before, whose result is dropped."""

    def __init__(self, owner: DOMNode, on_error: Callable[[Exception], object]) -> None:
        self._owner, self._on_error = owner, on_error
        self._turn = threading.Lock()
        self._worker: Worker[None] | None = None

    @property
    def busy(self) -> bool:
        return self._worker is not None and _is_pending(self._worker)

    def run(self, work: Callable[[], T], then: Callable[[T], object], *, keys_wait: bool = True) -> None:
        """Give the result of `work` to `then`. Keys need not wait for work that is for show only."""

        async def deliver() -> None:
            try:
                then(await self._in_thread(work))
            except Exception as error:  # whatever a run holds, the app reports it and carries on
                self._on_error(error)

        self.cancel()
        worker = self._worker = self._owner.run_worker(deliver, group=BACKGROUND)
        if keys_wait:
            cast(OrderlyApp, self._owner.app).input.hold_while(lambda: _is_pending(worker))

    def cancel(self) -> None:
        if self._worker:
            self._worker.cancel()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        outcome: Future[T] = Future()

        def take_turn() -> None:
            with self._turn:
                if outcome.set_running_or_notify_cancel():
                    try:
                        outcome.set_result(work())
                    except Exception as error:
                        outcome.set_exception(error)

        threading.Thread(target=take_turn, daemon=True).start()
        return await asyncio.wrap_future(outcome)


def _is_pending(worker: Worker[None]) -> bool:
    return not (worker.is_finished or worker.is_cancelled)
