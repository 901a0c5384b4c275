"""Expectations: of the spin along the model state, site by site, and of any operator that has a tape."""

import numpy as np

from ccmengine.clusters import Family
from ccmengine.core.arrays import Vector
from ccmengine.solver import Checkpoint, Equations, Ket, Newton, Root, solve_bra

_ROUGH_BRA = 1e-3


def mean_flips(family: Family, ket: Ket, bra: Vector) -> Vector:
    """On each spin and each unit, by its entry of the cell. Each set of equivalent ones has its own operator."""
    problem = family.problem
    orbit_of, flips = np.array(problem.site_orbits()), np.zeros(len(problem.two_s))
    owners = np.array(problem.owners or range(len(orbit_of)))
    for orbit in np.unique(orbit_of[owners]):
        counts = family.flips_on(orbit_of[owners] == orbit)
        flips[orbit_of == orbit] = float((bra @ (counts * ket.c)).real) / int((orbit_of == orbit).sum())
    return flips


def least_magnetisation(family: Family, ket: Ket, bra: Vector) -> float:
    """That of a unit is taken as 1 in the model state, and 0 where all its levels are equally likely."""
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
    """Per cell. The real part, since ket and bra are not exactly conjugate."""
    weights = weights if operator.family.problem.is_complex else weights.real
    return float((bra @ operator.evaluate(ket, weights).rows).real)
