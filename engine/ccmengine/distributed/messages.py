"""What a driver and its workers say to each other. It loads without numba, so that any worker can be greeted.

A request is a call of a method of the worker's WorkerTapes, or None, which only asks for a sign of life.
It gets any number of Busy, then one Done.

A pass travels down a tree, and its answers are summed on the way up. The driver and each worker talk to at most
two workers below them, so nobody's traffic grows with the cluster. The tree has connections of its own, which
hold no state: if one breaks they all close, and the driver starts anew.
"""

import asyncio
import hashlib
import pickle
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
from distributed.comm import connect
from distributed.protocol import to_serialize

import ccmengine

FAN_OUT = 2
OPERATION, RELAY = "ccmtui", "ccmtui-relay"
# Read once: a worker goes on running the code it loaded, even if the files are upgraded under it.
_FILES = sorted(Path(ccmengine.__file__).parent.rglob("*.py"))
SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, _FILES))).hexdigest()[:8]


@dataclass(frozen=True)
class Busy:
    """Sent during long work. It also shows the sender whether anyone still listens."""

    memory: int
    fraction: float  # of a build


@dataclass(frozen=True)
class Done:
    memory: int
    answer: Any = None
    error: Exception | None = None


def pack(message: methodcaller | Busy | Done | None) -> bytes:
    """A pickle, since Dask's format can deliver arrays read-only or unaligned, for which kernels compile anew."""
    return pickle.dumps(message, protocol=5)


async def send(comm: Any, packed: bytes) -> None:
    await comm.write({"packed": to_serialize(packed)})


async def receive(comm: Any) -> bytes:
    return (await comm.read())["packed"]


async def exchange(comm: Any, packed: bytes, on_busy: Callable[[Busy], None] = lambda busy: None) -> Done:
    """Send a request, and wait for its answer."""
    await send(comm, packed)
    while isinstance(reply := pickle.loads(await receive(comm)), Busy):
        on_busy(reply)
    return reply


class Branches:
    """The connections from one process to the workers next below it.

    Only the event loop may use them. A broken one raises OSError.
    """

    def __init__(self, run: str, below: Sequence[str], connection_args: Any, fan_out: int = FAN_OUT) -> None:
        cuts = [-(-len(below) * i // fan_out) for i in range(fan_out + 1)]
        self._subtrees = [below[start:stop] for start, stop in pairwise(cuts) if start < stop]
        self._run, self._connection_args = run, connection_args
        self._comms: dict[str, Any] = {}

    async def ask(self, packed: bytes) -> list[Done]:
        """The answer of each subtree, in a fixed order."""
        return await all_or_none(*(self._ask(subtree, packed) for subtree in self._subtrees))

    def close(self) -> None:
        for comm in self._comms.values():
            comm.abort()

    async def _ask(self, subtree: Sequence[str], packed: bytes) -> Done:
        head, *below = subtree
        if head not in self._comms:
            self._comms[head] = await connect(head, **self._connection_args)
            opening = {"op": RELAY, "run": self._run, "below": below, "reply": False, "close": True}
            await self._comms[head].write(opening)
        return await exchange(self._comms[head], packed)


async def all_or_none(*work: Awaitable[Any]) -> list[Any]:
    """Like `asyncio.gather`, but a failure cancels the rest."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def total(parts: Sequence[Done]) -> tuple[Any, Exception | None]:
    """The sum of the answers from first to last, or the first error."""
    if errors := [part.error for part in parts if part.error]:
        return None, errors[0]
    first, *others = (part.answer for part in parts)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        return sum(others, first), None


def engine_label() -> str:
    return f"ccmtui {ccmengine.__version__} (sources {SOURCES})"


async def greet(dask_worker: Any) -> dict[str, Any]:
    """Make a worker ready for drivers' connections, and say which engine it runs and what it may use."""
    # Loading numba takes seconds, in which the worker must go on answering its scheduler.
    serving = await asyncio.to_thread(import_module, "ccmengine.distributed.server")
    if OPERATION not in dask_worker.handlers:
        host = serving.Host(dask_worker)
        dask_worker.handlers.update({OPERATION: host.serve, RELAY: host.relay})
    resources = serving.usable_resources(dask_worker)
    room = {"threads": resources.threads, "memory": resources.max_memory, "scratch": str(resources.scratch)}
    return {"engine": engine_label(), "name": str(dask_worker.name), **room}
