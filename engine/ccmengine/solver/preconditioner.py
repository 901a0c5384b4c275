"""An approximate Jacobian of the linked equations that is triangular, and so solved by substitution.

Its diagonal is each cluster's contact energy. Above it stand the terms that are linear in the amplitudes: those
that join a cluster to one with more flips or, for a hop, with as many. It halves the passes over the tape.
"""

import numpy as np

from ccmengine.clusters import NO_SITE, Clusters, Family, Grid, empty_sum, key_of, locate, placed, with_flips
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels import add, as_numbers, get, kernel
from ccmengine.tape import Moves

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("part", np.uint32), ("value", np.float64)])


def linear_terms(family: Family, moves: Moves, kind: np.dtype = ENTRY) -> Records:
    """The entries above the diagonal, by ascending column. A `kind` with a 64-bit row keeps its anchor too."""
    capacity, flips_at = 32 * family.size, np.zeros(len(family.grid.place), np.int32)
    while True:
        entries = np.empty(capacity, kind)
        arguments = family.grid, family.clusters, family.copies, family.catalogue.table, moves
        count = list_linear_terms(*arguments, flips_at, entries)
        if count <= capacity:
            return entries[:count].copy()
        capacity = count


@kernel
def list_linear_terms(
    grid: Grid,
    clusters: Clusters,
    copies: Indices,
    table: Records,
    moves: Moves,
    flips_at: Indices,
    entries: Records,
) -> int:
    """Apply each move to the flips of each cluster. Returns the number of entries, also if they do not fit."""
    count = 0
    for column in range(1, len(copies)):
        begin, stop = clusters.start[column], clusters.start[column + 1]
        sites, flips = clusters.sites[begin:stop], clusters.flips[begin:stop]
        total = empty_sum()
        for position in range(len(sites)):
            flips_at[sites[position]] = flips[position]
            total = with_flips(total, grid.tags, sites[position], flips[position])
        for site in sites:
            basis = grid.place[site, 0]
            for end in moves.ends[moves.ends_of[basis, 0] : moves.ends_of[basis, 2]]:
                move = moves.moves[end.move]
                first, second = (site + end.step, site) if end.is_second else (site, site + end.step)
                # A move is taken up at the first of its ends that lowers.
                if not (move.down1 and not move.down0 if end.is_second else move.down0):
                    continue
                if flips_at[first] < move.down0 or flips_at[second] < move.down1:
                    continue
                at_first, at_second = move.up0 - move.down0, move.up1 - move.down1
                anchor = min(first if move.up0 else NO_SITE, second if move.up1 else NO_SITE)
                for kept in sites:
                    if flips_at[kept] + at_first * (kept == first) + at_second * (kept == second):
                        anchor = min(anchor, kept)
                if anchor == NO_SITE:
                    continue
                changed = with_flips(
                    with_flips(total, grid.tags, first, at_first), grid.tags, second, at_second
                )
                row = table[locate(table, key_of(changed, grid.tags, anchor))].cluster
                if not 0 < row < column:
                    continue
                multiple = copies[column] / copies[row]
                for derivative in range(move.down0):
                    multiple *= flips_at[first] - derivative
                for derivative in range(move.down1):
                    multiple *= flips_at[second] - derivative
                for term in range(move.begin, move.end):
                    if count < len(entries):
                        entry, factors = entries[count], moves.factors[term]
                        entry.row, entry.column = placed(row, anchor), column
                        entry.part = moves.terms[term].part
                        factor = (
                            factors[0, flips_at[first] + at_first] * factors[1, flips_at[second] + at_second]
                        )
                        entry.value = multiple * factor * moves.terms[term].coefficient
                    count += 1
        for site in sites:
            flips_at[site] = 0
    return count


def solve_triangular(
    entries: Records, weights: Vector, diagonal: Vector, transposed: bool, x: Vector
) -> None:
    """Replace x by the solution y of (diagonal + entries) y = x, or of the transposed system.

    x must be complex if the weights or the diagonal are.
    """
    weights, inverse = (a.astype(x.dtype, order="C", casting="safe") for a in (weights, 1 / diagonal))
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
