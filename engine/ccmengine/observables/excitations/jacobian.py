"""The Jacobian of the linked equations, whose eigenvalues on Bloch waves are the excitation energies at k."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccmengine.clusters.bloch import BlochFamily, BlochSeries, lane_widths
from ccmengine.core.arrays import Indices, Vector
from ccmengine.kernels.numbers import single_precision
from ccmengine.kernels.threads import ThreadPool
from ccmengine.observables.excitations.davidson import point_key, positive_diagonal, shifted
from ccmengine.solver.equations import Equations, Evaluation
from ccmengine.solver.preconditioner import linear_terms, solve_triangular, triangle_of
from ccmengine.solver.subspace import symmetrised
from ccmengine.tape.bloch import BlochTape
from ccmengine.tape.operators import Tables
from ccmengine.tape.spectators import contact_table

_CONTACTS_PER_PIECE = 20_000  # clusters
_DOUBLE_LANES = lane_widths(np.dtype(float), 0)[0]


class BlochEquations:
    """What one branch needs at every point and momentum. `positions` are the sites', in lattice vectors."""

    def __init__(self, family: BlochFamily, tables: Tables, positions: Vector, pool: ThreadPool) -> None:
        self.family, self.series, self._tables = family, BlochSeries(family, pool), tables
        self._pool = pool
        self.singles = np.flatnonzero(family.flip_counts[family.varying] == 1)
        self.flips = family.flip_counts[family.varying]
        self.on_one_site = np.diff(family.clusters.start)[family.varying] == 1
        self.norms, self.centres = family.norms[family.varying], _centres(family, positions)
        terms = linear_terms(family, tables.moves, pool)
        terms = terms[family.numbers[terms["column"]] < len(family.varying)]
        # The preconditioner takes each part in each cell as a part of its own.
        parts = int(terms["part"].max(initial=0)) + 1
        labels, numbers = np.unique((terms["row"] >> 32) * parts + terms["part"], return_inverse=True)
        self._anchors, self._parts = np.divmod(labels, parts)
        terms["part"] = numbers
        for name in ("row", "column"):
            terms[name] = family.numbers[terms[name].astype(np.uint32)]
        self.linear_terms = triangle_of(terms, len(family.varying))

    def linear_weights(self, weights: Vector, phases: Vector) -> Vector:
        return weights[self._parts] * np.exp(-1j * (self.family.grid.place[self._anchors, 1:] @ phases))

    def contacts(self, vacuum_moments: Vector) -> Vector:
        """The diagonal of the Jacobian on the varying clusters, from each column's value in the model state's row."""
        grid, clusters, moves = self.family.grid, self.family.clusters, self._tables.moves

        def within(span: tuple[int, int]) -> Vector:  # the whole table could be large
            some = clusters._replace(start=clusters.start[span[0] : span[1] + 1])
            return contact_table(grid, some, moves, self._pool) @ vacuum_moments

        spans = self._pool.ranges(0, self.family.size, _CONTACTS_PER_PIECE)
        return np.concatenate(self._pool.map(within, spans))[self.family.varying]


def _centres(family: BlochFamily, positions: Vector) -> Vector:
    """The mean position of each varying cluster's flips, from the centre of inversion if there is one."""
    if family.inversion:
        bases, cells = (np.array(each) for each in zip(*family.inversion.images, strict=True))
        positions = (positions - positions[bases] - cells) / 2
    place, flips = family.grid.place[family.clusters.sites], family.clusters.flips
    sums = [family.total(flips * (place[:, 1 + axis] + positions[place[:, 0], axis])) for axis in range(3)]
    return np.column_stack(sums)[family.varying] / family.flip_counts[family.varying, None]


