"""What is read off a solved ket and bra."""

from ccmengine.observables.bands import band_count, search_bytes
from ccmengine.observables.bloch_jacobian import BlochEquations, Linearisation
from ccmengine.observables.coefficients import cluster_table
from ccmengine.observables.expectations import expectation
from ccmengine.observables.gap import Excitations, excited_problems
from ccmengine.observables.magnetisation import OrderProbe, lieb_mattis, magnetisations
from ccmengine.observables.responses import ResponseSolver
from ccmengine.observables.spectrum import Level, Levels, branch_problems, levels_at
from ccmengine.observables.structure_factors import SpinOperators, all_charges

__all__ = [
    "BlochEquations",
    "Excitations",
    "Level",
    "Levels",
    "Linearisation",
    "OrderProbe",
    "ResponseSolver",
    "SpinOperators",
    "all_charges",
    "band_count",
    "branch_problems",
    "cluster_table",
    "excited_problems",
    "expectation",
    "levels_at",
    "lieb_mattis",
    "magnetisations",
    "search_bytes",
]
