"""The expectation of any operator that has a tape."""

from ccmengine.arrays import Vector
from ccmengine.solver import Equations, Ket


def expectation(operator: Equations, weights: Vector, ket: Ket, bra: Vector) -> float:
    """Per cell. The real part, since ket and bra are not exactly conjugate."""
    weights = weights if operator.family.problem.is_complex else weights.real
    return float((bra @ operator.evaluate(ket, weights).rows).real)
