"""A worker's end of the connections from drivers."""

import asyncio
import gc
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ccmengine.distributed.messages import Busy, Done, Request, pack, receive, send
from ccmengine.distributed.worker_tapes import Allocation, WorkerTapes
from ccmengine.errors import CcmError, ResourceError
from ccmengine.limits import memory_limit
from ccmengine.memory import trim_heap

_BUSY_SECONDS = 0.25


class Host:
    def __init__(self, worker: Any) -> None:
        self._worker = worker
        memory = worker.memory_manager.memory_limit or memory_limit().value
        self._allocation = Allocation(worker.state.nthreads, memory, Path(worker.local_directory))

    async def serve(self, comm: Any) -> None:
        """Answer one driver until its connection closes, as it does however the driver ends."""
        tapes, thread = WorkerTapes(self._allocation), ThreadPoolExecutor(1, "ccm-share")
        try:
            while True:
                await self._answer(comm, tapes, thread, await receive(comm))
        except OSError:
            pass
        finally:
            tapes.abandoned = True
            comm.abort()
            thread.submit(_free, tapes)
            thread.shutdown(wait=False)

    async def _answer(
        self, comm: Any, tapes: WorkerTapes, thread: ThreadPoolExecutor, request: Request
    ) -> None:
        tapes.fraction = 0.0
        work = asyncio.wrap_future(thread.submit(_attempt, tapes, request, str(self._worker.name)))
        # These writes also find out, in the middle of a long build, that the driver has gone.
        while not (await asyncio.wait([work], timeout=_BUSY_SECONDS))[0]:
            event = tapes.events.pop(0) if tapes.events else None
            await send(comm, pack(Busy(self._memory(), tapes.fraction, event)))
        tapes.events.clear()
        await send(comm, pack(Done(self._memory(), *work.result())))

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
