"""Compiling kernels, and the disk cache that keeps them, which can never fail a solve.

numba's own cache runs whatever bytes it finds, and numbers its files through an index that two nodes can
write at once. Here an entry is one file, named by its key, that starts with a checksum of key and content.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba

from ccmengine.core.events import Phase, Report
from ccmengine.kernels import numba_internals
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


_KERNEL_PACKAGES = ("kernels", "clusters", "tape", "solver", "observables")
_KERNEL_MARKS = (b"@kernel", b"@subroutine", b"@inlined", b"@intrinsic", b"@overload", b"njit", b"NamedTuple")
_CHECKSUM_BYTES = 32


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if directory := cache_directory():
        attach_cache(dispatcher, _KernelCache(function, directory))
    return cast(Function, dispatcher)


def subroutine(function: Function, *, inline: bool = False) -> Function:
    """Compile a function that only kernels call."""
    options = known_options(no_cpython_wrapper=True, forceinline=inline)
    dispatcher = numba.njit(**options, **linking_options(), **_OPTIONS)(function)
    # numba would compile it anew for each width of integer, and for each literal, that it is called with.
    convert_argument_types(dispatcher, _widened)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a small subroutine on a hot path into each of its callers."""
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


@cache
def cache_directory() -> Path | None:
    """The first writable place for compiled kernels, if any."""
    for root in _cache_roots():
        directory = root / f"kernels-{_sources_digest()}"
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            if os.access(directory, os.W_OK | os.X_OK):
                return directory
    return None


def _sources_digest() -> str:
    """The name of the cache: a digest of every file with kernels, since a kernel holds its callees' code."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    engine = Path(__file__).parents[1]
    for path in sorted(path for name in _KERNEL_PACKAGES for path in (engine / name).rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in _KERNEL_MARKS):
            digest.update(source)
    return digest.hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ccmtui"
    with suppress(RuntimeError):  # no home directory
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ccmtui"
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"ccmtui-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        # The cache holds machine code, so a directory that someone else prepared must not be used.
        if shared.lstat().st_uid == os.getuid():
            yield shared


class _KernelCache:
    """One kernel's entries. `attach_cache` takes any error of these methods for a missing entry."""

    def __init__(self, function: Callable[..., Any], directory: Path) -> None:
        self._function, self._directory = function, directory

    def load(self, signature: Any, context: Any) -> Any:
        key = self._key(signature, context)
        entry = self._path(key).read_bytes()
        checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        is_whole = checksum == hashlib.sha256(key + content).digest()
        return numba_internals.from_bytes(content, context) if is_whole else None

    def save(self, signature: Any, compiled: Any) -> None:
        key, content = self._key(signature, compiled.target_context), numba_internals.to_bytes(compiled)
        self._directory.mkdir(parents=True, exist_ok=True)
        partial = self._directory / f".{os.urandom(8).hex()}.partial"
        try:
            partial.write_bytes(hashlib.sha256(key + content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def _key(self, signature: Any, context: Any) -> bytes:
        machine = numba_internals.processor(context), sys.implementation.cache_tag, sys.abiflags
        source = Path(self._function.__code__.co_filename).read_bytes()
        key = self._directory.name, machine, _identity(self._function), [str(kind) for kind in signature]
        return hashlib.sha256(repr(key).encode() + source).digest()

    def _path(self, key: bytes) -> Path:
        return self._directory / f"{self._function.__name__}-{key.hex()[:24]}.kernel"


def _identity(value: Any) -> object:
    """What tells a kernel in any process, even from others that one function makes from different values."""
    function = inspect.unwrap(value)
    if not inspect.isfunction(function):
        return str(value) if isinstance(value, numba.types.Type) else pickle.dumps(value)
    enclosed = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, enclosed
