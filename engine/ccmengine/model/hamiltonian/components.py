"""Interactions in the local frames, as coefficients of products of s+, s- and sz."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ccmengine.core.problem import Site
from ccmengine.model.expressions import Values
from ccmengine.model.hamiltonian.algebra import LADDER, SHIFTS, Word
from ccmengine.model.hamiltonian.couplings import Interaction, Kind
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.state import cell_rotation, rotation
from ccmengine.model.lattice.geometry import separations

_LETTERS: dict[Kind, int] = {"field": 1, "exchange": 2, "anisotropy": 2, "biquadratic": 4}
# Takes the flattened Cartesian tensor to the ladder basis.
TO_LADDER = {kind: reduce(np.kron, [LADDER] * letters) for kind, letters in _LETTERS.items()}


@dataclass(frozen=True)
class Component:
    """One product of ladder operators: a word on each site."""

    interaction: Interaction
    index: int

    @property
    def words(self) -> dict[Site, Word]:
        letters = _WORDS[_LETTERS[self.interaction.kind]][self.index]
        first, second = self.interaction.first, self.interaction.second
        return {first: letters} if first == second else {first: letters[::2], second: letters[1::2]}


_WORDS = {letters: list(product(SHIFTS, repeat=letters)) for letters in (1, 2, 4)}


def local_tensors(frames: Frames, found: Sequence[Interaction], values: Values) -> list[Any]:
    """Each one's Cartesian tensor in the local frames, flattened. It is analytic in the values."""
    model, axes, tensors = frames.model, frames.axes(values), []
    for each in found:
        tensor, left, right = (
            each.tensor(values),
            axes[..., each.first.basis, :, :],
            axes[..., each.second.basis, :, :],
        )
        if each.kind == "field":
            tensors.append(-(left @ tensor[..., None])[..., 0])
            continue
        right = right.swapaxes(-1, -2)
        if model.spiral:
            right = cell_rotation(model, values, each.second.cell) @ right
        if twist := model.twist:
            # Half from each end, so that a pair is treated alike whichever way round it is listed.
            length = separations(model, [(each.first, each.second)])[0, twist.along]
            half = rotation(twist.axis, values[twist.parameter] * length / twist.length / 2)
            left, right = left @ half, half @ right
        if each.kind == "biquadratic":
            overlap = _flat(left @ right)
            tensors.append(
                np.asarray(tensor)[..., None] * _flat(overlap[..., :, None] * overlap[..., None, :])
            )
        else:
            tensors.append(_flat(left @ tensor @ right))
    return tensors


def _flat(matrices: Any) -> Any:
    return matrices.reshape(*matrices.shape[:-2], -1)
