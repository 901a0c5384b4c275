"""H to second order in the flips: the torques on the model state, and linear spin-wave theory."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from math import prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Cell, Problem
from ccmengine.model.semiclassical.zone import lowest_in_zone, zone_grid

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

    def _summed(self, entries: list[Entry], phases: Vector) -> Vector:
        matrices = np.zeros((len(phases), len(self.sizes), len(self.sizes)), complex)
        waves = {
            cell: np.exp(1j * phases @ cell[: self.dimension]) for cell in {entry[2] for entry in entries}
        }
        for first, second, cell, coefficient in entries:
            matrices[:, first, second] += coefficient * waves[cell]
        return matrices


def spin_waves(problem: Problem, values: Mapping[str, float]) -> SpinWaves:
    count = len(problem.two_s)
    torques, sizes, costs = np.zeros(count, complex), np.zeros(count), np.zeros(count, complex)
    hops, pairs = list[Entry](), list[Entry]()
    for part, weight in zip(problem.parts, problem.weights.at(values).tolist(), strict=True):
        for coefficient, factors in part.terms:
            spins = [problem.two_s[factor.site.basis] / 2 for factor in factors]
            value = (
                weight
                * coefficient
                * prod(
                    (-s) ** z_power * (1, (2 * s) ** 0.5, 2 * s - 1)[abs(shift)]
                    for s, (_, shift, z_power) in zip(spins, factors, strict=True)
                )
            )
            moved = sorted(
                (f for f in factors for _ in range(abs(f.shift))), key=lambda factor: -factor.shift
            )
            if not moved:
                for s, (site, _, z_power) in zip(spins, factors, strict=True):
                    costs[site.basis] += (change := value * ((1 - 1 / s) ** z_power - 1))
                    sizes[site.basis] += abs(change)
            elif len(moved) == 1 and moved[0].shift > 0:
                torques[moved[0].site.basis] += (torque := value / problem.two_s[moved[0].site.basis] ** 0.5)
                sizes[moved[0].site.basis] += abs(torque)
            elif len(moved) == 2 and moved[0].shift > 0:
                (first, (a, b, c)), (second, (x, y, z)) = (factor.site for factor in moved)
                (pairs if moved[1].shift > 0 else hops).append((first, second, (x - a, y - b, z - c), value))
    hops += [(basis, basis, (0, 0, 0), cost) for basis, cost in enumerate(costs.tolist())]
    return SpinWaves(problem.dimension, torques, sizes, hops, pairs)


def softer_momentum(problem: Problem, values: Mapping[str, float]) -> tuple[Fraction, ...] | None:
    """A momentum, in reciprocal vectors, at which a spin wave is softer than any at zero. None if there is none."""
    count = len(problem.two_s)
    phases, signs = zone_grid(problem.dimension, 2 * count), np.repeat([1, -1], count)
    hessians = spin_waves(problem, values).hessians(phases)
    energies, modes = np.linalg.eig(signs[:, None] * hessians)
    # Each mode comes with a mirror image of negative norm.
    norms = np.einsum("kim,i->km", np.abs(modes) ** 2, signs)
    lowest = np.where(norms > -1e-6, energies.real, np.inf).min(axis=1)
    softest = int(np.argmin(lowest))
    if lowest[softest] >= lowest[0] - 1e-4 * np.abs(hessians).max():
        return None
    return tuple(Fraction(phase / (2 * np.pi)).limit_denominator(len(phases)) for phase in phases[softest])
