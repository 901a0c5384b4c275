"""An approximate Jacobian of the linked equations that is triangular, and so solved by substitution.

Its diagonal is each cluster's contact energy. Above it stand the terms that are linear in the amplitudes: those
that join a cluster to one with more flips or, for a hop, with as many. It halves the passes over the tape.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Clusters
from ccmengine.clusters.family import Family
from ccmengine.clusters.grid import NO_SITE, Grid, empty_sum, key_of, locate, placed, with_flips
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels.compiling import inlined, kernel
from ccmengine.kernels.numbers import add, as_numbers, get, put
from ccmengine.kernels.threads import ThreadPool
from ccmengine.tape.operators import READS, Moves
from ccmengine.tape.spectators import add_flips

_ENTRY = np.dtype([("row", np.uint32), ("part", np.uint32), ("value", np.float64)])
# Its row also has an anchor, which Bloch waves need. See `placed`.
_LISTED = np.dtype([("row", np.int64), ("column", np.uint32), ("part", np.uint32), ("value", np.float64)])
_COLUMNS_PER_PIECE = 2000
_LOOKED_BACK = 32  # entries; a row that comes twice in a column costs only time


class Triangle(NamedTuple):
    """Column i has entries[start[i]:start[i + 1]] above the diagonal. Each is multiplied by its part's weight."""

    start: Indices
    entries: Records


def triangle_of(terms: Records, size: int) -> Triangle:
    """From `linear_terms`, whose rows lose their anchors."""
    entries = np.empty(len(terms), _ENTRY)
    for name in _ENTRY.names or ():
        entries[name] = terms[name]
    counts = np.bincount(terms["column"], minlength=size)
    return Triangle(np.concatenate([[0], np.cumsum(counts)]).astype(np.uint64), entries)


def linear_terms(family: Family, moves: Moves, pool: ThreadPool) -> Records:
    """The entries above the diagonal, by ascending column."""
    arguments = family.grid, family.clusters, family.copies, family.catalogue.table, moves

    def within(columns: tuple[int, int]) -> Records:
        flips_at, entries = (
            np.zeros(len(family.grid.place), np.int32),
            np.empty(32 * _COLUMNS_PER_PIECE, _LISTED),
        )
        while (count := list_linear_terms(*arguments, *columns, flips_at, entries)) > len(entries):
            entries = np.empty(2 * count, _LISTED)
        return entries[:count].copy()

    return np.concatenate(pool.map(within, pool.ranges(1, family.size, _COLUMNS_PER_PIECE)))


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
    """Apply each move to the flips of each cluster. Returns the number of entries; more than fit if they do not."""
    count = 0
    for column in range(first, last):
        begin, stop = clusters.start[column], clusters.start[column + 1]
        sites, flips = clusters.sites[begin:stop], clusters.flips[begin:stop]
        total, opening = empty_sum(), count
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
                    if value:
                        place = placed(row, anchor), column, moves.terms[term].part
                        count = _enter(entries, opening, count, place, value)
                for at in range(move.raised, move.stop):
                    add_flips(grid, flips_at, origin + moves.flips[at].step, -1 if at < move.lowered else 1)
        for position in range(len(sites)):
            add_flips(grid, flips_at, sites[position], -flips[position])
    return count


@inlined
def _enter(entries: Records, opening: int, count: int, place: tuple[int, int, int], value: float) -> int:
    """Add to the column's entry for this row and part, or make one. Returns the new count."""
    if count >= len(entries):
        return count + 1
    for entry in entries[max(opening, count - _LOOKED_BACK) : count]:
        if entry.row == place[0] and entry.part == place[2]:
            entry.value += value
            return count
    entry = entries[count]
    entry.row, entry.column, entry.part, entry.value = place[0], place[1], place[2], value
    return count + 1


def solve_triangular(
    triangle: Triangle, weights: Vector, diagonal: Vector, transposed: bool, x: Vector
) -> None:
    """Replace x by the solution y of (diagonal + triangle) y = x, or of the transposed system.

    x must be complex if the weights or the diagonal are.
    """
    weights, inverse = (
        a.astype(x.dtype, order="C", casting="safe", copy=False) for a in (weights, 1 / diagonal)
    )
    substitute(triangle, as_numbers(-weights), as_numbers(inverse), transposed, as_numbers(x))


@kernel
def substitute(triangle: Triangle, weights: Records, inverse: Records, transposed: bool, x: Records) -> None:
    start, entries = triangle
    for turn in range(len(x)):
        column = np.uint64(turn if transposed else len(x) - 1 - turn)
        value, own = get(x, column), range(start[column], start[column + np.uint64(1)])
        if transposed:
            for at in own:
                value += entries[at].value * get(weights, entries[at].part) * get(x, entries[at].row)
        put(x, column, value := get(inverse, column) * value)
        if not transposed:
            for at in own:
                add(x, entries[at].row, entries[at].value * get(weights, entries[at].part) * value)
