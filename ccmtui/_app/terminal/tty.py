"""Leaving cleanly when the terminal goes away or a signal asks."""

import asyncio
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable

EXIT_SIGNALS = (signal.SIGTERM, signal.SIGINT)
GRACE_SECONDS = 5.0


def has_terminal() -> bool:
    # Textual reads standard input and draws on standard error.
    streams = (sys.__stdin__, sys.__stderr__)
    return all(stream is not None and stream.isatty() for stream in streams) and (
        os.environ.get("TERM") != "dumb"
    )


def locale_is_unicode() -> bool:
    """Whether the user's locale promises UTF-8. Python's own encoding does not tell: it overrides LANG=C."""
    # Python also writes LC_CTYPE itself when it overrides, and then turns UTF-8 mode on.
    coerced = bool(sys.flags.utf8_mode) and not os.environ.get("PYTHONUTF8")
    names = ("LC_ALL", "LANG") if coerced else ("LC_ALL", "LC_CTYPE", "LANG")
    locale = next((os.environ[name] for name in names if os.environ.get(name)), None)
    # Containers often set no locale at all, behind a terminal that is perfectly capable.
    return locale is None or "utf8" in locale.lower().replace("-", "")


def exit_on_hangup() -> None:
    """End the process as soon as the terminal is gone, where Textual would spin on it for ever.

    There is no screen left to restore, and runs live in their own processes.
    """

    def leave(*_: object) -> None:
        os._exit(128 + signal.SIGHUP)

    def watch() -> None:
        poller = select.poll()
        poller.register(0, select.POLLHUP)
        # macOS cannot poll a terminal and answers POLLNVAL; the signal covers it.
        if any(event & (select.POLLHUP | select.POLLERR) for _, event in poller.poll()):
            leave()

    signal.signal(signal.SIGHUP, leave)
    threading.Thread(target=watch, name="hangup", daemon=True).start()


def exit_on_signals(quit_app: Callable[[int], None]) -> None:
    """Quit through the app, which restores the screen, and by force if a stalled line prevents that."""

    def force(status: int) -> None:
        time.sleep(GRACE_SECONDS)
        os._exit(status)

    loop = asyncio.get_running_loop()

    def handle(number: int, _: object) -> None:
        threading.Thread(target=force, args=(128 + number,), daemon=True).start()
        if not loop.is_closed():
            loop.call_soon_threadsafe(quit_app, 128 + number)

    for number in EXIT_SIGNALS:
        signal.signal(number, handle)
