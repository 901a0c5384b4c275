"""The threads and memory that the machine and its batch system allow this process."""

import math
import os
import resource
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ccmengine.core.settings import Resources
from ccmengine.core.text import size_text
from ccmengine.node.batch_systems import (
    allocated_cores,
    allocated_memory,
    shared_source,
    tasks_on_node,
    whole_number,
)
from ccmengine.node.memory import address_limits, soft_limit


@dataclass(frozen=True)
class Allocation:
    value: int
    source: str


def thread_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Allocation:
    if hasattr(os, "sched_getaffinity"):
        limits = [Allocation(len(os.sched_getaffinity(0)), "CPU affinity")]
    else:
        limits = [Allocation(os.cpu_count() or 1, "the machine")]
    limits += [Allocation(cores, source) for cores, source in allocated_cores(environ) if cores]
    for group in _cgroups("cpu", root):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        quota, period = (
            quota or _read(group / "cpu.cfs_quota_us"),
            period or _read(group / "cpu.cfs_period_us"),
        )
        if whole_number(quota) and whole_number(period):
            limits.append(Allocation(math.ceil(int(quota) / int(period)), "the cgroup's CPU quota"))
    limits += [Allocation(limit.most_threads, limit.name) for limit in address_limits()]
    return min(limits, key=lambda limit: limit.value)


def memory_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Allocation:
    """Of resident memory."""
    on_node = [(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the machine")]
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            on_node.append((whole_number(_read(group / name)), "the cgroup's limit"))
    on_node += allocated_memory(environ)
    tasks = tasks_on_node(environ)
    limits = [Allocation(size // tasks, shared_source(source, tasks)) for size, source in on_node if size]
    # Linux does not enforce this one, but a batch system that sets it may watch the job and kill it.
    if resident := soft_limit(resource.RLIMIT_RSS):
        limits.append(Allocation(resident, "ulimit -m"))
    return min([*limits, *hard_memory_limits()], key=lambda limit: limit.value)


def hard_memory_limits() -> list[Allocation]:
    """The limits at which an allocation fails, so that no --max-memory can go beyond them."""
    return [
        Allocation(limit.room, f"{limit.name}, less what libraries and threads reserve")
        for limit in address_limits()
    ]


def memory_text(resources: Resources) -> str:
    """The memory limit, with its source unless the user chose it."""
    size = size_text(resources.max_memory)
    known = (
        limit for limit in (memory_limit(), *hard_memory_limits()) if limit.value == resources.max_memory
    )
    return next((f"{size}, from {limit.source}" for limit in known), size)


def out_of_memory_advice() -> str:
    advice = "a lower --max-memory keeps more on disk"
    names = " and ".join(limit.name for limit in address_limits())
    return f"raise {names} if you can; {advice}" if names else advice


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup, version 1 or 2, and those above it, whose limits bind it too."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            relative = Path(group.lstrip("/"))
            yield from (mount / path for path in (relative, *relative.parents))


def _read(path: Path) -> str:
    with suppress(OSError, ValueError):
        return path.read_text().strip()
    return ""
