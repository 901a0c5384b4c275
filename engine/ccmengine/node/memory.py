"""The memory that this process holds, and the address space that it may reserve."""

import ctypes
import resource
import threading
from contextlib import suppress
from dataclasses import dataclass

from ccmengine.core.text import size_text

_MB = 1 << 20
# What counts against each limit without being resident, measured on Linux with every library loaded.
_ADDRESS_LIMITS = (
    (resource.RLIMIT_AS, "ulimit -v", "vms", 270 * _MB),
    (resource.RLIMIT_DATA, "ulimit -d", "data", 70 * _MB),
)
# A kernel may have to be compiled when the tape has already taken its share.
_COMPILER_BYTES = 130 * _MB
# Buffers are reserved before they are filled, and stacks mostly stay empty.
_BUFFER_SHARE, _STACK_SHARE = 0.08, 0.04
_STACK_BYTES = 8 * _MB
_M_ARENA_MAX = -8  # from glibc's malloc.h


@dataclass(frozen=True)
class AddressLimit:
    """A limit on memory that is reserved, whether or not it is used."""

    command: str
    size: int
    counter: str  # the field of psutil's memory_info that it applies to
    libraries: int

    @property
    def name(self) -> str:
        return f"{self.command} ({size_text(self.size)})"

    @property
    def room(self) -> int:
        """The resident memory that a calculation can count on."""
        left = self.size - self.libraries - _COMPILER_BYTES
        return max(int(left * (1 - _BUFFER_SHARE) - self.size * _STACK_SHARE), _MB)

    @property
    def most_threads(self) -> int:
        return max(int(self.size * _STACK_SHARE / _STACK_BYTES), 1)


def address_limits() -> list[AddressLimit]:
    return [
        AddressLimit(command, size, counter, libraries)
        for kind, command, counter, libraries in _ADDRESS_LIMITS
        if (size := soft_limit(kind))
    ]


def soft_limit(kind: int) -> int:
    """The `ulimit` of this kind, or 0 if there is none."""
    size = resource.getrlimit(kind)[0]
    return 0 if size == resource.RLIM_INFINITY else size


def spare_address_space() -> None:
    """Under an address limit, make threads cheap. Call it before any is started.

    glibc reserves 64 MB of heap for each thread, and a stack of `ulimit -s`, which may be as large as the limit.
    """
    if address_limits():
        threading.stack_size(_STACK_BYTES)
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def resident_memory() -> int:
    import psutil  # here, since every command loads this module and few need it

    return psutil.Process().memory_info().rss


def trim_heap() -> None:
    """Give freed blocks back to the system. glibc holds on to them, and they would count as memory in use."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def memory_in_use() -> int:
    """Resident bytes, or more if the program around us has reserved more than an address limit's room allows for."""
    import psutil

    trim_heap()
    usage = psutil.Process().memory_info()
    reserved = (getattr(usage, limit.counter, 0) - limit.libraries for limit in address_limits())
    return max([usage.rss, *reserved])
