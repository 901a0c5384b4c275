"""Laboratory-frame spin correlations, as operators in the local frames."""

import numpy as np

from ccmengine.model.algebra import bilinear, real_part
from ccmengine.model.frames import local_frames
from ccmengine.model.geometry import neighbour_shells
from ccmengine.model.model import Model
from ccmengine.model.rotation import conserves, rotate
from ccmengine.model.symmetry import product_image
from ccmengine.problem import Factor, Operator, Problem, Term
from ccmengine.settings import Measure


def correlation_operators(model: Model, measure: Measure) -> dict[str, Operator]:
    """szsz_1, ... and ss_1, ..., scaled so that the expectation per cell is the mean over the shell.

    Each is reduced to the part that has the symmetries of the Hamiltonian, since the rest has no expectation:
    it is real, keeps what H conserves, and is unchanged by every operation of the group.
    """
    if not (measure.szsz or measure.ss):
        return {}
    problem = rotate(model)
    axes = local_frames(model).axes
    shells = neighbour_shells(model, max(measure.szsz, measure.ss))
    operators = {}
    for name, count, diagonal in (("szsz", measure.szsz, (0, 0, 1)), ("ss", measure.ss, (1, 1, 1))):
        for number, shell in enumerate(shells[:count], 1):
            weights = np.array(diagonal) / len(shell.pairs)
            terms = real_part(
                summand
                for a, b in shell.pairs
                for summand in bilinear(axes[a.basis] * weights @ axes[b.basis].T, a, b, model.two_s)
            )
            operators[f"{name}_{number}"] = _symmetric_part(terms, problem)
    return operators


def _symmetric_part(terms: Operator, problem: Problem) -> Operator:
    remaining = {term.factors: term.coefficient for term in terms if conserves(problem, term)}
    averaged: list[Term] = []
    while remaining:
        seed: tuple[Factor, ...] = next(iter(remaining))
        orbit = sorted({product_image(operation, seed) for operation in problem.symmetry})
        shares = [remaining.pop(factors, 0.0) for factors in orbit]
        if abs(sum(shares)) > 1e-13 * max(map(abs, shares)):
            averaged += [Term(sum(shares) / len(orbit), factors) for factors in orbit]
    return tuple(averaged)
