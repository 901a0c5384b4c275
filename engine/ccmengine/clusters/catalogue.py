"""A table of every symmetry image of the retained clusters, so that a look-up is one probe.

It also holds the images of the stubs: retained clusters less one flip. A stub's extensions are the flips that
make it a retained cluster again, which are the terms of the paper's operator F_k. They are listed once for all
its images, and each image's entry says how to turn them.

A retained cluster's entry lists its growths, the smallest additions that make it another: one flip or, where a
conservation law forbids that, two. Where the levels of units have other charges than 1 and -1, no such small number
will do. A growth is then one flip, and may lead to a cluster that is listed only for its own growths.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Clusters, Rules, image_sum
from ccmengine.clusters.grid import Grid, image_of
from ccmengine.clusters.keys import ENTRY, claim, home_of, key_of, locate
from ccmengine.clusters.stubs import list_stubs
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels import ThreadPool, inlined, kernel, prefetch

EXTENSION = np.dtype(
    [
        ("site", np.uint32),  # see extension_step
        ("amplitude", np.uint32),  # see amplitude_index
        ("tag", np.uint64),  # a random word for each amplitude, whose totals tell sums of amplitudes apart
    ]
)
# Of two flips with unlike charges, `site` has the same one in all the growths of a cluster.
GROWTH = np.dtype([(name, np.uint32) for name in ("site", "second", "cluster")])
_LOAD = 0.55  # in a fuller table, the search for an absent key takes many probes
_LARGE_LOAD, _LARGE_IMAGES = 0.75, 1e7  # where the table takes gigabytes from the tape
_IMAGES_PER_PIECE = 100_000


class Catalogue(NamedTuple):
    """An entry's `extension_start` and `extension_count` apply to `growths` if it is a retained cluster."""

    table: Records
    stubs: Records  # `table` itself, unless growths differ from extensions
    extensions: Records
    growths: Records
    first_growths: Indices  # [cluster] its `extension_start`; -1 if it cannot grow
    steps: Indices  # [operation, an extension's site], flattened
    singles: Indices  # [basis] the cluster of one flip on that site; 0 if it is not retained
    size: int  # clusters, the empty one included
    most_growths: int  # of one cluster
    grows_by_pairs: bool  # if not, `second` repeats `site`

    @property
    def nbytes(self) -> int:
        arrays = self.table, self.extensions, self.growths, self.steps
        return sum(array.nbytes for array in arrays) + (self.stubs is not self.table) * self.stubs.nbytes


@inlined
def amplitude_index(size: int, cluster: int, multiple: int) -> int:
    """Where `multiple * t[cluster]` stands among all multiples of the amplitudes, with t[0] = 1.

    Differentiating z^n brings down n, and storing the multiples keeps that factor off the tape.
    """
    return (multiple - 1) * size + cluster


@inlined
def extension_step(steps: Indices, entry: Record, site: int) -> int:
    """The step on the grid from an entry's anchor to the `site` of one of its extensions or growths."""
    return steps[np.uint64(entry.first_step + site)] + entry.shift


def make_catalogue(
    grid: Grid,
    rules: Rules,
    clusters: Clusters,
    copies: Indices,
    on_the_way: Clusters | None,
    pool: ThreadPool,
) -> Catalogue:
    size, by_pairs = len(copies), bool(rules.charge_mask and not rules.max_charge and not on_the_way)
    signs = rules.charges * (rules.charge_mask == -1)
    stubs = list_stubs(grid, clusters, signs, 1, pool)
    parents = list_stubs(grid, clusters, signs, 2, pool) if by_pairs else stubs
    parents = list_stubs(grid, on_the_way, signs, 1, pool) if on_the_way else parents

    is_used = np.zeros(len(grid.place), bool)
    for listed in (stubs.sites, parents.sites, parents.seconds):
        pool.by_rows(listed, lambda rows, listed=listed: is_used.put(listed[rows], True))  # type: ignore[misc]
    sites, numbers = np.flatnonzero(is_used), np.cumsum(is_used) - 1
    steps = grid.images[:, grid.place[sites, 0]] + grid.rotated_strides @ grid.place[sites, 1:].T
    extensions, growths = np.empty(len(stubs.sites), EXTENSION), np.empty(len(parents.sites), GROWTH)
    tags = np.random.PCG64(0).random_raw(size * int(clusters.flips.max(initial=1)))
    is_minus = rules.charges[grid.place[:, 0]] < 0

    def fill_extensions(rows: slice) -> None:
        own, amplitudes = extensions[rows], stubs.clusters[rows] + size * (stubs.flips[rows] - 1)
        own["site"], own["amplitude"], own["tag"] = numbers[stubs.sites[rows]], amplitudes, tags[amplitudes]

    def fill_growths(rows: slice) -> None:
        own, one, other = growths[rows], parents.sites[rows], parents.seconds[rows]
        own["site"] = numbers[np.where(is_minus[one], other, one)]
        own["second"] = numbers[np.where(is_minus[one], one, other)]
        own["cluster"] = parents.clusters[rows]

    pool.by_rows(extensions, fill_extensions)
    pool.by_rows(growths, fill_growths)
    images = int(copies.sum()) + (parents.image_count if rules.charge_mask and not by_pairs else 0)
    table = empty_table(images, pool)
    stub_table = table if parents is stubs else empty_table(stubs.image_count, pool)
    enter_shapes(grid, clusters, np.zeros(0, np.int64), len(sites), table, pool)
    enter_shapes(grid, stubs.shapes, stubs.start, len(sites), stub_table, pool)
    if parents is not stubs:
        enter_shapes(grid, parents.shapes, parents.start, len(sites), table, pool)
    if on_the_way:
        growths["cluster"] = numbers_in(table, grid, on_the_way, pool)[parents.clusters]
    firsts = np.full(size, -1, np.int32)
    firsts[numbers_in(table, grid, parents.shapes, pool)] = parents.start[:-1]
    flat_steps, most = steps.astype(np.int32).ravel(), int(np.diff(parents.start).max())
    return Catalogue(
        table,
        stub_table,
        extensions,
        growths,
        firsts,
        flat_steps,
        _singles(grid, clusters),
        size,
        most,
        by_pairs,
    )


