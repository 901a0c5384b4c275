"""Products of spin operators on one or two sites, expanded in the solver's normal form for any spin."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from math import prod

import numpy as np

from ccmengine.core.problem import Factor, Operator, Site, Term
from ccmengine.model.lattice.geometry import moved

_CANCELLED = 1e-13

# sx, sy and sz (rows) in terms of s+, s- and sz (columns), which shift sz by SHIFTS.
LADDER = np.array([[0.5, 0.5, 0], [-0.5j, 0.5j, 0], [0, 0, 1]])
SHIFTS = (1, -1, 0)

Monomial = tuple[int, int]  # (shift, z_power), as in Factor
Word = tuple[int, ...]  # a product of s+ (1), s- (-1) and sz (0), left to right
Summand = tuple[float, tuple[Factor, ...]]


def _normal_form(word: Word, two_s: int) -> list[tuple[float, Monomial]]:
    """A word of one or two letters as a sum of monomials."""
    form: list[tuple[float, Monomial]] = [(1.0, (sum(word), word.count(0)))]
    if word in ((0, 1), (-1, 0)):  # sz s+ = s+ sz + s+, and s- sz = sz s- + s-
        form.append((1.0, (sum(word), 0)))
    elif word in ((1, -1), (-1, 1)):  # s+ s- = s(s + 1) - sz^2 + sz, and s- s+ likewise with -sz
        form = [(two_s * (two_s + 2) / 4, (0, 0)), (-1.0, (0, 2)), (float(word[0]), (0, 1))]
    if two_s > 1:
        return form
    half = {(2, 0): (0.0, (0, 0)), (-2, 0): (0.0, (0, 0)), (0, 2): (0.25, (0, 0))}
    half |= {(shift, 1): (-0.5, (shift, 0)) for shift in (1, -1)}
    reduced = ((weight, half.get(monomial, (1.0, monomial))) for weight, monomial in form)
    return [(weight * factor, monomial) for weight, (factor, monomial) in reduced if factor]


def expanded(weight: float, words: dict[Site, Word], two_s: tuple[int, ...]) -> Iterator[Summand]:
    for choice in product(*(_normal_form(word, two_s[site.basis]) for site, word in words.items())):
        scale, factors = weight, []
        for site, (share, monomial) in zip(words, choice, strict=True):
            scale *= share
            if monomial != (0, 0):
                factors.append(Factor(site, *monomial))
        yield scale, tuple(factors)


def in_home_cell(factors: Iterable[Factor]) -> tuple[Factor, ...]:
    """The standard form of a product: sites ascending, translated to put the first in the home cell."""
    ordered = sorted(factors)
    return tuple(Factor(moved(site, ordered[0].site.cell, -1), *powers) for site, *powers in ordered)


def collected(summands: Iterable[Summand]) -> Operator:
    """Collect like terms, and drop those that cancel to within rounding."""
    totals: dict[tuple[Factor, ...], float] = defaultdict(float)
    sizes: dict[tuple[Factor, ...], float] = defaultdict(float)
    for weight, factors in summands:
        key = in_home_cell(factors)
        totals[key] += weight
        sizes[key] += abs(weight)
    return tuple(
        Term(total, key) for key, total in sorted(totals.items()) if abs(total) > _CANCELLED * sizes[key]
    )


def factor_element(two_s: int, shift: int, z_power: int, flips: int) -> float:
    """The element of a Factor's matrix that takes a site from `flips` flips to `flips + shift`."""
    low, high = sorted((flips, flips + shift))
    if low < 0 or high > two_s:
        return 0.0
    return float((low - two_s / 2) ** z_power * prod((n + 1) * (two_s - n) for n in range(low, high)) ** 0.5)
