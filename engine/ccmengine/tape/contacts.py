"""Contact terms: those that raise nothing and are linked to no flip, so that row I gains (f(I) - f(0)) W_0 c_I.

The change of f is split by read. A read's share is its own change, with the reads before it as in the model state.
"""

import numpy as np

from ccmengine.clusters import SITE, Catalogue, Clusters, Grid, Rules, placed
from ccmengine.core.arrays import Indices, Record, Vector
from ccmengine.kernels import ThreadPool, inlined, kernel, subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.couplings import add_coupling
from ccmengine.tape.format import Draft
from ccmengine.tape.moments import ZERO, moment
from ccmengine.tape.operators import READS, Moves
from ccmengine.tape.spectators import Walk, add_step


def contact_table(grid: Grid, clusters: Clusters, moves: Moves, pool: ThreadPool) -> Vector:
    """[cluster, column]: the sum of f(cluster) - f(0) over the column's terms."""
    table = np.zeros((len(clusters.start) - 1, len(moves.columns)))

    def fill(span: tuple[int, int]) -> None:
        some = clusters._replace(start=clusters.start[span[0] :])
        sum_contacts(grid, some, moves, np.zeros(len(grid.place), np.int32), table[slice(*span)])

    pool.map(fill, pool.ranges(0, len(table), 2000))
    return table


@inlined
def _share(moves: Moves, reader: Record, site: int, flips_at: Indices) -> float:
    reads, value = moves.reads[reader.term], moves.terms[reader.term].coefficient
    for read in range(READS):
        values, flips = moves.factors[reads[read, 1]], flips_at[site - reads[reader.read, 0] + reads[read, 0]]
        value *= values[flips * (read >= reader.read)] - values[0] * (read == reader.read)
    return value


@inlined
def add_flips(grid: Grid, flips_at: Indices, site: int, flips: int) -> None:
    """A unit counts the flips of all its levels."""
    flips_at[site] += flips
    step = grid.to_owner[grid.place[site, 0]]
    flips_at[site + step] += flips * (step != 0)


@kernel
def sum_contacts(grid: Grid, clusters: Clusters, moves: Moves, flips_at: Indices, table: Vector) -> None:
    for cluster in range(len(table)):
        begin, stop = clusters.start[cluster], clusters.start[cluster + 1]
        for position in range(begin, stop):
            add_flips(grid, flips_at, clusters.sites[position], clusters.flips[position])
        for flipped in clusters.sites[begin:stop]:
            to_owner = grid.to_owner[grid.place[flipped, 0]]
            for turn in range(2 if to_owner else 1):
                site = flipped + turn * to_owner
                basis = grid.place[site, 0]
                for reader in moves.readers[moves.readers_of[basis, 0] : moves.readers_of[basis, 1]]:
                    table[cluster, moves.terms[reader.term].column] += _share(moves, reader, site, flips_at)
        for position in range(begin, stop):
            add_flips(grid, flips_at, clusters.sites[position], -clusters.flips[position])


@subroutine
def add_contacts(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    index: int,
    core: Indices,
    copies: float,
    buffers: Buffers,
    walk: Walk,
    draft: Draft,
) -> None:
    """As a section's first step, for tapes on which W_0 changes with a term's place."""
    used = buffers.counts[0]
    walk.slots[0] = slot = used.slots
    used.slots += 1
    for position in range(len(core)):
        to_owner = grid.to_owner[grid.place[core[position, SITE], 0]]
        for turn in range(2 if to_owner else 1):
            site = core[position, SITE] + turn * to_owner
            basis = grid.place[site, 0]
            for reader in moves.readers[moves.readers_of[basis, 0] : moves.readers_of[basis, 1]]:
                value = copies * _share(moves, reader, site, buffers.flips_at)
                if value != 0.0:
                    move, origin = moves.moves[reader.move], site - moves.reads[reader.term, reader.read, 0]
                    lowered = moves.flips[move.lowered : move.stop]
                    operand = moment(grid, rules, catalogue, core, origin, lowered, 0, buffers, draft)
                    if operand != ZERO:
                        add_coupling(
                            draft, buffers.counts, slot, moves.terms[reader.term].part, operand, value
                        )
    row = placed(index, core[0, SITE])
    add_step(draft, buffers.counts, row, row, 1, walk.slots, 0, 1)  # level 1 of the stack is still zero
