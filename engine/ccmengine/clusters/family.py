"""The retained clusters of one truncation, and where symmetry operations send them. None of it needs an operator."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.catalogue import (
    Catalogue,
    blank_catalogue,
    empty_table,
    enter_shapes,
    find_clusters,
    make_catalogue,
    numbers_in,
)
from ccmengine.clusters.configurations import Clusters, Rules, enumerate_clusters, enumerate_supports
from ccmengine.clusters.grid import Grid, make_grid, operation_tables
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import Problem, Site, SymmetryOperation
from ccmengine.core.settings import Truncation
from ccmengine.kernels.threads import ThreadPool

_CHARGE_MASKS = {"sz": -1, "parity": 1, "none": 0}


@dataclass(frozen=True)
class Family:
    """The retained clusters of one truncation. A vector over it has an entry for each, the empty one first."""

    problem: Problem
    truncation: Truncation
    grid: Grid
    rules: Rules
    clusters: Clusters
    copies: Indices  # of each cluster, per cell
    # The weight of each cluster as a core of the tape, if not `copies`. Cores of weight 0 are left out.
    core_copies: Indices | None = None

    @property
    def size(self) -> int:
        return len(self.copies)

    @property
    def n_f(self) -> int:
        return self.size - 1

    @cached_property
    def core_weights(self) -> Vector:
        weights = (self.copies if self.core_copies is None else self.core_copies).astype(float)
        weights[0] = 1.0
        return weights

    @cached_property
    def fingerprint(self) -> int:
        """A checksum of the clusters, which differs between families whose vectors cannot be exchanged."""
        return zlib.crc32(self.placed_flips().data)

    def placed_flips(self) -> Indices:
        """For each entry of `clusters.sites`, a row of its basis, its cell and its flips."""
        rows = np.pad(self.grid.place, [(0, 0), (0, 1)]).take(self.clusters.sites, axis=0)
        rows[:, -1] = self.clusters.flips
        return rows

    @cached_property
    def catalogue(self) -> Catalogue:
        return self.prepare_catalogue(ThreadPool(1))

    def prepare_catalogue(self, pool: ThreadPool) -> Catalogue:
        """The catalogue, which is made on these threads unless it is there."""
        if "catalogue" not in vars(self):
            vars(self)["catalogue"] = make_catalogue(
                self.grid, self.rules, self.clusters, self.copies, self._on_the_way(pool), pool
            )
        return self.catalogue

    def _on_the_way(self, pool: ThreadPool) -> Clusters | None:
        """Every cluster that may lie within a retained one. None unless clusters grow freely."""
        if not self.rules.grows_freely:
            return None
        supports = enumerate_supports(self.grid, self.truncation.order, self.rules.max_flips, inf, pool)
        if self.problem.conserved == "sz":
            rules, slack = self.rules, max(1, int(np.abs(self.rules.charges).max()))
        else:
            rules, slack = self.rules._replace(charge_mask=0), 0
        return enumerate_clusters(self.grid, rules, supports, inf, pool, slack)[0]

    def forget_catalogue(self) -> None:
        """Free the catalogue once everything is built. It is made again if asked for."""
        vars(self).pop("catalogue", None)

    @cached_property
    def most_flips(self) -> int:
        """The most flips that a cluster has on one site."""
        return int(self.clusters.flips.max(initial=1))

    @cached_property
    def bases(self) -> Indices:
        """The basis site of each entry of `clusters.sites`."""
        return self.grid.place[:, 0].take(self.clusters.sites)

    @cached_property
    def flip_counts(self) -> Indices:
        return self.total(self.clusters.flips).astype(np.int64)

    @property
    def is_excited(self) -> Indices:
        """Which clusters have the excited charge of a family made with `excited`: all, if it sets none apart."""
        rules = self.rules
        charges = self.total(self.clusters.flips * rules.charges[self.bases]).astype(np.int64)
        return (charges & rules.charge_mask == rules.max_charge) & (self.flip_counts > 0)

    @cached_property
    def norms(self) -> Vector:
        """The length of the state z^I |model state>, which turns coefficients into comparable amplitudes."""
        flips = np.arange(1, self.most_flips + 1)
        squares = np.maximum(flips * (1 - (flips - 1) / np.maximum(self.rules.two_s, 1)[:, None]), 1e-300)
        return np.exp(self.total(np.cumsum(np.log(squares), axis=1)[self.bases, self.clusters.flips - 1]) / 2)

    def flips_on(self, is_chosen: Indices) -> Vector:
        """How many flips each cluster has on the chosen sites of the cell."""
        return self.total(self.clusters.flips * is_chosen[self.bases])

    def total(self, per_site: Vector | Indices) -> Vector:
        """Sum, within each cluster, an array that runs along `clusters.sites`."""
        return np.concatenate([[0.0], np.add.reduceat(per_site, self.clusters.start[1:-1])])


def make_family(
    problem: Problem,
    truncation: Truncation,
    bonds: Iterable[tuple[Site, Site]],
    *,
    excited: bool = False,
    limit: float = inf,
    pool: ThreadPool | None = None,
) -> Family:
    """List the retained clusters. `bonds` are the pairs that operators act on, and `excited` adds a branch's."""
    grid = make_grid(problem, truncation.order, bonds)
    rules = _rules(problem, truncation, excited)
    pool = pool or ThreadPool(1)
    supports = enumerate_supports(grid, truncation.order, rules.max_flips, 8 * limit, pool)
    return Family(problem, truncation, grid, rules, *enumerate_clusters(grid, rules, supports, limit, pool))


