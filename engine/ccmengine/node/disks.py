"""Where tape that exceeds the memory limit can go. A file on a tmpfs is still in memory."""

import os
import shutil
import tempfile
from pathlib import Path

import psutil

from ccmengine.core.text import size_text

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")
_LAST_RESORT = Path("/var/tmp")  # on disk on most systems whose /tmp is not


def is_in_memory(directory: Path) -> bool:
    place = directory.resolve()
    # A later mount hides an earlier one at the same point.
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[path] for path in (place, *place.parents) if path in kinds), "") in _IN_MEMORY


def spill_directory(preferred: Path | None) -> Path:
    """`preferred`, or the temporary directory. If that is in memory, a temporary directory on disk, if any."""
    temporary = Path(tempfile.gettempdir())
    if not is_in_memory(first := preferred or temporary):
        return first
    usable = (path for path in (temporary, _LAST_RESORT) if os.access(path, os.W_OK | os.X_OK))
    return next((path for path in usable if not is_in_memory(path)), first)


def lack_of_disk(size: float, preferred: Path | None) -> str:
    """Why `size` bytes of tape cannot be spilled, or nothing if they can."""
    directory = spill_directory(preferred)
    if is_in_memory(directory):
        return f"{directory} is itself in memory (name a disk with --scratch)"
    free = shutil.disk_usage(directory).free
    if size <= 0.95 * free:
        return ""
    return f"{size_text(free)} is free in {directory} (name another disk with --scratch)"
