"""Clusters whose amplitudes vary as a Bloch wave: a copy moved by R gains exp(i k . R).

A momentum breaks the point group, so the family lists every class of translates. The work is still done for only
one cluster of each orbit: the images of the vector and of k under the group ride along in lanes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ccmengine.clusters.catalogue import Catalogue
from ccmengine.clusters.configurations import Clusters, Rules
from ccmengine.clusters.family import Family, Images, images_in, make_family, positions_in
from ccmengine.clusters.grid import Grid
from ccmengine.clusters.keys import NO_SITE, difference, empty_sum, key_of, locate
from ccmengine.clusters.series import Range
from ccmengine.clusters.splits import COLUMNS, advance, anchor_of_rest, restart, unpack
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import Problem, Site, SymmetryOperation
from ccmengine.kernels.compiling import kernel
from ccmengine.kernels.numbers import add, aligned_zeros, as_numbers, get, put, zero
from ccmengine.kernels.threads import ThreadPool

# Takes tables [varying cluster, lane] and the waves [cell of the grid, lane], and gives such tables.
LaneWork = Callable[[list[Vector], Vector], Sequence[Vector]]
_ENTRIES_PER_PIECE = 30_000
_STRETCH = 256  # rows of a table, which stay in the cache while each lane goes over them


# A varying sub-cluster, its cell, and what is left, numbered as in BlochFamily.numbers.
_SPLIT = np.dtype([(name, np.uint32) for name in ("part", "cell", "rest")])


@dataclass(frozen=True)
class BlochFamily(Family):
    """The clusters of a Bloch wave. Its vectors have an entry for each `varying` one: of the excited charge, or all.

    Ground-state values stand in arrays that list the varying clusters and then the ground state's own family.
    `numbers` gives each cluster's place in those.

    If H is real and has an `inversion`, that and complex conjugation together keep k. Only vectors that they leave
    unchanged are then admitted, which halves the `operations`. The inversion's `images` come last.
    """

    varying: Indices = field(kw_only=True)
    numbers: Indices = field(kw_only=True)
    in_ground: Indices = field(kw_only=True)  # [varying cluster] 0 if it has no amplitude there
    operations: tuple[SymmetryOperation, ...] = field(kw_only=True)
    inversion: SymmetryOperation | None = field(kw_only=True)
    images: Images = field(kw_only=True)  # among the varying clusters
    search_bytes: float = field(kw_only=True)  # that an eigenvalue search will keep for each varying cluster

    @cached_property
    def leaders(self) -> Indices:
        """One varying cluster of each orbit."""
        return np.flatnonzero(self.core_weights[self.varying])

    def spread_values(self, ground: Vector) -> Vector:
        """A vector of the ground state, laid out as `numbers` says."""
        return np.concatenate([np.where(self.in_ground, ground[self.in_ground], 0), ground])

    def prepare_catalogue(self, pool: ThreadPool) -> Catalogue:
        if "catalogue" not in vars(self):
            self._retag(super().prepare_catalogue(pool))
        return self.catalogue

    def _retag(self, catalogue: Catalogue) -> Catalogue:
        """Give equal ground-state amplitudes one tag, whose lowest bit tells whether an amplitude varies."""
        multiples, clusters = np.divmod(catalogue.extensions["amplitude"], self.size)
        numbers = self.numbers[clusters]
        words = np.random.PCG64(0).random_raw((int(self.numbers.max()) + 1, self.most_flips))
        catalogue.extensions["tag"] = words[numbers, multiples] << 1 | (numbers < len(self.varying))
        return catalogue

    def in_lanes(
        self, phases: Vector, inputs: Sequence[Vector], values: np.dtype, work: LaneWork, pool: ThreadPool
    ) -> Vector:
        """The whole of a linear map, of which `work` does the part for one cluster of each orbit, times its size.

        `inputs` are [vector, varying cluster], and the result is [output, vector, varying cluster], in the
        precision of the ground state's `values`.
        """
        (targets, moves, _), count, (width, kind) = self.images, len(self.operations), bloch_lanes(values)
        rotations = np.array([operation.rotation for operation in self.operations])
        in_cells = np.exp(1j * (self.grid.place[:: len(self.problem.two_s), 1:] @ (phases @ rotations).T))
        waves = self.images.waves(phases).astype(kind)
        lanes = np.indices((len(inputs[0]), count)).reshape(2, -1)
        inputs = [np.ascontiguousarray(each, kind) for each in inputs]
        back = waves.conj() / (2 * count if self.inversion else count)
        pieces = pool.ranges(0, len(self.varying), _ENTRIES_PER_PIECE // width)
        result: Vector = np.zeros(0)
        for begin in range(0, lanes.shape[1], width):
            vectors, operations = lanes[:, begin : begin + width].copy()
            tables = [aligned_zeros((len(self.varying), width), kind) for _ in inputs]
            for source, table in zip(inputs, tables, strict=True):
                arrays = source, vectors, operations, targets, moves, waves, table
                pool.map(lambda piece, arrays=arrays: _spread(*piece, *arrays), pieces)  # type: ignore[misc]
            outputs = work(tables, np.ascontiguousarray(in_cells[:, np.resize(operations, width)], kind))
            result = result if begin else np.zeros((len(outputs), *inputs[0].shape), kind)
            for table, target in zip(outputs, result, strict=True):
                own = target[vectors[0] : vectors[-1] + 1]
                _collect_into(own, (table, vectors - vectors[0], operations, targets, moves, back), pool)
        if self.inversion:
            for vector in result.reshape(-1, result.shape[-1]):
                _add_inverted(targets[-1], moves[-1], waves, vector)
        return result


def make_bloch_family(
    problem: Problem,
    ground: Family,
    bonds: Iterable[tuple[Site, Site]],
    search_bytes: float,
    pool: ThreadPool,
) -> BlochFamily:
    """The Bloch family of a ground state. Every operation of the problem's group must keep its charges."""
    alone = replace(problem, symmetry=problem.symmetry[:1])
    family = make_family(alone, ground.truncation, bonds, excited=True, pool=pool)
    catalogue, in_ground = family.prepare_catalogue(pool), positions_in(ground, family, pool)
    varying = np.flatnonzero(family.is_excited)
    numbers = len(varying) + in_ground
    numbers[varying] = np.arange(len(varying))

    everything = images_in(family, family, np.arange(1, family.size), problem.symmetry, pool)
    orbits = np.bincount(everything.targets.min(axis=0), minlength=family.size)
    orbits[(numbers >= len(varying)) & (family.flip_counts >= family.flip_counts[varying[-1]])] = 0
    kept, inversion = _halved_group(problem)
    listed = np.ix_(np.array(kept if inversion is None else [*kept, inversion]), varying - 1)
    targets = numbers[everything.targets[listed]].astype(np.int32)
    result = BlochFamily(
        **{name: getattr(family, name) for name in Family.__dataclass_fields__ if name != "core_copies"},
        core_copies=orbits,
        search_bytes=search_bytes,
        varying=varying,
        numbers=numbers,
        in_ground=in_ground[varying],
        operations=tuple(problem.symmetry[number] for number in kept),
        inversion=None if inversion is None else problem.symmetry[inversion],
        images=Images(targets, everything.moves[listed], everything.cells),
    )
    vars(result)["catalogue"] = result._retag(catalogue)
    return result


