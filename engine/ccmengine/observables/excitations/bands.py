"""Excitations: all the bands at one momentum, with their weights.

docs/spectra.md has the definitions.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ccmengine.clusters.bloch import lanes_needed
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem
from ccmengine.observables.excitations.branches import band_count, exchanging_operations, wave_image
from ccmengine.observables.excitations.davidson import (
    Eigenpairs,
    Goal,
    Matrix,
    Task,
    noise,
    search,
    subspace_capacity,
)
from ccmengine.observables.excitations.jacobian import BlochEquations, BlochMatrix, Linearisation
from ccmengine.observables.excitations.structure_factors import SpinOperators
from ccmengine.solver.checkpoint import Checkpoint

DENSE_LIMIT = 100  # clusters
# Residuals of right and left vectors, in units of the energy of one flip. A weight's error is below the larger, and
# an energy's below their product.
_TOLERANCES, _LARGE_TOLERANCES, _LARGE = (1e-7, 1e-7), (5e-5, 3e-4), 10_000
_SINGLE_RANGE = 1e12  # of energies that are searched in single precision
_ROUNDING = 0.3  # of the tolerance: the most that single precision may change an image
_GUARD = 0.05  # see Goal
_SAME_STATE = 5e-3  # of the energy of one flip, between a left eigenvalue and a right one
_SAME_VECTOR = 0.95  # the overlap with states that are known
DEGENERATE = 1e-7  # of the energy of one flip
# For a state of several flips on one site to be listed: its share of a ferromagnet's weight, and in such clusters.
_LEAST_WEIGHT, _LEAST_SHARE = 0.01, 0.2
_FURTHER_TOLERANCE, _FURTHER_ITERATIONS = 1e-3, 40

_Sides = tuple[Eigenpairs, Eigenpairs]  # the right states and the left ones


class Kind(IntEnum):
    """What a state is: a single flip, several on one site, or another that is the lowest or degenerate with those."""

    OTHER = 0
    FURTHER = 1
    MAGNON = 2


class Levels(NamedTuple):
    """The states at one momentum. One that did not converge has NaN for its share of single flips."""

    kinds: Indices
    energies: Vector
    shares: Vector
    weights: Vector  # <0|O_a*|n> <n|O_b|0> for the components O of the spin wave


@dataclass(frozen=True)
class _States:
    """The states of one branch at one momentum.

    Rows of `left` and `right` are biorthonormal amplitudes. A state that did not converge has zeros there.
    """

    kinds: Indices
    energies: Vector
    shares: Vector
    left: Vector
    right: Vector
    is_lowest_sure: bool


def levels_at(
    problem: Problem,
    branches: Sequence[Linearisation],
    operators: SpinOperators,
    wave: tuple[Vector, Vector],
    checkpoint: Checkpoint,
    on_pass: Callable[[], None],
) -> Task[tuple[Levels, Vector, bool]]:
    """The modes of all branches at one momentum, the weights summed over all states, and whether none is missing.

    `wave` is the momentum's phases and the spin wave's components. The operators are prepared for the point.
    """
    parts, static, is_sure = list[Levels](), list[Vector](), True
    for number, about in enumerate(branches):
        states = None
        for phases, components, is_new, is_reversed in _views(problem, *wave):
            kets, bras, total = operators.transitions(number, phases, components)
            if states is None or is_new:
                bright = _bright_clusters(about.equations, kets, bras, least_weight(problem))
                matrix = BlochMatrix(about, phases, on_pass)
                rivals = np.zeros(0) if len(about.equations.singles) else parts[0].energies
                states = yield from _find_states(matrix, bright, rivals, checkpoint, f"search{len(parts)}")
            weights = (states.right @ bras.T)[:, :, None] * (states.left @ kets.T)[:, None]
            weights = weights.conj() if is_reversed else weights
            parts.append(Levels(states.kinds, states.energies, states.shares, weights))
            is_sure &= states.is_lowest_sure
            static.append(total)
    levels = Levels(*map(np.concatenate, zip(*parts, strict=True)))
    return levels, static[0], is_sure and not np.isnan(levels.shares).any()


def least_weight(problem: Problem) -> float:
    """The weight from which a state of several flips on one site is listed."""
    return _LEAST_WEIGHT * max(problem.two_s) / 2


def _bright_clusters(equations: BlochEquations, kets: Vector, bras: Vector, least: float) -> Indices:
    """The clusters of several flips on one site, of each number of flips that a spin wave excites strongly enough."""
    weights = (np.abs([kets * equations.norms, bras / equations.norms]) ** 2).sum(axis=1).max(axis=0)
    totals = np.bincount(equations.flips, weights * equations.on_one_site)
    return np.flatnonzero(equations.on_one_site & (equations.flips > 1) & (totals[equations.flips] >= least))


def search_bytes(problem: Problem) -> float:
    """A search's memory per cluster: the subspace and its images, half again at a restart, and each state's copies."""
    count, is_real = band_count(problem), lanes_needed(problem)[1]
    return (8 if is_real else 16) * 3 * subspace_capacity(count) + 16 * 16 * (count + 2)


def search_precision(clusters: float) -> np.dtype:
    """The type in which a search among this many clusters makes its passes, at a usual scale of energy."""
    return np.dtype(np.float32 if clusters > _LARGE else float)


def _views(
    problem: Problem, phases: Vector, components: Vector
) -> Iterator[tuple[Vector, Vector, bool, bool]]:
    """The wave, and its image under an exchange of the branches.

    Each comes with whether it needs states of its own, and whether it is the complex conjugate.
    """
    yield phases, components, True, False
    if not (operations := exchanging_operations(problem)):
        return
    images = phases @ np.linalg.inv([operation.rotation for operation in operations])
    is_same, is_reversed = (np.abs(np.sin((images - x) / 2)).max(axis=1) < 1e-12 for x in (phases, -phases))
    is_reversed &= ~is_same & (not problem.is_complex)
    best = int((2 * is_same + is_reversed).argmax())
    turned, moved = wave_image(problem, operations[best], phases, components)
    if is_reversed[best]:
        yield phases, moved.conj(), False, True
    else:
        yield phases if is_same[best] else turned, moved, not is_same[best], False


def degenerate_groups(energies: Vector, resolution: float) -> list[Indices]:
    """The indices of each set of equal energies, in ascending order of the real part."""
    order, groups = np.lexsort([energies.imag, energies.real]), defaultdict(list)
    is_near = np.abs(energies[order, None] - energies[order]) <= resolution
    for index, row in zip(order.tolist(), is_near.tolist(), strict=True):
        groups[row.index(True)].append(index)
    return [np.array(group) for group in groups.values()]


def _find_states(
    matrix: BlochMatrix, bright: Indices, rivals: Vector, checkpoint: Checkpoint, name: str
) -> Task[_States]:
    """The magnons of one branch at one momentum, the states most like its `bright` clusters, and its lowest state.

    A branch without magnons has the energies of those as `rivals`. Its lowest state is sought only below them.
    """
    singles, flip_cost = matrix.about.equations.singles, matrix.about.flip_cost
    lost, is_sure = np.zeros(0, complex), True
    if matrix.size <= DENSE_LIMIT + len(singles):
        right: Vector = np.eye(matrix.size)
        left = right
        images = yield matrix, right
    else:
        rights, lefts = yield from _eigenpairs(matrix, rivals.real.min(initial=np.inf), checkpoint, name)
        kept, partners = _matched(rights, lefts, flip_cost)
        left, right, images = lefts.vectors[partners], rights.vectors[kept], rights.images[kept]
        lost, is_sure = np.delete(rights.values, kept), rights.is_lowest_sure
        if len(bright):
            # Such a state may have dissolved in the continuum, so its search is brief and may fail.
            goal = _goal(matrix.size, bright, _FURTHER_TOLERANCE * flip_cost)
            goal = replace(goal, least_share=_LEAST_SHARE, iterations=_FURTHER_ITERATIONS)
            more, duals = yield from _search_both(matrix, goal, goal.tolerance, checkpoint, f"{name}further")
            known = np.linalg.qr(rights.vectors.T)[0].conj()
            is_new = np.linalg.norm(more.vectors @ known, axis=1) < _SAME_VECTOR
            kept, partners = _matched(replace(more, converged=more.converged & is_new), duals, flip_cost)
            left, right = np.vstack([left, duals.vectors[partners]]), np.vstack([right, more.vectors[kept]])
            images = np.vstack([images, more.images[kept]])
        left = np.linalg.solve(left @ right.T, left)
    energies, mixes = np.linalg.eig(left @ images.T)
    left, right = np.linalg.pinv(mixes, 1e-13) @ left, mixes.T @ right

    groups = degenerate_groups(energies, DEGENERATE * flip_cost)
    shares, bright_shares = ((left[:, x] * right[:, x]).sum(axis=1).real for x in (singles, bright))
    conditions = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)
    for group in (x for x in groups if len(x) > 1):  # so that nothing depends on how they happen to be mixed
        shares[group] = np.linalg.eigvals(left[np.ix_(group, singles)] @ right[np.ix_(group, singles)].T).real
        grams = (right[group].conj() @ right[group].T) @ (left[group] @ left[group].conj().T)
        conditions[group] = np.abs(np.linalg.eigvals(grams)).max() ** 0.5
    # A state that was wanted and lost keeps its place among the bands, unless it is the lowest and has rivals.
    ranks = np.concatenate(
        [shares / conditions, np.full(len(lost), np.inf if len(energies) < len(singles) else -np.inf)]
    )
    is_magnon = np.isin(np.arange(len(ranks)), np.argsort(-ranks, kind="stable")[: len(singles)])
    is_further = bright_shares / conditions > _LEAST_SHARE
    is_tied = (np.abs(energies[:, None] - rivals) <= DEGENERATE * flip_cost).any(axis=1)
    is_wanted = is_magnon[: len(energies)] | is_further | is_tied
    kept = np.concatenate([np.zeros(0, int), *(g for g in groups if g is groups[0] or is_wanted[g].any())])
    kinds = np.where(is_magnon, Kind.MAGNON, np.pad(is_further, (0, len(lost))) * Kind.FURTHER)
    return _States(
        kinds=np.concatenate([kinds[kept], kinds[len(energies) :]]),
        energies=np.concatenate([energies[kept], lost]),
        shares=np.pad(shares[kept], (0, len(lost)), constant_values=np.nan),
        left=np.pad(matrix.transposed.amplitudes(left[kept]), [(0, len(lost)), (0, 0)]),
        right=np.pad(matrix.amplitudes(right[kept]), [(0, len(lost)), (0, 0)]),
        is_lowest_sure=is_sure,
    )


def _eigenpairs(matrix: BlochMatrix, ceiling: float, checkpoint: Checkpoint, name: str) -> Task[_Sides]:
    """The magnons, and the lowest state below a ceiling. A large search is tried in single precision first."""
    is_large, flip_cost = matrix.size > _LARGE, matrix.about.flip_cost
    tolerances = flip_cost * np.array(_LARGE_TOLERANCES if is_large else _TOLERANCES)
    goal = _goal(matrix.size, matrix.about.equations.singles, tolerances[0])
    goal = replace(goal, guard=_GUARD, ceiling=ceiling)
    if is_large and 1 / _SINGLE_RANGE < flip_cost < _SINGLE_RANGE:
        with suppress(np.linalg.LinAlgError):  # after an overflow
            rough = replace(matrix, is_rough=True)
            rights, lefts = yield from _search_both(rough, goal, tolerances[1], checkpoint, f"{name}rough")
            if not len(rights.values):
                return rights, lefts
            # Exact images give the energies, and tell whether rounding was large enough to matter.
            images = yield from _images(matrix, rights.vectors)
            if np.linalg.norm(images - rights.images, axis=1).max() <= _ROUNDING * tolerances[0]:
                return replace(rights, images=images), lefts
    return (yield from _search_both(matrix, goal, tolerances[1], checkpoint, name))


def _goal(size: int, clusters: Indices, tolerance: float) -> Goal:
    """To find the states that are most like some clusters."""
    return Goal((np.arange(size) == clusters[:, None]).astype(float), len(clusters), tolerance)


def _search_both(
    matrix: BlochMatrix, goal: Goal, tolerance: float, saved: Checkpoint, name: str
) -> Task[_Sides]:
    """Right states, and to this `tolerance` the left ones that belong to those that have converged."""
    starts = np.vstack([goal.probes, noise(matrix.about.diagonal, 1, 4)])
    rights = yield from search(matrix, goal, starts, saved, f"{name}r", matrix.key)
    if not rights.converged.any():
        return rights, rights
    probes = np.linalg.qr(rights.vectors[rights.converged].conj().T)[0].T
    goal = Goal(probes, len(probes), tolerance, iterations=goal.iterations)
    return rights, (yield from search(matrix.transposed, goal, probes, saved, f"{name}l", matrix.key))


def _images(matrix: Matrix, vectors: Vector) -> Task[Vector]:
    """The matrix times vectors, which may be complex though it is real."""
    if matrix.is_real and np.iscomplexobj(vectors):
        real, imaginary = np.split((yield matrix, np.vstack([vectors.real, vectors.imag])), 2)
        return real + 1j * imaginary
    return (yield matrix, vectors)


def _matched(rights: Eigenpairs, lefts: Eigenpairs, flip_cost: float) -> tuple[Indices, Indices]:
    """The indices of the converged right states that have a left one, and of those left ones."""
    distances = np.abs(rights.values[:, None] - lefts.values)
    distances[~rights.converged] = distances[:, ~lefts.converged] = np.inf
    pairs = []
    while distances.min(initial=np.inf) <= _SAME_STATE * flip_cost:
        pairs.append(pair := np.unravel_index(distances.argmin(), distances.shape))
        distances[pair[0]] = distances[:, pair[1]] = np.inf
    kept, partners = np.array(pairs, int).reshape(-1, 2).T
    return kept, partners
