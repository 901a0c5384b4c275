"""The ket and bra coefficients, as a table for the user."""

import numpy as np

from ccmengine.clusters import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.records import ClusterTable
from ccmengine.solver import Equations, Ket, Parameters, independent


def cluster_table(equations: Equations, ket: Ket, bra: Vector, parameters: Parameters) -> ClusterTable:
    """The coefficients in the paper's normalisation, in which they multiply products of s+ and of s-."""
    family = equations.family
    rescaling = np.exp(family.total(family.clusters.flips * np.log(family.rules.two_s[family.bases])) / 2)
    linked = equations.series.times_transposed(bra, ket.c)
    listed, lengths = independent(family), np.diff(family.clusters.start)
    sites = family.placed_flips().astype(np.int16)
    return ClusterTable(
        order=family.truncation.order,
        parameters=dict(parameters),
        start=np.concatenate([[0], np.cumsum(lengths[listed])]).astype(np.int64),
        sites=sites.compress(np.repeat(listed, lengths), axis=0),
        ket=(ket.t / rescaling)[listed],
        bra=(linked / (family.copies * family.norms**2 * rescaling))[listed],
    )


def one_flip_amplitudes(family: Family, ket: Ket) -> Vector:
    """The coefficient of s+ in S, for each site of the file's cell."""
    problem, singles = family.problem, np.flatnonzero(family.flip_counts == 1)
    amplitudes = np.zeros(len(problem.two_s), complex)
    for single, basis in zip(singles, family.bases[family.clusters.start[singles]], strict=True):
        images = [operation.images[basis].basis for operation in problem.symmetry]
        amplitudes[images] = ket.t[single] / problem.two_s[basis] ** 0.5
    return amplitudes[[site.basis for site in problem.file_sites] or slice(None)]