class BlochSeries:
    """Products of a Bloch vector with a series of the ground state."""

    def __init__(self, family: BlochFamily, pool: ThreadPool) -> None:
        self._family, self._pool, self._rows = family, pool, family.leaders
        leaders, table = family.varying[self._rows], family.prepare_catalogue(pool).table
        self._orbits, self._start = family.core_weights[leaders], np.zeros(len(leaders) + 1, np.int64)
        self._splits = np.zeros(0, _SPLIT)

        def fill(piece: Range) -> None:
            rows = np.zeros((family.truncation.order, COLUMNS), np.int64)
            arrays = family.grid, family.rules, family.clusters, table, family.numbers, leaders
            _list_bloch_splits(*arrays, *piece, rows, self._start, self._splits)

        pool.map(fill, pool.ranges(0, len(leaders), 1000))
        self._start = np.cumsum(self._start)
        self._splits = np.empty(self._start[-1], _SPLIT)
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
                _multiply_bloch_transposed(*arrays, as_numbers(waves.conj()), *piece, as_numbers(own))
                return own

            if transposed:
                pool.total(pool.map(scatter, pieces))
            else:
                ends = as_numbers(waves), as_numbers(result)
                pool.map(lambda piece: _multiply_bloch(*arrays, ends[0], *piece, ends[1]), pieces)
            return [result]

        return family.in_lanes(-phases if transposed else phases, [x], y.dtype, work, pool)[0]


