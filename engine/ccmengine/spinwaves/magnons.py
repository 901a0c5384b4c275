"""H to second order in the flips: the torques on the model state, and linear spin-wave theory."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Cell, Factor, Problem
from ccmengine.model.hamiltonian.algebra import in_home_cell
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.model import Model
from ccmengine.spinwaves.zone import least_in_zone, lowest_in_zone, zone_grid

Entry = tuple[int, int, Cell, complex]  # two sites, the second's cell, and a coefficient


@dataclass(frozen=True)
class SpinWaves:
    """H = sum of torque s+ + hop a+ a + pair a+ a+ + conjugates, for bosons that count the flips.

    This is also the classical energy of spins that are tilted a little. `sizes` sums, for each site, the terms
    that make up its torque and its cost of a flip.
    """

    dimension: int
    torques: Vector
    sizes: Vector
    hops: list[Entry]
    pairs: list[Entry]

    def hessians(self, phases: Vector) -> Vector:
        """[[A(k), B(k)], [B(k)*, A(-k)^T]] as [momentum, 2 sites, 2 sites], for phases k . a."""
        hops, backwards = self._summed(self.hops, phases), self._summed(self.hops, -phases).swapaxes(1, 2)
        pairs = self._summed(self.pairs, phases) + self._summed(self.pairs, -phases).swapaxes(1, 2)
        return np.block([[hops, pairs], [pairs.conj().swapaxes(1, 2), backwards]])

    def softest(self) -> tuple[float, Vector]:
        """The lowest eigenvalue of the Hessian and its phases. The state is unstable if it is negative."""
        return lowest_in_zone(self.hessians, self.dimension, 2 * len(self.sizes))

    def lowest_energies(self, phases: Vector) -> Vector:
        """The real part of the lowest spin wave at each momentum."""
        signs = np.repeat([1, -1], len(self.sizes))
        energies, modes = np.linalg.eig(signs[:, None] * self.hessians(phases))
        # Each mode comes with a mirror image of negative norm.
        norms = np.einsum("kim,i->km", np.abs(modes) ** 2, signs)
        return np.where(norms > -1e-6, energies.real, np.inf).min(axis=1)

    def zero_point_energy(self) -> float:
        """Per site. Where a wave is unstable, only its real part counts."""
        count = len(self.sizes)
        phases = zone_grid(self.dimension, count)
        hessians = self.hessians(phases + phases[1].max() / 2)
        energies = np.linalg.eigvals(np.repeat([1, -1], count)[:, None] * hessians)
        resting = np.trace(hessians, axis1=1, axis2=2).real
        return float((np.abs(energies.real).sum(axis=1) - resting).mean()) / 4 / count

    def _summed(self, entries: list[Entry], phases: Vector) -> Vector:
        matrices = np.zeros((len(phases), len(self.sizes), len(self.sizes)), complex)
        waves = {
            cell: np.exp(1j * phases @ cell[: self.dimension]) for cell in {entry[2] for entry in entries}
        }
        for first, second, cell, coefficient in entries:
            matrices[:, first, second] += coefficient * waves[cell]
        return matrices


def spin_waves(problem: Problem, values: Mapping[str, float], weights: Vector | None = None) -> SpinWaves:
    """Other `weights` of the parts may stand in for those at these values."""
    weights = problem.weights.at(values) if weights is None else weights
    count, two_s = len(problem.two_s), problem.two_s
    resting = [problem.resting_z(basis) for basis in range(count)]
    torques, sizes, costs = np.zeros(count, complex), np.zeros(count), np.zeros(count, complex)
    hops, pairs = list[Entry](), list[Entry]()
    for part, weight in zip(problem.parts, weights.tolist(), strict=True):
        for coefficient, factors in part.terms:
            if sum(abs(factor.shift) for factor in factors) > 2:
                continue
            shares = [
                resting[basis] ** z_power * (1, two_s[basis] ** 0.5, two_s[basis] - 1)[abs(shift)]
                for (basis, _), shift, z_power in factors
            ]
            value = weight * coefficient * prod(shares)
            moved = sorted(
                (f for f in factors for _ in range(abs(f.shift))), key=lambda factor: -factor.shift
            )
            if not moved:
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
    return SpinWaves(problem.dimension, torques, sizes, hops, pairs)


def softer_momentum(problem: Problem, values: Mapping[str, float]) -> Vector | None:
    """The phases k . a at which a spin wave is softer than any at zero momentum. None if there are none."""
    waves = spin_waves(problem, values)
    zero = np.zeros((1, problem.dimension))
    energy, phases = least_in_zone(waves.lowest_energies, problem.dimension, 2 * len(problem.two_s))
    is_softer = (
        energy
        < waves.lowest_energies(zero)[0] - 1e-4 * np.abs(waves.hessians(np.array([zero[0], phases]))).max()
    )
    return phases if is_softer else None


def is_eigenstate(model: Model, values: Mapping[str, float]) -> bool:
    """Whether H creates no flip from the model state."""
    problem = rotate(model, symmetry=False)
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
