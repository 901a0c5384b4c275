"""exp(-S) H exp(S) on the model state, taken literally: spin matrices acting on dense tensors.

A tensor has one axis per site, and its entry (n1, n2, ...) multiplies (s1+)^n1 (s2+)^n2 ... |model state>.
To get the coefficient of one cluster, only the sites of that cluster and of one term of H need an axis.
"""

from collections import Counter, defaultdict
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.linalg import matrix_power

from tests.support.orbits import anchored, moved, step_between


@cache
def spin_matrices(two_s):
    """s+, s- and sz on the states (s+)^n |s, -s>."""
    s, m = two_s / 2, np.arange(two_s + 1) - two_s / 2
    steps = np.sqrt(s * (s + 1) - m[:-1] * (m[:-1] + 1))
    lengths = np.cumprod([1.0, *steps])
    orthonormal = np.diag(steps, -1), np.diag(steps, 1), np.diag(m)
    return [matrix * lengths / lengths[:, None] for matrix in orthonormal]


def squared_norm(problem, cluster):
    """<C- C+> in the model state."""
    norm = 1.0
    for (basis, _), flips in Counter(cluster).items():
        up, down, _ = spin_matrices(problem.two_s[basis])
        norm *= (matrix_power(down, flips) @ matrix_power(up, flips))[0, 0]
    return norm


def _factor_matrix(two_s, factor):
    up, down, z = spin_matrices(two_s)
    diagonal = matrix_power(z, factor.z_power)
    if factor.shift >= 0:
        return matrix_power(up, factor.shift) @ diagonal
    return diagonal @ matrix_power(down, -factor.shift)


class Transformed:
    """An operator, given as (weight, terms) pairs, ready to be transformed by any S."""

    def __init__(self, problem, parts):
        self._two_s, self._matrices, self._lowered = problem.two_s, defaultdict(float), 0
        for weight, terms in parts:
            for coefficient, factors in terms:
                matrices = [_factor_matrix(self._two_s[factor.site.basis], factor) for factor in factors]
                sites = tuple(tuple(factor.site) for factor in factors)
                self._matrices[sites] += weight * coefficient * reduce(np.multiply.outer, matrices, 1.0)
                self._lowered = max([self._lowered, *(-factor.shift for factor in factors)])

    def coefficient(self, amplitudes, cluster):
        """Of the product of s+ over `cluster`; for the empty cluster, the value per cell.

        `amplitudes` maps every copy of a cluster, anchored, to the coefficient of its s+ in S.
        """
        if not cluster:
            return sum(self._local(amplitudes, (), *term) for term in self._matrices.items())
        # A term that shares no cluster of S with these sites commutes with all of S that can make them.
        steps = {(a[0], b[0], step_between(a[1], b[1])) for k in amplitudes for a in k for b in k}
        near = {*cluster} | {
            moved((b, cell), step) for basis, cell in cluster for a, b, step in steps if a == basis
        }
        total = 0.0
        for sites, matrix in self._matrices.items():
            shifts = {step_between(cell, at) for basis, cell in sites for b, at in near if b == basis}
            for shift in shifts:
                total += self._local(amplitudes, cluster, [moved(site, shift) for site in sites], matrix)
        return total

    def _local(self, amplitudes, cluster, acted_on, matrix):
        flips = Counter(cluster)
        sites = [*acted_on, *(site for site in flips if site not in acted_on)]
        shape = [
            min(flips[site] + self._lowered * (site in acted_on), self._two_s[site[0]]) + 1 for site in sites
        ]
        terms = []
        for powers in product(*map(range, shape)):
            key = anchored(site for site, power in zip(sites, powers, strict=True) for _ in range(power))
            if key in amplitudes:
                terms.append((powers, amplitudes[key]))
        state = np.zeros(shape, complex)
        state.flat[0] = 1.0
        state = _exponential(terms, 1, state)
        count = len(acted_on)
        matrix = np.asarray(matrix)[tuple(slice(size) for size in np.repeat(shape[:count], 2))]
        state = np.tensordot(matrix, state, (range(1, 2 * count, 2), range(count)))
        return _exponential(terms, -1, state)[tuple(flips[site] for site in sites)]


def _exponential(terms, sign, state):
    """The terms of S commute, so exp(S) is the product of their exponential series."""
    for powers, amplitude in terms:
        term = state
        most = min((size - 1) // power for size, power in zip(state.shape, powers, strict=True) if power)
        for order in range(1, most + 1):
            raised = np.zeros_like(term)
            kept = tuple(slice(size - power) for size, power in zip(term.shape, powers, strict=True))
            raised[tuple(slice(power, None) for power in powers)] = term[kept]
            term = raised * (sign * amplitude / order)
            state = state + term
    return state
