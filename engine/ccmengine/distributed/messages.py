"""What a driver and a worker say to each other. Each request gets any number of Busy, then one Done."""

import pickle
from dataclasses import dataclass
from typing import Any

from distributed.protocol import to_serialize

from ccmengine.clusters import Family
from ccmengine.core.events import Event
from ccmengine.tape import Loop, Tables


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
    """Its answer is the sum of `Blocks.run` over the blocks of the worker and of those below it in the tree."""

    tape: int
    loop: Loop
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Release:
    tape: int


@dataclass(frozen=True)
class Ping:
    """Shows that the worker is alive, and how much memory it holds."""


Request = Prepare | Build | Pass | Release | Ping


@dataclass(frozen=True)
class Busy:
    memory: int
    fraction: float  # of a build
    event: Event | None


@dataclass(frozen=True)
class Done:
    memory: int
    answer: Any = None
    error: Exception | None = None


def pack(message: Request | Busy | Done) -> bytes:
    """Dask's own format can deliver arrays read-only or unaligned, for which kernels would be compiled anew."""
    return pickle.dumps(message, protocol=5)


async def send(comm: Any, packed: bytes) -> None:
    await comm.write({"packed": to_serialize(packed)})


async def receive_packed(comm: Any) -> bytes:
    return (await comm.read())["packed"]


def unpack(packed: bytes) -> Any:
    return pickle.loads(packed)


async def receive(comm: Any) -> Any:
    return unpack(await receive_packed(comm))
