"""Writing files so that a reader never sees a part, and reading them on a file system that may falter.

Arrays go into .npz files, which are checked when read and never pickled.
"""

import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from ccmengine.core.errors import ResourceError
from ccmengine.core.events import Arrays
from ccmengine.core.records import ClusterTable

PARTIAL = ".partial"
ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_RETRY_SECONDS = (0.0, 0.05, 0.25)
# Zip's checksums cover each array. This list shows that none has dropped out of the archive's index.
_NAMES = "_names"
_CLUSTER_ARRAYS = ("start", "sites", "ket", "bra")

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
    """Try a read several times, unless its error is `final`. NFS fails one just after the file was replaced."""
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


def write_arrays(path: Path, arrays: Arrays, *, durable: bool) -> None:
    members: dict[str, Any] = {**arrays, _NAMES: np.array(sorted(arrays), dtype=str)}
    # Zip seeks back to each header, which is slow on a network file system, so build it in memory.
    np.savez(buffer := io.BytesIO(), **members)
    with replacing(path, durable=durable) as file:
        file.write(buffer.getbuffer())


def read_arrays(path: Path) -> Arrays | None:
    """The arrays in `path`, or None if it is missing or damaged. A failed read is neither, and raises."""
    try:
        content = with_retries(path.read_bytes)
    except ABSENT:
        return None
    except OSError as error:
        raise ResourceError(f"cannot read {path}: {error.strerror}") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        return arrays if arrays.pop(_NAMES).tolist() == sorted(arrays) else None
    except Exception:  # zipfile answers damage with a dozen kinds of exception
        return None


def write_clusters(path: Path, table: ClusterTable, *, durable: bool) -> None:
    arrays = {name: getattr(table, name) for name in _CLUSTER_ARRAYS}
    arrays["order"] = np.array(table.order)
    arrays["parameter_names"] = np.array(list(table.parameters), dtype=str)
    arrays["parameter_values"] = np.array(list(table.parameters.values()), dtype=float)
    write_arrays(path, arrays, durable=durable)


def read_clusters(path: Path) -> ClusterTable | None:
    try:
        arrays = read_arrays(path)
    except ResourceError:  # a table is only for show
        return None
    if arrays is None:
        return None
    names, values = arrays["parameter_names"].tolist(), arrays["parameter_values"].tolist()
    parameters = dict(zip(names, values, strict=True))
    return ClusterTable(int(arrays["order"]), parameters, *(arrays[name] for name in _CLUSTER_ARRAYS))
