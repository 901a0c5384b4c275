"""Solving one point: the ket by Newton's method on the linked equations, and then the bra.

A point is a vector of amplitudes t whose entry 0, the empty cluster's, holds the position p along a route. A step
solves exp(-S) * (dR/dt dt + dR/dp dp) = -r by GMRES. Row 0 of that system keeps the step in a given plane.

The bra is the multipliers b that make E + sum of b_I R_I stationary in the ket, which is one linear solve.
The expectation of any operator is then b applied to that operator's rows, with b_0 = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.events import InnerStep, NewtonStep
from ccmengine.solver.checkpoint import Checkpoint
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.jacobian import Bordered, Gmres, Jacobian
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import unpacked

TOLERANCE = 1e-11  # of the scaled residuals of ket and bra
_MAX_STEPS = 12
_SMALL_RESIDUAL = 1e-2  # below this, one step may fail to lower it
# Where amplitudes are large, rounding can stop the residual short of its goal. Below this it is accepted.
_ROUNDING_FLOOR = 1e-8

# Rounding can keep the true residual above GMRES's own account of it, but not by this much.
_ACCEPTED_BRA = 1000 * TOLERANCE
_ROUGH_BRA = 1e-3  # its tolerance, where only the order of a root is wanted
_SURE_GAIN = 1e7  # a correction within this multiple of the tolerance is too small for rounding to matter

_Report = Callable[[NewtonStep | InnerStep], None]


@dataclass(frozen=True)
class Root:
    """A ket that solves the equations, or nearly does, with what is known about them there."""

    point: Vector
    at: Evaluation
    jacobian: Jacobian

    @property
    def residual(self) -> float:
        return float(np.linalg.norm(self.jacobian.residual))


@dataclass(frozen=True)
class _SavedKet:
    """How far Newton's method had come from a guess."""

    guess: Vector
    point: Vector
    step: int
    last_residual: float
    sensitivity: float = 1.0
    setbacks: int = 0


@dataclass(frozen=True)
class _Tally:
    steps: int = 0


class Newton:
    """Solves the ket equations of one order. It reports each step, and saves it in the checkpoint."""

    def __init__(self, equations: Equations, checkpoint: Checkpoint, report: _Report) -> None:
        self.equations, self.checkpoint, self._report = equations, checkpoint, report
        self._order = equations.family.truncation.order
        self._rough_bra: Vector | None = None  # from the last look at the order
        self._examined: Root | None = None  # one solve often starts where the last one ended

    @property
    def gmres(self) -> Gmres:
        # Kept as an attribute, it would close a cycle of references, and an idle worker would never free the tape.
        return Gmres(self.checkpoint, self.watch)

    @property
    def steps(self) -> int:
        """The steps taken since the checkpoint's tally was last cleared."""
        return (self.checkpoint.get("tally", _Tally) or _Tally()).steps

    def solve(
        self, route: Route, guess: Vector, tolerance: float, normal: Vector | None = None
    ) -> Root | None:
        """The root in the plane through `guess` with this normal, by default at the same position.

        None unless the residual keeps falling: an iteration that wanders may end on another branch.
        """
        state = self.checkpoint.get("newton", _SavedKet)
        if not (state and np.allclose(state.guess, guess, rtol=1e-13, atol=1e-15)):
            state = _SavedKet(guess, guess, 0, np.inf)
        while True:
            root, step = self.examine(route, state.point), state.step
            self.report_step(route, root, step)
            goal = tolerance / state.sensitivity
            if root.residual <= (goal if step else min(goal, TOLERANCE)):
                return root
            # Near a singular Jacobian a small residual may rise once, though the step has come much closer.
            setbacks = state.setbacks + (not root.residual < 0.7 * state.last_residual)
            if step == _MAX_STEPS or setbacks > (root.residual < _SMALL_RESIDUAL):
                return root if root.residual < _ROUNDING_FLOOR else None
            # Solve no more closely than the step's own quadratic error, unless the goal is then within reach.
            accuracy = min(0.05, root.residual) * root.residual
            accuracy = min(0.5 * goal, 0.1 * root.residual) if accuracy < 10 * goal else accuracy
            system = Bordered(root.jacobian, route, root.point[0], normal)
            change, solution = system.solve(self.gmres, -root.jacobian.residual, accuracy)
            # Where a small residual calls for a large step, it must be smaller still to mean a small error.
            sensitivity = max(state.sensitivity, float(np.linalg.norm(solution.x)) / root.residual / 4)
            state = _SavedKet(guess, root.point + change, step + 1, root.residual, sensitivity, setbacks)
            self.checkpoint.put(newton=state, tally=_Tally(self.steps + 1))

    def order_at(self, root: Root) -> float:
        """The least magnetisation at a root, from a rough bra."""
        self._rough_bra = bra = solve_bra(root, self._rough_bra, self.gmres, _ROUGH_BRA)
        return np.nan if bra is None else least_magnetisation(root, bra)

    def accept(self, route: Route, root: Root, **states: object) -> None:
        """Count Anderson's way to a root as one step, and save it with these states."""
        self.remember(root)
        self.checkpoint.put(**states, tally=_Tally(self.steps + 1))
        self.report_step(route, root, 1)

    def report_step(self, route: Route, root: Root, step: int) -> None:
        self._report(NewtonStep(self._order, step, root.residual, route.describe(root.point[0])))

    def watch(self, iteration: int, residual: float, solution: object = None) -> None:
        """Report one pass of an inner iteration."""
        self._report(InnerStep(self._order, iteration, residual))

    def remember(self, root: Root) -> None:
        """Spare the pass that would examine this root again, if it is asked for next."""
        self._examined = root

    def examine(self, route: Route, point: Vector) -> Root:
        """Evaluate the equations at a point, without moving it."""
        last, weights = self._examined, route.weights(point[0])
        if last and np.array_equal(last.at.weights, weights) and np.array_equal(last.point[1:], point[1:]):
            return replace(last, point=point)
        at = self.equations.evaluate(self.equations.ket(unpacked(self.equations.family, point)), weights)
        self._examined = Root(point, at, Jacobian(self.equations, at, self.equations.linked(at)))
        return self._examined


