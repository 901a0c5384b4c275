"""The first call to a worker, which tells whether it runs the driver's engine. It loads without numba."""

import asyncio
import hashlib
from importlib import import_module
from pathlib import Path
from typing import Any

import ccmengine

OPERATION, RELAY = "ccmtui", "ccmtui-relay"
# Read once: a worker goes on running the code it loaded, even if the files are upgraded under it.
_FILES = sorted(Path(ccmengine.__file__).parent.rglob("*.py"))
SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()[:8]


def engine_label() -> str:
    return f"ccmtui {ccmengine.__version__} (sources {SOURCES})"


async def greet(dask_worker: Any) -> dict[str, Any]:
    """Make a worker ready for drivers' connections, and describe it."""
    # Loading numba takes seconds, in which the worker must go on answering its scheduler.
    serving = await asyncio.to_thread(import_module, "ccmengine.distributed.server")
    if OPERATION not in dask_worker.handlers:
        host = serving.Host(dask_worker)
        dask_worker.handlers.update({OPERATION: host.serve, RELAY: host.relay})
    resources = serving.usable_resources(dask_worker)
    room = {"threads": resources.threads, "memory": resources.max_memory, "scratch": str(resources.scratch)}
    return {"engine": engine_label(), "name": str(dask_worker.name), **room}
