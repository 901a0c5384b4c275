"""What each spin operator of each site has to do with each cluster, for the structure factors.

With O' = exp(-S) O exp(S) = o + sum of xi_B z^B on the model state, and the bra's coefficients l, these are

    ket term:  xi_A
    bra term:  <[O', z^A]> + sum over B of (l_(A+B) - l_A l_B) xi_B

The second is the connected expectation of O z^A. Just as l_(A+B) is known only within the truncation, l_A l_B is
taken off only where the union of A and B is retained. The family is that of all charges, under the full group.

On a unit the operators are the |a><b|, and what counts in that union is which units are excited, whatever their levels.
"""

from typing import Any, NamedTuple

import numpy as np

from ccmengine.clusters.configurations import Clusters, Rules
from ccmengine.clusters.grid import (
    NO_SITE,
    Grid,
    Key,
    Numbering,
    empty_sum,
    key_of,
    keyed,
    locate,
    number_of,
    turned,
    unit_of,
    with_flips,
)
from ccmengine.clusters.splits import FLIPS, SITE, TAKEN, advance, tally, unpack
from ccmengine.core.arrays import Indices, Record, Records, Vector
from ccmengine.kernels.compiling import inlined, kernel, subroutine

# A term's column is width * site + kind. A spin's kinds are s+, s- and sz. For |a><b| the site is level b, or the unit
# itself if b is 0, and the kind is a.
RAISE, LOWER, ALONG = range(3)
# A sub-cluster is this fundamental one, turned by the operation and moved by the step.
PART = keyed("anchor", "cluster", "operation", "step")
_Image = tuple[int, int, int]  # such a cluster, operation and step
_ROUNDING = 1e-9  # of a counting number


class Ground(NamedTuple):
    grid: Grid
    rules: Rules
    clusters: Clusters
    table: Records  # see image_table
    copies: Vector
    t: Vector  # 0 for the empty cluster
    bra: Vector  # for each copy, and 1 for the empty cluster
    width: int


class Sums(NamedTuple):
    """Terms by the key `cluster * columns + column`, and room to work."""

    numbering: Numbering
    values: Vector
    rows: Indices
    parts: Records


class KetTerms(NamedTuple):
    """The ket terms as compressed rows. The `counting` numbers of the clusters that hold any one add up to 1."""

    start: Indices
    columns: Indices
    values: Vector
    counting: Vector  # times the copies


@inlined
def _add(ground: Ground, sums: Sums, cluster: int, site: int, kind: int, value: complex) -> None:
    if value != 0:
        key = ground.width * (cluster * len(ground.grid.place) + site) + kind
        sums.values[number_of(sums.numbering, key)] += value


@inlined
def _turned_term(grid: Grid, operation: int, step: int, site: int, kind: int) -> tuple[int, int]:
    owner, levels = unit_of(grid, site)
    if levels:
        kind = turned(grid, operation, owner + kind) - turned(grid, operation, owner)
    return turned(grid, operation, site) + step, kind


@inlined
def _look_up(ground: Ground, total: Key, anchor: int) -> tuple[Any, Any, Any]:
    entry = ground.table[locate(ground.table, key_of(total, ground.grid.tags, anchor))]
    return np.int64(entry.extension_start), np.int64(entry.first_step), anchor + entry.shift


@inlined
def _with_level(ground: Ground, part: Record, site: int, other: int) -> _Image:
    """A sub-cluster whose flip on one level has moved to another of that unit."""
    tags, anchor = ground.grid.tags, other if part.anchor == site else part.anchor
    total = with_flips(with_flips((part.low, part.high), tags, site, -1), tags, other, 1)
    return _look_up(ground, total, anchor)


@subroutine
def _list_parts(ground: Ground, index: int, sums: Sums) -> tuple[Indices, int]:
    """Unpack a cluster, and list its sub-clusters in the odometer's order. Returns its rows and their count."""
    grid, total = ground.grid, empty_sum()
    cluster = sums.rows[: unpack(grid, ground.rules, ground.clusters, index, sums.rows)]
    count = tally(cluster, grid.tags, FLIPS)[0] + 1
    for part in sums.parts[1:count]:
        total, _, anchor = advance(cluster, grid.tags, total, 0)
        part.low, part.high, part.anchor = total[0], total[1], anchor
        part.cluster, part.operation, part.step = _look_up(ground, total, anchor)
    for position in range(len(cluster)):
        cluster[position, TAKEN] = 0
    return cluster, count


@inlined
def _two_s(ground: Ground, site: int) -> int:
    return ground.rules.two_s[ground.grid.place[site, 0]]


@subroutine
def _square(ground: Ground, parts: Records, stride: int, flips: int, site: int, lowered: int) -> complex:
    """The cluster's coefficient in z F F', for the site whose flips count `stride` each on the odometer.

    F' is the derivative at `lowered`: that site again, or another level of its unit.
    """
    total, t = 0j, ground.t
    for number in range(stride, len(parts)):
        taken = number // stride % (flips + 1)
        if taken:
            other = parts[len(parts) - 1 - number + stride]
            second = other.cluster if lowered == site else _with_level(ground, other, site, lowered)[0]
            total += taken * (flips - taken + 1) * t[parts[number].cluster] * t[second]
    return total


