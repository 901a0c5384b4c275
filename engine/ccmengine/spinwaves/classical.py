"""The energy of product states, in which every spin points somewhere, and the search for the lowest of them.

Each is an upper bound on the true energy. The search looks in small cells, at spirals, and in larger cells that hold
the best wave. It gives both the candidates for a model state and the lower state that a warning or a doubt names.

Classical minima often form a continuous family. Its symmetric members are found by adding a rough energy of
fluctuations, of either sign, and then taking it away again.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, compress, product
from math import inf, lcm, prod
from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.model.expressions import Values, names_in
from ccmengine.model.hamiltonian.algebra import classical_factor, tensor_norm
from ccmengine.model.hamiltonian.couplings import AXES, GENERATORS, conserved_axes, couplings_at
from ccmengine.model.hamiltonian.frames import home_directions, rotation, turns
from ccmengine.model.lattice.geometry import lattice_vectors, unit_vector
from ccmengine.model.lattice.supercells import Supercell, supercells
from ccmengine.model.model import Model, once_per_model
from ccmengine.spinwaves.zone import affordable_grid, lowest_eigenvalue, wrapped

# Shares of the energy's scale: within which classical energies are equal, and within which fluctuations can decide.
TIED, NEAR = 1e-7, 0.04
_CLEARLY = 1e-6  # lower by this share; directions typed to four digits miss by far less

MOST_SITES = 48  # of a cell that is searched for equal states too
_MOST_LARGE_SITES = 200  # of one that is searched only for a lower state
_MOST_COLLINEAR = 12  # sites, for which every pattern of up and down is tried
# In the file's cells, by dimension: every cell up to the first size is tried, and up to the second one that fits the
# best wave. The third is the longest period along each lattice vector of a large cell.
_ALL_CELLS, _LONGEST_FIT, _LONGEST_REPEAT = {1: 4, 2: 4, 3: 2}, {1: 12, 2: 9, 3: 8}, {1: 8, 2: 4, 3: 3}
_SHARES = (1.0, 0.1, -0.1)  # of the energy of fluctuations
_STARTS, _KEPT = 6, 2  # random starts, and the distinct ends that are followed up for each cell and share

_ROUGH, _EXACT = 1e-5, 1e-14  # slopes at which a descent ends, over the energy's scale
_MOST_STEPS, _MEMORY = 300, 12  # steps of a descent, and those that it estimates the curvature from
_LONGEST_STEP, _NUDGE, _DIFFERENCE = 0.5, 0.1, 1e-5  # radians


@dataclass(frozen=True)
class Multipole:
    """A term of any power in the spins: the sum over its copies of tensor . u u ... u.

    `sites` is [copy, axis], and `cells` [copy, axis, lattice vector].
    """

    sites: Indices
    cells: Indices
    tensor: Vector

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

    @cached_property
    def _multipole_scale(self) -> float:
        """A bound on the size of the multipoles' energy per site."""
        return sum(tensor_norm(each.tensor) * len(each.sites) for each in self.multipoles) / self.size

    @property
    def size(self) -> int:
        return len(self.fields)

    @cached_property
    def strengths(self) -> Vector:
        """The most that each pair's energy can differ from zero."""
        return np.linalg.norm(self.exchange, 2, axis=(1, 2)) + np.abs(self.quartic)

    @cached_property
    def scale(self) -> float:
        """A bound on the size of the energy per site, less the constant."""
        on_sites = np.linalg.norm(self.anisotropy, 2, axis=(1, 2)) + np.linalg.norm(self.fields, axis=1)
        return float(self.strengths.sum() + on_sites.sum()) / self.size + self._multipole_scale

    @cached_property
    def acting(self) -> "ClassicalEnergy":
        """The same without the pairs that have no coupling here, as most of an imported crystal's have at first."""
        names = ("first", "second", "cells", "exchange", "quartic", "squares")
        return replace(self, **{name: getattr(self, name)[self.strengths > 0] for name in names})

    def evaluate(self, spins: Vector, axis: Vector, angles: Vector) -> tuple[Vector, Vector, Vector]:
        """The energy per site, and the gradients of the energy per cell in the spins and in the angles.

        The states are spirals of `spins` [state, site, 3] that turn by `angles` [state, lattice vector] about `axis`.
        """
        turned = rotation(axis, angles @ self.cells.T) if angles.any() else None
        u, v = spins[:, self.first], spins[:, self.second]
        v = v if turned is None else (turned @ v[..., None])[..., 0]
        along_u = (v.swapaxes(0, 1) @ self.exchange.swapaxes(1, 2)).swapaxes(0, 1)
        along_v = (u.swapaxes(0, 1) @ self.exchange).swapaxes(0, 1)
        on_site = (self.anisotropy @ spins[..., None])[..., 0]
        bonds, overlaps = np.einsum("sbi,sbi->sb", u, along_u), np.einsum("sbi,sbi->sb", u, v)
        energy = bonds.sum(axis=1) + bonds**2 @ self.squares + overlaps**2 @ self.quartic
        energy += (spins * (on_site - self.fields)).sum(axis=(1, 2))
        factors, pull = 1 + 2 * (self.squares * bonds)[..., None], 2 * (self.quartic * overlaps)[..., None]
        along_u, along_v, ends = factors * along_u + pull * v, factors * along_v + pull * u, np.eye(self.size)
        unturned = along_v if turned is None else (along_v[..., None, :] @ turned)[..., 0, :]
        gradient = ends[self.first].T @ along_u + ends[self.second].T @ unturned
        along_angles = np.einsum("sbi,sbi->sb", along_v, v @ (GENERATORS.T @ axis)) @ self.cells
        for each in self.multipoles:
            turned = rotation(axis, np.einsum("sv,cav->sca", angles, each.cells))
            vectors = (turned @ spins[:, each.sites, :, None])[..., 0]
            value, along = each.evaluate(vectors)
            energy = energy + value
            unturned = (along[..., None, :] @ turned).reshape(len(spins), -1, 3)
            gradient = gradient + ends[:, each.sites.ravel()] @ unturned
            along_angles += np.einsum("scai,cav->sv", along * np.cross(axis, vectors), each.cells)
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
            grid = affordable_grid(dimension, len(uniform))
            bound, phases = lowest_eigenvalue(self.fourier, grid, self.scale)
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
        pair_costs = 4 * spins[first] * spins[second] * (costs[first] + costs[second])
        weights = share / np.maximum(pair_costs, 1e-300)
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
    constant = float(squared @ offsets + s @ np.trace(couplings.anisotropy, axis1=1, axis2=2) / 2)
    multipoles = []
    for sites, tensor in couplings.multipoles:
        if sites:
            factor = prod(classical_factor(model.two_s[site.basis], sites.count(site)) for site in set(sites))
            places = np.array([[(site.basis, *site.cell[: model.dimension]) for site in sites]])
            multipoles.append(Multipole(places[..., 0], places[..., 1:], tensor * factor))
        else:
            constant += float(tensor)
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
        constant=constant,
        free_axes=conserved_axes(couplings),
    )


