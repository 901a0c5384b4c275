"""Writing files so that a reader never sees a part, and reading them on a file system that may falter."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from ccmengine.core.errors import ResourceError

PARTIAL = ".partial"
ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_RETRY_SECONDS = (0.0, 0.05, 0.25)

Content = TypeVar("Content")


def partial_beside(path: Path) -> Path:
    """A hidden name that no other writer, on any node, will choose."""
    return path.with_name(f".{path.name[:100]}.{os.urandom(6).hex()}{PARTIAL}")


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole. If `durable`, it also survives a power cut."""
    partial = partial_beside(path)
    try:
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_json(path: Path, table: dict[str, Any], *, durable: bool = True) -> None:
    with replacing(path, durable=durable) as file:
        file.write(json.dumps(table, indent=1).encode() + b"\n")


def with_retries(read: Callable[[], Content], final: tuple[type[OSError], ...] = ABSENT) -> Content:
    """NFS fails a read, with ESTALE, when another node has just replaced the file. `final` errors are believed."""
    for pause in _RETRY_SECONDS:
        try:
            return read()
        except OSError as error:
            if isinstance(error, (*final, PermissionError)):
                raise
            time.sleep(pause)
    return read()


def read_json(path: Path, *, strict: bool = False) -> dict[str, Any] | None:
    """The table in `path`, or None if it is missing or damaged. A failed read raises if `strict`."""
    try:
        table = json.loads(with_retries(path.read_bytes))
    except (*ABSENT, ValueError):
        return None
    except OSError:
        if strict:
            raise
        return None
    return table if isinstance(table, dict) else None


def json_line(table: dict[str, Any]) -> bytes:
    """`table` on one line, without the line's end. numpy's scalars become plain numbers."""
    return json.dumps(table, separators=(",", ":"), default=lambda scalar: scalar.item()).encode()


def append(path: Path, data: bytes) -> None:
    """Add all of `data` to `path`, or none of it if the disk fills."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            with suppress(OSError):
                file.truncate(size)
            raise


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error for the user."""
    try:
        yield
    except OSError as error:
        raise ResourceError(f"cannot write {path}: {error.strerror or error}") from error
