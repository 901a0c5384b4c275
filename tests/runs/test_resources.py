import os
import resource
import socket

import pytest

from ccmengine.core.errors import InputError
from ccmengine.core.text import count_text, duration_text, size_text
from ccmengine.node.resources import default_resources, memory_limit, parse_size, thread_limit

MB = 1 << 20
CORE_COUNTS = ("NSLOTS", "NCPUS", "PBS_NP", "LSB_DJOB_NUMPROC", "OMP_NUM_THREADS")
FOUR_TASKS = {"SLURM_STEP_TASKS_PER_NODE": "1,4(x2),2", "SLURM_NODEID": "2"}


def system(root, cgroup, files):
    for name, content in {
        "proc/self/cgroup": cgroup,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")
    return root


@pytest.fixture
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)), raising=False)


@pytest.mark.parametrize(
    ("environ", "cgroup", "files", "threads"),
    [
        ({}, "", {}, 16),
        ({"SLURM_CPUS_PER_TASK": "4"}, "", {}, 4),
        ({"SLURM_CPUS_PER_TASK": "64"}, "", {}, 16),
        ({"SLURM_CPUS_PER_TASK": "many"}, "", {}, 16),
        *(({name: "3"}, "", {}, 3) for name in CORE_COUNTS),
        ({"OMP_NUM_THREADS": "2,4", "NSLOTS": "8"}, "", {}, 2),
        ({"PBS_NP": "12", "PBS_NUM_PPN": "6"}, "", {}, 6),
        ({"LSB_DJOB_NUMPROC": "12", "LSB_MCPU_HOSTS": f"other 7 {socket.gethostname()} 5 "}, "", {}, 5),
        ({"LSB_MCPU_HOSTS": "other 7 odd", "PE_HOSTFILE": "/no/such/file"}, "", {}, 16),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_TASKS_PER_NODE": "4"}, "", {}, 12),  # the batch script itself
        ({"SLURM_CPUS_ON_NODE": "12", **FOUR_TASKS}, "", {}, 3),
        ({"SLURM_CPUS_ON_NODE": "12", **FOUR_TASKS, "SLURM_NODEID": "3"}, "", {}, 6),
        ({"SLURM_CPUS_ON_NODE": "2", **FOUR_TASKS}, "", {}, 1),
        ({}, "0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ({}, "3:cpu,cpuacct:/j", {"cpu/j/cpu.cfs_quota_us": 200000, "cpu/j/cpu.cfs_period_us": 100000}, 2),
        ({}, "3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 16),
    ],
)
def test_threads_are_the_least_of_all_limits(sixteen_cores, tmp_path, environ, cgroup, files, threads):
    assert thread_limit(environ, system(tmp_path, cgroup, files)).value == threads


@pytest.mark.parametrize(
    ("environ", "cgroup", "files", "megabytes"),
    [
        ({}, "0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 300 * MB}, 300),
        ({}, "4:memory:/slurm/j", {"memory/slurm/j/memory.limit_in_bytes": 200 * MB}, 200),
        ({}, "4:memory:/seen/by/the/host", {"memory/memory.limit_in_bytes": 100 * MB}, 100),
        ({"SLURM_MEM_PER_NODE": "150"}, "0::/", {"memory.max": 300 * MB}, 150),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_PER_TASK": "4"}, "", {}, 200),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_PER_TASK": "2", **FOUR_TASKS}, "", {}, 100),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "12", **FOUR_TASKS}, "", {}, 150),
        ({"SLURM_MEM_PER_NODE": "800", **FOUR_TASKS}, "", {}, 200),
        (FOUR_TASKS, "0::/", {"memory.max": 400 * MB}, 100),
        ({"PBS_RESC_MEM": str(250 * MB)}, "", {}, 250),
    ],
)
def test_memory_is_the_least_of_all_limits(tmp_path, environ, cgroup, files, megabytes):
    assert memory_limit(environ, system(tmp_path, cgroup, files)).value == megabytes * MB


def test_grid_engine_gives_the_slots_of_this_host(sixteen_cores, tmp_path):
    hosts, here = tmp_path / "hosts", socket.gethostname()
    hosts.write_text(f"other 7 a.q UNDEFINED\n{here}.site 2 a.q UNDEFINED\n{here} 3 b.q UNDEFINED\n\n")
    assert thread_limit({"NSLOTS": "12", "PE_HOSTFILE": str(hosts)}, tmp_path).value == 5


@pytest.mark.parametrize(("kind", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d"), ("RLIMIT_RSS", "-m")])
def test_a_ulimit_is_named_and_only_one_that_is_enforced_caps_the_users_choice(
    monkeypatch, tmp_path, kind, flag
):
    sizes = {getattr(resource, kind): 1024 * MB}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (sizes.get(asked, resource.RLIM_INFINITY),) * 2)
    limit = memory_limit({}, tmp_path)
    assert limit.source.startswith(f"ulimit {flag}")
    assert 512 * MB < limit.value <= 1024 * MB
    assert default_resources(max_memory="2G").max_memory == (2048 * MB if flag == "-m" else limit.value)


def test_an_unlimited_cgroup_leaves_the_machines_memory(tmp_path):
    root = system(tmp_path, "4:memory:/", {"memory/memory.limit_in_bytes": 9223372036854771712})
    assert memory_limit({"SLURM_MEM_PER_NODE": "0"}, root).source == "the machine"


@pytest.mark.parametrize("size", ["512M", "512mb", " 0.5G ", ".5GiB", "524288k", 512 * MB, str(512 * MB)])
def test_sizes_as_people_write_them(size):
    assert parse_size(size) == 512 * MB


@pytest.mark.parametrize(
    "option",
    [{"max_memory": size} for size in ("8", "0G", "-1G", "lots", "nanG", "9" * 400 + "G", "")]
    + [{"threads": threads} for threads in (0, -2, 1.5, True, 10**6)]
    + [{"scheduler": " "}]
    + [{"scratch": place} for place in ("", "/no/such/directory", __file__, "x" * 9999, 3)],
)
def test_a_bad_resource_names_its_option(option):
    with pytest.raises(InputError) as refusal:
        default_resources(**option)
    assert [refusal.value.key] == list(option)


def test_units():
    assert [size_text(x) for x in (1536 * MB, 200 * MB, float("inf"))] == ["1.5 GB", "200 MB", ">1e+300 PB"]
    assert [duration_text(x) for x in (0.01, 90, 600, 9000)] == ["<0.1 s", "90 s", "10 min", "2.5 h"]
    assert [count_text(x) for x in (46763, 3e10, float("inf"))] == ["46,763", "3.0e+10", ">1e+300"]