def state_energy(energy: ClassicalEnergy, model: Model, values: Values) -> Any:
    """The energy per site of the model state. Values may be arrays, which give an array."""
    spins, angles = home_directions(model, values), turns(model, values)
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    spins = np.broadcast_to(spins, (*shape, energy.size, 3)).reshape(-1, energy.size, 3)
    axis = unit_vector(model.spiral.axis) if model.spiral else AXES[2]
    angles = np.broadcast_to(angles, (len(spins), model.dimension))
    return energy.evaluate(spins, axis, angles)[0].reshape(shape)[()]


@dataclass(frozen=True, eq=False)
class Minimum:
    """A classical state at rest. `landscape` is the energy in its cell, and a spiral has a `turn` about `axis`."""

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

    def resembles(self, other: "Minimum", tolerance: float = 1e-5) -> bool:
        """Whether the symmetry of H could take one to the other, whatever their cells."""
        return bool(np.abs(self._invariants - other._invariants).max() < tolerance)

    @cached_property
    def _invariants(self) -> Vector:
        own, (u, v), spins = self.landscape, self.ends, self.spins
        bonds = np.einsum("bi,bij,bj->b", u, own.exchange, v) / own.scale
        sites = np.einsum("si,sij,sj->s", spins, own.anisotropy, spins) - (spins * own.fields).sum(axis=1)
        overlaps = (u * v).sum(axis=1)
        parts = (bonds, overlaps, bonds + overlaps, sites / own.scale)
        sums = [np.cos(n * x + 1).sum() / own.size for x in parts for n in (1, 3)]
        return np.array([self.energy / own.scale, *sums])


