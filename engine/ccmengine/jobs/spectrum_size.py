"""What a spectrum adds to the size of an order. The constants are from the square and triangular lattices."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.clusters import LANES, Family, lanes_needed, make_family
from ccmengine.jobs.plan import HAMILTONIAN, Plan
from ccmengine.model import momentum_path
from ccmengine.observables import band_count, branch_problems, search_bytes
from ccmengine.problem import Operator
from ccmengine.tape import bloch_memory, bonds_of

_CLUSTER_BYTES = 600  # the catalogue, the preconditioner and the spin operators, for each class of translates
_TAPE_FACTORS = (1.8, 1.0, 2.5)  # bytes, terms and cost of building, over those of a tape without places
# With Sz conserved and without. Magnons then mix with two-flip states, and both factors of a product vary.
_VECTORS_PER_BAND, _LANE_COST = (20, 45), (6.0, 14.0)
_COMPLEX_COST = 1.5
_CALLS_PER_BAND = 100  # of the Python around the passes, in units of that around a pass of the ground state


def spectrum_calls(plan: Plan) -> int:
    """For one point."""
    if not plan.job.settings.measure.spectrum:
        return 0
    return (
        _CALLS_PER_BAND
        * len(momentum_path(plan.job).momenta)
        * sum(map(band_count, branch_problems(plan.problem)))
    )


def spectrum_size(
    plan: Plan, order: int, limit: float, sample_tape: Callable[[Family, tuple[Operator, ...]], Vector]
) -> Vector:
    """Clusters, bytes of tables, the tape's bytes, terms and cost, and the cost of one point.

    They are worked out from families with symmetry, which are much quicker to list and have the same cores.
    """
    parts, total = plan.sectors[0].operators[HAMILTONIAN], np.zeros(6)
    for problem in branch_problems(plan.problem) if plan.job.settings.measure.spectrum else ():
        truncation, is_mixed = plan.job.settings.truncation(order), problem.conserved != "sz"
        family = make_family(problem, truncation, bonds_of(parts), excited=True, limit=limit)
        varies = family.is_excited
        is_core = varies | (family.flip_counts < family.flip_counts[varies].max())
        tape = sample_tape(replace(family, core_copies=family.copies * is_core), parts)
        clusters, varying = float(family.copies.sum()), float(family.copies[varies].sum())
        tables = _CLUSTER_BYTES * clusters + bloch_memory(clusters, varying, search_bytes(problem), 1)
        count, lanes = band_count(problem), lanes_needed(problem)[0]
        passes = (
            _VECTORS_PER_BAND[is_mixed] * ceil(count * lanes / LANES) * len(momentum_path(plan.job).momenta)
        )
        cost = passes * tape[-1] * _LANE_COST[is_mixed] * (_COMPLEX_COST if problem.is_complex else 1)
        total += (clusters, tables, *(tape * _TAPE_FACTORS), cost)
    return total