@kernel
def sum_ket_terms(ground: Ground, begin: int, end: int, sums: Sums, counting: Vector) -> None:
    """Sum the ket terms of a range of clusters, and their counting numbers.

    s+ = u z, sz = n - s, and s- turns into (2s F - z (F^2 + dF/dz)) / u, with F = dS/dz and u = sqrt(2s).
    On a unit, |a><b| turns into z_a F_b, and |0><b| into F_b less the sum over c of z_c F_c F_b.
    """
    grid, t, parts = ground.grid, ground.t, sums.parts
    for index in range(begin, end):
        cluster, count = _list_parts(ground, index, sums)
        whole, home = tally(cluster, grid.tags, FLIPS)[1], cluster[0, SITE]
        for step in grid.reach[grid.place[home, 0], : grid.reach_count[grid.place[home, 0]]]:
            site, flips = home + step, 0
            for position in range(len(cluster)):
                flips += cluster[position, FLIPS] * (cluster[position, SITE] == site)
            grown = _look_up(ground, with_flips(whole, grid.tags, site, 1), min(home, site))[0]
            derivative = (flips + 1) * t[grown]
            two_s = _two_s(ground, site)
            if derivative != 0:
                kind = 0 if grid.to_owner[grid.place[site, 0]] else LOWER
                _add(ground, sums, index, site, kind, (two_s - flips) * derivative / two_s**0.5)
        stride = 1
        for position in range(len(cluster)):
            site, flips = cluster[position, SITE], cluster[position, FLIPS]
            (owner, levels), root = unit_of(grid, site), _two_s(ground, site) ** 0.5
            for level in range(owner + 1, owner + 1 + levels):
                _add(ground, sums, index, level, 0, -_square(ground, parts[:count], stride, 1, site, level))
                moved = _with_level(ground, parts[count - 1], site, level)[0]
                _add(ground, sums, index, level, site - owner, t[moved])
            if not levels:
                square = _square(ground, parts[:count], stride, flips, site, site)
                _add(ground, sums, index, site, LOWER, -square / root)
                _add(ground, sums, index, site, ALONG, flips * t[index])
            _add(ground, sums, index, owner, site - owner + RAISE, (count == 2) * root + 0j)
            stride *= flips + 1
        for number in range(1, count):  # Moebius inversion over the sub-clusters
            advance(cluster, grid.tags, whole, 0)
            sign = 1
            for position in range(len(cluster)):
                missing = cluster[position, FLIPS] - cluster[position, TAKEN]
                sign *= 1 if missing == 0 else -1 if missing == 1 else 0
            counting[parts[number].cluster] += sign * ground.copies[index] / _other_levels(grid, cluster)


@inlined
def _other_levels(grid: Grid, cluster: Indices) -> int:
    """How many clusters differ from this one only in the levels of units that the odometer has not taken."""
    count = 1
    for position in range(len(cluster)):
        count *= 1 if cluster[position, TAKEN] else max(unit_of(grid, cluster[position, SITE])[1], 1)
    return count


@inlined
def _way_back(ground: Ground, inverses: Grid, image: _Image) -> _Image:
    """The image with the step that, after the inverse operation, takes its sites to its fundamental cluster's."""
    cluster, operation, step = image
    first = ground.clusters.sites[ground.clusters.start[cluster]]
    there = turned(ground.grid, operation, first) + step
    return cluster, operation, first - turned(inverses, operation, there)


@inlined
def _add_back(
    ground: Ground, inverses: Grid, sums: Sums, own: _Image, site: int, kind: int, value: complex
) -> None:
    """Add a term to a sub-cluster, given as its fundamental cluster, its operation and its way back."""
    site, kind = _turned_term(inverses, own[1], own[2], site, kind)
    _add(ground, sums, own[0], site, kind, value)


@subroutine
def _sum_means(ground: Ground, ket: KetTerms, cluster: Indices, means: Vector, touched: Indices) -> int:
    """The sum of l_B xi_B over every B within a cluster, with any levels. Returns the number of columns touched."""
    grid, listed, position = ground.grid, 0, 0
    while position < len(cluster):  # an odometer that turns through levels too, and ends where it began
        choices = max(cluster[position, FLIPS], unit_of(grid, cluster[position, SITE])[1])
        if cluster[position, TAKEN] == choices:
            cluster[position, TAKEN], position = 0, position + 1
            continue
        cluster[position, TAKEN] += 1
        total, anchor, position = empty_sum(), NO_SITE, 0
        for at in range(len(cluster)):
            (owner, levels), taken = unit_of(grid, cluster[at, SITE]), cluster[at, TAKEN]
            site = owner + taken * (levels > 0)
            total = with_flips(total, grid.tags, site, min(taken, 1) if levels else taken)
            anchor = min(anchor, site if taken else NO_SITE)
        part, operation, step = _look_up(ground, total, anchor)
        for at in range(ket.start[part], ket.start[part + 1] if ground.bra[part] else 0):
            site, kind = divmod(ket.columns[at], ground.width)
            site, kind = _turned_term(grid, operation, step, site, kind)
            column = ground.width * site + kind
            if not touched[column, 0]:
                touched[column, 0], touched[listed, 1], listed = 1, column, listed + 1
            means[column] += ground.bra[part] * ket.values[at]
    return listed


