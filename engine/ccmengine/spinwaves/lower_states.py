"""The search for a product state below a given energy: in the cell, as a spiral of it, or in a larger cell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.hamiltonian.couplings import AXES
from ccmengine.model.hamiltonian.state import rotation
from ccmengine.model.lattice.momenta import momentum_at
from ccmengine.model.lattice.supercells import Supercell
from ccmengine.model.model import Model
from ccmengine.spinwaves.classical import ClassicalEnergy, classical_energy
from ccmengine.spinwaves.descent import descend, wave_starts

_CLEARLY = 1e-6  # of the size of the energy; directions typed to four digits miss by far less
_MAX_SITES = 200  # in a larger cell
_LONGEST_PERIOD = {1: 8, 2: 4, 3: 3}  # in cells, by dimension
_LISTED_SPINS = 4


@dataclass(frozen=True)
class ClassicalState:
    energy: float  # per site
    description: str


class LowerStates:
    """For one model, at any values of its parameters. The answer for a point does not depend on those before."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._bounds: list[tuple[ClassicalEnergy, float]] = []
        self._found: dict[tuple[float, ...], ClassicalState] = {}

    def below(self, level: float, values: Mapping[str, float]) -> ClassicalState | None:
        """The lowest state found, if it is clearly below `level` per site."""
        energy = classical_energy(self._model, values)
        level -= _CLEARLY * energy.scale
        # Quantum energies mostly lie far below any classical one, so that a bound from a nearby point will do.
        if level <= energy.constant / energy.size - energy.scale or any(
            level <= bound - energy.distance_to(known) for known, bound in self._bounds[-3:]
        ):
            return None
        key = tuple(x for name, x in values.items() if name not in self._model.optimise)
        if key not in self._found:
            bound, phases = energy.luttinger_tisza()
            self._bounds.append((energy, bound))
            if level <= bound:
                return None
            self._found[key] = self._search(energy, phases, bound)
        return self._found[key] if self._found[key].energy < level else None

    def _search(self, energy: ClassicalEnergy, phases: Vector, bound: float) -> ClassicalState:
        best = ClassicalState(np.inf, "")
        for state in self._minima(energy, phases):
            # Simpler states come first, and keep their place among equals.
            best = state if state.energy < best.energy - 10 * _CLEARLY * energy.scale else best
            if best.energy < bound + _CLEARLY * energy.scale:
                break
        return best

    def _minima(self, energy: ClassicalEnergy, phases: Vector) -> Iterator[ClassicalState]:
        dimension, uniform = self._model.dimension, np.zeros_like(phases)
        value, spins, _ = _lowest(energy, uniform, AXES[1], None)
        if len(energy.free_axes) == 1:  # turn it into a plane that is easy to type
            first, second = np.linalg.svd(energy.free_axes)[2][1:]
            normal = np.cross(first, second)
            spins = spins @ rotation(normal, np.arctan2(spins[0] @ second, spins[0] @ first))
        listed = (
            ", ".join(map(_vector_text, spins))
            if energy.size <= _LISTED_SPINS and len(energy.free_axes) < 3
            else ""
        )
        yield ClassicalState(
            value, f"the state with directions {listed}" if listed else "another state of the same cell"
        )
        for axis in AXES[1:2] if len(energy.free_axes) == 3 else energy.free_axes:
            value, _, angles = _lowest(energy, phases, axis, phases)
            angles = np.pi - (np.pi - angles.round(4)) % (2 * np.pi)
            spiral = f"a spiral with axis = {_vector_text(axis)} and turn = {_vector_text(angles)}"
            yield ClassicalState(value, f"{spiral}, so {momentum_at(self._model, angles)},")
        # Where spins cannot turn freely, the best state may lock to a period near that of the best wave.
        periods = (
            tuple(Fraction(phase / (2 * np.pi)).limit_denominator(longest).denominator for phase in phases)
            for longest in range(2, _LONGEST_PERIOD[dimension] + 1)
        )
        for repeats in dict.fromkeys([*periods, (2,) * dimension]):
            if 1 < np.prod(repeats) <= _MAX_SITES / energy.size:
                larger = energy.enlarged(Supercell.repeating(repeats))
                value = _lowest(larger, uniform, AXES[1], None)[0]
                yield ClassicalState(value, f"a state whose cell is {' x '.join(map(str, repeats))} of these")


def _lowest(
    energy: ClassicalEnergy, wave: Vector, axis: Vector, phases: Vector | None
) -> tuple[float, Vector, Vector]:
    values, spins, angles = descend(energy, wave_starts(energy, wave, axis), axis, phases)
    return float(values[0]), spins[0], angles[0]


def _vector_text(vector: Vector) -> str:
    return f"[{', '.join(f'{x + 0.0:.4g}' for x in np.where(np.abs(vector) < 2e-4 * np.abs(vector).max(), 0, vector))}]"
