"""Threads that wait for calls. The standard executor takes twice as long to hand one over, which many cores feel."""

import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue

_Call = tuple[Callable[[], None], threading.Lock]


class WaitingThreads:
    def __init__(self, most: int) -> None:
        self._calls, self._most, self._threads = SimpleQueue[_Call | None](), most, list[threading.Thread]()
        self._dismiss = weakref.finalize(self, self._calls.put, None)

    def close(self) -> None:
        self._dismiss()
        for thread in self._threads:
            thread.join()

    def start(self, call: Callable[[], None]) -> threading.Lock:
        """Returns a lock that is held until the call has ended."""
        if not self._dismiss.alive:
            raise RuntimeError("the pool of threads is closed")
        if len(self._threads) < self._most:
            thread = threading.Thread(target=_serve, args=(self._calls,), name="ccm", daemon=True)
            thread.start()
            self._threads.append(thread)
        (running := threading.Lock()).acquire()
        self._calls.put((call, running))
        return running


def _serve(calls: SimpleQueue[_Call | None]) -> None:
    while given := calls.get():
        call, running = given
        call()
        del call, given  # which may hold large arrays
        running.release()
    calls.put(None)  # for the next thread


def wait_for(locks: list[threading.Lock]) -> None:
    for lock in locks:
        with lock:
            pass
