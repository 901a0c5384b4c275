"""Writing files so that a reader sees the old content or the new, never a part."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ccmengine.errors import ResourceError

PARTIAL = ".partial"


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


def read_json(path: Path) -> dict[str, Any] | None:
    """The table in `path`, or None if it is missing or damaged."""
    try:
        table = json.loads(path.read_bytes())
    except (OSError, ValueError):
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