@kernel
def sum_bra_terms(
    ground: Ground,
    inverses: Grid,
    ket: KetTerms,
    begin: int,
    end: int,
    sums: Sums,
    means: Vector,
    touched: Indices,
) -> None:
    """Sum the bra terms of a range of clusters, over their copies. `means` has a zero for each column."""
    grid, bra, parts = ground.grid, ground.bra, sums.parts
    listed, means_of = 0, empty_sum()
    for index in range(begin, end):
        cluster, count = _list_parts(ground, index, sums)
        weight, counting, support = ground.copies[index] * bra[index], ket.counting[index], empty_sum()
        _add_commutators(ground, index, cluster, count, sums)
        for position in range(len(cluster)):
            owner = unit_of(grid, cluster[position, SITE])[0]
            support = with_flips(support, grid.tags, owner, cluster[position, FLIPS])
        is_counted = abs(counting) > _ROUNDING
        if is_counted and support != means_of:  # clusters that differ only in their levels follow each other
            for column in touched[:listed, 1]:
                means[column], touched[column, 0] = 0, 0
            listed, means_of = _sum_means(ground, ket, cluster, means, touched), support

        for number in range(1, count if weight or is_counted else 1):
            advance(cluster, grid.tags, empty_sum(), 0)
            part, other = parts[number], parts[count - 1 - number]
            own = _way_back(ground, inverses, (part.cluster, part.operation, part.step))
            share = -counting * bra[part.cluster] / _other_levels(grid, cluster)
            for column in touched[: listed if is_counted and share else 0, 1]:
                site, kind = divmod(column, ground.width)
                _add_back(ground, inverses, sums, own, site, kind, share * means[column])
            if not weight:
                continue
            for at in range(ket.start[other.cluster], ket.start[other.cluster + 1]):
                site, kind = divmod(ket.columns[at], ground.width)
                site, kind = _turned_term(grid, other.operation, other.step, site, kind)
                _add_back(ground, inverses, sums, own, site, kind, weight * ket.values[at])
            _add_dressed_commutators(ground, inverses, cluster, parts[:count], number, own, weight, sums)


@subroutine
def _add_commutators(ground: Ground, index: int, cluster: Indices, count: int, sums: Sums) -> None:
    """The part of <[O', z^A]> that holds no amplitude, for the whole cluster as A."""
    bra, parts, copies, stride = ground.bra, sums.parts, ground.copies[index], 1
    for position in range(len(cluster)):
        site, flips = cluster[position, SITE], cluster[position, FLIPS]
        (owner, levels), two_s = unit_of(ground.grid, site), _two_s(ground, site)
        without = bra[parts[count - 1 - stride].cluster] * copies
        lowered = flips * (two_s - flips + 1) * without / two_s**0.5
        _add(ground, sums, index, site, 0 if levels else LOWER, lowered)
        for level in range(1, 1 + levels):
            moved = _with_level(ground, parts[count - 1], site, owner + level)[0]
            _add(ground, sums, index, site, level, copies * bra[moved])
        if not levels:
            _add(ground, sums, index, site, ALONG, flips * copies * bra[index])
        stride *= flips + 1


@subroutine
def _add_dressed_commutators(
    ground: Ground,
    inverses: Grid,
    cluster: Indices,
    parts: Records,
    number: int,
    own: _Image,
    weight: complex,
    sums: Sums,
) -> None:
    """The rest of <[O', z^A]>, for the sub-cluster on the odometer. On a spin it is -2 n F z^A / u.

    On a unit, [|0><b|, z_c] gives -z_c F_b, and if b is c also -z_e F_e for each level e.
    """
    t, stride = ground.t, 1
    for position in range(len(cluster)):
        site, flips, taken = cluster[position, SITE], cluster[position, FLIPS], cluster[position, TAKEN]
        owner, levels = unit_of(ground.grid, site)
        if taken:
            rest = parts[len(parts) - 1 - number + stride]
            value = -taken * weight * (flips - taken + 1) * t[rest.cluster] / _two_s(ground, site) ** 0.5
            if not levels:
                _add_back(ground, inverses, sums, own, site, LOWER, 2 * value)
            for level in range(owner + 1, owner + 1 + levels):
                moved = _with_level(ground, rest, site, level)[0]
                _add_back(ground, inverses, sums, own, level, 0, -weight * t[moved])
                other = _way_back(ground, inverses, _with_level(ground, parts[number], site, level))
                _add_back(ground, inverses, sums, other, level, 0, value)
        stride *= flips + 1
