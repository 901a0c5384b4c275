"""One stub for each orbit of the symmetry group, with its extensions. It is the image with the lowest key."""

from typing import NamedTuple

import numpy as np

from ccmengine.arrays import Indices, Records
from ccmengine.clusters.configurations import Clusters
from ccmengine.clusters.grid import Grid
from ccmengine.clusters.keys import key_of, with_flips
from ccmengine.clusters.locales import IMAGE, map_sites
from ccmengine.kernels import ThreadPool, kernel

# Under `operation`, and moved by `move`, a cluster less the flip at `position` in Clusters.sites is a listed stub.
_REMOVAL = np.dtype(
    [
        ("low", np.uint64),
        *((name, np.uint32) for name in ("high", "cluster", "position", "operation")),
        *((name, np.int32) for name in ("move", "site", "fixing")),
    ]
)
_IMAGES_PER_PIECE = 100_000


class Stubs(NamedTuple):
    """Stub i is made a cluster by extension_start[i]:extension_start[i + 1] of the other arrays. Stub 0 is empty."""

    shapes: Clusters
    extension_start: Indices
    extension_sites: Indices
    extension_clusters: Indices
    extension_flips: Indices  # on the site, with the new one
    image_count: int


def list_stubs(grid: Grid, clusters: Clusters, pool: ThreadPool) -> Stubs:
    operations, lengths = len(grid.images), np.diff(clusters.start)

    def removals_in(piece: tuple[int, int]) -> Records:
        images, sites = np.zeros(operations, IMAGE), np.zeros((operations, lengths.max()), np.int64)
        room = 2 * int(clusters.start[piece[1]] - clusters.start[piece[0]])
        while True:
            found = np.empty(room, _REMOVAL)
            if (room := list_removals(grid, clusters, *piece, images, sites, found)) <= len(found):
                return found[:room]

    removals = np.concatenate(
        pool.map(removals_in, pool.ranges(1, len(lengths), _IMAGES_PER_PIECE // operations))
    )
    order, is_new = _sorted_by_key(removals)
    # A cluster with symmetry of its own gives the same extension more than once.
    labels, kept = np.unique(np.cumsum(is_new) * len(grid.place) + removals["site"][order], return_index=True)
    extensions, first = order[kept], removals[order[is_new]]
    return Stubs(
        shapes=_shapes(grid, clusters, first),
        extension_start=np.searchsorted(labels, np.arange(len(first) + 2) * len(grid.place)),
        extension_sites=removals["site"][extensions],
        extension_clusters=removals["cluster"][extensions],
        extension_flips=clusters.flips[removals["position"][extensions]].astype(np.int64),
        image_count=int((operations // first["fixing"]).sum()),
    )


def _sorted_by_key(removals: Records) -> tuple[Indices, Indices]:
    """The order, and whether each key in it differs from the one before."""
    order = np.argsort(removals["low"])
    new_low, new_high = (np.diff(removals[word][order]) != 0 for word in ("low", "high"))
    if (new_high & ~new_low).any():  # the quick sort by one word has mixed two keys
        order = np.lexsort((removals["high"], removals["low"]))
        new_high = np.diff(removals["high"][order]) != 0
    return order, np.concatenate([[True], new_low | new_high])[: len(order)]


def _shapes(grid: Grid, clusters: Clusters, removals: Records) -> Clusters:
    """The stubs that the removals leave, after an empty one. Their sites are in no order."""
    begin = clusters.start[removals["cluster"]]
    lengths = clusters.start[removals["cluster"] + 1] - begin
    owners = np.repeat(np.arange(len(removals)), lengths)
    positions = np.arange(len(owners)) + (begin - np.cumsum(lengths) + lengths)[owners]
    flips = clusters.flips[positions] - (positions == removals["position"][owners])
    owners, originals = owners[flips > 0], clusters.sites[positions[flips > 0]]
    operations = removals["operation"][owners]
    sites = removals["move"][owners] + grid.images[operations, grid.place[originals, 0]]
    for axis in range(3):
        sites += grid.rotated_strides[operations, axis] * grid.place[originals, axis + 1]
    start = np.searchsorted(owners, np.arange(-1, len(removals) + 1))
    return Clusters(start, sites.astype(np.int32), flips[flips > 0])


@kernel
def list_removals(
    grid: Grid, clusters: Clusters, begin: int, end: int, images: Records, sites: Indices, found: Records
) -> int:
    """Take each flip off each cluster of more than one. Returns the count, also if they do not fit."""
    count = 0
    for cluster in range(begin, end):
        first, last = clusters.start[cluster], clusters.start[cluster + 1]
        flips = clusters.flips[first:last]
        if len(flips) == 1 and flips[0] == 1:
            continue
        map_sites(grid, clusters.sites[first:last], flips, images, sites)
        for position in range(len(flips)):
            least, fixing = (np.uint64(0), np.uint64(0)), 0
            for operation in range(len(images)):
                image, site = images[operation], sites[operation, position]
                anchor = image.second if site == image.lowest and flips[position] == 1 else image.lowest
                key = key_of(with_flips((image.low, image.high), grid.tags, site, -1), grid.tags, anchor)
                if not fixing or key < least:
                    least, fixing = key, 0
                if key != least:
                    continue
                if count + fixing < len(found):
                    removal, to_cell_0 = found[count + fixing], grid.origin + grid.place[anchor, 0] - anchor
                    removal.low, removal.high = key
                    removal.cluster, removal.position, removal.operation = (
                        cluster,
                        first + position,
                        operation,
                    )
                    # A cluster's first site is in cell 0, so its image is not turned, only looked up.
                    unmoved = grid.images[operation, grid.place[clusters.sites[first], 0]]
                    removal.move, removal.site = sites[operation, 0] - unmoved + to_cell_0, site + to_cell_0
                fixing += 1
            for removal in found[count : count + fixing]:
                removal.fixing = fixing
            count += fixing
    return count
