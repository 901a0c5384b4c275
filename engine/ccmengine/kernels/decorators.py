"""Compiling kernels, and telling the user of the wait."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba

from ccmengine.core.events import Phase, Report
from ccmengine.kernels.cache import KernelCache, cache_directory
from ccmengine.kernels.numba_internals import (
    attach_cache,
    convert_argument_types,
    known_options,
    linking_options,
    watching_compiles,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing. Without reference counting, threads do not fight over the counts of shared arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", **known_options(_nrt=False, no_cfunc_wrapper=True)}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if directory := cache_directory():
        attach_cache(dispatcher, KernelCache(function, directory))
    return cast(Function, dispatcher)


def subroutine(function: Function, *, inline: bool = False) -> Function:
    """Compile a function that only kernels call."""
    options = known_options(no_cpython_wrapper=True, forceinline=inline)
    dispatcher = numba.njit(**options, **linking_options(), **_OPTIONS)(function)
    # numba would compile it anew for each width of integer, and for each literal, that it is called with.
    convert_argument_types(dispatcher, _widened)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A small subroutine on a hot path."""
    return subroutine(function, inline=True)


def _widened(kind: Any) -> Any:
    return numba.int64 if isinstance(kind, numba.types.Integer) and kind != numba.uint64 else kind


def announcing_compiles(
    report: Report, order: int, finished: Callable[[], None] = lambda: None
) -> AbstractContextManager[None]:
    """Report each kernel that the cache could not supply, and call `finished` once it is compiled."""
    kept = (
        "once, and kept for later runs" if cache_directory() else "every time: no cache directory is writable"
    )

    def started(module: str) -> None:
        if module.startswith("ccmengine."):
            report(Phase("compile", order, None, f"the solver is compiled {kept}"))

    return watching_compiles(started, finished)
