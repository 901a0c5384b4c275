"""Clusters whose amplitudes vary as a Bloch wave: a copy moved by R gains exp(i k . R).

A momentum breaks the point group, so the family lists every class of translates. The work is still done for only
one cluster of each orbit: the images of the vector and of k under the group ride along in lanes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.catalogue import Catalogue
from ccmengine.clusters.configurations import Clusters
from ccmengine.clusters.family import Family, Images, images_in, make_family, positions_in
from ccmengine.clusters.grid import NO_SITE, difference, empty_sum, key_of, locate
from ccmengine.clusters.series import Range
from ccmengine.clusters.splits import COLUMNS, FLIPS, advance, anchor_of_rest, tally, unpack
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import Problem, Site, SymmetryOperation
from ccmengine.kernels.compiling import kernel
from ccmengine.kernels.numbers import add, aligned_zeros, as_numbers, get, put, zero
from ccmengine.kernels.threads import ThreadPool, even_ranges

# Takes tables [varying cluster, lane] and the waves [cell of the grid, lane], and gives such tables.
LaneWork = Callable[[list[Vector], Vector], Sequence[Vector]]
_Lanes = tuple[Indices, Indices]  # the vector and the operation of each
_ENTRIES_PER_PIECE = 30_000
# A pass with many lanes costs little more than one with few, while its tables stay in the cache.
_WIDE, _WIDE_UP_TO = 16, {4: 20_000, 8: 250_000}  # varying clusters, by the lanes of a cache line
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

        `inputs` are [vector, varying cluster], and each vector has a row of `phases`. The result is
        [output, vector, varying cluster], in the precision of the ground state's `values`.
        """
        images, count, size = self.images, len(self.operations), len(self.varying)
        kind, (narrow, wide) = np.result_type(values, np.complex64), lane_widths(values, size)
        is_new = np.r_[True, np.diff(phases, axis=0).any(axis=1)]
        turned = phases @ np.array([operation.rotation for operation in self.operations])
        waves = images.waves(phases[is_new].T).T.astype(kind)[np.cumsum(is_new) - 1]
        left = np.indices((len(phases), count)).reshape(2, -1)
        inputs = [np.ascontiguousarray(each, kind) for each in inputs]
        back = waves.conj() / (2 * count if self.inversion else count)
        result: Vector = np.zeros(0)
        carried, cell_waves = np.zeros(0), np.zeros(0)  # the last pass's, which the next often shares
        while left.size:
            width = wide if left.shape[1] > narrow else narrow
            (vectors, operations), left = left[:, :width].copy(), left[:, width:]
            pieces = pool.ranges(0, size, _ENTRIES_PER_PIECE // width)
            shares = even_ranges(0, size, min(pool.width, width, size * width // _ENTRIES_PER_PIECE))
            own, lanes = slice(vectors[0], vectors[-1] + 1), (vectors - vectors[0], operations)
            tables = [aligned_zeros((size, width), kind) for _ in inputs]
            for source, table in zip(inputs, tables, strict=True):
                pool.map(partial(_move_lanes, table, lanes, images, waves[own], False, source[own]), pieces)
            if not np.array_equal(wanted := np.resize(turned[operations, vectors], (width, 3)), carried):
                carried, cell_waves = wanted, self._cell_waves(wanted, kind)
            outputs = work(tables, cell_waves)
            result = result if result.size else np.zeros((len(outputs), *inputs[0].shape), kind)
            for table, target in zip(outputs, result, strict=True):
                collect = partial(_move_lanes, table, lanes, images, back[own], True)
                _add_into(target[own], collect, shares, pool)
        if self.inversion:
            result += (result.take(images.targets[-1], axis=2) * waves.take(images.moves[-1], axis=1)).conj()
        return result

    def _cell_waves(self, phases: Vector, kind: np.dtype) -> Vector:
        """exp(i k . R) as [cell of the grid, wave]. The grid is a box, so each axis gives a factor."""
        axes = zip(self.grid.place[0, 1:], self.grid.place[-1, 1:] + 1, phases.T, strict=True)
        x, y, z = (np.exp(1j * np.arange(low, high)[:, None] * own) for low, high, own in axes)
        return ((x[:, None] * y).astype(kind)[:, :, None] * z.astype(kind)).reshape(-1, len(phases))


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


class _Splits(NamedTuple):
    """entries[start[i]:start[i + 1]] are the ways to split the i-th leader in two."""

    leaders: Indices  # among the varying clusters
    orbits: Vector  # their sizes
    start: Indices
    entries: Records


class BlochSeries:
    """Products of a Bloch vector with a series of the ground state."""

    def __init__(self, family: BlochFamily, pool: ThreadPool) -> None:
        self._family, self._pool = family, pool
        leaders, catalogue = family.varying[family.leaders], family.prepare_catalogue(pool)

        def fill(start: Indices, entries: Records, span: Range) -> None:
            rows = np.zeros((family.truncation.order, COLUMNS), np.int64)
            own = leaders[slice(*span)], start[span[0] :]
            _list_bloch_splits(catalogue, family.clusters, family.numbers, *own, rows, entries)

        counts, pieces = np.zeros(len(leaders) + 1, np.int64), pool.ranges(0, len(leaders), 1000)
        pool.map(partial(fill, counts, np.empty(0, _SPLIT)), pieces)
        start, entries = np.cumsum(counts), np.empty(counts.sum(), _SPLIT)
        pool.map(partial(fill, start, entries), pieces)
        self._splits = _Splits(family.leaders, family.core_weights[leaders], start, entries)

    def times(self, phases: Vector, x: Vector, y: Vector, *, transposed: bool = False) -> Vector:
        """x * y for vectors x, each at its `phases`, or the transposed map. y has been through `spread_values`."""
        pool, start = self._pool, self._splits.start
        marks = np.linspace(0, start[-1], min(pool.width, pool.pieces_for(start[-1])) + 1)
        pieces = list(pairwise(np.searchsorted(start, marks).tolist()))

        def work(tables: list[Vector], waves: Vector) -> list[Vector]:
            inputs = as_numbers(tables[0]), as_numbers(y), as_numbers(waves.conj() if transposed else waves)
            result = aligned_zeros(tables[0].shape, waves.dtype)

            def multiply(target: Vector, span: Range) -> None:
                _multiply_bloch(self._splits, *inputs, transposed, as_numbers(target), span)

            if transposed:
                _add_into(result, multiply, pieces, pool)
            else:
                pool.map(partial(multiply, result), pieces)
            return [result]

        return self._family.in_lanes(-phases if transposed else phases, [x], y.dtype, work, pool)[0]


def lane_widths(values: np.dtype, varying: float) -> tuple[int, int]:
    """How many complex numbers fill a cache line in the precision of these values, and the most that a pass carries."""
    narrow = 64 // np.result_type(values, np.complex64).itemsize
    return narrow, _WIDE if varying <= _WIDE_UP_TO[narrow] else narrow


def lanes_needed(problem: Problem) -> tuple[int, bool]:
    """How many real lanes one Bloch vector takes, and whether an inversion has halved that number."""
    kept, inversion = _halved_group(problem)
    return len(kept), inversion is not None


def with_inversion_alone(problem: Problem) -> Problem:
    """The problem with no symmetry but an inversion that makes its matrices real, if it has one."""
    inversion = _halved_group(problem)[1]
    return replace(problem, symmetry=tuple(problem.symmetry[n] for n in (0, inversion) if n is not None))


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


def _add_into(
    target: Vector, add_range: Callable[[Vector, Range], None], spans: list[Range], pool: ThreadPool
) -> None:
    """Do work that adds all over the target. Each range after the first adds into a target of its own."""

    def added(number: int) -> Vector:
        own = aligned_zeros(target.shape, target.dtype) if number else target
        add_range(own, spans[number])
        return own.reshape(-1)

    pool.total(pool.map(added, range(len(spans))))


@kernel
def _move_lanes(
    table: Vector, lanes: _Lanes, images: Images, waves: Vector, back: bool, vectors: Vector, span: Range
) -> None:
    """Fill each lane of a table with the image of one vector under one operation, or add it `back` to that vector."""
    for first in range(span[0], span[1], _STRETCH):
        for lane in range(np.uint64(len(lanes[0]))):
            vector, factors, operation = vectors[lanes[0][lane]], waves[lanes[0][lane]], lanes[1][lane]
            targets, moves = images.targets[operation], images.moves[operation]
            for at in range(np.uint64(first), np.uint64(min(first + _STRETCH, span[1]))):
                target, wave = np.uint32(targets[at]), factors[np.uint32(moves[at])]
                if back:
                    vector[target] += table[at, lane] * wave
                else:
                    table[at, lane] = vector[target] * wave


@kernel
def _list_bloch_splits(
    catalogue: Catalogue,
    clusters: Clusters,
    numbers: Indices,
    leaders: Indices,
    start: Indices,
    rows: Indices,
    splits: Records,
) -> None:
    """List the ways to split each varying cluster in two. If `splits` is empty, only count them into `start`."""
    tags, rules, table = catalogue.grid.tags, catalogue.rules, catalogue.table
    for index in range(len(leaders)):
        cluster = rows[: unpack(catalogue.grid, rules, clusters, leaders[index], rows)]
        last, whole, _ = tally(cluster, tags, FLIPS)
        part, charge, found = empty_sum(), 0, 0
        for _ in range(last):
            part, charge, anchor = advance(cluster, tags, part, charge)
            if charge & rules.charge_mask != rules.max_charge:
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
    splits: _Splits, x: Records, y: Records, waves: Records, transposed: bool, result: Records, span: Range
) -> None:
    for index in range(span[1] - 1, span[0] - 1, -1):  # small terms first, or single precision loses them
        row, entries = splits.leaders[index], splits.entries[splits.start[index] : splits.start[index + 1]]
        if transposed:
            seed = splits.orbits[index] * get(x, row)
            for split in entries:
                add(result, split.part, get(y, split.rest) * (get(waves, split.cell) * seed))
        else:
            total = zero(x)
            for split in entries:
                total += get(y, split.rest) * (get(waves, split.cell) * get(x, split.part))
            put(result, row, splits.orbits[index] * total)
