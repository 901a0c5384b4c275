"""What kind of problem a model poses, for judging how its results converge."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ccmengine.core.problem import Factor, Site
from ccmengine.model.hamiltonian.algebra import in_home_cell
from ccmengine.model.hamiltonian.couplings import conserved_axes, couplings_at
from ccmengine.model.hamiltonian.general_values import general_values
from ccmengine.model.hamiltonian.locales import FAR_WEAKER, bond_strengths, steps_between, weakest_links
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.hamiltonian.state import ANGLE_TOLERANCE, spin_directions
from ccmengine.model.lattice.bonds import connected_pieces, locale_graph
from ccmengine.model.lattice.geometry import HOME, Pair, as_pair
from ccmengine.model.model import Job, Model, once_per_model
from ccmengine.model.semiclassical.classical import classical_energy, state_energy
from ccmengine.model.semiclassical.magnons import spin_waves

_FLIPS_PER_SITE = 0.2  # typical of a quantum antiferromagnet; a bond that only moves flips needs some to move
_SLOW_SHARE = 1.3  # clusters that span k sites of a chain miss up to this over k^2 of its correlation energy


@dataclass(frozen=True)
class Character:
    dimension: int  # of the lattice
    bond_dimension: float  # the dimensions that the bonds above a threshold span, averaged over the threshold
    frustration: float  # the share of the bonds' classical energy that cannot be gained, from 0 to 1
    breaks_continuous_symmetry: bool
    is_eigenstate: bool
    energy_scale: float  # per site


def character(model: Model, values: Mapping[str, float]) -> Character:
    values = {**model.parameters, **values}
    energy, strengths = classical_energy(model, values), bond_strengths(model, values)
    bonds = replace(energy, fields=0 * energy.fields, anisotropy=0 * energy.anisotropy, constant=0.0)
    # A field cants the spins without frustrating the bonds.
    gained = bonds.luttinger_tisza()[0] if energy.fields.any() else state_energy(bonds, model, values)
    levels = sorted({0.0, *(round(strength, 9) for strength in strengths.values())})
    spans = (
        (high - low)
        * max(span for _, span in connected_pieces(p for p, x in strengths.items() if x > high - 1e-9))
        for low, high in pairwise(levels)
    )
    cells = [HOME, *((x, y, z) for x, y, z in np.eye(3, dtype=int)[: model.dimension].tolist())]
    spins = spin_directions(
        model, values, [Site(basis, cell) for cell in cells for basis in range(energy.size)]
    )
    is_broken = bool((np.abs(np.cross(energy.free_axes[:, None], spins)) > ANGLE_TOLERANCE).any())
    return Character(
        dimension=model.dimension,
        bond_dimension=float(sum(spans)),
        frustration=float(np.clip(1 + gained / bonds.scale, 0, 1)) if bonds.scale else 0.0,
        breaks_continuous_symmetry=is_broken,
        is_eigenstate=is_eigenstate(model, values),
        energy_scale=energy.scale or abs(energy.constant) or 1.0,
    )


def is_eigenstate(model: Model, values: Mapping[str, float]) -> bool:
    """Whether H creates no flip from the model state."""
    problem = rotate(model, symmetry=False)
    created: dict[object, complex] = defaultdict(complex)
    size = 0.0
    for part, weight in zip(problem.parts, problem.weights.at(values).tolist(), strict=True):
        for coefficient, factors in part.terms:
            value = weight * coefficient
            for site, _, z_power in factors:
                value *= (-problem.two_s[site.basis] / 2) ** z_power
            size = max(size, abs(value) if factors else 0.0)
            raised = tuple(Factor(site, shift, 0) for site, shift, _ in factors if shift)
            if raised and min(factor.shift for factor in raised) > 0:
                created[in_home_cell(raised)] += value
    return all(abs(value) <= 1e-7 * size for value in created.values())


def uncorrelated_energy(job: Job, values: Mapping[str, float], order: int) -> float:
    """Roughly, the energy per site of the bonds that clusters of this order span badly or not at all."""
    model, values = job.model, {**job.model.parameters, **values}
    graph, strengths = set(locale_graph(model)), bond_strengths(model, values)
    outside = tuple(pair for pair in strengths if pair not in graph)
    steps, links = _steps_round(model, outside), weakest_links(graph, strengths)
    shares = {pair: 1.0 for pair in outside if steps[pair] >= order}
    for pair, link in links.items():
        slowness = np.clip(strengths[pair] / max(link, 1e-300) - FAR_WEAKER, 0, 1)
        if slowness and pair not in shares:
            shares[pair] = slowness * _SLOW_SHARE / ((order - 1) // steps[pair] + 1) ** 2
    if not shares or is_eigenstate(model, values):
        return 0.0
    waves = spin_waves(rotate(model, symmetry=False), values)
    costs = {
        first: max(cost.real, 0.0)
        for first, second, cell, cost in waves.hops
        if (first, HOME) == (second, cell)
    }
    squares: dict[Pair, float] = defaultdict(float)
    for weight, entries in ((1.0, waves.pairs), (_FLIPS_PER_SITE / 2, waves.hops)):
        for first, second, cell, coefficient in entries:
            squares[as_pair(Site(first, HOME), Site(second, cell))] += weight * abs(coefficient) ** 2
    total = 0.0
    for pair, share in shares.items():
        # The model state and a pair of flips, as two levels. Flips side by side cost less than two alone.
        half_cost = (costs[pair[0].basis] + costs[pair[1].basis]) / 4
        total += share * squares[pair] / ((half_cost**2 + squares[pair]) ** 0.5 + half_cost or 1.0)
    return float(total) / len(model.sites)


@once_per_model
def _steps_round(model: Model, pairs: tuple[Pair, ...]) -> dict[Pair, float]:
    return steps_between(locale_graph(model), pairs)


def has_free_angle(job: Job) -> bool:
    """Whether one-flip clusters can turn the ket away from the model state while H conserves a spin.

    E then hardly depends on the model state's angles, but the spin along the model state does.
    """
    model = job.model
    if not job.keeps_singles or rotate(model, symmetry=False).conserved != "none":
        return False
    if not len(
        conserved_axes(couplings_at(model, {name: x[0] for name, x in general_values(model).items()}))
    ):
        return False
    problem = rotate(model)
    orbits = [min(op.images[basis].basis for op in problem.symmetry) for basis in range(len(model.sites))]
    # A symmetry that keeps a site and changes the sign of its flip forbids that amplitude.
    return not all(
        any(
            orbits[each.operation.images[b].basis] == orbits[b] and abs(each.phases[b] - 1) > 1e-6
            for each in problem.phased
        )
        for b in set(orbits)
    )
