"""The ket and bra equations, Newton and GMRES for them, and continuation along a branch."""

from ccmengine.solver.batch import Batch
from ccmengine.solver.bra import solve_bra
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.derivatives import EnergyDerivatives, relaxed_curvature
from ccmengine.solver.equations import LONG_TAPE, Equations, Evaluation, Ket, make_equations
from ccmengine.solver.history import History
from ccmengine.solver.krylov import LinearSolution
from ccmengine.solver.minimising import Minimiser, Solution
from ccmengine.solver.newton import TOLERANCE, Newton, Root
from ccmengine.solver.preconditioner import ENTRY, compile_sweep, linear_terms, sweep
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
from ccmengine.solver.track import Ending, Track
from ccmengine.solver.tracking import Tracker

__all__ = [
    "ENTRY",
    "LONG_TAPE",
    "TOLERANCE",
    "Batch",
    "Checkpoint",
    "Ending",
    "EnergyDerivatives",
    "Equations",
    "Evaluation",
    "History",
    "IsingRoute",
    "Ket",
    "LinearSolution",
    "Minimiser",
    "Newton",
    "ParameterRoute",
    "Parameters",
    "Root",
    "Route",
    "SaveTimer",
    "Solution",
    "Track",
    "Tracker",
    "amplitude_metric",
    "compile_sweep",
    "flip_phases",
    "independent",
    "ising_direction",
    "ising_route",
    "linear_terms",
    "make_equations",
    "packed",
    "pinned_parts",
    "relaxed_curvature",
    "retained",
    "solve_bra",
    "sweep",
    "symmetrised",
    "tied",
    "unpacked",
    "weights_at",
]
