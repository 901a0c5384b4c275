"""Dask workers that each solve whole sweeps, where a tape is too short to be worth spreading over them."""

import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import get_worker

from ccmengine.core.events import Report
from ccmengine.core.settings import Resources
from ccmengine.distributed.worker_tapes import USABLE_MEMORY
from ccmengine.distributed.workers import WorkerPool
from ccmengine.jobs import Share, solve_share


class RemoteHelpers:
    """A worker gets one share at a time, as its threads cannot share Python's work."""

    def __init__(self, address: str, resources: Resources, report: Report) -> None:
        self._address, self._resources, self._report = address, resources, report
        self._workers: WorkerPool | None = None
        self._last: dict[str, Any] = {}  # by worker, the future that its next share waits for
        self._given = 0

    def places(self, threads: int, memory: float, most: int) -> tuple[int, Resources]:
        self._workers = workers = self._workers or WorkerPool(self._address, self._report)
        usable = [worker for worker in workers.usable() if worker.threads >= threads]
        limits = (
            workers.client.run(_memory_limit, workers=[each.address for each in usable]) if usable else {}
        )
        free = {at: USABLE_MEMORY * (limit or self._resources.max_memory) for at, limit in limits.items()}
        usable = [worker for worker in usable if free[worker.address] >= memory][:most]
        self._last = dict.fromkeys(worker.address for worker in usable)
        if not usable:
            return 0, self._resources
        least = min(each.threads for each in usable), int(min(free[each.address] for each in usable))
        return len(usable), Resources(*least)

    def submit(self, share: Share) -> Any:
        assert self._workers
        address, self._given = list(self._last)[self._given % len(self._last)], self._given + 1
        # Dask would take a dataclass apart in search of futures.
        self._last[address] = self._workers.client.submit(
            _solve,
            pickle.dumps(share),
            self._last[address],
            workers=[address],
            allow_other_workers=True,
            pure=False,
        )
        return self._last[address]

    def close(self) -> None:
        if self._workers:
            self._workers.close()


def _memory_limit(dask_worker: Any) -> int | None:
    return dask_worker.memory_manager.memory_limit


def _solve(pickled: bytes, before: object) -> object:
    share = pickle.loads(pickled)
    resources = replace(share.resources, scratch=Path(get_worker().local_directory))
    return solve_share(replace(share, resources=resources))
