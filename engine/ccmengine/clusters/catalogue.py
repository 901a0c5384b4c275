"""A table of every symmetry image of the retained clusters, so that a look-up is one probe.

It also holds the images of the stubs: retained clusters less one flip. A stub's extensions are the flips that
make it a retained cluster again, which are the terms of the paper's operator F_k. They are listed once for all
its images, and each image's entry says how to turn them.

A retained cluster's entry lists its growths, the smallest additions that make it another: one flip or, where a
conservation law forbids that, two. Where the levels of units have other charges than 1 and -1, no such small number
will do. A growth is then one flip, and may lead to a cluster that is listed only for its own growths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.configurations import IMAGE, Clusters, Rules, image_key, map_sites
from ccmengine.clusters.grid import ENTRY, NO_SITE, Grid, claim, home_of, image_of, key_of, locate, with_flips
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels.compiling import inlined, kernel
from ccmengine.kernels.numbers import aligned_zeros, prefetch
from ccmengine.kernels.threads import ThreadPool

_EXTENSION = np.dtype(
    [
        ("site", np.uint32),  # see extension_step
        ("amplitude", np.uint32),  # see amplitude_index
        ("tag", np.uint64),  # a random word for each amplitude, whose totals tell sums of amplitudes apart
    ]
)
# Of two flips with unlike charges, `site` has the same one in all the growths of a cluster.
_GROWTH = np.dtype([(name, np.uint32) for name in ("site", "second", "cluster")])
_LOAD = 0.55  # in a fuller table, the search for an absent key takes many probes
_LARGE_LOAD, _LARGE_IMAGES = 0.75, 1e7  # where the table takes gigabytes from the tape
_IMAGES_PER_PIECE = 100_000
# Under `operation`, and moved by `move`, a cluster less the flips at two positions of Clusters.sites is a listed
# stub. They then lie at `site` and `second`. Where only one flip is taken, both fields are for that one.
_REMOVAL = np.dtype(
    [
        ("low", np.uint64),
        *((name, np.uint32) for name in ("high", "cluster", "position", "second_position", "operation")),
        *((name, np.int32) for name in ("move", "site", "second", "fixing")),
    ]
)
_REMOVALS_PER_BUCKET = 50_000
_FIRST_BITS = 14


class Catalogue(NamedTuple):
    """All that a look-up needs. If an entry is retained, its `extension_start` and count apply to `growths`."""

    grid: Grid
    rules: Rules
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
        tables = [self.table] if self.stubs is self.table else [self.table, self.stubs]
        return sum(array.nbytes for array in (*tables, self.extensions, self.growths, self.steps))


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
    """Tabulate the clusters, their stubs and their parents, which are what they grow from.

    `on_the_way` lists every cluster within a retained one, if the rules say that they grow freely.
    """
    size, by_pairs = len(copies), bool(rules.charge_mask and not rules.max_charge and not on_the_way)
    signs = rules.charges if rules.charge_mask == -1 else np.zeros_like(rules.charges)
    stubs = _list_stubs(grid, clusters, signs, 1, pool)
    if on_the_way:
        parents = _list_stubs(grid, on_the_way, signs, 1, pool)
    else:
        parents = _list_stubs(grid, clusters, signs, 2, pool) if by_pairs else stubs

    is_used = np.zeros(len(grid.place), bool)
    for listed in (stubs.sites, parents.sites, parents.seconds):
        is_used[listed] = True
    sites, numbers = np.flatnonzero(is_used), np.cumsum(is_used) - 1
    steps = grid.images[:, grid.place[sites, 0]] + grid.rotated_strides @ grid.place[sites, 1:].T
    extensions, growths = np.empty(len(stubs.sites), _EXTENSION), np.empty(len(parents.sites), _GROWTH)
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
    table = empty_table(images)
    stub_table = table if parents is stubs else empty_table(stubs.image_count)
    enter_shapes(grid, clusters, np.zeros(0, np.int64), len(sites), table, pool)
    enter_shapes(grid, stubs.shapes, stubs.start, len(sites), stub_table, pool)
    if parents is not stubs:
        enter_shapes(grid, parents.shapes, parents.start, len(sites), table, pool)
    if on_the_way:
        growths["cluster"] = numbers_in(table, grid, on_the_way, pool)[parents.clusters]
    firsts = np.full(size, -1, np.int32)
    firsts[numbers_in(table, grid, parents.shapes, pool)] = parents.start[:-1]
    arrays = extensions, growths, firsts, steps.astype(np.int32).ravel(), _singles(grid, clusters)
    most_growths = int(np.diff(parents.start).max())
    return Catalogue(grid, rules, table, stub_table, *arrays, size, most_growths, by_pairs)


def empty_table(images: int) -> Records:
    return aligned_zeros((64 + int(images / (_LOAD if images < _LARGE_IMAGES else _LARGE_LOAD)),), ENTRY)


def enter_shapes(
    grid: Grid, shapes: Clusters, start: Indices, site_count: int, table: Records, pool: ThreadPool
) -> None:
    """Enter all images of these shapes in the table. See `_enter_images`."""

    def enter_range(piece: tuple[int, int]) -> None:
        _enter_images(grid, shapes, start, site_count, piece, np.empty(len(grid.images), ENTRY), table)

    pool.map(enter_range, pool.ranges(1, len(shapes.start) - 1, _IMAGES_PER_PIECE // len(grid.images)))


def numbers_in(table: Records, grid: Grid, clusters: Clusters, pool: ThreadPool) -> Indices:
    """The table's number for the image of each cluster under the grid's first operation; 0 if it has none."""
    chosen = np.arange(1, len(clusters.start) - 1)
    found, anchors = np.zeros((2, len(chosen)), np.int32)
    pool.by_rows(chosen, lambda at: find_clusters(grid, clusters, chosen[at], table, found[at], anchors[at]))
    return np.concatenate([[0], found])


def blank_catalogue(grid: Grid, rules: Rules) -> Catalogue:
    """A catalogue of nothing, with the types of any other."""
    arrays = (np.zeros(1, kind) for kind in (ENTRY, ENTRY, _EXTENSION, _GROWTH, np.int32, np.int32, np.int64))
    return Catalogue._make((grid, rules, *arrays, 1, 0, False))


def _singles(grid: Grid, clusters: Clusters) -> Indices:
    singles, first = np.zeros(len(grid.neighbours), np.int64), clusters.start[:-1]
    alone = np.flatnonzero(np.diff(clusters.start) == 1)
    for cluster in alone[clusters.flips[first[alone]] == 1]:
        singles[grid.images[:, grid.place[clusters.sites[first[cluster]], 0]] % len(singles)] = cluster
    return singles


@kernel
def _enter_images(
    grid: Grid,
    shapes: Clusters,
    extension_start: Indices,
    site_count: int,
    span: tuple[int, int],
    images: Records,
    table: Records,
) -> None:
    """Enter a range of stubs in the lookup table, each in all its symmetry images.

    Without `extension_start` they are whole clusters. Other threads may enter other ranges meanwhile.
    """
    for shape in range(span[0], span[1]):
        first, last = shapes.start[shape], shapes.start[shape + 1]
        sites, flips = shapes.sites[first:last], shapes.flips[first:last]
        for operation in range(len(images)):
            key, anchor = image_key(grid, operation, sites, flips)
            image, origin = images[operation], image_of(grid, operation, grid.origin, sites[0])
            image.low, image.high, image.shift = key[0], key[1], origin - grid.images[operation, 0] - anchor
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
    grid: Grid, clusters: Clusters, chosen: Indices, table: Records, found: Indices, anchors: Indices
) -> None:
    """Look up the image of each chosen cluster under the grid's first operation, and note its anchor."""
    for index in range(len(chosen)):
        begin, end = clusters.start[chosen[index]], clusters.start[chosen[index] + 1]
        key, anchors[index] = image_key(grid, 0, clusters.sites[begin:end], clusters.flips[begin:end])
        found[index] = table[locate(table, key)].cluster


