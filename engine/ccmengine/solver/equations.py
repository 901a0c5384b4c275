"""The ket equations of one operator on one family, and their derivatives.

R_I = (H c)_I - E c_I is row I of (H - E) exp(S). The paper's equations are the linked r = exp(-S) * R.
Entry 0 of R and r holds E per cell.

Vectors and weights may be complex. The equations are holomorphic, so nothing is conjugated.
All but those of `tangent` may also be [entry, lane], for several points in one pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccmengine.clusters.family import Family
from ccmengine.clusters.series import Series
from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Operator
from ccmengine.core.shortcuts import is_long_tape
from ccmengine.kernels.numbers import aligned_empty, single_precision
from ccmengine.solver.preconditioner import Triangle, linear_terms, triangle_of
from ccmengine.tape.blocks import Loop, block_count
from ccmengine.tape.maker import Progress, Tape, TapeMaker
from ccmengine.tape.operators import Tables, tabulate
from ccmengine.tape.spectators import contact_table


@dataclass(frozen=True)
class Ket:
    """Coefficients of S, exp(S) and exp(-S). All three have 1 in entry 0."""

    t: Vector
    c: Vector
    inverse: Vector


@dataclass(frozen=True)
class Evaluation:
    """The equations at one ket, for one set of weights."""

    ket: Ket
    weights: Vector
    rows: Vector  # R
    contacts: Vector  # the factor of c_I in row I that comes from terms linked to no flip


class Equations:
    """The passes over one operator's tape, with the terms and series that the tape leaves out."""

    def __init__(self, family: Family, series: Series, tables: Tables, tape: Tape) -> None:
        self.family, self.series, self.tape = family, series, tape
        self._pool, self._per_copy = series.pool, 1 / family.copies
        self.lanes = 1  # how many points a pass may carry
        self.passes, self._moves = 0, tables.moves
        self._contacts = contact_table(family.grid, family.clusters, tables.moves, series.pool)
        self._contacts[0] = tables.vacuum
        columns, moves = tables.moves.columns, tables.moves.moves
        self._column_parts = columns["part"]
        self._is_ising = (moves["stop"] == moves["lowered"])[columns["move"]]

    @property
    def has_long_tape(self) -> bool:
        return is_long_tape(self.tape.size.terms)

    @cached_property
    def linear_terms(self) -> Triangle:
        return triangle_of(linear_terms(self.family, self._moves, self.series.pool), self.family.size)

    def in_lanes(self, vectors: Sequence[Vector]) -> Vector:
        """The vectors side by side. Spare lanes repeat the last, so that kernels are compiled for one width only."""
        result = aligned_empty((len(vectors[0]), self.lanes), np.result_type(*vectors))

        def fill(rows: slice) -> None:
            for lane in range(self.lanes):
                result[rows, lane] = vectors[min(lane, len(vectors) - 1)][rows]

        self._pool.by_rows(result, fill)
        return result

    def ket(self, amplitudes: Vector) -> Ket:
        t = self._converted(amplitudes, amplitudes.dtype)
        t[0] = 1.0
        return Ket(t, *self.series.exponentials(t))

    def ising_energies(self, weights: Vector) -> Vector:
        """What the flips of each cluster but the empty one cost in the diagonal part of the operator."""
        return self._contacts[1:] @ (weights.real[self._column_parts] * self._is_ising)

    def sources(self, weights: Vector) -> Vector:
        """R at zero amplitudes: what the operator creates from the model state."""
        model_state = np.zeros(self.family.size)
        model_state[0] = 1.0
        return self.evaluate(Ket(model_state, model_state, model_state), weights).rows

    def evaluate(self, ket: Ket, weights: Vector) -> Evaluation:
        return self._evaluation(ket, weights, self._run("forward", weights, ket.t, ket.c))

    def linked(self, at: Evaluation) -> Vector:
        """The paper's residual r."""
        residual = self.series.times(at.rows, at.ket.inverse)
        residual[0] = at.rows[0]
        return residual

    def tangent(self, at: Evaluation, dt: Vector, dweights: Vector | float = 0.0) -> Vector:
        """The change of R for a change of the amplitudes, with dt[0] = 0, and of the weights."""
        ket, dc = at.ket, self.series.times(dt, at.ket.c)
        found = self._run("tangent", _dual(at.weights, dweights), _dual(ket.t, dt), _dual(ket.c, dc))
        return self._evaluation(ket, at.weights, found).rows + at.contacts * dc

    def adjoint(self, at: Evaluation, seeds: Vector, *, rough: bool = False) -> Vector:
        """The gradient of seeds . R with respect to the amplitudes. A rough one takes single precision."""
        ket = at.ket
        along = self._run("adjoint", at.weights, ket.t, ket.c, self._row_seeds(ket, seeds), rough=rough)
        return self._gradient(at, seeds, *np.split(along, 2))

    def evaluate_with_adjoint(
        self, ket: Ket, weights: Vector, seeds: Vector
    ) -> tuple[Evaluation, Vector, Vector]:
        """`evaluate`, `adjoint` and the gradient in the weights, for little more than the adjoint's pass."""
        found = self._run("both", weights, ket.t, ket.c, self._row_seeds(ket, seeds))
        size = self.family.size
        along_t, rows, along_weights, along_c = np.split(found, [size, -size - len(weights), -size])
        at = self._evaluation(ket, weights, rows)
        return at, self._gradient(at, seeds, along_t, along_c), along_weights

    def _row_seeds(self, ket: Ket, seeds: Vector) -> Vector:
        """The transpose of `_evaluation`."""
        size, kind = self.family.size, np.result_type(seeds, ket.c)
        result = aligned_empty((size + self._contacts.shape[1] + 1, *seeds.shape[1:]), kind)

        def fill(rows: slice) -> Vector:
            np.multiply(seeds[rows].T, self._per_copy[rows], out=result[rows].T)
            return self._contacts[rows].T @ (seeds[rows] * ket.c[rows])

        result[size:-1], result[-1] = sum(self._pool.by_rows(seeds, fill)), 0.0
        return result

    def _gradient(self, at: Evaluation, seeds: Vector, along_t: Vector, along_c: Vector) -> Vector:
        """Join the tape's gradients in t and in c into one in t, by the chain rule through exp(S)."""
        whole = np.empty(seeds.shape, np.result_type(along_c, seeds))
        self._pool.by_rows(
            whole, lambda rows: np.add(along_c[rows], seeds[rows] * at.contacts[rows], whole[rows])
        )
        gradient = self.series.times_transposed(whole, at.ket.c)
        self._pool.by_rows(whole, lambda rows: np.add(gradient[rows], along_t[rows], gradient[rows]))
        gradient[0] = 0.0
        return gradient

    def _evaluation(self, ket: Ket, weights: Vector, found: Vector) -> Evaluation:
        """Complete the rows. The tape has `found` the part that is linked to a flip, and then each column's W_0."""
        result, contacts = (aligned_empty(ket.c.shape, found.dtype) for _ in range(2))

        def fill(rows: slice) -> None:
            np.matmul(self._contacts[rows], found[self.family.size : -1], out=contacts[rows])
            np.multiply(found[rows].T, self._per_copy[rows], out=result[rows].T)
            result[rows] += contacts[rows] * ket.c[rows]

        self._pool.by_rows(result, fill)
        return Evaluation(ket, weights, result, contacts)

    def _run(self, loop: Loop, *arrays: Vector, rough: bool = False) -> Vector:
        self.passes += 1
        kind = np.result_type(float, *arrays)
        kind = single_precision(kind) if rough else kind
        fitting = (
            x if x.dtype == kind and x.flags.c_contiguous else self._converted(x, kind) for x in arrays
        )
        return self.tape.run(loop, *fitting)

    def _converted(self, array: Vector, kind: np.dtype) -> Vector:
        """A copy in this type of number."""
        result = aligned_empty(array.shape, kind)
        self._pool.by_rows(array, lambda rows: np.copyto(result[rows], array[rows]))
        return result


def _dual(value: Vector, change: Vector | float) -> Vector:
    return np.stack(np.broadcast_arrays(value, change), axis=1)


def make_equations(
    family: Family, series: Series, parts: Sequence[Operator], tapes: TapeMaker, progress: Progress
) -> Equations:
    """The equations of the sum of `parts`, each with a weight to be given later."""
    tables = tabulate(family.problem, family.grid, parts, family.most_flips)
    count = block_count(family, tables, len(series.splits.pairs), tapes.pool.size)
    return Equations(family, series, tables, tapes.tape(family, tables, count, progress))
