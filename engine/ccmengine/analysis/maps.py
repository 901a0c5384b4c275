"""What a map of intensity shows: the modes of all domains in the laboratory's frame, and a powder's average.

A powder or a slice needs far too many momenta to solve, so its bands are interpolated from a few.
Harmonic waves have the cones, the crossings and the structure factors. The solved modes differ from them smoothly, by
a shift of the energy and a factor on the intensity. The waves' eigenvectors make each of those a matrix on the sites,
which follows a band through a crossing, and that matrix is fitted by a Fourier series. The factor also differs a
little from zone to zone, and that rest is taken from the nearest solved momenta.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ccmengine.analysis.bands import as_bands, best_spectrum, matched
from ccmengine.analysis.forms import Fit
from ccmengine.analysis.results import RunData
from ccmengine.core.arrays import Array, Indices, Vector
from ccmengine.core.errors import InputError
from ccmengine.core.records import Point
from ccmengine.measurements.domains import map_momenta
from ccmengine.measurements.scattering import Bands, Probes, linear_bands, probes_along
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.lattice.geometry import lattice_vectors, short_basis
from ccmengine.model.lattice.momenta import MomentumPath
from ccmengine.model.model import Model
from ccmengine.spinwaves.magnons import SpinWaves, flip_waves

_SPHERES, _BINS = 96, 4000  # of a powder
_SLICE_MODES, _SLICE_STEPS = 250_000, (80, 300)  # over all domains; and the bounds along each side
_POWDER_MODES = 600_000  # over all spheres
_INNER_SHARE = 0.1  # of the outermost sphere's directions, which even the smallest has
_MODES_AT_ONCE = 8000
_TERMS = {1: 60, 2: 320, 3: 400}  # of the series, which is about as many as a powder has momenta in the zone
_SMOOTHING = 1e-4  # the cost of a term, over the fourth power of its range
_SOFT = 0.02  # of the highest energy: below this, a harmonic intensity is no guide
_DARK = 1e-3  # of the usual intensity, likewise
_NEIGHBOURS, _MOST_LEFT_OVER = 4, 2.0  # the momenta that give the rest of the factor, and its bound
_BRIGHTEST = 100  # times the brightest solved mode, where a Bragg peak's intensity is cut off
_COSTS = np.geomspace(1e-4, 2, 40)  # of the softest flip, in units of the terms that act on one
_CLOSER = 0.7  # another cost of a flip spoils a Goldstone mode, so it must cut the misfit to this share


@dataclass(frozen=True, eq=False)
class Mapped:
    """The spectrum of a map. The steps of the `point`'s modes count its `momenta`, which are [domain, step, 3]."""

    results: RunData
    point: Point
    momenta: Array

    @cached_property
    def solved(self) -> Array:
        """The modes as [energy or intensity, domain, step, band], with NaN where a band has none."""
        bands = np.full((2, self.momenta[..., 0].size, 1 + max(x.band for x in self.point.modes)), np.nan)
        for mode in self.point.modes:
            bands[:, mode.step, mode.band] = mode.energy, mode.intensity
        return bands.reshape(2, *self.momenta.shape[:2], -1)

    def at(self, momenta: Array) -> Array:
        """The first domain's modes anywhere among those that were solved, as [energy or intensity, momentum, band]."""
        solved, count = self.solved.reshape(2, self.momenta[..., 0].size, -1), self._smooth.count
        # States of several flips have no harmonic wave to follow, so they are those of the nearest momentum.
        others = np.delete(solved, slice(1, count + 1), axis=2)
        others = others[..., np.isfinite(others[0]).any(axis=0)]
        pieces = map(self._smooth.at, np.array_split(momenta, 1 + len(momenta) * count // _MODES_AT_ONCE))
        return np.nan_to_num(np.hstack([np.dstack([bands, others[:, near]]) for bands, near in pieces]))

    @cached_property
    def powder(self) -> tuple[Array, Array, Array]:
        """The lengths of the momentum, narrow bins of energy, and the mean intensity over each sphere in each bin."""
        lengths = np.linspace(0, self.results.job.settings.spectrum.powder or 0.0, _SPHERES + 1)[1:]
        shares = _INNER_SHARE + lengths / lengths[-1]
        counts = np.ceil(_POWDER_MODES / self._smooth.count * shares / shares.sum()).astype(int)
        momenta = np.vstack([x * _directions(count) for x, count in zip(lengths, counts, strict=True)])
        axes = np.linalg.svd(lattice_vectors(self.results.job.model))[2]  # the pole lies along a chain
        energies, intensities = self.at(momenta @ axes)
        spheres = np.repeat(np.arange(_SPHERES), counts * energies.shape[1])
        shape = _SPHERES, _BINS
        sums, _, edges = np.histogram2d(spheres, energies.ravel(), shape, weights=intensities.ravel())
        return lengths, (edges[1:] + edges[:-1]) / 2, sums / counts[:, None]

    @cached_property
    def plane(self) -> tuple[Array, Array]:
        """Finely spaced momenta as [i, j, 3], and their modes as [energy or intensity, domain, i, j, band]."""
        steps = (_SLICE_MODES / self._smooth.count / len(self.momenta)) ** 0.5
        shares = np.linspace(0, 1, 20 * round(np.clip(steps, *_SLICE_STEPS) / 20) + 1)
        origins, side = self.momenta[:, None, None, 0], round(self.momenta.shape[1] ** 0.5)
        first, second = (self.momenta[:, None, None, corner] - origins for corner in (-side, side - 1))
        momenta = origins + shares[:, None, None] * first + shares[:, None] * second
        return momenta[0], self.at(momenta.reshape(-1, 3)).reshape(2, *momenta.shape[:3], -1)

    @cached_property
    def _smooth(self) -> "SmoothBands":
        model = self.results.job.model
        theory = self.results.traits.harmonic(self.results.position_of(self.point))
        # A classical minimum keeps the Goldstone modes, but a spiral's satellites lie at its true pitch.
        optima = self.results.optima_of(self.point) if model.spiral or model.units else {}
        values = {**theory.values, **optima}
        waves = flip_waves(rotate(model, symmetry=False), values if model.units else theory.values)
        return SmoothBands(model, values, waves, self.momenta.reshape(-1, 3), self.point)


def mapped_spectrum(results: RunData, fit: Fit, at: float | None) -> Mapped:
    """What a map shows at one point, or an error that says why there is none."""
    return results.once(_mapped, fit, at)


def can_be_mapped(results: RunData, point: Point) -> bool:
    """Whether a spectrum has what a map needs, which those of earlier versions may lack."""
    return point.modes[0].intensity is not None and bool(point.map_modes or not results.turns_with_spins)


def _mapped(results: RunData, fit: Fit, at: float | None) -> Mapped:
    point = best_spectrum(results, fit, at)
    if not point:
        has_spectrum = results.job.settings.has_spectrum
        advice = "none is solved at this point" if has_spectrum else "add --measure spectrum"
        raise InputError(f"a map needs a spectrum; {advice}", key="plot")
    more, own = map_momenta(results.job, point.parameters), results.path.momenta
    other = best_spectrum(_elsewhere(results, point, more), fit, at) if point.map_modes else None
    if not can_be_mapped(results, point):
        raise InputError("an earlier version stored this spectrum, without its map; run it again", key="plot")
    if other and results.turns_with_spins:
        return Mapped(results, other, more)
    if not other or other.scheme != point.scheme:  # as in a run of an earlier version
        return Mapped(results, point, own[None])
    modes = (*point.modes, *(replace(mode, step=mode.step + len(own)) for mode in other.modes))
    return Mapped(results, replace(point, modes=modes), np.vstack([own[None], more]))


def _elsewhere(results: RunData, point: Point, momenta: Array) -> RunData:
    """The results with the `map_modes` as their spectrum, so that these are taken to the limit like any others."""
    settings, steps = results.job.settings, momenta.reshape(-1, 3)
    settings = replace(settings, spectrum=replace(settings.spectrum, in_laboratory=True))
    here = results.groups[results.position_of(point)]
    points = (replace(x, modes=x.map_modes if x in here else ()) for x in results.points)
    moved = replace(results, job=replace(results.job, settings=settings), points=tuple(points))
    vars(moved).update(traits=results.traits, path=MomentumPath(steps, np.zeros(len(steps)), {}))
    return moved


def _directions(count: int) -> Array:
    """Unit vectors that are spread evenly, on Fibonacci's spiral about x."""
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    across = np.sqrt(1 - heights**2)
    return np.column_stack([heights, across * np.cos(turns), across * np.sin(turns)])


class SmoothBands:
    """The bands that agree with those of a `point` at its `momenta` in the laboratory. `values` have any pitch."""

    def __init__(
        self, model: Model, values: Mapping[str, float], waves: SpinWaves, momenta: Array, point: Point
    ) -> None:
        from scipy.spatial import KDTree

        self._model, self._values = model, values
        probes = self._probes(momenta)
        self.count = len(waves.sizes) * len(probes.steps) // len(momenta)
        solved, phases = as_bands(point, len(momenta), self.count), probes.phases[:, : model.dimension]
        self._floor = min(np.nanmin(solved.energies), 0.0)
        self._soft = _SOFT * max(np.nanmax(np.abs(solved.energies)), _COSTS[0] * waves.scale)
        # Momenta in different zones share a wave, and a band that is dark in one is bright in another.
        _, firsts, owners = np.unique(np.exp(1j * phases).round(8) + 0.0, True, True, axis=0)
        steps = firsts[firsts < len(momenta)]
        self._waves, self._rise = _most_alike(waves, self._probes(momenta[steps]), solved.energies[steps])
        harmonic, shapes = self._harmonic(probes)

        def summed(parts: Array) -> Array:
            """[momentum, band] as [wave, band]."""
            sums = np.zeros((len(firsts), len(waves.sizes)))
            np.add.at(sums, owners.ravel(), np.vstack(np.hsplit(parts, len(phases) // len(momenta))))
            return sums

        guess = harmonic
        for _ in range(3):  # each fit tells better which mode is which wave
            places = np.arange(len(momenta))[:, None], matched(solved, guess)
            energies, intensities = solved.energies[places], solved.intensities[places]
            shifts, is_known = energies - harmonic.energies, np.isfinite(energies)
            shifts = _ratios(summed(np.where(is_known, shifts, 0)), summed(is_known), 1e-9)
            is_known &= np.isfinite(intensities) & (harmonic.energies > self._soft)
            both = np.where(is_known, [intensities, self._expected(harmonic, energies)], 0)
            strengths = _ratios(summed(both[0]), summed(both[1]), _DARK)
            self._fit(phases[firsts], shapes[firsts], np.stack([shifts, strengths], axis=1))
            guess = harmonic._replace(energies=(fitted := self._corrected(probes, harmonic, shapes))[0])
        dark = _DARK * np.median(fitted[1].max(axis=1)) or 1.0
        self._left_over = np.where(is_known, [intensities, fitted[1]], 0) + dark
        self._distinct = np.unique(momenta, return_index=True, axis=0)[1]
        self._tree, self._brightest = KDTree(momenta[self._distinct]), _BRIGHTEST * np.nanmax(intensities)

    def at(self, momenta: Array) -> tuple[Array, Indices]:
        """The bands as [energy or intensity, momentum, band], and the nearest solved momentum to each."""
        probes, (distances, nearest) = self._probes(momenta), self._tree.query(momenta, _NEIGHBOURS)
        bands = self._corrected(probes, *self._harmonic(probes))
        nearest = self._distinct.take(nearest, mode="clip")
        solved, fitted = np.einsum("qn,tqnb->tqb", 1 / (distances**2 + 1e-30), self._left_over[:, nearest])
        bands[1] = np.minimum(bands[1] * (solved / fitted).clip(0, _MOST_LEFT_OVER), self._brightest)
        return bands, nearest[:, 0]

    def _probes(self, momenta: Array) -> Probes:
        return probes_along(self._model, self._values, momenta, in_laboratory=True)

    def _harmonic(self, probes: Probes) -> tuple[Bands, Vector]:
        """The harmonic bands at the scale of the solved ones, and the unit vector of each on the sites."""
        bands, shapes = linear_bands(self._waves, probes)
        bands = bands._replace(energies=self._rise * bands.energies)
        return bands, shapes / np.linalg.norm(shapes, axis=1)[:, None]

    def _corrected(self, probes: Probes, harmonic: Bands, shapes: Vector) -> Array:
        matrices = np.tensordot(self._terms(probes.phases[:, : self._model.dimension]), self._coefficients, 1)
        both = self._means + (shapes[:, None].conj() * (matrices @ shapes[:, None])).sum(axis=2).real
        energies = np.maximum(harmonic.energies + probes.by_step(both[:, 0]), self._floor)
        return np.array([energies, probes.by_step(both[:, 1]).clip(0) * self._expected(harmonic, energies)])

    def _expected(self, harmonic: Bands, energies: Array) -> Array:
        """The harmonic intensities at other energies. A sum rule suggests that they fall as those rise."""
        return harmonic.intensities * (harmonic.energies + self._soft) / (np.abs(energies) + self._soft)

    def _fit(self, phases: Array, shapes: Vector, both: Array) -> None:
        """Find the smoothest series that gives `both` corrections, as [wave, shift or factor, band]."""
        vectors = lattice_vectors(self._model)
        self._axes = short_basis(vectors)
        counts = 1 / np.linalg.norm(self._axes @ vectors, axis=1)
        counts *= (_TERMS[len(vectors)] / counts.prod()) ** (1 / len(vectors))
        self._cells = [np.arange(-reach, reach + 1) for reach in np.maximum(np.rint(counts), 2) // 2]
        self._means, duals = both.mean(axis=(0, 2))[:, None], np.linalg.pinv(shapes)[:, None]
        matrices = duals.conj().swapaxes(2, 3) @ ((both - self._means)[..., None] * duals)
        terms = self._terms(phases)
        costs = _SMOOTHING * (1 + reduce(np.add.outer, (x**2 for x in self._cells)).ravel()) ** 2
        solver = np.linalg.solve(terms.conj().T @ terms + np.diag(costs), terms.conj().T)
        self._coefficients = np.tensordot(solver, matrices, 1)

    def _terms(self, phases: Array) -> Vector:
        """exp(i k . R) as [momentum, cell R of the series]."""
        terms = np.ones((len(phases), 1), complex)
        for along, cells in zip(self._axes @ phases.T, self._cells, strict=True):
            terms = (terms[:, :, None] * np.exp(1j * along[:, None, None] * cells)).reshape(len(phases), -1)
        return terms


def _most_alike(waves: SpinWaves, probes: Probes, energies: Array) -> tuple[SpinWaves, float]:
    """Stable waves with that cost of a flip, and that factor, which make them most like some [momentum, band].

    This gives them a false gap where one order has it, and takes the overshoot out of waves that are unstable.
    """
    softest, phases = waves.softest()[0], probes.phases[:, : waves.dimension]
    tried = [waves.dearer(x) for x in (max(-softest, 0.0), *(waves.scale * _COSTS - softest))]
    bands = np.sort([probes.by_step(each.modes(phases)[0]) for each in tried])
    least = _COSTS[0] * waves.scale
    rises = (np.nanmean(np.abs(energies)) + least) / (bands.mean(axis=(1, 2)) + least)
    misfits = np.nanmax(np.abs(np.sort(energies) - rises[:, None, None] * bands), axis=(1, 2))
    best = misfits.argmin() if misfits.min() < _CLOSER * misfits[0] else 0
    return tried[best], float(rises[best])


def _ratios(above: Array, below: Array, faint: float) -> Array:
    """Ratios as [wave, band], drawn to that of the sums where `below` has less than this share of its usual size."""
    floor = faint * np.median(below.max(axis=1)) or 1.0
    return (above + floor * (above.sum() / below.sum() if below.any() else 1.0)) / (below + floor)
