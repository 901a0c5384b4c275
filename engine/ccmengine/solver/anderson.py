"""Finding kets and bras from good guesses, by Anderson's acceleration.

`_accelerate` is the one loop. Its lanes are the kets or the bras of a `Batch`, one ket, or a `KetAndBra`.
It knows nothing of branches, so its callers check where it ends, and fall back on Newton's method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ccmengine.core.anderson import Anderson
from ccmengine.core.arrays import Vector
from ccmengine.solver.checkpoint import SaveTimer
from ccmengine.solver.equations import Equations, Evaluation, Ket
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Parameters, Route, weights_at
from ccmengine.solver.subspace import packed, retained, unpacked

_Keep = Callable[[], None]

_ROUGH_GAIN = 1e-4  # a residual may fall by this factor before a pass in double precision renews it
_LAST_STEP = 2 * TOLERANCE  # from here the next pass is likely the last, which must be in double precision
# So that Newton, whose scale of the rows differs a little, accepts the result.
_KET_TOLERANCE = 0.9 * TOLERANCE
_ACCEPTED = 10 * TOLERANCE  # in double precision, for a bra that has converged in single
Output = TypeVar("Output")


def _accelerate(
    newton: Newton, lanes: Sequence["Anderson | KetAndBra"], examine: Callable[[], list[Any]], keep: _Keep
) -> None:
    """Iterate until every lane has converged or given up.

    `examine` makes the pass that the lanes share, and gives what each observes. `keep` is called now and then.
    """
    pool, timer, iteration = newton.equations.series.pool, SaveTimer(), 0
    while moving := [number for number, lane in enumerate(lanes) if lane.is_open]:
        pool.map(lambda number: lanes[number].advance(), moving)
        found = [(lanes[number], value) for number, value in enumerate(examine()) if number in moving]
        pool.map(lambda pair: pair[0].observe(pair[1]), found)
        iteration += 1
        newton.watch(iteration, max(lanes[number].residual for number in moving))
        if timer.is_due():
            keep()


def solve_ket(
    newton: Newton, route: Route, guess: Vector, tolerance: float, least_eigenvalue: float
) -> Vector | None:
    """The root near a guess, at its position. None unless it converges and shows no softer mode than this."""
    jacobian = newton.examine(route, guess).jacobian
    ket = Anderson(jacobian.residual, tolerance)

    def examine() -> list[Vector]:
        return [newton.examine(route, guess + jacobian.precondition(ket.y)).jacobian.residual]

    _accelerate(newton, [ket], examine, lambda: None)
    is_sound = ket.has_converged and ket.softest > least_eigenvalue
    return guess + jacobian.precondition(ket.y) if is_sound else None


@dataclass(frozen=True)
class Guess:
    """A ket and a bra at some values of the parameters. The bra is held as multipliers of the linked equations."""

    values: Parameters
    point: Vector
    multipliers: Vector

    @classmethod
    def from_bra(cls, equations: Equations, values: Parameters, point: Vector, bra: Vector) -> "Guess":
        ket = equations.ket(unpacked(equations.family, point))
        multipliers = equations.series.times_transposed(bra, ket.c)
        return cls(values, point, retained(equations.family, multipliers, transposed=True))


@dataclass(frozen=True)
class Iterate:
    """A guess, and what a pass finds there."""

    guess: Guess
    root: Root
    bra: Vector
    along_amplitudes: Vector  # the gradient of the multipliers times r, which the true bra makes zero
    along_weights: Vector
    bra_residual: Vector  # the first of those, preconditioned and scaled


class KetAndBra:
    """The ket and the bra of one point, which share each pass. Each is a system, in the scale of the start."""

    def __init__(self, newton: Newton, guess: Guess, tolerance: float = TOLERANCE) -> None:
        self._newton, self._tolerance, self._softest_before = newton, tolerance, np.inf
        self.now = _examine(newton.equations, guess)
        self._begin()

    def solve(self, keep: _Keep) -> None:
        def examine() -> list[Iterate]:
            return [_examine(self._newton.equations, self._moved([system.y for system in self._systems]))]

        _accelerate(self._newton, [self], examine, keep)

    @property
    def is_open(self) -> bool:
        """Whether to go on. A bra is not worth it without its ket."""
        return self._systems[0].is_open or (self.has_ket and self._systems[-1].is_open)

    @property
    def has_ket(self) -> bool:
        return self._systems[0].has_converged

    @property
    def has_ket_and_bra(self) -> bool:
        return self.has_ket and self._systems[-1].has_converged

    @property
    def has_improved(self) -> bool:
        return self.has_ket or self._systems[0].has_improved

    @property
    def residual(self) -> float:
        return max(system.residual for system in self._systems)

    @property
    def softest(self) -> float:
        """The least eigenvalue of the preconditioned Jacobian that the steps have shown; -inf if they were misled."""
        return min(self._softest_before, *(system.softest for system in self._systems))

    def advance(self) -> None:
        self._start.root.jacobian.pool.map(Anderson.advance, self._systems)

    def observe(self, found: Iterate) -> None:
        self.now, had_ket, of_bra = found, self.has_ket, self._systems[-1]
        for system, residual in zip(self._systems, self._residuals(), strict=True):
            system.observe(residual)
        # The ket's steps change the bra's equations, and can mislead or end its iteration. It then begins again.
        if self.has_ket and not had_ket and not (of_bra.is_open and of_bra.has_improved):
            self._softest_before = self.softest if of_bra.has_converged else -np.inf
            self._begin()

    def _begin(self) -> None:
        self._start, self._systems = self.now, [Anderson(x, self._tolerance) for x in self._residuals()]

    def _residuals(self) -> list[Vector]:
        """f of each system."""
        return [self.now.root.jacobian.residual, self.now.bra_residual]

    def _moved(self, moves: list[Vector]) -> Guess:
        """The guess for a y of each system."""
        guess, scaling, (of_ket, of_bra) = self._start.guess, self._start.root.jacobian, moves
        multipliers = guess.multipliers + scaling.multipliers(scaling.energy_scale * of_bra)
        return Guess(guess.values, guess.point + scaling.precondition(of_ket), multipliers)


def _examine(equations: Equations, guess: Guess) -> Iterate:
    """The residuals of both ket and bra, from one pass."""
    ket = equations.ket(unpacked(equations.family, guess.point))
    bra = equations.series.times_transposed(guess.multipliers, ket.inverse)
    bra[0] = 1.0
    weights = weights_at(equations.family.problem, guess.values)
    at, adjoint, along_weights = equations.evaluate_with_adjoint(ket, weights, bra)
    jacobian = Jacobian(equations, at, equations.linked(at))
    gradient = jacobian.linked_gradient(bra, adjoint)
    residual = jacobian.preconditioned(gradient.copy()) / jacobian.energy_scale
    return Iterate(guess, Root(guess.point, at, jacobian), bra, gradient, along_weights, residual)


class _LaneBras:
    """The bra equations of several points, which share their passes over the tape.

    Such passes wait for memory. The equations are linear, so most passes find only the change that a step makes, in
    single precision. The last is always in double.
    `values` are [cluster, lane]. Moves and `residuals` are scaled, and are [lane, cluster].
    """

    def __init__(
        self, equations: Equations, at: Evaluation, jacobians: list[Jacobian], values: Vector
    ) -> None:
        self._equations, self._at, self._jacobians, self.values = equations, at, jacobians, values
        self.residuals: list[Vector]
        self._norms: Vector
        self._renewed: Vector  # the norms at the last pass in double precision
        self._renew()
        self._moves = [np.zeros_like(self.residuals[0])] * len(jacobians)

    def move_to(self, moves: Sequence[Vector]) -> None:
        before, self._moves = self._moves, list(moves)
        steps = _in_each(self._jacobians, lambda each, lane: _unit_step(each, moves[lane] - before[lane]))
        sizes, multipliers = zip(*steps, strict=True)
        series, lengths = self._equations.series, np.array(sizes)
        seeds = series.times_transposed(self._equations.in_lanes(multipliers), self._at.ket.inverse)
        in_lanes = np.pad(lengths, (0, seeds.shape[1] - len(lengths)))
        series.pool.by_rows(
            seeds, lambda rows: np.add(self.values[rows], seeds[rows] * in_lanes, self.values[rows])
        )
        norms, is_moving = self._norms, lengths > 0
        if (norms < _ROUGH_GAIN * self._renewed)[is_moving].any() or (norms < _LAST_STEP)[is_moving].all():
            self._renew()
        else:
            self._update(self._equations.adjoint(self._at, seeds, rough=True), lengths, self.residuals)
            self._is_true = False

    def true_norms(self) -> Vector:
        if not self._is_true:
            self._renew()
        return self._renewed

    def _renew(self) -> None:
        lanes = len(self._jacobians)
        self._update(self._equations.adjoint(self._at, self.values), np.ones(lanes), [0.0] * lanes)
        self._renewed, self._is_true = self._norms, True

    def _update(self, gradients: Vector, lengths: Vector, before: Sequence[Vector | float]) -> None:
        """Each residual becomes what it was `before`, plus its lane of the gradients times a length."""

        def residual(jacobian: Jacobian, lane: int) -> tuple[Vector, float]:
            change = jacobian.preconditioned(gradients[:, lane].copy())
            result = before[lane] + lengths[lane] / jacobian.energy_scale * change
            return result, float(np.linalg.norm(result))

        residuals, norms = zip(*_in_each(self._jacobians, residual), strict=True)
        self.residuals, self._norms = list(residuals), np.array(norms)


def _unit_step(jacobian: Jacobian, step: Vector) -> tuple[float, Vector]:
    """The length of a step, and the multipliers of its direction, which single precision can hold."""
    length = float(np.linalg.norm(step))
    return length, jacobian.multipliers(jacobian.energy_scale / (length or 1.0) * step)


def _in_each(jacobians: list[Jacobian], work: Callable[[Jacobian, int], Output]) -> list[Output]:
    """The work of each lane, on a thread of its own."""
    return jacobians[0].pool.map(lambda lane: work(jacobians[lane], lane), range(len(jacobians)))


class Batch:
    """Solves the kets and then the bras of several points of a route, each in its own lane of the passes.

    The `guesses` are [lane, point or bra, cluster]. It needs one-flip clusters.
    """

    def __init__(self, newton: Newton, route: Route, guesses: Vector) -> None:
        self._newton, self._equations, self._guesses = newton, newton.equations, guesses
        self._family = newton.equations.family
        self._points = list(guesses[:, 0])
        self._bras: _LaneBras | None = None
        self._weights = self._equations.in_lanes([route.weights(position) for position in guesses[:, 0, 0]])
        self._evaluate()

    def solutions(self) -> Vector:
        """The kets and bras as far as they have come, laid out like the guesses."""
        bras = packed(self._family, self._bras.values.T[: len(self._points)]) if self._bras else None
        return np.stack([self._points, self._guesses[:, 1] if bras is None else bras], axis=1)

    def solve(self, keep: _Keep) -> list[Root | None]:
        """The root of each lane whose ket and bra converge. `keep` is called now and then."""
        converged = self._solve_kets(keep)
        return self._solve_bras(converged, keep) if any(converged) else [None] * len(converged)

    def _solve_kets(self, keep: _Keep) -> list[bool]:
        starts, jacobians = self._points, self._jacobians()
        kets = [Anderson(jacobian.residual, _KET_TOLERANCE) for jacobian in jacobians]

        def examine() -> list[Vector]:
            self._points = _in_each(
                jacobians, lambda each, lane: starts[lane] + each.precondition(kets[lane].y)
            )
            self._evaluate()
            return _in_each(jacobians, lambda each, lane: each.scaled_linked(self._linked[:, lane]))

        _accelerate(self._newton, kets, examine, keep)
        return [ket.has_converged for ket in kets]

    def _solve_bras(self, wanted: Sequence[bool], keep: _Keep) -> list[Root | None]:
        family, jacobians = self._family, self._jacobians()
        starts = self._equations.in_lanes(
            _in_each(jacobians, lambda each, lane: each.admissible(unpacked(family, self._guesses[lane, 1])))
        )
        starts[0] = 1.0
        self._bras = bras = _LaneBras(self._equations, self._at, jacobians, starts)
        systems = [
            Anderson(x if is_wanted else np.nan * x, TOLERANCE)
            for x, is_wanted in zip(bras.residuals, wanted, strict=True)
        ]

        def examine() -> list[Vector]:
            bras.move_to([system.y for system in systems])
            return bras.residuals

        _accelerate(self._newton, systems, examine, keep)
        converged = np.array([system.has_converged for system in systems])
        converged &= bras.true_norms() <= _ACCEPTED
        lanes = zip(self._points, jacobians, converged, strict=True)
        return [Root(point, jacobian.at, jacobian) if done else None for point, jacobian, done in lanes]

    def _evaluate(self) -> None:
        amplitudes = self._equations.in_lanes([unpacked(self._family, point) for point in self._points])
        self._at = self._equations.evaluate(self._equations.ket(amplitudes), self._weights)
        self._linked = self._equations.linked(self._at)

    def _jacobians(self) -> list[Jacobian]:
        at = self._at
        arrays = self._linked, at.ket.t, at.ket.c, at.ket.inverse, at.weights, at.rows, at.contacts

        def of_lane(lane: int) -> Jacobian:
            linked, t, c, inverse, *rest = (array[:, lane].copy() for array in arrays)
            return Jacobian(self._equations, Evaluation(Ket(t, c, inverse), *rest), linked)

        return self._equations.series.pool.map(of_lane, range(len(self._points)))
