"""What is read off a solved ket and bra."""

from ccmengine.observables.coefficients import cluster_table, one_flip_amplitudes
from ccmengine.observables.excitations.bands import lowest_energy, search_bytes, search_precision
from ccmengine.observables.excitations.bloch_jacobian import BlochEquations, Linearisation
from ccmengine.observables.excitations.branches import (
    at_zero_momentum,
    band_count,
    branch_problems,
    distinct_branches,
    pair_clusters,
    pair_problem,
)
from ccmengine.observables.excitations.searches import point_key
from ccmengine.observables.excitations.spectrum import Level, Levels, levels_at
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.observables.excitations.symmetric_jacobian import SymmetricMatrix
from ccmengine.observables.excitations.wave_images import wave_classes
from ccmengine.observables.excitations.zone_minimum import TYPICAL_SEARCHES, lowest_in_zone
from ccmengine.observables.expectations import (
    OrderProbe,
    expectation,
    least_magnetisation,
    lieb_mattis,
    mean_flips,
)
from ccmengine.observables.responses import ResponseSolver
