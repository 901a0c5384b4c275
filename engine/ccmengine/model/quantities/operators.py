"""Laboratory-frame correlations and moments, as operators in the local frames.

Each is reduced to the part that has the symmetries of H, since the rest has no expectation and a tape holds only
symmetric operators. The local frames may move with the parameters, so the weights of its parts are functions.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Operator, Problem, Site, Term
from ccmengine.model.hamiltonian.algebra import collected, expanded
from ccmengine.model.hamiltonian.components import Component, in_ladder_basis, local_tensors
from ccmengine.model.hamiltonian.couplings import Interaction, Kind
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.rotation import conserves, local_frames
from ccmengine.model.hamiltonian.state import rotation, turns, unit_vector
from ccmengine.model.hamiltonian.symmetry import product_image
from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.model import Model

_NEGLIGIBLE = 1e-13
_WHOLE_TURN = 1e-9


@dataclass(frozen=True)
class Expectation:
    """For each column, the mean over `places` of s_a . tensor s_b, or of vector . s if a place is one site."""

    name: str
    places: Sequence[tuple[Site, ...]]
    tensors: Mapping[str, Floats]  # in the laboratory frame


@dataclass(frozen=True)
class MeasuredOperator:
    """Sums of one tensor over `places`, scaled so that the expectation per cell is the mean over the places."""

    parts: tuple[Operator, ...]
    tensors: Mapping[str, Floats]  # by column, in the laboratory frame
    frames: Frames
    kind: Kind
    places: Sequence[tuple[Site, ...]]
    projection: Vector  # [component, part]

    def weights(self, column: str, values: Mapping[str, float]) -> Vector:
        return (
            _coefficients(self.frames, self.kind, self.places, self.tensors[column], values) @ self.projection
        )


def measured_operator(model: Model, problem: Problem, expectation: Expectation) -> MeasuredOperator:
    places = expectation.places
    kind: Kind = "field" if len(places[0]) == 1 else "exchange"
    sign = -1 if kind == "field" else 1  # a field enters H as -h . s
    tensors = {column: sign * tensor for column, tensor in expectation.tensors.items()}
    frames = local_frames(model)
    words = [
        Component(Interaction(kind, place, ()), index).words
        for place in places
        for index in range(3 ** len(place))
    ]
    rows = {collected(expanded(1.0, each, model.two_s))[0].factors: row for row, each in enumerate(words)}
    waiting = {factors for factors in rows if conserves(problem, factors)}
    is_needed: Vector = np.ones(len(rows), bool)
    if frames.fixed is not None and not model.spiral:
        sizes = sum(np.abs(_coefficients(frames, kind, places, tensor, {})) for tensor in tensors.values())
        is_needed = np.asarray(sizes) > _NEGLIGIBLE / len(places)
    parts, columns = [], []
    while waiting:
        orbit, vanishes = _orbit(problem, min(waiting))
        waiting -= orbit.keys()
        if vanishes or not is_needed[[rows[factors] for factors in orbit]].any():
            continue
        mean = np.zeros(len(rows), complex)
        mean[[rows[factors] for factors in orbit]] = np.conj(list(orbit.values())) / len(orbit)
        by_phase = defaultdict(list)
        for factors, phase in orbit.items():
            by_phase[np.round(phase, 9)].append(factors)
        for members in by_phase.values():
            parts.append(tuple(Term(1.0, factors) for factors in sorted(members)))
            columns.append(mean * orbit[members[0]])
    return MeasuredOperator(
        tuple(parts), tensors, frames, kind, places, np.reshape(columns, (-1, len(rows))).T
    )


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
    frames: Frames,
    kind: Kind,
    places: Sequence[tuple[Site, ...]],
    tensor: Floats,
    values: Mapping[str, float],
) -> Vector:
    values = {**frames.model.parameters, **values}
    addend = _cell_average(frames.model, values, tensor) / len(places), (1.0,)
    local = local_tensors(frames, [Interaction(kind, place, (addend,)) for place in places], values)
    return in_ladder_basis(np.array(local), len(places[0])).ravel()


def _cell_average(model: Model, values: Mapping[str, float], tensor: Floats) -> Floats:
    """A laboratory vector or matrix as the cells of a spiral see it, on average."""
    if model.spiral is None:
        return tensor
    # It has harmonics up to 2 in the angle, and those survive that repeat with the cell.
    angles = 2 * np.pi * np.arange(5) / 5
    kept = [m for m in range(-2, 3) if np.abs(np.sin(m * turns(model, values) / 2)).max() < _WHOLE_TURN]
    shares, turned = (
        np.cos(np.outer(angles, kept)).sum(axis=1) / 5,
        rotation(unit_vector(model.spiral.axis), angles),
    )
    return np.tensordot(
        shares, turned @ tensor if tensor.ndim == 1 else turned @ tensor @ turned.swapaxes(1, 2), 1
    )
