"""Spin waves: H to second order in the flips, and how the waves act on each other, to first order in 1/s.

For the latter, the energy of a product of spin coherent states is expanded in the bosons of Holstein and Primakoff.
Its quartic terms, with two of their bosons replaced by a mean (Hartree-Fock), change A(k) and B(k). For a collinear
state that is the whole first order. Other states have cubic terms too, which count as much. Only their size is found.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from math import perm, prod

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Cell, Factor, Problem, Site
from ccmengine.model.hamiltonian.algebra import in_home_cell
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.lattice.geometry import HOME, Pair, as_pair, moved
from ccmengine.model.model import Model, once_per_model
from ccmengine.spinwaves.zone import affordable_grid, lowest_eigenvalue, minimise_over_zone

# Of the largest of the `sizes`. The first keeps a Goldstone mode finite, and the second forgives a rounded angle.
_LEAST_COST, _FORGIVEN = 1e-14, 1e-4
_HOPS, _PAIRS = range(2)

Entry = tuple[int, int, Cell, complex]  # two sites, the second's cell, and a coefficient
Boson = tuple[Site, bool]  # True for a+
Monomials = dict[tuple[Boson, ...], complex]


@dataclass(frozen=True)
class SpinWaves:
    """The harmonic part of H, in bosons a that count the flips:

        H = energy + sum of (torque s+ + h.c.) + sum over k of a+(k) A(k) a(k) + (a+(k) B(k) a+(-k) + h.c.) / 2.

    This is also the classical energy of spins that are tilted a little. `hops` and `pairs` are A and B in real space.
    `sizes` sums, for each site, the terms that make up its torque and its cost of a flip.
    Momenta are given by their phases k . a, as [momentum, lattice vector].
    """

    dimension: int
    energy: float  # of the model state, per cell
    torques: Vector
    sizes: Vector
    hops: list[Entry]
    pairs: list[Entry]

    @property
    def scale(self) -> float:
        return float(self.sizes.max()) or 1.0

    @property
    def flip_costs(self) -> dict[int, complex]:
        """The energy of one flip on each site, held in place."""
        return {first: cost for first, second, cell, cost in self.hops if first == second and not any(cell)}

    @property
    def pair_amplitudes(self) -> dict[Pair, complex]:
        """The coefficient with which H flips each pair of sites, summed over its terms."""
        amplitudes = defaultdict[Pair, complex](complex)
        for first, second, cell, coefficient in self.pairs:
            amplitudes[as_pair(Site(first, HOME), Site(second, cell))] += coefficient
        return amplitudes

    @property
    def grid(self) -> Vector:
        return affordable_grid(self.dimension, 2 * len(self.sizes))

    def dearer(self, cost: float) -> "SpinWaves":
        """The same with so much added to the cost of every flip."""
        return replace(self, hops=[*self.hops, *((n, n, (0, 0, 0), cost) for n in range(len(self.sizes)))])

    def blocks(self, phases: Vector) -> tuple[Vector, Vector]:
        """A(k) and B(k), each as [momentum, site, site]."""
        pairs = self._summed(_PAIRS, phases) + self._summed(_PAIRS, -phases).swapaxes(1, 2)
        return self._summed(_HOPS, phases), pairs

    def hessians(self, phases: Vector) -> Vector:
        """[[A(k), B(k)], [B(k)^+, A(-k)^T]] as [momentum, 2 sites, 2 sites]."""
        (hops, pairs), backwards = self.blocks(phases), self._summed(_HOPS, -phases).swapaxes(1, 2)
        return np.block([[hops, pairs], [pairs.conj().swapaxes(1, 2), backwards]])

    def modes(self, phases: Vector) -> tuple[Vector, Vector]:
        """The energies as [momentum, band], ascending, and Bogoliubov's (u, v) as [momentum, 2 sites, band].

        Each has |u|^2 - |v|^2 = 1. At a momentum where the state is unstable they are NaN, and the energies real parts.
        """
        count, hessians = len(self.sizes), self.hessians(phases)
        signs, (costs, axes) = np.repeat([1, -1], count)[:, None], np.linalg.eigh(hessians)
        # Colpa's method: with the Hessian as root root^+, the problem is Hermitian.
        roots = axes * np.sqrt(np.maximum(costs, _LEAST_COST * self.scale))[:, None]
        levels, turns = np.linalg.eigh(roots.conj().swapaxes(1, 2) @ (signs * roots))
        energies = levels[:, count:]
        vectors = signs * (roots @ turns[..., count:]) / np.sqrt(energies[:, None])
        # Only a positive Hessian has a root. Elsewhere each mode is told from its mirror image by a positive norm,
        # or, where the norm vanishes, by a positive imaginary part.
        is_unstable = costs[:, 0] < -_FORGIVEN * self.scale
        levels, mixed = np.linalg.eig(signs * hessians[is_unstable])
        norms = (signs * np.abs(mixed) ** 2).sum(axis=1) + 1e-6 * np.sign(levels.imag)
        energies[is_unstable] = np.sort(np.take_along_axis(levels.real, norms.argsort()[:, count:], 1))
        vectors[is_unstable] = np.nan
        return energies, vectors

    def lowest_energies(self, phases: Vector) -> Vector:
        """The lowest band of `modes`."""
        return self.modes(phases)[0][:, 0]

    def softest(self) -> tuple[float, Vector]:
        """The lowest eigenvalue of the Hessian in the zone, and its phases. The state is unstable if it is negative."""
        return lowest_eigenvalue(self.hessians, self.grid, self.scale)

    def _summed(self, kind: int, phases: Vector) -> Vector:
        cells, matrices = self._by_cell
        return np.tensordot(np.exp(1j * (phases @ cells.T)), matrices[kind], 1)

    @cached_property
    def _by_cell(self) -> tuple[Indices, Vector]:
        """The cells that are reached, and the `hops` and `pairs` as [kind, cell, site, site]."""
        cells = sorted({cell for _, _, cell, _ in (*self.hops, *self.pairs)})
        numbers, count = {cell: n for n, cell in enumerate(cells)}, len(self.sizes)
        matrices = np.zeros((2, len(cells), count, count), complex)
        for own, entries in zip(matrices, (self.hops, self.pairs), strict=True):
            for first, second, cell, coefficient in entries:
                own[numbers[cell], first, second] += coefficient
        return np.array(cells)[:, : self.dimension], matrices


def spin_waves(problem: Problem, values: Mapping[str, float], weights: Vector | None = None) -> SpinWaves:
    """The harmonic part of the rotated H. Other `weights` of its parts may stand in for those at these values."""
    weights = problem.weights.at(values) if weights is None else weights
    count, two_s = len(problem.two_s), problem.two_s
    resting = [problem.resting_z(basis) for basis in range(count)]
    torques, sizes, costs = np.zeros(count, complex), np.zeros(count), np.zeros(count, complex)
    energy, hops, pairs = 0.0, list[Entry](), list[Entry]()
    for part, weight in zip(problem.parts, weights.tolist(), strict=True):
        for coefficient, factors in part.terms:
            if sum(abs(factor.shift) for factor in factors) > 2:
                continue
            shares = [
                resting[basis] ** z_power * (1, two_s[basis] ** 0.5, two_s[basis] - 1)[abs(shift)]
                for (basis, _), shift, z_power in factors
            ]
            value = weight * coefficient * prod(shares)
            moved = sorted((f for f in factors for _ in range(abs(f.shift))), key=lambda f: -f.shift)
            if not moved:
                energy += value.real
                for place, (site, _, z_power) in enumerate(factors):
                    others = weight * coefficient * prod(shares[:place] + shares[place + 1 :])
                    costs[site.basis] += (change := others * (resting[site.basis] + 1) ** z_power - value)
                    sizes[site.basis] += abs(change)
            elif len(moved) == 1 and moved[0].shift > 0:
                torques[moved[0].site.basis] += (torque := value / problem.two_s[moved[0].site.basis] ** 0.5)
                sizes[moved[0].site.basis] += abs(torque)
            elif len(moved) == 2 and moved[0].shift > 0:
                (first, (a, b, c)), (second, (x, y, z)) = (factor.site for factor in moved)
                (pairs if moved[1].shift > 0 else hops).append((first, second, (x - a, y - b, z - c), value))
    hops += [(basis, basis, (0, 0, 0), cost) for basis, cost in enumerate(costs.tolist())]
    return SpinWaves(problem.dimension, energy, torques, sizes, hops, pairs)


def flip_waves(problem: Problem, values: Mapping[str, float]) -> SpinWaves:
    """The harmonic waves of any model state: those of its spins and of its units' excited levels."""
    waves, flips = spin_waves(problem, values), np.flatnonzero(problem.two_s).tolist()
    hops, pairs = (
        [(flips.index(a), flips.index(b), cell, x) for a, b, cell, x in entries if a in flips]
        for entries in (waves.hops, waves.pairs)
    )
    return replace(waves, torques=waves.torques[flips], sizes=waves.sizes[flips], hops=hops, pairs=pairs)