def classical_minima(
    model: Model, energy: ClassicalEnergy, *, with_ties: bool = False, with_long_cells: bool = True
) -> list[Minimum]:
    """The distinct states at rest that compete, with the lowest first. Among equals, smaller cells lead.

    Ties are the members of degenerate families, which take most of the work. Long cells fit a pitch more closely,
    but along a sweep would each hold at one point only.
    """
    bound, phases = energy.luttinger_tisza()
    small, spirals = list(_small_cells(model, energy, phases)), list(_spirals(energy, phases))
    found = [each for cell, own in small for each in _collinear(cell, own)]
    found += (each for each in spirals if each.rank > 1 and np.abs(np.sin(each.turn)).max() > 1e-5)
    if energy.fields.any():
        softest = [np.linalg.eigvalsh(own.fourier(0 * phases[None]))[0, 0] for _, own in small]
        reach = min(softest) + nearness(model) * energy.strengths.sum() / energy.size
        for cell, own in compress(small, np.array(softest) <= reach):
            found += _canted(cell, own)
    if with_ties:
        for cell, own in small:
            found += _symmetric_minima(model, cell, own, found)
    found = [each for each in found if _is_stationary(each) and _least_count(each) == each.cell.count]

    def level() -> float:
        return min((each.energy for each in found), default=inf) - _CLEARLY * energy.scale

    # A plain descent ends on any member of a family, so it counts only where it is lower than all of those.
    large = ((cell, energy.enlarged(cell)) for cell in _large_cells(energy.size, phases, with_long_cells))
    for cell, own in chain(small, large):
        if bound > level():
            break
        if own.luttinger_tisza(0 * phases)[0] < level():
            best = _descend(_repeating(cell, own, _wave_starts(own, 0 * phases, AXES[1])), own, _ROUGH)[0]
            if best.energy < level():
                found.append(_in_smallest_cell(model, energy, _descend([best], own, _EXACT)[0]))
    found += (each for each in spirals if each.energy < level())  # a half turn of a cell too large to double
    lowest, tie = min(each.energy for each in found), TIED * energy.scale
    return sorted(_distinct(found), key=lambda x: (round((x.energy - lowest) / tie), x.cell.count))


def nearness(model: Model) -> float:
    """The share of the energy's scale by which fluctuations may bring a state down. Small spins have the most."""
    return max(NEAR, 2 * NEAR / min(model.two_s))


def state_below(model: Model, level: float, values: Mapping[str, float]) -> Minimum | None:
    """The lowest classical state found, if it is clearly below `level` per site."""
    energy = classical_energy(model, values)
    level -= _CLEARLY * energy.scale
    # Quantum energies mostly lie below one of these bounds.
    is_below_all = level <= energy.constant / energy.size - energy.scale
    if not energy.scale or is_below_all or level <= energy.luttinger_tisza()[0]:
        return None
    if not (known := lowest_known(model, values)):
        known.append(classical_minima(model, energy)[0])
    return known[0] if known[0].energy < level else None


def lowest_known(model: Model, values: Mapping[str, float]) -> list[Minimum]:
    """Where the lowest state at a point is kept once a search has found it, to serve every state of this cell."""
    hamiltonian, values = _hamiltonian(model), {**model.parameters, **values}
    return hamiltonian.derived.setdefault((lowest_known, *map(values.get, hamiltonian.parameters)), [])


def stateless(model: Model) -> Model:
    """The model with its H alone: no model state, and none of that state's parameters."""
    in_h = {name for _, entry in model.keyed_couplings() for name in names_in(entry)}
    parameters = {name: x for name, x in model.parameters.items() if name in in_h}
    sites = tuple(replace(site, direction=(0.0, 0.0, -1.0)) for site in model.sites)
    model = replace(model, parameters=parameters, sites=sites, spiral=None, optimise=(), units=())
    return replace(model, has_state=False, state_name="", state_note="")


