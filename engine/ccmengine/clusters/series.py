"""Products and exponentials of power series in z, cut off at the retained clusters.

A family holds every sub-cluster of its clusters, so (x * y)_I = sum over splits I = A + B of x_A y_B is exact.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Clusters, Rules, is_allowed
from ccmengine.clusters.family import Family
from ccmengine.clusters.grid import Grid
from ccmengine.clusters.keys import difference, empty_sum, key_of, locate
from ccmengine.clusters.subclusters import COLUMNS, advance, anchor_of_rest, restart, unpack
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels import ThreadPool, add, aligned_zeros, as_numbers, get, kernel, put

Range = tuple[int, int]
PRODUCT = np.dtype([("left", np.uint32), ("right", np.uint32)])


class Splits(NamedTuple):
    """pairs[start[I]:start[I + 1]] are the splits of I into two unlike, non-empty clusters, each once."""

    start: Indices
    pairs: Records
    halves: Indices  # the cluster A with I = A + A; 0 if there is none


def count_splits(family: Family) -> Indices:
    counts = np.zeros(family.size, np.int64)
    ways = np.zeros((2, 2 * int(family.flip_counts[-1] * np.abs(family.rules.charges).max()) + 1), np.int64)
    count_subclusters(family.grid, family.rules, family.clusters, ways, counts)
    return np.maximum(counts // 2 - 1, 0)


class Series:
    """Products of power series in the flips, cut off at the family's clusters.

    Its vectors are real or complex, and are laid out as [cluster] or [cluster, lane].
    """

    def __init__(self, family: Family, pool: ThreadPool) -> None:
        self.pool = pool
        self._flip_counts = family.flip_counts
        levels = (np.flatnonzero(np.diff(family.flip_counts, append=-1)) + 1).tolist()
        start = np.concatenate([[0], np.cumsum(count_splits(family))]).astype(np.uint64)
        self.splits = Splits(start, np.empty(start[-1], PRODUCT), np.zeros(family.size, np.uint32))
        table = family.prepare_catalogue(pool).table

        def fill(piece: Range) -> None:
            rows = np.zeros((family.truncation.order, COLUMNS), np.int64)
            list_splits(family.grid, family.rules, family.clusters, table, *piece, rows, self.splits)

        pool.map(fill, self._cut(1, family.size, 1 + len(self.splits.pairs) // 50_000))
        self._pieces = self._share_out(1, family.size)
        self._scattering_pieces = self._share_out(1, family.size, overhead=family.size)
        self._level_pieces = [self._share_out(*level) for level in pairwise(levels)]

    def exponentials(self, t: Vector) -> tuple[Vector, Vector]:
        """exp(S) and exp(-S), for S with coefficients t. t[0] is not read."""
        terms = _side_by_side((t.T * self._flip_counts).T, 0.0, 0.0, 0.0)
        terms[0] = 0.0
        numbers = _flat_numbers(terms)
        for pieces in self._level_pieces:
            self.pool.map(lambda piece: exponentiate(self.splits, *piece, self._flip_counts, numbers), pieces)
        terms[0] = 1.0
        return terms[:, 1].copy(), terms[:, 2].copy()

    def times(self, x: Vector, y: Vector) -> Vector:
        """x * y, where x[0] is taken as 0."""
        result, both = np.multiply(x, y[0], order="C"), _side_by_side(x, y)
        result[0] = both[0, 0] = 0.0
        arrays = _flat_numbers(both), as_numbers(result)
        self.pool.map(lambda piece: multiply(self.splits, *piece, *arrays), self._pieces)
        return result

    def times_transposed(self, seeds: Vector, y: Vector) -> Vector:
        """The gradient of seeds . (x * y) with respect to x."""
        seeds = np.ascontiguousarray(seeds, np.result_type(seeds, y))

        def scatter(piece: Range) -> Vector:
            both = _side_by_side(np.zeros_like(seeds), y)
            multiply_transposed(self.splits, *piece, as_numbers(seeds), _flat_numbers(both))
            return both[:, 0]

        result = self.pool.total([seeds * y[0], *self.pool.map(scatter, self._scattering_pieces)])
        result[0] = 0.0
        return result

    def _share_out(self, begin: int, end: int, overhead: int = 0) -> list[Range]:
        splits = float(self.splits.start[end] - self.splits.start[begin])
        return self._cut(begin, end, self.pool.pieces_for(splits, overhead))

    def _cut(self, begin: int, end: int, pieces: int) -> list[Range]:
        """Ranges of clusters with about equally many splits."""
        start = self.splits.start
        marks = np.linspace(start[begin], start[end], pieces + 1)[1:-1].astype(np.uint64)
        bounds = [int(begin), *np.clip(np.searchsorted(start, marks), begin, end).tolist(), int(end)]
        return list(pairwise(bounds))


def _side_by_side(first: Vector, *others: Vector | float) -> Vector:
    """[cluster, vector], so that one cache line serves all the vectors."""
    table = aligned_zeros((len(first), 1 + len(others), *first.shape[1:]), np.result_type(first, *others))
    for column, vector in enumerate((first, *others)):
        table[:, column] = vector
    return table


def _flat_numbers(table: Vector) -> Records:
    return as_numbers(table.reshape(-1, *table.shape[2:]))


@kernel
def count_subclusters(grid: Grid, rules: Rules, clusters: Clusters, ways: Indices, counts: Indices) -> None:
    """Count the sub-clusters that are retained along with their complement. ways[:, middle + q] has charge q."""
    width = ways.shape[1]
    middle = width // 2
    for cluster in range(1, len(counts)):
        for charge in range(width):
            ways[0, charge] = charge == middle
        total = now = 0
        for position in range(clusters.start[cluster], clusters.start[cluster + 1]):
            sign = rules.charges[grid.place[clusters.sites[position], 0]]
            total += sign * clusters.flips[position]
            for charge in range(width):
                ways[1 - now, charge] = 0
                for taken in range(clusters.flips[position] + 1):
                    if 0 <= charge - sign * taken < width:
                        ways[1 - now, charge] += ways[now, charge - sign * taken]
            now = 1 - now
        for charge in range(-middle, middle + 1):
            if is_allowed(rules, charge) and is_allowed(rules, total - charge):
                counts[cluster] += ways[now, middle + charge]


@kernel
def list_splits(
    grid: Grid,
    rules: Rules,
    clusters: Clusters,
    table: Records,
    begin: int,
    end: int,
    rows: Indices,
    splits: Splits,
) -> None:
    tags = grid.tags
    for index in range(begin, end):
        first, last = clusters.start[index], clusters.start[index + 1]
        cluster = rows[: last - first]
        unpack(clusters.sites[first:last], clusters.flips[first:last], grid.place, rules.charges, cluster)
        count, whole, whole_charge = restart(cluster, tags)
        part, charge, found = empty_sum(), 0, np.int64(splits.start[index])
        for number in range(1, (count + 1) // 2):
            part, charge, anchor = advance(cluster, tags, part, charge)
            if is_allowed(rules, charge) and is_allowed(rules, whole_charge - charge):
                rest_key = key_of(difference(whole, part), tags, anchor_of_rest(cluster))
                left = table[locate(table, key_of(part, tags, anchor))].cluster
                if 2 * number == count - 1:
                    splits.halves[index] = left
                else:
                    splits.pairs[found].left = left
                    splits.pairs[found].right = table[locate(table, rest_key)].cluster
                    found += 1


@kernel
def exponentiate(splits: Splits, begin: int, end: int, flip_counts: Indices, terms: Records) -> None:
    """|I| c_I = sum over splits of |A| t_A c_B. A cluster has four `terms`: |A| t_A, exp(S), exp(-S) and a spare."""
    for row in range(begin, end):
        half, own = 4 * splits.halves[row], get(terms, 4 * row)
        plus = own + get(terms, half) * get(terms, half + 1)
        minus = own + get(terms, half) * get(terms, half + 2)
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = 4 * splits.pairs[at].left, 4 * splits.pairs[at].right
            plus += get(terms, left) * get(terms, right + 1) + get(terms, right) * get(terms, left + 1)
            minus += get(terms, left) * get(terms, right + 2) + get(terms, right) * get(terms, left + 2)
        put(terms, 4 * row + 1, 1 / flip_counts[row] * plus)
        put(terms, 4 * row + 2, -1 / flip_counts[row] * minus)


@kernel
def multiply(splits: Splits, begin: int, end: int, both: Records, result: Records) -> None:
    """result_I += sum of x_A y_B over the splits into non-empty clusters; x and y alternate in `both`."""
    for row in range(begin, end):
        half = 2 * splits.halves[row]
        total = get(both, half) * get(both, half + 1)
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = 2 * splits.pairs[at].left, 2 * splits.pairs[at].right
            total += get(both, left) * get(both, right + 1) + get(both, right) * get(both, left + 1)
        add(result, row, total)


@kernel
def multiply_transposed(splits: Splits, begin: int, end: int, seeds: Records, both: Records) -> None:
    for row in range(begin, end):
        seed, half = get(seeds, row), 2 * splits.halves[row]
        add(both, half, seed * get(both, half + 1))
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = 2 * splits.pairs[at].left, 2 * splits.pairs[at].right
            add(both, left, seed * get(both, right + 1))
            add(both, right, seed * get(both, left + 1))


def compile_series(like: Vector) -> None:
    """Compile the products of series for the number type and the lanes of this example."""
    splits, one = (
        Splits(np.zeros(1, np.uint64), np.zeros(0, PRODUCT), np.zeros(0, np.uint32)),
        as_numbers(like),
    )
    exponentiate(splits, 0, 0, np.zeros(0, np.int64), one)
    multiply(splits, 0, 0, one, one)
    multiply_transposed(splits, 0, 0, one, one)
