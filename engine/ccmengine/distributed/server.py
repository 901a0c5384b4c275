"""A worker's end of the connections from drivers, and from the workers above it in a tree."""

import asyncio
import gc
import traceback
from collections.abc import Awaitable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from ccmengine.core.errors import CcmError, ResourceError
from ccmengine.distributed.messages import (
    Busy,
    Done,
    Ping,
    Request,
    pack,
    receive,
    receive_packed,
    send,
    unpack,
)
from ccmengine.distributed.tree import Branches, all_or_none, total
from ccmengine.distributed.worker_tapes import Allocation, WorkerTapes
from ccmengine.node.allocation import hard_memory_limits, memory_limit
from ccmengine.node.disks import spill_directory
from ccmengine.node.memory import spare_address_space, trim_heap

_BUSY_SECONDS = 0.25


class Host:
    def __init__(self, worker: Any) -> None:
        spare_address_space()
        self._worker = worker
        memory = worker.memory_manager.memory_limit or memory_limit().value
        memory = min([memory, *(limit.value for limit in hard_memory_limits())])
        directory = spill_directory(Path(worker.local_directory))
        self._allocation = Allocation(worker.state.nthreads, memory, directory)
        self._runs: dict[str, tuple[WorkerTapes, ThreadPoolExecutor]] = {}

    async def serve(self, comm: Any, run: str) -> None:
        """Answer one driver until its connection closes, as it does however the driver ends."""
        held = tapes, thread = WorkerTapes(self._allocation), ThreadPoolExecutor(1, "ccm-share")
        self._runs[run] = held
        try:
            with suppress(OSError):
                while True:
                    if isinstance(request := await receive(comm), Ping):
                        await send(comm, pack(Done(self._memory())))
                    else:
                        await self._reply(comm, tapes, self._work(run, request))
        finally:
            if self._runs.get(run) is held:  # the driver may have connected again meanwhile
                del self._runs[run]
            tapes.abandoned = True
            comm.abort()
            thread.submit(_free, tapes)
            thread.shutdown(wait=False)

    async def relay(self, comm: Any, run: str, below: Sequence[str]) -> None:
        """Hand each pass on to the workers `below`, and answer with the sum of their parts and this one's."""
        branches = Branches(run, below, self._worker.connection_args)

        async def summed(packed: bytes, tapes: WorkerTapes) -> Done:
            others, own = await all_or_none(
                branches.ask(packed, tapes.events.append), self._work(run, unpack(packed))
            )
            return Done(own.memory, *total([own, *others]))

        try:
            with suppress(OSError):
                while True:
                    packed = await receive_packed(comm)
                    tapes, _ = self._held_for(run)
                    await self._reply(comm, tapes, summed(packed, tapes))
        finally:
            branches.close()
            comm.abort()

    async def _work(self, run: str, request: Request) -> Done:
        tapes, thread = self._held_for(run)
        tapes.fraction = 0.0
        result = await asyncio.wrap_future(thread.submit(_attempt, tapes, request, str(self._worker.name)))
        return Done(self._memory(), *result)

    async def _reply(self, comm: Any, tapes: WorkerTapes, work: Awaitable[Done]) -> None:
        task = asyncio.ensure_future(work)
        try:
            # These writes also find out, in the middle of long work, that the other end has gone.
            while not (await asyncio.wait([task], timeout=_BUSY_SECONDS))[0]:
                event = tapes.events.pop(0) if tapes.events else None
                await send(comm, pack(Busy(self._memory(), tapes.fraction, event)))
        finally:
            task.cancel()
        tapes.events.clear()
        await send(comm, pack(task.result()))

    def _held_for(self, run: str) -> tuple[WorkerTapes, ThreadPoolExecutor]:
        if run not in self._runs:
            raise ConnectionAbortedError("the driver has let this worker go")
        return self._runs[run]

    def _memory(self) -> int:
        return self._worker.monitor.get_process_memory()


def _attempt(tapes: WorkerTapes, request: Request, name: str) -> tuple[Any, Exception | None]:
    try:
        return tapes.answer(request), None
    except MemoryError:
        return None, ResourceError(f"worker {name} ran out of memory; give it a lower --memory-limit")
    except ResourceError as error:
        return None, ResourceError(f"worker {name}: {error}")
    except CcmError as error:
        return None, error.with_traceback(None)
    except Exception as error:
        failure = RuntimeError(f"worker {name} failed with {error!r}")
        failure.add_note(traceback.format_exc())
        return None, failure


def _free(tapes: WorkerTapes) -> None:
    tapes.close()
    gc.collect()  # an interrupted build is held by its traceback
    trim_heap()
