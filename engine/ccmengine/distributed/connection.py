"""The driver's end of its connection to one worker."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any

from distributed.comm import connect

from ccmengine.core.events import Event
from ccmengine.distributed.handshake import OPERATION, engine_label, greet
from ccmengine.distributed.messages import Busy, Ping, pack, receive, send


def in_background(client: Any, work: Coroutine[Any, Any, Any]) -> Future[Any]:
    """Run on the client's event loop, which has a thread of its own."""
    return asyncio.run_coroutine_threadsafe(work, client.loop.asyncio_loop)


class Connection:
    """The driver's calls to one worker.

    Its futures give None if the worker is lost or refused meanwhile, and `close` ends their wait.
    """

    def __init__(self, client: Any, address: str, run: str) -> None:
        self.address, self.name, self.threads = address, address, 1
        self.memory, self.fraction = 0, 0.0  # as last heard
        self.events: list[Event] = []
        self.refusal = ""  # why the worker cannot be used
        self.is_lost = self.is_prepared = False
        self._client, self._run = client, run
        self._comm: Any = None
        self._turn = asyncio.Lock()
        self._waiting: set[asyncio.Task[Any]] = set()

    def open(self) -> Future[Any]:
        return in_background(self._client, self._unless_closed(self._open()))

    def ask(self, packed: bytes) -> Future[Any]:
        self.fraction = 0.0
        return in_background(self._client, self._unless_closed(self._ask(packed)))

    def ping(self) -> Future[Any]:
        return self.ask(pack(Ping()))

    def close(self) -> Future[None]:
        """The worker then frees all that it holds for this run."""
        self.is_lost = True
        return in_background(self._client, self._close())

    async def _unless_closed(self, work: Coroutine[Any, Any, Any]) -> Any:
        if self.is_lost:
            return work.close()
        task = asyncio.create_task(work)
        self._waiting.add(task)
        try:
            return await task
        except (OSError, asyncio.CancelledError):
            self.is_lost = True
            return None
        finally:
            self._waiting.discard(task)

    async def _open(self) -> None:
        replies = await self._client.run(greet, workers=[self.address], on_error="return")
        reply = replies[self.address]
        if isinstance(reply, OSError):
            raise reply
        if isinstance(reply, Exception):
            self.refusal = f"cannot load {engine_label()}: {reply!r}"
            return
        self.name, self.threads = reply["name"], reply["threads"]
        if reply["engine"] != engine_label():
            self.refusal = f"runs {reply['engine']}, and this is {engine_label()}"
            return
        try:
            self._comm = await connect(self.address, **self._client.connection_args)
        except OSError as error:
            self.refusal = f"cannot be reached from this node at {self.address} ({error.__cause__ or error})"
            return
        await self._comm.write({"op": OPERATION, "run": self._run, "reply": False, "close": True})

    async def _ask(self, packed: bytes) -> Any:
        async with self._turn:
            await send(self._comm, packed)
            while isinstance(reply := await receive(self._comm), Busy):
                self.memory, self.fraction = reply.memory, reply.fraction
                if reply.event:
                    self.events.append(reply.event)
        self.memory = reply.memory
        if reply.error:
            raise reply.error
        return reply.answer

    async def _close(self) -> None:
        for task in self._waiting:
            task.cancel()
        if self._comm:
            self._comm.abort()
