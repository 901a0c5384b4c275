"""Expectations: of the spin along the model state, site by site, and of any operator that has a tape."""

import numpy as np

from ccmengine.clusters import Family
from ccmengine.core.arrays import Vector
from ccmengine.solver import Checkpoint, Equations, Ket, Newton, Root, solve_bra

_ROUGH_BRA = 1e-3


def magnetisations(family: Family, ket: Ket, bra: Vector) -> dict[str, float]:
    """m1, m2, ... and their mean m. Each set of equivalent sites has its own operator, 1 - flips / s."""
    problem, by_orbit = family.problem, {}
    orbit_of = np.array(problem.site_orbits())
    for orbit, members in zip(*np.unique(orbit_of, return_counts=True), strict=True):
        flips = family.total(family.clusters.flips * (orbit_of[family.bases] == orbit))
        by_orbit[orbit] = 1 - float((bra @ (flips * ket.c)).real) / int(members) / (problem.two_s[orbit] / 2)
    listed = [site.basis for site in problem.file_sites] or range(len(orbit_of))
    sites = {f"m{number}": by_orbit[orbit_of[basis]] for number, basis in enumerate(listed, 1)}
    return {"m": sum(sites.values()) / len(sites), **sites}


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
        return min(magnetisations(self._newton.equations.family, root.at.ket, self._bra).values())


def expectation(operator: Equations, weights: Vector, ket: Ket, bra: Vector) -> float:
    """Per cell. The real part, since ket and bra are not exactly conjugate."""
    weights = weights if operator.family.problem.is_complex else weights.real
    return float((bra @ operator.evaluate(ket, weights).rows).real)
