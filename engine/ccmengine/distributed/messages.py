"""What a driver and its workers say to each other. Each request gets any number of Busy, then one Done.

A pass travels down a tree, and its answers are summed on the way up. The driver and each worker talk to at most
two workers below them, so nobody's traffic grows with the cluster. The tree has connections of its own, which
hold no state: if one breaks they all close, and the driver starts anew.
"""

import asyncio
import pickle
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from distributed.comm import connect
from distributed.protocol import to_serialize

from ccmengine.clusters.family import Family
from ccmengine.distributed.handshake import RELAY
from ccmengine.tape.blocks import Loop
from ccmengine.tape.operators import Tables

FAN_OUT = 2


@dataclass(frozen=True)
class Build:
    """Add blocks `numbers` of `count` to a tape. Its answer is their TapeSize."""

    tape: int
    family: int  # a position in Prepare.families
    tables: Tables
    numbers: tuple[int, ...]
    count: int


@dataclass(frozen=True)
class Prepare:
    """Every family of the order, before any tape, so that the tapes get only the memory that is left."""

    families: tuple[Family, ...]


@dataclass(frozen=True)
class Pass:
    """Run a loop over a tape. Its answer is the sum over the blocks of the worker and of those below it."""

    tape: int
    loop: Loop
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Release:
    """Free the blocks of a tape."""

    tape: int


@dataclass(frozen=True)
class Ping:
    """Shows that the worker is alive, and how much memory it holds."""


Request = Prepare | Build | Pass | Release | Ping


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


def pack(message: Request | Busy | Done) -> bytes:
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
