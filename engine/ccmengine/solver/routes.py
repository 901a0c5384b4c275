"""Curves through the space of Hamiltonians along which a solution is tracked.

A Hamiltonian is a vector of weights: one for each part of the problem, then one for each of two pins. A pin is
a diagonal operator whose ground state is the model state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np

from ccmengine.arrays import Vector
from ccmengine.problem import Factor, Operator, Problem, Site, Term
from ccmengine.solver.equations import Equations

Parameters = Mapping[str, float]


def pinned_parts(problem: Problem) -> tuple[Operator, ...]:
    """The parts of H, an Ising coupling along the locale graph, and a field along the model state."""
    ising = tuple(Term(-1.0, (Factor(first, 0, 1), Factor(second, 0, 1))) for first, second in problem.locale)
    field = tuple(Term(1.0, (Factor(Site(basis, (0, 0, 0)), 0, 1),)) for basis in range(len(problem.two_s)))
    return (*(part.terms for part in problem.parts), ising, field)


def weights_at(problem: Problem, values: Parameters) -> Vector:
    return np.array([*(part.weight(values) for part in problem.parts), 0.0, 0.0])


def weights_slope(problem: Problem, values: Parameters, name: str) -> Vector:
    slopes = [
        sum(
            prod(values[other] for other in part.parameters[:index] + part.parameters[index + 1 :])
            for index, parameter in enumerate(part.parameters)
            if parameter == name
        )
        for part in problem.parts
    ]
    return np.array([*slopes, 0.0, 0.0])


class Route(Protocol):
    def weights(self, position: float) -> Vector: ...

    def slope(self, position: float) -> Vector:
        """The derivative of the weights."""

    def unit(self, position: float) -> float:
        """A distance over which the Hamiltonian changes by about its own size."""

    def describe(self, position: float) -> str: ...


@dataclass(frozen=True)
class ParameterRoute:
    """The position is the value of one parameter."""

    problem: Problem
    values: Parameters
    name: str
    sizes: Vector  # of the parts

    def weights(self, position: float) -> Vector:
        return weights_at(self.problem, {**self.values, self.name: position})

    def slope(self, position: float) -> Vector:
        return weights_slope(self.problem, {**self.values, self.name: position}, self.name)

    def unit(self, position: float) -> float:
        size, change = (float(self.sizes @ np.abs(w)) for w in (self.weights(position), self.slope(position)))
        return size / change if size and change else max(abs(position), 1.0)

    def describe(self, position: float) -> str:
        return f"{self.name} = {position:.6g}" if self.name else ""


@dataclass(frozen=True)
class IsingRoute:
    """From a pin at position 0 to the target at 1, in a straight line.

    If the pin is `stretch` times the derivative of H in a parameter, this is that parameter's route from infinity.
    """

    target: Vector
    pin: Vector
    name: str | None = None
    value: float = 0.0
    stretch: float = 0.0

    def weights(self, position: float) -> Vector:
        return position * self.target + (1 - position) * self.pin

    def slope(self, position: float) -> Vector:
        return self.target - self.pin

    def unit(self, position: float) -> float:
        return 1.0

    def parameter_value(self, position: float) -> float:
        return self.value + self.stretch * (1 - position) / position

    def describe(self, position: float) -> str:
        if self.name and position > 0:
            return f"{self.name} = {self.parameter_value(position):.6g}"
        return f"{position:.0%} of the way from the Ising limit"


def part_sizes(problem: Problem) -> Vector:
    def size(term: Term) -> float:
        spins = (
            problem.two_s[site.basis] ** (abs(shift) + power) / 2**power
            for site, shift, power in term.factors
        )
        return abs(term.coefficient) * prod(spins) if term.factors else 0.0

    return np.array([sum(map(size, operator)) for operator in pinned_parts(problem)], float)


def ising_direction(equations: Equations, values: Parameters, name: str) -> int:
    """+1 or -1 if the model state becomes exact as the parameter goes to that infinity, else 0."""
    problem = equations.family.problem
    parts = [part for part in problem.parts if name in part.parameters]
    if any(part.parameters.count(name) > 1 for part in parts):
        return 0
    if any(factor.shift for part in parts for term in part.terms for factor in term.factors):
        return 0
    energies = equations.ising_energies(weights_slope(problem, values, name))[1:]
    return next((sign for sign in (1, -1) if _all_positive(sign * energies)), 0)


def ising_route(equations: Equations, values: Parameters, preferred: str | None) -> IsingRoute:
    """Track a parameter from its Ising limit if the model has one. Otherwise, release a pin."""
    problem = equations.family.problem
    target = weights_at(problem, values)
    for name in sorted(values, key=lambda name: name != preferred):
        if sign := ising_direction(equations, values, name):
            pin = sign * weights_slope(problem, values, name)
            strength = _pin_strength(equations, target, pin)
            return IsingRoute(target, strength * pin, name, values[name], sign * strength)
    ising, field = np.eye(len(target))[-2:]
    # Ising bonds cannot hold a finite group of sites, which may turn over as a whole.
    pin = ising if _all_positive(equations.ising_energies(ising)[1:]) else field
    return IsingRoute(target, _pin_strength(equations, target, pin) * pin)


def _all_positive(energies: Vector) -> bool:
    return bool(len(energies) and energies.min() > 1e-9 * energies.max() > 0)


def _pin_strength(equations: Equations, target: Vector, pin: Vector) -> float:
    """Strong enough that the amplitudes grow about evenly along the route."""
    pinned = equations.ising_energies(pin)[1:]
    if not len(pinned):
        return 1.0
    pull = np.abs(equations.sources(target)[1:]) * equations.family.norms[1:] / pinned
    lead = int(np.argmax(pull))
    return float(max(2 * pull[lead], equations.ising_energies(target)[1 + lead] / pinned[lead])) or 1.0