def softer_momentum(problem: Problem, values: Mapping[str, float]) -> Vector | None:
    """The phases k . a of the softest spin wave, if it is clearly softer than any at zero momentum."""
    waves, zero = spin_waves(problem, values), np.zeros((1, problem.dimension))
    energy, phases = minimise_over_zone(waves.lowest_energies, waves.grid, waves.scale)
    margin = 1e-4 * np.abs(waves.hessians(np.vstack([zero, phases]))).max()
    return phases if energy < waves.lowest_energies(zero)[0] - margin else None


def is_eigenstate(model: Model, values: Mapping[str, float]) -> bool:
    """Whether H creates no flip from the model state."""
    return _is_eigenstate(model, tuple(values.items()))


@once_per_model
def _is_eigenstate(model: Model, items: tuple[tuple[str, float], ...]) -> bool:
    problem, values = rotate(model, symmetry=False), dict(items)
    created: dict[object, complex] = defaultdict(complex)
    size = 0.0
    for part, weight in zip(problem.parts, problem.weights.at(values).tolist(), strict=True):
        for coefficient, factors in part.terms:
            value = weight * coefficient
            for site, _, z_power in factors:
                value *= problem.resting_z(site.basis) ** z_power
            size = max(size, abs(value) if factors else 0.0)
            raised = tuple(Factor(site, shift, 0) for site, shift, _ in factors if shift)
            if raised and min(factor.shift for factor in raised) > 0:
                created[in_home_cell(raised)] += value
    return all(abs(value) <= 1e-7 * size for value in created.values())


