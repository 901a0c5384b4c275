"""From a model in the laboratory frame to the solver's Problem, in which every spin points down."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Part, PhasedOperation, Problem, SymmetryOperation
from ccmengine.core.settings import Symmetry
from ccmengine.model.hamiltonian.couplings import ANGLE_TOLERANCE, SAMPLE_COUNT, general_points
from ccmengine.model.hamiltonian.frames import Frames, candidate_frames
from ccmengine.model.hamiltonian.parts import Samples, sample_components, split_into_parts
from ccmengine.model.hamiltonian.symmetry import (
    Coefficients,
    Condition,
    identity,
    solve_phases,
    symmetry_groups,
)
from ccmengine.model.hamiltonian.unit_terms import level_parts
from ccmengine.model.hamiltonian.units import UnitLevels, cell_entries, level_operations
from ccmengine.model.lattice.bonds import locale_graph
from ccmengine.model.lattice.geometry import as_pair
from ccmengine.model.lattice.space_group import lattice_operations
from ccmengine.model.model import Model, once_per_model

_Law = tuple[
    Literal["sz", "parity"], tuple[int, ...] | None
]  # what is conserved, and the charges if there are any


@once_per_model
def rotate(model: Model, *, symmetry: Symmetry = True) -> Problem:
    """Rotate to the local frames, and find the symmetries that hold for all values of the parameters."""
    problem = _on_units(model)[0] if model.units else spin_problem(model)
    if not symmetry:
        return problem
    group, phased = _symmetries(model)
    return replace(problem, symmetry=group, phased=phased if symmetry is True else ())


def spin_problem(model: Model) -> Problem:
    """H on the spins themselves, whatever units the model state has, and without symmetry."""
    return _rotated(model)[0]


@once_per_model
def unit_levels(model: Model) -> tuple[UnitLevels, ...]:
    return tuple(UnitLevels(local_frames(model), spin_problem(model), n) for n in range(len(model.units)))


def local_frames(model: Model) -> Frames:
    return _frames_and_samples(model)[0]


def conserves(problem: Problem, factors: tuple[Factor, ...]) -> bool:
    """Whether a term keeps the quantity named by `problem.conserved`."""
    change = sum(problem.charges[factor.site.basis] * factor.shift for factor in factors)
    return {"sz": change == 0, "parity": change % 2 == 0, "none": True}[problem.conserved]


def parts_hold_at(model: Model, points: Sequence[Mapping[str, float]]) -> bool:
    """Whether the parts, which were found at general values, still add up to H at a few others."""
    problem, frames = _rotated(model)[0], local_frames(model)
    points = [points[n % len(points)] for n in range(SAMPLE_COUNT)]
    values = {name: np.array([point[name] for point in points]) for name in model.parameters}
    parts, _, sampled = split_into_parts(frames, sample_components(frames, values))
    direct = _summed(parts, sampled)
    joined = _summed(problem.parts, np.transpose([problem.weights.at(point) for point in points]))
    sizes = np.max([np.zeros(len(points)), *map(np.abs, direct.values())], axis=0)
    # A small field that rounded directions leave may count as zero in one and not in the other.
    return all(
        (np.abs(x - joined.get(key, 0.0)) <= (1e-9 if key in joined else ANGLE_TOLERANCE) * sizes).all()
        for key, x in direct.items()
    )


def _summed(parts: Sequence[Part], weights: Vector) -> dict[tuple[Factor, ...], Vector]:
    coefficients: dict[tuple[Factor, ...], Vector] = {}
    for part, weight in zip(parts, weights, strict=True):
        for coefficient, factors in part.terms:
            coefficients[factors] = coefficients.get(factors, 0.0) + coefficient * weight
    return coefficients


@once_per_model
def _symmetries(model: Model) -> tuple[tuple[SymmetryOperation, ...], tuple[PhasedOperation, ...]]:
    if model.units:
        return symmetry_groups(level_operations(local_frames(model), unit_levels(model)), *_on_units(model))
    return symmetry_groups(lattice_operations(model), *_rotated(model))


@once_per_model
def _rotated(model: Model) -> tuple[Problem, Coefficients]:
    """H on the spins, and the coefficients of its terms at the general values."""
    frames, samples = _frames_and_samples(model)
    parts, weights, sampled = split_into_parts(frames, samples)
    problem = Problem(
        dimension=model.dimension,
        two_s=model.two_s,
        parts=parts,
        weights=weights,
        locale=locale_graph(model),
        symmetry=(identity(len(model.sites)),),
        conserved="none",
        charges=(1,) * len(model.sites),
        is_complex=not samples.is_real,
    )
    return _with_first_law(problem, [("sz", frames.charges), ("parity", problem.charges)], sampled)


@once_per_model
def _on_units(model: Model) -> tuple[Problem, Coefficients]:
    """H on the lone spins and the units' levels, and the coefficients of its terms at the general values."""
    spins, entries = spin_problem(model), cell_entries(model)
    parts, weights = level_parts(model, unit_levels(model), spins.parts, spins.weights)
    sampled = np.transpose([weights.at(values) for values in general_points(model)])
    edges = {as_pair(*map(entries.holder, pair)) for pair in spins.locale}
    problem = Problem(
        dimension=model.dimension,
        two_s=entries.two_s,
        parts=parts,
        weights=weights,
        locale=tuple(sorted((first, second) for first, second in edges if first != second)),
        symmetry=(identity(len(entries.two_s)),),
        conserved="none",
        charges=(1,) * len(entries.two_s),
        is_complex=np.iscomplexobj(sampled),
        owners=entries.owners,
    )
    # Best is the spins' own Sz, and then the parity of the flips or that of Sz.
    sz = _entry_charges(model, is_parity=False) if spins.conserved == "sz" else None
    parity = _entry_charges(model, is_parity=True)
    return _with_first_law(problem, [("sz", sz), ("parity", problem.charges), ("parity", parity)], sampled)