def bloch_lanes(values: np.dtype) -> tuple[int, np.dtype]:
    """The count and the type of the complex numbers that fill a cache line, in the precision of these values."""
    kind = np.result_type(values, np.complex64)
    return 64 // kind.itemsize, kind


def lanes_needed(problem: Problem) -> tuple[int, bool]:
    """How many real lanes one Bloch vector takes, and whether an inversion has halved that number."""
    kept, inversion = _halved_group(problem)
    return len(kept), inversion is not None


def _halved_group(problem: Problem) -> tuple[list[int], int | None]:
    """One of each two operations that differ by the inversion, and the inversion. Without one, all and None."""
    size = problem.dimension
    rotations = [np.array(operation.rotation)[:size, :size].ravel() for operation in problem.symmetry]
    for number, operation in enumerate(() if problem.is_complex else problem.symmetry):
        undoes_itself = all(
            operation.images[image.basis] == (basis, image.cell)
            for basis, image in enumerate(operation.images)
        )
        if undoes_itself and np.array_equal(rotations[number], -rotations[0]):
            return [n for n, entries in enumerate(rotations) if entries[entries != 0][0] > 0], number
    return list(range(len(rotations))), None


def _collect_into(target: Vector, arrays: tuple[Vector, ...], pool: ThreadPool) -> None:
    """Run `_collect` on several threads, each with its own copy of the target, as rows go all over it."""
    size, lanes = arrays[0].shape
    count = max(min(pool.width, lanes, size * lanes // _ENTRIES_PER_PIECE), 1)

    def collected(piece: int) -> Vector:
        own = np.zeros_like(target) if piece else target
        _collect(size * piece // count, size * (piece + 1) // count, own, *arrays)
        return own.reshape(-1)

    pool.total(pool.map(collected, range(count)))


@kernel
def _spread(
    begin: int,
    end: int,
    source: Vector,
    vectors: Indices,
    operations: Indices,
    targets: Indices,
    moves: Indices,
    waves: Vector,
    table: Vector,
) -> None:
    """Fill each lane of a table with the image of one vector under one operation."""
    for first in range(begin, end, _STRETCH):
        for lane in range(np.uint64(len(vectors))):
            vector, images, cells = source[vectors[lane]], targets[operations[lane]], moves[operations[lane]]
            for at in range(np.uint64(first), np.uint64(min(first + _STRETCH, end))):
                table[at, lane] = vector[np.uint32(images[at])] * waves[np.uint32(cells[at])]


@kernel
def _collect(
    begin: int,
    end: int,
    target: Vector,
    table: Vector,
    vectors: Indices,
    operations: Indices,
    targets: Indices,
    moves: Indices,
    waves: Vector,
) -> None:
    """Add each lane of a table back to its vector: the transpose of `_spread`."""
    for first in range(begin, end, _STRETCH):
        for lane in range(np.uint64(len(vectors))):
            vector, images, cells = target[vectors[lane]], targets[operations[lane]], moves[operations[lane]]
            for at in range(np.uint64(first), np.uint64(min(first + _STRETCH, end))):
                vector[np.uint32(images[at])] += table[at, lane] * waves[np.uint32(cells[at])]


@kernel
def _add_inverted(targets: Indices, moves: Indices, waves: Vector, vector: Vector) -> None:
    """Add to a vector the conjugate of its image under the inversion, which exchanges clusters in pairs."""
    for cluster in range(len(vector)):
        image = targets[cluster]
        if image >= cluster:
            own, other = vector[cluster], vector[image]
            vector[cluster] = own + (other * waves[moves[cluster]]).conjugate()
            vector[image] = other + (own * waves[moves[image]]).conjugate()


@kernel
def _list_bloch_splits(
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
def _multiply_bloch(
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
def _multiply_bloch_transposed(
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
