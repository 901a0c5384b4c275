"""What a first run compiles ahead, on two cores, is what its first order would have compiled on one."""

import subprocess
import sys

import pytest

from ccmengine.jobs import precompilation

# A kernel gains an overload whether it is compiled or loaded, so a warm cache serves as well as an empty one.
SCRIPT = """
import ccmtui
from numba.core.dispatcher import Dispatcher
from ccmengine.jobs import precompilation

precompilation._build_nothing()
precompilation._list_a_chain()
add = Dispatcher.add_overload
Dispatcher.add_overload = lambda self, result: (print(self.py_func.__name__), add(self, result))
ccmtui.solve("square", orders=4, threads=1)
"""


def test_a_model_needs_the_very_kernels_that_were_compiled_ahead():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    later = set(done.stdout.split())
    assert "forward" in later
    assert not later & {
        "build_sections",
        "_list_children",
        "_fill_supports",
        "_list_removals",
        "_list_splits",
    }


@pytest.mark.parametrize(("threads", "helpers"), [(1, 0), (2, 1)])
def test_a_second_process_helps_once_if_there_is_a_core_for_it(threads, helpers, tmp_path, monkeypatch):
    started, start = [], subprocess.Popen

    def record(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(precompilation, "cache_directory", lambda: tmp_path)
    monkeypatch.setattr(subprocess, "Popen", record)
    for _ in range(2):
        precompilation.compile_ahead(threads)
    assert [helper.returncode for helper in started] == [0] * helpers