class _Stubs(NamedTuple):
    """Stub i is made a cluster by each of start[i]:start[i + 1] in the arrays after that. Stub 0 is empty."""

    shapes: Clusters
    image_count: int
    start: Indices
    sites: Indices
    seconds: Indices
    clusters: Indices
    flips: Indices  # on the site, with the new one


def _list_stubs(grid: Grid, clusters: Clusters, signs: Indices, taken: int, pool: ThreadPool) -> _Stubs:
    """List what is left of each cluster when `taken` flips come off: of each orbit, the image with the lowest key.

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
            count = _list_removals(grid, clusters, signs, taken - 1, piece, images, sites, found)
        buckets = bucket_of[found["low"][:count] >> np.uint64(64 - _FIRST_BITS)]
        dealt = found.take(np.argsort(buckets, kind="stable"))
        return np.split(dealt, np.cumsum(np.bincount(buckets, minlength=bucket_count))[:-1])

    pieces = pool.map(removals_in, pool.ranges(1, len(lengths), _IMAGES_PER_PIECE // operations))
    buckets = list(zip(*pieces, strict=True))
    parts = pool.map(lambda bucket: _stubs_of(grid, clusters, np.concatenate(bucket), taken), buckets)
    shapes, image_counts, starts, *lists = zip(*parts, strict=True)
    shape_starts, *shape_lists = zip(*shapes, strict=True)
    return _Stubs(
        Clusters(_joined_starts(shape_starts), *map(np.concatenate, shape_lists)),
        sum(image_counts),
        _joined_starts(starts),
        *map(np.concatenate, lists),
    )


def _joined_starts(starts: Sequence[Indices]) -> Indices:
    """Join the start offsets of several lists of stubs, keeping only the first of their empty stubs."""
    return np.cumsum(np.concatenate([[0, 0], *(np.diff(start[1:]) for start in starts)]))


def _stubs_of(grid: Grid, clusters: Clusters, removals: Records, taken: int) -> _Stubs:
    """The stubs that these removals leave, each with its extensions."""
    places = removals["site"] * np.int64(len(grid.place)) + removals["second"]
    order = np.lexsort((places, removals["high"], removals["low"]))
    is_new = np.ones(len(order), bool)
    is_new[1:] = (np.diff(removals["low"][order]) != 0) | (np.diff(removals["high"][order]) != 0)
    # A cluster with symmetry of its own gives the same extension more than once.
    is_kept = is_new | (np.diff(places[order], prepend=0) != 0)
    kept, first = order[is_kept], removals.take(order[is_new])
    return _Stubs(
        shapes=_shapes(grid, clusters, first, taken),
        image_count=int((len(grid.images) // first["fixing"]).sum()),
        start=np.r_[0, np.flatnonzero(is_new[is_kept]), len(kept)],
        sites=removals["site"][kept],
        seconds=removals["second"][kept],
        clusters=removals["cluster"][kept],
        flips=clusters.flips[removals["position"][kept]].astype(np.int64),
    )


def _shapes(grid: Grid, clusters: Clusters, removals: Records, taken: int) -> Clusters:
    """The stubs that the removals leave, after an empty one. Their sites are in no order."""
    begin = clusters.start[removals["cluster"]]
    lengths = clusters.start[removals["cluster"] + 1] - begin
    owners = np.repeat(np.arange(len(removals)), lengths)
    positions = np.arange(len(owners)) + (begin - np.cumsum(lengths) + lengths)[owners]
    flips = clusters.flips[positions] - (positions == removals["position"][owners])
    if taken == 2:
        flips -= positions == removals["second_position"][owners]
    owners, originals = owners[flips > 0], clusters.sites[positions[flips > 0]]
    operations = removals["operation"][owners]
    sites = removals["move"][owners] + grid.images[operations, grid.place[originals, 0]]
    for axis in range(3):
        sites += grid.rotated_strides[operations, axis] * grid.place[originals, axis + 1]
    start = np.searchsorted(owners, np.arange(-1, len(removals) + 1))
    return Clusters(start, sites.astype(np.int32), flips[flips > 0])


@kernel
def _list_removals(
    grid: Grid,
    clusters: Clusters,
    signs: Indices,
    more: int,
    span: tuple[int, int],
    images: Records,
    sites: Indices,
    found: Records,
) -> int:
    """Take a flip and `more`, 0 or 1, off each cluster in every way. Returns the count, also if they do not fit."""
    count = 0
    for cluster in range(span[0], span[1]):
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
    """The anchor of a cluster without the flip at position `one` and, with `more`, that at `two`."""
    lowest = NO_SITE
    for at in range(len(flips)):
        lowest = min(lowest, sites[at] + NO_SITE * (flips[at] == (at == one) + more * (at == two)))
    return lowest
