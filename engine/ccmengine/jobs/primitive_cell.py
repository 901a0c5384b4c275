"""The primitive cell, in which every job is solved, and the way between it and the file's cell.

It is that of H in the local frames, so it can be smaller than the magnetic cell: the 120 degree state has one site.
A wave of the file's cell unfolds into one wave for each copy, and those are solved apart, each with fewer bands.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ccmengine.clusters.catalogue import numbers_in
from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Operator, Problem, Site, SymmetryOperation
from ccmengine.kernels.threads import ThreadPool
from ccmengine.model.hamiltonian.algebra import collected
from ccmengine.model.hamiltonian.units import entry_means, entry_positions
from ccmengine.model.lattice.geometry import as_cell, as_pair, lattice_vectors, moved, short_basis
from ccmengine.model.lattice.supercells import Supercell
from ccmengine.model.model import Model

_SAME_SHIFT = 2e-3  # in units of the file's vectors


@dataclass(frozen=True, eq=False)
class PrimitiveCell:
    """The smallest cell of a problem that was `stated` in the file's cell.

    The rows of `file_vectors` are the file's vectors in units of its own. `places` has a row for each entry of the
    file's cell: the entry that it is a copy of, and its cell.
    """

    stated: Problem
    file_vectors: Indices
    places: Indices

    @cached_property
    def originals(self) -> list[int]:
        """The entries of the file's cell that are its own."""
        return np.flatnonzero(~self.places[:, 1:].any(axis=1)).tolist()

    @property
    def copies(self) -> int:
        return len(self.places) // len(self.originals)

    @cached_property
    def problem(self) -> Problem:
        stated, kept, phased = self.stated, self.originals, {}
        if self.copies == 1:
            return stated
        for each in stated.phased:
            operation = self._operation(each.operation)
            phased[operation] = replace(each, operation=operation, phases=tuple(each.phases[b] for b in kept))
        return replace(
            stated,
            two_s=tuple(stated.two_s[basis] for basis in kept),
            charges=tuple(stated.charges[basis] for basis in kept),
            owners=tuple(kept.index(stated.owners[basis]) for basis in kept) if stated.owners else (),
            parts=tuple(replace(x, terms=self.operator(x.terms, 1 / self.copies)) for x in stated.parts),
            locale=tuple(dict.fromkeys(as_pair(*map(self._site, edge)) for edge in stated.locale)),
            symmetry=tuple(dict.fromkeys(map(self._operation, stated.symmetry))),
            phased=tuple(phased.values()),
        )

    def operator(self, terms: Operator, scale: float = 1.0) -> Operator:
        """An operator on the file's cell as one on this, with the same value per cell unless it is scaled."""
        placed = cache(self._site)
        return collected((scale * x, tuple(f._replace(site=placed(f.site)) for f in own)) for x, own in terms)

    def positions_in(self, ground: Family, other: Family, cell: "PrimitiveCell", pool: ThreadPool) -> Indices:
        """For each cluster of a family on another `cell`, its number in one on this; 0 if it is not there."""
        place = cell.file_sites(other.grid.place)[other.clusters.sites]
        own, start, grid = self.places[place[:, 0]], other.clusters.start, ground.grid
        cells = own[:, 1:] + place[:, 1:] @ self.file_vectors
        cells -= np.repeat(cells[start[1:-1]], np.diff(start)[1:], axis=0)
        sites = (grid.origin + own[:, 0] + cells @ grid.strides).astype(np.int32)
        return numbers_in(
            ground.prepare_catalogue(pool).table, grid, other.clusters._replace(sites=sites), pool
        )

    def file_sites(self, sites: Indices) -> Indices:
        """Rows that begin with an entry and its cell, with those in the file's terms."""
        placed = sites.copy()
        for number, (basis, *cell) in enumerate(self.places.tolist()):
            rows = np.flatnonzero(sites[:, 0] == basis)
            cells, rest = np.divmod((sites[rows, 1:4] - np.array(cell)) @ self._scaled_vectors, self.copies)
            here = ~rest.any(axis=1)
            placed[rows[here], 0], placed[rows[here], 1:4] = number, cells[here]
        return placed

    def unfolded_phases(self, phases: Vector) -> Vector:
        """The phases k . a of the waves that those of the file's cell unfold into, as [wave and copy, 3]."""
        size = self.stated.dimension
        turns = np.pad(Supercell.of(self.file_vectors[:size, :size].T).places, [(0, 0), (0, 3 - size)])
        return (phases[:, None] + 2 * np.pi * turns).reshape(-1, 3) @ self._scaled_vectors.T / self.copies

    def unfolded_components(self, phases: Vector, components: Vector) -> Vector:
        """What each of some unfolded waves takes of the `components`, as [wave, ..., entry of the cell, operator]."""
        is_copy = self.places[:, 0] == np.arange(len(self.originals))[:, None]
        shares = is_copy * np.exp(-1j * phases @ self.places[:, 1:].T)[:, None] / self.copies**0.5
        return np.einsum("wab,w...bo->w...ao", shares, components)

    @cached_property
    def _scaled_vectors(self) -> Indices:
        """Its vectors in units of the file's, times the number of copies."""
        return np.rint(self.copies * np.linalg.inv(self.file_vectors)).astype(np.int64)

    def _site(self, site: Site) -> Site:
        basis, *cell = self.places[site.basis].tolist()
        return Site(basis, as_cell((cell + site.cell @ self.file_vectors).tolist()))

    def _operation(self, operation: SymmetryOperation) -> SymmetryOperation:
        rotation = self.file_vectors.T @ operation.rotation @ self._scaled_vectors.T // self.copies
        images = [self._site(operation.images[basis]) for basis in self.originals]
        first, second, third = map(as_cell, rotation.tolist())
        return SymmetryOperation((first, second, third), tuple(moved(x, images[0].cell, -1) for x in images))


