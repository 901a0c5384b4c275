"""A table of every symmetry image of the retained clusters, so that a look-up is one probe.

It also holds the stubs: retained clusters less one flip. Each stub lists its extensions, the flips that
make it a retained cluster again. They are the terms of the paper's operator F_k.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.arrays import Indices, Records
from ccmengine.clusters.configurations import Clusters, image_sum
from ccmengine.clusters.grid import Grid, image_of
from ccmengine.clusters.keys import NO_SITE, claim, empty_table, key_of, locate, with_flips
from ccmengine.kernels import inlined, kernel

EXTENSION = np.dtype(
    [
        ("step", np.int32),  # from the stub's anchor to the flip
        ("amplitude", np.uint32),  # see amplitude_index
    ]
)
_MAX_LOAD = 0.7


class Catalogue(NamedTuple):
    table: Records
    extensions: Records
    singles: Indices  # [basis] the cluster of one flip on that site; 0 if it is not retained
    size: int  # clusters, the empty one included


@inlined
def amplitude_index(size: int, cluster: int, multiple: int) -> int:
    """Where `multiple * t[cluster]` stands among all multiples of the amplitudes, with t[0] = 1.

    Differentiating z^n brings down n, and storing the multiples keeps that factor off the tape.
    """
    return (multiple - 1) * size + cluster


def make_catalogue(grid: Grid, clusters: Clusters, copies: Indices) -> Catalogue:
    size, stub_count = len(copies), int(copies @ np.diff(clusters.start))
    singles = np.zeros(len(grid.neighbours), np.int64)
    capacity = 6 * int(copies.sum()) + 64
    while True:
        table = empty_table(capacity)
        entries, extensions = np.zeros(stub_count, np.int64), np.zeros(stub_count, EXTENSION)
        found = enter_images(grid, clusters, table, singles, entries, extensions)
        if found >= 0:
            break
        capacity *= 2
    grouped = np.zeros(found, EXTENSION)
    group_extensions(table, entries, extensions, grouped)
    return Catalogue(table, grouped, singles, size)


@kernel
def enter_images(
    grid: Grid, clusters: Clusters, table: Records, singles: Indices, entries: Indices, extensions: Records
) -> int:
    """Enter all images and stubs, and list the extensions. Returns their number, or -1 if the table fills."""
    size = len(clusters.start) - 1
    used = found = 0
    for cluster in range(1, size):
        begin, end = clusters.start[cluster], clusters.start[cluster + 1]
        sites, flips = clusters.sites[begin:end], clusters.flips[begin:end]
        for operation in range(len(grid.images)):
            if used + len(sites) > _MAX_LOAD * len(table):
                return -1
            total, anchor = image_sum(grid, operation, sites, flips)
            key = key_of(total, grid.tags, anchor)
            at = locate(table, key)
            if table[at].cluster:
                continue
            used += claim(table, at, key)
            table[at].cluster = cluster
            second = NO_SITE
            for original in sites:
                site = image_of(grid, operation, original, sites[0])
                if site != anchor:
                    second = min(second, site)
            for position in range(len(sites)):
                site = image_of(grid, operation, sites[position], sites[0])
                stub_anchor = second if site == anchor and flips[position] == 1 else anchor
                if stub_anchor == NO_SITE:
                    singles[grid.place[site, 0]] = cluster
                    continue
                key = key_of(with_flips(total, grid.tags, site, -1), grid.tags, stub_anchor)
                at = locate(table, key)
                used += claim(table, at, key)
                table[at].extension_count += 1
                entries[found] = at
                extensions[found].step = site - stub_anchor
                extensions[found].amplitude = amplitude_index(size, cluster, flips[position])
                found += 1
    return found


@kernel
def group_extensions(table: Records, entries: Indices, extensions: Records, grouped: Records) -> None:
    end = 0
    for at in range(len(table)):
        end += table[at].extension_count
        table[at].extension_start = end
    for found in range(len(grouped)):
        entry = table[entries[found]]
        entry.extension_start -= 1
        grouped[entry.extension_start] = extensions[found]


@kernel
def find_clusters(grid: Grid, clusters: Clusters, table: Records, found: Indices) -> None:
    for cluster in range(1, len(found)):
        begin, end = clusters.start[cluster], clusters.start[cluster + 1]
        total, anchor = image_sum(grid, 0, clusters.sites[begin:end], clusters.flips[begin:end])
        found[cluster] = table[locate(table, key_of(total, grid.tags, anchor))].cluster
