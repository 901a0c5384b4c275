"""H in the local frames as a sum of fixed operators, its parts, with weights that are functions of the parameters.

Components whose coefficients keep a fixed real ratio, whatever the parameters, form one part. Its weight is then
the coefficient of any one of them. So each term is on the tape once, and a tape serves all values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Part, Site
from ccmengine.model.expressions import COMPLEX_STEP, Values
from ccmengine.model.hamiltonian.algebra import LADDER, SHIFTS, Word, collected, each_axis_turned, expanded
from ccmengine.model.hamiltonian.couplings import (
    ANGLE_TOLERANCE,
    SAMPLE_COUNT,
    Interaction,
    general_values,
    interactions,
)
from ccmengine.model.hamiltonian.frames import Frames, cell_rotation, rotation
from ccmengine.model.lattice.geometry import site_position

_COMPONENT_ERROR = 2e-13  # of the size of a component's interaction


@dataclass(frozen=True)
class Component:
    """One product of s+, s- and sz within an interaction, which is a word on each site."""

    interaction: Interaction
    index: int

    @property
    def letters(self) -> Word:
        return _words(len(self.interaction.sites))[self.index]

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


@cache
def _words(letters: int) -> list[Word]:
    return list(product(SHIFTS, repeat=letters))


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
        components += [Component(each, int(index)) for index in present]
        rows.append(ladder[present])
        errors.append(np.tile(_COMPONENT_ERROR * size, (len(present), 1)))
    return Samples(components, np.concatenate(rows), np.concatenate(errors))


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


def split_into_parts(frames: Frames, samples: Samples) -> tuple[tuple[Part, ...], _PartWeights, Vector]:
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
