"""What is read off a solved ket and bra."""

from ccmengine.observables.excitations.bands import levels_at, lowest_energy, search_bytes, search_precision
from ccmengine.observables.excitations.branches import (
    at_zero_momentum,
    band_count,
    branch_problems,
    distinct_branches,
    pair_clusters,
    pair_problem,
    wave_classes,
)
from ccmengine.observables.excitations.davidson import point_key
from ccmengine.observables.excitations.jacobian import BlochEquations, Linearisation, SymmetricMatrix
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.observables.excitations.zone_minimum import TYPICAL_SEARCHES, lowest_in_zone
from ccmengine.observables.ground_state import (
    OrderProbe,
    cluster_table,
    expectation,
    least_magnetisation,
    lieb_mattis,
    mean_flips,
    one_flip_amplitudes,
)
from ccmengine.observables.responses import ResponseSolver
