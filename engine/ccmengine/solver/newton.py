"""Newton's method on the linked ket equations.

A point is a vector of amplitudes t whose entry 0, the empty cluster's, holds the position p along a route. A step
solves exp(-S) * (dR/dt dt + dR/dp dp) = -r by GMRES. Row 0 of that system keeps the step in a given plane.
"""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.events import InnerStep, NewtonStep, Report
from ccmengine.core.shortcuts import Shortcut
from ccmengine.solver.anderson import accelerate
from ccmengine.solver.bordered import Bordered
from ccmengine.solver.checkpoint import Checkpoint, SaveTimer
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.krylov import Watch
from ccmengine.solver.routes import Route
from ccmengine.solver.subspace import unpacked

TOLERANCE = 1e-11
_MAX_STEPS = 12
_SMALL_RESIDUAL = 1e-2
_ACCELERATED_BELOW = 1e-7  # a looser tolerance is met by one Newton step
# Where amplitudes are large, rounding can stop the residual short of its goal. Below this it is accepted.
_ROUNDING_FLOOR = 1e-8


@dataclass(frozen=True)
class Root:
    point: Vector
    at: Evaluation
    jacobian: Jacobian

    @property
    def residual(self) -> float:
        return float(np.linalg.norm(self.jacobian.residual))


@dataclass(frozen=True)
class _Iterate:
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
    def __init__(self, equations: Equations, checkpoint: Checkpoint, report: Report) -> None:
        self.equations, self.checkpoint, self._report = equations, checkpoint, report
        self._order = equations.family.truncation.order
        self._examined: Root | None = None  # one solve often starts where the last one ended

    @property
    def steps(self) -> int:
        """Taken since the checkpoint's tally was last cleared."""
        return (self.checkpoint.get("tally", _Tally) or _Tally()).steps

    def solve(
        self, route: Route, guess: Vector, tolerance: float, normal: Vector | None = None
    ) -> Root | None:
        """The root in the plane through `guess` with this normal, by default at the same position.

        None unless the residual keeps falling: an iteration that wanders may end on another branch.
        """
        state = self._resumed(guess)
        is_close_work = (
            normal is None and tolerance < _ACCELERATED_BELOW and self.equations.gains_from(Shortcut.ANDERSON)
        )
        if is_close_work and not state.step and (found := self._accelerate(route, state, tolerance)):
            return found
        for step in count(state.step):
            root = self.examine(route, state.point)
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
            change, solution = system.solve(
                -root.jacobian.residual, accuracy, self.watch, None, self.checkpoint
            )
            # Where a small residual calls for a large step, it must be smaller still to mean a small error.
            sensitivity = max(state.sensitivity, float(np.linalg.norm(solution.x)) / root.residual / 4)
            state = _Iterate(guess, root.point + change, step + 1, root.residual, sensitivity, setbacks)
            self.checkpoint.put(newton=state, tally=_Tally(self.steps + 1))
        raise AssertionError

    def _resumed(self, guess: Vector) -> _Iterate:
        state = self.checkpoint.get("newton", _Iterate)
        is_same = state and np.allclose(state.guess, guess, rtol=1e-13, atol=1e-15)
        return state if state and is_same else _Iterate(guess, guess, 0, np.inf)

    def _accelerate(self, route: Route, state: _Iterate, tolerance: float) -> Root | None:
        """Find the root by Anderson's steps, which take half the passes of Newton's. None if that is not easy."""
        start = root = self.examine(route, state.point)
        if not tolerance < start.residual < _SMALL_RESIDUAL:
            return None
        self.report_step(route, start, 0)
        timer = SaveTimer()

        def residuals(moves: list[Vector]) -> list[Vector]:
            nonlocal root
            root = self.examine(route, start.point + start.jacobian.precondition(moves[0]))
            if root.residual < start.residual and timer.is_due():
                self.checkpoint.put(newton=replace(state, point=root.point))
            return [root.jacobian.residual]

        pool = self.equations.series.pool
        if not accelerate(residuals, [start.jacobian.residual], tolerance, self.report_iteration, pool)[0]:
            self._examined = start
            return None
        self.accept(route, root, newton=replace(state, point=root.point))
        return root

    def accept(self, route: Route, root: Root, **states: object) -> None:
        """Count Anderson's way to a root as one step, and save it with these states."""
        self._examined = root
        self.checkpoint.put(**states, tally=_Tally(self.steps + 1))
        self.report_step(route, root, 1)

    def report_step(self, route: Route, root: Root, step: int) -> None:
        self._report(NewtonStep(self._order, step, root.residual, route.describe(root.point[0])))

    def report_iteration(self, iteration: int, residual: float) -> None:
        self._report(InnerStep(self._order, iteration, residual))

    def remember(self, root: Root) -> None:
        """A point that was examined elsewhere, and may be asked for next."""
        self._examined = root

    def examine(self, route: Route, point: Vector) -> Root:
        last, weights = self._examined, route.weights(point[0])
        if last and np.array_equal(last.at.weights, weights) and np.array_equal(last.point[1:], point[1:]):
            return replace(last, point=point)
        at = self.equations.evaluate(self.equations.ket(unpacked(self.equations.family, point)), weights)
        self._examined = Root(point, at, Jacobian(self.equations, at))
        return self._examined

    @property
    def watch(self) -> Watch:
        return lambda iteration, residual, _: self.report_iteration(iteration, residual)
