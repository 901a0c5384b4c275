"""A polynomial in the spins as Cartesian tensors, which can be rotated and have a plain classical value.

On one site, every operator is one sum of multipoles T . s s ... s, where T is symmetric and traceless and has a rank
of at most 2s. So whatever a term shares with a field, an anisotropy or an exchange comes out as exactly that.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache, lru_cache, reduce
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from ccmengine.model.hamiltonian.algebra import Coefficients, Monomial, added, times_letter
from ccmengine.model.hamiltonian.polynomials import parse_operator
from ccmengine.model.lattice.geometry import Floats

# The vector n in n . s = sz + (x s+ - s- / x) / 2 has n . n = 0, so each power of x in (n . s)^rank is a multipole.
_LETTERS = ((0, Fraction(1), (0, 0, 1)), (1, Fraction(1, 2), (1, 1j, 0)), (-1, Fraction(-1, 2), (1, -1j, 0)))
_CANCELLED = 1e-12

Multipoles = dict[
    tuple[int, ...], Floats
]  # by the rank on each site; a tensor has that many axes for each in turn


@lru_cache(maxsize=256)
def multipoles(text: str, spins: tuple[int, ...]) -> Multipoles:
    totals: dict[tuple[int, ...], Any] = {}
    sizes: dict[tuple[int, ...], Any] = {}
    for monomials, coefficient in parse_operator(text, spins).items():
        for choice in product(*(_of_monomial(*each) for each in zip(monomials, spins, strict=True))):
            ranks, tensors = zip(*choice, strict=True)
            tensor = coefficient * reduce(np.multiply.outer, tensors)
            totals[ranks], sizes[ranks] = totals.get(ranks, 0) + tensor, sizes.get(ranks, 0) + np.abs(tensor)
    cleaned = {ranks: _cleaned(np.real(total), sizes[ranks]) for ranks, total in totals.items()}
    return {ranks: tensor for ranks, tensor in cleaned.items() if tensor.any()}


def without_biquadratic(
    found: Multipoles, spins: tuple[int, ...]
) -> tuple[dict[tuple[int, int], float], Multipoles]:
    """The multiple of (s . s)^2 on each pair of places that has no other quadrupole coupling, and the rest."""
    rest, multiples = dict(found), {}
    for first, second in combinations(range(len(spins)), 2):
        key = tuple(2 * (place in (first, second)) for place in range(len(spins)))
        if key in rest:
            square = multipoles(f"dot(s{first + 1}, s{second + 1})**2", spins)
            multiple = float(np.vdot(square[key], rest[key]) / np.vdot(square[key], square[key]))
            if np.abs(rest[key] - multiple * square[key]).max() < _CANCELLED * abs(multiple):
                multiples[first, second] = multiple
                for ranks, tensor in square.items():
                    rest[ranks] = _cleaned(
                        rest.get(ranks, 0) - multiple * tensor, np.abs(multiple * tensor).max()
                    )
    return multiples, {ranks: tensor for ranks, tensor in rest.items() if tensor.any()}


def classical_factor(two_s: int, rank: int) -> float:
    """A multipole's mean in the state along a unit vector u is this times T . u u ... u."""
    return prod((two_s - n) / 2 for n in range(rank))


def tensor_norm(tensor: Floats) -> float:
    """A bound on its product with any unit vectors: the least norm among the ways to write it as a square matrix."""
    axes, half = range(tensor.ndim), (tensor.ndim + 1) // 2
    splits = [rows for rows in combinations(axes, half) if tensor.ndim % 2 or rows[:1] in ((), (0,))]
    matrices = [tensor.transpose(*rows, *sorted({*axes} - {*rows})).reshape(3**half, -1) for rows in splits]
    return float(np.linalg.svd(np.array(matrices), compute_uv=False)[:, 0].min())


def each_axis_turned(tensor: Any, matrices: list[Any]) -> Any:
    """Apply one 3 x 3 matrix to each axis of a flattened tensor. Leading axes of both are broadcast."""
    for matrix in matrices:
        turned = (matrix @ tensor.reshape(*tensor.shape[:-1], 3, -1)).swapaxes(-1, -2)
        tensor = turned.reshape(*turned.shape[:-2], -1)
    return tensor


def _cleaned(tensor: Any, sizes: Any) -> Floats:
    return np.where(np.abs(tensor) > _CANCELLED * sizes, tensor, 0.0)


@cache
def _of_monomial(monomial: Monomial, two_s: int) -> list[tuple[int, Any]]:
    return list(_taken_apart(*monomial, two_s))


def _taken_apart(shift: int, z_power: int, two_s: int) -> Iterator[tuple[int, Any]]:
    """Take off the multipole with the highest power of sz, and so on down."""
    left: Coefficients = (Fraction(0),) * z_power + (Fraction(1),)
    for power in range(z_power, -1, -1):
        coefficients, tensor = _multipole(abs(shift) + power, shift, two_s)
        if share := left[power] / coefficients[power]:
            left = added(left, coefficients, -share)
            yield abs(shift) + power, float(share) * tensor


@cache
def _multipole(rank: int, shift: int, two_s: int) -> tuple[Coefficients, Any]:
    """As monomials, and as a tensor."""
    coefficients: Coefficients = () if rank else (Fraction(1),)
    tensor = np.full((3,) * rank, 0j if rank else 1)
    for letter, weight, vector in _LETTERS:
        if abs(shift - letter) < rank:
            lower, lower_tensor = _multipole(rank - 1, shift - letter, two_s)
            coefficients = added(coefficients, times_letter(letter, shift - letter, lower, two_s), weight)
            tensor = tensor + float(weight) * np.multiply.outer(vector, lower_tensor)
    return coefficients, tensor
