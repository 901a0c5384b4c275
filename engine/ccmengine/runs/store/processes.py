"""Telling one process from another, on this node or elsewhere."""

import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Process:
    host: str
    pid: int
    pid_space: str  # the boot and container in which `pid` means this process
    start_ticks: int | None  # tells it from a later process with the same pid

    @classmethod
    def local(cls, pid: int) -> "Process":
        return cls(socket.gethostname(), pid, _pid_space(), _start_ticks(pid))

    def is_alive(self) -> bool | None:
        """None if that cannot be told from here. A zombie counts as dead."""
        if (self.host, self.pid_space) != (socket.gethostname(), _pid_space()):
            return None
        try:
            ticks = _start_ticks(self.pid)
            if not psutil.pid_exists(self.pid) or psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE:
                return False
        except (psutil.ZombieProcess, OverflowError):
            return False
        except psutil.Error:  # another user's process, which the system may hide
            return None if psutil.pid_exists(self.pid) else False
        return None if None in (ticks, self.start_ticks) else ticks == self.start_ticks


def _pid_space() -> str:
    """Empty beyond Linux, where there are no such containers and a start time also tells boots apart."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}"
    return ""


def _start_ticks(pid: int) -> int | None:
    """In hundredths of a second, from an origin that setting the clock does not move: the boot, on Linux."""
    try:
        origin = psutil.boot_time() if psutil.LINUX else 0.0
        return round(100 * (psutil.Process(pid).create_time() - origin))
    except psutil.Error:
        return None