def _entry_charges(model: Model, *, is_parity: bool) -> tuple[int, ...] | None:
    """By how much a flip of each entry changes Sz, or its parity. None unless each unit's state has one value."""
    of_spins = spin_problem(model).charges
    charges = [1 if is_parity else of_spins[basis] for basis in model.lone_sites]
    for unit, levels in zip(model.units, unit_levels(model), strict=True):
        counts = np.take(of_spins, [site.basis for site in unit.sites]) @ levels.flips
        if (changes := levels.changes(counts % 2 if is_parity else counts)) is None:
            return None
        charges += [0, *(x % 2 if is_parity else x for x in changes)]
    return tuple(charges)


def _with_first_law(problem: Problem, laws: Sequence[_Law], sampled: Vector) -> tuple[Problem, Coefficients]:
    """The problem with the first of the conservation laws that all its terms keep, and their coefficients."""
    coefficients = _summed(problem.parts, sampled)
    candidates = (replace(problem, conserved=law, charges=charges) for law, charges in laws if charges)
    kept = (each for each in candidates if all(conserves(each, factors) for factors in coefficients))
    return next(kept, problem), coefficients


@once_per_model
def _frames_and_samples(model: Model) -> tuple[Frames, Samples]:
    """The local frames and H in them. They make H real, if any that repeat with the cell do."""
    tried = []
    for frames in candidate_frames(model):
        tried.append((frames, sample_components(frames)))
        if tried[-1][1].is_real:
            return tried[-1]
    frames, samples = tried[0]
    doubled = solve_phases(_reality_conditions(samples), len(model.sites))
    if doubled is not None:
        turned = replace(frames, gauge=doubled / 2)
        if (real := sample_components(turned)).is_real:
            return turned, real
    return frames, samples


def _reality_conditions(samples: Samples) -> Iterator[Condition]:
    """What makes every coefficient real, as conditions on twice the turn of each frame about its spin."""
    clearest = (np.abs(samples.values) / np.maximum(samples.errors, 1e-300)).argmax(axis=1)
    for component, values, sample in zip(samples.components, samples.values, clearest, strict=True):
        powers: Counter[int] = Counter()
        for site, word in component.words.items():
            powers[site.basis] += sum(word)
        yield powers, complex(values[sample].conjugate() / values[sample])
