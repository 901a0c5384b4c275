"""Linear spin-wave theory, used only to tell whether the lowest excitation lies at zero momentum."""

from fractions import Fraction
from itertools import product

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.problem import Problem
from ccmengine.tape import factor_values

_DIVISIONS = {1: 24, 2: 12, 3: 6}  # of each reciprocal vector


def softer_momentum(problem: Problem, weights: Vector) -> tuple[Fraction, ...] | None:
    """A momentum, in reciprocal vectors, at which a spin wave is softer than any at zero. None if there is none."""
    divisions = _DIVISIONS[problem.dimension]
    steps = np.array(list(product(range(divisions), repeat=problem.dimension)))
    hops, pairs = _quadratic_form(problem, weights, 2 * np.pi * steps / divisions)
    values, vectors = np.linalg.eig(np.block([[hops, pairs], [-pairs, -hops]]))
    # Each mode comes with a mirror image of negative norm.
    norms = np.einsum("kim,i->km", np.abs(vectors) ** 2, np.repeat([1, -1], len(problem.two_s)))
    lowest = np.where(norms > -1e-6, values.real, np.inf).min(axis=1)
    softest = int(np.argmin(lowest))
    if lowest[softest] >= lowest[0] - 1e-4 * np.abs(hops).max():
        return None
    return tuple(Fraction(int(step), divisions) for step in steps[softest])


def _quadratic_form(problem: Problem, weights: Vector, momenta: Vector) -> tuple[Vector, Vector]:
    """A and B in H = sum of A a+ a + (B a+ a+ + conjugate) / 2, as [momentum, site, site]."""
    hops, pairs = np.zeros((2, len(momenta), len(problem.two_s), len(problem.two_s)), complex)
    for part, weight in zip(problem.parts, weights, strict=False):
        for coefficient, factors in part.terms:
            values = [factor_values(problem.two_s[factor.site.basis], factor, 2) for factor in factors]
            lowest = [row[max(factor.shift, 0)] for row, factor in zip(values, factors, strict=True)]
            moved = [factor for factor in factors for _ in range(abs(factor.shift))]
            if not moved:
                for index, factor in enumerate(factors):
                    change = (values[index][1] - lowest[index]) * np.prod(
                        lowest[:index] + lowest[index + 1 :]
                    )
                    hops[:, factor.site.basis, factor.site.basis] += weight * coefficient * change
            elif len(moved) == 2 and max(factor.shift for factor in moved) > 0:
                raised, other = sorted(moved, key=lambda factor: -factor.shift)
                cells = np.subtract(other.site.cell, raised.site.cell)[: problem.dimension]
                wave = weight * coefficient * np.prod(lowest) * np.exp(1j * momenta @ cells)
                (pairs if other.shift > 0 else hops)[:, raised.site.basis, other.site.basis] += wave
                if other.shift > 0:
                    pairs[:, other.site.basis, raised.site.basis] += wave.conj()
    return hops, pairs
