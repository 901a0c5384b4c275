"""The memory that this process holds."""

import ctypes
import resource
import sys
from contextlib import suppress
from pathlib import Path


def resident_memory() -> int:
    """Bytes of this process that are in memory; its peak where there is no /proc."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def trim_heap() -> None:
    """glibc holds on to freed blocks, which would count as memory in use."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def memory_in_use() -> int:
    trim_heap()
    return resident_memory()
