"""Curves through the space of Hamiltonians along which a solution is tracked.

A Hamiltonian is a vector of weights: one for each part of the problem, then one for each of two pins. A pin is
a diagonal operator whose ground state is the model state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from math import prod

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Factor, Operator, Problem, Site, Term
from ccmengine.solver.equations import Equations
from ccmengine.solver.subspace import retained

Parameters = Mapping[str, float]

_NO_PINS = np.zeros(2)
_UNCHANGED = 1e-12
_PROBE = 1e-4  # of a route's scale: the step of a difference of slopes


def pinned_parts(problem: Problem) -> tuple[Operator, ...]:
    """The parts of H, an Ising coupling along the locale graph unless there are units, and a cost on every flip."""
    edges = () if problem.owners else problem.locale
    ising = tuple(Term(-1.0, (Factor(first, 0, 1), Factor(second, 0, 1))) for first, second in edges)
    flipping = (basis for basis, two_s in enumerate(problem.two_s) if two_s)
    field = tuple(Term(1.0, (Factor(Site(basis, (0, 0, 0)), 0, 1),)) for basis in flipping)
    return (*(part.terms for part in problem.parts), ising, field)


def weights_at(problem: Problem, values: Parameters) -> Vector:
    return np.concatenate([problem.weights.at(values), _NO_PINS])


def weights_slope(problem: Problem, values: Parameters, name: str) -> Vector:
    return np.concatenate([problem.weights.slope(values, name), _NO_PINS])


class ParameterRoute:
    """A straight line through the parameters: `origin + position * direction`."""

    def __init__(self, problem: Problem, origin: Parameters, direction: Parameters) -> None:
        self._problem, self._origin, self._direction = problem, origin, direction
        self._sizes = _part_sizes(problem)
        self._scale = (np.nan, np.nan)  # the last position asked for, and the answer

    @classmethod
    def along(cls, problem: Problem, values: Parameters, name: str | None) -> "ParameterRoute":
        """The route whose position is the value of one parameter. Without a name, it stays where it is."""
        return cls(problem, {**values, name: 0.0}, {name: 1.0}) if name else cls(problem, values, {})

    def values(self, position: float) -> Parameters:
        moved = {name: float(self._origin[name] + position * x) for name, x in self._direction.items()}
        return {**self._origin, **moved}

    def weights(self, position: float) -> Vector:
        return weights_at(self._problem, self.values(position))

    def slope(self, position: float) -> Vector:
        """The derivative of the weights."""
        values = self.values(position)
        slopes = (x * weights_slope(self._problem, values, name) for name, x in self._direction.items())
        return sum(slopes, np.zeros(len(self._sizes)))

    def scale(self, position: float) -> float:
        """A distance over which the Hamiltonian changes by about its own size."""
        if position != self._scale[0]:
            slope, fallback = self.slope(position), max(abs(position), 1.0)
            size, change = self.size(position), float(self._sizes @ np.abs(slope))
            # Where H is stationary in the parameter, as cos(x) is at 0, its curvature sets the scale.
            probe = _PROBE * min(size / change if size and change else np.inf, fallback)
            bend = np.nan_to_num(self._sizes @ np.abs(self.slope(position + probe) - slope)) / probe
            rate = float(np.hypot(change, np.sqrt(size) * np.sqrt(bend)))
            self._scale = position, size / rate if size and rate else fallback
        return self._scale[1]

    def size(self, position: float) -> float:
        """The size of H, per cell."""
        return float(self._sizes @ np.abs(self.weights(position)))

    def describe(self, position: float) -> str:
        values = self.values(position)
        return ", ".join(f"{name} = {values[name]:.6g}" for name in self._direction)


@dataclass(frozen=True)
class IsingRoute:
    """The route from a pin at position 0 to the target at 1, in a straight line.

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

    def scale(self, position: float) -> float:
        return 1.0

    def parameter_value(self, position: float) -> float:
        return self.value + self.stretch * (1 - position) / position

    def describe(self, position: float) -> str:
        if self.name and position > 0:
            return f"{self.name} = {self.parameter_value(position):.6g}"
        return f"{position:.0%} of the way from the Ising limit"


Route = ParameterRoute | IsingRoute  # a Hamiltonian for each position


def _part_sizes(problem: Problem) -> Vector:
    """A bound on each part and pin, per cell."""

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
    slope, sizes = weights_slope(problem, values, name), _part_sizes(problem)
    changes = sizes * np.abs(slope)
    moving = compress(problem.parts, changes > _UNCHANGED * changes.max())
    has_flips = any(factor.shift for part in moving for term in part.terms for factor in term.factors)
    if has_flips or not changes.any():
        return 0
    scale = ParameterRoute.along(problem, values, name).scale(values[name])
    for further in (-3.7, 0.61, 41.0):  # H must be linear in it
        other = weights_slope(problem, {**values, name: values[name] + further * scale}, name)
        if not sizes @ np.abs(other - slope) <= _UNCHANGED * changes.sum():
            return 0
    energies = equations.ising_energies(slope)
    return next((sign for sign in (1, -1) if _all_positive(sign * energies)), 0)


def ising_route(
    equations: Equations, values: Parameters, preferred: str | None, tracked: Equations | None = None
) -> IsingRoute:
    """The route to these values: a parameter's from its Ising limit if there is one, or else the release of a pin.

    Where other equations are `tracked` along the route of these, they set its pace.
    """
    problem, tracked = equations.family.problem, tracked or equations
    target = weights_at(problem, values)
    for name in sorted(values, key=lambda name: name != preferred):
        if sign := ising_direction(equations, values, name):
            pin = sign * weights_slope(problem, values, name)
            strength = _pin_strength(tracked, target, pin)
            return IsingRoute(target, strength * pin, name, values[name], sign * strength)
    ising, field = np.eye(len(target))[-2:]
    # Ising bonds cannot hold a finite group of sites, which may turn over as a whole.
    pin = ising if _all_positive(equations.ising_energies(ising)) else field
    return IsingRoute(target, _pin_strength(tracked, target, pin) * pin)


def _all_positive(energies: Vector) -> bool:
    return bool(len(energies) and energies.min() > 1e-9 * energies.max() > 0)


def _pin_strength(equations: Equations, target: Vector, pin: Vector) -> float:
    """The factor on a pin at which the amplitudes grow about evenly along the route."""
    pinned = equations.ising_energies(pin)
    if not len(pinned):
        return 1.0
    sources = retained(equations.family, equations.sources(target))
    pull = np.abs(sources[1:]) * equations.family.norms[1:] / pinned
    lead = int(np.argmax(pull))
    return float(max(2 * pull[lead], equations.ising_energies(target)[lead] / pinned[lead])) or 1.0
