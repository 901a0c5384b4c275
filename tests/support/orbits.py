"""Clusters as plain tuples, and their images under the symmetry, found without the solver's tables.

A site is (basis, cell). A cluster is a sorted tuple of sites, in which a site stands once for each flip.
"""

from itertools import pairwise


def moved(site, shift):
    basis, (x, y, z) = site
    return basis, (x + shift[0], y + shift[1], z + shift[2])


def step_between(start, end):
    return end[0] - start[0], end[1] - start[1], end[2] - start[2]


def anchored(sites):
    """The same for all translations of a cluster."""
    ordered = sorted(sites)
    home = step_between(ordered[0][1], (0, 0, 0)) if ordered else None
    return tuple([moved(site, home) for site in ordered])


def image(operation, site):
    basis, (x, y, z) = site
    return moved(operation.images[basis], [a * x + b * y + c * z for a, b, c in operation.rotation])


def orbit(problem, cluster):
    """The copies of a cluster in one cell."""
    return {anchored(image(operation, site) for site in cluster) for operation in problem.symmetry}


def _clusters(start, rows):
    return [
        tuple(sorted((basis, tuple(cell)) for basis, *cell, flips in rows[begin:end] for _ in range(flips)))
        for begin, end in pairwise(start)
    ]


def clusters_of_family(family):
    """In the order of the solver's vectors, the empty cluster first."""
    places, flips = family.grid.place[family.clusters.sites].tolist(), family.clusters.flips.tolist()
    return _clusters(family.clusters.start, [[*place, n] for place, n in zip(places, flips, strict=True)])


def clusters_of_table(table):
    return _clusters(table.start, table.sites.tolist())


def by_copy(problem, clusters, values):
    """The value of every copy of every cluster, to be looked up with `anchored`."""
    pairs = zip(clusters, values, strict=True)
    return {copy: value for cluster, value in pairs if cluster for copy in orbit(problem, cluster)}


def rescaling(problem, cluster):
    """The product of s+ over a cluster, divided by the solver's product of z."""
    factor = 1.0
    for basis, _ in cluster:
        factor *= problem.two_s[basis] ** 0.5
    return factor
