"""Upper bounds on the energy from products of states of small groups: single ions, dimers and plaquettes.

Each group takes its lowest state in the mean field of the others. Whether or not that settles, the energy that is
returned is the exact expectation of H in a product state.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import inf, prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Problem
from ccmengine.model.hamiltonian.algebra import pattern_matrix
from ccmengine.model.hamiltonian.rotation import spin_problem
from ccmengine.model.lattice.geometry import moved
from ccmengine.model.model import Model
from ccmengine.spinwaves.partitions import Partition, partitions

_CLEARLY = 1e-6  # of the size of H
_ROUNDS, _SETTLED = 12, 1e-7
_NAMES = {1: "single-site states", 2: "dimers", 3: "trimers", 4: "groups of four sites"}


@dataclass(frozen=True)
class GroupProduct:
    energy: float  # per site
    size: int  # the most sites in a group

    @property
    def description(self) -> str:
        return f"a product of {_NAMES.get(self.size, f'groups of {self.size} sites')}"


class GroupProducts:
    """For one model, at any values of its parameters."""

    def __init__(self, model: Model) -> None:
        self._model, self._problem = model, spin_problem(model)
        self._energies: dict[Partition, _MeanField] = {}
        self._known: list[tuple[Vector, list[GroupProduct]]] = []
        spins, terms = (
            np.array(model.two_s) / 2,
            [term for part in self._problem.parts for term in part.terms],
        )
        self._sizes = np.array(
            [
                sum(
                    abs(c) * prod(_norm(spins[f.site.basis], f) for f in factors) for c, factors in part.terms
                )
                for part in self._problem.parts
            ]
        ) / len(spins)
        # Where H is linear in each spin, the best single-site states are the classical ones.
        self._smallest = 1 if any(abs(f.shift) + f.z_power > 1 for term in terms for f in term.factors) else 2

    def below(self, level: float, values: Mapping[str, float], largest: float = inf) -> GroupProduct | None:
        """The lowest product found, of groups up to the `largest` size, if it is clearly below `level` per site."""
        weights = self._problem.weights.at(values)
        level -= _CLEARLY * float(self._sizes @ np.abs(weights))
        # No state's energy moves further than H does, so what was found nearby often settles the matter.
        for there, found in self._known:
            distance = float(self._sizes @ np.abs(weights - there))
            if not distance or all(level < x.energy - distance for x in found if x.size <= largest):
                break
        else:
            found = self._search(values, weights)
            self._known.insert(0, (weights, found))
        lower = [x for x in found if x.size <= largest and x.energy < level]
        # Smaller groups keep their place among equals.
        return min(lower, key=lambda x: x.energy + _CLEARLY * abs(x.energy) * x.size, default=None)

    def _search(self, values: Mapping[str, float], weights: Vector) -> list[GroupProduct]:
        found = []
        for partition in partitions(self._model, values):
            if partition.largest >= self._smallest:
                found.append(GroupProduct(self._mean_field(partition).lowest(weights), partition.largest))
        return found

    def isolated(self, partition: Partition, values: Mapping[str, float]) -> float:
        """Per site, with each group in the lowest state of its own terms."""
        return self._mean_field(partition).isolated(self._problem.weights.at(values))

    def _mean_field(self, partition: Partition) -> "_MeanField":
        if partition not in self._energies:
            self._energies[partition] = _MeanField(self._problem, partition)
        return self._energies[partition]


class _MeanField:
    """H as a sum of products of operators, each of which acts within one group."""

    def __init__(self, problem: Problem, partition: Partition) -> None:
        places, numbers, rows = partition.places(), dict[tuple[int, tuple], int](), []
        for (part, each), cell in product(enumerate(problem.parts), partition.cells):
            for coefficient, factors in each.terms:
                within = defaultdict(list)
                for site, *powers in factors:
                    place = places[partition.wrapped(site := moved(site, cell))]
                    within[partition.copy_of(site, place)].append((place[1], *powers))
                keys = ((group, tuple(sorted(own))) for (group, _), own in within.items())
                rows.append((part, coefficient, [numbers.setdefault(key, len(numbers) + 1) for key in keys]))
        width = max(len(row[2]) for row in rows)
        self._parts, self._coefficients = (np.array([row[n] for row in rows]) for n in (0, 1))
        # Operator 0 is the identity.
        self._operators = np.array([[*row[2], *[0] * (width - len(row[2]))] for row in rows], int)
        self._count, self._sites = len(numbers) + 1, len(places)
        self._groups = []
        for number, group in enumerate(partition.groups):
            spins = [problem.two_s[site.basis] for site in group]
            own = {
                index: pattern_matrix(spins, factors)
                for (owner, factors), index in numbers.items()
                if owner == number
            }
            if own:
                self._groups.append((np.array(list(own)), np.array(list(own.values()))))

    def lowest(self, weights: Vector) -> float:
        """Per site. The starts are the model state, isolated groups, and a random state."""
        sizes, random = self._coefficients * weights[self._parts], np.random.default_rng(0)
        means = np.zeros((3, self._count), complex)
        means[:, 0], best, last = 1.0, inf, np.full(3, inf)
        for indices, matrices in self._groups:
            state = random.normal(size=(len(matrices[0]),))
            means[0, indices], means[2, indices] = (
                matrices[:, 0, 0],
                matrices @ state @ state / (state @ state),
            )
        for _ in range(_ROUNDS):
            for indices, matrices in self._groups:
                fields = self._slopes(sizes, means)[:, indices]
                flat, levels = matrices.reshape(len(indices), -1), matrices.shape[1]
                hamiltonians = (fields.real @ flat + 1j * (fields.imag @ flat)).reshape(-1, levels, levels)
                is_real = np.abs(hamiltonians.imag).max() <= 1e-12 * np.abs(hamiltonians).max()
                states = np.linalg.eigh(hamiltonians.real if is_real else hamiltonians)[1][:, :, 0]
                densities = (states.conj()[:, :, None] * states[:, None]).reshape(len(states), -1)
                means[:, indices] = densities.real @ flat.T + 1j * (densities.imag @ flat.T)
            energies = (means[:, self._operators].prod(axis=-1) @ sizes).real
            best = min(best, float(energies.min()))
            if np.abs(energies - last).max() <= _SETTLED * np.abs(sizes).sum():
                break
            last = energies
        return best / self._sites

    def isolated(self, weights: Vector) -> float:
        sizes, means = self._coefficients * weights[self._parts], np.eye(1, self._count, dtype=complex)
        fields = self._slopes(sizes, means)[0]
        for indices, matrices in self._groups:
            state = np.linalg.eigh(np.tensordot(fields[indices], matrices, 1))[1][:, 0]
            means[0, indices] = matrices @ state @ state.conj()
        return float((means[0, self._operators].prod(axis=-1) @ sizes).real) / self._sites

    def _slopes(self, sizes: Vector, means: Vector) -> Vector:
        """The derivative of the energy in each operator's mean."""
        slopes, factors = np.zeros_like(means), means[:, self._operators]
        for place, operators in enumerate(self._operators.T):
            np.add.at(slopes.T, operators, (sizes * np.delete(factors, place, axis=-1).prod(axis=-1)).T)
        return slopes


def _norm(spin: float, factor: Factor) -> float:
    return float((spin + 0.5) ** abs(factor.shift) * spin**factor.z_power)
