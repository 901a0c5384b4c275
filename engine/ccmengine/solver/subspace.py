"""Amplitudes that are tied together or held at zero, beyond what the kernels know.

A symmetry that gives flips a phase ties the clusters of an orbit to one unknown. Vectors keep an entry for each of
them, but the tape holds one core of each orbit, and projecting its rows makes up for the others.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ccmengine.clusters.family import Family, images_in
from ccmengine.core.arrays import Indices, Vector
from ccmengine.kernels.threads import ThreadPool


@dataclass(frozen=True)
class _TiedFamily(Family):
    """A family whose amplitude i is `phases[i]` times that of `leaders[i]`. A phase of 0 forbids the cluster."""

    leaders: Indices = field(kw_only=True)
    phases: Vector = field(kw_only=True)

    @property
    def n_f(self) -> int:
        return int(independent(self).sum())

    @cached_property
    def is_free(self) -> Indices:
        return self.flip_counts > (0 if self.problem.singles else 1)

    def averaged(self, vector: Vector, before: Vector, after: Vector) -> Vector:
        """Each cluster gets the sum over its orbit, with one factor before the sum and one after."""
        terms = before * vector
        sums = np.bincount(self.leaders, terms.real, self.size)
        if np.iscomplexobj(terms):
            sums = sums + 1j * np.bincount(self.leaders, terms.imag, self.size)
        return after * sums[self.leaders]

    @cached_property
    def shares(self) -> Vector:
        """What each cluster adds to its leader's mean."""
        return self.phases.conj() * self.copies / self.core_weights[self.leaders]


def tied(family: Family, pool: ThreadPool | None = None) -> Family:
    """The family with its problem's phased symmetries, and without one-flip clusters if the problem has none."""
    problem, own = family.problem, np.arange(family.size)
    if problem.singles and not problem.phased:
        return family
    leaders, phases, forbidden = own.copy(), np.ones(family.size, complex), np.zeros(family.size, bool)
    for each in problem.phased:
        images = np.append(
            0, images_in(family, family, own[1:], [each.operation], pool or ThreadPool(1)).targets
        )
        gained = flip_phases(family, np.array(each.phases)[family.bases])
        forbidden |= (images == own) & (np.abs(gained - 1) > 1e-6)
        forbidden |= (images == leaders) & (np.abs(gained * phases - 1) > 1e-6)
        lower = images < leaders
        leaders[lower], phases[lower] = images[lower], gained[lower].conj()
    phases[np.isin(leaders, leaders[forbidden])] = 0.0
    result = _TiedFamily(
        **{name: getattr(family, name) for name in Family.__dataclass_fields__ if name != "core_copies"},
        core_copies=np.bincount(leaders, family.copies, family.size),
        leaders=leaders,
        phases=phases if problem.is_complex else phases.real.round(),
    )
    vars(result).update((name, value) for name, value in vars(family).items() if name == "catalogue")
    return result


def independent(family: Family) -> Indices:
    """Which clusters have an unknown of their own."""
    if isinstance(family, _TiedFamily):
        return family.is_free & (family.phases != 0) & (family.leaders == np.arange(family.size))
    return family.flip_counts > 0


def flip_phases(family: Family, phases: Vector) -> Vector:
    """For each cluster, the product of its flips' phases. There is one for each of `family.bases`."""
    return np.exp(1j * family.total(family.clusters.flips * np.angle(phases)))


def symmetrised(family: Family, vector: Vector) -> Vector:
    """The part of amplitudes or rows that has the whole symmetry."""
    if isinstance(family, _TiedFamily) and family.problem.phased:
        return family.averaged(vector, family.shares, family.phases)
    return vector


def retained(family: Family, vector: Vector, *, transposed: bool = False) -> Vector:
    """The part of a change or a residual that belongs to the unknowns. Entry 0 is cleared, maybe in place."""
    if isinstance(family, _TiedFamily):
        ends = (family.phases, family.shares) if transposed else (family.shares, family.phases)
        return family.is_free * (family.averaged(vector, *ends) if family.problem.phased else vector)
    vector[0] = 0.0
    return vector


def packed(family: Family, vector: Vector) -> Vector:
    """The independent amplitudes as real numbers. Newton and the tracker see a complex one as two."""
    return np.ascontiguousarray(vector, complex).view(float) if family.problem.is_complex else vector


def unpacked(family: Family, vector: Vector) -> Vector:
    return np.ascontiguousarray(vector).view(complex) if family.problem.is_complex else vector


def packed_norms(family: Family) -> Vector:
    return np.repeat(family.norms, 2 if family.problem.is_complex else 1)


def amplitude_metric(family: Family, point: Vector) -> Vector:
    """Factors that measure a change of a small amplitude absolutely, and of a large one relatively. Entry 0 is 0."""
    norms = packed_norms(family)
    metric = norms / (1 + norms * np.abs(point))
    metric[0] = 0.0
    return metric


def move_length(family: Family, origin: Vector, change: Vector) -> float:
    """The length of a change of the amplitudes, in the metric at `origin`."""
    return float(np.linalg.norm(amplitude_metric(family, origin) * change))
