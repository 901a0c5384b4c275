"""The transformed XXZ chain of Farnell, Bishop and Gernoth: their equations 13 and 21a to 21c, line by line.

Sites are integers along the chain. A cluster is a sorted tuple of sites, one for each s+.
"""

from collections import Counter, defaultdict
from functools import cache
from itertools import combinations
from math import factorial, perm, prod


@cache
def _orderings(cluster):
    return factorial(len(cluster)) // prod(factorial(flips) for flips in Counter(cluster).values())


class Polynomial:
    """A sum of products of s+, without those that do not divide the cluster being matched."""

    def __init__(self, divisors, terms):
        self.divisors, self.terms = divisors, terms

    def _like(self, other):
        return other if isinstance(other, Polynomial) else Polynomial(self.divisors, {(): other})

    def __add__(self, other):
        terms = defaultdict(float, self.terms)
        for cluster, coefficient in self._like(other).terms.items():
            terms[cluster] += coefficient
        return Polynomial(self.divisors, terms)

    def __mul__(self, other):
        terms, factor = defaultdict(float), self._like(other)
        for left, x in self.terms.items():
            for right, y in factor.terms.items():
                if (cluster := tuple(sorted(left + right))) in self.divisors:
                    terms[cluster] += x * y
        return Polynomial(self.divisors, terms)

    __radd__, __rmul__ = __add__, __mul__


def transformed_hamiltonian(cluster, bonds, delta, spin, amplitude):
    """The coefficient of `cluster` in (H1 + H2 + H3) |model state>, summed over the bonds (i, i + 1) listed.

    `spin(i)` is s at a site, and `amplitude(cluster)` multiplies that product of s+ in S.
    """
    divisors = {part for size in range(len(cluster) + 1) for part in combinations(cluster, size)}

    def operator(*indices):
        """F, G, M and N, of one to four indices: l (l - 1) ... times the sum over the other indices."""
        terms = {}
        for rest in divisors:
            whole = tuple(sorted(indices + rest))
            if symmetric := amplitude(whole) / _orderings(whole):
                terms[rest] = perm(len(whole), len(indices)) * symmetric * _orderings(rest)
        return Polynomial(divisors, terms)

    F = G = M = N = operator
    total = 0.0
    for i in bonds:
        j = i + 1
        plus_i, plus_j = Polynomial(divisors, {(i,): 1.0}), Polynomial(divisors, {(j,): 1.0})
        z_i, z_j = -spin(i), -spin(j)  # they stand next to the model state
        Fi, Fj, Gii, Gij, Gjj, Miij, Mijj = F(i), F(j), G(i, i), G(i, j), G(j, j), M(i, i, j), M(i, j, j)
        flips = (
            1
            + N(i, i, j, j)
            + 2 * Gij * Gij
            + 2 * Miij * Fj
            + 2 * Fi * Mijj
            + 4 * Fi * Fj * Gij
            + Gii * Gjj
            + Gii * Fj * Fj
            + Fi * Fi * Gjj
            + Fi * Fi * Fj * Fj
        )
        h1 = (delta * (Gij + Fi * Fj) + 0.5 * flips) * plus_i * plus_j
        h2 = (delta * Fi + Miij + 2 * Fi * Gij + Gii * Fj + Fi * Fi * Fj) * plus_i * z_j
        h2 += (delta * Fj + Mijj + 2 * Gij * Fj + Fi * Gjj + Fi * Fj * Fj) * z_i * plus_j
        h3 = (delta + 2 * Gij + 2 * Fi * Fj) * z_i * z_j
        total -= (h1 + h2 + h3).terms.get(cluster, 0.0)
    return total
