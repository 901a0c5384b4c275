"""An approximate Jacobian of the linked equations that is triangular, and so solved by substitution.

Its diagonal is each cluster's contact energy. Above it stand the terms that are linear in the amplitudes: those
that join a cluster to one with more flips or, for a hop, with as many. It halves the passes over the tape.
"""

import numpy as np

from ccmengine.clusters import NO_SITE, Clusters, Family, Grid, empty_sum, key_of, locate, placed, with_flips
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels import ThreadPool, add, as_numbers, get, kernel
from ccmengine.tape import READS, Moves, add_flips

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("part", np.uint32), ("value", np.float64)])
_COLUMNS_PER_PIECE = 2000


def linear_terms(family: Family, moves: Moves, pool: ThreadPool, kind: np.dtype = ENTRY) -> Records:
    """The entries above the diagonal, by ascending column. A `kind` with a 64-bit row keeps its anchor too."""
    arguments = family.grid, family.clusters, family.copies, family.catalogue.table, moves

    def within(columns: tuple[int, int]) -> Records:
        flips_at, entries = (
            np.zeros(len(family.grid.place), np.int32),
            np.empty(32 * _COLUMNS_PER_PIECE, kind),
        )
        while (count := list_linear_terms(*arguments, *columns, flips_at, entries)) > len(entries):
            entries = np.empty(count, kind)
        return entries[:count].copy()

    return pool.joined(pool.map(within, pool.ranges(1, family.size, _COLUMNS_PER_PIECE)))


@kernel
def list_linear_terms(
    grid: Grid,
    clusters: Clusters,
    copies: Indices,
    table: Records,
    moves: Moves,
    first: int,
    last: int,
    flips_at: Indices,
    entries: Records,
) -> int:
    """Apply each move to the flips of each cluster. Returns the number of entries, also if they do not fit."""
    count = 0
    for column in range(first, last):
        begin, stop = clusters.start[column], clusters.start[column + 1]
        sites, flips = clusters.sites[begin:stop], clusters.flips[begin:stop]
        total = empty_sum()
        for position in range(len(sites)):
            add_flips(grid, flips_at, sites[position], flips[position])
            total = with_flips(total, grid.tags, sites[position], flips[position])
        for site in sites:
            basis = grid.place[site, 0]
            for number in moves.lowering[moves.lowering_of[basis, 0] : moves.lowering_of[basis, 1]]:
                move = moves.moves[number]
                origin, is_possible = site - moves.flips[move.lowered].step, True
                for at in range(move.lowered + 1, move.stop):
                    is_possible &= flips_at[origin + moves.flips[at].step] > 0
                if not is_possible:
                    continue
                changed, anchor, multiple = total, NO_SITE, 1.0
                for at in range(move.raised, move.stop):
                    here, change = origin + moves.flips[at].step, 1 if at < move.lowered else -1
                    anchor = min(anchor, here if change > 0 else NO_SITE)
                    multiple *= 1 if change > 0 else flips_at[here]
                    changed = with_flips(changed, grid.tags, here, change)
                    add_flips(grid, flips_at, here, change)
                for kept in sites:
                    anchor = min(anchor, kept if flips_at[kept] else NO_SITE)
                row = 0
                if multiple and anchor != NO_SITE:
                    row = table[locate(table, key_of(changed, grid.tags, anchor))].cluster
                for term in range(move.begin, move.end if 0 < row < column else move.begin):
                    value = multiple * copies[column] / copies[row] * moves.terms[term].coefficient
                    for read in range(READS):
                        step, values = moves.reads[term, read, 0], moves.factors[moves.reads[term, read, 1]]
                        value *= values[flips_at[origin + step]]
                    if count < len(entries):
                        entry = entries[count]
                        entry.row, entry.column = placed(row, anchor), column
                        entry.part, entry.value = moves.terms[term].part, value
                    count += value != 0
                for at in range(move.raised, move.stop):
                    add_flips(grid, flips_at, origin + moves.flips[at].step, -1 if at < move.lowered else 1)
        for position in range(len(sites)):
            add_flips(grid, flips_at, sites[position], -flips[position])
    return count


def solve_triangular(
    entries: Records, weights: Vector, diagonal: Vector, transposed: bool, x: Vector
) -> None:
    """Replace x by the solution y of (diagonal + entries) y = x, or of the transposed system.

    x must be complex if the weights or the diagonal are.
    """
    weights, inverse = (
        a.astype(x.dtype, order="C", casting="safe", copy=False) for a in (weights, 1 / diagonal)
    )
    x *= inverse
    substitute(entries, as_numbers(-weights), as_numbers(inverse), transposed, as_numbers(x))


def compile_triangular_solve(like: Vector) -> None:
    """Compile the preconditioner for the number type of this example."""
    solve_triangular(np.zeros(0, ENTRY), like, like, False, like.copy())


@kernel
def substitute(entries: Records, weights: Records, inverse: Records, transposed: bool, x: Records) -> None:
    for index in range(len(entries)):
        entry = entries[index if transposed else len(entries) - 1 - index]
        source, target = (entry.row, entry.column) if transposed else (entry.column, entry.row)
        add(x, target, entry.value * get(weights, entry.part) * get(inverse, target) * get(x, source))
