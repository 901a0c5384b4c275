"""The tree that a pass travels down and whose answers are summed on the way up.

The driver and each worker talk to at most two workers below them, so nobody's traffic grows with the cluster.
The tree has connections of its own, which hold no state: if one breaks they all close, and the driver starts anew.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from distributed.comm import connect

from ccmengine.core.events import Report
from ccmengine.distributed.handshake import RELAY
from ccmengine.distributed.messages import Busy, Done, receive, send

FAN_OUT = 2


class Branches:
    """The connections from one process to the workers next below it.

    Only the event loop may use them. A broken one raises OSError.
    """

    def __init__(self, run: str, below: Sequence[str], connection_args: Any, fan_out: int = FAN_OUT) -> None:
        cuts = [-(-len(below) * i // fan_out) for i in range(fan_out + 1)]
        self._subtrees = [below[start:stop] for start, stop in pairwise(cuts) if start < stop]
        self._run, self._connection_args = run, connection_args
        self._comms: dict[str, Any] = {}

    async def ask(self, packed: bytes, report: Report) -> list[Done]:
        """The answer of each subtree, in a fixed order."""
        return await all_or_none(*(self._ask(subtree, packed, report) for subtree in self._subtrees))

    def close(self) -> None:
        for comm in self._comms.values():
            comm.abort()

    async def _ask(self, subtree: Sequence[str], packed: bytes, report: Report) -> Done:
        head, *below = subtree
        if head not in self._comms:
            self._comms[head] = await connect(head, **self._connection_args)
            opening = {"op": RELAY, "run": self._run, "below": below, "reply": False, "close": True}
            await self._comms[head].write(opening)
        await send(self._comms[head], packed)
        while isinstance(reply := await receive(self._comms[head]), Busy):
            if reply.event:
                report(reply.event)
        return reply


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
