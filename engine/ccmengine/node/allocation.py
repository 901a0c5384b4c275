"""The threads and memory that the machine and its batch system allow this process. docs/runs.md lists the variables."""

import math
import os
import re
import resource
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ccmengine.core.settings import Resources
from ccmengine.core.text import size_text
from ccmengine.node.memory import address_limits, soft_limit

# PBS_NP, NSLOTS and LSB_DJOB_NUMPROC count a whole job's cores, so on several nodes they are only a bound.
_CORE_COUNTS = ("SLURM_CPUS_PER_TASK", "NCPUS", "PBS_NUM_PPN", "PBS_NP", "NSLOTS", "LSB_DJOB_NUMPROC")


@dataclass(frozen=True)
class Allocation:
    """A number of threads or bytes, and the limit that it comes from."""

    value: int
    source: str


def thread_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Allocation:
    """The least of the limits on this process's threads."""
    if hasattr(os, "sched_getaffinity"):
        limits = [Allocation(len(os.sched_getaffinity(0)), "CPU affinity")]
    else:
        limits = [Allocation(os.cpu_count() or 1, "the machine")]
    limits += [Allocation(cores, source) for cores, source in _allocated_cores(environ) if cores]
    for group in _cgroups("cpu", root):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        if not quota:  # version 1
            quota, period = _read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")
        if _whole_number(quota) and _whole_number(period):
            limits.append(Allocation(math.ceil(int(quota) / int(period)), "the cgroup's CPU quota"))
    limits += [Allocation(limit.most_threads, limit.name) for limit in address_limits()]
    return min(limits, key=lambda limit: limit.value)


def memory_limit(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Allocation:
    """The least of the limits on this process's resident memory."""
    on_node = [(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the machine")]
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            on_node.append((_whole_number(_read(group / name)), "the cgroup's limit"))
    on_node += _allocated_memory(environ)
    tasks = _tasks_on_node(environ)
    limits = [Allocation(size // tasks, _shared_source(source, tasks)) for size, source in on_node if size]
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


def _allocated_cores(environ: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """The counts of cores that a batch system's variables give, with their source. 0 stands for none."""
    for name in _CORE_COUNTS:
        yield _whole_number(environ.get(name, "")), name
    if on_node := _whole_number(environ.get("SLURM_CPUS_ON_NODE", "")):
        tasks = _tasks_on_node(environ)
        yield max(on_node // tasks, 1), _shared_source("SLURM_CPUS_ON_NODE", tasks)
    words = environ.get("LSB_MCPU_HOSTS", "").split()
    yield _slots_here(list(zip(words[::2], words[1::2], strict=False))), "LSB_MCPU_HOSTS"
    with suppress(KeyError, OSError, ValueError):
        lines = [line.split() for line in Path(environ["PE_HOSTFILE"]).read_text().splitlines()]
        yield _slots_here([(line[0], line[1]) for line in lines if len(line) > 1]), "PE_HOSTFILE"
    # A list gives the threads at each level of nesting.
    yield _whole_number(environ.get("OMP_NUM_THREADS", "").partition(",")[0]), "OMP_NUM_THREADS"


def _allocated_memory(environ: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """Bytes for all of the job's tasks on this node, with their source. 0 stands for none."""
    if megabytes := _whole_number(environ.get("SLURM_MEM_PER_NODE", "")):
        yield megabytes << 20, "SLURM_MEM_PER_NODE"
    else:
        per_task = _whole_number(environ.get("SLURM_CPUS_PER_TASK", "")) or 1
        cpus = _whole_number(environ.get("SLURM_CPUS_ON_NODE", "")) or per_task * _tasks_on_node(environ)
        yield cpus * _whole_number(environ.get("SLURM_MEM_PER_CPU", "")) << 20, "SLURM_MEM_PER_CPU"
    yield _whole_number(environ.get("PBS_RESC_MEM", "")), "PBS_RESC_MEM"


def _tasks_on_node(environ: Mapping[str, str]) -> int:
    """How many processes `srun` started here. A batch script is no such step, and has its node's share whole."""
    node = _whole_number(environ.get("SLURM_NODEID", ""))
    # 2(x3),1 is two tasks on each of three nodes, and one on the fourth.
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks) or 1
    return 1


def _shared_source(source: str, tasks: int) -> str:
    return source if tasks == 1 else f"{source}, shared by {tasks} Slurm tasks"


def _whole_number(text: str) -> int:
    """The number that `text` is, or 0 if it is none."""
    return int(text) if text.strip().isdecimal() else 0


def _slots_here(slots_by_host: list[tuple[str, str]]) -> int:
    here = socket.gethostname().partition(".")[0]
    return sum(_whole_number(slots) for host, slots in slots_by_host if host.partition(".")[0] == here)
