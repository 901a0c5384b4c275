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

from ccmengine.clusters import Family, Series
from ccmengine.core.arrays import Records, Vector
from ccmengine.core.problem import Operator
from ccmengine.core.shortcuts import Shortcut
from ccmengine.kernels import single_precision
from ccmengine.solver.preconditioner import linear_terms
from ccmengine.tape import Loop, Progress, Tables, Tape, TapeMaker, block_count, contact_table, tabulate


@dataclass(frozen=True)
class Ket:
    """Coefficients of S, exp(S) and exp(-S). All three have 1 in entry 0."""

    t: Vector
    c: Vector
    inverse: Vector


@dataclass(frozen=True)
class Evaluation:
    ket: Ket
    weights: Vector
    rows: Vector  # R
    contacts: Vector  # the factor of c_I in row I that comes from terms linked to no flip


class Equations:
    def __init__(self, family: Family, series: Series, tables: Tables, tape: Tape) -> None:
        self.family, self.series, self.tape = family, series, tape
        self.lanes = 1  # how many points a pass may carry
        self.passes, self._moves = 0, tables.moves
        self._contacts = contact_table(family.grid, family.clusters, tables.moves, series.pool)
        self._contacts[0] = tables.vacuum
        columns, moves = tables.moves.columns, tables.moves.moves
        self._column_parts = columns["part"]
        self._is_ising = (moves["stop"] == moves["lowered"])[columns["move"]]

    def gains_from(self, shortcut: Shortcut) -> bool:
        return shortcut.pays(self.tape.size.terms)

    @cached_property
    def linear_terms(self) -> Records:
        return linear_terms(self.family, self._moves, self.series.pool)

    def in_lanes(self, vectors: Sequence[Vector]) -> Vector:
        """Spare lanes repeat the last, so that kernels are compiled for one width only."""
        return np.array([*vectors, *[vectors[-1]] * (self.lanes - len(vectors))]).T.copy()

    def ket(self, amplitudes: Vector) -> Ket:
        t = amplitudes.copy()
        t[0] = 1.0
        return Ket(t, *self.series.exponentials(t))

    def ising_energies(self, weights: Vector) -> Vector:
        """What each cluster's flips cost in the diagonal part of the operator. Entry 0 is the model state's value."""
        return self._contacts @ (weights[self._column_parts] * self._is_ising)

    def sources(self, weights: Vector) -> Vector:
        """R at zero amplitudes: what the operator creates from the model state."""
        model_state = np.zeros(self.family.size)
        model_state[0] = 1.0
        return self.evaluate(Ket(model_state, model_state, model_state), weights).rows

    def evaluate(self, ket: Ket, weights: Vector) -> Evaluation:
        return self._evaluation(ket, weights, self._run("forward", weights, ket.t, ket.c))

    def linked(self, at: Evaluation) -> Vector:
        residual = self.series.times(at.rows, at.ket.inverse)
        residual[0] = at.rows[0]
        return residual

    def tangent(self, at: Evaluation, dt: Vector, dweights: Vector | float = 0.0) -> Vector:
        """The change of R for a change of the amplitudes, with dt[0] = 0, and of the weights."""
        ket, dc = at.ket, self.series.times(dt, at.ket.c)
        linked, contacts = self._split(
            self._run("tangent", _dual(at.weights, dweights), _dual(ket.t, dt), _dual(ket.c, dc))
        )
        return linked + contacts * ket.c + at.contacts * dc

    def adjoint(self, at: Evaluation, seeds: Vector, *, rough: bool = False) -> Vector:
        """The gradient of seeds . R with respect to the amplitudes. A rough one takes single precision."""
        ket = at.ket
        along = self._run("adjoint", at.weights, ket.t, ket.c, self._row_seeds(ket, seeds), rough=rough)
        return self._gradient(at, seeds, along)

    def evaluate_with_adjoint(self, ket: Ket, weights: Vector, seeds: Vector) -> tuple[Evaluation, Vector]:
        """Both in one pass, which costs little more than the adjoint alone."""
        found = self._run("both", weights, ket.t, ket.c, self._row_seeds(ket, seeds))
        along, rows = np.split(found, [2 * self.family.size])
        at = self._evaluation(ket, weights, rows)
        return at, self._gradient(at, seeds, along)

    def _row_seeds(self, ket: Ket, seeds: Vector) -> Vector:
        return np.concatenate([self._per_copy(seeds), self._contacts.T @ (seeds * ket.c), 0 * seeds[:1]])

    def _gradient(self, at: Evaluation, seeds: Vector, along: Vector) -> Vector:
        along_t, along_c = np.split(along, 2)
        gradient = along_t + self.series.times_transposed(along_c + seeds * at.contacts, at.ket.c)
        gradient[0] = 0.0
        return gradient

    def _evaluation(self, ket: Ket, weights: Vector, rows: Vector) -> Evaluation:
        linked, contacts = self._split(rows)
        return Evaluation(ket, weights, linked + contacts * ket.c, contacts)

    def _split(self, rows: Vector) -> tuple[Vector, Vector]:
        """The tape's rows, as the part that is linked to a flip and the contacts."""
        size = self.family.size
        return self._per_copy(rows[:size]), self._contacts @ rows[size:-1]

    def _per_copy(self, vector: Vector) -> Vector:
        return (vector.T / self.family.copies).T

    def _run(self, loop: Loop, *arrays: Vector, rough: bool = False) -> Vector:
        self.passes += 1
        kind = np.result_type(float, *arrays)
        kind = single_precision(kind) if rough else kind
        return self.tape.run(loop, *(np.ascontiguousarray(array, kind) for array in arrays))


def _dual(value: Vector, change: Vector | float) -> Vector:
    return np.stack(np.broadcast_arrays(value, change), axis=1)


def make_equations(
    family: Family, series: Series, parts: Sequence[Operator], tapes: TapeMaker, progress: Progress
) -> Equations:
    """The equations of the sum of `parts`, each with a weight to be given later."""
    tables = tabulate(family.problem, family.grid, parts, family.most_flips)
    count = block_count(family, tables, len(series.splits.pairs), tapes.pool.size)
    return Equations(family, series, tables, tapes.tape(family, tables, count, progress))
