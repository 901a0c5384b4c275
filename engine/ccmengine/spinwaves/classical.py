"""The energy of product states, in which every spin points somewhere. Each is an upper bound on the true energy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import classical_factor, tensor_norm
from ccmengine.model.hamiltonian.couplings import AXES, GENERATORS, conserved_axes, couplings_at
from ccmengine.model.hamiltonian.frames import home_directions, rotation, turns
from ccmengine.model.lattice.geometry import unit_vector
from ccmengine.model.lattice.supercells import Supercell
from ccmengine.model.model import Model
from ccmengine.spinwaves.zone import affordable_grid, lowest_eigenvalue


@dataclass(frozen=True)
class Multipole:
    """A term of any power in the spins: the sum over its copies of tensor . u u ... u.

    `sites` is [copy, axis], and `cells` [copy, axis, lattice vector].
    """

    sites: Indices
    cells: Indices
    tensor: Vector

    @cached_property
    def norm(self) -> float:
        return tensor_norm(self.tensor)

    def evaluate(self, vectors: Vector) -> tuple[Vector, Vector]:
        """The value in each state, and the gradient in each of the `vectors` [state, copy, axis, 3]."""
        lead, gradients = vectors.shape[:2], np.empty_like(vectors)
        tails = [np.ones((*lead, 1))]
        for axis in range(self.tensor.ndim - 1, 0, -1):
            tails.insert(0, (vectors[:, :, axis, :, None] * tails[0][:, :, None]).reshape(*lead, -1))
        head: Vector = self.tensor.reshape(1, 1, -1)
        for axis, tail in enumerate(tails):
            head = head.reshape(*head.shape[:2], 3, -1)
            gradients[:, :, axis] = (head @ tail[..., None])[..., 0]
            head = vectors[:, :, axis, None] @ head
        return head.sum(axis=(1, 2, 3)), gradients


@dataclass(frozen=True)
class ClassicalEnergy:
    """The energy of a product state as a function of the directions of its spins. Per cell it is

        constant + sum of (u . exchange v + quartic (u . v)^2) + sum of (u . anisotropy u - fields . u).

    u and v are the unit vectors of sites `first` and `second`, the latter in `cells`. The coefficients are those
    of the exact expectation in the product state, for any spin. The `multipoles` add to it.
    """

    first: Indices
    second: Indices
    cells: Indices
    exchange: Vector
    quartic: Vector
    squares: Vector  # factors of (u . exchange v)^2, which only `with_fluctuations` gives
    anisotropy: Vector
    fields: Vector
    constant: float
    free_axes: Vector  # about which all spins can turn
    multipoles: tuple[Multipole, ...] = ()

    @property
    def _multipole_scale(self) -> float:
        """A bound on the size of the multipoles' energy per site."""
        return sum(each.norm * len(each.sites) for each in self.multipoles) / self.size

    @property
    def size(self) -> int:
        return len(self.fields)

    @cached_property
    def strengths(self) -> Vector:
        """The most that each pair's energy can differ from zero."""
        return _norms(self.exchange) + np.abs(self.quartic)

    @cached_property
    def scale(self) -> float:
        """A bound on the size of the energy per site, less the constant."""
        on_sites = _norms(self.anisotropy) + np.linalg.norm(self.fields, axis=1)
        return float(self.strengths.sum() + on_sites.sum()) / self.size + self._multipole_scale

    def distance_to(self, other: "ClassicalEnergy") -> float:
        """The most by which one state's energy per site can differ between the two."""
        names = ("exchange", "quartic", "anisotropy", "fields")
        difference = replace(self, **{name: getattr(self, name) - getattr(other, name) for name in names})
        pairs = zip(self.multipoles, other.multipoles, strict=True)
        difference = replace(
            difference, multipoles=tuple(replace(a, tensor=a.tensor - b.tensor) for a, b in pairs)
        )
        return difference.scale + abs(self.constant - other.constant) / self.size

    def evaluate(self, spins: Vector, axis: Vector, angles: Vector) -> tuple[Vector, Vector, Vector]:
        """The energy per site, and the gradients of the energy per cell in the spins and in the angles.

        The states are spirals of `spins` [state, site, 3] that turn by `angles` [state, lattice vector] about `axis`.
        """
        turned = rotation(axis, angles @ self.cells.T) if angles.any() else None
        u, v = spins[:, self.first], spins[:, self.second]
        v = v if turned is None else (turned @ v[..., None])[..., 0]
        overlaps = (u * v).sum(axis=-1)
        pull = 2 * (self.quartic * overlaps)[..., None]
        along_u = (v.swapaxes(0, 1) @ self.exchange.swapaxes(1, 2)).swapaxes(0, 1)
        along_v = (u.swapaxes(0, 1) @ self.exchange).swapaxes(0, 1)
        on_site = (self.anisotropy @ spins[..., None])[..., 0]
        bonds = (u * along_u).sum(axis=-1)
        energy = (
            bonds.sum(axis=1)
            + bonds**2 @ self.squares
            + overlaps**2 @ self.quartic
            + (spins * (on_site - self.fields)).sum(axis=(1, 2))
        )
        factors, ends = 1 + 2 * (self.squares * bonds)[..., None], np.eye(self.size)
        along_u, along_v = factors * along_u + pull * v, factors * along_v + pull * u
        unturned = along_v if turned is None else (along_v[..., None, :] @ turned)[..., 0, :]
        gradient = ends[:, self.first] @ along_u + ends[:, self.second] @ unturned
        along_angles = (along_v * (v @ (GENERATORS.T @ axis))).sum(axis=-1) @ self.cells
        for each in self.multipoles:
            turned = rotation(axis, np.einsum("sv,cav->sca", angles, each.cells))
            vectors = (turned @ spins[:, each.sites, :, None])[..., 0]
            value, along = each.evaluate(vectors)
            energy = energy + value
            unturned = (along[..., None, :] @ turned).reshape(len(spins), -1, 3)
            gradient = gradient + ends[:, each.sites.ravel()] @ unturned
            along_angles = along_angles + np.einsum(
                "scai,cav->sv", along * np.cross(axis, vectors), each.cells
            )
        return (energy + self.constant) / self.size, gradient + 2 * on_site - self.fields, along_angles

    def fourier(self, phases: Vector) -> Vector:
        """The quadratic terms at these phases k . a: [momentum, site, site], or 3 rows a site if not isotropic."""
        width = 1 if len(self.free_axes) == 3 else 3
        matrices = np.zeros((len(phases), self.size, width, self.size, width), complex)
        waves = np.exp(1j * self.cells @ phases.T)[..., None, None]
        for first, second, wave, exchange in zip(self.first, self.second, waves, self.exchange, strict=True):
            matrices[:, first, :, second] += wave * exchange[:width, :width]
        for site, anisotropy in enumerate(self.anisotropy):
            matrices[:, site, :, site] += anisotropy[:width, :width]
        flat = matrices.reshape(len(phases), self.size * width, -1)
        return (flat + flat.conj().swapaxes(1, 2)) / 2

    def luttinger_tisza(self, phases: Vector | None = None) -> tuple[float, Vector]:
        """A lower bound on the energy per site, and the phases of the best wave. Given `phases`, it holds for those.

        Only the mean square length of the spins is held at 1, by a multiplier below the lowest eigenvalue.
        """
        dimension = self.cells.shape[1]
        uniform = self.fourier(np.zeros((1, dimension)))[0]
        if phases is None:
            bound, phases = lowest_eigenvalue(
                self.fourier, affordable_grid(dimension, len(uniform)), self.scale
            )
        else:
            bound = float(np.linalg.eigvalsh(self.fourier(phases[None]))[0, 0])
        if self.fields.any():
            levels, modes = np.linalg.eigh(uniform)
            multipliers = bound - self.scale * np.geomspace(1e-12, 1, 200)[:, None]
            pulls = np.abs(self.fields.ravel() @ modes) ** 2 / 4 / self.size
            bound = float((multipliers[:, 0] - (pulls / (levels - multipliers)).sum(axis=1)).max())
        bound -= self._multipole_scale
        return bound + (np.minimum(self.quartic, 0).sum() + self.constant) / self.size, phases

    def enlarged(self, cell: Supercell) -> "ClassicalEnergy":
        """The same energy, for the states of a larger cell."""
        cells, within = cell.split(cell.places[:, None] + self.cells)
        names = ("exchange", "quartic", "squares", "anisotropy", "fields")
        multipoles = []
        for each in self.multipoles:
            outer, inner = cell.split(cell.places[:, None, None] + each.cells)
            sites = self.size * inner + each.sites
            multipoles.append(Multipole(np.concatenate(sites), np.concatenate(outer), each.tensor))
        return replace(
            self,
            multipoles=tuple(multipoles),
            first=(self.size * np.arange(cell.count)[:, None] + self.first).ravel(),
            second=(self.size * within + self.second).ravel(),
            cells=cells.reshape(-1, self.cells.shape[1]),
            constant=cell.count * self.constant,
            **{name: np.concatenate([getattr(self, name)] * cell.count) for name in names},
        )

    def with_fluctuations(self, spins: Vector, share: float) -> "ClassicalEnergy":
        """This energy plus a share of a rough one of fluctuations, which favours what zero-point motion favours.

        That is the second order in pairs of flips, taken to cost the same in every state. It has the symmetry of H.
        """
        exchange, first, second = self.exchange, self.first, self.second
        costs = sum(np.bincount(ends, self.strengths, self.size) for ends in (first, second)) / spins
        weights = share / np.maximum(
            4 * spins[first] * spins[second] * (costs[first] + costs[second]), 1e-300
        )
        cofactors = np.cross(np.roll(exchange, -1, axis=1), np.roll(exchange, -2, axis=1))
        weighted, anisotropy = weights[:, None, None] * exchange, self.anisotropy.copy()
        np.add.at(anisotropy, first, weighted @ exchange.swapaxes(1, 2))
        np.add.at(anisotropy, second, weighted.swapaxes(1, 2) @ exchange)
        shifted = exchange + 2 * weights[:, None, None] * cofactors
        return replace(self, exchange=shifted, anisotropy=anisotropy, squares=-weights)


