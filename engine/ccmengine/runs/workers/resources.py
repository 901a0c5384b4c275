"""The resources of a run, from what the user asked for and what the machine allows."""

import os
import re
from dataclasses import replace
from pathlib import Path

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Resources
from ccmengine.node.allocation import hard_memory_limits, memory_limit, thread_limit
from ccmengine.node.disks import is_in_memory
from ccmengine.runs.directory import Place, user_path

MAX_THREADS = 1024
_PREFIXES = "KMGTP"
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([KMGTP])(?:I?B)?|B)?")


def default_resources(
    *,
    threads: int | None = None,
    max_memory: int | str | None = None,
    scheduler: str | None = None,
    scratch: Place | None = None,
) -> Resources:
    """What the user asked for, with this node's allocation for the rest."""
    if threads is not None and (type(threads) is not int or not 1 <= threads <= MAX_THREADS):
        message = f"threads must be a whole number from 1 to {MAX_THREADS}, not {threads!r}"
        raise InputError(message, key="threads")
    if scheduler is not None and not str(scheduler).strip():
        raise InputError("scheduler is empty; give an address such as tcp://HOST:8786", key="scheduler")
    memory = memory_limit().value if max_memory is None else parse_size(max_memory)
    memory = min([memory, *(limit.value for limit in hard_memory_limits())])
    directory = None if scratch is None else _scratch_directory(scratch)
    return Resources(threads or thread_limit().value, memory, scheduler, directory)


def on_disk_of(place: Path, resources: Resources) -> Resources:
    """`resources` with a scratch directory that exists: the user's, or one on the disk where `place` will be."""
    nearest = next(path for path in (place, *place.parents) if os.path.isdir(path))  # noqa: PTH112
    return replace(resources, scratch=resources.scratch or nearest)


def _scratch_directory(scratch: Place) -> Path:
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


def parse_size(size: int | str) -> int:
    """Bytes in a size with its unit, such as 8G or 500MB. Units step by 1024, as Slurm's do."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    value = float(match[1]) * 1024 ** (_PREFIXES.index(match[2]) + 1 if match[2] else 0) if match else 0
    if not 1 << 20 <= value < 1 << 62:
        message = f"max-memory must be a size of 1M or more, with its unit, such as 8G or 500M, not {size!r}"
        raise InputError(message, key="max_memory")
    return int(value)
