"""What is read off a solved ket and bra."""

from ccmengine.observables.coefficients import cluster_table
from ccmengine.observables.expectations import expectation
from ccmengine.observables.gap import Excitations, excited_problems
from ccmengine.observables.magnetisation import lieb_mattis, magnetisations
from ccmengine.observables.spin_waves import softer_momentum

__all__ = [
    "Excitations",
    "cluster_table",
    "excited_problems",
    "expectation",
    "lieb_mattis",
    "magnetisations",
    "softer_momentum",
]
