"""All the modes at one momentum, with their weights. docs/spectra.md has the definitions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.core.problem import Problem
from ccmengine.observables.excitations.bands import States, degenerate_groups, find_states
from ccmengine.observables.excitations.bloch_jacobian import Linearisation
from ccmengine.observables.excitations.branches import exchanging_operations
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.observables.excitations.wave_images import wave_image
from ccmengine.solver import Checkpoint


@dataclass(frozen=True)
class Level:
    band: int
    energy: complex
    share: float
    weights: Vector  # <0|O_a*|n> <n|O_b|0> for the components O of the spin wave


@dataclass(frozen=True)
class Levels:
    found: list[Level]
    static: Vector  # the same, summed over all states
    is_complete: bool


def levels_at(
    problem: Problem,
    branches: Sequence[Linearisation],
    operators: SpinOperators,
    wave: tuple[Vector, Vector],
    checkpoint: Checkpoint,
    on_pass: Callable[[], None],
) -> Levels:
    """`wave` is the momentum's phases and the spin wave's components. The operators are prepared for the point."""
    parts, static = list[tuple[States, Vector]](), list[Vector]()
    for number, about in enumerate(branches):
        states = None
        for phases, components, is_new, is_reversed in _views(problem, *wave):
            if states is None or is_new:
                states = find_states(about, phases, checkpoint, f"search{len(parts)}", on_pass)
            moments = operators.transitions(number, phases, components)
            weights = (states.right @ moments.bras.T)[:, :, None] * (states.left @ moments.kets.T)[:, None]
            parts.append((states, weights.conj() if is_reversed else weights))
            static.append(moments.static)
    energies, shares, is_magnon, converged = (
        np.concatenate([getattr(states, name) for states, _ in parts])
        for name in ("energies", "shares", "is_magnon", "converged")
    )
    weights, found, bands = np.concatenate([weights for _, weights in parts]), [], 0
    for rank, group in enumerate(degenerate_groups(energies, max(states.resolution for states, _ in parts))):
        magnons = group[is_magnon[group]]
        members = magnons if len(magnons) or rank else group[:1]
        for number in range(1, len(members) + 1):
            if converged[group].all():
                band, energy = bands + number if len(magnons) else 0, complex(energies[group].mean())
                found.append(
                    Level(band, energy, shares[members].mean(), weights[group].sum(axis=0) / len(members))
                )
        bands += len(magnons)
    return Levels(
        found, static[0], bool(converged.all()) and all(states.is_lowest_sure for states, _ in parts)
    )


def _views(
    problem: Problem, phases: Vector, components: Vector
) -> Iterator[tuple[Vector, Vector, bool, bool]]:
    """The wave, and its image under an exchange of the branches.

    Each comes with whether it needs states of its own, and whether it is the complex conjugate.
    """
    yield phases, components, True, False
    others = list[tuple[Vector, Vector, bool, bool]]()
    for operation in exchanging_operations(problem):
        turned, moved = wave_image(operation, phases, components)
        if np.allclose(np.exp(1j * turned), np.exp(1j * phases), 0, 1e-12):
            others.insert(0, (phases, moved, False, False))
        elif not problem.is_complex and np.allclose(np.exp(-1j * turned), np.exp(1j * phases), 0, 1e-12):
            others.insert(0, (phases, moved.conj(), False, True))
        else:
            others.append((turned, moved, True, False))
    yield from others[:1]