def solve_bra(root: Root, guess: Vector | None, gmres: Gmres, tolerance: float = TOLERANCE) -> Vector | None:
    """The bra at a root, or None if its equations do not converge."""
    jacobian, size = root.jacobian, root.jacobian.energy_scale
    bra = np.zeros_like(root.at.ket.t) if guess is None else jacobian.admissible(guess)
    bra[0] = 1.0
    rhs, before = -jacobian.gradient(bra) / size, np.inf
    # A start that is far off leaves its own rounding error behind, which a further round removes.
    while np.linalg.norm(rhs) < before / 10:
        found = gmres.solve(
            lambda scaled: jacobian.gradient(jacobian.seeds(scaled)), rhs, tolerance, jacobian
        )
        bra = bra + jacobian.seeds(size * found.x)
        if (
            before == np.inf
            and found.residual <= tolerance
            and np.linalg.norm(found.x) < _SURE_GAIN * tolerance
        ):
            return bra
        rhs, before = -jacobian.gradient(bra) / size, float(np.linalg.norm(rhs))
        if np.linalg.norm(rhs) <= max(_ACCEPTED_BRA, 2 * tolerance):
            return bra
    return None if guess is None else solve_bra(root, None, gmres, tolerance)


def mean_flips(root: Root, bra: Vector) -> Vector:
    """The mean number of flips on each spin and each unit, by its entry of the cell.

    Each set of equivalent ones has its own operator.
    """
    family, problem = root.jacobian.family, root.jacobian.family.problem
    orbit_of, flips = np.array(problem.site_orbits()), np.zeros(len(problem.two_s))
    owners = np.array(problem.owners or range(len(orbit_of)))
    for orbit in np.unique(orbit_of[owners]):
        counted = family.flips_on(orbit_of[owners] == orbit) * root.at.ket.c
        flips[orbit_of == orbit] = float((bra @ counted).real) / int((orbit_of == orbit).sum())
    return flips


def least_magnetisation(root: Root, bra: Vector) -> float:
    """The least M of any site. That of a unit is 1 in the model state, and 0 if all its levels are equally likely."""
    levels, spins = root.jacobian.family.grid.levels, root.jacobian.family.rules.two_s / 2
    return float((1 - mean_flips(root, bra) / np.where(levels, levels / (levels + 1), spins)).min())