def anharmonic_terms(problem: Problem, values: Mapping[str, float]) -> Monomials:
    """The terms of one cell that linear spin-wave theory leaves out, in normal order."""
    terms: Monomials = defaultdict(complex)
    for part, weight in zip(problem.parts, problem.weights.at(values).tolist(), strict=True):
        for coefficient, factors in part.terms:
            for chosen in product(*(_expanded(x, problem.two_s[x.site.basis]) for x in factors)):
                bosons = sorted(boson for _, own in chosen for boson in own)
                at_home = tuple((moved(site, bosons[0][0].cell, -1), up) for site, up in bosons)
                value = weight * coefficient * prod(size for size, _ in chosen)
                if len(bosons) in (3, 4):
                    terms[at_home] += value
                elif len(bosons) == 2 and bosons[0] == bosons[1]:
                    # Two flips of one site have the amplitude sqrt(2s (2s - 1)), where a coherent state has 2s - 1.
                    terms[at_home] += value / (2 * problem.two_s[bosons[0][0].basis])
    return terms


def _expanded(factor: Factor, two_s: int) -> Iterator[tuple[float, list[Boson]]]:
    """The mean of a factor in a coherent state with n flips, as a series in n up to the fourth order in the bosons.

    With x = n / 2s, it is (2s)! / (2s - p)! (x (1 - x))^(p/2) times the mean of sz^z over 2s - p trials of chance x.
    """
    site, shift, z_power = factor
    moves, number = [(site, shift > 0)] * abs(shift), [(site, True), (site, False)]
    size, trials = perm(two_s, len(moves)) / two_s ** (len(moves) / 2), two_s - len(moves)
    z = (np.arange(3) - two_s / 2) ** z_power
    yield size * z[0], moves
    if len(moves) <= 2:
        yield size * (trials * (z[1] - z[0]) - len(moves) * z[0] / 2) / two_s, moves + number
    if not moves:
        yield (two_s - 1) / two_s / 2 * (z[2] - 2 * z[1] + z[0]), number + number


def cubic_share(terms: Monomials, waves: SpinWaves, spin: float) -> float:
    """How strongly a spin wave decays into two: 0 for a collinear Heisenberg model, 1/2 on the triangular lattice."""
    costs = sum(abs(cost) ** 2 for cost in waves.flip_costs.values()) or 1.0
    return spin * sum(abs(size) ** 2 for bosons, size in terms.items() if len(bosons) == 3) / costs


def hartree_fock(terms: Monomials, waves: SpinWaves, means: Callable[[Cell], np.ndarray]) -> SpinWaves:
    """What the quadratic and quartic ones of these terms add to the harmonic part of H.

    `means(cell)` is <b b'+> for b in the home cell and b' in that one, where b lists every a and then every a+.
    """
    count, hops, pairs = len(waves.sizes), list[Entry](), list[Entry]()
    for bosons, size in terms.items():
        if len(bosons) == 2 and bosons[0][1]:
            pairs.append((bosons[0][0].basis, bosons[0][0].basis, HOME, size))
        # Creation comes first, both in the pair that is averaged and in the one that is left.
        ordered = sorted(bosons, key=lambda boson: not boson[1])
        for places in combinations(range(4), 2) if len(bosons) == 4 else ():
            (first, first_up), (second, second_up) = (ordered[n] for n in places)
            (one, one_up), (other, other_up) = (x for n, x in enumerate(ordered) if n not in places)
            if one_up:
                row, column = first.basis + count * first_up, second.basis + count * (not second_up)
                value = size * means(moved(second, first.cell, -1).cell)[row, column]
                (pairs if other_up else hops).append((one.basis, *moved(other, one.cell, -1), value))
    return replace(waves, hops=hops, pairs=pairs)
