"""The spin operators that neutrons couple to, and what linear spin-wave theory gives for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.model.hamiltonian.algebra import ladder_matrices
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.frames import g_tensors, turns
from ccmengine.model.hamiltonian.rotation import local_frames, unit_levels
from ccmengine.model.hamiltonian.units import cell_entries
from ccmengine.model.lattice.geometry import (
    Floats,
    cartesian_momenta,
    home_positions,
    lattice_vectors,
    unit_vector,
)
from ccmengine.model.materials import site_form_factors
from ccmengine.model.model import Model
from ccmengine.spinwaves.magnons import SpinWaves
from ccmengine.spinwaves.truncated import HarmonicTheory

# Of the laboratory's momentum from a wave's, in pitches, for each part of the spin.
_SHIFTS = np.array([0, -1, 1])
_LADDERS = np.array([[0.5, -0.5j, 0], [0.5, 0.5j, 0], [0, 0, 1]])  # the s+, s- and sz in each local axis
_WHOLE_TURN = 1e-6
_DEGENERATE = 1e-8  # of the terms that act on a flip


@dataclass(frozen=True, eq=False)
class Probes:
    """The Bloch waves that some momenta need: for each, its one of the `steps` among those, and its `phases` k . a.

    A spiral's spin has three parts, along its axis and turning either way about it. `parts` says, as
    [probe, channel, part], which add up to one amplitude. The laboratory sees each channel at its own `momenta`.
    """

    model: Model
    values: Mapping[str, float]
    steps: Indices
    phases: Floats
    parts: Floats
    momenta: Floats

    def components(self, probes: Indices | slice) -> Vector:
        """The operators that some probes couple to, as [probe, channel, 6, entry of the cell, operator].

        The six are x, y and z of sum_j exp(i q . r_j) s_j / sqrt(sites), and then of the same sum over f g s with
        its part along q taken out.

        A spin's operators are its local s+, s- and sz. Those of level b of a unit, and of the unit itself as level 0,
        are each |a><b|. In cell R they gain exp(i k . R).
        """
        model, momenta = self.model, self.momenta[probes]
        waves = np.exp(1j * momenta @ self._places.T)[..., None, :, None] / len(model.sites) ** 0.5
        spins, moments = (np.tensordot(self.parts[probes], ladders, 1) * waves for ladders in self._ladders)
        moments *= self._form_factors[probes][..., None, :, None]
        moments = (_across(model, momenta) @ moments.reshape(*momenta.shape, -1)).reshape(spins.shape)
        of_sites = np.concatenate([spins, moments], axis=2)
        entries, width = cell_entries(model), max([3, *(matrices.shape[-1] for matrices in self._on_levels)])
        components = np.zeros((*of_sites.shape[:3], len(entries.owners), width), complex)
        components[..., : len(model.lone_sites), :3] = of_sites[..., model.lone_sites, :]
        for unit, matrices, entry in zip(model.units, self._on_levels, entries.of_units, strict=True):
            own, size = of_sites[..., [site.basis for site in unit.sites], :], matrices.shape[-1]
            components[..., entry : entry + size, :size] = np.tensordot(own, matrices, 2)
        return components

    def bosons(self) -> Vector:
        """The `components` to first order in the bosons, as [a+ or a, probe, channel, 6, spin or excited level]."""
        components, entries = self.components(slice(None)), cell_entries(self.model)
        flips = np.flatnonzero(entries.two_s)
        owners = np.take(entries.owners, flips)
        both = components[..., owners, flips - owners], components[..., flips, 1 * (flips == owners)]
        return np.array(both) * np.sqrt(np.take(entries.two_s, flips))

    def by_step(self, array: Vector) -> Vector:
        """[probe, band, ...] as [momentum, band, ...], with the bands of all the probes of a momentum in a row."""
        return np.concatenate(np.split(array, len(array) // (self.steps.max() + 1)), axis=1)

    @cached_property
    def _ladders(self) -> tuple[Vector, Vector]:
        """The share of each local operator in s, and in g s, as [part, axis, site, operator]."""
        axis = unit_vector(self.model.spiral.axis) if self.model.spiral else AXES[2]
        first = unit_vector(np.cross(axis, AXES[np.abs(axis).argmin()]))
        circular = (first + 1j * np.cross(axis, first)) / 2**0.5
        projectors = np.array([np.outer(each.conj(), each) for each in (axis, circular, circular.conj())])
        ladders = np.einsum(
            "pab,sib,oi->paso", projectors, local_frames(self.model).axes(self.values), _LADDERS
        )
        return ladders, np.einsum("sae,peso->paso", self._g, ladders)

    @cached_property
    def _places(self) -> Floats:
        cells = np.array([cell[: self.model.dimension] for _, cell in cell_entries(self.model).holders])
        return home_positions(self.model) + cells @ lattice_vectors(self.model)

    @cached_property
    def _g(self) -> Floats:
        return g_tensors(self.model, self.values)

    @cached_property
    def _form_factors(self) -> Floats:
        """As [probe, channel, site]."""
        lengths = np.linalg.norm(self.momenta, axis=-1)
        return np.moveaxis(site_form_factors(self.model, self._g, lengths), 0, -1)

    @cached_property
    def _on_levels(self) -> list[Vector]:
        """For each unit, the matrices of its sites' s+, s- and sz on its levels, as [site, operator, b, a]."""
        found = []
        for own in unit_levels(self.model):
            basis, sites = own.basis(self.values), range(len(own.spins))
            on_levels = basis.conj().T @ np.array([ladder_matrices(own.spins, n) for n in sites]) @ basis
            found.append((on_levels - on_levels[..., :1, :1] * np.eye(own.size)).swapaxes(-1, -2))
        return found


