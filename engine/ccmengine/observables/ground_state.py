"""What is read off a solved ket and bra: magnetisations, other expectations, and their own coefficients."""

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.core.arrays import Vector
from ccmengine.core.records import ClusterTable
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations, Ket
from ccmengine.solver.ket_and_bra import Newton, Root, solve_bra
from ccmengine.solver.routes import Parameters
from ccmengine.solver.subspace import independent

_ROUGH_BRA = 1e-3  # the tolerance of an OrderProbe


def mean_flips(family: Family, ket: Ket, bra: Vector) -> Vector:
    """The mean number of flips on each spin and each unit, by its entry of the cell.

    Each set of equivalent ones has its own operator.
    """
    problem = family.problem
    orbit_of, flips = np.array(problem.site_orbits()), np.zeros(len(problem.two_s))
    owners = np.array(problem.owners or range(len(orbit_of)))
    for orbit in np.unique(orbit_of[owners]):
        counts = family.flips_on(orbit_of[owners] == orbit)
        flips[orbit_of == orbit] = float((bra @ (counts * ket.c)).real) / int((orbit_of == orbit).sum())
    return flips


def least_magnetisation(family: Family, ket: Ket, bra: Vector) -> float:
    """The least M of any site. That of a unit is 1 in the model state, and 0 if all its levels are equally likely."""
    levels, spins = family.grid.levels, family.rules.two_s / 2
    return float((1 - mean_flips(family, ket, bra) / np.where(levels, levels / (levels + 1), spins)).min())


def lieb_mattis(family: Family, values: dict[str, float]) -> float:
    first, second = family.problem.two_s
    return abs(first * values["m1"] - second * values["m2"]) / 2


class OrderProbe:
    """The least magnetisation of any site at a root, from a rough bra."""

    def __init__(self, newton: Newton, checkpoint: Checkpoint) -> None:
        self._newton, self._checkpoint = newton, checkpoint
        self._bra: Vector | None = None

    def __call__(self, root: Root) -> float:
        self._bra = solve_bra(root, self._bra, self._checkpoint, self._newton.watch, _ROUGH_BRA)
        if self._bra is None:
            return np.nan
        return least_magnetisation(self._newton.equations.family, root.at.ket, self._bra)


def expectation(operator: Equations, weights: Vector, ket: Ket, bra: Vector) -> float:
    """An operator's expectation per cell. It is the real part, since ket and bra are not exactly conjugate."""
    weights = weights if operator.family.problem.is_complex else weights.real
    return float((bra @ operator.evaluate(ket, weights).rows).real)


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
