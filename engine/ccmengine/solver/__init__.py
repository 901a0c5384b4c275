"""The ket and bra equations, Newton and GMRES for them, and continuation along a branch."""

from ccmengine.solver.bra import solve_bra
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations, Ket, make_equations
from ccmengine.solver.history import History
from ccmengine.solver.newton import TOLERANCE, Newton, Root
from ccmengine.solver.routes import (
    ParameterRoute,
    Parameters,
    Route,
    ising_direction,
    ising_route,
    part_sizes,
    pinned_parts,
    weights_at,
)
from ccmengine.solver.tracking import Ending, Track, Tracker

__all__ = [
    "TOLERANCE",
    "Checkpoint",
    "Ending",
    "Equations",
    "History",
    "Ket",
    "Newton",
    "ParameterRoute",
    "Parameters",
    "Root",
    "Route",
    "Track",
    "Tracker",
    "ising_direction",
    "ising_route",
    "make_equations",
    "part_sizes",
    "pinned_parts",
    "solve_bra",
    "weights_at",
]
