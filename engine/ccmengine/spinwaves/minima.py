"""The search for the lowest classical states: in small cells, as spirals, and in larger cells that hold the best wave.

It gives both the candidates for a model state and the lower state that a warning or a doubt names.

Classical minima often form a continuous family. Its symmetric members are found by adding a rough energy of
fluctuations, of either sign, and then taking it away again.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, product
from math import inf, lcm, prod

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.frames import rotation
from ccmengine.model.lattice.geometry import lattice_vectors, unit_vector
from ccmengine.model.lattice.supercells import Supercell, supercells
from ccmengine.model.model import Model, once_per_model
from ccmengine.spinwaves.classical import ClassicalEnergy, classical_energy, state_energy
from ccmengine.spinwaves.zone import wrapped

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


def classical_minima(model: Model, energy: ClassicalEnergy, *, with_ties: bool = True) -> list[Minimum]:
    """The distinct states that compete, with the lowest first. Among equals, smaller cells lead.

    Most of the work goes into the members of degenerate families, which a caller that needs only the lowest can skip.
    """
    if not energy.scale:
        return []
    bound, phases = energy.luttinger_tisza()
    small, spirals = list(_small_cells(model, energy, phases)), list(_spirals(energy, phases))
    found = [each for cell, own in small for each in _collinear(cell, own)]
    found += (each for each in spirals if each.rank > 1 and np.abs(np.sin(each.turn)).max() > 1e-5)
    if with_ties:
        for cell, own in small:
            found += _symmetric_minima(model, cell, own, found)
    found = [each for each in found if _is_stationary(each) and not _has_smaller_cell(each)]

    def level() -> float:
        return min((each.energy for each in found), default=inf) - _CLEARLY * energy.scale

    # A plain descent ends on any member of a family, so it counts only where it is lower than all of those.
    large = ((cell, energy.enlarged(cell)) for cell in _large_cells(energy.size, phases))
    for cell, own in chain(small, large):
        if bound > level():
            break
        if own.luttinger_tisza(0 * phases)[0] < level():
            best = _descend(_starts(cell, own), own, _ROUGH)[0]
            if best.energy < level():
                found.append(_in_smallest_cell(model, energy, _descend([best], own, _EXACT)[0]))
    found += (each for each in spirals if each.energy < level())  # a half turn of a cell too large to double
    lowest = min(each.energy for each in found)
    return sorted(
        _distinct(found), key=lambda x: (round((x.energy - lowest) / TIED / energy.scale), x.cell.count)
    )


class LowerStates:
    """Finds a classical state below a given energy, for one model at any values of its parameters."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._bounds = deque[tuple[ClassicalEnergy, float]](maxlen=3)
        self._lowest: dict[tuple[float, ...], Minimum] = {}

    def below(self, level: float, values: Mapping[str, float]) -> Minimum | None:
        """The lowest state found, if it is clearly below `level` per site."""
        energy = classical_energy(self._model, values)
        level -= _CLEARLY * energy.scale
        if not energy.scale or level <= energy.constant / energy.size - energy.scale:
            return None
        # Quantum energies mostly lie far below any classical one, so that a bound from a nearby point will do.
        if any(level <= bound - energy.distance_to(known) for known, bound in self._bounds):
            return None
        key = tuple(x for name, x in values.items() if name not in self._model.optimise)
        if key not in self._lowest:
            bound = energy.luttinger_tisza()[0]
            self._bounds.append((energy, bound))
            if level <= bound:
                return None
            self._lowest[key] = classical_minima(self._model, energy, with_ties=False)[0]
        return self._lowest[key] if self._lowest[key].energy < level else None


lower_states = once_per_model(LowerStates)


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
        cells = _compact_first(model, count)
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


def _large_cells(sites: int, phases: Vector) -> Iterator[Supercell]:
    """Cells with periods near those of the best wave, which a state may lock to where spins cannot turn freely."""

    def periods(longest: int) -> tuple[int, ...]:
        return tuple(Fraction(phase / (2 * np.pi)).limit_denominator(longest).denominator for phase in phases)

    dimension = len(phases)
    repeats = [*map(periods, range(2, _LONGEST_REPEAT[dimension] + 1)), (2,) * dimension]
    # This one holds the wave's images under every rotation too, as a state of several waves needs.
    if (period := lcm(*periods(MOST_SITES))) ** dimension * sites <= MOST_SITES:
        repeats.append((period,) * dimension)
    return (
        Supercell.repeating(x) for x in dict.fromkeys(repeats) if 1 < prod(x) <= _MOST_LARGE_SITES / sites
    )


@once_per_model
def _compact_first(model: Model, count: int) -> list[Supercell]:
    """Every cell that holds `count` of the file's, those with the shortest vectors first."""
    vectors = lattice_vectors(model)
    return sorted(supercells(model, count), key=lambda x: round(((x.rows @ vectors) ** 2).sum(), 6))


