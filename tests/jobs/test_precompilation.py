"""Once the first order is solved, a run never stops to compile again."""

import subprocess
import sys

import pytest

# A kernel gains an overload whether it is compiled or loaded, so a warm cache serves as well as an empty one.
SCRIPT = """
import ccmtui
from numba.core.dispatcher import Dispatcher
from ccmengine.jobs import precompilation
from ccmengine.jobs.plan import make_plan
from ccmengine.model import apply_options, load_job

for task in precompilation._tasks(make_plan(apply_options(load_job({model!r}), **{options!r}))):
    precompilation._carry_out(task)
ccmtui.solve({model!r}, orders=2, **{options!r})
add = Dispatcher.add_overload
Dispatcher.add_overload = lambda self, result: (print(self.py_func.__name__), add(self, result))
assert all(point.values for point in ccmtui.solve({model!r}, orders={order}, **{options!r}).points)
"""


@pytest.mark.parametrize(
    ("model", "order", "options"),
    [
        ("square", 10, {"sweep": "delta=2:1.7:0.1"}),
        ("square", 8, {"path": "X; M", "path_points": 1}),
        ("kitaev-gamma", 4, {"path": "G; M", "path_points": 1}),
    ],
)
def test_a_higher_order_needs_no_further_kernel(model, order, options):
    script = SCRIPT.format(model=model, order=order, options=options)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
