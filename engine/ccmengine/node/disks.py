"""Places on disk, and where tape that exceeds the memory limit can go. A file on a tmpfs is still in memory."""

import os
import shutil
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import psutil

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Resources
from ccmengine.core.text import size_text

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")
_CHUNK_BYTES = 2**23
_LAST_RESORT = Path("/var/tmp")  # on disk on most systems whose /tmp is not


Place = str | os.PathLike[str]


def user_path(path: Place) -> Path:
    """`path` made absolute, with ~ expanded where the shell did not do it."""
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111, as Path.expanduser raises for an unknown user


def is_in_memory(directory: Path) -> bool:
    place = directory.resolve()
    # A later mount hides an earlier one at the same point.
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[path] for path in (place, *place.parents) if path in kinds), "") in _IN_MEMORY


def on_disk_of(place: Path, resources: Resources) -> Resources:
    """`resources` with a scratch directory that exists: the user's, or one on the disk where `place` will be."""
    nearest = next(path for path in (place, *place.parents) if os.path.isdir(path))  # noqa: PTH112
    return replace(resources, scratch=resources.scratch or nearest)


def checked_scratch(scratch: Place) -> Path:
    """The directory that the user named as scratch. Raises InputError unless it can take tape."""
    if not isinstance(scratch, str | os.PathLike) or not os.fspath(scratch):
        raise InputError(f"scratch must name a directory, not {scratch!r}", key="scratch")
    path = user_path(scratch)
    if not os.path.isdir(path):  # noqa: PTH112, as Path.is_dir raises for some names
        raise InputError(f"scratch must be a directory that exists, and {path} is not", key="scratch")
    if not os.access(path, os.W_OK | os.X_OK):
        raise InputError(f"scratch must be writable, and {path} is not", key="scratch")
    if is_in_memory(path):
        raise InputError(f"scratch must be on a disk, and {path} is in memory (a tmpfs)", key="scratch")
    return path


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


@cache
def read_speed(directory: Path, size: int = 2**28) -> float:
    """Bytes a second, measured on a file of this size that the system is told not to keep in memory."""
    chunk = os.urandom(_CHUNK_BYTES)
    with tempfile.TemporaryFile(dir=directory, buffering=0) as file:
        written = sum(file.write(chunk) for _ in range(size // _CHUNK_BYTES))
        os.fsync(file.fileno())
        with suppress(AttributeError):  # macOS has no such call
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(0)
        began, buffer = time.perf_counter(), bytearray(_CHUNK_BYTES)
        while file.readinto(buffer):
            pass
        return written / (time.perf_counter() - began)
