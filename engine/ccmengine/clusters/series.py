"""Products and exponentials of power series in z, cut off at the retained clusters.

A family holds every sub-cluster of its clusters, so (x * y)_I = sum over splits I = A + B of x_A y_B is exact.
"""

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.catalogue import Catalogue
from ccmengine.clusters.configurations import Clusters, Rules, is_allowed
from ccmengine.clusters.family import Family
from ccmengine.clusters.grid import Grid, locate
from ccmengine.clusters.splits import BATCH, COLUMNS, LOOKUP, next_splits, unpack
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.kernels.compiling import kernel
from ccmengine.kernels.numbers import add, aligned_empty, aligned_zeros, as_numbers, get, put
from ccmengine.kernels.threads import ThreadPool

Range = tuple[int, int]
PRODUCT = np.dtype([("left", np.uint32), ("right", np.uint32)])
_CLUSTERS_PER_PIECE = 2000


class _Splits(NamedTuple):
    """pairs[start[I]:start[I + 1]] are the splits of I into two unlike, non-empty clusters, each once."""

    start: Indices
    pairs: Records
    halves: Indices  # the cluster A with I = A + A; 0 if there is none


def count_splits(family: Family, pool: ThreadPool) -> Indices:
    """For each cluster, its number of splits into two unlike, non-empty clusters."""
    counts = np.zeros(family.size, np.int64)
    width = 2 * int(family.flip_counts[-1] * np.abs(family.rules.charges).max()) + 1

    def count(piece: Range) -> None:
        ways = np.zeros((2, width), np.int64)
        _count_subclusters(family.grid, family.rules, family.clusters, piece, ways, counts)

    pool.map(count, pool.ranges(1, family.size, _CLUSTERS_PER_PIECE))
    return np.maximum(counts // 2 - 1, 0)


class Series:
    """Products of power series in the flips, cut off at the family's clusters.

    Its vectors are real or complex, and are laid out as [cluster] or [cluster, lane].
    """

    def __init__(self, family: Family, pool: ThreadPool) -> None:
        self.pool = pool
        self._flip_counts = family.flip_counts
        levels = (np.flatnonzero(np.diff(family.flip_counts, append=-1)) + 1).tolist()
        start = np.concatenate([[0], np.cumsum(count_splits(family, pool))]).astype(np.uint64)
        self.splits = _Splits(start, np.empty(start[-1], PRODUCT), np.zeros(family.size, np.uint32))
        catalogue = family.prepare_catalogue(pool)

        def fill(piece: Range) -> None:
            rows = np.zeros((family.truncation.order, COLUMNS), np.int64)
            _list_splits(catalogue, family.clusters, piece, rows, np.zeros(BATCH, LOOKUP), self.splits)

        pool.map(fill, self._cut(1, family.size, 1 + len(self.splits.pairs) // 50_000))
        self._levels, self._pieces = levels, dict[tuple[int, int, int, int], list[Range]]()

    def exponentials(self, t: Vector) -> tuple[Vector, Vector]:
        """exp(S) and exp(-S), for S with coefficients t. t[0] is not read."""
        counted, plus, minus = (aligned_empty(t.shape, t.dtype) for _ in range(3))
        plus[0] = minus[0] = 1.0
        arrays = self._flip_counts, *map(as_numbers, (np.ascontiguousarray(t), counted, plus, minus))
        for level in pairwise(self._levels):
            pieces = self._share_out(*level, t)
            self.pool.map(lambda piece: _exponentiate(self.splits, piece, *arrays), pieces)
        return plus, minus

    def times(self, x: Vector, y: Vector) -> Vector:
        """x * y, where x[0] is taken as 0."""
        x, y, result = _with_result(x, y)
        arrays = as_numbers(x), as_numbers(y), as_numbers(result)
        self.pool.map(lambda piece: _multiply(self.splits, piece, *arrays), self._share_out(1, len(x), x))
        return result

    def times_transposed(self, seeds: Vector, y: Vector) -> Vector:
        """The gradient of seeds . (x * y) with respect to x."""
        seeds, y, result = _with_result(seeds, y)

        def scatter(piece: Range) -> Vector:
            """The parts of a cluster have fewer flips, so they come before its level."""
            level = self._levels[max(bisect_left(self._levels, piece[1]) - 1, 0)]
            parts = aligned_zeros((level, *y.shape[1:]), y.dtype)
            _multiply_transposed(self.splits, piece, *map(as_numbers, (seeds, y, parts, result)))
            return parts

        return self.pool.total([result, *self.pool.map(scatter, self._share_out(1, len(y), y, len(y)))])

    def _share_out(self, begin: int, end: int, like: Vector, overhead: int = 0) -> list[Range]:
        """Cut the clusters begin:end into pieces for the threads, for vectors like this one."""
        cost = 1 + like[0].nbytes // 32  # of a split, in those of one lane
        if (key := (begin, end, cost, overhead)) not in self._pieces:
            splits = float(self.splits.start[end] - self.splits.start[begin])
            self._pieces[key] = self._cut(begin, end, self.pool.pieces_for(cost * splits, cost * overhead))
        return self._pieces[key]

    def _cut(self, begin: int, end: int, pieces: int) -> list[Range]:
        """Ranges of clusters with about equally many splits."""
        start = self.splits.start
        marks = np.linspace(start[begin], start[end], pieces + 1)[1:-1].astype(np.uint64)
        bounds = [int(begin), *np.clip(np.searchsorted(start, marks), begin, end).tolist(), int(end)]
        return list(pairwise(bounds))


def _with_result(x: Vector, y: Vector) -> tuple[Vector, Vector, Vector]:
    """x and y in one type of number, and room for their product, which has 0 in entry 0."""
    result = aligned_empty(x.shape, kind := np.result_type(x, y))
    result[0] = 0.0
    return np.ascontiguousarray(x, kind), np.ascontiguousarray(y, kind), result


@kernel
def _count_subclusters(
    grid: Grid, rules: Rules, clusters: Clusters, span: Range, ways: Indices, counts: Indices
) -> None:
    """Count the sub-clusters that are retained along with their complement. ways[:, middle + q] has charge q."""
    width = ways.shape[1]
    middle = width // 2
    for cluster in range(span[0], span[1]):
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
def _list_splits(
    catalogue: Catalogue, clusters: Clusters, span: Range, rows: Indices, batch: Records, splits: _Splits
) -> None:
    grid, rules, table = catalogue.grid, catalogue.rules, catalogue.table
    for index in range(span[0], span[1]):
        cluster, found = rows[: unpack(grid, rules, clusters, index, rows)], splits.start[index]
        waiting = BATCH
        while waiting == BATCH:
            waiting = next_splits(cluster, grid.tags, rules, False, table, batch)
            for at in range(0, waiting, 2):
                one, other = batch[np.uint64(at)], batch[np.uint64(at + 1)]
                left = table[locate(table, (one.low, one.high))].cluster
                if one.is_half:
                    splits.halves[index] = left
                else:
                    pair = splits.pairs[found]
                    pair.left, pair.right = left, table[locate(table, (other.low, other.high))].cluster
                    found += np.uint64(1)


@kernel
def _exponentiate(
    splits: _Splits, span: Range, flips: Indices, t: Records, counted: Records, c: Records, inverse: Records
) -> None:
    """|I| c_I = sum over splits of |A| t_A c_B, and likewise for the inverse. `counted` takes each |A| t_A."""
    for row in range(span[0], span[1]):
        put(counted, row, 1.0 * flips[row] * get(t, row))
        plus, minus = get(counted, row), get(counted, row)
        half = splits.halves[row]
        if half:
            plus += get(counted, half) * get(c, half)
            minus += get(counted, half) * get(inverse, half)
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = splits.pairs[at].left, splits.pairs[at].right
            plus += get(counted, left) * get(c, right) + get(counted, right) * get(c, left)
            minus += get(counted, left) * get(inverse, right) + get(counted, right) * get(inverse, left)
        put(c, row, 1 / flips[row] * plus)
        put(inverse, row, -1 / flips[row] * minus)


@kernel
def _multiply(splits: _Splits, span: Range, x: Records, y: Records, result: Records) -> None:
    for row in range(span[0], span[1]):
        total = get(x, row) * get(y, 0)
        half = splits.halves[row]
        if half:
            total += get(x, half) * get(y, half)
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = splits.pairs[at].left, splits.pairs[at].right
            total += get(x, left) * get(y, right) + get(x, right) * get(y, left)
        put(result, row, total)


@kernel
def _multiply_transposed(
    splits: _Splits, span: Range, seeds: Records, y: Records, parts: Records, wholes: Records
) -> None:
    """Write each row's own term to `wholes`, and add those of its splits to `parts`."""
    for row in range(span[0], span[1]):
        seed = get(seeds, row)
        put(wholes, row, seed * get(y, 0))
        half = splits.halves[row]
        if half:
            add(parts, half, seed * get(y, half))
        for at in range(splits.start[row], splits.start[row + 1]):
            left, right = splits.pairs[at].left, splits.pairs[at].right
            add(parts, left, seed * get(y, right))
            add(parts, right, seed * get(y, left))
