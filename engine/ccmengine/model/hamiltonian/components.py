"""Interactions in the local frames, as coefficients of products of s+, s- and sz."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import LADDER, SHIFTS, Word
from ccmengine.model.hamiltonian.couplings import Interaction
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.multipoles import each_axis_turned
from ccmengine.model.hamiltonian.state import cell_rotation, rotation
from ccmengine.model.lattice.geometry import site_position


@dataclass(frozen=True)
class Component:
    """One product of ladder operators: a word on each site."""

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
        """Its coefficient is the product of this with the flattened Cartesian tensor."""
        columns: list[Any] = [np.ones(1), *(LADDER[:, SHIFTS.index(letter)] for letter in self.letters)]
        return reduce(np.kron, columns)


@cache
def _words(letters: int) -> list[Word]:
    return list(product(SHIFTS, repeat=letters))


def in_ladder_basis(tensor: Any, letters: int) -> Any:
    """The coefficient of every component, from a flattened Cartesian tensor."""
    return each_axis_turned(tensor, [LADDER.T] * letters)


def local_tensors(frames: Frames, found: Sequence[Interaction], values: Values) -> list[Any]:
    """Each one's Cartesian tensor in the local frames, flattened. It is analytic in the values."""
    axes, tensors = frames.axes(values), []
    for each in found:
        tensor, own = np.asarray(each.tensor(values)), _axes_at(frames, axes, each.sites, values)
        if each.kind == "field":
            tensors.append(-(own[0] @ tensor[..., None])[..., 0])
        elif each.kind == "biquadratic":
            overlap = _flat(own[0] @ own[1].swapaxes(-1, -2))
            tensors.append(tensor[..., None] * _flat(overlap[..., :, None] * overlap[..., None, :]))
        elif each.kind == "multipole":
            tensors.append(each_axis_turned(tensor.reshape(*tensor.shape[: tensor.ndim - len(own)], -1), own))
        else:
            tensors.append(_flat(own[0] @ tensor @ own[1].swapaxes(-1, -2)))
    return tensors


def _axes_at(frames: Frames, axes: Any, sites: tuple[Site, ...], values: Values) -> list[Any]:
    model, own = frames.model, [axes[..., site.basis, :, :] for site in sites]
    for place, site in enumerate(sites if model.spiral else ()):
        if any(site.cell):
            own[place] = own[place] @ cell_rotation(model, values, site.cell).swapaxes(-1, -2)
    if (twist := model.twist) and sites:
        # From the middle, so that a term is treated alike whichever way round it is listed.
        places = np.array([site_position(model, site)[twist.along] for site in sites]) / twist.length
        own = [
            each @ rotation(twist.axis, values[twist.parameter] * lag)
            for each, lag in zip(own, places.mean() - places, strict=True)
        ]
    return own


def _flat(matrices: Any) -> Any:
    return matrices.reshape(*matrices.shape[:-2], -1)
