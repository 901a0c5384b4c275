"""The disk cache of compiled kernels, which can never fail a solve.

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
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba

from ccmengine.kernels import numba_internals

_KERNEL_PACKAGES = ("kernels", "clusters", "tape", "solver", "observables")
_KERNEL_MARKS = (b"@kernel", b"@subroutine", b"@inlined", b"@intrinsic", b"@overload", b"njit", b"NamedTuple")
_CHECKSUM_BYTES = 32


def _sources_digest() -> str:
    """A kernel holds the code of its callees in other files, so the cache is keyed on every file with kernels."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    engine = Path(__file__).parents[1]
    for path in sorted(engine.rglob("*.py")):
        source = path.read_bytes() if path.relative_to(engine).parts[0] in _KERNEL_PACKAGES else b""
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


class KernelCache:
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
    """The same in every process, and different for kernels that one function makes from different values."""
    function = inspect.unwrap(value)
    if not inspect.isfunction(function):
        return str(value) if isinstance(value, numba.types.Type) else pickle.dumps(value)
    enclosed = [_identity(cell.cell_contents) for cell in function.__closure__ or ()]
    return function.__module__, function.__qualname__, function.__code__.co_firstlineno, enclosed