def _collinear(cell: Supercell, energy: ClassicalEnergy) -> Iterator[Minimum]:
    """Along each likely axis, the lowest pattern of up and down for the two best values of the net moment."""
    if energy.size > _MOST_COLLINEAR:
        return
    patterns = np.array(list(product((-1.0, 1.0), repeat=energy.size)))
    products = patterns[:, energy.first] * patterns[:, energy.second]
    axes = [*(unit_vector(x) for x in energy.fields[:1] if x.any()), *AXES[[2, 0, 1]]]
    for axis in axes[:1] if len(energy.free_axes) == 3 else axes:
        values = products @ (energy.exchange @ axis @ axis) - patterns @ (energy.fields @ axis)
        order = np.argsort((values / energy.scale).round(9), kind="stable")
        firsts = np.sort(np.unique(np.abs(patterns[order].sum(axis=1)), return_index=True)[1])
        states = _repeating(cell, energy, patterns[order[firsts[:2]], :, None] * axis)
        yield from filter(_is_stationary, states)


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
    margin = TIED if len(energy.free_axes) else NEAR
    if energy.luttinger_tisza(np.zeros(model.dimension))[0] > lowest + margin * energy.scale:
        return []
    collinear = [each for each in known if each.cell == cell and each.rank == 1]
    found = _descend([_opened(each) for each in collinear[:_KEPT]], energy, _EXACT)
    starts, spins = _starts(cell, energy), np.tile(model.two_s, cell.count) / 2
    for share in _SHARES:
        bent = energy.with_fluctuations(spins, share)
        near = [x for x in _descend(starts, bent, _ROUGH) if x.energy < lowest + NEAR * energy.scale]
        found += _descend(_descend(_distinct(near, 0.02)[:_KEPT], bent, _EXACT), energy, _EXACT)
    return found


def _opened(state: Minimum) -> Minimum:
    """A collinear state, tilted along its softest mode. That keeps the most symmetry, as on the way to a Y state."""
    spins, size = state.spins, len(state.spins)
    across = np.linalg.svd(spins[:1])[2][1]
    tilted = spins + 1e-6 * np.eye(size + 1, size)[..., None] * across
    pulls = state.landscape.evaluate(tilted, state.axis, np.zeros((size + 1, len(state.turn))))[1]
    hessian = (pulls[:-1] - pulls[-1]) @ across / 1e-6 - np.diag((pulls[-1] * spins).sum(axis=1))
    return replace(state, spins=spins + 0.5 * np.outer(np.linalg.eigh(hessian + hessian.T)[1][:, 0], across))


def _starts(cell: Supercell, energy: ClassicalEnergy) -> list[Minimum]:
    """Random states of a cell. Half lie in a plane, which the descent keeps if H has that mirror."""
    free = _wave_starts(energy, np.zeros(len(cell.rows)), AXES[1])
    frame = np.linalg.svd(energy.free_axes)[2] if len(energy.free_axes) == 1 else AXES[[2, 0, 1]]
    flat = np.random.default_rng(1).normal(size=(_STARTS, energy.size, 2))
    return _repeating(cell, energy, np.concatenate([flat[:4] @ frame[:2], flat[4:] @ frame[1:], free]))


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


def _has_smaller_cell(state: Minimum) -> bool:
    return any(_has_period(state, shift) for shift in state.cell.places[1:])


def _in_smallest_cell(model: Model, energy: ClassicalEnergy, state: Minimum) -> Minimum:
    """The same state, written in the smallest cell that holds it. `energy` is that of the file's cell."""
    count = state.cell.count // sum(_has_period(state, shift) for shift in state.cell.places)
    if count < state.cell.count:
        for cell in _compact_first(model, count):
            if all(_has_period(state, row) for row in np.array(cell.rows)):
                return replace(
                    state, cell=cell, landscape=energy.enlarged(cell), spins=_spins_at(state, cell.places)
                )
    return state


def _distinct(states: list[Minimum], tolerance: float = 1e-5) -> list[Minimum]:
    """The first of each kind. States whose bonds are all alike may differ in their cells, as on the kagome lattice."""
    kept: list[Minimum] = []
    for state in states:
        alike = (
            x for x in kept if (x.cell, x.is_spiral, x.rank) == (state.cell, state.is_spiral, state.rank)
        )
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
        values, pulls, twists = energy.evaluate(spins, starts[0].axis, turns)
        torques = (pulls - (pulls * spins).sum(axis=-1, keepdims=True) * spins) / lengths
        slopes = np.hstack([torques.reshape(len(points), -1), twists if is_spiral else np.zeros_like(turns)])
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
        # A downward curvature is taken as an upward one, which leads away from a saddle.
        changes, bends = changes * np.sign(bends), np.abs(bends)
        history.append((steps, changes, np.divide(1, bends, out=np.zeros_like(bends), where=bends > 0)))
        np.divide(bends, _dots(changes, changes), out=softness, where=bends > 0)
        is_lower = is_moving & (new_heights <= heights + _EXACT * (1 + np.abs(heights)))[:, None]
        points, slopes = np.where(is_lower, points + steps, points), np.where(is_lower, new_slopes, slopes)
        heights = np.where(is_lower[:, 0], new_heights, heights)
        reach = np.where(
            is_lower, np.minimum(2 * reach, _LONGEST_STEP), np.maximum(_largest(steps) / 2, tolerance)
        )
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
