"""The workers of a scheduler as the driver sees them, while they come and go."""

import asyncio
import time
import uuid
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import connect
from distributed.comm.addressing import get_address_host_port

from ccmengine.core.errors import InputError, ResourceError
from ccmengine.core.events import Message, Report, Workers
from ccmengine.core.settings import Resources
from ccmengine.distributed.handshake import OPERATION, engine_label, greet
from ccmengine.distributed.messages import Busy, Ping, exchange, pack
from ccmengine.jobs.side_by_side import Helper

_TICK_SECONDS = 0.2
_LISTING_SECONDS = 1.0
_CLOSING_SECONDS = 2.0


class Connection:
    """The driver's calls to one worker.

    Its futures give None if the worker is lost or refused meanwhile, and `close` ends their wait.
    """

    def __init__(self, client: Any, address: str, run: str) -> None:
        self.address = self.name = address
        self.resources = Resources(1, 0)  # what the worker may use, once it is open
        self.memory, self.fraction = 0, 0.0  # as last heard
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
        """Let the worker go. It then frees all that it holds for this run."""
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
        self.name = reply["name"]
        if reply["engine"] != engine_label():
            self.refusal = f"runs {reply['engine']}, and this is {engine_label()}"
            return
        self.resources = Resources(reply["threads"], reply["memory"], scratch=Path(reply["scratch"]))
        try:
            self._comm = await connect(self.address, **self._client.connection_args)
        except OSError as error:
            self.refusal = f"cannot be reached from this node at {self.address} ({error.__cause__ or error})"
            return
        await self._comm.write({"op": OPERATION, "run": self._run, "reply": False, "close": True})

    async def _ask(self, packed: bytes) -> Any:
        def note(busy: Busy) -> None:
            self.memory, self.fraction = busy.memory, busy.fraction

        async with self._turn:
            reply = await exchange(self._comm, packed, note)
        self.memory, self.fraction = reply.memory, 1.0
        if reply.error:
            raise reply.error
        return reply.answer

    async def _close(self) -> None:
        for task in self._waiting:
            task.cancel()
        if self._comm:
            self._comm.abort()


class WorkerPool:
    """One driver's connections to the workers of a scheduler.

    Work has no time limit. A worker is lost when its connection breaks or the scheduler gives up on it.
    """

    def __init__(self, address: str, report: Report) -> None:
        self.report = report
        self.run = uuid.uuid4().hex  # names this driver's blocks to the workers in the tree
        self._address = address
        self._patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._connections: dict[str, Connection] = {}
        self._listed_at = 0.0
        self.client = _join(address, self._patience)

    def usable(self) -> list[Connection]:
        """Every usable worker, newcomers included. Waits a limited time for the first."""
        deadline = None
        while not (ready := self._greet_newcomers()):
            if deadline is None:
                deadline = time.monotonic() + self._patience
                self.report(Message(f"Waiting up to {self._patience:g} s for a worker to join."))
            elif time.monotonic() > deadline:
                raise ResourceError(
                    f"the scheduler at {self._address} has had no workers for {self._patience:g} s"
                )
            time.sleep(_TICK_SECONDS)
        return ready

    def has_lost(self, connection: Connection) -> bool:
        self._keep_up()
        return connection.is_lost

    def gather(self, futures: Iterable[Future[Any]], tick: Callable[[], None] = lambda: None) -> list[Any]:
        """Wait for the workers' answers. Their memory is reported meanwhile, so that a stop can unwind this thread."""
        futures = list(futures)
        while True:
            done, pending = wait(futures, _TICK_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self._keep_up()
            if not pending:
                return [future.result() for future in futures]
            tick()

    def report_memory(self) -> None:
        if memory := {each.name: each.memory for each in self._connected() if each.memory}:
            self.report(Workers(memory))

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone, and the error that says so must get through
            wait([connection.close() for connection in self._connections.values()], _CLOSING_SECONDS)
        with suppress(Exception):
            self.client.close(_CLOSING_SECONDS)

    def _greet_newcomers(self) -> list[Connection]:
        """Returns the usable workers. Raises if there are only refused ones."""
        addresses = [address for address in self._list_workers() if address not in self._connections]
        new = {address: Connection(self.client, address, self.run) for address in addresses}
        self._connections |= new
        self.gather(connection.open() for connection in new.values())
        refused = [connection for connection in self._connections.values() if connection.refusal]
        if refused and not self._connected():
            others = f"; {len(refused) - 1} more refused" if len(refused) > 1 else ""
            raise ResourceError(f"worker {refused[0].name} is refused: it {refused[0].refusal}{others}")
        for each in refused:
            if each.address in new:
                self.report(Message(f"Worker {each.name} is refused: it {each.refusal}.", "warning"))
        return self._connected()

    def _connected(self) -> list[Connection]:
        return [each for _, each in sorted(self._connections.items()) if not (each.is_lost or each.refusal)]

    def _keep_up(self) -> None:
        if time.monotonic() > self._listed_at + _LISTING_SECONDS:
            self._list_workers()
            self.report_memory()

    def _list_workers(self) -> list[str]:
        """The addresses that the scheduler lists. Connections to any others are closed."""

        async def ask() -> list[str]:
            return list(await asyncio.wait_for(self.client.nthreads(), self._patience))

        try:
            present = in_background(self.client, ask()).result(2 * self._patience)
        except Exception as error:
            raise ResourceError(f"the scheduler at {self._address} was lost") from error
        self._listed_at = time.monotonic()
        for address, connection in list(self._connections.items()):
            if connection.is_lost or address not in present:
                self._connections.pop(address).close()
        return present


class RemoteHelpers:
    """Workers that each solve whole sweeps, where a tape is too short to be worth spreading over them."""

    def __init__(self, address: str, report: Report) -> None:
        self._address, self._report = address, report
        self._workers: WorkerPool | None = None

    def hire(self, threads: int, memory: float, most: int) -> list[Helper]:
        self._workers = workers = self._workers or WorkerPool(self._address, self._report)
        # Each executor is held to its worker, or Dask could give the work to one that was refused.
        return [
            Helper(
                workers.client.get_executor(workers=[each.address], pure=False),
                each.resources,
                partial(workers.has_lost, each),
            )
            for each in workers.usable()
            if each.resources.threads >= threads and each.resources.max_memory >= memory
        ][:most]

    def close(self) -> None:
        if self._workers:
            self._workers.close()


def in_background(client: Any, work: Coroutine[Any, Any, Any]) -> Future[Any]:
    """Run on the client's event loop, which has a thread of its own."""
    return asyncio.run_coroutine_threadsafe(work, client.loop.asyncio_loop)


def _join(address: str, seconds: float) -> Client:
    # Check what can be checked first: a client that fails half-way can stall the next when it is collected.
    try:
        get_address_host_port(address)
    except (ValueError, TypeError, NotImplementedError) as error:
        message = f"scheduler must be an address such as tcp://HOST:8786, not {address!r} ({error})"
        raise InputError(message, key="scheduler") from error
    try:
        Security().get_connection_args("client")
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Dask's TLS settings are wrong: {error}", key="scheduler") from error
    try:
        return Client(address, timeout=seconds, set_as_default=False, name="ccmtui")
    except Exception as error:
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise ResourceError(f"cannot join the Dask scheduler at {address}: {error}{cause}") from error
