"""The first call to a worker. Drivers of every release make it, so `greet` keeps its name and its answer."""

import asyncio
import hashlib
from importlib import import_module
from pathlib import Path
from typing import Any

import ccmengine

_SOLVING_PACKAGES = (
    "core",
    "model",
    "kernels",
    "clusters",
    "tape",
    "solver",
    "observables",
    "jobs",
    "distributed",
)
OPERATION, RELAY = "ccmtui", "ccmtui-relay"


def _sources_digest() -> str:
    engine, digest = Path(ccmengine.__file__).parent, hashlib.sha256()
    for pattern in ("*.py", *(f"{name}/**/*.py" for name in _SOLVING_PACKAGES)):
        for path in sorted(engine.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


# Read once: a worker goes on running the code it loaded, even if the files are upgraded under it.
SOURCES = _sources_digest()


def engine_label() -> str:
    return f"ccmtui {ccmengine.__version__} (sources {SOURCES})"


async def greet(dask_worker: Any) -> dict[str, Any]:
    """Make a worker ready for drivers' connections, and describe it."""
    # Loading numba takes seconds, in which the worker must go on answering its scheduler.
    serving = await asyncio.to_thread(import_module, "ccmengine.distributed.server")
    if OPERATION not in dask_worker.handlers:
        host = serving.Host(dask_worker)
        dask_worker.handlers.update({OPERATION: host.serve, RELAY: host.relay})
    return {"engine": engine_label(), "name": str(dask_worker.name), "threads": dask_worker.state.nthreads}
