"""Clusters whose amplitudes vary as a Bloch wave: a copy moved by R gains exp(i k . R).

A momentum breaks the point group, so the family lists every class of translates. The work is still done for only
one cluster of each orbit: the images of the vector and of k under the group ride along in lanes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ccmengine.clusters.catalogue import Catalogue
from ccmengine.clusters.family import Family, make_family, positions_in
from ccmengine.clusters.images import Images, images_in
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem, Site, SymmetryOperation
from ccmengine.kernels import ThreadPool, aligned_zeros, kernel

# Takes tables [varying cluster, lane] and the waves [cell of the grid, lane], and gives such tables.
LaneWork = Callable[[list[Vector], Vector], Sequence[Vector]]
_ENTRIES_PER_COLLECTOR = 30_000
_STRETCH = 256  # rows of a table, which stay in the cache while each lane goes over them


def bloch_lanes(values: np.dtype) -> tuple[int, np.dtype]:
    """The count and the type of the complex numbers that fill a cache line, in the precision of these values."""
    kind = np.result_type(values, np.complex64)
    return 64 // kind.itemsize, kind


@dataclass(frozen=True)
class BlochFamily(Family):
    """A Bloch vector has an entry for each of the `varying` clusters: those of the excited charge, or all.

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
        return np.concatenate([np.where(self.in_ground, ground[self.in_ground], 0), ground])

    def prepare_catalogue(self, pool: ThreadPool) -> Catalogue:
        if "catalogue" not in vars(self):
            self.retag(super().prepare_catalogue(pool))
        return self.catalogue

    def retag(self, catalogue: Catalogue) -> None:
        """Equal ground-state amplitudes get one tag, and the lowest bit tells whether an amplitude varies."""
        multiples, clusters = np.divmod(catalogue.extensions["amplitude"], self.size)
        numbers = self.numbers[clusters]
        words = np.random.PCG64(0).random_raw((int(self.numbers.max()) + 1, self.most_flips))
        catalogue.extensions["tag"] = words[numbers, multiples] << 1 | (numbers < len(self.varying))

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
        waves, lanes = (
            self.images.waves(phases).astype(kind),
            np.indices((len(inputs[0]), count)).reshape(2, -1),
        )
        inputs = [np.ascontiguousarray(each, kind) for each in inputs]
        back = waves.conj() / (2 * count if self.inversion else count)
        result: Vector = np.zeros(0)
        for begin in range(0, lanes.shape[1], width):
            vectors, operations = lanes[:, begin : begin + width].copy()
            tables = [aligned_zeros((len(self.varying), width), kind) for _ in inputs]
            for source, table in zip(inputs, tables, strict=True):
                arrays = source, vectors, operations, targets, moves, waves, table
                pool.by_rows(table, partial(_spread_rows, arrays))
            outputs = work(tables, np.ascontiguousarray(in_cells[:, np.resize(operations, width)], kind))
            result = result if begin else np.zeros((len(outputs), *inputs[0].shape), kind)
            for table, target in zip(outputs, result, strict=True):
                own = target[vectors[0] : vectors[-1] + 1]
                _collect_into(own, (table, vectors - vectors[0], operations, targets, moves, back), pool)
        if self.inversion:
            for vector in result.reshape(-1, result.shape[-1]):
                add_inverted(targets[-1], moves[-1], waves, vector)
        return result


def _spread_rows(arrays: tuple[Vector, ...], rows: slice) -> None:
    spread(rows.start, rows.stop, *arrays)


def _collect_into(target: Vector, arrays: tuple[Vector, ...], pool: ThreadPool) -> None:
    """Rows go all over the target, so each thread has a copy. More threads than lanes would mostly add those up."""
    size, lanes = arrays[0].shape
    count = max(min(pool.width, lanes, size * lanes // _ENTRIES_PER_COLLECTOR), 1)

    def collected(piece: int) -> Vector:
        own = np.zeros_like(target) if piece else target
        collect(size * piece // count, size * (piece + 1) // count, own, *arrays)
        return own.reshape(-1)

    pool.total(pool.map(collected, range(count)))


def make_bloch_family(
    problem: Problem,
    ground: Family,
    bonds: Iterable[tuple[Site, Site]],
    search_bytes: float,
    pool: ThreadPool,
) -> BlochFamily:
    """Every operation of the problem's group must keep its charges."""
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
    result.retag(catalogue)
    vars(result)["catalogue"] = catalogue
    return result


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


@kernel
def spread(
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
    for first in range(begin, end, _STRETCH):
        for lane in range(np.uint64(len(vectors))):
            vector, images, cells = source[vectors[lane]], targets[operations[lane]], moves[operations[lane]]
            for at in range(np.uint64(first), np.uint64(min(first + _STRETCH, end))):
                table[at, lane] = vector[np.uint32(images[at])] * waves[np.uint32(cells[at])]


@kernel
def collect(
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
    for first in range(begin, end, _STRETCH):
        for lane in range(np.uint64(len(vectors))):
            vector, images, cells = target[vectors[lane]], targets[operations[lane]], moves[operations[lane]]
            for at in range(np.uint64(first), np.uint64(min(first + _STRETCH, end))):
                vector[np.uint32(images[at])] += table[at, lane] * waves[np.uint32(cells[at])]


@kernel
def add_inverted(targets: Indices, moves: Indices, waves: Vector, vector: Vector) -> None:
    """Add the conjugate of its image under the inversion, which exchanges clusters in pairs."""
    for cluster in range(len(vector)):
        image = targets[cluster]
        if image >= cluster:
            own, other = vector[cluster], vector[image]
            vector[cluster] = own + (other * waves[moves[cluster]]).conjugate()
            vector[image] = other + (own * waves[moves[image]]).conjugate()


def compile_lanes(kind: np.dtype) -> None:
    """Compile the way into lanes and back for this type of number."""
    none, images, vectors = np.zeros(0, np.int64), np.zeros((1, 0), np.int32), np.zeros((0, 1), kind)
    spread(0, 0, vectors, none, none, images, images, vectors.ravel(), vectors)
    collect(0, 0, vectors, vectors, none, none, images, images, vectors.ravel())
    add_inverted(images[0], images[0], vectors.ravel(), vectors.ravel())