def classical_energy(model: Model, values: Mapping[str, float]) -> ClassicalEnergy:
    """The energy of product states of the model's cell, at these values of the parameters."""
    couplings, s = couplings_at(model, values), np.array(model.two_s) / 2
    rows = np.array([(a.basis, b.basis, *b.cell) for a, b in couplings.pairs], dtype=int).reshape(-1, 5)
    first, second, squared = rows[:, 0], rows[:, 1], couplings.biquadratic
    # In a state along u, the mean of s_i s_j + s_j s_i is 2 quadrupole u_i u_j + s delta_ij.
    quadrupole, both = s * (s - 0.5), s[first] * s[second]
    offsets = (quadrupole[first] * s[second] + quadrupole[second] * s[first]) / 2 + 0.75 * both
    constant = sum(float(tensor) for sites, tensor in couplings.multipoles if not sites)
    multipoles = (
        Multipole(
            np.array([[site.basis for site in sites]]),
            np.array([[site.cell[: model.dimension] for site in sites]]),
            tensor
            * prod(classical_factor(model.two_s[site.basis], sites.count(site)) for site in set(sites)),
        )
        for sites, tensor in couplings.multipoles
        if sites
    )
    return ClassicalEnergy(
        multipoles=tuple(multipoles),
        first=first,
        second=second,
        cells=rows[:, 2 : 2 + model.dimension],
        exchange=both[:, None, None] * (couplings.exchange - squared[:, None, None] * AXES / 2),
        quartic=squared * quadrupole[first] * quadrupole[second],
        squares=np.zeros(len(first)),
        anisotropy=quadrupole[:, None, None] * couplings.anisotropy,
        fields=s[:, None] * couplings.fields,
        constant=constant
        + float(squared @ offsets + s @ np.trace(couplings.anisotropy, axis1=1, axis2=2) / 2),
        free_axes=conserved_axes(couplings),
    )


def state_energy(energy: ClassicalEnergy, model: Model, values: Values) -> Any:
    """The energy per site of the model state. Values may be arrays, which give an array."""
    spins, angles = home_directions(model, values), turns(model, values)
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    spins = np.broadcast_to(spins, (*shape, energy.size, 3)).reshape(-1, energy.size, 3)
    axis = unit_vector(model.spiral.axis) if model.spiral else AXES[2]
    return energy.evaluate(spins, axis, np.broadcast_to(angles, (len(spins), model.dimension)))[0].reshape(
        shape
    )[()]


def _norms(matrices: Vector) -> Vector:
    return np.linalg.svd(matrices, compute_uv=False)[:, 0]
