"""The linked equations near one point, scaled and preconditioned for the linear solver."""

from functools import cached_property

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.shortcuts import Shortcut
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.preconditioner import solve_triangular
from ccmengine.solver.subspace import amplitude_metric, packed, retained, symmetrised, unpacked

_DIFFERENCE_STEP = 1e-6
_MODERATE = 10.0  # beyond amplitudes of this size, rounding in the residual could swamp a difference


class Jacobian:
    """Scaled vectors are pure numbers, whatever the spin, the couplings' unit or the amplitudes' size.

    Scaled vectors and changes of the amplitudes are packed as real ones. Rows and seeds are not.
    """

    def __init__(self, equations: Equations, at: Evaluation) -> None:
        self._equations, self.at, self.family = equations, at, equations.family
        self.pool = equations.series.pool
        ket, norms = at.ket, equations.family.norms
        energies = np.abs(at.contacts)
        energies[0] = 0.0
        self._diagonal = np.maximum(energies, 0.02 * energies.max() or np.abs(at.weights).max() or 1.0)
        self.row_scale = norms / (1 + norms * np.abs(ket.t)) / self._diagonal

    @property
    def energy_scale(self) -> float:
        """The size of a gradient: a small cluster's energy, for each site of the cell."""
        return float(self._diagonal[:2][-1]) * len(
            set(self.family.problem.owners) or self.family.problem.two_s
        )

    @cached_property
    def _linked(self) -> Vector:
        """r with 0 in entry 0. Its one-flip rows do not vanish at a root that has no such amplitudes."""
        linked = symmetrised(self.family, self._equations.linked(self.at))
        linked[0] = 0.0
        return linked

    @cached_property
    def residual(self) -> Vector:
        """Scaled, with 0 in entry 0."""
        return self.scaled_linked(self._linked)

    @cached_property
    def _is_far_from_root(self) -> bool:
        return bool(np.linalg.norm(self.row_scale * self._linked) > 1e-5 / np.abs(self.at.ket.c).max() ** 2)

    def scaled(self, rows: Vector) -> Vector:
        return self.scaled_linked(self._equations.series.times(rows, self.at.ket.inverse))

    def scaled_linked(self, linked: Vector) -> Vector:
        """A linked residual, of this point or of one nearby, in this one's scale."""
        return self._as_unknowns(self.row_scale * linked)

    def precondition(self, scaled: Vector) -> Vector:
        """A change of the amplitudes that moves the scaled residual by roughly this much."""
        change = retained(self.family, unpacked(self.family, scaled) / self.row_scale)
        solve_triangular(self._equations.linear_terms, self.at.weights, self._diagonal, False, change)
        return self._as_unknowns(change)

    def apply(self, change: Vector, dweights: Vector | float = 0.0) -> Vector:
        """The change of the scaled residual: dr = exp(-S) * dR - dt * r."""
        dt = unpacked(self.family, change)
        rows = self.scaled(self._equations.tangent(self.at, dt, dweights))
        if self._is_far_from_root or not self.family.problem.singles:
            rows -= self.scaled_linked(self._equations.series.times(self._linked, dt))
        return rows

    @cached_property
    def gains_from_differences(self) -> bool:
        is_moderate = (self.family.norms * np.abs(self.at.ket.c)).max() < _MODERATE
        return bool(is_moderate and self._equations.gains_from(Shortcut.DIFFERENCES))

    def difference(self, change: Vector, dweights: Vector, weights_size: float) -> Vector:
        """What `apply` gives, to about 1e-6. `weights_size` is that of `dweights`, as a share of H."""
        size = np.hypot(np.linalg.norm(self._metric * change), weights_size)
        step, equations = _DIFFERENCE_STEP / (size or 1.0), self._equations
        ket = equations.ket(self.at.ket.t + step * unpacked(self.family, change))
        linked = equations.linked(equations.evaluate(ket, self.at.weights + step * dweights))
        return (self.scaled_linked(linked) - self.residual) / step

    @cached_property
    def _metric(self) -> Vector:
        return amplitude_metric(self.family, packed(self.family, self.at.ket.t))

    def outside(self, scaled: Vector) -> Vector:
        """The part that belongs to no unknown."""
        return scaled - self._as_unknowns(unpacked(self.family, scaled).copy())

    def seeds(self, scaled: Vector) -> Vector:
        """The transpose of `scaled`."""
        return self._seeds_of(self.row_scale * unpacked(self.family, scaled))

    def multipliers(self, scaled: Vector) -> Vector:
        """The transpose of `scaled_linked`."""
        return retained(self.family, self.row_scale * unpacked(self.family, scaled), transposed=True)

    def admissible(self, seeds: Vector) -> Vector:
        """The part of a guess of the bra that `seeds` can give."""
        if self.family.problem.singles:
            return retained(self.family, seeds.copy(), transposed=True)
        return self._seeds_of(self._equations.series.times_transposed(seeds, self.at.ket.c))

    def gradient(self, seeds: Vector, adjoint: Vector | None = None) -> Vector:
        """The `linked_gradient`, followed by the transpose of `precondition`."""
        return self.preconditioned(self.linked_gradient(seeds, adjoint))

    def linked_gradient(self, seeds: Vector, adjoint: Vector | None = None) -> Vector:
        """The gradient of the linked equations that `seeds` sum. It takes a pass, unless their `adjoint` is given."""
        series = self._equations.series
        gradient = self._equations.adjoint(self.at, seeds) if adjoint is None else adjoint
        if not self.family.problem.singles:
            gradient -= series.times_transposed(series.times_transposed(seeds, self.at.ket.c), self._linked)
        return gradient

    def preconditioned(self, gradient: Vector) -> Vector:
        """The transpose of `precondition`."""
        gradient = retained(self.family, gradient, transposed=True)
        solve_triangular(self._equations.linear_terms, self.at.weights, self._diagonal, True, gradient)
        return packed(self.family, retained(self.family, gradient, transposed=True) / self.row_scale)

    def _seeds_of(self, multipliers: Vector) -> Vector:
        kept = retained(self.family, multipliers, transposed=True)
        return self._equations.series.times_transposed(kept, self.at.ket.inverse)

    def _as_unknowns(self, vector: Vector) -> Vector:
        return packed(self.family, retained(self.family, vector))
