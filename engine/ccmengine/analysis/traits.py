"""What the fits know of the problem at each point of a run. None of it depends on the model's answer."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from math import ceil, floor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccmengine.checks.model_character import MissedBonds, character, missed_bonds
from ccmengine.model.hamiltonian.rotation import rotate
from ccmengine.model.model import Job
from ccmengine.spinwaves.classical import classical_optimum
from ccmengine.spinwaves.magnons import spin_waves

Array = NDArray[np.float64]
_OfJob = Callable[..., Sequence[float]]

_MOMENTA = 128
_MOST_JOBS = 64  # whose traits are kept; each slice of a scan is one
_SOFT = 0.02  # a tilt that costs less than this share of a flip is all but free
_FLAT_BAND = 1 / 6  # the share of free tilts when one band in three is flat, as on corner-sharing triangles
_MOST_SAMPLES = 41  # along a sweep; a finer one is interpolated, as each sample takes milliseconds

# The triangular lattice has a frustration of 1/2, and the literature fits its M in 1/m.
_STRONG_FRUSTRATION = 0.55
_FLAT = 0.75


class Traits(NamedTuple):
    """What decides how a problem's series converge. All of it varies continuously with the parameters.

    The first two are those of the model's Character.
    `spin_wave_gap` is the least energy of a small tilt of the spins, over that of a flip. It vanishes with a
    Goldstone mode. `flatness` is the share of tilts that cost nothing, from 0 to 1 for a flat band. `flip_cost` is
    the least energy of one flip on a state with units, and 0 for other states.
    """

    bond_dimension: float = 1.0
    frustration: float = 0.0
    spin_wave_gap: float = 0.0
    flatness: float = 0.0
    flip_cost: float = 0.0

    @property
    def strongly_frustrated(self) -> bool:
        return self.frustration > _STRONG_FRUSTRATION or self.flatness > _FLAT


class SweepTraits:
    """A job's traits and missed bonds, by the value of the swept parameter, each worked out once."""

    def __init__(self, job: Job) -> None:
        self.job = job
        sweep = job.settings.sweep
        values = sorted(sweep.values()) if sweep else [0.0]
        picks = np.linspace(0, len(values) - 1, min(len(values), _MOST_SAMPLES)).round().astype(int)
        self._samples = np.array(values)[picks]
        self._known: dict[tuple[Hashable, ...], Sequence[float]] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SweepTraits) and self.job == other.job

    def __hash__(self) -> int:
        return hash(frozenset(self.job.model.parameters.items()))

    def at(self, position: float | None) -> Traits:
        return Traits(*self._interpolated(position, _traits))

    def missed(self, position: float | None, order: int) -> MissedBonds:
        return MissedBonds(*self._interpolated(position, missed_bonds, order))

    def _interpolated(self, position: float | None, function: _OfJob, *more: int) -> list[float]:
        """`function(job, parameters, *more)`, on a straight line between the samples on either side."""
        place = float(np.interp(position or 0.0, self._samples, np.arange(len(self._samples))))
        low, high = (self._sampled(index, function, *more) for index in (floor(place), ceil(place)))
        return [float(a + (b - a) * (place % 1)) for a, b in zip(low, high, strict=True)]

    def _sampled(self, index: int, function: _OfJob, *more: int) -> Sequence[float]:
        if (key := (index, function, *more)) not in self._known:
            sweep = self.job.settings.sweep
            swept = {sweep.parameter: float(self._samples[index])} if sweep else {}
            self._known[key] = function(self.job, {**self.job.model.parameters, **swept}, *more)
        return self._known[key]


@lru_cache(maxsize=_MOST_JOBS)
def shared(traits: SweepTraits) -> SweepTraits:
    """The first of all equal traits, with what it has worked out. A live run makes new results with each point."""
    return traits


def evenly_spread(count: int) -> Array:
    """Points of the unit cube, as [axis, point]: multiples of the powers of 1/x, where x^4 = x + 1."""
    return np.modf(np.outer(1.2207440846057595 ** -np.arange(1.0, 4.0), np.arange(1, count + 1)))[0]


def _traits(job: Job, values: Mapping[str, float]) -> Traits:
    model = job.model
    if model.units:
        problem = rotate(model, symmetry=False)
        hops = spin_waves(problem, values).hops
        flips = [abs(x) for a, b, cell, x in hops if a == b and not any(cell) and problem.is_level(a)]
        return Traits(character(model, values).bond_dimension, flip_cost=min(flips))
    values = classical_optimum(model, values)
    kind, waves = character(model, values), spin_waves(rotate(model, symmetry=False), values)
    flip = float(waves.sizes.mean()) or 1.0
    phases = 2 * np.pi * evenly_spread(_MOMENTA)[: model.dimension].T
    costs = np.linalg.eigvalsh(waves.hessians(phases)) / flip
    flatness = float(np.exp(-((costs / _SOFT) ** 2)).mean()) / _FLAT_BAND
    # Chains have many soft modes too, but no classical degeneracy.
    flatness = min(flatness, 1.0) * min(2 * kind.frustration, 1.0)
    gap = 0.0 if kind.breaks_continuous_symmetry else max(round(float(waves.softest()[0]) / flip, 9), 0.0)
    return Traits(kind.bond_dimension, kind.frustration, gap, flatness)
