"""The spin operators of the structure factors, and what linear spin-wave theory gives for them."""

from collections.abc import Mapping

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.hamiltonian.algebra import SHIFTS, pattern_matrix
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.rotation import local_frames, rotate, unit_levels
from ccmengine.model.hamiltonian.state import turns, unit_vector
from ccmengine.model.lattice.cell_entries import cell_entries
from ccmengine.model.lattice.geometry import Floats, cartesian_momenta, home_positions, lattice_vectors
from ccmengine.model.model import Model
from ccmengine.model.semiclassical.classical import classical_optimum
from ccmengine.model.semiclassical.magnons import spin_waves

# Of the largest term. The first keeps a Goldstone mode finite, and the second forgives a rounded angle.
_LEAST_COST, _UNSTABLE = 1e-14, 1e-4


def cell_phases(model: Model, momenta: Floats) -> Floats:
    """k . a for each lattice vector a; always three components."""
    phases = np.asarray(momenta) @ lattice_vectors(model).T
    return np.concatenate([phases, np.zeros((*phases.shape[:-1], 3 - model.dimension))], axis=-1)


def spin_components(model: Model, values: Mapping[str, float], momentum: Floats) -> Vector:
    """Three orthogonal components of sum_j exp(i q . r_j) s_j / sqrt(sites of the cell), in the home cell.

    As [component, entry of the cell, operator]. A spin's operators are its local s+, s- and sz. Those of level b of a
    unit, and of the unit itself as level 0, are each |a><b|. In cell R they gain exp(i k . R).
    Without a spiral q is k. With one, the first component is along its axis, and the others are circular and have
    q = k - Q and k + Q.
    """
    axis = unit_vector(model.spiral.axis) if model.spiral else AXES[2]
    first = unit_vector(np.cross(axis, AXES[np.abs(axis).argmin()]))
    circular = (first + 1j * np.cross(axis, first)) / 2**0.5
    pitch, entries = cartesian_momenta(model, turns(model, values)), cell_entries(model)
    cells = np.array([cell[: model.dimension] for _, cell in entries.holders])
    positions = home_positions(model) + cells @ lattice_vectors(model)
    waves = np.exp(1j * (momentum + np.outer([0, -1, 1], pitch)) @ positions.T)
    axes = local_frames(model).axes(values)
    x, y, z = np.einsum("ci,bai,cb->acb", np.array([axis, circular, circular.conj()]), axes, waves)
    of_sites = np.stack([(x - 1j * y) / 2, (x + 1j * y) / 2, z], axis=-1) / len(model.sites) ** 0.5
    levels = unit_levels(model) if model.units else ()
    components = np.zeros((3, len(entries.owners), max([3, *(own.size for own in levels)])), complex)
    components[:, : len(model.lone_sites), :3] = of_sites[:, model.lone_sites]
    for unit, own, entry in zip(model.units, levels, entries.of_units, strict=True):
        basis, sites = own.basis(values), [site.basis for site in unit.sites]
        matrices = [
            [pattern_matrix(own.spins, ((n, x, int(not x)),)) for x in SHIFTS] for n in range(len(sites))
        ]
        on_levels = basis.conj().T @ np.tensordot(of_sites[:, sites], matrices, 2) @ basis
        on_levels -= on_levels[:, :1, :1] * np.eye(own.size)
        components[:, entry : entry + own.size, : own.size] = on_levels.swapaxes(1, 2)
    return components


def spin_wave_bands(model: Model, values: Mapping[str, float], momenta: Floats) -> tuple[Floats, Floats]:
    """Energies and weights as [momentum, band], ascending, about the classical optimum of any optimised angles.

    Both are NaN where the state is unstable, or has units. A Goldstone mode's weight may be huge.
    """
    if model.units:
        nothing = np.full((len(momenta), np.count_nonzero(cell_entries(model).two_s)), np.nan)
        return nothing, nothing
    values, count = classical_optimum(model, values), len(model.sites)
    waves, signs = spin_waves(rotate(model, symmetry=False), values), np.repeat([1, -1], count)
    energies, weights = np.full((2, len(momenta), count), np.nan)
    scale = waves.sizes.max() or 1.0
    for step, momentum in enumerate(np.asarray(momenta, float)):
        costs, axes = np.linalg.eigh(waves.hessians(cell_phases(model, momentum)[None, : model.dimension])[0])
        if costs[0] < -_UNSTABLE * scale:
            continue
        # Colpa's method: with the Hessian as root root*, the problem is Hermitian.
        root = axes * np.sqrt(np.maximum(costs, _LEAST_COST * scale))
        levels, vectors = np.linalg.eigh(root.conj().T @ (signs[:, None] * root))
        modes = signs[:, None] * (root @ vectors[:, count:]) / np.sqrt(levels[count:])
        bosons = spin_components(model, values, momentum)[..., :2] * np.sqrt(model.two_s)[:, None]
        amplitudes = bosons.swapaxes(1, 2).reshape(3, -1) @ modes.conj()
        energies[step], weights[step] = levels[count:], (np.abs(amplitudes) ** 2).sum(axis=0)
    return energies, weights