@once_per_model
def _hamiltonian(model: Model) -> Model:
    """What all states in one cell have in common."""
    return replace(bare := stateless(model), parameters=dict.fromkeys(sorted(bare.parameters), 0.0))


def classical_optimum(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """`values`, with the optimised parameters moved downhill to a minimum of the classical energy, if it has one."""
    values = {**model.parameters, **values}
    if not model.optimise or model.units:
        return values
    energy, count = classical_energy(model, values), len(model.optimise)
    around = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

    def landscape(points: Vector) -> tuple[Vector, Vector]:
        probes = (points[:, None] + _DIFFERENCE * around).reshape(-1, count)
        tried = values | dict(zip(model.optimise, probes.T, strict=True))
        heights = state_energy(energy, model, tried).reshape(len(points), -1) / (energy.scale or 1.0)
        return heights[:, 0], (heights[:, 1 : count + 1] - heights[:, count + 1 :]) / (2 * _DIFFERENCE)

    # The start may be a saddle, as a collinear state is in its canting angle.
    starts = np.array([values[name] for name in model.optimise]) + _NUDGE * around
    heights, ends = _minimise(landscape, starts, 1e-9)
    best = ends[np.argmax(heights <= np.nanmin([*heights, inf]) + 1e-12)]
    return values | dict(zip(model.optimise, best.tolist(), strict=True))


def _small_cells(
    model: Model, energy: ClassicalEnergy, phases: Vector
) -> Iterator[tuple[Supercell, ClassicalEnergy]]:
    """The smallest cells, and those that fit the best wave better than any smaller one. Equivalent cells come once."""
    spectra, misfit, dimension = list[Vector](), inf, model.dimension
    # Where spins turn freely, a spiral does better than a long cell. Only a quarter turn ties with a collinear state.
    longest = _LONGEST_FIT[dimension]
    if len(energy.free_axes):
        longest = 4 if np.abs(np.sin(2 * phases)).max() < 1e-3 else _ALL_CELLS[dimension]
    for count in range(1, max(min(longest, MOST_SITES // energy.size), 1) + 1):
        if count > _ALL_CELLS[dimension] and misfit < 1e-3:
            break
        cells = compact_cells(model, count)
        misses = [float(np.abs(np.sin(np.array(cell.rows) @ phases / 2)).max()) / count for cell in cells]
        if count > _ALL_CELLS[dimension]:
            cells = [cells[int(np.argmin(misses))]] if min(misses) < misfit / 2 else []
        misfit = min(misfit, *misses)
        for cell in cells:
            own = energy.enlarged(cell)
            spectrum = np.linalg.eigvalsh(own.fourier(np.zeros((1, dimension)))[0]) / energy.scale
            if not any(len(x) == len(spectrum) and np.allclose(x, spectrum, atol=1e-9) for x in spectra):
                spectra.append(spectrum)
                yield cell, own


def _large_cells(sites: int, phases: Vector, with_long_cells: bool) -> Iterator[Supercell]:
    """Cells with periods near those of the best wave, which a state may lock to where spins cannot turn freely."""

    def periods(longest: int) -> tuple[int, ...]:
        return tuple(Fraction(phase / (2 * np.pi)).limit_denominator(longest).denominator for phase in phases)

    dimension = len(phases)
    repeats = [*map(periods, range(2, _LONGEST_REPEAT[dimension] + 1)), (2,) * dimension]
    # This one holds the wave's images under every rotation too, as a state of several waves needs.
    if (period := lcm(*periods(MOST_SITES))) ** dimension * sites <= MOST_SITES:
        repeats.append((period,) * dimension)
    if with_long_cells:
        long = (periods(MOST_SITES // share) for share in (3, 1))
        repeats += (x for x in long if prod(x) * sites <= MOST_SITES)
    affordable = (x for x in dict.fromkeys(repeats) if 1 < prod(x) <= _MOST_LARGE_SITES / sites)
    return map(Supercell.repeating, affordable)


@once_per_model
def compact_cells(model: Model, count: int) -> list[Supercell]:
    """Every cell that holds `count` of the file's, those with the shortest vectors first."""
    vectors = lattice_vectors(model)
    return sorted(supercells(model, count), key=lambda x: round(((x.rows @ vectors) ** 2).sum(), 6))


def _patterns(energy: ClassicalEnergy, axis: Vector) -> Vector:
    """The lowest patterns of up and down along an axis, for the two best values of the net moment."""
    if energy.size > _MOST_COLLINEAR:
        return np.zeros((0, energy.size))
    patterns = np.array(list(product((-1.0, 1.0), repeat=energy.size)))
    products = patterns[:, energy.first] * patterns[:, energy.second]
    values = products @ (energy.exchange @ axis @ axis) - patterns @ (energy.fields @ axis)
    order = np.argsort((values / energy.scale).round(9), kind="stable")
    firsts = np.sort(np.unique(np.abs(patterns[order].sum(axis=1)), return_index=True)[1])
    return patterns[order[firsts[:2]]]


def _collinear(cell: Supercell, energy: ClassicalEnergy) -> Iterator[Minimum]:
    """The patterns that are at rest along each likely axis."""
    axes = [*(unit_vector(x) for x in energy.fields[:1] if x.any()), *AXES[[2, 0, 1]]]
    for axis in axes[:1] if len(energy.free_axes) == 3 else axes:
        yield from filter(_is_stationary, _repeating(cell, energy, _patterns(energy, axis)[..., None] * axis))


def _canted(cell: Supercell, energy: ClassicalEnergy) -> list[Minimum]:
    """The states that the best pattern across a field relaxes to, and the best one along it once it is opened.

    The descent keeps their symmetry, so it also ends on saddles such as a spin flop below its field, or the V state.
    """
    along = unit_vector(energy.fields[np.abs(energy.fields).sum(axis=1).argmax()])
    across = unit_vector(np.cross(np.cross(along, AXES[np.abs(along).argmin()]), along))
    flopped = _repeating(cell, energy, _patterns(energy, across)[:1, :, None] * across)
    upright = _repeating(cell, energy, _patterns(energy, along)[:1, :, None] * along)
    starts = [*flopped, *map(_opened, upright)]
    return _descend([x for x in starts if _least_count(x) == cell.count], energy, _EXACT)


def _spirals(energy: ClassicalEnergy, phases: Vector) -> Iterator[Minimum]:
    """The lowest spiral of the file's cell about each axis that H allows, from the best wave in either hand."""
    cell = Supercell.repeating([1] * len(phases))
    for axis in AXES[1:2] if len(energy.free_axes) == 3 else energy.free_axes:
        starts, hands = _wave_starts(energy, phases, axis), np.resize([1, -1], (_STARTS, 1))
        states = [Minimum(cell, energy, *start, axis) for start in zip(starts, hands * phases, strict=True)]
        best = _descend(states, energy, _ROUGH, is_spiral=True)[0]
        yield from _descend([best], energy, _EXACT, is_spiral=True)


def _symmetric_minima(
    model: Model, cell: Supercell, energy: ClassicalEnergy, known: Sequence[Minimum]
) -> list[Minimum]:
    """The members with most symmetry of the families of minima in one cell, unless those `known` are far lower."""
    lowest = min((each.energy for each in known), default=inf)
    # Only collinear states count above the lowest, and about a free axis all of those have been tried.
    if len(energy.free_axes) and lowest <= energy.constant / energy.size - (1 - TIED) * energy.scale:
        return []  # a state that satisfies every term leaves no spin any freedom
    margin = TIED if len(energy.free_axes) else NEAR
    if energy.luttinger_tisza(np.zeros(model.dimension))[0] > lowest + margin * energy.scale:
        return []
    collinear = [each for each in known if each.cell == cell and each.rank == 1]
    found = _descend([_opened(each) for each in collinear[:_KEPT]], energy, _EXACT)
    # Half the starts lie in a plane, which the descent keeps if H has that mirror.
    frame = np.linalg.svd(energy.free_axes)[2] if len(energy.free_axes) == 1 else AXES[[2, 0, 1]]
    flat = np.random.default_rng(1).normal(size=(_STARTS, energy.size, 2))
    free = _wave_starts(energy, np.zeros(model.dimension), AXES[1])
    starts = _repeating(cell, energy, np.concatenate([flat[:4] @ frame[:2], flat[4:] @ frame[1:], free]))
    for share in _SHARES:
        bent = energy.with_fluctuations(np.tile(model.two_s, cell.count) / 2, share)
        near = [x for x in _descend(starts, bent, _ROUGH) if x.energy < lowest + NEAR * energy.scale]
        found += _descend(_descend(_distinct(near, 0.02)[:_KEPT], bent, _EXACT), energy, _EXACT)
    return found


def _opened(state: Minimum) -> Minimum:
    """A collinear state, tilted along its softest mode. That keeps the most symmetry, as on the way to a Y state."""
    spins, size = state.spins, len(state.spins)
    across = np.linalg.svd(spins[:1])[2][1]
    tilted = spins + 1e-6 * np.eye(size + 1, size)[..., None] * across
    pulls = state.landscape.evaluate(tilted, state.axis, np.tile(state.turn, (size + 1, 1)))[1]
    hessian = (pulls[:-1] - pulls[-1]) @ across / 1e-6 - np.diag((pulls[-1] * spins).sum(axis=1))
    return replace(state, spins=spins + 0.5 * np.outer(np.linalg.eigh(hessian + hessian.T)[1][:, 0], across))


def _wave_starts(energy: ClassicalEnergy, phases: Vector, axis: Vector) -> Vector:
    """Random spins. The first two sets are near the best wave at these phases, which weak bonds are slow to find."""
    starts = np.random.default_rng(0).normal(size=(_STARTS, energy.size, 3))
    wave = np.linalg.eigh(energy.fourier(phases[None])[0])[1][:, 0]
    across = np.linalg.svd(axis[None])[2][1:]
    wave = wave.reshape(-1, 3) if len(wave) > energy.size else np.outer(wave, across[0] - 1j * across[1])
    starts[:2] = np.array([wave.real, wave.imag]) / np.abs(wave).max() + 1e-3 * starts[:2]
    return starts


def _repeating(cell: Supercell, energy: ClassicalEnergy, spins: Vector) -> list[Minimum]:
    """States that are no spirals, from their `spins` as [state, site, 3]."""
    return [Minimum(cell, energy, each, np.zeros(len(cell.rows)), AXES[1]) for each in spins]


def _is_stationary(state: Minimum) -> bool:
    pulls = state.landscape.evaluate(state.spins[None], state.axis, state.turn[None])[1][0]
    return bool(np.abs(np.cross(pulls, state.spins)).max() < 1e-7 * state.landscape.scale)


def _spins_at(state: Minimum, cells: Indices) -> Vector:
    """The state's spins in these cells of the file, one after the other."""
    return state.spins.reshape(state.cell.count, -1, 3)[state.cell.split(cells)[1]].reshape(-1, 3)


def _has_period(state: Minimum, shift: Indices) -> bool:
    # At a transition the energy is quartic in the modulation that sets in, and so fixes it only roughly.
    return np.allclose(_spins_at(state, state.cell.places + shift), state.spins, atol=1e-4)


def _least_count(state: Minimum) -> int:
    """How many of the file's cells the state needs."""
    return state.cell.count // sum(_has_period(state, shift) for shift in state.cell.places)


def _in_smallest_cell(model: Model, energy: ClassicalEnergy, state: Minimum) -> Minimum:
    """The same state, written in the smallest cell that holds it. `energy` is that of the file's cell."""
    if (count := _least_count(state)) == state.cell.count:
        return state
    cells = compact_cells(model, count)
    cell = next((x for x in cells if all(_has_period(state, row) for row in np.array(x.rows))), state.cell)
    return replace(state, cell=cell, landscape=energy.enlarged(cell), spins=_spins_at(state, cell.places))


def _distinct(states: list[Minimum], tolerance: float = 1e-5) -> list[Minimum]:
    """The first of each kind. States whose bonds are all alike may differ in their cells, as on the kagome lattice."""
    kept: list[Minimum] = []
    for state in states:
        kind = state.cell, state.is_spiral, state.rank
        alike = (x for x in kept if (x.cell, x.is_spiral, x.rank) == kind)
        if not any(state.resembles(x, tolerance) for x in alike):
            kept.append(state)
    return kept


def _descend(
    starts: Sequence[Minimum], energy: ClassicalEnergy, tolerance: float, *, is_spiral: bool = False
) -> list[Minimum]:
    """States of one cell, each moved downhill in `energy`, the lowest first. The turn of a spiral moves too."""
    if not starts:
        return []

    def unpacked(points: Vector) -> tuple[Vector, Vector, Vector]:
        vectors = points[:, : 3 * energy.size].reshape(len(points), -1, 3)
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        return vectors / lengths, lengths, points[:, 3 * energy.size :]

    def landscape(points: Vector) -> tuple[Vector, Vector]:
        spins, lengths, turns = unpacked(points)
        values, pulls, twists = energy.acting.evaluate(spins, starts[0].axis, turns)
        torques = (pulls - (pulls * spins).sum(axis=-1, keepdims=True) * spins) / lengths
        slopes = np.hstack([torques.reshape(len(points), -1), twists if is_spiral else 0 * twists])
        return values * energy.size / energy.scale, slopes / energy.scale

    points = np.array([[*unit_vector(each.spins).ravel(), *each.turn] for each in starts])
    heights, points = _minimise(landscape, points, tolerance)
    spins, _, turns = unpacked(points)
    lowest_first = np.argsort((heights - heights.min()).round(7), kind="stable")
    return [replace(starts[0], spins=spins[n], turn=wrapped(turns[n])) for n in lowest_first]


def _minimise(
    landscape: Callable[[Vector], tuple[Vector, Vector]], points: Vector, tolerance: float
) -> tuple[Vector, Vector]:
    """Limited-memory BFGS from all `points` [start, coordinate] at once. Returns the heights and the points reached.

    `landscape` gives heights and slopes of order one. Steps are made of slopes alone, so a start keeps its symmetry.
    SciPy's minimisers take one start at a time, and take longer to import than a search takes to run.
    """
    heights, slopes = landscape(points)
    reach, softness = np.full((len(points), 1), _LONGEST_STEP), np.ones((len(points), 1))
    history = deque[tuple[Vector, Vector, Vector]](maxlen=_MEMORY)
    for _ in range(_MOST_STEPS):
        is_moving = (_largest(slopes) > tolerance) & (reach > tolerance)
        if not is_moving.any():
            break
        steps = np.where(is_moving, -_over_curvature(slopes, softness, history), 0.0)
        steps *= reach / np.maximum(_largest(steps), reach)
        new_heights, new_slopes = landscape(points + steps)
        changes = np.nan_to_num(new_slopes - slopes)
        bends = _dots(steps, changes)
        # A downward curvature is not remembered. Longer steps then lead away from the saddle.
        softness = np.where(bends < 0, 2 * np.maximum(softness, 1), softness)
        history.append((steps, changes, np.divide(1, bends, out=np.zeros_like(bends), where=bends > 0)))
        np.divide(bends, _dots(changes, changes), out=softness, where=bends > 0)
        is_lower = is_moving & (new_heights <= heights + _EXACT * (1 + np.abs(heights)))[:, None]
        points, slopes = np.where(is_lower, points + steps, points), np.where(is_lower, new_slopes, slopes)
        heights = np.where(is_lower[:, 0], new_heights, heights)
        longer, shorter = np.minimum(2 * reach, _LONGEST_STEP), np.maximum(_largest(steps) / 2, tolerance)
        reach = np.where(is_lower, longer, shorter)
    return heights, points


def _over_curvature(
    slopes: Vector, softness: Vector, history: Sequence[tuple[Vector, Vector, Vector]]
) -> Vector:
    """The inverse Hessian times the slopes, by the two-loop recursion over past steps and their changes of slope."""
    shares = []
    for steps, changes, weights in reversed(history):
        shares.append(weights * _dots(steps, slopes))
        slopes = slopes - shares[-1] * changes
    moves = softness * slopes
    for (steps, changes, weights), share in zip(history, reversed(shares), strict=True):
        moves = moves + (share - weights * _dots(changes, moves)) * steps
    return moves


def _largest(rows: Vector) -> Vector:
    return np.abs(rows).max(axis=1, keepdims=True)


def _dots(first: Vector, second: Vector) -> Vector:
    return (first[:, None] @ second[..., None])[:, 0]
