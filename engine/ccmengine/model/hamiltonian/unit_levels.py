"""The levels of one unit: its model state, and a basis for the rest that shows as much symmetry as it can.

Vectors are on the products of the sites' states in their local frames. No result depends on the excited levels' basis.
Where the state moves with the parameters, all levels are carried along by the smallest rotation that takes it there.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from itertools import permutations
from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem
from ccmengine.model.expressions import value_of
from ccmengine.model.hamiltonian.algebra import pattern_matrix
from ccmengine.model.hamiltonian.frames import Frames
from ccmengine.model.hamiltonian.general_values import general_points
from ccmengine.model.lattice.cell_entries import cell_entries
from ccmengine.model.values import invalid

_EXACT = 1e-9
_DEGENERATE = 1e-8  # of the spread of the unit's energies
_COMPLEX_STEP = 1e-120
# Up to here the levels are states of definite energy, which suit the solver. Above, they are mixed as little as
# possible, which keeps the terms of H few.
_MOST_MIXED_LEVELS = 32

Values = Mapping[str, float]


class UnitLevels:
    """`problem` is H in the spins' local `frames`, and `number` counts the units from 0."""

    def __init__(self, frames: Frames, problem: Problem, number: int) -> None:
        model = frames.model
        self._model, self._weights, self._unit = model, problem.weights, model.units[number]
        self._key = f"unit.{number + 1}"
        self.spins = tuple(model.two_s[site.basis] for site in self._unit.sites)
        self.flips: Indices = np.indices([two_s + 1 for two_s in self.spins]).reshape(len(self.spins), -1)
        self.size = self.flips.shape[1]
        axes = frames.axes(model.parameters)[[site.basis for site in self._unit.sites]]
        self.to_laboratory = reduce(np.kron, map(_local_states, self.spins, axes))
        self._parts = self._inner_parts(problem, number)
        self._phase, self._space = 1 + 0j, np.eye(self.size)
        if self._unit.state is None:
            self._reference = self._lowest(model.parameters, "")
            self._space = _closure(self._reference, self._general_hamiltonians)
        else:
            self._reference = self._written(model.parameters)
        largest = self._reference[np.argmax(np.abs(self._reference) > 0.9 * np.abs(self._reference).max())]
        self._phase = abs(largest) / largest
        self._reference = _plain(self._phase * self._reference)
        self.states = np.array([self._reference, *map(self._state, general_points(model))])
        self.is_fixed = bool(np.abs(np.abs(self.states @ self._reference.conj()) - 1).max() < 1e-14)
        self.reference_basis = self._adapted_basis()

    def basis(self, values: Values) -> Vector:
        """The levels as columns, with the model state first."""
        if self.is_fixed:
            return self.reference_basis
        state, reference = self._state(values), self._reference
        both, overlap = state + reference, np.vdot(reference, state).real
        turn = 2 * _outer(state, reference) - _outer(both, both) / (1 + overlap)
        return self.reference_basis + turn @ self.reference_basis

    def basis_slope(self, values: Values, name: str) -> Vector:
        if self.is_fixed:
            return np.zeros_like(self.reference_basis)
        state, change, reference = self._state(values), self._state_slope(values, name), self._reference
        both, divisor = state + reference, 1 + np.vdot(reference, state).real
        turn = 2 * _outer(change, reference) - (_outer(change, both) + _outer(both, change)) / divisor
        turn += _outer(both, both) * np.vdot(reference, change).real / divisor**2
        return turn @ self.reference_basis

    def changes(self, counts: Indices) -> list[int] | None:
        """By how much each excited level changes a quantity that has these values on the product states.

        None unless the model state has one value of it.
        """
        if not self._are_eigenstates(np.diag(counts)):
            return None
        means = counts @ np.abs(self.reference_basis) ** 2
        return np.rint(means[1:] - means[0]).astype(int).tolist()

    @property
    def is_singlet(self) -> bool:
        return all(
            np.abs(self.states @ (self.to_laboratory.conj().T @ x @ self.to_laboratory).T).max() < _EXACT
            for x in self.total_spin
        )

    @cached_property
    def total_spin(self) -> Vector:
        """Its three components on the laboratory's product states."""
        places = range(len(self.spins))
        plus, z = (sum(pattern_matrix(self.spins, ((n, *x),)) for n in places) for x in ((1, 0), (0, 1)))
        return _cartesian(plus, z)

    def check_at(self, values: Values, where: str) -> None:
        """Refuse a point at which there is no state, or another one than is being followed."""
        if self._unit.state is not None:
            self._written(values, where)
        elif abs(np.vdot(self._lowest(values, where), self._state(values))) < 1 - 1e-6:
            problem = f"its lowest state{where} has another symmetry than at the model's own parameters"
            raise invalid(self._key, f"{problem}; {self._advice()}, or sweep the two ranges apart")

    def _inner_parts(self, problem: Problem, number: int) -> Vector:
        entries, parts = cell_entries(self._model), np.zeros((len(problem.parts), self.size, self.size))
        places = {site.basis: place for place, site in enumerate(self._unit.sites)}
        for matrix, part in zip(parts, problem.parts, strict=True):
            for coefficient, factors in part.terms:
                holders = {entries.holder(factor.site) for factor in factors}
                if len(holders) == 1 and holders.pop().basis == entries.of_units[number]:
                    pattern = tuple((places[site.basis], shift, power) for site, shift, power in factors)
                    matrix += coefficient * pattern_matrix(self.spins, pattern)
        return parts

    def _hamiltonian(self, values: Values) -> Vector:
        return _plain(np.tensordot(self._weights.at(values), self._parts, 1))

    @cached_property
    def _general_hamiltonians(self) -> list[Vector]:
        found = map(self._hamiltonian, (self._model.parameters, *general_points(self._model)))
        return [matrix / (np.abs(matrix).max() or 1.0) for matrix in found]

    def _lowest(self, values: Values, where: str) -> Vector:
        energies, states = np.linalg.eigh(self._hamiltonian(values))
        if (count := int((energies - energies[0] <= _DEGENERATE * np.ptp(energies)).sum())) > 1:
            problem = f"the terms of H within it have {count} lowest states{where}, so there is no default"
            raise invalid(self._key, f"{problem}; {self._advice(states[:, :count])}")
        return states[:, 0]

    def _advice(self, states: Vector | None = None) -> str:
        """With the one among some `states` that comes nearest to a product of high sz."""
        laboratory = self.to_laboratory @ (self._reference[:, None] if states is None else states)
        projector = laboratory @ laboratory.conj().T
        weights = np.diag(projector).real
        column = projector[:, np.flatnonzero(weights > 0.9 * weights.max())[-1]].real
        amplitudes = [
            f'"{spin_values_text(2 * self.flips[:, n] - self.spins)}" = {column[n] / np.abs(column).max():.6g}'
            for n in np.flatnonzero(np.abs(column) > 1e-6)[::-1]
        ]
        return f"write the one that you mean, as in state = {{ {', '.join(amplitudes)} }}"

    def _amplitudes(self, values: Mapping[str, Any], where: str = "") -> Vector:
        """The written state in the laboratory, of length 1. It is analytic in the values."""
        amplitudes = np.zeros([two_s + 1 for two_s in self.spins], complex)
        for spin_values, amplitude in self._unit.state or ():
            amplitudes[tuple(np.add(spin_values, self.spins) // 2)] = value_of(amplitude, values)
        if not (largest := np.abs(amplitudes.real).max()) > 0:
            raise invalid(f"{self._key}.state", f"every amplitude is zero{where}, so it is no state")
        scaled = amplitudes.ravel() / largest
        return scaled / np.sqrt(scaled @ scaled)

    def _written(self, values: Values, where: str = "") -> Vector:
        return self._phase * self.to_laboratory.conj().T @ self._amplitudes(values, where).real

    def _state(self, values: Values) -> Vector:
        values = {**self._model.parameters, **values}
        if self._unit.state is not None:
            return _plain(self._written(values))
        state = self._spectrum(values)[1][:, 0]
        overlap = np.vdot(state, self._reference)
        return _plain(state * overlap / abs(overlap) if overlap else state)

    def _spectrum(self, values: Values) -> tuple[Vector, Vector]:
        """Among the states of the reference's symmetry, so that general values do not lead to another."""
        energies, states = np.linalg.eigh(self._space.conj().T @ self._hamiltonian(values) @ self._space)
        return energies, self._space @ states

    def _state_slope(self, values: Values, name: str) -> Vector:
        values = {**self._model.parameters, **values}
        if self._unit.state is not None:
            stepped = self._amplitudes({**values, name: values.get(name, 0.0) + 1j * _COMPLEX_STEP})
            return self._phase * self.to_laboratory.conj().T @ stepped.imag / _COMPLEX_STEP
        (energies, states), state = self._spectrum(values), self._state(values)
        pull = (
            states[:, 1:].conj().T @ np.tensordot(self._weights.slope(values, name), self._parts, 1) @ state
        )
        change = states[:, 1:] @ (pull / (energies[0] - energies[1:]))
        # The phase is held by keeping the overlap with the reference real.
        return (
            change - 1j * state * np.vdot(self._reference, change).imag / np.vdot(self._reference, state).real
        )

    def _are_eigenstates(self, matrix: Vector) -> bool:
        """Whether the model state has one eigenvalue, at all values of the parameters."""
        value = np.vdot(self._reference, matrix @ self._reference)
        return bool(np.abs(self.states @ matrix.T - value * self.states).max() < _EXACT)

    def _adapted_basis(self) -> Vector:
        """Split the excited states by each quantum number that the model state has, and then by energy."""
        total, exchanges = self.flips.sum(axis=0), list(self._commuting_exchanges())
        orbits, reversal = np.arange(self.size), np.arange(self.size)[::-1]
        for images in (*exchanges, reversal):
            orbits = np.minimum(orbits, orbits[images])
        numbers = [np.diag(total), np.diag(total % 2), *np.eye(self.size)[np.array([*exchanges, reversal])]]
        splitting = [
            *filter(self._are_eigenstates, numbers),
            *self._general_hamiltonians[: 1 if self.size <= _MOST_MIXED_LEVELS else 0],
            np.diag(np.sqrt(orbits)),
            np.diag(np.sqrt(np.arange(self.size))),
        ]
        spaces = [np.linalg.eigh(_outer(self._reference, self._reference))[1][:, :-1]]
        for matrix in splitting:
            spaces = [part for space in spaces for part in _eigenspaces(matrix, space)]
        levels = np.hstack(spaces)
        leading = levels[np.argmax(np.abs(levels) > 1e-4, axis=0), np.arange(self.size - 1)]
        return _plain(np.column_stack([self._reference, levels * np.abs(leading) / leading]))

    def _commuting_exchanges(self) -> Iterator[Indices]:
        """Exchanges of sites that keep the unit's H and state, as permutations of the product states."""
        places, kept = np.arange(len(self.spins)), list[Indices]()
        for order in sorted(map(np.array, permutations(places)), key=lambda order: (order == places).sum()):
            if (order[order] == places).all() and (np.take(self.spins, order) == self.spins).all():
                images = np.ravel_multi_index(tuple(self.flips[order]), np.add(self.spins, 1))
                changes = (np.abs(x[np.ix_(images, images)] - x).max() for x in self._general_hamiltonians)
                commutes = all((images[other] == other[images]).all() for other in kept)
                if commutes and max(changes) < _EXACT and self._are_eigenstates(np.eye(self.size)[images]):
                    kept.append(images)
                    yield images


def spin_values_text(doubled: Any) -> str:
    """Like "1/2 -1/2", from twice each value of sz."""
    return " ".join(f"{x}/2" if x % 2 else str(x // 2) for x in map(int, doubled))


def _cartesian(plus: Any, z: Any) -> Vector:
    return np.array([(plus + plus.T) / 2, (plus - plus.T) / 2j, z])


def _local_states(two_s: int, axes: Vector) -> Vector:
    """A site's states of 0, 1, ... flips, as columns on the laboratory's states of ascending sz."""
    spin = _cartesian(*(pattern_matrix([two_s], ((0, *x),)) for x in ((1, 0), (0, 1))))
    x, y, z = np.tensordot(axes, spin, 1)
    states = np.linalg.eigh(z)[1]
    for flips in range(two_s):
        element = np.vdot(states[:, flips + 1], (x + 1j * y) @ states[:, flips])
        states[:, flips + 1] *= element / abs(element)
    return states


def _outer(first: Vector, second: Vector) -> Vector:
    return np.outer(first, second.conj())


def _plain(array: Vector) -> Vector:
    """Real, if it is so but for rounding."""
    return array.real if np.abs(array.imag).max() <= 1e-13 * np.abs(array).max() else array


def _closure(state: Vector, matrices: list[Vector]) -> Vector:
    """Orthonormal columns that span all that the matrices can make of a state."""
    space = state[:, None]
    while True:
        vectors, sizes, _ = np.linalg.svd(
            np.hstack([space, *(x @ space for x in matrices)]), full_matrices=False
        )
        if (count := int((sizes > _EXACT).sum())) == space.shape[1]:
            return space
        space = vectors[:, :count]


def _eigenspaces(matrix: Vector, space: Vector) -> list[Vector]:
    values, vectors = np.linalg.eigh(space.conj().T @ matrix @ space)
    return np.split(space @ vectors, np.flatnonzero(np.diff(values) > 1e-4) + 1, axis=1)
