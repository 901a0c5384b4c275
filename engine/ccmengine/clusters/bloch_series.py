"""Products of a Bloch vector with a series of the ground state."""

from itertools import pairwise

import numpy as np

from ccmengine.clusters.bloch import BlochFamily, bloch_lanes, compile_lanes
from ccmengine.clusters.configurations import Clusters, Rules
from ccmengine.clusters.grid import Grid
from ccmengine.clusters.keys import NO_SITE, difference, empty_sum, key_of, locate
from ccmengine.clusters.series import Range
from ccmengine.clusters.subclusters import COLUMNS, advance, anchor_of_rest, restart, unpack
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels import ThreadPool, add, aligned_zeros, as_numbers, get, kernel, put, zero

# A varying sub-cluster, its cell, and what is left, numbered as in BlochFamily.numbers.
BLOCH_SPLIT = np.dtype([(name, np.uint32) for name in ("part", "cell", "rest")])


class BlochSeries:
    def __init__(self, family: BlochFamily, pool: ThreadPool) -> None:
        self._family, self._pool, self._rows = family, pool, family.leaders
        leaders, table = family.varying[self._rows], family.prepare_catalogue(pool).table
        self._orbits, self._start = family.core_weights[leaders], np.zeros(len(leaders) + 1, np.int64)
        self._splits = np.zeros(0, BLOCH_SPLIT)

        def fill(piece: Range) -> None:
            rows = np.zeros((family.truncation.order, COLUMNS), np.int64)
            arrays = family.grid, family.rules, family.clusters, table, family.numbers, leaders
            list_bloch_splits(*arrays, *piece, rows, self._start, self._splits)

        pool.map(fill, pool.ranges(0, len(leaders), 1000))
        self._start = np.cumsum(self._start)
        self._splits = np.empty(self._start[-1], BLOCH_SPLIT)
        pool.map(fill, pool.ranges(0, len(leaders), 1000))

    def times(self, phases: Vector, x: Vector, y: Vector, *, transposed: bool = False) -> Vector:
        """x * y for vectors x of momentum `phases`, or the transposed map. y has been through `spread_values`."""
        family, pool = self._family, self._pool
        marks = np.linspace(0, self._start[-1], min(pool.width, pool.pieces_for(self._start[-1])) + 1)
        pieces = list(pairwise(np.searchsorted(self._start, marks).tolist()))

        def work(tables: list[Vector], waves: Vector) -> list[Vector]:
            arrays = self._rows, self._orbits, self._start, self._splits, as_numbers(y), as_numbers(tables[0])
            result = aligned_zeros(tables[0].shape, waves.dtype)

            def scatter(piece: Range) -> Vector:
                own = aligned_zeros(result.shape, waves.dtype) if piece[0] else result
                multiply_bloch_transposed(*arrays, as_numbers(waves.conj()), *piece, as_numbers(own))
                return own

            if transposed:
                pool.total(pool.map(scatter, pieces))
            else:
                ends = as_numbers(waves), as_numbers(result)
                pool.map(lambda piece: multiply_bloch(*arrays, ends[0], *piece, ends[1]), pieces)
            return [result]

        return family.in_lanes(-phases if transposed else phases, [x], y.dtype, work, pool)[0]


@kernel
def list_bloch_splits(
    grid: Grid,
    rules: Rules,
    clusters: Clusters,
    table: Records,
    numbers: Indices,
    leaders: Indices,
    begin: int,
    end: int,
    rows: Indices,
    start: Indices,
    splits: Records,
) -> None:
    """List the ways to split each varying cluster in two. If `splits` is empty, only count them into `start`."""
    tags = grid.tags
    for index in range(begin, end):
        first, last = clusters.start[leaders[index]], clusters.start[leaders[index] + 1]
        cluster = rows[: last - first]
        unpack(clusters.sites[first:last], clusters.flips[first:last], grid.place, rules.charges, cluster)
        count, whole, _ = restart(cluster, tags)
        part, charge, found = empty_sum(), 0, 0
        for _ in range(1, count):
            part, charge, anchor = advance(cluster, tags, part, charge)
            if rules.charge_mask and charge != rules.max_charge:
                continue
            if len(splits):
                split, other, rest = splits[start[index] + found], anchor_of_rest(cluster), 0
                if other != NO_SITE:
                    rest = table[locate(table, key_of(difference(whole, part), tags, other))].cluster
                split.part = numbers[table[locate(table, key_of(part, tags, anchor))].cluster]
                split.cell, split.rest = anchor // len(rules.two_s), numbers[rest]
            found += 1
        if not len(splits):
            start[index + 1] = found


@kernel
def multiply_bloch(
    rows: Indices,
    orbits: Vector,
    start: Indices,
    splits: Records,
    y: Records,
    x: Records,
    waves: Records,
    begin: int,
    end: int,
    result: Records,
) -> None:
    for index in range(begin, end):
        total = zero(x)
        for split in splits[start[index] : start[index + 1]]:
            total += get(y, split.rest) * (get(waves, split.cell) * get(x, split.part))
        put(result, rows[index], orbits[index] * total)


@kernel
def multiply_bloch_transposed(
    rows: Indices,
    orbits: Vector,
    start: Indices,
    splits: Records,
    y: Records,
    seeds: Records,
    waves: Records,
    begin: int,
    end: int,
    result: Records,
) -> None:
    for index in range(end - 1, begin - 1, -1):  # small terms first, or single precision would lose them
        seed = orbits[index] * get(seeds, rows[index])
        for split in splits[start[index] : start[index + 1]]:
            add(result, split.part, get(y, split.rest) * (get(waves, split.cell) * seed))


def compile_bloch_series(like: Vector) -> None:
    """Compile the products of Bloch waves for ground states with the number type of this example."""
    width, kind = bloch_lanes(like.dtype)
    compile_lanes(kind)
    none, lanes = np.zeros(0, np.int64), as_numbers(np.ones((1, width), kind))
    for product in (multiply_bloch, multiply_bloch_transposed):
        product(
            none, np.zeros(0), none, np.zeros(0, BLOCH_SPLIT), as_numbers(like), lanes, lanes, 0, 0, lanes
        )
