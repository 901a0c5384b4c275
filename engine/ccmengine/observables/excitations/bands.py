"""The states of one branch at one momentum: the lowest alone, or the magnons too."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccmengine.clusters import lanes_needed
from ccmengine.core.arrays import Indices, Vector
from ccmengine.core.problem import Problem
from ccmengine.observables.excitations.bloch_jacobian import BlochMatrix, Linearisation
from ccmengine.observables.excitations.branches import band_count
from ccmengine.observables.excitations.davidson import Eigenpairs, Goal, Matrix, subspace_capacity
from ccmengine.observables.excitations.searches import noise, point_key, search
from ccmengine.solver import Checkpoint

DENSE_LIMIT = 100  # clusters
# Residuals of right and left vectors, in units of the energy of one flip. A weight's error is below the larger, and
# an energy's below their product.
_TOLERANCES, _LARGE_TOLERANCES, _LARGE = (1e-7, 1e-7), (5e-5, 3e-4), 10_000
_SINGLE_RANGE = 1e12  # of energies that are searched in single precision
_ROUNDING = 0.3  # of the tolerance: the most that single precision may change an image
_GUARD = 0.05  # see Goal
_LOWEST_TOLERANCE, _LOWEST_GUARD = (
    1e-11,
    1e-4,
)  # without left vectors; the first is of the dearest cluster's energy
_SAME_STATE = 5e-3  # of the energy of one flip, between a left eigenvalue and a right one
_DEGENERATE = 1e-7  # of the energy of one flip


@dataclass(frozen=True)
class States:
    """Rows of `left` and `right` are biorthonormal amplitudes. A state that did not converge has zeros there."""

    energies: Vector
    shares: Vector
    is_magnon: Indices
    converged: Indices
    left: Vector
    right: Vector
    is_lowest_sure: bool
    resolution: float  # energies this close are degenerate


def search_bytes(problem: Problem) -> float:
    """For each cluster: the subspace and its images, half as much again at a restart, and each state's copies."""
    count, is_real = band_count(problem), lanes_needed(problem)[1]
    return (8 if is_real else 16) * 3 * subspace_capacity(count) + 16 * 16 * (count + 2)


def search_precision(clusters: float) -> np.dtype:
    """Of the passes of a search among this many clusters, at a usual scale of energy."""
    return np.dtype(np.float32 if clusters > _LARGE else float)


def degenerate_groups(energies: Vector, resolution: float) -> list[Indices]:
    """In ascending order of the real part."""
    groups, left = list[Indices](), np.lexsort([energies.imag, energies.real])
    while len(left):
        is_near = np.abs(energies[left] - energies[left[0]]) <= resolution
        groups, left = [*groups, left[is_near]], left[~is_near]
    return groups


def lowest_energy(matrix: Matrix, diagonal: Vector, checkpoint: Checkpoint, key: Vector) -> complex | None:
    """The eigenvalue of lowest real part, or None if it cannot be found."""
    if matrix.size <= DENSE_LIMIT:
        values = np.linalg.eigvals(matrix.apply(np.eye(matrix.size)))
    else:
        # Only random starts, so that no symmetry and no earlier point can hide a root.
        goal = Goal(np.zeros((0, matrix.size)), 0, _LOWEST_TOLERANCE * diagonal.max(), _LOWEST_GUARD)
        found = search(matrix, goal, noise(diagonal, 2, 2), checkpoint, "search", key, inherits=False)
        values = found.values if found.is_lowest_sure else np.zeros(0)
    return complex(min(values, key=np.real)) if len(values) else None


