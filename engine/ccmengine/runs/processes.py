"""Telling one process from another, on this node or elsewhere."""

import os
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Process:
    host: str
    pid: int
    pid_space: str  # the boot and container in which `pid` means this process
    start_ticks: int | None  # tells it from a later process with the same pid

    @classmethod
    def local(cls, pid: int) -> "Process":
        return cls(socket.gethostname(), pid, _pid_space(), _start_ticks(pid))

    def is_local(self) -> bool:
        return self.host == socket.gethostname() and self.pid_space == _pid_space()

    def is_alive(self) -> bool:
        """Meaningful only for a local process. A zombie counts as dead."""
        try:
            os.kill(self.pid, 0)
        except PermissionError:
            # Another user's process, which /proc may hide.
            return _start_ticks(self.pid) in (None, self.start_ticks)
        except (OSError, OverflowError):
            return False
        return _start_ticks(self.pid) == self.start_ticks


def module_command(module: str) -> list[str]:
    """The command that runs one of this package's modules, whatever files the working directory holds."""
    return [sys.executable, "-P", "-m", f"{__package__}.{module}"]


def _pid_space() -> str:
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}"
    return ""


def _start_ticks(pid: int) -> int | None:
    try:
        after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return None if after_name[0] in (b"Z", b"X") else int(after_name[19])
    except (OSError, IndexError):
        return None
