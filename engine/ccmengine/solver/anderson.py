"""Anderson's acceleration of y -> y - f(y), which finds kets and bras from good guesses.

Close to a root it needs about as many values of f as GMRES needs products for one Newton step, and no derivative.
`accelerate` is the one loop. Its lanes are the kets or the bras of a batch, or the `KetAndBra` of a single point.
It knows nothing of branches, so its callers check where it ends, and fall back on Newton's method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.solver.checkpoint import SaveTimer
from ccmengine.solver.equations import Equations
from ccmengine.solver.jacobian import Jacobian
from ccmengine.solver.ket_and_bra import TOLERANCE, Newton, Root
from ccmengine.solver.routes import Parameters, weights_at
from ccmengine.solver.subspace import retained, unpacked

_DEPTH = 20  # changes that are remembered, each as two vectors in single precision
_RANK_CUTOFF = 1e-6  # for their overlaps, a little above the rounding of single precision
_RITZ_CUTOFF = 1e-3  # a direction that the steps hardly span would magnify the curvature of f
_PATIENCE = 8  # iterations in which the residual must halve, or the system is left to Newton
_WORST_RISE = 10.0  # of the residual above its lowest
# A move this many times the first residual shows a nearly singular Jacobian, and so maybe a second root close by.
_MAX_SENSITIVITY = 20.0


def accelerate(
    newton: Newton,
    lanes: Sequence["Anderson | KetAndBra"],
    examine: Callable[[], Sequence[Any]],
    keep: Callable[[], None],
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


class Anderson:
    """One system, from y = 0. `advance` moves y, and `observe` takes f there. Neither acts unless it `is_open`."""

    def __init__(self, residual: Vector, tolerance: float = TOLERANCE) -> None:
        self.y, self._residual, self._tolerance = np.zeros_like(residual), residual, tolerance
        self.norms = [float(np.linalg.norm(residual))]
        self._changes, self._moves = np.empty((2, _DEPTH, len(residual)), np.float32)
        self._overlaps, self._step = np.zeros((_DEPTH, _DEPTH)), self.y
        self.has_converged = self.norms[0] <= self._tolerance
        self.is_open = not self.has_converged and bool(np.isfinite(self.norms[0]))

    def advance(self) -> None:
        if not self.is_open:
            return
        count, norm = min(len(self.norms) - 1, _DEPTH), self.norms[-1]
        self._step = -self._residual
        if count:
            shares = self._changes[:count] @ (self._residual / norm).astype(np.float32)
            shares = np.linalg.lstsq(self._overlaps[:count, :count], shares, _RANK_CUTOFF)[0]
            self._step -= norm * (shares.astype(np.float32) @ self._moves[:count]).astype(float)
        self.y = self.y + self._step

    def observe(self, residual: Vector) -> None:
        if not self.is_open:
            return
        change, row = residual - self._residual, (len(self.norms) - 1) % _DEPTH
        length, count = float(np.linalg.norm(change)), min(len(self.norms), _DEPTH)
        self._residual, norm = residual, float(np.linalg.norm(residual))
        self.norms.append(norm)
        sensitivity = float(np.linalg.norm(self.y)) / self.norms[0]
        is_stalled = (
            len(self.norms) > _PATIENCE and min(self.norms[-_PATIENCE:]) > min(self.norms[:-_PATIENCE]) / 2
        )
        is_sound = length > 0 and norm < _WORST_RISE * min(self.norms) and sensitivity < _MAX_SENSITIVITY
        # As in Newton, a small residual that calls for a large move must be smaller still.
        self.has_converged = is_sound and norm * max(1.0, sensitivity / 4) <= self._tolerance
        self.is_open = is_sound and not (self.has_converged or is_stalled)
        if self.is_open:
            self._changes[row], self._moves[row] = change / length, (self._step - change) / length
            self._overlaps[row, :count] = self._overlaps[:count, row] = (
                self._changes[:count] @ self._changes[row]
            )

    @property
    def residual(self) -> float:
        return self.norms[-1]

    @property
    def has_improved(self) -> bool:
        return self.norms[-1] < self.norms[0]

    @property
    def softest(self) -> float:
        """The least real part of a Ritz value of the derivative of f, within the steps that are remembered."""
        count = len(self.norms) - (1 if self.is_open else 2)  # the step that ends the iteration is not kept
        changes = self._changes[: max(count, 0)]
        steps = changes + self._moves[: len(changes)]
        lengths, axes = np.linalg.eigh((steps @ steps.T).astype(float))
        kept = lengths > _RITZ_CUTOFF * lengths.max(initial=0)
        basis = axes[:, kept] / np.sqrt(lengths[kept])
        return float(np.linalg.eigvals(basis.T @ (steps @ changes.T) @ basis).real.min(initial=np.inf))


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
    along_amplitudes: (
        Vector  # the gradient of the sum of multipliers times r, which vanishes for the true bra
    )
    along_weights: Vector
    bra_residual: Vector  # the first of those, preconditioned and scaled


class KetAndBra:
    """The ket and the bra of one point, which share each pass. Each is a system, in the scale of the start."""

    def __init__(self, newton: Newton, guess: Guess) -> None:
        self._newton, self._softest_before = newton, np.inf
        self.now = _examine(newton.equations, guess)
        self._begin()

    def solve(self, keep: Callable[[], None]) -> None:
        def examine() -> list[Iterate]:
            return [_examine(self._newton.equations, self._moved([system.y for system in self._systems]))]

        accelerate(self._newton, [self], examine, keep)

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
        self._start, self._systems = self.now, [Anderson(residual) for residual in self._residuals()]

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
