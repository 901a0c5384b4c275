"""Compiling kernels, with a disk cache that can never fail a solve."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ccmengine.events import Event, Phase

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing. Without reference counting, threads do not fight over the counts of shared arrays.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNEL_PACKAGES = ("kernels", "clusters", "tape", "solver", "observables")


def _sources_digest() -> str:
    """numba misses an edit to a callee in another file, so the cache is keyed on every file with kernels."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].glob("*/*.py")):
        source = path.read_bytes() if path.parent.name in _KERNEL_PACKAGES else b""
        if any(
            marker in source
            for marker in (b"@kernel", b"@subroutine", b"@inlined", b"@intrinsic", b"NamedTuple")
        ):
            digest.update(source)
    return digest.hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ccmtui"
    with contextlib.suppress(RuntimeError):  # no home directory
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ccmtui"
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"ccmtui-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        # The cache holds machine code, so a directory that someone else prepared must not be used.
        if shared.lstat().st_uid == os.getuid():
            yield shared


@cache
def cache_directory() -> Path | None:
    """The first writable place for compiled kernels, if any."""
    for root in _cache_roots():
        directory = root / f"kernels-{_sources_digest()}"
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            if os.access(directory, os.W_OK | os.X_OK):
                return directory
    return None


class _ForgivingCache:
    """Treats a damaged entry as missing, and a failed write as no reason to stop."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            # The public method first imports all that numba can compile, a third of a small run's time.
            return self._inner._load_overload(*arguments)
        except Exception:
            with contextlib.suppress(Exception):
                self._inner.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._inner.save_overload(*arguments)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if directory := cache_directory():
        # Restored at once, so that a program's own numba functions keep their cache.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(directory)
        with contextlib.suppress(Exception):
            dispatcher.enable_caching()
            dispatcher._cache = _ForgivingCache(dispatcher._cache)
        numba.config.CACHE_DIR = usual
    return cast(Function, dispatcher)


def subroutine(function: Function, *, inline: bool = False) -> Function:
    """Compile a function that only kernels call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    resolve = dispatcher.get_call_template
    # numba would compile it anew for each width of integer, and for each literal, that it is called with.
    dispatcher.get_call_template = lambda arguments, keywords: resolve(
        tuple(map(_widened, arguments)), keywords
    )
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A small subroutine on a hot path."""
    return subroutine(function, inline=True)


def _widened(kind: Any) -> Any:
    return numba.int64 if isinstance(kind, numba.types.Integer) and kind != numba.uint64 else kind


@contextlib.contextmanager
def announcing_compiles(
    report: Callable[[Event], None], order: int, finished: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Report each kernel that the cache could not supply, and call `finished` once it is compiled."""
    kept = (
        "once; they are kept for later runs"
        if cache_directory()
        else "every time: no cache directory is writable"
    )

    class Listener(event.Listener):
        depth = 0  # a kernel compiles its subroutines on the way

        def on_start(self, started: Any) -> None:
            self.depth += 1
            module = started.data["dispatcher"].py_func.__module__
            if module.startswith("ccmengine."):
                stage = module.rpartition(".")[2].replace("_", " ")
                report(Phase("compile", order, None, f"kernels are compiled {kept} ({stage})"))

        def on_end(self, ended: Any) -> None:
            self.depth -= 1
            if not self.depth:
                finished()

    with event.install_listener("numba:compile", Listener()):
        yield