class Linearisation:
    """The equations of one branch, linearised about one ground state."""

    def __init__(self, equations: BlochEquations, tape: BlochTape, ground: Equations, at: Evaluation) -> None:
        self.equations, self._tape, family, ket = equations, tape, equations.family, at.ket
        self.weights = at.weights.astype(kind := np.result_type(at.weights, ket.t))
        self._t, self._c, self._inverse = (
            family.spread_values(each.astype(kind)) for each in (ket.t, ket.c, ket.inverse)
        )
        rows = ground.tape.run("forward", self.weights, ket.t.astype(kind), ket.c.astype(kind))
        contacts = equations.contacts(rows[ground.family.size : -1])
        self.diagonal = positive_diagonal(contacts)
        fewest = equations.flips[0]
        self.flip_cost = float(self.diagonal[equations.flips == fewest].max() / fewest)  # of the dearest
        self._contacts = contacts if family.rules.max_charge else np.zeros(1)  # or else they are on the tape
        self._residual: Vector | None = None
        if not ground.family.problem.singles and (ground.family.flip_counts == 1).any():
            linked = symmetrised(ground.family, ground.linked(at)) * (ground.family.flip_counts == 1)
            self._residual = family.spread_values(linked.astype(kind))

    @cached_property
    def rough(self) -> "Linearisation":
        """The same in single precision, in which a pass carries twice as many vectors."""
        twin = copy(self)
        twin.weights, twin._contacts = _single(self.weights), _single(self._contacts)
        twin._t, twin._c, twin._inverse = map(_single, (self._t, self._c, self._inverse))
        twin._residual = None if self._residual is None else _single(self._residual)
        return twin

    def tangent(self, phases: Vector, dt: Vector) -> Vector:
        """The Jacobian times amplitudes, each row at its own phases: dr = exp(-S) * dR - dt * r."""
        times = self.equations.series.times
        dc = times(phases, dt, self._c)
        (rows,) = self._tape.run(
            "tangent", self.weights, self._t, self._c, phases, np.array([dt, dc], dc.dtype)
        )
        linked = times(phases, rows + self._contacts * dc, self._inverse)
        return linked if self._residual is None else linked - times(phases, dt, self._residual)

    def adjoint(self, phases: Vector, seeds: Vector) -> Vector:
        def back(vectors: Vector, series: Vector) -> Vector:
            return self.equations.series.times(phases, vectors, series, transposed=True)

        rows = back(seeds, self._inverse)
        along_t, along_c = self._tape.run("adjoint", self.weights, self._t, self._c, phases, rows[None])
        gradient = along_t + back(along_c + self._contacts * rows, self._c)
        return gradient if self._residual is None else gradient - back(seeds, self._residual)


def _single(array: Vector) -> Vector:
    return array.astype(single_precision(array.dtype))


@dataclass
class BlochMatrix:
    """The Jacobian at one momentum, or its transpose, in coordinates that suit an eigenvalue search.

    They are balanced by the clusters' norms. Their phases refer to the clusters' centres, so that a state changes
    slowly with k. With an inversion, a cluster and its image have conjugate amplitudes, and are mixed to real ones.
    """

    about: Linearisation
    phases: Vector
    on_pass: Callable[[], None]
    is_transposed: bool = False
    is_rough: bool = False  # whether it is applied in single precision wherever that saves a pass

    def __post_init__(self) -> None:
        equations, sign = self.about.equations, -1 if self.is_transposed else 1
        self.size, self.is_real = len(equations.norms), equations.family.inversion is not None
        self.key = point_key(self.about.weights, self.phases)
        self._gauge = np.exp(sign * 1j * (equations.centres @ self.phases)) / equations.norms**sign
        self._inverse_gauge = 1 / self._gauge
        self._opposite, self._mix = equations.family.images.targets[-1], (1 + sign * 1j) / 2
        self._linear_weights = equations.linear_weights(self.about.weights, self.phases)

    @cached_property
    def transposed(self) -> "BlochMatrix":
        return replace(self, is_transposed=not self.is_transposed)

    def amplitudes(self, vectors: Vector) -> Vector:
        """From these coordinates to the amplitudes of the clusters in cell 0."""
        if self.is_real:
            vectors = self._mix * vectors + self._mix.conjugate() * vectors.take(self._opposite, -1)
        return self._gauge * vectors

    def apply(self, vectors: Vector) -> Vector:
        return apply_together([(self, vectors)])[0]

    def precondition(self, vector: Vector, shift: float) -> Vector:
        change, diagonal = self.amplitudes(vector), shifted(self.about.diagonal, shift)
        terms = self.about.equations.linear_terms
        solve_triangular(terms, self._linear_weights, diagonal, self.is_transposed, change)
        return self.coordinates(change)

    def coordinates(self, amplitudes: Vector) -> Vector:
        vectors = amplitudes * self._inverse_gauge
        if not self.is_real:
            return vectors
        # This undoes the mixing in `amplitudes`, and works out only the real part.
        real, imaginary = self._mix.real * vectors.real, self._mix.imag * vectors.imag
        return real + imaginary + (real - imaginary).take(self._opposite, -1)


