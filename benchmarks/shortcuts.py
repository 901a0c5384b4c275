"""What each shortcut of the solver saves: a whole job is timed with it, and then without.

    python -m benchmarks.shortcuts [WORD]     WORD picks rows

A shortcut is taken out by setting one name in the engine. A job has one thread unless it asks for more.
"""

import sys
import tempfile
from functools import cache
from typing import NamedTuple

from benchmarks.run import print_header, print_row
from benchmarks.timing import run_environment, time_process

_COMMAND = """
import pkgutil, sys
name, value = sys.argv.pop(1), sys.argv.pop(1)
if name:
    owner, _, attribute = name.rpartition(".")
    owner = pkgutil.resolve_name(f"ccmengine.{owner}")
    getattr(owner, attribute)
    setattr(owner, attribute, eval(value))
from ccmtui._cli import main
main()
"""
_NOTHING, _NEVER = "lambda *_: None", "10**12"
_SWEEP = "j1j2-square --orders 10 --sweep j2=0:0.38:0.02"


class Shortcut(NamedTuple):
    """A job that gains by a shortcut, and the `value` that `name` must have for it to do without."""

    job: str
    name: str
    value: str
    is_first_run: bool = False  # with no kernel compiled


SHORTCUTS = {
    "The start from a lower order": Shortcut(
        "honeycomb --orders 12", "jobs.sweeps.first_point.LowerOrder._start", _NOTHING
    ),
    "Points that share a pass": Shortcut(_SWEEP, "jobs.plan.Plan.lanes", "1"),
    "Their bras in single precision": Shortcut(_SWEEP, "solver.anderson._ROUGH_GAIN", _NEVER),
    "The bridge to the Ising limit": Shortcut(
        "kagome --orders 9", "jobs.sweeps.first_point.is_joined", _NOTHING
    ),
    "Odd and even flips apart": Shortcut(
        "xy-square --orders 8 --measure spectrum --path-points 1",
        "jobs.plan.wave_branches",
        "owner.branch_problems",
    ),
    "Angles together with ket and bra": Shortcut(
        "square-field --orders 8 --sweep h=2:3.5:0.5", "solver.minimiser.Minimiser._jointly", _NOTHING
    ),
    "Common sums of amplitudes": Shortcut("honeycomb --orders 12", "tape.sums._FEWEST_CORES", _NEVER),
    "Searches in single precision": Shortcut(
        "xy-square --orders 8 --measure spectrum --path-points 1",
        "observables.excitations.bands._SINGLE_RANGE",
        "1",
    ),
    "Momenta that share a pass": Shortcut(
        "spin-one --orders 10 --measure spectrum --path-points 40", "jobs.excitations._MOST_SHARING", "1"
    ),
    "Wide passes": Shortcut(
        "triangular --orders 6 --measure spectrum --path-points 3",
        "clusters.bloch._WIDE_UP_TO",
        "{4: 0, 8: 0}",
    ),
    "Small spectra without the point group": Shortcut(
        "cubic --orders 2,4 --measure spectrum", "jobs.excitations._FEWEST_SYMMETRIC", "0"
    ),
    "Compiling in two processes": Shortcut(
        "square --threads 2", "jobs.precompilation.cache_directory", _NOTHING, is_first_run=True
    ),
}


def seconds(job: str, name: str, value: str, is_first_run: bool) -> float:
    with tempfile.TemporaryDirectory() as directory:
        command = [sys.executable, "-P", "-c", _COMMAND, name, value, "run", "--threads", "1", *job.split()]
        return time_process(command, run_environment(directory, cold_cache=is_first_run))[0]


@cache
def usual_seconds(job: str, is_first_run: bool) -> float:
    """The less of two runs, since the first may compile kernels."""
    return min(seconds(job, "", "", is_first_run) for _ in range(2))


def compare(word: str = "") -> None:
    print_header("Shortcut", "Job", "s", "Without it", "Times as long")
    for label, shortcut in SHORTCUTS.items():
        if word in label:
            usual, without = usual_seconds(shortcut.job, shortcut.is_first_run), seconds(*shortcut)
            print_row(label, f"`{shortcut.job}`", f"{usual:.1f}", f"{without:.1f}", f"{without / usual:.2f}")


if __name__ == "__main__":
    compare(*sys.argv[1:])