def blank_family(problem: Problem, truncation: Truncation, bonds: Iterable[tuple[Site, Site]]) -> Family:
    """A family of the empty cluster alone. It is made without kernels, and has the types that they are compiled for."""
    clusters = Clusters(np.zeros(2, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32))
    grid, rules = make_grid(problem, truncation.order, bonds), _rules(problem, truncation, excited=False)
    family = Family(problem, truncation, grid, rules, clusters, np.ones(1, np.int32))
    vars(family)["catalogue"] = blank_catalogue(grid, rules)
    return family


def flip_limit(problem: Problem, truncation: Truncation) -> int:
    """The most flips that a cluster of this truncation can have."""
    return min(truncation.order * max(problem.two_s), truncation.flips or 2**40)


def _rules(problem: Problem, truncation: Truncation, excited: bool) -> Rules:
    return Rules(
        two_s=np.array(problem.two_s),
        charges=np.array(problem.charges),
        charge_mask=_CHARGE_MASKS[problem.conserved],
        max_charge=problem.excited_charge if excited and problem.conserved != "none" else 0,
        max_flips=flip_limit(problem, truncation),
        grows_freely=any(
            abs(charge) != 1 for charge, two_s in zip(problem.charges, problem.two_s, strict=True) if two_s
        ),
    )


def positions_in(family: Family, other: Family, pool: ThreadPool | None = None) -> Indices:
    """For each cluster of another family on the same lattice, its number in `family`; 0 if it is not there."""
    pool = pool or ThreadPool(1)
    return numbers_in(family.prepare_catalogue(pool).table, other.grid, other.clusters, pool)


class Images(NamedTuple):
    """Where symmetry operations send clusters, with the cells that their anchors land in.

    Operation g sends cluster i, which lies in cell 0, to cluster `targets[g, i]`, moved by `cells[moves[g, i]]`.
    """

    targets: Indices
    moves: Indices
    cells: Indices

    def waves(self, phases: Vector) -> Vector:
        """exp(i k . R) for each move."""
        return np.exp(1j * (self.cells @ phases))


def images_in(
    target: Family, source: Family, chosen: Indices, operations: Sequence[SymmetryOperation], pool: ThreadPool
) -> Images:
    """Where each operation sends the `chosen` clusters of `source`, as numbers in `target`, or 0.

    The operations must keep the locale graph. The cells have a meaning only if the target has no symmetry.
    """
    grid, sites = source.grid, len(source.problem.two_s)
    targets, moves = np.zeros((2, len(operations), len(chosen)), np.int32)
    first_bases, table = source.bases[source.clusters.start[chosen]], target.prepare_catalogue(pool).table

    def cells_under(number: int) -> Indices:
        operation, anchors = operations[number], moves[number]
        turned = grid._replace(**operation_tables(grid.strides, [operation]))
        find_clusters(turned, source.clusters, chosen, table, targets[number], anchors)
        # The kernel keeps the image of the first site in cell 0, where the operation itself need not.
        kinds, anchors[:] = np.unique(anchors - anchors % sites + first_bases, return_inverse=True)
        return grid.place[kinds, 1:] + np.array([site.cell for site in operation.images])[kinds % sites]

    cells = pool.map(cells_under, range(len(operations)))
    moves += np.cumsum([0, *map(len, cells[:-1])], dtype=np.int32)[:, None]
    return Images(targets, moves, np.concatenate(cells))


def image_table(family: Family, pool: ThreadPool) -> Records:
    """A catalogue of the retained clusters alone, whose entries say how each image is made.

    `extension_start` is the fundamental cluster and `first_step` the operation. A site of the former lies at
    `turned(grid, operation, site) + anchor + shift`.
    """
    table = empty_table(int(family.copies.sum()))
    enter_shapes(family.grid, family.clusters, np.arange(family.size + 1), 1, table, pool)
    return table
