"""From a model in the laboratory frame to the solver's Problem, in which every spin points down.

H becomes a sum of fixed operators, its parts, with weights that are functions of the parameters. Components whose
coefficients keep a fixed real ratio, whatever the parameters, form one part. Its weight is then the coefficient of
any one of them. So each term is on the tape once, and a tape serves all values.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any, Literal

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Part, PhasedOperation, Problem, Site, SymmetryOperation
from ccmengine.core.settings import Symmetry
from ccmengine.model.expressions import COMPLEX_STEP, Values
from ccmengine.model.hamiltonian.algebra import LADDER, SHIFTS, Word, collected, each_axis_turned, expanded
from ccmengine.model.hamiltonian.couplings import (
    ANGLE_TOLERANCE,
    SAMPLE_COUNT,
    Interaction,
    general_points,
    general_values,
    interactions,
)
from ccmengine.model.hamiltonian.frames import Frames, candidate_frames, cell_rotation, rotation
from ccmengine.model.hamiltonian.symmetry import (
    Coefficients,
    Condition,
    identity,
    solve_phases,
    symmetry_groups,
)
from ccmengine.model.hamiltonian.units import UnitLevels, cell_entries, level_operations, level_parts
from ccmengine.model.lattice.bonds import locale_graph
from ccmengine.model.lattice.geometry import as_pair, site_position
from ccmengine.model.lattice.space_group import lattice_operations
from ccmengine.model.model import Model, once_per_model

_COMPONENT_ERROR = 2e-13  # of the size of a component's interaction

_Law = tuple[Literal["sz", "parity"], tuple[int, ...] | None]  # what is conserved, and any charges


@dataclass(frozen=True)
class Component:
    """One product of s+, s- and sz within an interaction, which is a word on each site."""

    interaction: Interaction
    letters: Word

    @property
    def words(self) -> dict[Site, Word]:
        words: dict[Site, Word] = dict.fromkeys(self.interaction.sites, ())
        for site, letter in zip(self.interaction.sites, self.letters, strict=True):
            words[site] += (letter,)
        return words

    @property
    def projection(self) -> Any:
        """The vector whose product with the flat Cartesian tensor is its coefficient."""
        columns: list[Any] = [np.ones(1), *(LADDER[:, SHIFTS.index(letter)] for letter in self.letters)]
        return reduce(np.kron, columns)


@dataclass(frozen=True)
class _Samples:
    """The components that are not zero. `values` and `errors` are [component, sample]."""

    components: list[Component]
    values: Vector
    errors: Vector

    @property
    def is_real(self) -> bool:
        return bool((np.abs(self.values.imag) <= self.errors).all())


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
    parts, _, sampled = _split_into_parts(frames, _sample_components(frames, values))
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
    parts, weights, sampled = _split_into_parts(frames, samples)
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
def _frames_and_samples(model: Model) -> tuple[Frames, _Samples]:
    """The local frames and H in them. They make H real, if any that repeat with the cell do."""
    tried = []
    for frames in candidate_frames(model):
        tried.append((frames, _sample_components(frames)))
        if tried[-1][1].is_real:
            return tried[-1]
    frames, samples = tried[0]
    doubled = solve_phases(_reality_conditions(samples), len(model.sites))
    if doubled is not None:
        turned = replace(frames, gauge=doubled / 2)
        if (real := _sample_components(turned)).is_real:
            return turned, real
    return frames, samples


def _reality_conditions(samples: _Samples) -> Iterator[Condition]:
    """What makes every coefficient real, as conditions on twice the turn of each frame about its spin."""
    clearest = (np.abs(samples.values) / np.maximum(samples.errors, 1e-300)).argmax(axis=1)
    for component, values, sample in zip(samples.components, samples.values, clearest, strict=True):
        powers = [(site.basis, sum(word)) for site, word in component.words.items()]
        yield powers, complex(values[sample].conjugate() / values[sample])


def in_ladder_basis(tensor: Any, letters: int) -> Any:
    """The coefficient of every component, from a flattened Cartesian tensor."""
    return each_axis_turned(tensor, [LADDER.T] * letters)


def local_tensors(frames: Frames, found: Sequence[Interaction], values: Values) -> list[Any]:
    """The flat Cartesian tensor of each interaction in the local frames. It is analytic in the values."""
    axes = frames.axes(values)
    return [each_axis_turned(x.flat_tensor(values), _axes_at(frames, axes, x.sites, values)) for x in found]


def _axes_at(frames: Frames, axes: Any, sites: tuple[Site, ...], values: Values) -> list[Any]:
    model, own = frames.model, [axes[..., site.basis, :, :] for site in sites]
    for place, site in enumerate(sites):
        if model.spiral and any(site.cell):
            own[place] = own[place] @ cell_rotation(model, values, site.cell).swapaxes(-1, -2)
    if (twist := model.twist) and sites:
        # From the middle, so that a term is treated alike whichever way round it is listed.
        places = np.array([site_position(model, site)[twist.along] for site in sites]) / twist.length
        own = [
            each @ rotation(twist.axis, values[twist.parameter] * lag)
            for each, lag in zip(own, places.mean() - places, strict=True)
        ]
    return own


def _sample_components(frames: Frames, values: Values | None = None) -> _Samples:
    """H in the local frames at some samples of the parameters, which by default are the general values."""
    found, values = interactions(frames.model), values or general_values(frames.model)
    components, rows, errors = [], [np.zeros((0, SAMPLE_COUNT), complex)], [np.zeros((0, SAMPLE_COUNT))]
    for each, tensor in zip(found, local_tensors(frames, found, values), strict=True):
        rank = each.addends[0][0].ndim
        size = sum(np.abs(term).max(axis=tuple(range(-rank, 0))) for term in each.terms(values))
        size = np.broadcast_to(size, SAMPLE_COUNT)
        tensor = np.broadcast_to(tensor, (SAMPLE_COUNT, tensor.shape[-1]))
        if each.kind == "field" and frames.fixed is not None:  # less what only comes from rounded directions
            is_meant = np.abs(tensor) >= ANGLE_TOLERANCE * np.linalg.norm(tensor, axis=1)[:, None]
            tensor = np.where(is_meant.any(axis=0), tensor, 0.0)
        ladder = in_ladder_basis(tensor, len(each.sites)).T
        present = np.flatnonzero((np.abs(ladder) > _COMPONENT_ERROR * size).any(axis=1))
        words = list(product(SHIFTS, repeat=len(each.sites)))
        components += [Component(each, words[index]) for index in present]
        rows.append(ladder[present])
        errors.append(np.tile(_COMPONENT_ERROR * size, (len(present), 1)))
    return _Samples(components, np.concatenate(rows), np.concatenate(errors))


class _PartWeights:
    """The `Weights` of a problem: for each part, a multiple of one component."""

    def __init__(self, frames: Frames, leaders: Sequence[tuple[Component, float]], is_real: bool) -> None:
        self._frames, self._is_real = frames, is_real
        self._interactions = list(dict.fromkeys(component.interaction for component, _ in leaders))
        starts = np.cumsum([0, *(3 ** len(each.sites) for each in self._interactions)])
        self._matrix = np.zeros((starts[-1], len(leaders)), complex)
        for part, (component, scale) in enumerate(leaders):
            at = self._interactions.index(component.interaction)
            self._matrix[starts[at] : starts[at + 1], part] = component.projection / scale

    def at(self, values: Mapping[str, float]) -> Vector:
        return self._weights(self._tensors(values))

    def slope(self, values: Mapping[str, float], name: str) -> Vector:
        value = values.get(name, self._frames.model.parameters.get(name, 0.0))
        return self._weights(self._tensors({**values, name: value + 1j * COMPLEX_STEP}).imag / COMPLEX_STEP)

    def _tensors(self, values: Values) -> Vector:
        values = {**self._frames.model.parameters, **values}
        return np.concatenate([np.zeros(0), *local_tensors(self._frames, self._interactions, values)])

    def _weights(self, tensors: Vector) -> Vector:
        weights = tensors @ self._matrix
        return weights.real if self._is_real else weights


def _split_into_parts(frames: Frames, samples: _Samples) -> tuple[tuple[Part, ...], _PartWeights, Vector]:
    """The parts, their weights, and those weights as [part, sample]."""
    values = samples.values.real if samples.is_real else samples.values
    errors = np.maximum(samples.errors, 1e-300)
    clarity = np.abs(values) / errors
    # The clearest leads, so that its rounding spoils no other. Among equals, the first does.
    waiting = np.argsort(-np.floor(np.log10(clarity.max(axis=1, initial=1)) / 2), kind="stable")
    parts, leaders, weights = [], [], []
    while len(waiting):
        leader = waiting[0]
        best = np.minimum(clarity[waiting], clarity[leader]).argmax(axis=1)
        divisors = np.where(values[leader, best] == 0, np.inf, values[leader, best])
        ratios = (values[waiting, best] / divisors).real
        misfit = np.abs(values[waiting] - ratios[:, None] * values[leader])
        joins = (misfit <= 4 * (errors[waiting] + np.abs(ratios)[:, None] * errors[leader])).all(axis=1)
        joins[0], ratios[0] = True, 1.0
        first = values[leader, np.argmax(clarity[leader] > 1e-3 * clarity[leader].max())]
        # A constant part has weight 1. Any other is scaled by a power of two, which adds no rounding.
        size = abs(first) if (values[leader] == first).all() else 2.0 ** np.frexp(abs(first))[1]
        scale = float(np.copysign(size, first.real))
        terms = collected(
            summand
            for member, ratio in zip(waiting[joins].tolist(), ratios[joins].tolist(), strict=True)
            for summand in expanded(ratio * scale, samples.components[member].words, frames.model.two_s)
        )
        if terms:
            parts.append(Part(terms))
            leaders.append((samples.components[leader], scale))
            weights.append(values[leader] / scale)
        waiting = waiting[~joins]
    sampled = np.reshape(weights, (-1, SAMPLE_COUNT))
    return tuple(parts), _PartWeights(frames, leaders, samples.is_real), sampled
