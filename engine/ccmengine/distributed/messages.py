"""What a driver and a worker say to each other. Each request gets any number of Busy, then one Done."""

import pickle
from dataclasses import dataclass
from typing import Any

from distributed.protocol import to_serialize

from ccmengine.arrays import Vector
from ccmengine.clusters import Family
from ccmengine.events import Event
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
    """Its answer is the sum of `Blocks.run` over the worker's blocks of the tape."""

    tape: int
    loop: Loop
    vectors: tuple[Vector, Vector, Vector, Vector | None]  # weights, t, c, seeds


@dataclass(frozen=True)
class Release:
    tape: int


Request = Prepare | Build | Pass | Release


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


async def receive(comm: Any) -> Any:
    return pickle.loads((await comm.read())["packed"])
