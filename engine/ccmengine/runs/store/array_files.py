"""Checkpoints and cluster tables as .npz files, checked when read and never pickled."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccmengine.core.errors import ResourceError
from ccmengine.core.records import ClusterTable
from ccmengine.runs.store.files import ABSENT, replacing, with_retries

# Zip's checksums cover each array. This list shows that none has dropped out of the archive's index.
_NAMES = "_names"
_CLUSTER_ARRAYS = ("start", "sites", "ket", "bra")


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]], *, durable: bool) -> None:
    members = {**arrays, _NAMES: np.array(sorted(arrays), dtype=str)}
    # Zip seeks back to each header, which is slow on a network file system, so build it in memory.
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    with replacing(path, durable=durable) as file:
        file.write(buffer.getbuffer())


def read_arrays(path: Path) -> dict[str, NDArray[Any]] | None:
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
