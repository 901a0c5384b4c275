"""H as a sum of fixed operators, its parts, with weights that are functions of the parameters.

Components whose coefficients keep a fixed real ratio, whatever the parameters, form one part. Its weight is then
the coefficient of any one of them. So each term is on the tape once, and a tape serves all values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Part
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import collected, expanded
from ccmengine.model.hamiltonian.components import Component, in_ladder_basis, local_tensors
from ccmengine.model.hamiltonian.couplings import ANGLE_TOLERANCE, interactions
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.general_values import SAMPLE_COUNT, general_values

_COMPONENT_ERROR = 2e-13  # of the size of a component's interaction
_COMPLEX_STEP = 1e-120  # f(x + ih) = f(x) + ih f'(x) to rounding, in any unit
_REMEMBERED = 16


@dataclass(frozen=True)
class Samples:
    """The components that are not zero. `values` and `errors` are [component, sample]."""

    components: list[Component]
    values: Vector
    errors: Vector

    @property
    def is_real(self) -> bool:
        return bool((np.abs(self.values.imag) <= self.errors).all())


def sample_components(frames: Frames, values: Values | None = None) -> Samples:
    found, values = interactions(frames.model), values or general_values(frames.model)
    components, rows, errors = [], [np.zeros((0, SAMPLE_COUNT), complex)], [np.zeros((0, SAMPLE_COUNT))]
    for each, tensor in zip(found, local_tensors(frames, found, values), strict=True):
        rank = each.addends[0][0].ndim
        size = sum(np.abs(term).max(axis=tuple(range(-rank, 0))) for term in each.terms(values))
        size, tensor = (
            np.broadcast_to(size, SAMPLE_COUNT),
            np.broadcast_to(tensor, (SAMPLE_COUNT, tensor.shape[-1])),
        )
        if each.kind == "field" and frames.fixed is not None:  # less what only comes from rounded directions
            tensor = tensor * (
                np.abs(tensor) >= ANGLE_TOLERANCE * np.linalg.norm(tensor, axis=1)[:, None]
            ).any(axis=0)
        ladder = in_ladder_basis(tensor, len(each.sites)).T
        present = np.flatnonzero((np.abs(ladder) > _COMPONENT_ERROR * size).any(axis=1))
        components += [Component(each, int(index)) for index in present]
        rows.append(ladder[present])
        errors.append(np.tile(_COMPONENT_ERROR * size, (len(present), 1)))
    return Samples(components, np.concatenate(rows), np.concatenate(errors))


class PartWeights:
    """The `Weights` of a problem: for each part, a multiple of one component."""

    def __init__(self, frames: Frames, leaders: Sequence[tuple[Component, float]], is_real: bool) -> None:
        self.frames, self._is_real = frames, is_real
        self._interactions = list(dict.fromkeys(component.interaction for component, _ in leaders))
        starts = np.cumsum([0, *(3 ** len(each.sites) for each in self._interactions)])
        self._matrix = np.zeros((starts[-1], len(leaders)), complex)
        for part, (component, scale) in enumerate(leaders):
            at = self._interactions.index(component.interaction)
            self._matrix[starts[at] : starts[at + 1], part] = component.projection / scale
        self._known: dict[Any, Vector] = {}

    def at(self, values: Mapping[str, float]) -> Vector:
        return self._evaluate(values, None)

    def slope(self, values: Mapping[str, float], name: str) -> Vector:
        return self._evaluate(values, name)

    def _evaluate(self, values: Mapping[str, Any], name: str | None) -> Vector:
        key = name, *values.items()
        if (weights := self._known.get(key)) is None:
            values = {**self.frames.model.parameters, **values}
            if name in values:
                values[name] += 1j * _COMPLEX_STEP
            tensors = np.concatenate([np.zeros(0), *local_tensors(self.frames, self._interactions, values)])
            weights = (tensors if name is None else tensors.imag / _COMPLEX_STEP) @ self._matrix
            weights = weights.real if self._is_real else weights
            self._known = {**(self._known if len(self._known) < _REMEMBERED else {}), key: weights}
        return weights


def split_into_parts(frames: Frames, samples: Samples) -> tuple[tuple[Part, ...], PartWeights, Vector]:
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
        ratios = (
            values[waiting, best] / np.where(values[leader, best] == 0, np.inf, values[leader, best])
        ).real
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
    return (
        tuple(parts),
        PartWeights(frames, leaders, samples.is_real),
        np.reshape(weights, (-1, SAMPLE_COUNT)),
    )
