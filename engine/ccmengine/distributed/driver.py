"""The driver's side of a cluster: its workers as they come and go, and the tapes whose blocks they hold.

The results of any sets of blocks add up, so a pass is a sum over the workers.
"""

import asyncio
import itertools
import time
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import connect
from distributed.comm.addressing import get_address_host_port

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.errors import InputError, ResourceError
from ccmengine.core.events import Message, Report, Workers
from ccmengine.core.settings import Resources
from ccmengine.distributed.messages import (
    FAN_OUT,
    OPERATION,
    Branches,
    Busy,
    engine_label,
    exchange,
    greet,
    pack,
    total,
)
from ccmengine.jobs.side_by_side import Helper
from ccmengine.tape.blocks import Loop, TapeSize
from ccmengine.tape.maker import Progress, Tape, TapeMaker
from ccmengine.tape.operators import Tables

_TICK_SECONDS = 0.2
_LISTING_SECONDS = 1.0
_CLOSING_SECONDS = 2.0
# A block that exhausts a worker's memory would otherwise be handed on for ever.
MAX_LOSSES = 4
# Breaks in a row with every worker alive. One may be chance; two mean that workers cannot reach each other.
_MAX_BREAKS = 2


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
        return _in_background(self._client, self._unless_closed(self._open()))

    def ask(self, packed: bytes) -> Future[Any]:
        self.fraction = 0.0
        return _in_background(self._client, self._unless_closed(self._ask(packed)))

    def close(self) -> Future[None]:
        """Let the worker go. It then frees all that it holds for this run."""
        self.is_lost = True
        return _in_background(self._client, self._close())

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
                problem = f"has had no workers for {self._patience:g} s"
                raise ResourceError(f"the scheduler at {self._address} {problem}")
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
            present = _in_background(self.client, ask()).result(2 * self._patience)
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


def _in_background(client: Any, work: Coroutine[Any, Any, Any]) -> Future[Any]:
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


class RemoteTapes(TapeMaker):
    """A `TapeMaker` whose tapes are on the workers, but for those too small to be worth sending."""

    def __init__(self, address: str, resources: Resources, report: Report) -> None:
        self.workers = WorkerPool(address, report)
        self.passes = _Passes(self.workers)
        self.families: Sequence[Family] = ()
        self._numbers = itertools.count()
        super().__init__(resources)

    def reserve(self, families: Sequence[Family]) -> None:
        super().reserve(families)
        self.families = families

    def reserve_lanes(self, family: Family) -> bool:
        return False  # workers keep no room for them

    def passes_at_once(self) -> int:
        return 1  # workers make one pass at a time

    def tape(self, family: Family, tables: Tables, count: int, progress: Progress) -> Tape:
        if tables.is_diagonal:
            return super().tape(family, tables, count, progress)
        position = [known is family for known in self.families].index(True)
        count = min(max(count, len(self.workers.usable())), family.size)
        return RemoteTape(self, next(self._numbers), (position, tables, count), range(count), progress)

    def prepare(self, connections: Sequence[Connection]) -> None:
        if fresh := [connection for connection in connections if not connection.is_prepared]:
            # A copy leaves out the catalogue, which is far larger than the clusters it is made from.
            packed = pack(methodcaller("prepare", tuple(replace(family) for family in self.families)))
            self.workers.gather(connection.ask(packed) for connection in fresh)
            for connection in fresh:
                connection.is_prepared = True

    def close(self) -> None:
        self.passes.close()
        self.workers.close()  # which frees their blocks
        super().close()


class RemoteTape:
    """A `Tape` that rebuilds the blocks of lost workers on the others. `contents` are for `WorkerTapes.build`."""

    def __init__(
        self, maker: RemoteTapes, key: int, contents: tuple[Any, ...], numbers: range, progress: Progress
    ) -> None:
        self.holdings: dict[Connection, list[int]] = {}  # the numbers of each worker's blocks
        self.sizes: dict[Connection, TapeSize] = {}
        self._maker, self._workers = maker, maker.workers
        self._key, self._contents, self._numbers = key, contents, numbers
        self._losses: Counter[int] = Counter()  # of each block, since the last whole pass
        self._complete(progress)

    def run(self, loop: Loop, *arguments: Any, **keywords: Any) -> Vector:
        packed = pack(methodcaller("run", self._key, loop, *arguments, **keywords))
        while (answer := self._maker.passes.run(tuple(self.holdings), packed)) is None:
            self._complete(lambda fraction: None)  # the phase is still the interrupted one
            self._workers.report(Message("The lost equations are rebuilt."))
        self._losses.clear()
        return answer

    def _complete(self, progress: Progress) -> None:
        while missing := self._missing():
            self._build(self._assign(missing), progress)
        self.size = sum((self.sizes[connection] for connection in self.holdings), TapeSize())
        progress(1.0)
        self._workers.report_memory()

    def _missing(self) -> list[int]:
        """The blocks that no worker holds, once the lost workers are struck off."""
        for connection in [connection for connection in self.holdings if connection.is_lost]:
            numbers = self.holdings.pop(connection)
            self._losses.update(numbers)
            if max(self._losses.values()) >= MAX_LOSSES:
                raise ResourceError(
                    f"{MAX_LOSSES} workers in a row died on the same equations, most recently {connection.name}; "
                    "their logs should say why, and a lack of memory is the usual cause"
                )
            share = len(numbers) / len(self._numbers)
            text = f"Worker {connection.name} was lost; rebuilding {share:.0%} of the equations."
            self._workers.report(Message(text, "warning"))
        held = {number for numbers in self.holdings.values() for number in numbers}
        return [number for number in self._numbers if number not in held]

    def _assign(self, numbers: Sequence[int]) -> dict[Connection, list[int]]:
        """Each block to the worker that then has the fewest per thread. Blocks are about equally large."""
        connections = self._workers.usable()
        held = Counter({connection: len(own) for connection, own in self.holdings.items()})
        assigned: dict[Connection, list[int]] = {}
        for number in numbers:
            chosen = min(connections, key=lambda each: (held[each] + 1) / each.resources.threads)
            assigned.setdefault(chosen, []).append(number)
            held[chosen] += 1
        return assigned

    def _build(self, assigned: dict[Connection, list[int]], progress: Progress) -> None:
        self._maker.prepare(list(assigned))
        build = partial(methodcaller, "build", self._key, *self._contents)
        asked = [connection.ask(pack(build(numbers))) for connection, numbers in assigned.items()]

        def tick() -> None:
            built = sum(len(numbers) * connection.fraction for connection, numbers in assigned.items())
            progress(built / sum(map(len, assigned.values())))

        self.sizes.update(zip(assigned, self._workers.gather(asked, tick), strict=True))
        for connection, numbers in assigned.items():
            self.holdings.setdefault(connection, []).extend(numbers)


class _Passes:
    """The driver's end of the trees that passes go through."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._trees: dict[tuple[Connection, ...], Branches] = {}  # tapes may be on different workers
        self._is_direct, self._breaks = False, 0

    def run(self, members: tuple[Connection, ...], packed: bytes) -> Any:
        """The sum of the members' answers, or None if one of them is lost."""
        while not any(member.is_lost for member in members):
            try:
                answer, error = self._through_tree(members, packed)
            except OSError as cause:
                self.close()
                self._workers.gather(member.ask(pack(None)) for member in members)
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

        asked = _in_background(client, self._trees[members].ask(packed))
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
