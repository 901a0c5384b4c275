"""What each spin operator of each site has to do with each cluster, for the structure factors.

With O' = exp(-S) O exp(S) = o + sum of xi_B z^B on the model state, and the bra's coefficients l, these are

    ket term:  xi_A
    bra term:  <[O', z^A]> + sum over B of (l_(A+B) - l_A l_B) xi_B

The second is the connected expectation of O z^A. Just as l_(A+B) is known only within the truncation, l_A l_B is
taken off only where the union of A and B is retained. The family is that of all charges, under the full group.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters import (
    FLIPS,
    SITE,
    TAKEN,
    Clusters,
    Grid,
    Numbering,
    Rules,
    advance,
    empty_sum,
    key_of,
    locate,
    number_of,
    restart,
    turned,
    unpack,
    with_flips,
)
from ccmengine.core.arrays import Indices, Record, Records, Vector
from ccmengine.kernels import inlined, kernel, subroutine

RAISE, LOWER, ALONG = range(3)  # s+, s- and sz. A term's column is 3 * site + one of these.
# A sub-cluster is this fundamental one, turned by the operation and moved by the step.
PART = np.dtype([(name, np.int64) for name in ("cluster", "operation", "step")])


class Ground(NamedTuple):
    grid: Grid
    rules: Rules
    clusters: Clusters
    table: Records  # see image_table
    copies: Vector
    t: Vector  # 0 for the empty cluster
    bra: Vector  # for each copy, and 1 for the empty cluster


class Sums(NamedTuple):
    """Terms by the key `cluster * columns + column`, and room to work."""

    numbering: Numbering
    values: Vector
    rows: Indices
    parts: Records


class KetTerms(NamedTuple):
    """As compressed rows. The `counting` numbers, over the retained clusters that hold any one, add up to 1."""

    start: Indices
    columns: Indices
    values: Vector
    counting: Vector  # times the copies


@inlined
def _add(ground: Ground, sums: Sums, cluster: int, site: int, kind: int, value: complex) -> None:
    if value != 0:
        sums.values[number_of(sums.numbering, 3 * (cluster * len(ground.grid.place) + site) + kind)] += value


@subroutine
def _list_parts(ground: Ground, index: int, sums: Sums) -> tuple[Indices, int]:
    """Unpack a cluster, and list its sub-clusters in the odometer's order. Returns its rows and their count."""
    grid, clusters, table = ground.grid, ground.clusters, ground.table
    first, last = clusters.start[index], clusters.start[index + 1]
    cluster = sums.rows[: last - first]
    unpack(clusters.sites[first:last], clusters.flips[first:last], grid.place, ground.rules.charges, cluster)
    count, total = restart(cluster, grid.tags)[0], empty_sum()
    for part in sums.parts[1:count]:
        total, _, anchor = advance(cluster, grid.tags, total, 0)
        entry = table[locate(table, key_of(total, grid.tags, anchor))]
        part.cluster, part.operation, part.step = (
            entry.extension_start,
            entry.first_step,
            anchor + entry.shift,
        )
    return cluster, count


@inlined
def _two_s(ground: Ground, site: int) -> int:
    return ground.rules.two_s[ground.grid.place[site, 0]]


@subroutine
def _square(t: Vector, parts: Records, stride: int, flips: int) -> complex:
    """The cluster's coefficient in z F^2, for the site whose flips count `stride` each on the odometer."""
    total = 0j
    for number in range(stride, len(parts)):
        taken = number // stride % (flips + 1)
        if taken:
            other = parts[len(parts) - 1 - number + stride]
            total += taken * (flips - taken + 1) * t[parts[number].cluster] * t[other.cluster]
    return total


