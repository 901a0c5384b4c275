"""What is read off a solved ket and bra."""

from ccmengine.observables.coefficients import cluster_table
from ccmengine.observables.expectations import expectation
from ccmengine.observables.gap import Excitations, excited_problems
from ccmengine.observables.magnetisation import OrderProbe, lieb_mattis, magnetisations
from ccmengine.observables.responses import ResponseSolver

__all__ = [
    "Excitations",
    "OrderProbe",
    "ResponseSolver",
    "cluster_table",
    "excited_problems",
    "expectation",
    "lieb_mattis",
    "magnetisations",
]
