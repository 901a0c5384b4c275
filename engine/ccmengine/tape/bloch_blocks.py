"""The blocks of a Bloch family on this machine, and passes over them."""

from collections.abc import Callable
from itertools import chain
from typing import Protocol

import numpy as np

from ccmengine.clusters import BlochFamily, Family
from ccmengine.core.arrays import Vector
from ccmengine.kernels import aligned_zeros, as_numbers
from ccmengine.tape.bloch_builder import BlochBuilder
from ccmengine.tape.bloch_passes import Changes, Values, bloch_adjoint, bloch_tangent
from ccmengine.tape.blocks import Blocks, BuiltBlocks, Loop, Piece
from ccmengine.tape.format import Segment
from ccmengine.tape.layout import Cores
from ccmengine.tape.operators import Moves


class BlochTape(Protocol):
    """What a `TapeMaker` gives for a Bloch family."""

    def run(
        self, loop: Loop, weights: Vector, t: Vector, c: Vector, phases: Vector, vectors: Vector
    ) -> Vector:
        """At the momentum whose products with the lattice vectors are `phases`.

        t and c are spread values, in either precision.
        "tangent" takes the changes of t and c as [2, vector, varying cluster], and gives those of the rows as
        [1, vector, varying cluster]. "adjoint" is its transpose. If the wave changes Sz, contacts are left out.
        """


class BlochBlocks(BuiltBlocks):
    _family: BlochFamily
    _WIDE_PIECES = 1

    def run(
        self, loop: Loop, weights: Vector, t: Vector, c: Vector, phases: Vector, vectors: Vector
    ) -> Vector:
        family, is_forward = self._family, loop == "tangent"
        ground, one_sided = [as_numbers(each) for each in (weights, t, c)], bool(family.rules.max_charge)

        def work(tables: list[Vector], waves: Vector) -> list[Vector]:
            both_waves = (waves, waves.conj()) if is_forward else (waves.conj(), waves)

            kind, count = waves.dtype, waves.shape[1]

            def pass_over(piece: Piece) -> list[Vector]:
                outputs = [aligned_zeros(tables[0].shape, kind) for _ in range(3 - len(tables))]
                room = self._scratch_for(np.dtype((kind, count + 1)), 2).reshape(-1).view(kind)
                lanes, single = np.split(room, [2 * self._longest * count])
                values = Values(*ground, *map(as_numbers, single.view(t.dtype).reshape(2, -1)))
                ends = [*tables, *outputs] if is_forward else [*outputs, *tables]
                changes = Changes(*map(as_numbers, (*ends, *lanes.reshape(2, -1, count), *both_waves)))
                for segment in self._segments(piece):
                    (bloch_tangent if is_forward else bloch_adjoint)(segment, one_sided, values, changes)
                return outputs

            width, pieces = self._pool.width, self._wide_pieces
            found = self._pool.map(
                pass_over, [[*chain(*pieces[n::width])] for n in range(len(pieces[:width]))]
            )
            return [self._pool.total(parts) for parts in zip(*found, strict=True)]

        return family.in_lanes(phases if is_forward else -phases, list(vectors), t.dtype, work, self._pool)

    def _builders(self, moves: Moves, blocks: list[Cores]) -> Callable[[], BlochBuilder]:
        return lambda: BlochBuilder(self._family, moves)

    def _room(self, segment: Segment) -> int:
        return max(int(segment.sections[name][1:].max()) for name in ("slots", "operands"))


def blocks_for(family: Family) -> type[Blocks | BlochBlocks]:
    return BlochBlocks if isinstance(family, BlochFamily) else Blocks
