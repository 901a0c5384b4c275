"""The ket and bra equations, Newton and GMRES for them, and continuation along a branch."""

from ccmengine.solver.batch import Batch
from ccmengine.solver.bra import solve_bra
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.derivatives import EnergyDerivatives, relaxed_curvature
from ccmengine.solver.equations import Equations, Evaluation, Ket, make_equations
from ccmengine.solver.history import History
from ccmengine.solver.krylov import LinearSolution
from ccmengine.solver.minimiser import Minimiser, Solution
from ccmengine.solver.newton import TOLERANCE, Newton, Root
from ccmengine.solver.preconditioner import (
    compile_triangular_solve,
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
    amplitude_metric,
    flip_phases,
    independent,
    packed,
    retained,
    symmetrised,
    tied,
    unpacked,
)
from ccmengine.solver.together import KetAndBra, solve_together
from ccmengine.solver.tracker import Ending, Track, Tracker
