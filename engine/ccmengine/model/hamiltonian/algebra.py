"""Products of spin operators expanded in the solver's normal form for any spin."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import product, zip_longest
from math import prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Operator, Site, Term
from ccmengine.model.lattice.geometry import moved

_CANCELLED = 1e-13

# sx, sy and sz (rows) in terms of s+, s- and sz (columns), which shift sz by SHIFTS.
LADDER = np.array([[0.5, 0.5, 0], [-0.5j, 0.5j, 0], [0, 0, 1]])
SHIFTS = (1, -1, 0)

Monomial = tuple[int, int]  # (shift, z_power), as in Factor
Word = tuple[int, ...]  # a product of s+ (1), s- (-1) and sz (0), left to right
Coefficients = tuple[Fraction, ...]  # of the monomials of one shift, by z_power
Pattern = tuple[tuple[int, int, int], ...]  # a product within a group of sites: each place, shift and z_power
Summand = tuple[float, tuple[Factor, ...]]


def times_letter(letter: int, shift: int, coefficients: Coefficients, two_s: int) -> Coefficients:
    """One letter times monomials of one shift. Their sz stands for the lower of the two values that they join."""
    casimir, result = Fraction(two_s * (two_s + 2), 4), coefficients
    if not letter:
        result = _product(result, (Fraction(max(shift, 0)), Fraction(1)))
    elif letter > 0 > shift:  # s+ s- = s(s + 1) - sz^2 + sz
        result = _product(_at(result, -1), (casimir, Fraction(1), Fraction(-1)))
    elif letter < 0 < shift:
        result = _product(result, _at((casimir, Fraction(1), Fraction(-1)), shift))
    elif letter < 0:
        result = _at(result, 1)
    # sz has only so many values, and the polynomial that vanishes at all of them may be taken off.
    count = max(two_s + 1 - abs(shift + letter), 0)
    if len(result) > count:
        vanishing: Coefficients = (Fraction(1),)
        for n in range(count):
            vanishing = _product(vanishing, (Fraction(two_s, 2) - n, Fraction(1)))
        while len(result) > count:
            result = added(result, (Fraction(0),) * (len(result) - count - 1) + vanishing, -result[-1])[:-1]
    return result


def added(first: Coefficients, second: Coefficients, times: Fraction) -> Coefficients:
    return tuple(a + times * b for a, b in zip_longest(first, second, fillvalue=Fraction(0)))


def _product(first: Coefficients, second: Coefficients) -> Coefficients:
    total: Coefficients = ()
    for power, coefficient in enumerate(first):
        total = added(total, (Fraction(0),) * power + second, coefficient)
    return total


def _at(coefficients: Coefficients, offset: int) -> Coefficients:
    """With sz + offset in place of sz."""
    total: Coefficients = ()
    for coefficient in reversed(coefficients):
        total = added(_product(total, (Fraction(offset), Fraction(1))), (coefficient,), Fraction(1))
    return total


@cache
def _coefficients(word: Word, two_s: int) -> Coefficients:
    return (
        times_letter(word[0], sum(word[1:]), _coefficients(word[1:], two_s), two_s)
        if word
        else (Fraction(1),)
    )


@cache
def normal_form(word: Word, two_s: int) -> list[tuple[float, Monomial]]:
    """A word as a sum of monomials."""
    return [(float(x), (sum(word), power)) for power, x in enumerate(_coefficients(word, two_s)) if x]


def word_of(monomial: Monomial) -> Word:
    shift, z_power = monomial
    return (1,) * shift + (0,) * z_power + (-1,) * -shift


def expanded(weight: float, words: dict[Site, Word], two_s: tuple[int, ...]) -> Iterator[Summand]:
    for choice in product(*(normal_form(word, two_s[site.basis]) for site, word in words.items())):
        scale, factors = weight, []
        for site, (share, monomial) in zip(words, choice, strict=True):
            scale *= share
            if monomial != (0, 0):
                factors.append(Factor(site, *monomial))
        yield scale, tuple(factors)


def in_home_cell(factors: Iterable[Factor]) -> tuple[Factor, ...]:
    """The standard form of a product: sites ascending, translated to put the first in the home cell."""
    ordered = sorted(factors)
    if not ordered or not any(ordered[0].site.cell):
        return tuple(ordered)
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


def pattern_matrix(spins: Sequence[int], pattern: Pattern) -> Vector:
    """On the states of sites with these values of 2s, counted by their flips, the last site fastest."""
    matrices: list[Vector] = [np.eye(two_s + 1) for two_s in spins]
    for place, shift, z_power in pattern:
        elements = [factor_element(spins[place], shift, z_power, n) for n in range(spins[place] + 1)]
        matrices[place] = np.eye(len(elements), k=-shift) * elements
    return reduce(np.kron, matrices)