def _across(model: Model, momenta: Floats) -> Floats:
    """Projectors across each momentum. Zero has no direction, and takes the mean over all."""
    lengths = np.linalg.norm(momenta, axis=-1)[..., None, None]
    is_zero = lengths * np.abs(lattice_vectors(model)).max() < 1e-9
    along = momenta[..., None] * momenta[..., None, :] / np.where(is_zero, 1.0, lengths**2)
    return np.where(is_zero, (2 / 3) ** 0.5 * AXES, AXES - along)


def probes_along(
    model: Model, values: Mapping[str, float], momenta: Floats, in_laboratory: bool | None
) -> Probes:
    """The probes of some momenta: one for each, or up to three for a spiral in the laboratory's frame."""
    values, momenta = {**model.parameters, **values}, np.asarray(momenta, float)
    turn = turns(model, values)
    shifts, steps = np.outer(_SHIFTS, cartesian_momenta(model, turn)), np.arange(len(momenta))
    if model.spiral and not in_laboratory:
        waves, parts, seen = momenta, np.tile(np.eye(3), (len(steps), 1, 1)), momenta[:, None] + shifts
    else:
        # Parts whose waves differ by a reciprocal vector meet the same modes, and interfere.
        apart = np.subtract.outer(_SHIFTS, _SHIFTS)[..., None] * turn
        alike = np.unique(np.abs(np.sin(apart / 2)).max(axis=2) < _WHOLE_TURN, axis=0)[::-1]
        steps = np.tile(steps, len(alike))
        parts = np.repeat(alike, len(momenta), axis=0)[:, None].astype(float)
        waves, seen = momenta[steps] - shifts[parts[:, 0].argmax(axis=1)], momenta[steps, None]
    phases = np.pad(waves @ lattice_vectors(model).T, [(0, 0), (0, 3 - model.dimension)])
    return Probes(model, values, steps, phases, parts, seen)


def seen_by(products: Vector) -> tuple[Floats, Floats]:
    """Each channel's symmetric tensor of the spin, and the whole intensity, from <O_a* O_b> as [..., channel, 6, 6]."""
    tensors = products[..., :3, :3].real
    return (tensors + tensors.swapaxes(-1, -2)) / 2, np.einsum("...caa->...", products[..., 3:, 3:]).real


class Bands(NamedTuple):
    """Modes as [momentum, band]: their energies, the symmetric tensors of their weights, and their intensities."""

    energies: Floats
    tensors: Floats
    intensities: Floats


def harmonic_bands(
    theory: HarmonicTheory, probes: Probes, orders: Sequence[int] = ()
) -> dict[int | None, Bands]:
    """The bands of the harmonic theory at these orders, and under None those of linear spin-wave theory.

    The last are NaN where the state is unstable. A Goldstone mode's weight may be huge.
    """
    phases, (raising, lowering) = probes.phases[:, : theory.model.dimension], probes.bosons()
    bands: dict[int | None, Bands] = {None: linear_bands(theory.waves, probes)[0]}
    for order in orders:
        energies, ket, bra, right, left = (x[:, None] for x in theory.modes_at(order, phases))
        created = (raising + lowering @ ket.swapaxes(2, 3)) @ left.swapaxes(2, 3)
        removed = (raising.conj() + (lowering.conj() + raising.conj() @ ket) @ bra) @ right
        bands[order] = _seen(theory.waves, probes, energies[:, 0], created, removed)
    return bands


def linear_bands(waves: SpinWaves, probes: Probes) -> tuple[Bands, Vector]:
    """The bands of linear spin-wave theory, and their Bogoliubov's u as [probe, site, band]."""
    energies, vectors = waves.modes(probes.phases[:, : waves.dimension])
    (raising, lowering), (u, v) = probes.bosons(), np.split(vectors, 2, axis=1)
    created = raising @ u[:, None].conj() + lowering @ v[:, None].conj()
    return _seen(waves, probes, np.where(np.isnan(u[:, 0]), np.nan, energies), created, created.conj()), u


def _seen(waves: SpinWaves, probes: Probes, energies: Floats, created: Vector, removed: Vector) -> Bands:
    """Bands from <n|O|0> and <0|O+|n>, as [probe, channel, 6, band]."""
    tensors, intensities = seen_by(np.einsum("kcan,kcbn->kncab", removed, created))
    energies, tensors, intensities = map(probes.by_step, (energies, tensors.sum(axis=2), intensities))
    # Degenerate bands share their weight, as those of the whole calculation do.
    alike = np.abs(energies[:, :, None] - energies[:, None]) < _DEGENERATE * waves.scale
    shares = alike / np.maximum(alike.sum(axis=2, keepdims=True), 1)
    return Bands(energies, *(np.einsum("knm,km...->kn...", shares, x) for x in (tensors, intensities)))
