"""Letting the app come before the processes that work for it."""

import os
from contextlib import suppress
from pathlib import Path

_NICENESS = 5  # about a third of the usual share of a busy core, and all of an idle one


def lower_priority(pid: int) -> None:
    """For a process that has just been started in a session of its own."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
    # Linux may share cores among sessions first, and then a process's niceness counts only within its session.
    # It takes ten such changes a second from the whole machine, so this one may be refused.
    with suppress(OSError):
        Path(f"/proc/{pid}/autogroup").write_text(str(_NICENESS))