def apply_together(products: Sequence[tuple[BlochMatrix, Vector]]) -> list[Vector]:
    """Each matrix times its vectors. The matrices differ only in their momenta."""
    first, counts = products[0][0], [len(vectors) for _, vectors in products]
    lanes = sum(counts) * len(first.about.equations.family.operations)
    about = first.about.rough if first.is_rough and lanes > _DOUBLE_LANES else first.about
    linear = about.adjoint if first.is_transposed else about.tangent
    first.on_pass()
    phases = np.repeat([matrix.phases for matrix, _ in products], counts, axis=0)
    images = linear(phases, np.vstack([matrix.amplitudes(vectors) for matrix, vectors in products]))
    apart = np.split(images, np.cumsum(counts)[:-1])
    return [matrix.coordinates(own) for (matrix, _), own in zip(products, apart, strict=True)]


class SymmetricMatrix:
    """The Jacobian of one branch at zero momentum, on the far fewer symmetric clusters. The gap needs no more.

    `equations` are those of H on the branch's family, and `amplitudes` the ground state's on that family.
    """

    def __init__(
        self,
        equations: Equations,
        is_excited: Indices,
        amplitudes: Vector,
        weights: Vector,
        has_singles: bool,
        on_pass: Callable[[], None],
    ) -> None:
        family, at = equations.family, equations.evaluate(equations.ket(amplitudes), weights)
        self._equations, self._at, self._on_pass = equations, at, on_pass
        self._excited = excited = np.flatnonzero(is_excited)
        self.size, self.is_real = len(excited), not family.problem.is_complex
        self.diagonal = positive_diagonal(at.contacts[excited])
        self._residual = None if has_singles else equations.linked(at)
        # In this scale the Jacobian is well balanced.
        self._scale = (family.norms * np.sqrt(family.copies))[excited]

    def apply(self, vectors: Vector) -> Vector:
        return np.array([self._tangent(self._amplitudes(x)) for x in vectors]).reshape(vectors.shape)

    def precondition(self, vector: Vector, shift: float) -> Vector:
        change = self._amplitudes(vector)
        diagonal = np.ones(len(change))
        diagonal[self._excited] = shifted(self.diagonal, shift)
        solve_triangular(self._equations.linear_terms, self._at.weights, diagonal, False, change)
        return change[self._excited] * self._scale

    def _amplitudes(self, vector: Vector) -> Vector:
        dt = np.zeros(self._equations.family.size, float if self.is_real else complex)
        dt[self._excited] = vector / self._scale
        return dt

    def _tangent(self, dt: Vector) -> Vector:
        equations = self._equations
        self._on_pass()
        rows = equations.series.times(equations.tangent(self._at, dt), self._at.ket.inverse)
        if self._residual is not None:
            rows -= equations.series.times(self._residual, dt)
        return rows[self._excited] * self._scale
