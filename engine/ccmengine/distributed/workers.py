"""The workers of a scheduler, as they come and go."""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from ccmengine.core.errors import ResourceError
from ccmengine.core.events import Message, Report, Workers
from ccmengine.distributed.connection import Connection, in_background
from ccmengine.distributed.diagnosis import check_address, client_security, failure_to_join

_TICK_SECONDS = 0.2
_LISTING_SECONDS = 1.0
_CLOSING_SECONDS = 2.0


class WorkerPool:
    """Work has no time limit. A worker is lost when its connection breaks or the scheduler gives up on it."""

    def __init__(self, address: str, report: Report) -> None:
        self.report = report
        self.run = uuid.uuid4().hex  # names this driver's blocks to the workers in the tree
        self._address = address
        self._patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._connections: dict[str, Connection] = {}
        self._listed_at = 0.0
        check_address(address)
        security = client_security(address)
        try:
            self.client = Client(
                address, security=security, timeout=self._patience, set_as_default=False, name="ccmtui"
            )
        except Exception as error:
            raise failure_to_join(address, security, self._patience) from error

    def usable(self) -> list[Connection]:
        """Every usable worker, newcomers included. Waits a limited time for the first."""
        deadline = None
        while True:
            new = {
                a: Connection(self.client, a, self.run)
                for a in self._list_workers()
                if a not in self._connections
            }
            self._connections |= new
            self.gather([connection.open() for connection in new.values()])
            if ready := self._connected():
                for connection in new.values():
                    if connection.refusal:
                        self.report(
                            Message(
                                f"Worker {connection.name} is refused: it {connection.refusal}.", "warning"
                            )
                        )
                return ready
            if refused := [connection for connection in self._connections.values() if connection.refusal]:
                others = f"; {len(refused) - 1} more refused" if len(refused) > 1 else ""
                raise ResourceError(f"worker {refused[0].name} is refused: it {refused[0].refusal}{others}")
            if deadline is None:
                deadline = time.monotonic() + self._patience
                self.report(Message(f"Waiting up to {self._patience:g} s for a worker to join."))
            elif time.monotonic() > deadline:
                raise ResourceError(
                    f"the scheduler at {self._address} has had no workers for {self._patience:g} s"
                )
            time.sleep(_TICK_SECONDS)

    def gather(self, futures: Iterable[Future[Any]], tick: Callable[[], None] = lambda: None) -> list[Any]:
        """Wait for the workers' answers. Events are reported from this thread, so that a stop can unwind it."""
        futures = list(futures)
        while True:
            done, pending = wait(futures, _TICK_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if time.monotonic() > self._listed_at + _LISTING_SECONDS:
                self._list_workers()
                self.report_memory()
            if not pending:
                return [future.result() for future in futures]
            tick()
            for connection in self._connections.values():
                while connection.events:
                    self.report(connection.events.pop(0))

    def report_memory(self) -> None:
        if memory := {
            connection.name: connection.memory for connection in self._connected() if connection.memory
        }:
            self.report(Workers(memory))

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone, and the error that says so must get through
            wait([connection.close() for connection in self._connections.values()], _CLOSING_SECONDS)
        with suppress(Exception):
            self.client.close(_CLOSING_SECONDS)

    def _connected(self) -> list[Connection]:
        return [
            connection
            for _, connection in sorted(self._connections.items())
            if not (connection.is_lost or connection.refusal)
        ]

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
