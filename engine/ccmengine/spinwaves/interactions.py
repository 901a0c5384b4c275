"""H beyond second order in the flips: how spin waves act on each other, to first order in 1/s.

The energy of a product of spin coherent states is expanded in the bosons of Holstein and Primakoff. Its quartic terms,
with two of their bosons replaced by a mean (Hartree-Fock), change A(k) and B(k). For a collinear state that is the
whole first order. Other states have cubic terms too, which count as much. Only their size is worked out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations, product
from math import perm, prod

import numpy as np

from ccmengine.core.problem import Cell, Factor, Problem, Site
from ccmengine.spinwaves.magnons import Entry, SpinWaves

Boson = tuple[Site, bool]  # True for a+
Monomials = dict[tuple[Boson, ...], complex]


def anharmonic_terms(problem: Problem, values: Mapping[str, float]) -> Monomials:
    """The terms of one cell that linear spin-wave theory leaves out, in normal order."""
    terms: Monomials = defaultdict(complex)
    for part, weight in zip(problem.parts, problem.weights.at(values).tolist(), strict=True):
        for coefficient, factors in part.terms:
            for chosen in product(
                *(_expanded(factor, problem.two_s[factor.site.basis]) for factor in factors)
            ):
                bosons = sorted(boson for _, own in chosen for boson in own)
                moved = tuple((Site(site.basis, _step(bosons[0][0], site)), up) for site, up in bosons)
                value = weight * coefficient * prod(size for size, _ in chosen)
                if len(bosons) in (3, 4):
                    terms[moved] += value
                elif len(bosons) == 2 and bosons[0] == bosons[1]:
                    # Two flips of one site have the amplitude sqrt(2s (2s - 1)), where a coherent state has 2s - 1.
                    terms[moved] += value / (2 * problem.two_s[bosons[0][0].basis])
    return terms


def _expanded(factor: Factor, two_s: int) -> Iterator[tuple[float, list[Boson]]]:
    """The mean of a factor in a coherent state with n flips, as a series in n up to the fourth order in the bosons.

    With x = n / 2s, it is (2s)! / (2s - p)! (x (1 - x))^(p/2) times the mean of sz^z over 2s - p trials of chance x.
    """
    site, shift, z_power = factor
    moves, number = [(site, shift > 0)] * abs(shift), [(site, True), (site, False)]
    size, trials = perm(two_s, len(moves)) / two_s ** (len(moves) / 2), two_s - len(moves)
    z = (np.arange(3) - two_s / 2) ** z_power
    yield size * z[0], moves
    if len(moves) <= 2:
        yield size * (trials * (z[1] - z[0]) - len(moves) * z[0] / 2) / two_s, moves + number
    if not moves:
        yield (two_s - 1) / two_s / 2 * (z[2] - 2 * z[1] + z[0]), number + number


def cubic_share(terms: Monomials, waves: SpinWaves, spin: float) -> float:
    """How strongly a spin wave decays into two: 0 for a collinear Heisenberg model, 1/2 on the triangular lattice."""
    costs = sum(abs(cost) ** 2 for cost in waves.flip_costs.values()) or 1.0
    return spin * sum(abs(size) ** 2 for bosons, size in terms.items() if len(bosons) == 3) / costs


def hartree_fock(terms: Monomials, waves: SpinWaves, means: Callable[[Cell], np.ndarray]) -> SpinWaves:
    """What the quadratic and quartic ones of these terms add to the harmonic part of H.

    `means(cell)` is <b b'+> for b in the home cell and b' in that one, where b lists every a and then every a+.
    """
    count, hops, pairs = len(waves.sizes), list[Entry](), list[Entry]()
    for bosons, size in terms.items():
        if len(bosons) == 2 and bosons[0][1]:
            pairs.append((bosons[0][0].basis, bosons[0][0].basis, (0, 0, 0), size))
        for places in combinations(range(4), 2) if len(bosons) == 4 else ():
            # Creation comes first, both in the pair that is averaged and in the one that is left.
            (first, first_up), (second, second_up) = sorted(
                (bosons[n] for n in places), key=lambda x: not x[1]
            )
            rest = sorted((x for n, x in enumerate(bosons) if n not in places), key=lambda x: not x[1])
            (one, one_up), (other, other_up) = rest
            if one_up:
                mean = means(_step(first, second))[
                    first.basis + count * first_up, second.basis + count * (not second_up)
                ]
                (pairs if other_up else hops).append((one.basis, other.basis, _step(one, other), size * mean))
    return replace(waves, hops=hops, pairs=pairs)


def _step(start: Site, end: Site) -> Cell:
    (a, b, c), (x, y, z) = start.cell, end.cell
    return x - a, y - b, z - c