def empty_table(images: int, pool: ThreadPool) -> Records:
    return pool.zeros(64 + int(images / (_LOAD if images < _LARGE_IMAGES else _LARGE_LOAD)), ENTRY)


def enter_shapes(
    grid: Grid, shapes: Clusters, start: Indices, site_count: int, table: Records, pool: ThreadPool
) -> None:
    def enter_range(piece: tuple[int, int]) -> None:
        enter_images(grid, shapes, start, site_count, *piece, np.empty(len(grid.images), ENTRY), table)

    pool.map(enter_range, pool.ranges(1, len(shapes.start) - 1, _IMAGES_PER_PIECE // len(grid.images)))


def numbers_in(table: Records, grid: Grid, clusters: Clusters, pool: ThreadPool) -> Indices:
    """The table's number for the image of each cluster under the grid's first operation; 0 if it has none."""
    found = np.zeros(len(clusters.start) - 1, np.int64)
    pieces = pool.ranges(1, len(found), _IMAGES_PER_PIECE // 2)
    pool.map(lambda piece: find_clusters(grid, clusters, table, *piece, found), pieces)
    return found


def blank_catalogue() -> Catalogue:
    arrays = (np.zeros(1, kind) for kind in (ENTRY, ENTRY, EXTENSION, GROWTH, np.int32, np.int32, np.int64))
    return Catalogue._make((*arrays, 1, 0, False))


def _singles(grid: Grid, clusters: Clusters) -> Indices:
    singles, first = np.zeros(len(grid.neighbours), np.int64), clusters.start[:-1]
    alone = np.flatnonzero(np.diff(clusters.start) == 1)
    for cluster in alone[clusters.flips[first[alone]] == 1]:
        singles[grid.images[:, grid.place[clusters.sites[first[cluster]], 0]] % len(singles)] = cluster
    return singles


@kernel
def enter_images(
    grid: Grid,
    shapes: Clusters,
    extension_start: Indices,
    site_count: int,
    begin: int,
    end: int,
    images: Records,
    table: Records,
) -> None:
    """Enter a range of stubs in the lookup table, each in all its symmetry images.

    Without `extension_start` they are whole clusters. Other threads may enter other ranges meanwhile.
    """
    for shape in range(begin, end):
        first, last = shapes.start[shape], shapes.start[shape + 1]
        sites, flips = shapes.sites[first:last], shapes.flips[first:last]
        for operation in range(len(images)):
            total, anchor = image_sum(grid, operation, sites, flips)
            image, key = images[operation], key_of(total, grid.tags, anchor)
            image.low, image.high = key
            image.shift = (
                image_of(grid, operation, grid.origin, sites[0]) - grid.images[operation, 0] - anchor
            )
            prefetch(table, home_of(table, key))
        for operation in range(len(images)):
            image = images[operation]
            entry = table[claim(table, (image.low, np.uint64(image.high)))[0]]
            if not len(extension_start):
                entry.cluster = shape
            elif not entry.extension_count:
                entry.extension_start = extension_start[shape]
                entry.extension_count = extension_start[shape + 1] - extension_start[shape]
                entry.first_step, entry.shift = operation * site_count, image.shift


@kernel
def find_clusters(
    grid: Grid, clusters: Clusters, table: Records, first: int, last: int, found: Indices
) -> None:
    for cluster in range(first, last):
        begin, end = clusters.start[cluster], clusters.start[cluster + 1]
        total, anchor = image_sum(grid, 0, clusters.sites[begin:end], clusters.flips[begin:end])
        found[cluster] = table[locate(table, key_of(total, grid.tags, anchor))].cluster