def find_states(
    about: Linearisation, phases: Vector, checkpoint: Checkpoint, name: str, on_pass: Callable[[], None]
) -> States:
    matrix, transposed = (BlochMatrix(about, phases, on_pass, transposed=side) for side in (False, True))
    singles, flip_cost = about.equations.singles, float(about.diagonal[about.equations.singles].max())
    lost, is_sure = np.zeros(0, complex), True
    if matrix.size <= DENSE_LIMIT + len(singles):
        right: Vector = np.eye(matrix.size)
        left = right
        images = matrix.apply(right)
    else:
        is_large, key = matrix.size > _LARGE, point_key(about.weights, phases)
        tolerances, found = flip_cost * np.array(_LARGE_TOLERANCES if is_large else _TOLERANCES), None
        if is_large and 1 / _SINGLE_RANGE < flip_cost < _SINGLE_RANGE:
            rough = [
                BlochMatrix(about, phases, on_pass, transposed=side, rough=True) for side in (False, True)
            ]
            with suppress(np.linalg.LinAlgError):  # after an overflow
                unconfirmed = _search_both(about, rough, tolerances, checkpoint, f"{name}rough", key)
                found = _if_confirmed(*unconfirmed, matrix, tolerances[0])
        rights, lefts = found or _search_both(about, (matrix, transposed), tolerances, checkpoint, name, key)
        kept, partners = _matched(rights, lefts, _SAME_STATE * flip_cost)
        left, right, images = lefts.vectors[partners], rights.vectors[kept], rights.images[kept]
        lost, is_sure = np.delete(rights.values, kept), rights.is_lowest_sure
        left = np.linalg.solve(left @ right.T, left)
    energies, mixes = np.linalg.eig(left @ images.T)
    left, right = np.linalg.pinv(mixes, 1e-13) @ left, mixes.T @ right

    shares, groups = np.zeros(len(energies)), degenerate_groups(energies, _DEGENERATE * flip_cost)
    conditions = np.ones(len(energies))
    for group in groups:  # these do not depend on how degenerate states happen to be mixed
        shares[group] = np.linalg.eigvals(left[np.ix_(group, singles)] @ right[np.ix_(group, singles)].T).real
        grams = (right[group].conj() @ right[group].T) @ (left[group] @ left[group].conj().T)
        conditions[group] = np.abs(np.linalg.eigvals(grams)).max() ** 0.5
    # A state that was wanted and lost keeps its place among the bands, unless it is the lowest and has rivals.
    ranks = np.concatenate(
        [shares / conditions, np.full(len(lost), np.inf if len(energies) < len(singles) else -np.inf)]
    )
    is_magnon = np.isin(np.arange(len(ranks)), np.argsort(-ranks, kind="stable")[: len(singles)])
    kept = np.concatenate([np.zeros(0, int), *(g for g in groups if g is groups[0] or is_magnon[g].any())])
    return States(
        energies=np.concatenate([energies[kept], lost]),
        shares=np.pad(shares[kept], (0, len(lost))),
        is_magnon=np.concatenate([is_magnon[kept], is_magnon[len(energies) :]]),
        converged=np.arange(len(kept) + len(lost)) < len(kept),
        left=np.pad(transposed.amplitudes(left[kept]), [(0, len(lost)), (0, 0)]),
        right=np.pad(matrix.amplitudes(right[kept]), [(0, len(lost)), (0, 0)]),
        is_lowest_sure=is_sure,
        resolution=_DEGENERATE * flip_cost,
    )


def _search_both(
    about: Linearisation,
    sides: Sequence[BlochMatrix],
    tolerances: Vector,
    checkpoint: Checkpoint,
    name: str,
    key: Vector,
) -> tuple[Eigenpairs, Eigenpairs]:
    """Right states, and the left ones that belong to those that have converged."""
    probes = (np.arange(sides[0].size) == about.equations.singles[:, None]).astype(float)
    goal, starts = Goal(probes, len(probes), tolerances[0], _GUARD), [probes, noise(about.diagonal, 1, 4)]
    rights = search(sides[0], goal, np.vstack(starts), checkpoint, f"{name}r", key)
    if not rights.converged.any():
        return rights, rights
    probes = np.linalg.qr(rights.vectors[rights.converged].conj().T)[0].T
    return rights, search(
        sides[1], Goal(probes, len(probes), tolerances[1]), probes, checkpoint, f"{name}l", key
    )


def _if_confirmed(
    rights: Eigenpairs, lefts: Eigenpairs, exact: BlochMatrix, tolerance: float
) -> tuple[Eigenpairs, Eigenpairs] | None:
    """States found in single precision, with exact images. None if rounding was large enough to matter."""
    vectors = rights.vectors
    if exact.is_real and np.iscomplexobj(vectors):
        real, imaginary = np.split(exact.apply(np.vstack([vectors.real, vectors.imag])), 2)
        images = real + 1j * imaginary
    else:
        images = exact.apply(vectors)
    is_close = np.linalg.norm(images - rights.images, axis=1).max() <= _ROUNDING * tolerance
    return (replace(rights, images=images), lefts) if is_close else None


def _matched(rights: Eigenpairs, lefts: Eigenpairs, distance: float) -> tuple[Indices, Indices]:
    """The converged right states that have a left one, and those."""
    distances = np.abs(rights.values[:, None] - lefts.values)
    distances[~rights.converged] = distances[:, ~lefts.converged] = np.inf
    pairs = []
    while distances.min() <= distance:
        pairs.append(pair := np.unravel_index(distances.argmin(), distances.shape))
        distances[pair[0]] = distances[:, pair[1]] = np.inf
    kept, partners = np.array(pairs, int).reshape(-1, 2).T
    return kept, partners
