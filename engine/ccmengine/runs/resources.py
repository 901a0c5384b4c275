"""The resources of a run, from what the user asked for and what the machine allows."""

import re

from ccmengine.errors import InputError
from ccmengine.limits import memory_limit, thread_limit
from ccmengine.settings import Resources

MAX_THREADS = 1024
_UNITS = "KMGTP"
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([KMGTP])(?:I?B)?|B)?")


def default_resources(
    *, threads: int | None = None, max_memory: int | str | None = None, scheduler: str | None = None
) -> Resources:
    """What the user asked for, with this node's allocation for the rest."""
    if threads is not None and (type(threads) is not int or not 1 <= threads <= MAX_THREADS):
        message = f"threads must be a whole number from 1 to {MAX_THREADS}, not {threads!r}"
        raise InputError(message, key="threads")
    if scheduler is not None and not str(scheduler).strip():
        raise InputError("scheduler is empty; give an address such as tcp://HOST:8786", key="scheduler")
    memory = memory_limit().value if max_memory is None else parse_size(max_memory)
    return Resources(threads or thread_limit().value, memory, scheduler)


def parse_size(size: int | str) -> int:
    """Bytes in a size with its unit, such as 8G or 500MB. Units step by 1024, as Slurm's do."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    value = float(match[1]) * 1024 ** (_UNITS.index(match[2]) + 1 if match[2] else 0) if match else 0
    if not 1 << 20 <= value < 1 << 62:
        message = f"max-memory must be a size of 1M or more, with its unit, such as 8G or 500M, not {size!r}"
        raise InputError(message, key="max_memory")
    return int(value)