@kernel
def sum_ket_terms(ground: Ground, begin: int, end: int, sums: Sums, counting: Vector) -> None:
    """s+ = u z, sz = n - s, and s- turns into (2s F - z (F^2 + dF/dz)) / u, with F = dS/dz and u = sqrt(2s)."""
    grid, table, t, parts = ground.grid, ground.table, ground.t, sums.parts
    for index in range(begin, end):
        cluster, count = _list_parts(ground, index, sums)
        whole, home = restart(cluster, grid.tags)[1], cluster[0, SITE]
        for step in grid.reach[grid.place[home, 0], : grid.reach_count[grid.place[home, 0]]]:
            site, flips = home + step, 0
            for position in range(len(cluster)):
                flips += cluster[position, FLIPS] * (cluster[position, SITE] == site)
            key = key_of(with_flips(whole, grid.tags, site, 1), grid.tags, min(home, site))
            derivative = (flips + 1) * t[table[locate(table, key)].extension_start]
            two_s = _two_s(ground, site)
            _add(ground, sums, index, site, LOWER, (two_s - flips) * derivative / two_s**0.5)
        stride = 1
        for position in range(len(cluster)):
            site, flips = cluster[position, SITE], cluster[position, FLIPS]
            square = _square(t, parts[:count], stride, flips)
            _add(ground, sums, index, site, LOWER, -square / _two_s(ground, site) ** 0.5)
            _add(ground, sums, index, site, ALONG, flips * t[index])
            _add(ground, sums, index, site, RAISE, (count == 2) * _two_s(ground, site) ** 0.5 + 0j)
            stride *= flips + 1
        for number in range(1, count):  # Moebius inversion over the sub-clusters
            advance(cluster, grid.tags, whole, 0)
            sign = 1
            for position in range(len(cluster)):
                missing = cluster[position, FLIPS] - cluster[position, TAKEN]
                sign *= 1 if missing == 0 else -1 if missing == 1 else 0
            counting[parts[number].cluster] += sign * ground.copies[index]


@inlined
def _way_back(ground: Ground, inverses: Grid, part: Record) -> int:
    """The step that, after the inverse operation, takes a sub-cluster's sites to its fundamental cluster's."""
    first = ground.clusters.sites[ground.clusters.start[part.cluster]]
    operation, step = part.operation, part.step
    return first - turned(inverses, operation, turned(ground.grid, operation, first) + step)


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
    """Each term is summed over a cluster's copies. `means` must be zero, and has an entry for each column."""
    grid, t, bra, parts = ground.grid, ground.t, ground.bra, sums.parts
    for index in range(begin, end):
        cluster, count = _list_parts(ground, index, sums)
        weight, stride, listed = ground.copies[index] * bra[index], 1, 0
        for position in range(len(cluster)):
            site, flips = cluster[position, SITE], cluster[position, FLIPS]
            two_s, without = (
                _two_s(ground, site),
                bra[parts[count - 1 - stride].cluster] * ground.copies[index],
            )
            _add(ground, sums, index, site, LOWER, flips * (two_s - flips + 1) * without / two_s**0.5)
            _add(ground, sums, index, site, ALONG, flips * weight)
            stride *= flips + 1

        for part in parts[1 : count if ket.counting[index] else 1]:
            for at in range(ket.start[part.cluster], ket.start[part.cluster + 1] if bra[part.cluster] else 0):
                site, kind = divmod(ket.columns[at], 3)
                column = 3 * (turned(grid, part.operation, site) + part.step) + kind
                if not touched[column, 0]:
                    touched[column, 0], touched[listed, 1], listed = 1, column, listed + 1
                means[column] += bra[part.cluster] * ket.values[at]

        restart(cluster, grid.tags)
        for number in range(1, count if weight or listed else 1):
            advance(cluster, grid.tags, empty_sum(), 0)
            own, other = parts[number], parts[count - 1 - number]
            back, stride = _way_back(ground, inverses, own), 1
            for column in touched[: listed if bra[own.cluster] else 0, 1]:
                value = -ket.counting[index] * bra[own.cluster] * means[column]
                _add(
                    ground,
                    sums,
                    own.cluster,
                    turned(inverses, own.operation, column // 3) + back,
                    column % 3,
                    value,
                )
            if not weight:
                continue
            for at in range(ket.start[other.cluster], ket.start[other.cluster + 1]):
                site, kind = divmod(ket.columns[at], 3)
                site = (
                    turned(inverses, own.operation, turned(grid, other.operation, site) + other.step) + back
                )
                _add(ground, sums, own.cluster, site, kind, weight * ket.values[at])
            for position in range(len(cluster)):  # the commutator's part -2 n F z^A / u
                site, flips, taken = (
                    cluster[position, SITE],
                    cluster[position, FLIPS],
                    cluster[position, TAKEN],
                )
                if taken:
                    derivative = (flips - taken + 1) * t[parts[count - 1 - number + stride].cluster]
                    value = -2 * taken * weight * derivative / _two_s(ground, site) ** 0.5
                    _add(
                        ground, sums, own.cluster, turned(inverses, own.operation, site) + back, LOWER, value
                    )
                stride *= flips + 1
        for column in touched[:listed, 1]:
            means[column], touched[column, 0] = 0, 0
