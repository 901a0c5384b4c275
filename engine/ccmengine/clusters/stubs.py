"""What is left of the clusters when one flip is taken off, or two, and the ways to put them back.

Each orbit of the symmetry group is listed once, as its image with the lowest key.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Clusters
from ccmengine.clusters.grid import Grid
from ccmengine.clusters.keys import NO_SITE, key_of, with_flips
from ccmengine.clusters.locales import IMAGE, map_sites
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import ThreadPool, inlined, kernel

# Under `operation`, and moved by `move`, a cluster less the flips at two positions of Clusters.sites is a listed
# stub. They then lie at `site` and `second`. Where only one flip is taken, both fields are for that one.
_REMOVAL = np.dtype(
    [
        ("low", np.uint64),
        *((name, np.uint32) for name in ("high", "cluster", "position", "second_position", "operation")),
        *((name, np.int32) for name in ("move", "site", "second", "fixing")),
    ]
)
_OPAQUE = np.dtype(f"V{_REMOVAL.itemsize}")  # which NumPy copies faster
_IMAGES_PER_PIECE, _REMOVALS_PER_BUCKET = 100_000, 50_000
_FIRST_BITS = 14


class Stubs(NamedTuple):
    """Stub i is made a cluster by each of start[i]:start[i + 1] in the arrays after that. Stub 0 is empty."""

    shapes: Clusters
    image_count: int
    start: Indices
    sites: Indices
    seconds: Indices
    clusters: Indices
    flips: Indices  # on the site, with the new one


def list_stubs(grid: Grid, clusters: Clusters, signs: Indices, taken: int, pool: ThreadPool) -> Stubs:
    """List the stubs, which are what is left of each cluster when `taken` flips come off.

    Two flips are not both taken from sites of the same sign, 1 or -1, as `signs` gives it for each site of the cell.
    """
    operations, lengths = len(grid.images), np.diff(clusters.start)
    # Keys are dealt into buckets by their first bits, so that threads can sort them apart, and within the cache.
    removals = int((lengths**taken).sum()) // taken**2
    bucket_count = min(len(pool.ranges(0, removals, _REMOVALS_PER_BUCKET)), 256)
    # A key is the least of its images, so low ones are the most common.
    above = np.linspace(1, 0, 2**_FIRST_BITS, endpoint=False) ** operations
    bucket_of = np.minimum(bucket_count * (1 - above), bucket_count - 1).astype(np.uint8)

    def removals_in(piece: tuple[int, int]) -> list[Records]:
        images, sites = np.zeros(operations, IMAGE), np.zeros((operations, lengths.max()), np.int64)
        found, count = np.empty(0, _REMOVAL), 2 * int((lengths[slice(*piece)] ** taken).sum()) // taken**2 + 1
        while count > len(found):
            found = np.empty(count, _REMOVAL)
            count = list_removals(grid, clusters, signs, taken - 1, *piece, images, sites, found)
        buckets = bucket_of[found["low"][:count] >> np.uint64(64 - _FIRST_BITS)]
        dealt = found.view(_OPAQUE)[np.argsort(buckets, kind="stable")]
        return np.split(dealt, np.cumsum(np.bincount(buckets, minlength=bucket_count))[:-1])

    pieces = pool.map(removals_in, pool.ranges(1, len(lengths), _IMAGES_PER_PIECE // operations))
    parts = pool.map(
        lambda bucket: _stubs_of(grid, clusters, np.concatenate(bucket).view(_REMOVAL), taken),
        list(zip(*pieces, strict=True)),
    )
    shapes, image_counts, starts, *lists = zip(*parts, strict=True)
    shape_starts, *shape_lists = zip(*shapes, strict=True)
    return Stubs(
        Clusters(_joined_starts(shape_starts), *map(pool.joined, shape_lists)),
        sum(image_counts),
        _joined_starts(starts),
        *map(pool.joined, lists),
    )


def _joined_starts(starts: Sequence[Indices]) -> Indices:
    """Join the start offsets of several lists of stubs, keeping only the first of their empty stubs."""
    return np.cumsum(np.concatenate([[0, 0], *(np.diff(start[1:]) for start in starts)]))


def _stubs_of(grid: Grid, clusters: Clusters, removals: Records, taken: int) -> Stubs:
    order, is_new = _sorted_by_key(removals)
    # A cluster with symmetry of its own gives the same extension more than once.
    places = removals["site"] * np.int64(len(grid.place)) + removals["second"]
    if len(order) * len(grid.place) ** 2 >= 2**62:
        places = np.unique(places, return_inverse=True)[1]
    stride = int(places.max(initial=0)) + 1
    labels, kept = np.unique(np.cumsum(is_new) * stride + places[order], return_index=True)
    kept, first = order[kept], removals.view(_OPAQUE)[order[is_new]].view(_REMOVAL)
    return Stubs(
        shapes=_shapes(grid, clusters, first, taken),
        image_count=int((len(grid.images) // first["fixing"]).sum()),
        start=np.searchsorted(labels, np.arange(len(first) + 2) * stride),
        sites=removals["site"][kept],
        seconds=removals["second"][kept],
        clusters=removals["cluster"][kept],
        flips=clusters.flips[removals["position"][kept]].astype(np.int64),
    )


def _sorted_by_key(removals: Records) -> tuple[Indices, Indices]:
    """The order, and whether each key in it differs from the one before."""
    order = np.argsort(removals["low"])
    new_low, new_high = (np.diff(removals[word][order]) != 0 for word in ("low", "high"))
    if (new_high & ~new_low).any():  # the quick sort by one word has mixed two keys
        order = np.lexsort((removals["high"], removals["low"]))
        new_high = np.diff(removals["high"][order]) != 0
    return order, np.concatenate([[True], new_low | new_high])[: len(order)]


def _shapes(grid: Grid, clusters: Clusters, removals: Records, taken: int) -> Clusters:
    """The stubs that the removals leave, after an empty one. Their sites are in no order."""
    begin = clusters.start[removals["cluster"]]
    lengths = clusters.start[removals["cluster"] + 1] - begin
    owners = np.repeat(np.arange(len(removals)), lengths)
    positions = np.arange(len(owners)) + (begin - np.cumsum(lengths) + lengths)[owners]
    flips = clusters.flips[positions] - (positions == removals["position"][owners])
    flips -= (taken == 2) & (positions == removals["second_position"][owners])
    owners, originals = owners[flips > 0], clusters.sites[positions[flips > 0]]
    operations = removals["operation"][owners]
    sites = removals["move"][owners] + grid.images[operations, grid.place[originals, 0]]
    for axis in range(3):
        sites += grid.rotated_strides[operations, axis] * grid.place[originals, axis + 1]
    start = np.searchsorted(owners, np.arange(-1, len(removals) + 1))
    return Clusters(start, sites.astype(np.int32), flips[flips > 0])


@kernel
def list_removals(
    grid: Grid,
    clusters: Clusters,
    signs: Indices,
    more: int,
    begin: int,
    end: int,
    images: Records,
    sites: Indices,
    found: Records,
) -> int:
    """Take a flip and `more`, 0 or 1, off each cluster in every way. Returns the count, also if they do not fit."""
    count = 0
    for cluster in range(begin, end):
        first, last = clusters.start[cluster], clusters.start[cluster + 1]
        originals, flips = clusters.sites[first:last], clusters.flips[first:last]
        map_sites(grid, originals, flips, images, sites)
        for one in range(len(flips)):
            for two in range(one, len(flips) if more else one + 1):
                is_alike = signs[grid.place[originals[one], 0]] * signs[grid.place[originals[two], 0]] > 0
                if more and (is_alike or flips[one] <= (one == two)):
                    continue
                least, fixing = (np.uint64(0), np.uint64(0)), 0
                for operation in range(len(images)):
                    image, site, second = images[operation], sites[operation, one], sites[operation, two]
                    anchor = image.lowest
                    if anchor == min(site, second):
                        anchor = _lowest_left(sites[operation], flips, one, two, more)
                    if anchor == NO_SITE:
                        break
                    total = with_flips((image.low, image.high), grid.tags, site, -1)
                    key = key_of(with_flips(total, grid.tags, second, -more), grid.tags, anchor)
                    if not fixing or key[0] < least[0] or (key[0] == least[0] and key[1] < least[1]):
                        least, fixing = key, 0
                    if key[0] != least[0] or key[1] != least[1]:
                        continue
                    if count + fixing < len(found):
                        removal, move = found[count + fixing], grid.origin + grid.place[anchor, 0] - anchor
                        removal.low, removal.high = key
                        removal.cluster, removal.operation = cluster, operation
                        removal.position, removal.second_position = first + one, first + two
                        removal.site, removal.second = min(site, second) + move, max(site, second) + move
                        # A cluster's first site is in cell 0, so its image is not turned, only looked up.
                        unmoved = grid.images[operation, grid.place[originals[0], 0]]
                        removal.move = sites[operation, 0] - unmoved + move
                    fixing += 1
                for at in range(count, min(count + fixing, len(found))):
                    found[at].fixing = fixing
                count += fixing
    return count


@inlined
def _lowest_left(sites: Indices, flips: Indices, one: int, two: int, more: int) -> int:
    lowest = NO_SITE
    for at in range(len(flips)):
        lowest = min(lowest, sites[at] + NO_SITE * (flips[at] == (at == one) + more * (at == two)))
    return lowest
