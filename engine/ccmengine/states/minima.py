"""The classical states that compete at one point: minima in small cells, spirals, and collinear states near them.

Classical minima often form a continuous family. Its symmetric members are found by adding a rough energy of
fluctuations, of either sign, and then taking it away again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.state import rotation, unit_vector
from ccmengine.model.lattice.geometry import lattice_vectors
from ccmengine.model.lattice.supercells import Supercell, supercells
from ccmengine.model.model import Model
from ccmengine.spinwaves import ClassicalEnergy, classical_energy, descend, polished, wave_starts

MOST_SITES = 48  # of a cell that is searched
# Shares of the energy's scale: within which classical energies are equal, and within which fluctuations can decide.
TIED, NEAR = 1e-7, 0.04
_ALL_CELLS = {1: 4, 2: 4, 3: 2}  # by dimension, every cell up to this size is tried
_LONGEST_PERIOD = {1: 12, 2: 9, 3: 8}  # of a cell that fits the best wave
_SHARES = (1.0, 0.1, -0.1)  # of the energy of fluctuations
_MOST_COLLINEAR = 12  # sites, for which every pattern of up and down is tried
_POLISHED = 2  # for each cell and share


@dataclass(frozen=True, eq=False)
class Minimum:
    """A stationary state. `landscape` is the classical energy in its cell, and `turn` is zero without a spiral."""

    cell: Supercell
    landscape: ClassicalEnergy
    spins: Vector
    turn: Vector
    axis: Vector

    @property
    def is_spiral(self) -> bool:
        return bool(self.turn.any())

    @cached_property
    def energy(self) -> float:
        return self.energy_in(self.landscape)

    def energy_in(self, landscape: ClassicalEnergy) -> float:
        return float(landscape.evaluate(self.spins[None], self.axis, self.turn[None])[0][0])

    @cached_property
    def ends(self) -> tuple[Vector, Vector]:
        """The two spins of each pair."""
        turned = rotation(self.axis, self.landscape.cells @ self.turn)
        return self.spins[self.landscape.first], (turned @ self.spins[self.landscape.second, :, None])[..., 0]

    @cached_property
    def rank(self) -> int:
        """1 if it is collinear, 2 if coplanar, and else 3."""
        return int(np.linalg.matrix_rank(np.vstack([self.spins, self.ends[1]]), 1e-5))

    @cached_property
    def signature(self) -> Vector:
        """Numbers that a state shares with its images under the symmetry of H, in any cell that holds it."""
        own, (u, v), spins = self.landscape, self.ends, self.spins
        bonds = np.einsum("bi,bij,bj->b", u, own.exchange, v) / own.scale
        sites = np.einsum("si,sij,sj->s", spins, own.anisotropy, spins) - (spins * own.fields).sum(axis=1)
        overlaps = (u * v).sum(axis=1)
        parts = (bonds, overlaps, bonds + overlaps, sites / own.scale)
        return np.array([np.cos(n * x + 1).sum() / own.size for x in parts for n in (1, 3)])


def classical_minima(model: Model, values: Mapping[str, float]) -> list[Minimum]:
    """Distinct ones, with the lowest first. Among equals, smaller cells lead."""
    energy, spins = classical_energy(model, values), np.array(model.two_s) / 2
    if not energy.scale:
        return []
    (_, phases), found, zero = energy.luttinger_tisza(), list[Minimum](), np.zeros(model.dimension)
    cells = list(_cells(model, energy, phases))
    found += (each for cell, own in cells for each in _collinear(cell, own))
    for axis in AXES[1:2] if len(energy.free_axes) == 3 else energy.free_axes:
        _, tried, turns = descend(energy, wave_starts(energy, phases, axis), axis, phases)
        state, turn = polished(energy, tried[0], axis, turns[0], is_spiral=True)
        spiral = Minimum(cells[0][0], energy, state, np.pi - (np.pi - turn) % (2 * np.pi), axis)
        found += [spiral] * bool(spiral.rank > 1 and np.abs(np.sin(turn)).max() > 1e-5)
    for cell, own in cells:
        ceiling = min((each.energy for each in found), default=np.inf) + NEAR * energy.scale
        # Only collinear states count above the lowest, and about a free axis all of those have been tried.
        if own.luttinger_tisza(zero)[0] > ceiling - (NEAR - TIED) * energy.scale * bool(
            len(energy.free_axes)
        ):
            continue
        for start in [_opened(x) for x in found if x.cell == cell and x.rank == 1][:_POLISHED]:
            state = polished(
                own, descend(own, start[None], AXES[1], None)[1][0], AXES[1], zero, is_spiral=False
            )[0]
            found.append(Minimum(cell, own, state, zero, AXES[1]))
        for share in _SHARES:
            bent = own.with_fluctuations(np.tile(spins, cell.count), share)
            ends = descend(bent, _starts(own), AXES[1], None)[1]
            rough = (Minimum(cell, own, state, zero, AXES[1]) for state in ends)
            for each in _distinct([x for x in rough if x.energy < ceiling], 0.02)[:_POLISHED]:
                state = polished(bent, each.spins, AXES[1], zero, is_spiral=False)[0]
                state = polished(own, state, AXES[1], zero, is_spiral=False)[0]
                found.append(Minimum(cell, own, state, zero, AXES[1]))
    found = [each for each in found if _is_stationary(each) and not _repeats_within(each, len(model.sites))]
    lowest = min((each.energy for each in found), default=0.0)
    return sorted(
        _distinct(found, 1e-5), key=lambda x: (round((x.energy - lowest) / TIED / energy.scale), x.cell.count)
    )


def _cells(
    model: Model, energy: ClassicalEnergy, phases: Vector
) -> Iterator[tuple[Supercell, ClassicalEnergy]]:
    """The small ones, and those that fit the best wave better than any smaller one. Equivalent cells come once."""
    spectra, misfit, vectors = list[Vector](), np.inf, lattice_vectors(model)
    for count in range(1, min(_LONGEST_PERIOD[model.dimension], MOST_SITES // energy.size) + 1):
        if count > _ALL_CELLS[model.dimension] and (misfit < 1e-3 or len(energy.free_axes)):
            break  # where spins turn freely, a spiral does better than a long cell
        cells = sorted(supercells(model, count), key=lambda x: round(((x.rows @ vectors) ** 2).sum(), 6))
        misses = [float(np.abs(np.sin(np.array(cell.rows) @ phases / 2)).max()) / count for cell in cells]
        if count > _ALL_CELLS[model.dimension]:
            cells = [cells[int(np.argmin(misses))]] * (min(misses) < misfit / 2)
        misfit = min(misfit, *misses)
        for cell in cells:
            own = energy.enlarged(cell)
            spectrum = np.linalg.eigvalsh(own.fourier(np.zeros((1, model.dimension)))[0]) / energy.scale
            if not any(len(x) == len(spectrum) and np.allclose(x, spectrum, atol=1e-9) for x in spectra):
                spectra.append(spectrum)
                yield cell, own


def _collinear(cell: Supercell, energy: ClassicalEnergy) -> Iterator[Minimum]:
    """Along each likely axis, the lowest pattern of up and down for the two best values of the net moment."""
    if energy.size > _MOST_COLLINEAR:
        return
    patterns, zero = np.array(list(product((-1.0, 1.0), repeat=energy.size))), np.zeros(len(cell.rows))
    axes = [*(unit_vector(x) for x in energy.fields[:1] if x.any()), *AXES[[2, 0, 1]]]
    for axis in axes[: 1 if len(energy.free_axes) == 3 else None]:
        products = patterns[:, energy.first] * patterns[:, energy.second]
        values = products @ (energy.exchange @ axis @ axis) - patterns @ (energy.fields @ axis)
        order = np.argsort((values / energy.scale).round(9), kind="stable")
        firsts = np.sort(np.unique(np.abs(patterns[order].sum(axis=1)), return_index=True)[1])
        yield from (
            each
            for pattern in patterns[order[firsts[:2]]]
            if _is_stationary(each := Minimum(cell, energy, np.outer(pattern, axis), zero, AXES[1]))
        )


def _opened(state: Minimum) -> Vector:
    """A collinear state, tilted along its softest mode. That keeps the most symmetry, as on the way to a Y state."""
    spins, size = state.spins, len(state.spins)
    across = np.linalg.svd(spins[:1])[2][1]
    tilted = spins + 1e-6 * np.eye(size + 1, size)[..., None] * across
    pulls = state.landscape.evaluate(tilted, state.axis, np.zeros((size + 1, len(state.turn))))[1]
    hessian = (pulls[:-1] - pulls[-1]) @ across / 1e-6 - np.diag((pulls[-1] * spins).sum(axis=1))
    return spins + 0.5 * np.outer(np.linalg.eigh(hessian + hessian.T)[1][:, 0], across)


def _starts(energy: ClassicalEnergy) -> Vector:
    """Free ones, and ones in a plane, which the descent keeps if H has that mirror."""
    free = wave_starts(energy, np.zeros(energy.cells.shape[1]), AXES[1])
    frame = np.linalg.svd(energy.free_axes)[2] if len(energy.free_axes) == 1 else AXES[[2, 0, 1]]
    flat = np.random.default_rng(1).normal(size=(6, energy.size, 2))
    return np.concatenate([flat[:4] @ frame[:2], flat[4:] @ frame[1:], free])


def _is_stationary(state: Minimum) -> bool:
    pulls = state.landscape.evaluate(state.spins[None], state.axis, state.turn[None])[1][0]
    return bool(np.abs(np.cross(pulls, state.spins)).max() < 1e-7 * state.landscape.scale)


def _repeats_within(state: Minimum, count: int) -> bool:
    """Whether a smaller cell holds the state."""
    cell, spins = state.cell, state.spins.reshape(-1, count, 3)
    return any(np.allclose(spins[cell.split(cell.places + x)[1]], spins, atol=1e-6) for x in cell.places[1:])


def _distinct(states: list[Minimum], tolerance: float) -> list[Minimum]:
    """States whose bonds are all alike may still differ in their cells, as on the kagome lattice."""
    kept: list[Minimum] = []
    for state in states:
        alike = (
            x for x in kept if (x.cell, x.is_spiral, x.rank) == (state.cell, state.is_spiral, state.rank)
        )
        if not any(np.abs(x.signature - state.signature).max() < tolerance for x in alike):
            kept.append(state)
    return kept
