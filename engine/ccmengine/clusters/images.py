"""Where symmetry operations send clusters, with the cells that they land in.

A cluster's place is the cell of its anchor. Those of a family's list lie in cell 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.catalogue import empty_table, enter_shapes
from ccmengine.clusters.configurations import Clusters, image_sum
from ccmengine.clusters.family import Family
from ccmengine.clusters.grid import Grid, operation_tables
from ccmengine.clusters.keys import key_of, locate
from ccmengine.clusters.numbering import distinct_labels
from ccmengine.core.arrays import Indices, Records, Vector
from ccmengine.core.problem import SymmetryOperation
from ccmengine.kernels import ThreadPool, inlined, kernel


class Images(NamedTuple):
    """Operation g sends cluster i to cluster `targets[g, i]`, moved by `cells[moves[g, i]]`."""

    targets: Indices
    moves: Indices
    cells: Indices

    def waves(self, phases: Vector) -> Vector:
        """exp(i k . R) for each move."""
        return np.exp(1j * (self.cells @ phases))


def images_in(
    target: Family, source: Family, chosen: Indices, operations: Sequence[SymmetryOperation], pool: ThreadPool
) -> Images:
    """Where each operation sends the `chosen` clusters of `source`, as numbers in a family without symmetry, or 0."""
    grid, sites = source.grid, len(source.problem.two_s)
    targets, moves = np.zeros((2, len(operations), len(chosen)), np.int32)
    first_bases, table = source.bases[source.clusters.start[chosen]], target.catalogue.table

    def cells_under(number: int) -> Indices:
        operation, anchors = operations[number], moves[number]
        turned = grid._replace(**operation_tables(grid.strides, [operation]))
        find_images(turned, source.clusters, chosen, table, targets[number], anchors)
        # The kernel keeps the image of the first site in cell 0, where the operation itself need not.
        kinds, anchors[:] = distinct_labels(anchors - anchors % sites + first_bases)
        return grid.place[kinds, 1:] + np.array([site.cell for site in operation.images])[kinds % sites]

    cells = pool.map(cells_under, range(len(operations)))
    moves += np.cumsum([0, *map(len, cells[:-1])], dtype=np.int32)[:, None]
    return Images(targets, moves, np.concatenate(cells))


def image_table(family: Family, pool: ThreadPool) -> Records:
    """A catalogue of the retained clusters alone, whose entries say how each image is made.

    `extension_start` is the fundamental cluster and `first_step` the operation. A site of the former lies at
    `turned(grid, operation, site) + anchor + shift`.
    """
    table = empty_table(int(family.copies.sum()), pool)
    enter_shapes(family.grid, family.clusters, np.arange(family.size + 1), 1, table, pool)
    return table


@inlined
def turned(grid: Grid, operation: int, site: int) -> int:
    """The step from the origin to the image of a site."""
    step = grid.images[operation, grid.place[site, 0]]
    for axis in range(3):
        step += grid.place[site, axis + 1] * grid.rotated_strides[operation, axis]
    return step


@kernel
def find_images(
    grid: Grid, clusters: Clusters, chosen: Indices, table: Records, found: Indices, anchors: Indices
) -> None:
    for index in range(len(chosen)):
        begin, end = clusters.start[chosen[index]], clusters.start[chosen[index] + 1]
        total, anchor = image_sum(grid, 0, clusters.sites[begin:end], clusters.flips[begin:end])
        found[index], anchors[index] = table[locate(table, key_of(total, grid.tags, anchor))].cluster, anchor
