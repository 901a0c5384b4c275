"""What a batch system's variables say this process may use. docs/runs.md lists them."""

import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

# PBS_NP, NSLOTS and LSB_DJOB_NUMPROC count a whole job's cores, so on several nodes they are only a bound.
_CORE_COUNTS = ("SLURM_CPUS_PER_TASK", "NCPUS", "PBS_NUM_PPN", "PBS_NP", "NSLOTS", "LSB_DJOB_NUMPROC")


def allocated_cores(environ: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """Each count with its source. 0 stands for none."""
    for name in _CORE_COUNTS:
        yield whole_number(environ.get(name, "")), name
    if on_node := whole_number(environ.get("SLURM_CPUS_ON_NODE", "")):
        tasks = tasks_on_node(environ)
        yield max(on_node // tasks, 1), shared_source("SLURM_CPUS_ON_NODE", tasks)
    words = environ.get("LSB_MCPU_HOSTS", "").split()
    yield _slots_here(list(zip(words[::2], words[1::2], strict=False))), "LSB_MCPU_HOSTS"
    with suppress(KeyError, OSError, ValueError):
        lines = [line.split() for line in Path(environ["PE_HOSTFILE"]).read_text().splitlines()]
        yield _slots_here([(line[0], line[1]) for line in lines if len(line) > 1]), "PE_HOSTFILE"
    # A list gives the threads at each level of nesting.
    yield whole_number(environ.get("OMP_NUM_THREADS", "").partition(",")[0]), "OMP_NUM_THREADS"


def allocated_memory(environ: Mapping[str, str]) -> Iterator[tuple[int, str]]:
    """Bytes for all of the job's tasks on this node, with their source. 0 stands for none."""
    if megabytes := whole_number(environ.get("SLURM_MEM_PER_NODE", "")):
        yield megabytes << 20, "SLURM_MEM_PER_NODE"
    else:
        per_task = whole_number(environ.get("SLURM_CPUS_PER_TASK", "")) or 1
        cpus = whole_number(environ.get("SLURM_CPUS_ON_NODE", "")) or per_task * tasks_on_node(environ)
        yield cpus * whole_number(environ.get("SLURM_MEM_PER_CPU", "")) << 20, "SLURM_MEM_PER_CPU"
    yield whole_number(environ.get("PBS_RESC_MEM", "")), "PBS_RESC_MEM"


def tasks_on_node(environ: Mapping[str, str]) -> int:
    """How many processes `srun` started here. A batch script is no such step, and has its node's share whole."""
    node = whole_number(environ.get("SLURM_NODEID", ""))
    # 2(x3),1 is two tasks on each of three nodes, and one on the fourth.
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks) or 1
    return 1


def shared_source(source: str, tasks: int) -> str:
    return source if tasks == 1 else f"{source}, shared by {tasks} Slurm tasks"


def whole_number(text: str) -> int:
    """0 for anything else."""
    return int(text) if text.strip().isdecimal() else 0


def _slots_here(slots_by_host: list[tuple[str, str]]) -> int:
    here = socket.gethostname().partition(".")[0]
    return sum(whole_number(slots) for host, slots in slots_by_host if host.partition(".")[0] == here)
