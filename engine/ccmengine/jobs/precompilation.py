"""Compiling on two cores at a first run: the tape's builder in this process, and the listing of clusters in another.

The builder takes longer than all other kernels together. Those that remain are compiled when they are first called.
"""

import platform
import subprocess
import sys
from contextlib import suppress
from typing import cast

import numpy as np
from llvmlite.binding import get_host_cpu_name

from ccmengine.clusters.family import Family, blank_family, make_family
from ccmengine.clusters.series import Series
from ccmengine.core.problem import Factor, Problem, Site, SymmetryOperation, Term, Weights
from ccmengine.core.settings import Truncation
from ccmengine.kernels.compiling import cache_directory
from ccmengine.kernels.threads import ThreadPool
from ccmengine.node.processes import start_python
from ccmengine.solver.preconditioner import linear_terms
from ccmengine.tape.builder import Builder, Cores
from ccmengine.tape.operators import Moves, tabulate
from ccmengine.tape.spectators import contact_table

_HERE, _NEXT = Site(0, (0, 0, 0)), Site(0, (1, 0, 0))
_IDENTITY = SymmetryOperation(((1, 0, 0), (0, 1, 0), (0, 0, 1)), (_HERE,))
_CHAIN = Problem(1, (1,), (), ((_HERE, _NEXT),), (_IDENTITY,), "parity", (1,), cast(Weights, None))
_LOWERING = (Term(1.0, (Factor(_HERE, -1, 0), Factor(_NEXT, -1, 0))),)


def compile_ahead(threads: int) -> None:
    """Compile both, unless a file in the cache says that this kind of machine has done so."""
    if threads == 1 or (directory := cache_directory()) is None:
        return
    mark = directory / f"{platform.machine()}-{get_host_cpu_name()}-{sys.implementation.cache_tag}.done"
    if mark.exists():
        return
    silent = subprocess.DEVNULL
    # It only saves time: whatever fails here is compiled when it is needed.
    with suppress(OSError):
        helper = start_python(_list_a_chain, stdin=silent, stdout=silent, stderr=silent)
        try:
            _build_nothing()
            helper.wait()
        finally:
            helper.kill()
            helper.wait()
        mark.touch()


def _build_nothing() -> None:
    family = blank_family(_CHAIN, Truncation(2, None), _CHAIN.locale)
    Builder(family, _moves(family)).draft(Cores(np.zeros(0, np.int64)))


def _list_a_chain() -> None:
    family, pool = make_family(_CHAIN, Truncation(4, None), _CHAIN.locale), ThreadPool(1)
    Series(family, pool)
    contact_table(family.grid, family.clusters, _moves(family), pool)
    linear_terms(family, _moves(family), pool)


def _moves(family: Family) -> Moves:
    return tabulate(_CHAIN, family.grid, [_LOWERING], 1).moves
