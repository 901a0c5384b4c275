"""The signals that stop a run in good order."""

import signal
from types import FrameType
from typing import Any, Self

# Batch systems warn of a time limit with SIGUSR1, SIGUSR2 or SIGXCPU.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)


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
