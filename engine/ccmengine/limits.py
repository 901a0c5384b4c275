"""The threads and memory that the machine and its batch system allow this process."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Limit:
    value: int
    source: str


def thread_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Limit:
    if hasattr(os, "sched_getaffinity"):
        limits = [Limit(len(os.sched_getaffinity(0)), "CPU affinity")]
    else:
        limits = [Limit(os.cpu_count() or 1, "the machine")]
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if allocated := _positive(environ.get(name, "")):
            limits.append(Limit(allocated, name))
    for group in _cgroups("cpu", root):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        quota, period = (
            quota or _read(group / "cpu.cfs_quota_us"),
            period or _read(group / "cpu.cfs_period_us"),
        )
        if _positive(quota) and _positive(period):
            limits.append(Limit(math.ceil(int(quota) / int(period)), "the cgroup's CPU quota"))
    return min(limits, key=lambda limit: limit.value)


def memory_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Limit:
    limits = [Limit(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the machine")]
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if allowed := _positive(_read(group / name)):
                limits.append(Limit(allowed, "the cgroup's limit"))
    if megabytes := _positive(environ.get("SLURM_MEM_PER_NODE", "")):
        limits.append(Limit(megabytes << 20, "SLURM_MEM_PER_NODE"))
    elif megabytes := _positive(environ.get("SLURM_MEM_PER_CPU", "")):
        cpus = _positive(environ.get("SLURM_CPUS_ON_NODE") or environ.get("SLURM_CPUS_PER_TASK", "")) or 1
        limits.append(Limit(cpus * megabytes << 20, "SLURM_MEM_PER_CPU"))
    return min(limits, key=lambda limit: limit.value)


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


def _positive(text: str) -> int:
    return int(text) if text.isdecimal() else 0
