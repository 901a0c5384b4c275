"""The driver's end of the tree: one pass over a set of workers."""

import time
from collections.abc import Sequence
from typing import Any

from ccmengine.core.errors import ResourceError
from ccmengine.core.events import Message
from ccmengine.distributed.connection import Connection, in_background
from ccmengine.distributed.tree import FAN_OUT, Branches, total
from ccmengine.distributed.workers import WorkerPool

# Breaks in a row with every worker alive. One may be chance; two mean that workers cannot reach each other.
_MAX_BREAKS = 2
_PING_SECONDS = 2.0


class Passes:
    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._trees: dict[tuple[Connection, ...], Branches] = {}  # tapes may be on different workers
        self._is_direct, self._breaks = False, 0
        self._pinged_at = time.monotonic()

    def run(self, members: Sequence[Connection], packed: bytes) -> Any:
        """The sum of the members' answers, or None if one of them is lost."""
        members = tuple(members)
        while not any(member.is_lost for member in members):
            try:
                answer, error = self._through_tree(members, packed)
            except OSError as cause:
                self.close()
                self._workers.gather(member.ping() for member in members)
                if not any(member.is_lost for member in members):
                    self._count_break(cause)
                continue
            if error:
                raise error
            self._breaks = 0
            return answer
        self.close()
        return None

    def close(self) -> None:
        for tree in self._trees.values():
            self._workers.client.loop.add_callback(tree.close)
        self._trees.clear()

    def _through_tree(self, members: tuple[Connection, ...], packed: bytes) -> tuple[Any, Exception | None]:
        client = self._workers.client
        if members not in self._trees:
            addresses, fan_out = [m.address for m in members], len(members) if self._is_direct else FAN_OUT
            self._trees[members] = Branches(self._workers.run, addresses, client.connection_args, fan_out)

        def watch() -> None:
            # A worker that hangs breaks no connection. The scheduler gives up on it, and the pool hears of that.
            if any(member.is_lost for member in members):
                raise ConnectionAbortedError
            if time.monotonic() > self._pinged_at + _PING_SECONDS:
                self._pinged_at = time.monotonic()
                for member in members:
                    member.ping()

        watch()
        asked = in_background(client, self._trees[members].ask(packed, members[0].events.append))
        try:
            return total(self._workers.gather([asked], watch)[0])
        finally:
            asked.cancel()

    def _count_break(self, cause: OSError) -> None:
        self._breaks += 1
        if self._breaks < _MAX_BREAKS:
            return
        if self._is_direct:
            raise ResourceError(f"connections to the workers keep breaking: {cause}") from cause
        self._is_direct, self._breaks = True, 0
        text = "The workers cannot reach each other, so this node talks to each of them, which is slower."
        self._workers.report(Message(text, "warning"))