def file_cell(problem: Problem) -> PrimitiveCell:
    """The file's own cell, taken as the primitive one."""
    return PrimitiveCell(
        problem, np.eye(3, dtype=np.int64), np.outer(range(len(problem.two_s)), [1, 0, 0, 0])
    )


def primitive_cell(model: Model, problem: Problem) -> PrimitiveCell:
    """The cell that the translations among a problem's symmetries make."""
    positions, shifts, orbits = entry_positions(model), [], []
    offsets = entry_means(model, np.array([site.offset for site in model.sites]))
    for operation in problem.symmetry:
        images = [image.basis for image in operation.images]
        moves = positions[images] + [image.cell for image in operation.images] - positions
        is_shift = np.ptp(moves, axis=0).max() < _SAME_SHIFT and np.allclose(offsets[images], offsets)
        if is_shift and _only_translates(problem, operation):
            shifts.append(moves.mean(axis=0))
            orbits.append(images)
    copies, first, size = len(shifts), np.min(orbits, axis=0), model.dimension
    vectors = _basis(np.rint(copies * np.array([*np.eye(3), *shifts])).astype(np.int64))
    # Sites that coincide can be exchanged without a translation.
    if copies == 1 or round(abs(np.linalg.det(vectors))) != copies**2:
        return file_cell(problem)
    vectors[:size] = short_basis(vectors[:size, :size] @ lattice_vectors(model)) @ vectors[:size]
    file_vectors = np.rint(copies * np.linalg.inv(vectors)).astype(np.int64)
    cells = np.rint((positions - positions[first]) @ file_vectors).astype(np.int64)
    return PrimitiveCell(problem, file_vectors, np.c_[np.unique(first, return_inverse=True)[1], cells])


def _only_translates(problem: Problem, operation: SymmetryOperation) -> bool:
    """Whether an operation turns nothing, and keeps each entry's charge, its level and its phases."""
    images = [image.basis for image in operation.images]
    levels = [basis - problem.owner(basis) for basis in range(len(images))]
    labels = np.array([problem.charges, levels, *(each.phases for each in problem.phased)])
    return operation.rotation == problem.symmetry[0].rotation and np.allclose(labels[:, images], labels)


def _basis(rows: Indices) -> Indices:
    """Three rows that generate the same lattice, by Euclid's algorithm."""
    for axis in range(3):
        rest = rows[axis:]
        while np.count_nonzero(rest[:, axis]) > 1 or not rest[0, axis]:
            rest[:] = rest[np.argsort(np.where(rest[:, axis], np.abs(rest[:, axis]), np.inf), kind="stable")]
            rest[1:] -= np.outer(rest[1:, axis] // rest[0, axis], rest[0])
    return rows[:3]
