"""Tapes whose blocks are on workers. The results of any sets of blocks add up, so a pass is a sum over them."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.errors import ResourceError
from ccmengine.core.events import Message, Report
from ccmengine.core.settings import Resources
from ccmengine.distributed.messages import FAN_OUT, Branches, Build, Pass, Prepare, Release, pack, total
from ccmengine.distributed.workers import Connection, WorkerPool, in_background
from ccmengine.tape.blocks import Loop, TapeSize
from ccmengine.tape.maker import LocalTapes, Progress, Tape
from ccmengine.tape.operators import Tables

# A block that exhausts a worker's memory would otherwise be handed on for ever.
MAX_LOSSES = 4
_MESSAGE_SECONDS = 30.0
# Breaks in a row with every worker alive. One may be chance; two mean that workers cannot reach each other.
_MAX_BREAKS = 2
_PING_SECONDS = 2.0


class RemoteTapes:
    """A `TapeMaker` whose tapes are on the workers, but for those too small to be worth sending."""

    def __init__(self, address: str, resources: Resources, report: Report) -> None:
        self.workers = WorkerPool(address, report)
        self.passes = _Passes(self.workers)
        self.families: Sequence[Family] = ()
        self._local = LocalTapes(resources)
        self.pool = self._local.pool
        self._tapes: list[RemoteTape] = []

    def reserve(self, families: Sequence[Family]) -> None:
        self._local.reserve(families)
        self.families = families

    def reserve_lanes(self, family: Family) -> bool:
        return False  # workers keep no room for them

    def searches_at_once(self, size: float) -> int:
        return 1  # workers make one pass at a time

    def tape(self, family: Family, tables: Tables, count: int, progress: Progress) -> Tape:
        if tables.is_diagonal:
            return self._local.tape(family, tables, count, progress)
        position = [known is family for known in self.families].index(True)
        count = min(max(count, len(self.workers.usable())), family.size)
        whole = Build(len(self._tapes) + 1, position, tables, tuple(range(count)), count)
        self._tapes.append(RemoteTape(self, whole, progress))
        return self._tapes[-1]

    def take_over(self, freed: int) -> None:
        self._local.take_over(freed)  # workers keep their catalogues, to rebuild the blocks of others

    def prepare(self, connections: Sequence[Connection]) -> None:
        if fresh := [connection for connection in connections if not connection.is_prepared]:
            # A copy leaves out the catalogue, which is far larger than the clusters it is made from.
            packed = pack(Prepare(tuple(replace(family) for family in self.families)))
            self.workers.gather(connection.ask(packed) for connection in fresh)
            for connection in fresh:
                connection.is_prepared = True

    def close(self) -> None:
        for tape in self._tapes:
            tape.close()
        self.passes.close()
        self.workers.close()
        self._local.close()


@dataclass(frozen=True)
class _Holding:
    """The blocks of a tape that one worker has."""

    numbers: tuple[int, ...] = ()
    size: TapeSize = field(default_factory=TapeSize)


class RemoteTape:
    """A `Tape` that rebuilds the blocks of lost workers on the others."""

    def __init__(self, maker: RemoteTapes, whole: Build, progress: Progress) -> None:
        self.size = TapeSize()
        self.holdings: dict[Connection, _Holding] = {}
        self._maker, self._workers, self._whole = maker, maker.workers, whole
        self._losses: Counter[int] = Counter()  # of each block, since the last whole pass
        self._complete(progress)

    def run(self, loop: Loop, *arguments: Any, **keywords: Any) -> Vector:
        packed = pack(Pass(self._whole.tape, loop, arguments, keywords))
        while (answer := self._maker.passes.run(list(self.holdings), packed)) is None:
            self._rebuild()
        self._losses.clear()
        return answer

    def close(self) -> None:
        for connection in self.holdings:
            connection.ask(pack(Release(self._whole.tape)))
        self.holdings.clear()

    def _complete(self, progress: Progress) -> None:
        while missing := self._missing():
            self._build(self._assign(missing), progress)
        self.size = sum((holding.size for holding in self.holdings.values()), TapeSize())
        progress(1.0)
        self._workers.report_memory()

    def _missing(self) -> list[int]:
        """The blocks that no worker holds, once the lost workers are struck off."""
        for connection in [connection for connection in self.holdings if connection.is_lost]:
            numbers = self.holdings.pop(connection).numbers
            self._losses.update(numbers)
            if max(self._losses.values()) >= MAX_LOSSES:
                raise ResourceError(
                    f"{MAX_LOSSES} workers in a row died on the same equations, most recently {connection.name}; "
                    "their logs should say why, and a lack of memory is the usual cause"
                )
            share = len(numbers) / self._whole.count
            text = f"Worker {connection.name} was lost; rebuilding {share:.0%} of the equations."
            self._workers.report(Message(text, "warning"))
        held = {number for holding in self.holdings.values() for number in holding.numbers}
        return [number for number in self._whole.numbers if number not in held]

    def _assign(self, numbers: Sequence[int]) -> dict[Connection, list[int]]:
        """Each block to the worker that then has the fewest per thread. Blocks are about equally large."""
        connections = self._workers.usable()
        held = Counter({connection: len(holding.numbers) for connection, holding in self.holdings.items()})
        assigned: dict[Connection, list[int]] = {}
        for number in numbers:
            chosen = min(connections, key=lambda each: (held[each] + 1) / each.resources.threads)
            assigned.setdefault(chosen, []).append(number)
            held[chosen] += 1
        return assigned

    def _build(self, assigned: dict[Connection, list[int]], progress: Progress) -> None:
        self._maker.prepare(list(assigned))
        asked = [each.ask(pack(replace(self._whole, numbers=tuple(own)))) for each, own in assigned.items()]

        def tick() -> None:
            built = sum(len(numbers) * connection.fraction for connection, numbers in assigned.items())
            progress(built / sum(map(len, assigned.values())))

        sizes = self._workers.gather(asked, tick)
        for (connection, numbers), size in zip(assigned.items(), sizes, strict=True):
            before = self.holdings.get(connection, _Holding())
            self.holdings[connection] = _Holding(
                (*before.numbers, *numbers), before.size + (size or TapeSize())
            )

    def _rebuild(self) -> None:
        """Build the lost blocks again. Progress is told in messages, since the phase is still the interrupted one."""
        told_at = time.monotonic()

        def progress(fraction: float) -> None:
            nonlocal told_at
            if time.monotonic() > told_at + _MESSAGE_SECONDS:
                told_at = time.monotonic()
                self._workers.report(Message(f"Rebuilding the lost equations: {fraction:.0%}."))

        self._complete(progress)
        self._workers.report(Message("The lost equations are rebuilt."))


class _Passes:
    """The driver's end of the trees that passes go through."""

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
        asked = in_background(client, self._trees[members].ask(packed))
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
