"""The expectation of any operator that has a tape."""

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.solver import Equations, Ket


def expectation(operator: Equations, ket: Ket, bra: Vector) -> float:
    """Per cell, for an operator of one part."""
    return float(bra @ operator.evaluate(ket, np.ones(1)).rows)
