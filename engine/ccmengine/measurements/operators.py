"""Laboratory-frame correlations and moments, as operators in the local frames.

Each is reduced to the part that has the symmetries of H, since the rest has no expectation and a tape holds only
symmetric operators. The local frames may move with the parameters, so the weights of its parts are functions.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Factor, Operator, Problem, Site, Term
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import SHIFTS, collected, expanded
from ccmengine.model.hamiltonian.couplings import Interaction
from ccmengine.model.hamiltonian.frames import Frames, rotation, turns
from ccmengine.model.hamiltonian.rotation import (
    Component,
    conserves,
    in_ladder_basis,
    local_frames,
    local_tensors,
    unit_levels,
)
from ccmengine.model.hamiltonian.symmetry import product_image
from ccmengine.model.hamiltonian.units import LevelTerms
from ccmengine.model.lattice.geometry import Floats, unit_vector
from ccmengine.model.model import Model

_NEGLIGIBLE = 1e-13
_WHOLE_TURN = 1e-9


@dataclass(frozen=True)
class Expectation:
    """What to measure: for each column, the mean over `places` of s_a . tensor s_b, or of vector . s on one site."""

    name: str
    places: Sequence[tuple[Site, ...]]
    tensors: Mapping[str, Floats]  # in the laboratory frame; each place may have its own


@dataclass(frozen=True)
class MeasuredOperator:
    """Sums of one tensor over `places`, scaled so that the expectation per cell is the mean over the places."""

    parts: tuple[Operator, ...]
    tensors: Mapping[str, Floats]  # by column, in the laboratory frame
    coefficients: Callable[[Floats, Mapping[str, float]], Vector]  # of every term, for one of those tensors
    shares: Sequence[tuple[Indices, Vector]]  # for each part, some terms and what each adds to its weight

    def weights(self, column: str, values: Mapping[str, float]) -> Vector:
        coefficients = self.coefficients(self.tensors[column], values)
        return np.array([coefficients[rows] @ shares for rows, shares in self.shares])


def measured_operator(model: Model, problem: Problem, expectation: Expectation) -> MeasuredOperator:
    """An expectation as an operator in the local frames, with the symmetry of the problem."""
    places, tensors, frames = expectation.places, expectation.tensors, local_frames(model)
    words = list(product(SHIFTS, repeat=len(places[0])))
    components = (Component(Interaction("multipole", x, ()), word) for x in places for word in words)
    keys = [collected(expanded(1.0, each.words, model.two_s))[0].factors for each in components]
    on_levels = LevelTerms(model, unit_levels(model), keys) if model.units else None

    def coefficients(tensor: Floats, values: Mapping[str, float]) -> Vector:
        of_spins = _coefficients(frames, places, tensor, values)
        return on_levels.coefficients(of_spins, values) if on_levels else of_spins

    rows = {factors: row for row, factors in enumerate(on_levels.keys if on_levels else keys)}
    is_needed: Vector = np.ones(len(rows), bool)
    if frames.fixed is not None and not model.spiral:
        points = on_levels.elements.points if on_levels else [{}]
        sizes = sum(np.abs(coefficients(tensor, values)) for tensor in tensors.values() for values in points)
        is_needed = np.asarray(sizes) > _NEGLIGIBLE / len(places)
    parts, shares, done = [], [], set[tuple[Factor, ...]]()
    for seed in sorted(rows):
        if seed in done or not (is_needed[rows[seed]] and conserves(problem, seed)):
            continue
        orbit, vanishes = _orbit(problem, seed)
        done |= orbit.keys()
        if vanishes:
            continue
        present = [factors for factors in orbit if factors in rows]
        mean = np.conj([orbit[factors] for factors in present]) / len(orbit)
        by_phase = defaultdict(list)
        for factors, phase in orbit.items():
            by_phase[np.round(phase, 9)].append(factors)
        for members in by_phase.values():
            parts.append(tuple(Term(1.0, factors) for factors in sorted(members)))
            shares.append((np.array([rows[factors] for factors in present]), mean * orbit[members[0]]))
    return MeasuredOperator(tuple(parts), tensors, coefficients, shares)


def _orbit(problem: Problem, seed: tuple[Factor, ...]) -> tuple[dict[tuple[Factor, ...], complex], bool]:
    """The images of a term with their phases in a symmetric operator, and whether those contradict each other."""
    images = [(seed, 1 + 0j)]
    for each in problem.phased:
        phase = prod(each.phases[site.basis] ** shift for site, shift, _ in seed)
        images.append((product_image(each.operation, seed), phase))
    orbit: dict[tuple[Factor, ...], complex] = {}
    vanishes = False
    for image, phase in images:
        for operation in problem.symmetry:
            vanishes |= abs(orbit.setdefault(product_image(operation, image), phase) - phase) > 1e-9
    return orbit, vanishes


def _coefficients(
    frames: Frames, places: Sequence[tuple[Site, ...]], tensor: Floats, values: Values
) -> Vector:
    """Those of every product of s+, s- and sz on each place, in the mean of a laboratory tensor over the places."""
    values, rank = {**frames.model.parameters, **values}, len(places[0])
    mean = _cell_average(frames.model, values, tensor, rank) / len(places)
    shares = np.broadcast_to(mean, (len(places), *[3] * rank))
    found = [Interaction("multipole", x, ((share, (1.0,)),)) for x, share in zip(places, shares, strict=True)]
    return in_ladder_basis(np.array(local_tensors(frames, found, values)), rank).ravel()


def _cell_average(model: Model, values: Mapping[str, float], tensor: Floats, rank: int) -> Floats:
    """A laboratory vector or matrix as the cells of a spiral see it, on average."""
    if model.spiral is None:
        return tensor
    # It has harmonics up to 2 in the angle, and those survive that repeat with the cell.
    angles = 2 * np.pi * np.arange(5) / 5
    kept = [m for m in range(-2, 3) if np.abs(np.sin(m * turns(model, values) / 2)).max() < _WHOLE_TURN]
    shares = np.cos(np.outer(angles, kept)).sum(axis=1) / 5
    turned = rotation(unit_vector(model.spiral.axis), angles)
    seen = tensor @ turned.swapaxes(1, 2) if rank == 1 else turned @ tensor @ turned.swapaxes(1, 2)
    return np.tensordot(shares, seen, 1)
