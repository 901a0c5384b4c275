"""The ket and bra coefficients, as a table for the user."""

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.records import ClusterTable
from ccmengine.solver import Equations, Ket, Parameters


def cluster_table(equations: Equations, ket: Ket, bra: Vector, parameters: Parameters) -> ClusterTable:
    """The coefficients in the paper's normalisation, in which they multiply products of s+ and of s-."""
    family = equations.family
    rescaling = np.exp(family.total(family.clusters.flips * np.log(family.rules.two_s)[family.bases]) / 2)
    linked = equations.series.times_transposed(bra, ket.c)
    return ClusterTable(
        order=family.truncation.order,
        parameters=dict(parameters),
        start=family.clusters.start[1:].astype(np.int64),
        sites=np.column_stack([family.grid.place[family.clusters.sites], family.clusters.flips]).astype(
            np.int16
        ),
        ket=(ket.t / rescaling)[1:],
        bra=(linked / (family.copies * family.norms**2 * rescaling))[1:],
    )
