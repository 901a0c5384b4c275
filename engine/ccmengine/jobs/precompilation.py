"""Compiling at the start all the kernels that a job can need, in several processes at once.

Otherwise a run would stop again when it first meets a wide segment of tape, or a batch of points.
"""

import gc
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import numpy as np
from llvmlite.binding import get_host_cpu_name

from ccmengine.clusters import Family, Series, blank_family, compile_bloch_series, compile_series, make_family
from ccmengine.core.problem import Factor, Problem, Site, SymmetryOperation, Term, Weights
from ccmengine.core.settings import Truncation
from ccmengine.jobs.plan import Plan
from ccmengine.kernels import ThreadPool, cache_directory, single_precision
from ccmengine.solver import compile_triangular_solve, linear_terms
from ccmengine.tape import (
    Moves,
    compile_bloch_passes,
    compile_building,
    compile_lists,
    compile_passes,
    contact_table,
    tabulate,
)

_HERE, _NEXT = Site(0, (0, 0, 0)), Site(0, (1, 0, 0))
_IDENTITY = SymmetryOperation(((1, 0, 0), (0, 1, 0), (0, 0, 1)), (_HERE,))
_CHAIN = Problem(1, (1,), (), ((_HERE, _NEXT),), (_IDENTITY,), "parity", (1,), cast(Weights, None))
_LOWERING = (Term(1.0, (Factor(_HERE, -1, 0), Factor(_NEXT, -1, 0))),)
_ORDER = 13  # at which the chain has enough sets of sites for their table to grow


def _moves(family: Family) -> Moves:
    return tabulate(_CHAIN, family.grid, [_LOWERING], 1).moves


def _building() -> None:
    family = blank_family(_CHAIN, Truncation(2, None), _CHAIN.locale)
    compile_building(family, _moves(family))


def _listing() -> None:
    family = make_family(_CHAIN, Truncation(_ORDER, None), _CHAIN.locale)
    Series(family, ThreadPool(1))
    contact_table(family.grid, family.clusters, _moves(family), ThreadPool(1))
    linear_terms(family, _moves(family), ThreadPool(1))
    compile_lists()


def _passing(is_complex: bool, lanes: int) -> None:
    ones = np.ones((1, lanes), complex if is_complex else float)
    compile_passes(ones)
    compile_series(ones)
    compile_triangular_solve(ones[:, :1])


def _passing_waves(is_complex: bool) -> None:
    """The kernels that build a spectrum's tape are left to the first order, which needs them all."""
    ones = np.ones(1, complex if is_complex else float)
    for like in (ones, ones.astype(single_precision(ones.dtype))):
        compile_bloch_passes(like)
        compile_bloch_series(like)
    compile_triangular_solve(ones.astype(complex))


# A task's name is one of these, then its arguments, joined by hyphens.
_WORK: dict[str, Callable[..., None]] = {
    "building": _building,
    "listing": _listing,
    "passing": _passing,
    "waves": _passing_waves,
}


def _tasks(plan: Plan) -> list[str]:
    """The first takes about as long as the next two together."""
    is_complex = plan.problem.is_complex
    kinds = {(False, 1), (is_complex, plan.lanes), *((s.problem.is_complex, 1) for s in plan.sectors)}
    passing = [f"passing-{int(kind)}-{lanes}" for kind, lanes in sorted(kinds)]
    waves = [f"waves-{int(is_complex)}"] if plan.waves else []
    return ["building", "listing", *passing, *waves]


def _carry_out(task: str) -> None:
    name, *arguments = task.split("-")
    _WORK[name](*map(int, arguments))


def compile_ahead(plan: Plan, threads: int) -> None:
    """A file in the cache marks each task that is done. What a helper fails to do is compiled when it is needed."""
    if (directory := cache_directory()) is None:
        return
    machine = f"{platform.machine()}-{get_host_cpu_name()}-{sys.implementation.cache_tag}"
    tasks = _tasks(plan)
    marks = {name: directory / f"{name}-{machine}.done" for name in tasks}
    missing = [name for name in tasks if not marks[name].exists()]
    if not missing:
        return
    handed_on = missing[:-1][: threads - 1]
    helpers = [helper for name in handed_on if (helper := _start_helper(name))]
    try:
        with _without_collecting():
            for name in missing[len(handed_on) :]:
                _carry_out(name)
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
    for name in missing:
        with suppress(OSError):
            marks[name].touch()


def python_command(module: str, call: str) -> list[str]:
    """For a new process that makes one call in a module of this very engine."""
    engine = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.insert(0, {engine!r}); import {module} as module; module.{call}"
    return [sys.executable, "-P", "-c", code]


def _start_helper(task: str) -> subprocess.Popen[bytes] | None:
    with suppress(OSError):
        silent = subprocess.DEVNULL
        return subprocess.Popen(
            python_command(__name__, f"help_with({task!r})"), stdin=silent, stdout=silent, stderr=silent
        )
    return None


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes millions of objects, and Python's searches for cycles among them would slow it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            gc.collect()


def help_with(task: str) -> None:
    """What a helper process does."""
    gc.disable()
    _carry_out(task)
