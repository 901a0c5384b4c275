"""The ket and bra equations, Newton's and Anderson's iterations for them, and continuation along a branch."""

from ccmengine.solver.anderson import Guess, KetAndBra
from ccmengine.solver.batch import Batch
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.derivatives import EnergyDerivatives, relaxed_curvature
from ccmengine.solver.equations import Equations, Evaluation, Ket, make_equations
from ccmengine.solver.jacobian import LinearSolution
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root, solve_bra
from ccmengine.solver.minimiser import Minimiser, Solution
from ccmengine.solver.preconditioner import (
    linear_terms,
    solve_triangular,
    triangle_of,
)
from ccmengine.solver.routes import (
    IsingRoute,
    ParameterRoute,
    Parameters,
    Route,
    ising_direction,
    ising_route,
    pinned_parts,
    weights_at,
)
from ccmengine.solver.subspace import (
    flip_phases,
    independent,
    move_length,
    packed,
    retained,
    symmetrised,
    tied,
    unpacked,
)
from ccmengine.solver.tracker import Ending, Track, Tracker
